"""Reads tables of detections as people have them, and notes all that it had to assume.

It imports the rest of `ingest`, and `astro`.
"""
