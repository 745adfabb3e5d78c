"""Discover asteroids in a sky survey's alert stream.

The names in `__all__` are the public API. Every module is private, and may change in any release.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from thor_stream.errors import InputError, ThorStreamError

if TYPE_CHECKING:
    from thor_stream.api import Linked, ephemeris, link
    from thor_stream.service.settings import Settings, load_settings

__all__ = ["InputError", "Linked", "Settings", "ThorStreamError", "ephemeris", "link", "load_settings"]


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command line starts without numba and pandas."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = "thor_stream.service.settings" if name in ("Settings", "load_settings") else "thor_stream.api"
    return getattr(import_module(home), name)
