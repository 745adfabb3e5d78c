"""The store's account of its input and events: streams, positions, counts, ids, what is set aside, and the outbox.

It imports the rest of `store`.
"""
