"""The morning report: a static page with its plots.

It imports the rest of `output`, and what that may.
"""
