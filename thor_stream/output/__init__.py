"""A store's orbits for people: tables, details, the report and submissions.

It imports `store`, `vetting`, `ingest` and the layers below them, and never `service`.
"""
