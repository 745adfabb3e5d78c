"""Who observed and measured a block of observations, and with what: the headers of ADES and of the 80-column format."""

import re
from collections import defaultdict
from collections.abc import Iterable

from thor_stream.ingest import limits

_TELESCOPE = {"name": "telescope", "design": "design", "aperture": "aperture", "detector": "detector"}
_TEL_LINE = re.compile(
    r"(?P<aperture>\d*\.?\d+)[- ]m\s+(f/\S+\s+)?(?P<design>[^+]+?)\s*(\+\s*(?P<detector>[^+]+?)\s*)?(\+|$)"
)
_PSV_LINE = re.compile(r"\s*([#!])\s*(\w+)\s*(.*?)\s*$")

Context = dict[str, str]
"""Cells that hold for every row of a block."""


def ades_context(entries: Iterable[tuple[str, str, str]]) -> Context:
    """From each entry's section, key and value."""
    people, context = defaultdict(list), Context()
    for section, key, value in entries:
        if section in ("observers", "measurers") and key == "name" and value:
            people[section].append(value)
        elif section == "telescope" and key in _TELESCOPE:
            context[_TELESCOPE[key]] = value
    return context | {section: "|".join(names)[: limits.CELL_CHARACTERS] for section, names in people.items()}


class PsvContext:
    """Collects the lines that start with # and !, for the block whose column names come next."""

    def __init__(self) -> None:
        self.cells = Context()
        self._entries: list[tuple[str, str, str]] = []
        self._section = ""

    def take(self, line: str) -> None:
        if found := _PSV_LINE.match(line[:1000]):
            if found[1] == "#":
                self._section = found[2]
            elif len(self._entries) < 1000:
                self._entries.append((self._section, found[2], found[3]))

    def start_block(self) -> None:
        if self._entries:
            self.cells, self._entries = ades_context(self._entries), []


def with_obs80_header(context: Context, line: str) -> Context:
    """The context after one more header line. COD starts a new block, and OBS and MEA may take several lines."""
    keyword, text = line[:3], line[4:].strip()
    if keyword == "COD":
        return {}
    if keyword in ("OBS", "MEA"):
        role = "observers" if keyword == "OBS" else "measurers"
        names = [*context.get(role, "").split("|"), *map(str.strip, text.split(","))]
        return context | {role: "|".join(dict.fromkeys(filter(None, names)))[: limits.CELL_CHARACTERS]}
    if keyword == "TEL":
        parts = found.groupdict("") if (found := _TEL_LINE.match(text[:200])) else {}
        return context | {"aperture": "", "design": "", "detector": "", **parts, "telescope": text}
    if keyword == "BND":
        return context | {"band": text[:1]}
    return context
