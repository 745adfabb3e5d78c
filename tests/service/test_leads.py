"""A store's leads, from night to night."""

import pandas as pd
import pytest

from tests.commands_in_process import command
from tests.running import replay_into
from thor_stream.astro.ephemeris import ephemeris
from thor_stream.astro.frames import directions
from thor_stream.ingest.surveys.packet_writer import write_tarballs
from thor_stream.service.leads import lead_ephemeris, lead_observations, list_leads, read_lead
from thor_stream.simulation.survey import Survey, simulate
from thor_stream.store.database import open_store


@pytest.fixture(scope="module")
def nights(tmp_path_factory):
    """The simulation, the store, and the live leads with their labels after each night. One object is seen once."""
    simulation = simulate(Survey({"main-belt": 6, "near-earth": 2}, width_deg=30, nights=[0, 2, 4, 20], seed=1))
    rows = simulation.detections.merge(simulation.labels).assign(day=lambda rows: (rows["mjd_utc"] - 59100) // 1)
    rows = rows[rows["label"].isin(rows.query("day == 0")["label"])]
    rows, folder, after = rows.query("label != 'main-belt-1' or day == 0"), tmp_path_factory.mktemp("nights"), {}
    for day, own in rows.groupby("day"):
        own[simulation.detections.columns].to_csv(folder / f"{day:.0f}.csv", index=False)
        command("sweep", folder / f"{day:.0f}.csv", "--store", folder / "s.sqlite")
        with open_store(folder / "s.sqlite") as store:
            live = list_leads(store)
            labels = lead_observations(store, live["lead_id"]).merge(simulation.labels).groupby("lead_id")["label"]
            after[day] = live.join(labels.first(), on="lead_id").set_index("label").sort_index()
            if day == 0:
                after["pointing"] = lead_ephemeris(store, after[0]["lead_id"], "G96", 59101.3, 0.3)
    return simulation, folder, after


def test_a_second_night_sharpens_a_lead_under_its_id(nights):
    first, second = (nights[2][day].drop("main-belt-1") for day in (0, 2))
    assert len(first) == 6 and first["lead_id"].equals(second["lead_id"])
    assert set(first["n_nights"]) == {1} and set(second["n_nights"]) == {2}
    assert (second["p_near_earth"].round() == second.index.str.startswith("near")).all()


def test_a_lead_ends_as_an_orbit_or_expires(nights):
    _, folder, after = nights
    assert after[4].index.tolist() == ["main-belt-1"]
    with open_store(folder / "s.sqlite") as store:
        ended = list_leads(store, after[0]["lead_id"]).set_index("lead_id")
        history = read_lead(store, after[0]["lead_id"]["main-belt-2"]).history
    assert ended["state"].value_counts().to_dict() == {"orbit": 6, "expired": 1}
    assert ended.query("state == 'orbit'")["became"].astype(int).is_unique
    assert history[["n_obs", "state"]].to_numpy().tolist() == [[2, "live"], [4, "live"], [4, "orbit"]]


def test_the_field_to_point_at_holds_the_object_from_another_site(nights):
    simulation, _, after = nights
    pointing = after["pointing"].merge(after[0]["lead_id"].reset_index()).set_index("label")
    truth = ephemeris(simulation.orbits, "G96", 59101.3).set_axis(simulation.orbits["label"]).loc[pointing.index]
    apart = abs(directions(truth["ra_deg"], truth["dec_deg"]) - directions(pointing["ra_deg"], pointing["dec_deg"]))
    assert (apart.max(axis=1)[pointing["p_in_field"] > 0.9] < 0.0026).all() and (pointing["p_in_field"] > 0.9).sum() > 4
    assert pointing["v_mag"].to_numpy() == pytest.approx(truth["v_mag"].to_numpy(), abs=0.4)
    lost = pointing["lost_mjd_utc"].groupby(pointing.index.str[:4]).median()
    assert 59100.5 < lost["near"] < lost["main"]


def test_replay_and_sweep_give_the_same_leads(tmp_path):
    rows = simulate(
        Survey({"main-belt": 5, "near-earth": 3}, nights=[0, 1], false_per_deg2=1, impactors=1, mag_range=(18, 21))
    ).detections
    replay_into(tmp_path / "replayed.sqlite", write_tarballs(rows, tmp_path))
    rows.to_csv(tmp_path / "d.csv", index=False)
    command("sweep", tmp_path / "d.csv", "--store", tmp_path / "swept.sqlite")
    for name in ("swept", "replayed"):
        command("export", "leads", "--store", tmp_path / f"{name}.sqlite", "--out", tmp_path / f"{name}.csv")
    swept, replayed = (
        pd.read_csv(tmp_path / f"{name}.csv", index_col=0).sort_index() for name in ("swept", "replayed")
    )
    columns = ["n_obs", "verdict", "p_real", "p_near_earth", "p_impact", "ra_deg"]
    pd.testing.assert_frame_equal(swept[columns], replayed[columns], atol=0.1)  # Packets state no errors.
    assert (swept["verdict"] == "impact").sum() == 1
