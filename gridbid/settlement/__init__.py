"""Who pays whom. `rules` and `uplift` make transfers, and `accounts` adds them up."""
