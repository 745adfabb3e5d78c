"""Finds the records and the schema of a packet: a container, Confluent's framing, or a bare record."""

from collections.abc import Iterator
from typing import NamedTuple

from thor_stream.ingest.avro.codecs import PacketError, decompress
from thor_stream.ingest.avro.container import MAGIC, Header, blocks_of, header_of
from thor_stream.ingest.avro.records import Layout, Paths, layout_of
from thor_stream.ingest.avro.registry import SchemasById
from thor_stream.ingest.packets import Packet, Record
from thor_stream.ingest.settings import IngestSettings

_ID_END = 5  # Confluent's framing is a zero byte and a big-endian schema id of four.


def schema_id_of(message: bytes) -> int | None:
    return int.from_bytes(message[1:_ID_END]) if len(message) > _ID_END and message[0] == 0 else None


class Encoded(NamedTuple):
    """A record's wanted fields, and where its bytes are."""

    record: Record
    names: frozenset[str]
    """Of the wanted fields that its schema has."""
    schema: bytes
    data: bytes
    start: int
    end: int


class PacketReader:
    def __init__(self, paths: Paths, limits: IngestSettings, schemas: SchemasById | None = None) -> None:
        """Without `schemas`, no packet is taken to begin with a schema id."""
        self._paths = paths
        self._limits = limits
        self._schemas = schemas
        self._header: Header | None = None  # Every container repeats it, so the last is kept.
        self._last: tuple[bytes, Layout] | None = None

    def records(self, packet: Packet) -> Iterator[Encoded]:
        """Raises PacketError or MustWait, and nothing else."""
        data, size_bytes = packet.data, packet.size_bytes or len(packet.data)
        if size_bytes > min(len(data), self._limits.max_packet_bytes):
            raise PacketError("too_large", f"the packet's {size_bytes:,} bytes exceed ingest.max_packet_bytes")
        if data.startswith(MAGIC):
            yield from self._container(data)
        elif packet.key and packet.key[:100].lstrip().startswith((b"{", b"[")):
            yield self._lone_record(packet.key, data, 0)
        elif self._schemas and (schema_id := schema_id_of(data)) is not None:
            yield self._lone_record(self._schemas.schema(schema_id), data, _ID_END)
        elif data.startswith(bytes(3)) and not self._schemas:
            raise PacketError("not_avro", "it seems to begin with a schema id. Is --consumer right?")
        elif data:
            expected = "an Avro container or a schema id" if self._schemas else "an Avro container"
            raise PacketError("not_avro", f"it does not begin as {expected}, and has no schema as its key")
        else:
            raise PacketError("not_avro", "it is empty")

    def _layout(self, schema: bytes) -> Layout:
        if self._last is None or self._last[0] != schema:
            if len(schema) > self._limits.max_schema_bytes:
                raise PacketError("schema_too_large", "the schema is longer than ingest.max_schema_bytes")
            layout = layout_of(schema, self._paths, self._limits.max_schema_depth)
            if not isinstance(layout, Layout):
                raise PacketError(*layout)
            self._last = (schema, layout)
        return self._last[1]

    def _lone_record(self, schema: bytes, data: bytes, start: int) -> Encoded:
        """With no sync marker, only an exact fit shows that the record is whole and that the schema is its own."""
        layout = self._layout(schema)
        record, end = layout.read(data, start, len(data), vouched=False)
        if end != len(data):
            raise PacketError("damaged", "bytes are left after the record, so the schema may not be its own")
        return Encoded(record, layout.names, schema, data, start, end)

    def _container(self, packet: bytes) -> Iterator[Encoded]:
        if self._header is None or not packet.startswith(self._header.raw):
            self._header = header_of(packet)
        raw, codec, schema = self._header
        layout = self._layout(schema)
        room_bytes = self._limits.max_decompressed_bytes
        for count, start, end in blocks_of(packet, len(raw)):
            data = packet
            if codec != "null":
                data = decompress(codec, packet[start:end], room_bytes)
                start, end, room_bytes = 0, len(data), room_bytes - len(data)
            for index in range(count):
                record, after = layout.read(data, start, end, vouched=index == count - 1)
                yield Encoded(record, layout.names, schema, data, start, after)
                start = after
