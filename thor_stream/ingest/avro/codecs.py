"""Avro's block codecs, each stopped at a size limit. fastavro's own expand a block whole, however large."""

import bz2
import lzma
import zlib
from collections.abc import Callable
from typing import Any

import pyarrow as pa

_XZ_MEMORY_BYTES = 128 * 2**20


class PacketError(Exception):
    """Why a packet is quarantined: a short reason to count by, and the detail."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(reason, detail)
        self.reason = reason
        self.detail = detail[:300].encode(errors="replace").decode()  # JSON can hold halves of characters.


def decompress(codec: str, block: bytes, limit_bytes: int) -> bytes:
    if codec not in _CODECS:
        raise PacketError("unknown_codec", f"codec {codec!r} is none of null, {', '.join(_CODECS)}")
    try:
        data = _CODECS[codec](block, limit_bytes)
    except (OSError, ValueError, EOFError, zlib.error, lzma.LZMAError, pa.ArrowException) as error:
        raise PacketError("damaged", f"a block does not decompress ({error})") from None
    _check_size(len(data), limit_bytes)
    return data


def _check_size(size_bytes: int, limit_bytes: int) -> None:
    if size_bytes > limit_bytes:
        raise PacketError("too_large", "the packet expands to more than ingest.max_decompressed_bytes")


def _stream(decompressor: Any, block: bytes, limit_bytes: int) -> bytes:
    data = decompressor.decompress(block, limit_bytes + 1)
    if len(data) <= limit_bytes and not decompressor.eof:
        raise PacketError("damaged", "a compressed block is cut short")
    return data


def _snappy(block: bytes, limit_bytes: int) -> bytes:
    size_bytes = 0
    for index, byte in enumerate(block[:5]):
        size_bytes |= (byte & 0x7F) << 7 * index
        if byte < 0x80:
            break
    _check_size(size_bytes, limit_bytes)
    data = pa.decompress(block[:-4], size_bytes, codec="snappy", asbytes=True)
    if zlib.crc32(data) != int.from_bytes(block[-4:]):
        raise PacketError("damaged", "a block fails its checksum")
    return data


def _lz4(block: bytes, limit_bytes: int) -> bytes:
    size_bytes = int.from_bytes(block[:4], "little")
    _check_size(size_bytes, limit_bytes)
    return pa.decompress(block[4:], size_bytes, codec="lz4_raw", asbytes=True)


def _zstandard(block: bytes, limit_bytes: int) -> bytes:
    data = bytearray()
    with pa.CompressedInputStream(pa.BufferReader(block), "zstd") as stream:
        while len(data) <= limit_bytes and (chunk := stream.read(2**18)):
            data += chunk
    return bytes(data)


_CODECS: dict[str, Callable[[bytes, int], bytes]] = {
    "deflate": lambda block, limit: _stream(zlib.decompressobj(-zlib.MAX_WBITS), block, limit),
    "bzip2": lambda block, limit: _stream(bz2.BZ2Decompressor(), block, limit),
    "xz": lambda block, limit: _stream(lzma.LZMADecompressor(memlimit=_XZ_MEMORY_BYTES), block, limit),
    "snappy": _snappy,
    "zstandard": _zstandard,
    "lz4": _lz4,
}
