"""The one place that decodes users' text files: compression, byte-order marks, UTF-16 and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, TextIO

from thor_stream.errors import InputError

UNDECODED = "\ufffd"
"""Stands for each byte that is not text in the file's encoding."""

_COMPRESSIONS: tuple[tuple[bytes, str, Callable[..., Any]], ...] = (
    (b"\x1f\x8b", "gzip", gzip.open),
    (b"BZh9", "bzip2", bz2.open),
    (b"\xfd7zXZ\x00", "xz", lzma.open),
)

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def compression_of(path: Path | str) -> str | None:
    """The file's compression, by its first bytes and not by its name."""
    with _explained(path), open(path, "rb") as file:
        start = file.read(8)
    return next((name for magic, name, _ in _COMPRESSIONS if start.startswith(magic)), None)


@contextmanager
def open_bytes(path: Path | str) -> Iterator[BinaryIO]:
    """The file's content, uncompressed. A missing, unreadable or cut-off file raises InputError."""
    compression = compression_of(path)
    opener: Callable[..., Any] = next((opener for _, name, opener in _COMPRESSIONS if name == compression), open)
    with _explained(path), opener(path, "rb") as file:
        yield file


def encoding_of(path: Path | str) -> str:
    """The encoding that the file marks, or that its zero bytes betray; otherwise UTF-8."""
    with open_bytes(path) as file:
        start = file.read(512)
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) <= len(start) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"


@contextmanager
def open_text(path: Path | str) -> Iterator[TextIO]:
    """The file as a stream of lines that end in a plain newline.

    Bytes of a legacy code page become UNDECODED, so that an accent in a title or comment stops nothing.
    The caller must refuse a value that holds one.
    """
    encoding = encoding_of(path)
    with open_bytes(path) as file:
        yield io.TextIOWrapper(file, encoding=encoding, errors="replace", newline=None)


def read_text(path: Path | str, *, comment: str | None = "#") -> str:
    """The whole of a small file. Undecodable bytes are an error, except on a line that is only a comment."""
    with open_text(path) as file:
        text = file.read()
    for number, line in enumerate(text.split("\n"), start=1):
        if UNDECODED in line and not (comment and line.lstrip().startswith(comment)):
            raise InputError(
                f"{path}, line {number}: {line.strip()[:60]!r} is not UTF-8 or UTF-16, and its code page "
                "cannot be known. Save the file as UTF-8."
            )
    return text


@contextmanager
def _explained(path: Path | str) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError as error:
        if str(error.filename) != str(path):
            raise
        raise InputError(f"{path}: no such file. Check the path.") from None
    except (IsADirectoryError, NotADirectoryError, PermissionError) as error:
        if str(error.filename) != str(path):
            raise
        raise InputError(f"{path}: {str(error.strerror).lower()}. Give the path of a readable file.") from None
    except (EOFError, gzip.BadGzipFile, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{path}: the compressed data is cut off or damaged ({error}). Copy it again.") from None
