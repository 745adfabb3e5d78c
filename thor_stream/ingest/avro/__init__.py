"""Decodes Avro in bounded time and memory, whichever survey wrote it.

It imports only the settings of `ingest`.
"""
