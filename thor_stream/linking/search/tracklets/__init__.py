"""Tracks that start from a tracklet.

`pairing` makes tracklets, and `layers` weighs them at each distance. `following` searches the tree of their
`candidates` on other nights with the filter of `ranging`. `meeting` joins two that are too doubtful to follow alone.
"""
