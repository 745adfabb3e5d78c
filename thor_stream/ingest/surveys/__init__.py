"""One module for each survey's packets, which holds that survey's quirks.

It imports `ingest.avro`, the stream's file and `astro`.
"""
