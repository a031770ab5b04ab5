"""The agents: devices, their solver and the bidding loop. Nothing here is a public API."""
