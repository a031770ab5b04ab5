"""What the ISO learns about prices once an auction has cleared."""
