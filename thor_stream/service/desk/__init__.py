"""What a person asks of a store. The command line, the Python API and the web page are faces of these functions.

Each takes a `Desk`. Whatever changes the store does so inside `changes.changing`.
"""
