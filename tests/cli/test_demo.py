import json
import re
import shlex

import pandas as pd
import pytest

from tests.commands_in_process import command
from tests.running import Running
from thor_stream.errors import InputError
from thor_stream.simulation.survey import Survey, simulate
from thor_stream.store.database import open_store
from thor_stream.store.orbits import read_linkages, read_orbits
from thor_stream.store.stamps import read_stamps


def test_the_demo_finds_its_objects_and_its_suggestions_work(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed = command("demo", "--store", "my demo.sqlite")
    shares = {name: float(share) for name, share in re.findall(r"^(\w+) +([\d.]+)%", printed, re.MULTILINE)}
    assert shares["Completeness"] >= 98 and shares["Purity"] >= 99 and shares["Duplicates"] <= 1

    suggestions = [shlex.split(line)[1:] for line in printed.split("Try next:")[1].splitlines() if line[:1] == " "]
    assert "WARNING" not in printed
    foretold, true = re.findall(r"(?:may hit the Earth|strikes) on (\S+) at (\S+) UTC", printed)
    assert abs(pd.Timestamp(" ".join(foretold)) - pd.Timestamp(" ".join(true))) < pd.Timedelta(minutes=10)
    assert suggestions[0][0] == "web"  # It would not return.
    for suggestion in suggestions[1:]:
        command(*suggestion)
    assert pd.read_csv("orbits.csv").candidate.sum() > 150
    assert (tmp_path / "report/index.html").stat().st_size and (tmp_path / "demo.psv").stat().st_size

    assert "already holds the demo" in command("demo", "--store", "my demo.sqlite")
    assert json.loads(command("status", "--store", "my demo.sqlite", "--json"))["duplicates"] == 0


def test_the_demo_links_rubin_with_ztf_by_either_road_and_every_detection_has_a_stamp(tmp_path):
    printed = command("demo", "--rubin", "--store", tmp_path / "replayed.sqlite")
    findable, found = map(int, re.search(r"(\d+) objects are findable only.*?(\d+) of them", printed).groups())
    assert found >= 0.95 * findable > 100
    with pytest.raises(InputError, match="holds other alerts"):
        command("demo", "--store", tmp_path / "replayed.sqlite")

    command("demo", "--rubin", "--kafka", "--store", tmp_path / "served.sqlite")
    with open_store(tmp_path / "replayed.sqlite") as replayed, open_store(tmp_path / "served.sqlite") as served:
        pd.testing.assert_frame_equal(read_orbits(served), read_orbits(replayed), check_exact=True)
        obs_ids = read_linkages(served).obs_id
        assert set(read_stamps(served, obs_ids)) == set(obs_ids)


def test_a_demo_that_is_stopped_gives_no_score(tmp_path):
    with Running("demo", "--kafka", "--store", tmp_path / "s.sqlite") as running:
        running.wait_for_line("Serving")
        running.process.terminate()
        assert running.finish() == 1
    assert "has no score" in running.log and "Completeness" not in running.log


def test_the_demo_refuses_a_store_of_other_alerts(tmp_path):
    simulate(Survey({"main-belt": 1}, nights=[0])).detections.to_parquet(tmp_path / "d.parquet")
    command("sweep", tmp_path / "d.parquet", "--store", tmp_path / "s.sqlite")
    with pytest.raises(InputError, match="holds other alerts"):
        command("demo", "--store", tmp_path / "s.sqlite")
