"""The command line: parse, call, print. It may import every layer.

Heavy libraries are imported inside each command, so that `--help` and `status` are quick.
"""
