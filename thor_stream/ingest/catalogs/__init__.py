"""The one reader of orbits, for ephemerides, the catalogue and test orbits, and the Minor Planet Center's names.

It imports `ingest.tables` and `astro`.
"""
