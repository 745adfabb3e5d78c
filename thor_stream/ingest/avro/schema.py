"""Checks that a writer's schema can be read in bounded time and memory, and resolves its named types."""

import json
from typing import Any, NamedTuple

from thor_stream.ingest.avro.codecs import PacketError

MAX_TYPES = 10_000  # with named types written out at every use; ZTF's schema has about 600, and Fink's 1,600
REFERRED = "thor_stream.referred"
"""A key that we add to a registry's schema: the schemas that it refers to, each after those that it needs."""

_PRIMITIVES = ("null", "boolean", "int", "long", "float", "double", "bytes", "string")


class Type(NamedTuple):
    """Only what decides the bytes. Defaults are left out because real ZTF schemas hold invalid ones."""

    kind: str
    parts: tuple["Type", ...] = ()
    """A record's fields, a union's branches, or the items of an array or map."""
    names: tuple[str, ...] = ()
    """Of a record's fields, or an enum's symbols."""
    size_bytes: int = 0
    """Of a fixed."""
    depth: int = 1
    types: int = 1
    takes_bytes: bool = True


def parse(text: bytes, max_depth: int) -> Type:
    try:
        parser, schema = _Parser(max_depth), json.loads(text)
        for referred in schema.get(REFERRED, ()) if isinstance(schema, dict) else ():
            parser.visit(referred, "", 1)
        return parser.visit(schema, "", 1)
    except PacketError:
        raise
    except RecursionError:
        raise _too_deep() from None
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError) as error:  # JSON of any shape can be here.
        raise PacketError("bad_schema", f"the schema is not valid Avro ({type(error).__name__}: {error})") from None


def _too_deep() -> PacketError:
    return PacketError("schema_too_deep", "the schema nests deeper than ingest.max_schema_depth")


class _Parser:
    def __init__(self, max_depth: int) -> None:
        self.max_depth = max_depth
        self.named: dict[str, Type | None] = {}  # None while a record is still being defined

    def visit(self, node: Any, namespace: str, depth: int) -> Type:
        if depth > self.max_depth:
            raise _too_deep()
        found = self._visit(node, namespace, depth)
        if depth + found.depth - 1 > self.max_depth:
            raise _too_deep()
        if found.types > MAX_TYPES:
            raise PacketError("schema_too_large", "the schema unfolds into too many types")
        return found

    def _visit(self, node: Any, namespace: str, depth: int) -> Type:
        if isinstance(node, str):
            return self._reference(node, namespace)
        if isinstance(node, list):
            return _around("union", [self.visit(branch, namespace, depth + 1) for branch in node])
        kind = node["type"]
        if kind in ("array", "map"):
            items = self.visit(node["items" if kind == "array" else "values"], namespace, depth + 1)
            if kind == "array" and not items.takes_bytes:
                raise PacketError("bad_schema", "an array's items take no bytes, so nothing limits its length")
            return _around(kind, [items])
        if kind in ("record", "error", "enum", "fixed"):
            return self._definition(node, namespace, depth)
        return self.visit(kind, namespace, depth + 1)

    def _reference(self, name: str, namespace: str) -> Type:
        if name in _PRIMITIVES:
            return Type(name, takes_bytes=name != "null")
        full_name = _full_name(name, namespace)
        found = self.named[full_name if full_name in self.named else name]
        if found is None:
            raise PacketError("schema_too_deep", f"type {name!r} holds itself, so it can nest without limit")
        return found

    def _definition(self, node: dict, namespace: str, depth: int) -> Type:
        name = _full_name(node["name"], node.get("namespace", namespace))
        if name in self.named or name in _PRIMITIVES:
            raise PacketError("bad_schema", f"type {name!r} is defined twice")
        self.named[name] = None
        if node["type"] == "enum":
            found = Type("enum", names=tuple(node["symbols"]))
        elif node["type"] == "fixed":
            size_bytes = int(node["size"])
            if not 0 <= size_bytes < 2**31:
                raise ValueError(f"the size of {name!r} is impossible")
            found = Type("fixed", size_bytes=size_bytes, takes_bytes=size_bytes > 0)
        else:
            parts = [self.visit(field["type"], name.rpartition(".")[0], depth + 1) for field in node["fields"]]
            names = tuple(field["name"] for field in node["fields"])
            found = _around("record", parts)._replace(names=names, takes_bytes=any(p.takes_bytes for p in parts))
        if not all(isinstance(item, str) and item.isprintable() for item in found.names):
            raise ValueError(f"a name in {name!r} is not text")
        self.named[name] = found
        return found


def _around(kind: str, parts: list[Type]) -> Type:
    depth = 1 + max((part.depth for part in parts), default=0)
    return Type(kind, tuple(parts), depth=depth, types=1 + sum(part.types for part in parts))


def _full_name(name: str, namespace: str | None) -> str:
    return name if "." in name or not namespace else f"{namespace}.{name}"
