"""Unit commitment from block bids: column generation, diving and branching."""
