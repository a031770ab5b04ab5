"""The experimenter's bench: the command line, scenarios, the launcher and results."""
