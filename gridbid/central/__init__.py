"""The central solve that `--check` compares a run with."""

CHECK_SECONDS = 300.0  # For HiGHS, with on/off units.
