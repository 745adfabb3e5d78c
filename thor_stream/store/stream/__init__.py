"""The store's account of its input and events: positions, counts, the quarantine and the outbox.

It imports the rest of `store`.
"""
