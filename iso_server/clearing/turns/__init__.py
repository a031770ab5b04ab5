"""Turns, in which on/off devices replace their relaxed plans with real schedules."""
