"""Orbits for observations that a person says are one object, and the objects that observations may belong to.

Linking finds which detections go together. Here that is given, so there is no search, and an arc may span decades.
"""
