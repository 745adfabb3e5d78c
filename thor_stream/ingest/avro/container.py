"""Avro's container format: a header with the schema, then blocks of records, each closed by a sync marker."""

from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from thor_stream.ingest.avro.codecs import PacketError

MAGIC = b"Obj\x01"
MAX_RECORDS = 50_000  # in a packet; it also limits the blocks

_SYNC_BYTES = 16
_MAX_METADATA_ENTRIES = 1000
_MAX_HEADER_BYTES = 2**20
_LONGEST_VARINT_BYTES = 10


class Header(NamedTuple):
    raw: bytes  # all but the sync marker, which differs from packet to packet
    codec: str
    schema: bytes


def header_of(packet: bytes) -> Header:
    metadata, end = _metadata(packet)
    codec = metadata.get(b"avro.codec", b"null")[:40].decode(errors="replace")
    return Header(packet[:end], codec, metadata.get(b"avro.schema", b""))


def split_by_block(file: BinaryIO, max_bytes: int) -> Iterator[tuple[bytes, int]]:
    """Stream a container of any size as one container for each block, with that container's true size.

    Of a block over `max_bytes` only the header is given. PacketError marks where the file stops making sense.
    """
    start = file.read(_MAX_HEADER_BYTES)
    header = start[: len(header_of(start).raw) + _SYNC_BYTES]
    position, end = len(header), file.seek(0, 2)
    while position < end:
        file.seek(position)
        lengths = file.read(2 * _LONGEST_VARINT_BYTES)
        count, after_count = _long(lengths, 0)
        size, after_size = _long(lengths, after_count)
        block_bytes = after_size + size + _SYNC_BYTES
        if size < 0 or position + block_bytes > end:
            raise PacketError("damaged", "a block is longer than the file, which may be cut short")
        file.seek(position + block_bytes - _SYNC_BYTES)
        if file.read(_SYNC_BYTES) != header[-_SYNC_BYTES:]:
            raise PacketError("damaged", "a block does not end in its sync marker")
        if count:
            file.seek(position)
            size_bytes = len(header) + block_bytes
            yield header + (file.read(block_bytes) if size_bytes <= max_bytes else b""), size_bytes
        position += block_bytes


def blocks_of(packet: bytes, position: int) -> list[tuple[int, int, int]]:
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
    for index, byte in enumerate(packet[position : position + _LONGEST_VARINT_BYTES]):
        value |= (byte & 0x7F) << 7 * index
        if byte < 0x80:
            return (value >> 1) ^ -(value & 1), position + index + 1
    raise PacketError("damaged", "the packet is cut short, or a length in it is not a number")
