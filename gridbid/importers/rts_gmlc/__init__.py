"""Reads a folder in RTS-GMLC's layout. Start at `reader`."""
