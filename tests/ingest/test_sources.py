import gzip
import random
import tarfile

import pytest

from tests.alerts import packet, write_tarball
from thor_stream.errors import InputError
from thor_stream.ingest.sources import Tarball, find_sources
from thor_stream.ingest.tarballs import DamagedFileError

LIMIT = 2**20


def contents(path):
    return {packet.origin.partition(":")[2]: packet.data for packet in Tarball(path).packets(LIMIT)}


@pytest.mark.parametrize("mode", ["w", "w:gz", "w:bz2", "w:xz"])
@pytest.mark.parametrize("tar_format", [tarfile.GNU_FORMAT, tarfile.PAX_FORMAT])
def test_members_are_what_tarfile_wrote(tmp_path, mode, tar_format):
    members = {"1.avro": packet(1), f"{'long/' * 40}2.avro": bytes(512), "é.avro": b""}
    others = {"README": b"not a packet", "._1.avro": b"attributes"}
    assert contents(write_tarball(tmp_path / "night.tar", members | others, mode, format=tar_format)) == members


def test_real_tarballs(shared):
    for path in (shared / "data/packets/tarballs").iterdir():
        with tarfile.open(path) as tarball:
            assert contents(path) == {member.name: tarball.extractfile(member).read() for member in tarball}


def test_an_empty_night_is_normal(tmp_path):
    (tmp_path / "nothing.tar.gz").write_bytes(gzip.compress(b""))
    assert contents(tmp_path / "nothing.tar.gz") == {}
    assert contents(write_tarball(tmp_path / "ztf_public_20200906.tar.gz", {})) == {}


@pytest.mark.parametrize("mode", ["w", "w:gz"])
def test_a_cut_anywhere_is_found_and_what_came_before_is_kept(tmp_path, mode):
    members = {f"{n}.avro": random.Random(n).randbytes(20_480) for n in range(10)}
    whole = write_tarball(tmp_path / "night.tar", members, mode).read_bytes()
    between_members = 3 * (20_480 + 512)
    for length in (0, 1, 100, between_members, 150_000, 204_000):
        (tmp_path / "night.tar").write_bytes(whole[:length])
        read = []
        with pytest.raises(DamagedFileError, match=r"night\.tar"):
            read.extend(packet.data for packet in Tarball(tmp_path / "night.tar").packets(LIMIT))
        assert read == list(members.values())[: len(read)]
        assert len(read) >= length // 21_000 - 1


def test_a_wrong_checksum_is_found(tmp_path):
    path = write_tarball(tmp_path / "night.tar.gz", {"1.avro": packet()})
    data = bytearray(path.read_bytes())
    data[-6] ^= 1
    path.write_bytes(data)
    with pytest.raises(DamagedFileError, match="CRC"):
        contents(path)


def test_an_oversize_member_is_passed_over_without_being_held(tmp_path):
    path = write_tarball(tmp_path / "night.tar.gz", {"1.avro": bytes(5 * LIMIT), "2.avro": packet(2)})
    large, usual = Tarball(path).packets(LIMIT)
    assert (large.size_bytes, len(large.data)) == (5 * LIMIT, 2**16)
    assert usual.data == packet(2)


def test_sources_come_by_date_and_only_once(tmp_path):
    for name in ("b/z_20200901.tar.gz", "a/a_20200902.tar.gz", "a/1.avro", "b/2.avro", "a/undated.tgz", "a/notes.txt"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    names = [source.name for source in find_sources([tmp_path, tmp_path / "a"])]
    assert names == ["2 .avro files", "undated.tgz", "z_20200901.tar.gz", "a_20200902.tar.gz"]


def test_wrong_paths_are_explained(tmp_path):
    (tmp_path / "night.csv").touch()
    for path, message in [("gone", "no such file"), (".", "holds no tarballs"), ("night.csv", "thor-stream link")]:
        with pytest.raises(InputError, match=message):
            find_sources([tmp_path / path])
