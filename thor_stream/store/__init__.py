"""The SQLite store: the only code that speaks SQL.

It imports `astro`, and knows nothing of linking or of ingest.
"""
