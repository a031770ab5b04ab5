"""A live market: one auction for each period of a wall clock, closed on time."""
