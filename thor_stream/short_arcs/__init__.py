"""Leads: arcs too short for an orbit, judged by ranging over distance and radial speed. No I/O.

It imports linking, fitting and astro.
"""
