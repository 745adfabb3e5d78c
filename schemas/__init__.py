"""Avro schemas and the store's SQL migrations."""
