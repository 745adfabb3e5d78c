"""Checks that a packet's own schema can be read in bounded time and memory, and prepares it for fastavro."""

import json
from functools import lru_cache
from typing import Any, NamedTuple

import fastavro

from thor_stream.ingest.avro.codecs import PacketError

CACHED_SCHEMAS = 32
MAX_TYPES = 10_000  # with named types written out at every use; ZTF's schema has about 600
MAX_WIDTHLESS_TYPES = 100

_PRIMITIVES = ("null", "boolean", "int", "long", "float", "double", "bytes", "string")


class Layout(NamedTuple):
    whole: Any
    head: Any
    """The schema cut off after the last field that is needed."""
    head_is_flat: bool
    """It has no array or map, so that reading it takes a fixed number of steps."""
    values_per_read: int
    """The most values that one read of the data can give rise to."""


class _Shape(NamedTuple):
    depth: int = 1
    types: int = 1
    widthless: int = 0  # records, nulls and the like, which make a value without taking a byte
    takes_bytes: bool = True
    repeats: bool = False


@lru_cache(CACHED_SCHEMAS)
def layout_of(text: bytes, needed: tuple[str, ...], max_depth: int) -> Layout | tuple[str, str]:
    """The layout, or the reason and detail of a refusal, which is returned so that it is cached too."""
    try:
        return _layout(json.loads(text), needed, max_depth)
    except PacketError as error:
        return error.reason, error.detail
    except RecursionError:
        return "schema_too_deep", "the schema nests deeper than ingest.max_schema_depth"
    except Exception as error:  # JSON of any shape can stand here, and fastavro's errors are of many kinds.
        return "bad_schema", f"the schema is not valid Avro ({type(error).__name__}: {str(error)[:200]})"


def _layout(schema: Any, needed: tuple[str, ...], max_depth: int) -> Layout:
    whole, shape = _Walk(max_depth).visit(schema, "", 1)
    is_record = isinstance(whole, dict) and whole["type"] == "record"
    names = [field["name"] for field in whole["fields"]] if is_record else []
    if needed[0] not in names:
        raise PacketError("not_an_alert", f"the schema is not a record with a field {needed[0]!r}")
    last = max(names.index(name) for name in needed if name in names)
    head, head_shape = _Walk(max_depth).visit(whole | {"fields": whole["fields"][: last + 1]}, "", 1)
    return Layout(
        fastavro.parse_schema(whole), fastavro.parse_schema(head), not head_shape.repeats, 1 + shape.widthless
    )


class _Walk:
    """Measures a schema, and strips it to what decides the bytes.

    Defaults go because real ZTF schemas hold invalid ones, and logical types because they can be costly to apply.
    """

    def __init__(self, max_depth: int) -> None:
        self.max_depth = max_depth
        self.named: dict[str, _Shape | None] = {}  # None while a record is still being defined

    def visit(self, node: Any, namespace: str, depth: int) -> tuple[Any, _Shape]:
        self._check_depth(depth)
        stripped, shape = self._visit(node, namespace, depth)
        self._check_depth(depth + shape.depth - 1)
        if shape.types > MAX_TYPES or shape.widthless > MAX_WIDTHLESS_TYPES:
            raise PacketError("schema_too_large", "the schema unfolds into too many types")
        return stripped, shape

    def _check_depth(self, depth: int) -> None:
        if depth > self.max_depth:
            raise PacketError("schema_too_deep", "the schema nests deeper than ingest.max_schema_depth")

    def _visit(self, node: Any, namespace: str, depth: int) -> tuple[Any, _Shape]:
        if isinstance(node, str):
            return self._reference(node, namespace)
        if isinstance(node, list):
            branches = [self.visit(branch, namespace, depth + 1) for branch in node]
            shapes = [_Shape() if branch == "null" else shape for branch, shape in branches]
            return [branch for branch, _ in branches], _around(shapes)._replace(takes_bytes=True)
        kind = node["type"]
        if kind in ("array", "map"):
            return self._collection(node, namespace, depth)
        if kind in ("record", "error", "enum", "fixed"):
            return self._definition(node, namespace, depth)
        return self.visit(kind, namespace, depth + 1)

    def _reference(self, name: str, namespace: str) -> tuple[str, _Shape]:
        if name in _PRIMITIVES:
            return name, _Shape(widthless=1, takes_bytes=False) if name == "null" else _Shape()
        full_name = _full_name(name, namespace)
        full_name = full_name if full_name in self.named else name
        shape = self.named[full_name]
        if shape is None:
            raise PacketError("schema_too_deep", f"type {name!r} holds itself, so it can nest without limit")
        return full_name, shape

    def _collection(self, node: dict, namespace: str, depth: int) -> tuple[dict, _Shape]:
        key = "items" if node["type"] == "array" else "values"
        inner, shape = self.visit(node[key], namespace, depth + 1)
        if key == "items" and not shape.takes_bytes:
            raise PacketError("bad_schema", "an array's items take no bytes, so nothing limits its length")
        return {"type": node["type"], key: inner}, _around([shape])._replace(takes_bytes=True, repeats=True)

    def _definition(self, node: dict, namespace: str, depth: int) -> tuple[dict, _Shape]:
        name = _full_name(node["name"], node.get("namespace", namespace))
        if name in self.named or name in _PRIMITIVES:
            raise PacketError("bad_schema", f"type {name!r} is defined twice")
        self.named[name] = None
        stripped: dict[str, Any] = {"type": node["type"], "name": name, "namespace": ""}
        if node["type"] == "enum":
            stripped["symbols"], shape = node["symbols"], _Shape()
        elif node["type"] == "fixed":
            size = stripped["size"] = int(node["size"])
            shape = _Shape() if size > 0 else _Shape(widthless=1, takes_bytes=False)
        else:
            fields = [(f["name"], *self.visit(f["type"], name.rpartition(".")[0], depth + 1)) for f in node["fields"]]
            stripped |= {"type": "record", "fields": [{"name": key, "type": inner} for key, inner, _ in fields]}
            shape = _around([shape for _, _, shape in fields])
            shape = shape._replace(widthless=shape.widthless + 1)
        self.named[name] = shape
        return stripped, shape


def _around(shapes: list[_Shape]) -> _Shape:
    return _Shape(
        depth=1 + max((shape.depth for shape in shapes), default=0),
        types=1 + sum(shape.types for shape in shapes),
        widthless=sum(shape.widthless for shape in shapes),
        takes_bytes=any(shape.takes_bytes for shape in shapes),
        repeats=any(shape.repeats for shape in shapes),
    )


def _full_name(name: str, namespace: str | None) -> str:
    return name if "." in name or not namespace else f"{namespace}.{name}"
