"""Discover asteroids in a sky survey's alert stream.

The names in `__all__` are the public API. Every module is private, and may change in any release.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from thor_stream.errors import InputError, ThorStreamError

if TYPE_CHECKING:
    from thor_stream.api import Fitted, Linked, ephemeris, fit, inject, leads, link
    from thor_stream.api.stores import OpenStore, open_store
    from thor_stream.service.settings import Settings, load_settings

__all__ = [
    "Fitted",
    "InputError",
    "Linked",
    "OpenStore",
    "Settings",
    "ThorStreamError",
    "ephemeris",
    "fit",
    "inject",
    "leads",
    "link",
    "load_settings",
    "open_store",
]
_HOMES = dict.fromkeys(("Settings", "load_settings"), "service.settings")
_HOMES |= dict.fromkeys(("OpenStore", "open_store"), "api.stores")


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command line starts without numba and pandas."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"thor_stream.{_HOMES.get(name, 'api')}"), name)
