"""Everything that yields detections or orbits: packets, tarballs, Kafka, tables and catalogues.

It imports `astro`, and knows nothing of linking or of the store.
"""
