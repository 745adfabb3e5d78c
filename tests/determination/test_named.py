import numpy as np
import pandas as pd
import pytest

import thor_stream
from tests.commands_in_process import command
from thor_stream.astro.motion.covariance import orbit_variationals
from thor_stream.astro.motion.propagation import propagate
from thor_stream.columns import ORBIT_COLUMNS, STATE_COLUMNS
from thor_stream.ingest.catalogs.orbit_files import read_orbits
from thor_stream.simulation.survey import Survey, simulate


def named(survey):
    simulation = simulate(survey)
    return simulation.detections.assign(name=simulation.labels["label"]), simulation.orbits.set_index("label")


def sigmas_off(orbits, truth):
    """The Mahalanobis distance of each true state, which is 2.4 for a usual one and under 5 for all but 1 in 3,000."""
    truth = truth.loc[orbits["orbit_id"]]
    states = propagate(truth[list(STATE_COLUMNS)], truth["mjd_tdb"], orbits[["mjd_tdb"]].to_numpy())[:, 0]
    fitted = orbit_variationals(orbits)
    return np.linalg.norm(
        np.linalg.solve(fitted[:, 1:].transpose(0, 2, 1), (states - fitted[:, 0])[:, :, None]), axis=(1, 2)
    )


def test_every_kind_of_orbit_is_within_its_covariance():
    kinds = dict.fromkeys(("main-belt", "near-earth", "trojan", "centaur", "hyperbolic"), 2)
    table, truth = named(Survey(kinds, nights=(0, 3, 9, 20), width_deg=80, seed=1))
    fitted = thor_stream.fit(table)
    assert len(fitted.orbits) == 10 and not fitted.linkages["outlier"].any()
    assert tuple(fitted.orbits.columns[: len(ORBIT_COLUMNS)]) == ORBIT_COLUMNS
    assert 1 < np.median(off := sigmas_off(fitted.orbits, truth)) < 3 and off.max() < 5


def test_an_arc_of_decades_is_fitted_and_its_outliers_marked():
    truth, random = named(Survey({"main-belt": 1}, nights=(0,)))[1], np.random.default_rng(0)
    nights = [44000, 44002, 50150, 50151, 55300, 55310, 59100, 59103, 59112, 59130]
    seen = thor_stream.ephemeris(truth, "675", np.repeat(nights, 2) + np.tile([0.3, 0.34], len(nights)))
    table = seen[["mjd_utc", "ra_deg", "dec_deg", "observatory"]].copy()
    table[["ra_deg", "dec_deg"]] += random.normal(0, np.where(seen[["mjd_utc"]] < 49000, 1.5, 0.3), (20, 2)) / 3600
    table.loc[[5, 14], "dec_deg"] += [0.5, 10 / 3600]
    fitted = thor_stream.fit(table.assign(name="main-belt-1"))
    assert np.flatnonzero(fitted.linkages["outlier"]).tolist() == [5, 14]
    assert fitted.linkages["residual_dec_arcsec"][[5, 14]].tolist() == pytest.approx([1800, 10], abs=1.5)
    assert sigmas_off(fitted.orbits, truth)[0] < 5 and fitted.orbits["sigma_a_au"][0] < 1e-6


def test_where_none_fits_it_says_why(tmp_path):
    table, _ = named(Survey({"main-belt": 5}, nights=(0, 2, 4, 6), visits=3, width_deg=30))
    own = [rows for _, rows in table.groupby("name")]
    parts = {
        "pair": own[0][:2],
        "night": own[1][:3],
        "two": own[2][:6],
        "mixed": pd.concat([own[3][::2], own[4][1::2]]),
    }
    pd.concat([rows.assign(name=name) for name, rows in parts.items()]).to_csv(tmp_path / "arcs.csv", index=False)
    printed = command("fit", tmp_path / "arcs.csv", "--out", tmp_path / "out")
    reasons = pd.read_csv(tmp_path / "out/unfitted.csv", index_col="name")["reason"]
    assert "three times" in reasons["pair"] and "One night" in reasons["night"] and "more than one" in reasons["mixed"]
    assert pd.read_csv(tmp_path / "out/orbits.csv")["orbit_id"].tolist() == ["two"] and reasons["mixed"] in printed
    assert thor_stream.fit(table[:0]).orbits.empty


def test_horizons_positions_give_back_jpls_states(shared):
    seen = pd.read_csv(shared / "data/horizons/ephemeris.csv", dtype={"observatory_code": str})
    truth = read_orbits(shared / "data/horizons/vectors.csv").set_index("orbit_id")
    seen = seen[seen["targetname"].isin(truth.index[:-1:5]) & (seen["observatory_code"] == "I41")]
    table = seen[["targetname", "mjd_utc", "RA", "DEC"]].rename(columns={"targetname": "name"})
    orbits = thor_stream.fit(
        table.assign(observatory="I41", sigma_arcsec=0.05), thor_stream.Settings(table={"exposure_start": False})
    ).orbits
    assert len(orbits) == 6 and sigmas_off(orbits, truth).max() < 3


def test_real_arcs_meet_jpl(shared):
    """JPL has e = 6.14 for 3I/ATLAS. 2008 TC3 struck on 2008-10-07 at 02:46 UTC, and 2018 LA on 2018-06-02 at 16:44."""
    comet = thor_stream.fit(shared / "data/hard-cases/real-3I.csv").orbits.iloc[0]
    assert abs(comet["e"] - 6.14) < 3 * comet["sigma_e"] < 1
    for name, mjd_utc in (("2008TC3", 54746 + 166 / 1440), ("2018LA", 58271 + 1004 / 1440)):
        orbit = thor_stream.fit(shared / f"data/short-arcs/real/{name}.obs").orbits.iloc[0]
        assert orbit["impact_probability"] > 0.99 and orbit["impact_mjd_utc"] == pytest.approx(mjd_utc, abs=2 / 1440)
