"""Controllers, and the feedback that ties any agent to real equipment or to a simulator."""
