"""Errors that a user can put right. The command line prints them without a traceback."""


class ThorStreamError(Exception):
    """A fault whose message gives the place, the cause and the way out."""


class InputError(ThorStreamError, ValueError):
    """A table, packet, setting or argument that cannot be used as it is."""
