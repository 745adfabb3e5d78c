"""Finds new tracks: test orbits, the transform, Hough, DBSCAN, pairs and scrambling.

It imports `linking.tracks` to grow what it finds, and the layers below `linking`.
"""
