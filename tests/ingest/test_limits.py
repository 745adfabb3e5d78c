"""Each file here would take gigabytes or minutes if it were believed."""

import bz2
import gzip
import json
import os
import tarfile
import threading

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.table import Table

from thor_stream.errors import InputError
from thor_stream.ingest.catalogs.orbit_files import read_orbits
from thor_stream.ingest.tables import json_stream
from thor_stream.ingest.tables.load import read_detections
from thor_stream.ingest.tarballs import DamagedFileError, members
from thor_stream.service.settings import load_settings

CSV = b"mjd,ra,dec,stn\n59107.2,1,2,I41\n"
ROWS = pd.DataFrame({"mjd": [59107.2, 59107.3], "ra": 1.0, "dec": 2.0, "stn": "I41"})
VOTABLE = b'<VOTABLE><RESOURCE><TABLE %b><FIELD name="ra" datatype="char" arraysize="%b"/><DATA><TABLEDATA><TR><TD>'


def endless(start, filler, level=9):
    """4 GB, in gzip members of 1 MB each."""
    return gzip.compress(start) + gzip.compress(filler * (2**20 // len(filler)), level) * 4000


@pytest.mark.parametrize(
    ("start", "filler", "cause"),
    [
        (b"", b"a", "a line is longer"),
        (b"", b" ", "a line is longer"),
        (b"mjd,ra,dec,", b"a,", "a line is longer"),
        (CSV + b"#\n" * 400, b"1", "a line is longer"),
        (CSV, b"#" * 99 + b"\n", "are not rows"),
        (b"# %ECSV 1.0\n", b"a", "a line is longer"),
        (b'[{"ra": "', b"a", "a value runs past"),
        (b'{"ra": [', b"123456789012345,", "a value runs past"),
        (b'{"ra": ', b"[", "nested"),
        (b'{"ra": 1', b',"ra": 1', "more than 10,000 columns"),
        (b"<ades><optical><ra>", b"1", "without an observation"),
        (b"<ades>", b"<a/>", "without an observation"),
        (b"<ades>", b"<a>", "nest more than"),
        (VOTABLE % (b"", b"*"), b"1", "an element is longer"),
        (b"<VOTABLE>", b"<a/>", "expands to more than"),
        (b"SIMPLE  =", b" ", "expands to more than"),
        (b"PAR1", b"\0", "expands to more than"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_an_endless_file_is_refused_by_its_limit(tmp_path, start, filler, cause):
    (tmp_path / "t").write_bytes(endless(start, filler, 9 if "expands" in cause else 1))
    with pytest.raises(InputError, match=f"{cause}.*over the limit"):
        read_detections(tmp_path / "t")


@pytest.mark.parametrize("sizes", [(b'nrows="9000000000"', b"8"), (b"", b"2000000000")])
def test_a_votable_is_not_given_the_room_that_it_asks_for(tmp_path, sizes):
    (tmp_path / "t").write_bytes(VOTABLE % sizes + b"1</TD></TR></TABLEDATA></DATA></TABLE></RESOURCE></VOTABLE>")
    with pytest.raises(InputError, match="over the limit"):
        read_detections(tmp_path / "t")


@pytest.mark.parametrize(("length", "cause"), [(2_000_000, "a value of band is longer"), (9000, "expands")])
def test_parquets_repeated_text_is_measured_before_it_is_spelled_out(tmp_path, length, cause):
    band = pa.DictionaryArray.from_arrays(np.zeros(100_000, np.int32), ["r" * length])
    table = pa.table({name: ROWS[name][[0] * 100_000].to_numpy() for name in ROWS} | {"band": band})
    pq.write_table(table, tmp_path / "t", store_schema=False)
    with pytest.raises(InputError, match=cause):
        read_detections(tmp_path / "t")


@pytest.mark.parametrize("encoding", ["PLAIN", "DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
def test_parquet_is_read_in_every_encoding_of_text(tmp_path, encoding):
    ROWS.to_parquet(tmp_path / "t", use_dictionary=False, column_encoding={"stn": encoding})
    assert read_detections(tmp_path / "t").detections["observatory"].tolist() == ["I41", "I41"]


WRITERS = {
    "csv": lambda rows, path: rows.to_csv(path, index=False),
    "json": lambda rows, path: rows.to_json(path, orient="records"),
    "parquet": lambda rows, path: rows.to_parquet(path),
    **{
        form: lambda rows, path, form=form: Table.from_pandas(rows).write(path, format=form)
        for form in ("fits", "votable", "ascii.ecsv")
    },
}


@pytest.mark.parametrize("form", WRITERS)
def test_a_long_value_is_refused_only_in_a_column_that_is_read(tmp_path, form):
    WRITERS[form](ROWS.assign(cutout="x" * 20_000), tmp_path / "unread")
    WRITERS[form](ROWS.assign(band="x" * 20_000), tmp_path / "read")
    assert len(read_detections(tmp_path / "unread").detections) == 2
    with pytest.raises(InputError, match="a value of band is longer"):
        read_detections(tmp_path / "read")


@pytest.mark.parametrize("pack", [bytes, lambda data: bz2.compress(data, 1)], ids=["plain", "bzip2-1"])
@pytest.mark.parametrize("form", WRITERS)
def test_every_format_is_read_from_a_pipe_and_at_any_level_of_bzip2(tmp_path, form, pack):
    WRITERS[form](ROWS, tmp_path / "t")
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[pack((tmp_path / "t").read_bytes())], daemon=True).start()
    assert read_detections(pipe).detections["mjd_utc"].tolist() == [59107.2, 59107.3]


def test_damaged_bzip2_is_called_so(tmp_path):
    (tmp_path / "t").write_bytes(bz2.compress(CSV)[:12] + bytes(50))
    with pytest.raises(InputError, match="cut off or damaged"):
        read_detections(tmp_path / "t")


@pytest.mark.parametrize("order", [1, -1])
def test_a_services_answer_of_any_length_is_streamed(tmp_path, monkeypatch, order):
    monkeypatch.setattr(json_stream, "_READ_CHARACTERS", 1000)
    rows = [[f"2020 AB{n}", 2459000.5, 2 + n / 1000, 0.1, 30, 40, 50, 60] for n in range(1, 201)]
    answer = [("fields", ["full_name", "epoch", "a", "e", "i", "om", "w", "ma"]), ("data", rows)][::order]
    (tmp_path / "t").write_text(json.dumps(dict(answer) | {"count": 200}))
    assert read_orbits(tmp_path / "t")["designation"].tolist() == [row[0] for row in rows]


@pytest.mark.parametrize(
    "text",
    ["a = " + "[" * 5000, "a = " + "{b = " * 100 + "1" + "}" * 100, "a" + ".a" * 400_000 + " = 1", "#" * 2**21],
    ids=["lists", "tables", "key", "length"],
)
def test_settings_are_limited_in_depth_and_length(tmp_path, text):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(InputError, match="over the limit"):
        load_settings(tmp_path / "s.toml")


def test_a_huge_member_is_sought_past_or_refused_unread(tmp_path):
    huge, last = tarfile.TarInfo("huge.avro"), tarfile.TarInfo("last.avro")
    huge.size = 4000 * 2**20
    with open(path := tmp_path / "t.tar", "w+b") as file:
        file.write(huge.tobuf())
        file.seek(huge.size, os.SEEK_CUR)
        file.write(last.tobuf() + bytes(1024))
    with open(path, "rb") as file:
        assert [member.size_bytes for member in members(file, path, 2**20)] == [huge.size, 0]
    path.write_bytes(endless(huge.tobuf(), b"\0"))
    with open(path, "rb") as file, pytest.raises(DamagedFileError, match=r"over the limit: with 'huge\.avro'"):
        list(members(file, path, 2**20))
