"""The `leads` command, against real impactors and against simulated objects whose truth is known."""

import numpy as np
import pandas as pd
import pytest

from tests.commands_in_process import command
from tests.orbit_tables import EPOCH, orbits_of, passing_earth
from thor_stream.astro.ephemeris import ephemeris, sky_positions
from thor_stream.astro.frames import directions
from thor_stream.astro.motion.encounters import impact_times
from thor_stream.columns import STATE_COLUMNS
from thor_stream.errors import InputError
from thor_stream.simulation.survey import Survey, simulate

MOVERS = {"main-belt": 60, "near-earth": 20}
NIGHT = Survey(MOVERS, width_deg=20, nights=[0], visits=4, visit_gap_minutes=15, false_per_deg2=1, impactors=1, seed=5)


def judged(folder, table, *options):
    if isinstance(table, pd.DataFrame):
        table.to_csv(folder / "in.csv", index=False)
        table = folder / "in.csv"
    command("leads", table, "--out", folder / "out", *options)
    return pd.read_csv(folder / "out/leads.csv", dtype={"note": str}).fillna({"note": ""})


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    simulation, folder = simulate(NIGHT), tmp_path_factory.mktemp("night")
    leads = judged(folder, simulation.detections, "--samples", 100)
    members = pd.read_csv(folder / "out/linkages.csv").merge(simulation.labels).groupby("lead_id")
    assert (members.size() == leads.set_index("lead_id")["n_obs"].sort_index()).all()
    truth = members[["label", "population"]].first().where(members["label"].nunique() == 1, "", axis=0)
    return simulation, leads.join(truth, on="lead_id"), pd.read_csv(folder / "out/samples.csv")


def test_objects_are_told_from_chance_and_near_earth_ones_from_the_belt(night):
    simulation, leads, _ = night
    sure = leads[leads["p_real"] > 0.9]
    assert set(sure["label"]) == set(simulation.labels["label"]) - {""} and sure["label"].is_unique
    share = sure.groupby("population")["p_near_earth"].agg(lambda p: (p > 0.5).mean())
    assert share["main-belt"] < 0.05 and share["near-earth"] > 0.7


def test_the_impactor_comes_first_with_its_time(night):
    simulation, leads, _ = night
    first, (true,) = leads.iloc[0], impact_times(simulation.orbits.query("population == 'impactor'"), 59200)
    assert (first["population"], first["verdict"]) == ("impactor", "impact") and first["p_impact"] > 0.1
    assert abs(first["impact_mjd_utc"] - true) < 3 * first["sigma_impact_days"]
    assert leads.query("population in @MOVERS")["p_impact"].max() < 0.01


def test_a_day_later_the_truth_is_inside_nine_clouds_in_ten(night):
    simulation, leads, samples = night
    inside, orbits = [], simulation.orbits.set_index("label")
    for lead in leads.query("population in @MOVERS").itertuples():
        rows = pd.concat([samples[samples["lead_id"] == lead.lead_id], orbits.loc[[lead.label]]])
        sky = directions(*sky_positions(rows[list(STATE_COLUMNS)], rows["mjd_tdb"], 59101.3, "I41", n_body=False))
        apart = np.linalg.norm(sky - np.median(sky[:-1], axis=0), axis=1)
        inside.append(apart[-1] < np.quantile(apart[:-1], 0.9))
    assert 0.8 < np.mean(inside) < 0.99


@pytest.mark.parametrize(
    ("name", "struck"),
    [("2008TC3", "2008-10-07 02:46"), ("2018LA", "2018-06-02 16:44"), ("2008EK68", None), ("2005TM173", None)],
)
def test_real_impactors_are_foretold_and_others_are_not(shared, tmp_path, name, struck):
    path = shared / f"data/short-arcs/real/{name}.obs"
    (tmp_path / "first.obs").write_text("".join(path.read_text().splitlines(keepends=True)[:8]))
    (first,), (whole,) = (judged(tmp_path, each, "--as-named").itertuples() for each in (tmp_path / "first.obs", path))
    if struck:
        assert first.p_impact > 0.1 and whole.p_impact > 0.99
        time = pd.Timestamp("1858-11-17") + pd.Timedelta(days=whole.impact_mjd_utc)
        assert abs(time - pd.Timestamp(struck)) < pd.Timedelta(minutes=2)
    else:
        assert max(first.p_impact, whole.p_impact) < 0.01 and whole.p_near_earth > 0.99


def test_an_impactors_tracklets_from_two_sites_are_one_lead(shared, tmp_path):
    (lead,) = judged(tmp_path, shared / "data/short-arcs/real/2018LA.obs").itertuples()
    assert lead.p_impact > 0.99 and set(pd.read_csv(tmp_path / "out/linkages.csv")["observatory"]) >= {"G96", "Q55"}


def test_a_spacecraft_is_flagged_and_a_passing_boulder_is_not(tmp_path):
    states = np.vstack([passing_earth(0, [450_000, 0, 100_000], [0.1, km_s, 0]) for km_s in (0.7, 9)])
    places = ephemeris(orbits_of(states), "I41", EPOCH + 0.3 + np.linspace(0, 0.1, 6))
    table = places[["orbit_id", "mjd_utc", "ra_deg", "dec_deg", "observatory"]].assign(mag=18.0, sigma_arcsec=0.1)
    assert judged(tmp_path, table, "--as-named")["possible_artificial"].tolist() == [True, False]


def test_what_cannot_be_judged_says_why_and_has_no_probability(tmp_path):
    rows = [
        ("good", 59100.30, 350.000, 20),
        ("good", 59100.33, 349.993, 20),
        ("single", 59100.30, 351, 20),
        ("unlit", 59100.30, 352.000, None),
        ("unlit", 59100.33, 351.993, None),
        ("at-once", 59100.30, 353.000, 20),
        ("at-once", 59100.30, 353.001, 20),
        *(("jumble", 59100.30 + 0.01 * k, 354 + 0.1 * (k % 2), 20) for k in range(5)),
    ]
    table = pd.DataFrame(rows, columns=["trkSub", "mjd_utc", "ra_deg", "mag"]).assign(dec_deg=-4.0, observatory="I41")
    leads = judged(tmp_path, table, "--as-named", "--samples", 5).set_index("lead_id")
    causes = {"single": "one position", "unlit": "no magnitudes", "at-once": "one time", "jumble": "no one orbit"}
    for name, cause in causes.items():
        assert cause in leads["note"][name] and leads.loc[name, ["p_near_earth", "p_impact"]].isna().all()
    assert leads["note"]["good"] == "" and leads["p_near_earth"]["good"] < 0.5
    assert pd.read_csv(tmp_path / "out/samples.csv")["lead_id"].tolist() == ["good"] * 5
    with pytest.raises(InputError, match="ZZ9"):
        judged(tmp_path, table.assign(observatory="ZZ9"), "--as-named")
    with pytest.raises(InputError, match="no name"):
        judged(tmp_path, table.drop(columns="trkSub"), "--as-named")


@pytest.mark.parametrize("rows", [0, 1, 3])
@pytest.mark.parametrize("options", [(), ("--as-named",)])
def test_a_table_with_nothing_that_moves_gives_no_probability(tmp_path, rows, options):
    table = pd.DataFrame({"ra_deg": 350.0 + np.arange(rows)}).assign(dec_deg=-4.0, mjd_utc=59100.3, mag=20.0)
    leads = judged(tmp_path, table.assign(observatory="I41", trkSub="a"), "--samples", 2, *options)
    assert len(leads) == (rows > 0 and bool(options)) and leads["p_real"].isna().all()
