import csv

import numpy as np
import pandas as pd
import pytest

from thor_stream.errors import InputError, ThorStreamError
from thor_stream.output.tables import write_table, write_table_chunks

TABLE = pd.DataFrame({"obs_id": [2**63 - 1, 1353118993115010001], "x": [0.1 + 0.2, np.nan], "why": ['a, "b"', "c\td"]})


@pytest.mark.parametrize("name", ["t.csv", "t.CSV.gz", "t.tsv", "t.parquet"])
def test_every_digit_survives(tmp_path, name):
    path = tmp_path / "new" / name
    write_table(TABLE, path)
    if name.endswith("parquet"):
        back = pd.read_parquet(path)
    else:
        back = pd.read_csv(path, sep="\t" if "tsv" in name else ",", dtype={"x": str}).astype({"x": float})
    pd.testing.assert_frame_equal(back, TABLE, check_exact=True, check_dtype=False)


def test_text_never_becomes_a_formula(tmp_path):
    write_table(pd.DataFrame({"id": ["=1+1", "@x", "-2+3", "-12", "a=b", 7], "dec": -1.5}), tmp_path / "t.csv")
    rows = list(csv.reader((tmp_path / "t.csv").read_text().splitlines()))
    assert rows[1:] == [[text, "-1.5"] for text in ("'=1+1", "'@x", "'-2+3", "-12", "a=b", "7")]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def chunks():
        yield TABLE
        raise OSError(28, "No space left on device")

    write_table(TABLE[:1], tmp_path / "t.csv")
    old = (tmp_path / "t.csv").read_text()
    with pytest.raises(ThorStreamError, match="No space left"):
        write_table_chunks(chunks(), tmp_path / "t.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == [old]
    with pytest.raises(InputError, match=r"End it in \.csv"):
        write_table(TABLE, tmp_path / "t.xlsx")


def test_a_sexagesimal_declination_is_not_taken_for_a_formula(tmp_path):
    write_table(pd.DataFrame({"dec": ["+08 39 50.49", "-00:01:02", "+08 39 50+A1"]}), tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text().splitlines()[1:] == ["+08 39 50.49", "-00:01:02", "'+08 39 50+A1"]
