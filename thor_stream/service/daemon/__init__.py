"""`serve`: the feed, the schedule, the worker processes and monitoring.

It imports the rest of `service`, and the layers below.
"""
