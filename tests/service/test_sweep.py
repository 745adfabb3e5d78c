import json
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tests.alerts import write_tarball
from tests.commands_in_process import command
from thor_stream.astro.ephemeris import ephemeris
from thor_stream.errors import InputError
from thor_stream.ingest.surveys.packet_writer import packets, write_tarballs
from thor_stream.simulation.score import score
from thor_stream.simulation.survey import Survey, simulate
from thor_stream.store.archive import archive_size
from thor_stream.store.database import open_store
from thor_stream.store.ledger import read_runs
from thor_stream.store.orbits import read_linkages, read_orbits
from thor_stream.store.stream import counts

# The first night is too far from the others to share a window with them.
NIGHTS = (0, 16, 18, 21, 24, 27, 30)
SURVEY = Survey({"main-belt": 10}, width_deg=30, nights=NIGHTS, false_per_deg2=0.01, seed=2)


@pytest.fixture(scope="module")
def sim():
    return simulate(SURVEY)


@pytest.fixture(scope="module")
def table(sim, tmp_path_factory):
    path = tmp_path_factory.mktemp("table") / "detections.parquet"
    sim.detections.to_parquet(path)
    return path


@pytest.fixture(scope="module")
def swept(table):
    command("sweep", table, "--store", table.with_suffix(".sqlite"))
    return table.with_suffix(".sqlite")


@pytest.fixture
def store(tmp_path):
    return tmp_path / "s.sqlite"


def read(store, reader):
    with open_store(store) as opened:
        return reader(opened)


def run_nights(store):
    return [run["night"] - SURVEY.first_night for run in read(store, read_runs)]


def groups(store):
    return set(read(store, read_linkages).groupby("orbit_id").obs_id.agg(frozenset))


def alerts(store):
    status = json.loads(command("status", "--store", store, "--json"))
    return {key: status[key] for key in ("accepted", "filtered", "duplicates")}


def test_orbits_reach_back_into_the_archive(sim, swept):
    linkages = read(swept, read_linkages)
    result = score(sim, linkages)
    assert [result[key] for key in ("completeness", "purity", "duplicates", "recall")] == [1, 1, 0, 1]
    assert set(linkages.linked_by[linkages.night == SURVEY.first_night]) == {"precovery"}
    false_and_expired = (sim.labels.label == "") & (sim.detections.mjd_utc < SURVEY.first_night + 16)
    assert read(swept, archive_size) == false_and_expired.sum() > 0


def test_without_an_archive_the_early_night_is_lost(table, store):
    command("sweep", table, "--store", store, "--no-archive")
    assert read(store, read_linkages).night.min() == SURVEY.first_night + 16
    assert read(store, archive_size) == 0


def test_shuffled_rows_in_a_folder_of_files_give_the_same_orbits(sim, swept, store, tmp_path):
    shuffled = sim.detections.sample(frac=1, random_state=0)
    (tmp_path / "tables").mkdir()
    shuffled[:100].to_csv(tmp_path / "tables/b.csv.gz", index=False)
    shuffled[100:].to_parquet(tmp_path / "tables/a.parquet", index=False)
    command("sweep", tmp_path / "tables", "--store", store, "--workers", 1)
    pd.testing.assert_frame_equal(read(store, read_orbits), read(swept, read_orbits), check_exact=True)


def test_ids_that_are_text_in_only_one_file_are_text_in_all(sim, swept, store, tmp_path):
    early = sim.detections.mjd_utc < SURVEY.first_night + 20
    sim.detections[early].to_csv(tmp_path / "a.csv", index=False)
    sim.detections[~early].assign(obs_id="x" + sim.detections.obs_id.astype(str)).to_csv(
        tmp_path / "b.csv", index=False
    )
    command("sweep", tmp_path / "a.csv", tmp_path / "b.csv", "--store", store)
    assert {frozenset(int(name.lstrip("x")) for name in group) for group in groups(store)} == groups(swept)


@pytest.mark.parametrize("nights_in_tarballs", [NIGHTS, (0, 18, 21, 30)])
def test_tarballs_alone_or_among_tables_give_the_same_linkages(sim, swept, store, tmp_path, nights_in_tarballs):
    packed = (sim.detections.mjd_utc.astype(int) - SURVEY.first_night).isin(nights_in_tarballs)
    paths = write_tarballs(sim.detections[packed], tmp_path / "alerts")
    if not packed.all():
        paths.append(tmp_path / "rest.parquet")
        sim.detections[~packed].to_parquet(paths[-1], index=False)
    command("sweep", *paths, "--store", store)
    assert groups(store) == groups(swept)
    assert run_nights(store) == list(NIGHTS)


def test_packets_with_no_date_in_their_name_take_their_place_among_the_tables(sim, swept, store, tmp_path):
    packed = sim.detections.mjd_utc.astype(int) % 2 == 0
    write_tarball(tmp_path / "alerts.tar.gz", {f"{n}.avro": data for n, data in packets(sim.detections[packed])})
    sim.detections[~packed].to_parquet(tmp_path / "rest.parquet", index=False)
    command("sweep", tmp_path / "alerts.tar.gz", tmp_path / "rest.parquet", "--store", store)
    assert 0 < packed.mean() < 1 and groups(store) == groups(swept)
    assert run_nights(store) == list(NIGHTS)


def test_a_killed_sweep_resumes_and_a_finished_one_does_nothing(sim, table, swept, store):
    arguments = [sys.executable, "-m", "thor_stream", "sweep", table, "--store", store]
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True) as process:
        assert any("Night 2020-09-26" in line for line in process.stderr)
        process.kill()
    for _ in range(2):
        command("sweep", table, "--store", store)
        assert run_nights(store) == list(NIGHTS)
        assert alerts(store) == {"accepted": len(sim.detections), "filtered": 0, "duplicates": 0}
        pd.testing.assert_frame_equal(read(store, read_orbits), read(swept, read_orbits), check_exact=True)


def test_dates_window_and_step(sim, table, store):
    command("sweep", table, "--store", store, "--from", "2020-09-24", "--to", "59127", "--window", 10, "--step", 6)
    assert run_nights(store) == [21, 27]
    inside = sim.detections.mjd_utc.between(59116, 59128)
    assert set(read(store, read_linkages).obs_id) == set(sim.labels.obs_id[inside & (sim.labels.label != "")])
    assert read(store, read_runs)[0]["settings"]["window"]["nights"] == 10


def test_an_object_seen_in_two_years_has_one_orbit(store, tmp_path):
    sim = simulate(
        replace(SURVEY, populations={"main-belt": 4}, nights=range(0, 60, 3), width_deg=60, false_per_deg2=0)
    )
    times = np.add.outer(np.arange(59560.3, 59590, 3), [0, 0.03]).ravel()
    later = ephemeris(sim.orbits, "I41", times)
    later[["ra_deg", "dec_deg"]] += np.random.default_rng(0).normal(0, 0.1 / 3600, (len(later), 2))
    later = later.assign(obs_id=later.index + 10**6, sigma_arcsec=0.1, ra_deg=later.ra_deg % 360)
    later[["obs_id", "mjd_utc", "ra_deg", "dec_deg", "sigma_arcsec", "observatory"]].to_parquet(
        tmp_path / "2021.parquet"
    )
    sim.detections.to_parquet(tmp_path / "2020.parquet")
    command("sweep", tmp_path, "--store", store, "--step", 6)
    expected = {
        frozenset(
            [*sim.labels.obs_id[sim.labels.label == orbit.label], *later.obs_id[later.orbit_id == orbit.orbit_id]]
        )
        for orbit in sim.orbits.itertuples()
    }
    assert groups(store) == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--from", "15/09/2020"], "not a date"),
        (["--from", "2021-01-01", "--to", "2020-01-01"], "Swap them"),
        (["--step", "16"], "does not fit a window of 15"),
        (["absent.csv"], "no such file"),
    ],
)
def test_a_mistake_is_explained_before_a_store_is_made(table, store, options, message):
    with pytest.raises(InputError, match=message):
        command("sweep", table, "--store", store, *options)
    assert not store.exists()


def test_a_bad_row_stops_the_sweep_before_any_night(sim, store, tmp_path):
    rows = sim.detections.copy()
    rows.loc[len(rows) - 1, "dec_deg"] = 95.2
    rows.to_csv(tmp_path / "bad.csv", index=False)
    with pytest.raises(InputError, match=f"line {len(rows) + 1}"):
        command("sweep", tmp_path / "bad.csv", "--store", store)
    assert alerts(store)["accepted"] == 0


def test_a_stores_ephemeris_covers_the_truth_with_its_ellipses(sim, swept, tmp_path):
    command("ephemeris", "--store", swept, "--observatory", "I41", "--mjd-utc", 59150.3, "--out", tmp_path / "e.csv")
    predicted = pd.read_csv(tmp_path / "e.csv").sort_values("dec_deg", ignore_index=True)
    true = ephemeris(sim.orbits, "I41", [59150.3]).sort_values("dec_deg", ignore_index=True)
    assert ((predicted.dec_deg - true.dec_deg).abs() * 3600 < 4 * predicted.sigma_major_arcsec + 0.5).all()
    assert predicted.sigma_major_arcsec.between(0.05, 30).all()
    np.testing.assert_allclose(predicted.v_mag, true.v_mag, atol=0.3)


def test_every_file_of_a_folder_is_used_or_named(shared, store, tmp_path, caplog):
    folder = shutil.copytree(shared / "data/user-files/folder", tmp_path / "folder")
    folder.chmod(0o700)
    (folder / "plot.png").write_bytes(b"\x89PNG\r\n\x1a\n" + bytes(100))
    (folder / ".a.psv.swp").write_bytes((folder / "a.psv").read_bytes())
    command("sweep", folder, "--store", store, "--workers", 1)
    assert (read(store, counts.totals)["accepted"], len(read(store, read_orbits))) == (40, 4)
    (warning,) = [line for line in caplog.messages if line.startswith("Passed over")]
    assert "plot.png" in warning and ".a.psv.swp" in warning and "b.xml" not in warning
