"""THOR, attribution and merging. Tables in, tables out, and no I/O."""
