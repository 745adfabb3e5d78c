"""Attributes detections to a catalogue of known orbits, and recognises discoveries that are in it.

It imports the layers below `linking`, and never `linking.search`.
"""
