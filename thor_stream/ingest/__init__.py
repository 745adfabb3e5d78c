"""Everything that yields detections: Avro packets, tarballs, Kafka and tables."""
