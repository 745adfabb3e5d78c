"""Alert packets and tarballs for tests, written with fastavro and tarfile and not with our own writer."""

import io
import json
import tarfile

import fastavro

JD = 2459100.75  # 2020-09-08 06:00 UTC, in ZTF's night 59100

CANDIDATE = {
    "candid": "long",
    "jd": "double",
    "ra": ["null", "double"],
    "dec": ["null", "double"],
    "exptime": ["null", "float"],
    "fid": "int",
    "magpsf": ["null", "float"],
    "sigmapsf": ["null", "float"],
    "isdiffpos": "string",
    "rb": ["null", "float"],
    "drb": ["null", "float"],
    "ndethist": "int",
    "ssnamenr": ["null", "string"],
    "ssdistnr": ["null", "float"],
}
HISTORY = {"name": "history", "type": ["null", {"type": "array", "items": "float"}]}


def schema(before=(), after=(HISTORY,)):
    fields = [{"name": name, "type": kind} for name, kind in CANDIDATE.items()]
    candidate = {"name": "candidate", "type": {"type": "record", "name": "candidate", "fields": fields}}
    return {"type": "record", "name": "alert", "namespace": "test.ztf", "fields": [*before, candidate, *after]}


def alert(candid=1, **changes):
    usual = {"candid": candid, "jd": JD, "ra": 10.0, "dec": 5.0, "exptime": 30.0, "fid": 2, "magpsf": 19.5}
    usual |= {"sigmapsf": 0.125, "isdiffpos": "t", "rb": 0.9, "drb": None, "ndethist": 1}
    return {"candidate": usual | {"ssnamenr": "null", "ssdistnr": -999.0} | changes, "history": [1.0, 2.0]}


def container(records, writer_schema=None, **options):
    buffer = io.BytesIO()
    fastavro.writer(buffer, writer_schema or schema(), records, sync_marker=b"0123456789abcdef", **options)
    return buffer.getvalue()


def packet(candid=1, **changes):
    return container([alert(candid, **changes)])


def varint(number):
    buffer = io.BytesIO()
    fastavro.schemaless_writer(buffer, "long", number)
    return buffer.getvalue()


def raw_container(writer_schema, block, codec="null", count=1):
    """A container that fastavro would refuse to write."""
    text = writer_schema if isinstance(writer_schema, str) else json.dumps(writer_schema)
    parts = (b"avro.schema", text.encode(), b"avro.codec", codec.encode())
    header = b"Obj\x01" + varint(2) + b"".join(varint(len(part)) + part for part in parts) + varint(0)
    return header + b"s" * 16 + varint(count) + varint(len(block)) + block + b"s" * 16


def write_tarball(path, packets, mode="w:gz", **options):
    """`packets` maps members' names to their bytes."""
    with tarfile.open(path, mode, **options) as tarball:
        for name, data in packets.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            tarball.addfile(member, io.BytesIO(data))
    return path
