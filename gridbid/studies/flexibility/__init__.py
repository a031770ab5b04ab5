"""How much load moves at each price in a window of time, and how it rebounds."""
