"""Sweeps and comparisons, which set several runs side by side."""
