"""Reads the leading fields of the records in an Avro container, in bounded time and memory.

Every packet repeats its 23 kB schema and is mostly images. So the parsed schema is cached, and a block's last record
is read only as far as it is needed; the block's length and closing marker vouch for the rest.
"""

import io
from collections.abc import Iterator
from typing import Any, NamedTuple

from fastavro import schemaless_reader

from thor_stream.ingest.avro.codecs import PacketError, decompress
from thor_stream.ingest.avro.schema import Layout, layout_of
from thor_stream.ingest.settings import IngestSettings

MAGIC = b"Obj\x01"
MAX_RECORDS = 50_000  # in a packet; it also limits the blocks
MAX_VALUES_PER_RECORD = 2_000_000
MAX_VALUES_PER_PACKET = 60_000_000

_SYNC_BYTES = 16
_MAX_METADATA_ENTRIES = 1000


class _Header(NamedTuple):
    raw: bytes  # all but the sync marker, which differs from packet to packet
    codec: str
    layout: Layout


class _MeteredBytes(io.BytesIO):
    """Gives up after a number of reads, since a few bytes of nested arrays can unfold into gigabytes of objects."""

    reads_left = 0

    def read(self, size: int | None = -1, /) -> bytes:
        self.reads_left -= 1
        if self.reads_left < 0:
            raise PacketError("too_large", "the packet holds too many values")
        return super().read(size)


class ContainerReader:
    def __init__(self, needed: tuple[str, ...], limits: IngestSettings) -> None:
        """`needed` names top-level fields. The first must be there."""
        self._needed = needed
        self._limits = limits
        self._last: _Header | None = None

    def records(self, packet: bytes) -> Iterator[dict[str, Any]]:
        """Yield each record with at least the needed fields. Raises PacketError, and nothing else."""
        if len(packet) > self._limits.max_packet_bytes:
            raise PacketError("too_large", "the packet is larger than ingest.max_packet_bytes")
        try:
            if self._last is None or not packet.startswith(self._last.raw):
                self._last = self._header(packet)
            yield from self._records(packet, self._last)
        except PacketError:
            raise
        except Exception as error:  # Damaged bytes raise errors of nearly every kind in fastavro and the codecs.
            raise PacketError("damaged", f"it does not decode ({type(error).__name__}: {str(error)[:200]})") from None

    def _header(self, packet: bytes) -> _Header:
        if not packet.startswith(MAGIC):
            raise PacketError("not_avro", "it does not begin as an Avro container" if packet else "it is empty")
        metadata, end = _metadata(packet)
        schema = metadata.get(b"avro.schema", b"")
        if len(schema) > self._limits.max_schema_bytes:
            raise PacketError("schema_too_large", "the schema is longer than ingest.max_schema_bytes")
        layout = layout_of(schema, self._needed, self._limits.max_schema_depth)
        if not isinstance(layout, Layout):
            raise PacketError(*layout)
        return _Header(packet[:end], metadata.get(b"avro.codec", b"null")[:40].decode(errors="replace"), layout)

    def _records(self, packet: bytes, header: _Header) -> Iterator[dict[str, Any]]:
        layout = header.layout
        room_bytes = self._limits.max_decompressed_bytes
        reads_left = MAX_VALUES_PER_PACKET // layout.values_per_read
        blocks = _blocks(packet, len(header.raw))
        for count, start, end in blocks:
            data = packet
            if header.codec != "null":
                data = decompress(header.codec, packet[start:end], room_bytes)
                start, end, room_bytes = 0, len(data), room_bytes - len(data)
            if count == 1 and len(blocks) == 1 and layout.head_is_flat:
                yield _record(io.BytesIO(data), start, end, layout.head)
                continue
            source = _MeteredBytes(data)
            for index in range(count):
                allowed = source.reads_left = min(reads_left, MAX_VALUES_PER_RECORD // layout.values_per_read)
                record = _record(source, start, end, layout.head if index == count - 1 else layout.whole)
                start, reads_left = source.tell(), reads_left - (allowed - source.reads_left)
                yield record


def _record(source: io.BytesIO, start: int, end: int, schema: Any) -> dict[str, Any]:
    source.seek(start)
    record: Any = schemaless_reader(source, schema, None)
    if source.tell() > end:
        raise PacketError("damaged", "a record runs past the end of its block")
    return record


def _blocks(packet: bytes, position: int) -> list[tuple[int, int, int]]:
    """The record count, start and end of each block, once all of them have been found whole."""
    sync = packet[position : position + _SYNC_BYTES]
    position += _SYNC_BYTES
    blocks = []
    records = 0
    while position < len(packet):
        count, position = _long(packet, position)
        size, start = _long(packet, position)
        position = start + size + _SYNC_BYTES
        if count < 0 or size < 0 or position > len(packet):
            raise PacketError("damaged", "a block is longer than the packet, which may be cut short")
        if packet[start + size : position] != sync:
            raise PacketError("damaged", "a block does not end in its sync marker")
        records += max(count, 1)
        if records > MAX_RECORDS:
            raise PacketError("too_large", f"the packet holds more than {MAX_RECORDS:,} records")
        if count:
            blocks.append((count, start, start + size))
    if not blocks:
        raise PacketError("damaged", "the packet holds no record")
    return blocks


def _metadata(packet: bytes) -> tuple[dict[bytes, bytes], int]:
    metadata = {}
    entries = 0
    count, position = _long(packet, len(MAGIC))
    while count:
        if count < 0:  # The size in bytes follows.
            _, position = _long(packet, position)
        entries += abs(count)
        if entries > _MAX_METADATA_ENTRIES:
            raise PacketError("damaged", "the header has too many entries")
        for _ in range(abs(count)):
            key, position = _sized(packet, position)
            metadata[key], position = _sized(packet, position)
        count, position = _long(packet, position)
    return metadata, position


def _sized(packet: bytes, position: int) -> tuple[bytes, int]:
    size, start = _long(packet, position)
    if size < 0 or start + size > len(packet):
        raise PacketError("damaged", "the header is cut short")
    return packet[start : start + size], start + size


def _long(packet: bytes, position: int) -> tuple[int, int]:
    """A zigzag varint, and the position after it."""
    value = 0
    for index, byte in enumerate(packet[position : position + 10]):
        value |= (byte & 0x7F) << 7 * index
        if byte < 0x80:
            return (value >> 1) ^ -(value & 1), position + index + 1
    raise PacketError("damaged", "the packet is cut short, or a length in it is not a number")
