"""Who pays whom. `transfers`, `uplift` and `support` make transfers, and `accounts` sums them."""
