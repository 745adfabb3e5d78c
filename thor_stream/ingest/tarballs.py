"""Streams the members of a tarball.

The standard library's tarfile takes longer over a member than decoding it does, reads an extended header of any
size into memory, and takes a file that is cut off between members for a whole one.
"""

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from thor_stream.errors import InputError
from thor_stream.ingest.limits import most_expanded_bytes

KEPT_OF_OVERSIZE_BYTES = 2**16

_BLOCK = 512
_EMPTY_BLOCK = bytes(_BLOCK)
_PLACEHOLDER_BYTES = 74  # ZTF's archive has such a file for a night without alerts.
_MAX_EXTENDED_HEADER_BYTES = 2**16
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\x00": lzma.open}


class DamagedFileError(InputError):
    """A file could not be read to its end."""


class _TooLarge(Exception):
    pass


class Member(NamedTuple):
    name: str
    data: bytes
    """Only its start, if the member is over the limit."""
    size_bytes: int


def members(file: BinaryIO, path: Path, max_bytes: int) -> Iterator[Member]:
    """Yield each regular file, and raise DamagedFileError where the tarball stops making sense."""
    start = file.read(8)
    file.seek(0)
    opener = next((opener for magic, opener in _OPENERS.items() if start.startswith(magic)), None)
    if opener is None and path.stat().st_size == _PLACEHOLDER_BYTES:
        return
    try:
        stream: Any = opener(file) if opener else file
        if opener and not stream.peek(1):
            return
        yield from _walk(stream, max_bytes, most_expanded_bytes(path.stat().st_size), checksummed=opener is not None)
    except _TooLarge as error:
        raise DamagedFileError(f"{path} is over the limit: {error}") from None
    except EOFError:
        raise DamagedFileError(f"{path} is truncated") from None
    except (OSError, ValueError, zlib.error, lzma.LZMAError) as error:
        raise DamagedFileError(f"{path} is damaged or is no tarball ({error})") from None


def _walk(stream: BinaryIO, max_bytes: int, room_bytes: int, checksummed: bool) -> Iterator[Member]:
    """Some of ZTF's tarballs lack the end marker. Only a compression's own checksum shows that such a one is whole."""
    long_name = None
    ended = False
    # Reading on past the end marker checks the compression's checksum, and finds tarballs joined end to end.
    while (header := stream.read(_BLOCK)) or not (ended or checksummed):
        ended = header == _EMPTY_BLOCK or (ended and not any(header))
        name, size_bytes, kind = ("the padding", 0, 0) if ended else _parse(header)
        # A compressed member can only be passed by reading it all.
        room_bytes -= _BLOCK + size_bytes
        if checksummed and room_bytes < 0:
            raise _TooLarge(f"with {name[:100]!r}, of {size_bytes:,} bytes, it expands to hundreds of times its size")
        if ended:
            continue
        if kind in b"0\x007":
            data = _read(stream, size_bytes, size_bytes if size_bytes <= max_bytes else KEPT_OF_OVERSIZE_BYTES)
            yield Member(long_name or name, data, size_bytes)
            long_name = None
        else:
            long_name = _long_name(kind, _read(stream, size_bytes, _MAX_EXTENDED_HEADER_BYTES))


def _parse(header: bytes) -> tuple[str, int, int]:
    if len(header) < _BLOCK:
        raise EOFError
    checksum = header[148:156]
    if checksum.strip(b"\0 ").lstrip(b"0") != b"%o" % (sum(header) - sum(checksum) + 8 * ord(" ")):
        raise ValueError("a member's header fails its checksum")
    size = header[124:136]
    size_bytes = int.from_bytes(size[1:]) if size[0] == 0x80 else int(size.strip(b"\0 ") or b"0", 8)
    if size_bytes < 0:
        raise ValueError("a member's size is negative")
    return _text(header[:100]), size_bytes, header[156]


def _read(stream: BinaryIO, size_bytes: int, keep_bytes: int) -> bytes:
    """Pass over a member and its padding, and return its start."""
    keep_bytes = min(keep_bytes, size_bytes)
    data = stream.read(keep_bytes)
    if len(data) < keep_bytes:
        raise EOFError
    left = size_bytes - keep_bytes + -size_bytes % _BLOCK
    if left > 2**20 and isinstance(stream, io.BufferedReader):
        stream.seek(min(left - 1, 2**42), io.SEEK_CUR)
        left = 1
    while left:
        skipped = len(stream.read(min(left, 2**20)))
        if not skipped:
            raise EOFError
        left -= skipped
    return data


def _long_name(kind: int, data: bytes) -> str | None:
    """The name that a GNU or POSIX extended header gives to the next member."""
    if kind == ord("L"):
        return _text(data)
    found = re.search(rb"(?m)^\d+ path=(.*)$", data) if kind == ord("x") else None
    return _text(found[1]) if found else None


def _text(field: bytes) -> str:
    return field.partition(b"\0")[0][-1000:].decode(errors="replace")
