import hashlib
import json

import numpy as np
import pandas as pd
import pytest

from tests.commands_in_process import command
from thor_stream.errors import InputError
from thor_stream.ingest.consumer import load_consumer
from thor_stream.ingest.tables.load import read_detections, read_many
from thor_stream.ingest.tables.settings import TableSettings
from thor_stream.service.intake import Intake
from thor_stream.service.settings import Settings
from thor_stream.store.database import open_store, own_store


def rows_of(night, rows=4):
    random = np.random.default_rng(night)
    ra_deg, dec_deg = random.uniform(0, 60, (2, rows))
    return pd.DataFrame(
        {"obs_id": range(1, rows + 1), "mjd": 59100.3 + night, "ra": ra_deg, "dec": dec_deg, "stn": "I41"}
    )


@pytest.fixture
def sweep(tmp_path):
    def run(*tables):
        paths = [tmp_path / f"{number}.csv" for number in range(len(tables))]
        for table, path in zip(tables, paths):
            table.to_csv(path, index=False)
        command("sweep", *paths, "--store", tmp_path / "s.sqlite", "--workers", 1)
        return held(tmp_path)

    return run


def held(folder):
    with open_store(folder / "s.sqlite") as store:
        rows = store.frame("SELECT obs_id, ra_deg FROM detections UNION ALL SELECT obs_id, ra_deg FROM archive")
    assert rows["obs_id"].is_unique
    return sorted(rows["ra_deg"])


def all_of(*tables):
    return sorted(pd.concat(tables)["ra"])


@pytest.mark.parametrize("as_id", [int, "a{}".format], ids=["integers", "text"])
def test_files_that_each_count_from_one_lose_nothing_in_one_sweep_or_in_several(sweep, as_id):
    first, second, third, late = (
        rows_of(night).assign(obs_id=lambda rows: rows.obs_id.map(as_id)) for night in (0, 1, 20, 40)
    )
    assert sweep(first) == all_of(first)
    assert sweep(first, second, third, second) == all_of(first, second, third)
    assert sweep(late) == all_of(first, second, third, late)  # by now the ids' holders are in the archive
    longer = rows_of(40).assign(obs_id=late.obs_id), rows_of(41).assign(obs_id=late.obs_id, mjd=59140.4)
    assert sweep(*longer) == all_of(first, second, third, *longer)


CORRECTIONS = {
    "position": lambda rows: rows.assign(dec=rows.dec + 1 / 3600),
    "site": lambda rows: rows.assign(stn="675"),
    "time": lambda rows: rows.assign(mjd=rows.mjd + 15 / 86400),
}


@pytest.mark.parametrize("ids", [["obs_id"], []], ids=["with ids", "without"])
@pytest.mark.parametrize("what", CORRECTIONS)
def test_a_corrected_table_is_refused_before_anything_is_written(sweep, tmp_path, what, ids):
    columns = [*ids, "mjd", "ra", "dec", "stn"]
    before = sweep(rows_of(1)[columns])
    with pytest.raises(InputError, match=r"other positions, times or sites.*Nothing was written"):
        sweep(rows_of(0).assign(obs_id=range(11, 15))[columns], CORRECTIONS[what](rows_of(1))[columns])
    assert held(tmp_path) == before


def test_a_corrected_table_beside_its_original_is_refused(sweep):
    with pytest.raises(InputError, match="beside its original"):
        sweep(rows_of(0), CORRECTIONS["position"](rows_of(0)))


def test_a_night_that_release_2_swept_is_known_again_and_so_is_its_correction(sweep, tmp_path):
    sweep(rows := rows_of(0))
    with open_store(tmp_path / "s.sqlite", write=True) as store:
        old = hashlib.sha256(b"[1, 2, 3, 4]" + rows.mjd.to_numpy().tobytes()).hexdigest()
        store.execute("UPDATE swept_nights SET fingerprint = ?", [old])
    sweep(rows)
    assert json.loads(command("status", "--store", tmp_path / "s.sqlite", "--json"))["alerts_seen"] == 4
    with pytest.raises(InputError, match="other positions"):
        sweep(rows.assign(ra=rows.ra + 1))


def test_two_alerts_with_one_id_are_both_kept_and_each_is_known_again(tmp_path):
    rows_of(0).to_csv(tmp_path / "t.csv", index=False)
    rows = read_detections(tmp_path / "t.csv").detections.assign(obs_id=[1, 1, 2, 2])
    with own_store(tmp_path / "s.sqlite", "test") as store:
        intake = Intake(store, load_consumer(), Settings())
        tallies = [intake.add_detections(part) for part in (rows[:3], rows[3:], rows[::-1])]
    assert [(tally.count("accepted"), tally.count("duplicates")) for tally in tallies] == [(3, 0), (1, 0), (0, 4)]
    assert held(tmp_path) == all_of(rows_of(0))


@pytest.mark.parametrize(
    ("column", "value", "cause"), [("dec", 95, "line 2: dec is"), ("mjd", 59101, "line 1: mjd holds")]
)
def test_a_fault_among_small_files_names_its_own(tmp_path, column, value, cause):
    for night in range(3):
        rows_of(night).assign(**{column: value} if night == 1 else {}).to_csv(tmp_path / f"{night}.csv", index=False)
    with pytest.raises(InputError, match=f"1.csv, {cause}"):
        list(read_many(sorted(tmp_path.iterdir()), TableSettings()))
