"""Reads partitions from given positions, and sends events. It holds no state of its own on disk.

It imports the rest of `ingest`.
"""
