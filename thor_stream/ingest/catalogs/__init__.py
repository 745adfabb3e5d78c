"""Reads files of orbits, and the Minor Planet Center's packed names.

It imports `ingest.tables` and `astro`.
"""
