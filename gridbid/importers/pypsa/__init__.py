"""Reads a PyPSA network. Start at `reader`."""
