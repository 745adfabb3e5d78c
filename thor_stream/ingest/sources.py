"""Files of alert packets: tarballs, Avro files, saved messages, Parquet files, and folders of any of them."""

import hashlib
import logging
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from thor_stream.astro.dates import mjd_of
from thor_stream.errors import InputError
from thor_stream.ingest.avro.codecs import PacketError
from thor_stream.ingest.avro.container import MAGIC, split_by_block
from thor_stream.ingest.consumer import Consumer, load_consumer
from thor_stream.ingest.packets import Packet
from thor_stream.ingest.tarballs import KEPT_OF_OVERSIZE_BYTES, DamagedFileError, members

log = logging.getLogger(__name__)

TARBALL_SUFFIXES = (".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz")

_TABLE_SUFFIXES = (".csv", ".tsv", ".parquet", ".fits", ".ecsv", ".psv", ".csv.gz")
_PARQUET_MAGIC = b"PAR1"
_LARGE_FILE_BYTES = 2**20  # more than any one alert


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
    def paths(self) -> list[Path]:
        return [self.path]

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
                if _is_packet_name(member.name.rpartition("/")[2]) or _begins_as_packet(member.data):
                    oversize = member.size_bytes if member.size_bytes > max_bytes else None
                    yield Packet(f"{name}:{member.name}", member.data, oversize)
                else:
                    others += 1
        if others:
            log.warning("%s: passed over %d members that are not .avro packets", self.path, others)


@dataclass
class PacketFiles:
    """Files of one packet each, read as one source."""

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


@dataclass
class LargeFile(PacketFiles):
    """One container of many alerts, as Fink's client saves them. Each of its blocks is a packet."""

    def packets(self, max_bytes: int) -> Iterator[Packet]:
        (path,) = self.paths
        origin = _as_text(str(path.absolute()))
        try:
            with path.open("rb") as file:
                for index, (data, size_bytes) in enumerate(split_by_block(file, max_bytes)):
                    self.bytes_read = file.tell()
                    yield Packet(f"{origin}:{index}", data, size_bytes if size_bytes > max_bytes else None)
        except OSError as error:
            raise DamagedFileError(f"{path} cannot be read ({error.strerror})") from None
        except PacketError as error:
            if self.bytes_read:
                raise DamagedFileError(f"{path} is damaged: {error.detail}") from None
            yield from super().packets(max_bytes)  # With no sound block, it is one bad packet.


@dataclass
class ParquetFile(PacketFiles):
    stream: Consumer | None = None
    """None if the file is too damaged to tell."""

    def packets(self, max_bytes: int) -> Iterator[Packet]:
        from thor_stream.ingest.parquet_alerts import records

        (path,) = self.paths
        origin, size_bytes = _as_text(str(path.absolute())), self.size_bytes
        for index, (record, share) in enumerate(records(path, self.stream or load_consumer())):
            self.bytes_read = int(share * size_bytes)
            yield Packet(f"{origin}:{index}", b"", record=record)


Source = Tarball | PacketFiles


def find_sources(paths: Iterable[str | Path], streams: Sequence[Consumer] = ()) -> list[Source]:
    """The sources among files and folders. Whatever else a folder holds is named in a warning."""
    sources, named, others = sort_files(paths, streams)
    for path in named:
        if path.name.lower().endswith(_TABLE_SUFFIXES):
            raise InputError(f"{path} is a table, not alert packets. Use `thor-stream link` or `thor-stream sweep`.")
    for folder, files in others.items():
        if not any(file.is_relative_to(folder) for source in sources for file in source.paths):
            raise InputError(f"{folder} holds no tarballs and no files of alerts. Check the path, and --consumer.")
        warn_of_passing_over(files, "they are not alerts")
    return _in_order([*sources, *map(Tarball, named)])


def sort_files(
    paths: Iterable[str | Path], streams: Sequence[Consumer]
) -> tuple[list[Source], list[Path], dict[Path, list[Path]]]:
    """The sources, the other files that were named, and each folder's other files. A file counts once."""
    files: dict[Path, tuple[Path, Path | None]] = {}
    others: dict[Path, list[Path]] = {}
    for path in (Path(path).expanduser() for path in paths):
        if not path.exists():
            raise InputError(f"{path}: no such file or folder. Check the path.")
        if path.is_dir():
            others[path] = []
            inside = (file for file in path.rglob("*") if file.is_symlink() or not file.is_dir())
            files = {file.resolve(): (file, path) for file in inside} | files
        elif path.is_file():
            files[path.resolve()] = (path, None)
        else:
            raise InputError(f"{path} is a pipe or a device, which cannot be resumed. Save it to a file first.")
    sources: list[Source] = []
    loose: list[Path] = []
    named: list[Path] = []
    for file, folder in sorted(files.values(), key=lambda pair: pair[0]):
        source = _source_of(file, streams) if folder is None or is_visible_file(file, folder) else None
        if source is None:
            (named if folder is None else others[folder]).append(file)
        elif type(source) is PacketFiles:
            loose.append(file)
        else:
            sources.append(source)
    return _in_order([PacketFiles(loose), *sources] if loose else sources), named, others


def is_visible_file(file: Path, folder: Path) -> bool:
    """Hidden files are a program's own, such as the attributes that macOS adds, or a download in progress."""
    return file.is_file() and not any(part.startswith(".") for part in file.relative_to(folder).parts)


def warn_of_passing_over(files: Sequence[Path], reason: str) -> None:
    if files:
        log.warning("Passed over, since %s: %s", reason, ", ".join(_as_text(str(file)) for file in files))


def _in_order(sources: list[Source]) -> list[Source]:
    """Sources whose name holds no date come first, since they may hold any night. The others follow by date."""
    return sorted(sources, key=lambda source: source.mjd or 0)


def _source_of(path: Path, streams: Sequence[Consumer]) -> Source | None:
    if path.name.lower().endswith(TARBALL_SUFFIXES):
        return Tarball(path)
    start = b""
    if not _is_packet_name(path.name):
        with suppress(OSError), path.open("rb") as file:
            start = file.read(8)
    if _is_packet_name(path.name) or _begins_as_packet(start):
        return LargeFile([path]) if path.stat().st_size > _LARGE_FILE_BYTES else PacketFiles([path])
    if not start.startswith(_PARQUET_MAGIC):
        return None
    from thor_stream.ingest.parquet_alerts import stream_of

    try:
        stream = stream_of(path, streams)
    except DamagedFileError:  # Of a broker's stream, it is a download that was cut short.
        return ParquetFile([path]) if any(stream.framing == "bare" for stream in streams) else None
    return ParquetFile([path], stream=stream) if stream else None


def _is_packet_name(name: str) -> bool:
    return name.lower().endswith((".avro", ".message")) and not name.startswith("._")  # macOS adds ._ files.


def _begins_as_packet(data: bytes) -> bool:
    """As a container, or as a schema id below 65,536."""
    is_video = data[4:8] == b"ftyp"
    return data.startswith(MAGIC) or (data.startswith(bytes(3)) and any(data[3:5]) and not is_video)


def _as_text(name: str) -> str:
    """A file's name need not be UTF-8, but the store's text must."""
    return os.fsencode(name).decode(errors="replace")
