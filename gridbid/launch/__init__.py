"""Runs the ISO and the agents as processes of this machine."""
