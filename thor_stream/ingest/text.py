"""The one place that decodes users' text files: pipes, compression, byte-order marks, UTF-16 and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import stat
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, TextIO

from thor_stream.errors import InputError
from thor_stream.ingest import limits

UNDECODED = "\ufffd"
"""Stands for each byte that is not text in the file's encoding."""

_COMPRESSIONS: dict[str, tuple[bytes, Callable[..., Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", bz2.open),  # the level, then the mark of a block or of the end
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}
_BLOCK_BYTES = 2**16
_ANY_TEXT_BYTES = 2**22  # however small its file: so many comment lines take seconds to pass
_SMALL_FILE_CHARACTERS = 2**26
_SAVED_PIPES: dict[str, str] = {}

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def rereadable(path: Path | str) -> Iterator[str]:
    """Where the file's bytes are. A pipe is saved to a temporary file, which the openers here use within the block."""
    with _explained(path):
        mode = os.stat(path).st_mode
    if str(path) in _SAVED_PIPES or stat.S_ISREG(mode) or stat.S_ISDIR(mode):
        yield _SAVED_PIPES.get(str(path), str(path))
        return
    if not stat.S_ISFIFO(mode) and not os.path.samefile(path, os.devnull):
        raise InputError(f"{path} is a device or a socket. Give a file, or a pipe.")
    with tempfile.NamedTemporaryFile(prefix="thor-stream-") as saved:
        with _explained(path), open(path, "rb") as pipe:
            while block := pipe.read(2**20):
                saved.write(block)
                if saved.tell() > limits.WHOLE_FILE_BYTES:
                    raise limits.over_limit(path, "the pipe gives more than 1 GiB", "Save it to a file first")
        saved.flush()
        _SAVED_PIPES[str(path)] = saved.name
        try:
            yield saved.name
        finally:
            del _SAVED_PIPES[str(path)]


def compression_of(path: Path | str) -> str | None:
    """The file's compression, by its first bytes and not by its name. A pipe that is not yet saved is left unread."""
    place = _SAVED_PIPES.get(str(path), path)
    if Path(place).is_fifo():
        return None
    with _explained(path), open(place, "rb") as file:
        start = file.read(10)
    return next((name for name, (magic, _) in _COMPRESSIONS.items() if re.match(magic, start)), None)


@contextmanager
def open_bytes(path: Path | str, by_lines: bool = False) -> Iterator[BinaryIO]:
    """The file's content, uncompressed. A missing, unreadable, cut-off or oversized file raises InputError."""
    with rereadable(path) as place, _explained(path), open(place, "rb") as packed:
        compression = compression_of(path)
        file = _COMPRESSIONS[compression][1](packed, "rb") if compression else packed
        with file:
            yield io.BufferedReader(_Limited(path, file, packed, by_lines), _BLOCK_BYTES)


class _Limited(io.RawIOBase):
    def __init__(self, path: Path | str, file: BinaryIO, packed: BinaryIO, by_lines: bool) -> None:
        self._path, self._file, self._packed, self._by_lines = path, file, packed, by_lines
        self._bytes = self._line_bytes = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            block = self._file.read(min(len(buffer), _BLOCK_BYTES))
        except OSError as error:
            if error.errno or self._file is self._packed:
                raise
            raise EOFError(error) from None  # bzip2 has no error of its own
        self._bytes += len(block)
        limits.check_expansion(self._path, self._bytes, self._packed.tell(), _ANY_TEXT_BYTES)
        if self._by_lines:
            end = max(block.rfind(b"\n"), block.rfind(b"\r"))
            self._line_bytes = self._line_bytes + len(block) if end < 0 else len(block) - end
            if self._line_bytes > limits.LINE_BYTES:
                raise long_line(self._path)
        buffer[: len(block)] = block
        return len(block)


def bounded_blocks(path: Path | str, by_lines: bool = False) -> Iterator[bytes]:
    """The content of a file that will be held whole, for as long as that is within the limit."""
    size_bytes = 0
    with open_bytes(path, by_lines) as file:
        while block := file.read(_BLOCK_BYTES):
            if (size_bytes := size_bytes + len(block)) > limits.WHOLE_FILE_BYTES:
                advice = "Its format must be held whole, so save it as CSV or as plain Parquet"
                raise limits.over_limit(path, "it holds more than 1 GiB", advice)
            yield block


def long_line(path: Path | str) -> InputError:
    return limits.over_limit(path, f"a line is longer than {limits.LINE_BYTES:,} bytes")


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
def open_text(path: Path | str, by_lines: bool = True) -> Iterator[TextIO]:
    """The file as a stream of lines that end in a plain newline.

    Bytes of a legacy code page become UNDECODED, so that an accent in a title or comment stops nothing.
    The caller must refuse a value that holds one. One that does not read `by_lines` must bound what it holds.
    """
    with rereadable(path), open_bytes(path, by_lines) as file:
        yield io.TextIOWrapper(file, encoding=encoding_of(path), errors="replace", newline=None)


def whole_text(path: Path | str, most_characters: int) -> str:
    with open_text(path, by_lines=False) as file:
        text = file.read(most_characters + 1)
    if len(text) > most_characters:
        raise limits.over_limit(path, f"it is longer than {most_characters:,} characters")
    return text


def read_text(path: Path | str, *, comment: str | None = "#") -> str:
    """The whole of a small file. Undecodable bytes are an error, except on a line that is only a comment."""
    text = whole_text(path, _SMALL_FILE_CHARACTERS)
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
    except (EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{path}: the compressed data is cut off or damaged ({error}). Copy it again.") from None
