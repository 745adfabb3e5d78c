"""OpenOrb, through pyoorb, in a child process.

It imports what `backends` may.
"""
