"""Review and the self-audit with the real linker behind them."""

import json

import pandas as pd

from tests.truth_store import run
from thor_stream.ingest.consumer import load_consumer
from thor_stream.linking.parallel import Threads
from thor_stream.service.intake import Intake
from thor_stream.service.night import link_night
from thor_stream.service.settings import Settings
from thor_stream.simulation.survey import Survey, simulate
from thor_stream.store.database import own_store


def test_a_rejected_linkage_does_not_come_back(tmp_path):
    simulation = simulate(Survey({"main-belt": 5}, nights=(0, 2, 4, 6, 8), visit_gap_minutes=40, width_deg=20, seed=2))
    alerts, store = simulation.detections.assign(known_name=simulation.labels["label"]), tmp_path / "s.sqlite"

    def observe(rows, night):
        settings = Settings.model_validate({"ingest": {"include_known": True}})
        with own_store(store, "test") as opened:
            Intake(opened, load_consumer(), settings).add_detections(rows)
            link_night(opened, night, settings, Threads(1))
        run("export", "linkages", "--store", store, "--out", tmp_path / "linkages.csv")
        return pd.read_csv(tmp_path / "linkages.csv").groupby("orbit_id")["known_name"].first()

    before = observe(alerts[alerts["mjd_utc"] < 59107], 59106)
    assert before.nunique() == 5
    run("reject", 1, "--store", store)
    after = observe(alerts[alerts["mjd_utc"] > 59107], 59108)
    assert after.to_dict() == before.drop(1).to_dict()
    assert '"completeness": 0.8,' in json.dumps(json.loads(run("status", "--store", store, "--json")))
