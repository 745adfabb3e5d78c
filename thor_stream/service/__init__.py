"""The nightly run, and what drives it: replay, the sweep and the daemon. All three share the intake.

It imports every layer but `output`, `simulation` and `cli`.
"""
