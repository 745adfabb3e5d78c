"""The survey simulator, its scorer, the demo and its broker.

It imports every layer but `cli`.
"""
