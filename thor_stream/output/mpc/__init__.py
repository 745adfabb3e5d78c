"""Submissions to the Minor Planet Center, as ADES or in 80 columns.

It imports the rest of `output`, and what that may.
"""
