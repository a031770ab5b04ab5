"""The parts of a round: the price update, its residuals and restarts, and the ISO's own bids."""
