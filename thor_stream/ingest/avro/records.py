"""Reads chosen fields of the records that one schema describes."""

import struct
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from thor_stream.ingest.avro import scan
from thor_stream.ingest.avro.codecs import PacketError
from thor_stream.ingest.avro.schema import Type, parse
from thor_stream.ingest.packets import CUTOUT, HISTORY, Record

CACHED_SCHEMAS = 32
MAX_WANTED_VALUES = 20_000  # in a record, where each entry of a history may give one

Paths = tuple[tuple[str, str], ...]
"""Pairs of a dotted path in the schema, and the name under which its value is given."""

_Convert = Callable[[bytes, int, int], Any]  # of the data, a step's integer or length, and the position after it
_FLOAT, _DOUBLE = struct.Struct("<f").unpack_from, struct.Struct("<d").unpack_from
_LEAVES: dict[str, tuple[int, int, _Convert]] = {
    "int": (scan.VARINT, 0, lambda data, value, end: value),
    "long": (scan.VARINT, 0, lambda data, value, end: value),
    "boolean": (scan.FIXED, 1, lambda data, size, end: data[end - 1] != 0),
    "float": (scan.FIXED, 4, lambda data, size, end: _FLOAT(data, end - 4)[0]),
    "double": (scan.FIXED, 8, lambda data, size, end: _DOUBLE(data, end - 8)[0]),
    "bytes": (scan.SIZED, 0, lambda data, size, end: data[end - size : end]),
    "string": (scan.SIZED, 0, lambda data, size, end: data[end - size : end].decode(errors="replace")),
}
_FIXED_SIZES = {"null": 0} | {kind: size for kind, (operation, size, _) in _LEAVES.items() if operation == scan.FIXED}
_LONG_HISTORY = 50  # From so many values on, numpy takes them faster than a loop does.


class Layout:
    """A schema compiled for `scan`. Steps are added from the record's end, so a later field has lower steps."""

    def __init__(self, schema: Type, paths: Paths) -> None:
        self._names = dict(paths)
        self._rows = [[scan.END, 0, 0, 0]]
        self._wanted: dict[int, tuple[str, _Convert, bool]] = {}
        self._lists_of_doubles: list[int] = []
        self._head = len(self._rows)
        """The lowest step of the fields that a detection needs."""
        self._start = self._add_alert(schema) if schema.kind == "record" else self._add(schema, "", 0, False)
        self.names = frozenset(name for name, _, _ in self._wanted.values())
        """Of the wanted fields that the schema has."""
        self._steps = np.array(self._rows, np.int64)

    def read(self, data: bytes, start: int, end: int, vouched: bool) -> tuple[Record, int]:
        """A record's wanted values that are not null, and the position after it. Those inside arrays come as lists,
        and a long HISTORY as an array.

        `vouched` says that the framing has shown the record to end at `end`. Damage behind the last wanted field but
        the cutout is then passed over.
        """
        buffer, items_left = np.frombuffer(data, np.uint8), np.zeros(len(self._steps), np.int64)
        found = np.empty((MAX_WANTED_VALUES, 3), np.int64)
        position, step, rows = scan.scan(self._steps, self._start, buffer, start, end, items_left, found)
        if vouched and step < self._head:
            position = end
        elif position == scan.TOO_MANY_VALUES:
            raise PacketError("too_large", "a record holds too many values")
        elif position == scan.DAMAGED:
            raise PacketError("damaged", "a record is cut short, or does not follow its schema")
        record: Record = {}
        found = found[:rows]
        for step in self._lists_of_doubles if rows > _LONG_HISTORY else ():
            if (own := found[:, 0] == step).any():
                doubles = np.ndarray((len(data) - 7,), "<f8", data, strides=(1,))  # one that starts at each byte
                record[self._wanted[step][0]] = doubles[found[own, 2] - 8]
                found = found[~own]
        for step, value, after in found.tolist():
            name, convert, repeats = self._wanted[step]
            if not repeats:
                record[name] = convert(data, value, after)
            elif type(values := record.setdefault(name, [])) is list:
                values.append(convert(data, value, after))
        return record, position

    def _add_alert(self, schema: Type) -> int:
        following = 0
        for name, field in zip(reversed(schema.names), reversed(schema.parts)):
            following = self._add(field, name, following, False)
            if all(name == CUTOUT for name, _, _ in self._wanted.values()):
                self._head = len(self._rows)
        return following

    def _add(self, node: Type, path: str, following: int, repeats: bool) -> int:
        """Add the steps of a type, which lead on to `following`, and return the first."""
        if not node.takes_bytes:
            return following
        if node.kind == "record":
            for name, field in zip(reversed(node.names), reversed(node.parts)):
                following = self._add(field, f"{path}.{name}" if path else name, following, repeats)
            return following
        if node.kind == "union":
            sizes = [_FIXED_SIZES.get(branch.kind, -1) for branch in node.parts]
            if len(sizes) == 2 and min(sizes) >= 0 and path not in self._names:
                step = self._step(scan.EITHER, sizes[0] | sizes[1] << 8, following)
                if following == step - 1 and self._rows[following][0] == scan.EITHER:
                    self._rows[step][3] = self._rows[following][3] + 1
                return step
            branches = [self._add(branch, path, following, repeats) for branch in node.parts]
            step = self._step(scan.UNION, len(branches), following)
            for branch in branches:
                self._step(scan.END, 0, branch)
            return step
        if node.kind in ("array", "map"):
            step = self._step(scan.ITEM, 0, following)
            item = self._add(node.parts[0], path, step, True)
            self._rows[step][1] = item if node.kind == "array" else self._step(scan.SIZED, 0, item)
            return step
        operation, argument, convert = _leaf(node)
        step = self._step(operation, argument, following)
        if path in self._names:
            self._rows[step][3] = 1
            self._wanted[step] = (self._names[path], convert, repeats)
            if repeats and node.kind == "double" and self._names[path] == HISTORY:
                self._lists_of_doubles.append(step)
        return step

    def _step(self, operation: int, argument: int, following: int) -> int:
        self._rows.append([operation, argument, following, 0])
        return len(self._rows) - 1


@lru_cache(CACHED_SCHEMAS)
def layout_of(schema: bytes, paths: Paths, max_depth: int) -> Layout | tuple[str, str]:
    """The layout, or the reason and detail of a refusal, which is returned so that it is cached too."""
    try:
        return Layout(parse(schema, max_depth), paths)
    except PacketError as error:
        return error.reason, error.detail


def _leaf(node: Type) -> tuple[int, int, _Convert]:
    if node.kind == "enum":
        symbols = dict(enumerate(node.names))
        return scan.VARINT, 0, lambda data, index, end: symbols.get(index)
    if node.kind == "fixed":
        return scan.FIXED, node.size_bytes, _LEAVES["bytes"][2]
    return _LEAVES[node.kind]
