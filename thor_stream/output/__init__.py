"""Exports, submissions and the report."""
