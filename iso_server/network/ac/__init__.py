"""The balanced AC power flow: its equations, its grid model, and the prices that obey it."""
