"""Running the ISO and the agents apart: on their own machines, or in their own containers."""
