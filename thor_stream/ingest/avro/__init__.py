"""Decodes Avro in bounded time and memory, whichever survey wrote it and however it is framed.

It imports `astro.compiled`, and the packets, settings and stream's file of `ingest`.
"""
