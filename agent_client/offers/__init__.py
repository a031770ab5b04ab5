"""What an agent bids, where that differs from what is true of it.

`Offer.apply` maps each built-in device, convex or on/off, to the one that bids. Bids, block asks
and regret come from that one. Utility, readings and shed load come from the true one.
"""
