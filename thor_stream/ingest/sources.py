"""Files of alert packets: tarballs, .avro files, and folders of either."""

import hashlib
import logging
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from thor_stream.astro.dates import mjd_of
from thor_stream.errors import InputError
from thor_stream.ingest.avro.container import MAGIC
from thor_stream.ingest.packets import Packet
from thor_stream.ingest.tarballs import KEPT_OF_OVERSIZE_BYTES, DamagedFileError, members

log = logging.getLogger(__name__)

TARBALL_SUFFIXES = (".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz")

_TABLE_SUFFIXES = (".csv", ".tsv", ".parquet", ".fits", ".ecsv", ".psv", ".csv.gz")


def mjd_in_name(name: str) -> int | None:
    """The MJD of a date written as YYYYMMDD in a name."""
    for digits in re.findall(r"(?<!\d)(?:19|20)\d{6}(?!\d)", name):
        try:
            return mjd_of(datetime.strptime(digits, "%Y%m%d").date())
        except ValueError:
            continue
    return None


@dataclass
class Tarball:
    path: Path
    bytes_read: int = 0

    @property
    def name(self) -> str:
        return _as_text(self.path.name)

    @property
    def mjd(self) -> int | None:
        return mjd_in_name(self.path.name)

    @property
    def size_bytes(self) -> int:
        return self.path.stat().st_size

    def digest(self) -> str:
        with self.path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    def packets(self, max_bytes: int) -> Iterator[Packet]:
        name = self.name
        others = 0
        with self.path.open("rb", buffering=2**18) as file:
            for index, member in enumerate(members(file, self.path, max_bytes)):
                if index % 256 == 0:
                    self.bytes_read = file.tell()
                if _is_packet_name(member.name.rpartition("/")[2]) or member.data.startswith(MAGIC):
                    oversize = member.size_bytes if member.size_bytes > max_bytes else None
                    yield Packet(f"{name}:{member.name}", member.data, oversize)
                else:
                    others += 1
        if others:
            log.warning("%s: passed over %d members that are not .avro packets", self.path, others)


@dataclass
class PacketFiles:
    """Loose files, read as one source."""

    paths: list[Path]
    bytes_read: int = 0
    mjd = None

    @property
    def name(self) -> str:
        return _as_text(self.paths[0].name) if len(self.paths) == 1 else f"{len(self.paths):,} .avro files"

    @property
    def size_bytes(self) -> int:
        return sum(path.stat().st_size for path in self.paths)

    def digest(self) -> str:
        digest = hashlib.sha256()
        for path in self.paths:
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        return digest.hexdigest()

    def packets(self, max_bytes: int) -> Iterator[Packet]:
        for path in self.paths:
            try:
                size_bytes = path.stat().st_size
                with path.open("rb") as file:
                    data = file.read(size_bytes if size_bytes <= max_bytes else min(KEPT_OF_OVERSIZE_BYTES, max_bytes))
            except OSError as error:
                raise DamagedFileError(f"{path} cannot be read ({error.strerror})") from None
            self.bytes_read += size_bytes
            yield Packet(_as_text(str(path.absolute())), data, size_bytes if size_bytes > max_bytes else None)


Source = Tarball | PacketFiles


def find_sources(paths: Iterable[str | Path]) -> list[Source]:
    """Sources whose name holds no date come first, since they may hold any night. The others follow by date."""
    files = sorted({file.resolve(): file for path in paths for file in _files(Path(path).expanduser())}.values())
    tarballs = [Tarball(file) for file in files if not _is_packet_file(file)]
    loose = [file for file in files if _is_packet_file(file)]
    sources: list[Source] = [PacketFiles(loose)] if loose else []
    return sources + sorted(tarballs, key=lambda tarball: tarball.mjd or 0)


def _files(path: Path) -> list[Path]:
    if not path.exists():
        raise InputError(f"{path}: no such file or folder. Check the path.")
    if path.is_dir():
        found = [file for file in path.rglob("*") if _is_tarball_name(file.name) or _is_packet_name(file.name)]
        if not found:
            raise InputError(f"{path} holds no tarballs and no .avro files. Check the path.")
        return [file for file in found if not file.is_dir()]
    if not path.is_file():
        raise InputError(f"{path} is a pipe or a device, which cannot be resumed. Save it to a file first.")
    if path.name.lower().endswith(_TABLE_SUFFIXES):
        raise InputError(f"{path} is a table, not alert packets. Use `thor-stream link` or `thor-stream sweep` on it.")
    return [path]


def _is_tarball_name(name: str) -> bool:
    return name.lower().endswith(TARBALL_SUFFIXES) and not name.startswith("._")


def _is_packet_name(name: str) -> bool:
    return name.lower().endswith(".avro") and not name.startswith("._")  # macOS adds ._ files of attributes.


def _is_packet_file(path: Path) -> bool:
    if _is_packet_name(path.name) or _is_tarball_name(path.name):
        return _is_packet_name(path.name)
    with path.open("rb") as file:
        return file.read(len(MAGIC)) == MAGIC


def _as_text(name: str) -> str:
    """A file's name need not be UTF-8, but the store's text must."""
    return os.fsencode(name).decode(errors="replace")
