"""Who pays whom. `transfers` and `uplift` make transfers, and `accounts` adds them up."""
