import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import thor_stream
from tests.linking_helpers import groups, simulate_whole, true_groups
from thor_stream.simulation.survey import Survey


@pytest.fixture(scope="module")
def simulation():
    return simulate_whole(
        Survey(populations={"main-belt": 20}, nights=(0, 2, 4, 7, 9), visits=1, width_deg=8, false_per_deg2=2)
    )


def run(*arguments):
    return subprocess.run([sys.executable, "-m", "thor_stream", *map(str, arguments)], capture_output=True, text=True)


def test_a_dataframe_gives_orbits_that_predict_its_detections(simulation):
    linked = thor_stream.link(simulation.detections, workers=1)
    assert groups(linked.linkages) == true_groups(simulation)
    assert linked.orbits.vetted.all()
    last = linked.linkages[linked.linkages.mjd_utc == linked.linkages.mjd_utc.max()]
    predicted = thor_stream.ephemeris(linked.orbits, "I41", last.mjd_utc.iloc[0])
    assert np.abs(predicted.dec_deg.to_numpy() - last.dec_deg.to_numpy()).max() * 3600 < 0.4


def test_settings_can_be_given_as_nested_dictionaries(simulation):
    assert thor_stream.link(simulation.detections, thor_stream.Settings(orbit={"min_nights": 6})).orbits.empty


def test_bad_input_raises_the_public_error(simulation):
    with pytest.raises(thor_stream.InputError, match="QQQ"):
        thor_stream.link(simulation.detections.assign(observatory="QQQ"))
    with pytest.raises(thor_stream.InputError, match="min_nights"):
        thor_stream.load_settings(overrides={"orbit.min_nigts": 4})


def test_every_public_name_exists():
    assert all(getattr(thor_stream, name).__name__ == name for name in thor_stream.__all__)


def test_the_link_command_reads_text_ids_and_takes_its_own_orbits_as_test_orbits(simulation, tmp_path):
    named = simulation.detections.assign(obs_id="d" + simulation.detections.obs_id.astype(str))
    named.to_csv(tmp_path / "night.csv", index=False)
    first = run("link", tmp_path / "night.csv", "--out", tmp_path / "a", "--false-links")
    count = len(simulation.orbits)
    assert f"{count} orbits from {5 * count} of" in first.stdout and "Chance alone gives 0" in first.stdout
    expected = {frozenset(f"d{obs_id}" for obs_id in group) for group in true_groups(simulation)}
    assert groups(pd.read_csv(tmp_path / "a/linkages.csv")) == expected

    run("link", tmp_path / "night.csv", "--out", tmp_path / "b", "--test-orbits", tmp_path / "a/orbits.csv")
    assert groups(pd.read_csv(tmp_path / "b/linkages.csv")) == expected
    assert json.loads((tmp_path / "b/run.json").read_text())["counts"]["found_by_test_orbits"] == count > 10


def test_the_link_command_explains_a_missing_file(tmp_path):
    failed = run("link", tmp_path / "absent.csv", "--out", tmp_path / "out")
    assert failed.returncode == 1
    assert "absent.csv" in failed.stderr and "Traceback" not in failed.stderr
