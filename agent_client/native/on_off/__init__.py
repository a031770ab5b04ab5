"""Compiled code that gives on/off devices schedules which they can really run."""
