"""Reads a MATPOWER case. Start at `reader`."""
