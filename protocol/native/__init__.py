"""Compiles functions of arrays once, and loads them as machine code, for the ISO and the agents."""
