"""What an agent bids, where that differs from what is true of it."""
