"""The ISO: it announces prices and hears bids. Nothing here is a public API."""
