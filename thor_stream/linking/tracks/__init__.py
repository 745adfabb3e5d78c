"""Keeps tracks: the matcher, growth, the resolver, precovery and the orbits of earlier nights.

It imports the pool, its index and the layers below `linking`, and never `linking.search`.
"""
