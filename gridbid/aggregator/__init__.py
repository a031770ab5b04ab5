"""An aggregator: the ISO to its members, and one bidder to the ISO above. It sees no scenario."""
