"""Discover asteroids in a sky survey's alert stream."""
