"""Tracks that start from a pair of detections. `following` is the outline, and the others are its steps in turn:
tracklets, ranging, leads and trials. `meetings` joins two `fast` pairs first. It imports fitting, tracks and the
regions of a search.
"""
