import numpy as np
import pandas as pd
import pytest
from astropy import units as u
from astropy.coordinates import AltAz, EarthLocation, SkyCoord, get_body
from astropy.time import Time

import thor_stream
from tests.commands_in_process import command
from tests.linking_helpers import nights_of
from tests.programme import LINKED, contents, detections, simulation
from thor_stream.astro.time import offline
from thor_stream.errors import InputError


def test_skyfield_reads_our_mpcorb_lines_back(store, tmp_path):
    from skyfield.api import load
    from skyfield.constants import GM_SUN_Pitjeva_2005_km3_s2
    from skyfield.data import mpc
    from skyfield.framelib import ecliptic_J2000_frame

    command(
        "export",
        "orbits",
        "--store",
        store.path,
        "--out",
        tmp_path / "m.dat",
        "--format",
        "mpcorb",
        "--epoch",
        "2020-12-17",
    )
    with open(tmp_path / "m.dat", "rb") as file:
        lines, times = mpc.load_mpcorb_dataframe(file), load.timescale(builtin=True)
    ours = store.orbits(epoch=59200)
    assert lines["designation"].tolist() == ours["trk_sub"].tolist() and set(lines["observations"]) == {8}
    for (_, line), (_, orbit) in zip(lines.iterrows(), ours.iterrows()):
        place = mpc.mpcorb_orbit(line, times, GM_SUN_Pitjeva_2005_km3_s2).at(times.tt(2020, 12, 17))
        assert place.frame_xyz(ecliptic_J2000_frame).au == pytest.approx(orbit[["x", "y", "z"]].tolist(), abs=2e-6)


def test_an_orbit_at_another_epoch_predicts_the_same_places_and_errors(store, tmp_path):
    command("export", "orbits", "--store", store.path, "--out", tmp_path / "o.csv", "--epoch", 59300.5, "--orbit", 2)
    moved = pd.read_csv(tmp_path / "o.csv")
    assert moved[["orbit_id", "mjd_tdb"]].to_numpy().tolist() == [[2, 59300.5]]
    one, other = (thor_stream.ephemeris(orbit, "I41", 59130).iloc[0] for orbit in (moved, store.orbits(2)))
    assert one["ra_deg"] == pytest.approx(other["ra_deg"], abs=1e-6)
    assert one["sigma_major_arcsec"] == pytest.approx(other["sigma_major_arcsec"], rel=0.01)


def test_an_ephemeris_takes_a_range_and_any_name_and_meets_astropy(store, tmp_path):
    store.keep_settings({"observing.site": "I41"})
    times = ("--start", "2020-09-25T03:00", "--stop", "2020-09-25T09:00", "--step", "90m")
    command(
        "ephemeris", "--store", store.path, "--orbit", store.show(1)["trk_sub"], *times, "--out", tmp_path / "e.csv"
    )
    table = pd.read_csv(tmp_path / "e.csv")
    assert table["utc"].str[11:].tolist() == ["03:00:00", "04:30:00", "06:00:00", "07:30:00", "09:00:00"]
    sky = SkyCoord(table["ra_hms"].tolist(), table["dec_dms"].str.lstrip("'").tolist(), unit=(u.hourangle, u.deg))
    assert sky.separation(SkyCoord(table["ra_deg"], table["dec_deg"], unit="deg")).arcsec.max() < 0.01
    with offline():
        time, palomar = Time(table["utc"].tolist()), EarthLocation(lon=-116.8598 * u.deg, lat=33.3573 * u.deg)
        bodies = [sky, *(get_body(name, time, palomar) for name in ("sun", "moon"))]
        target, sun, moon = (body.transform_to(AltAz(obstime=time, location=palomar)) for body in bodies)
    expected = {"altitude_deg": target.alt, "sun_altitude_deg": sun.alt, "moon_altitude_deg": moon.alt}
    for name, angles in (expected | {"moon_deg": target.separation(moon)}).items():
        assert table[name].to_numpy() == pytest.approx(angles.deg, abs=0.02)
    assert table["moon_lit"].between(0.58, 0.66).all()  # The first quarter was on 2020-09-24 at 01:55 UTC.
    for wrong, words in (
        (times[:2], "needs --stop"),
        ((*times[:4], "--step", "0h"), "length"),
        (("--date", "May"), "not a time"),
    ):
        with pytest.raises(InputError, match=words):
            command("ephemeris", "--store", store.path, *wrong)


def test_unlinked_detections_are_chosen_by_cone_and_dates(store, tmp_path):
    left = detections(last=LINKED)[lambda rows: simulation().labels["label"][rows.index] == ""]
    centre = left.iloc[0]
    apart = SkyCoord(left["ra_deg"], left["dec_deg"], unit="deg").separation(
        SkyCoord(centre.ra_deg, centre.dec_deg, unit="deg")
    )
    options = ("--cone", centre.ra_deg, centre.dec_deg, 9, "--from", 59102, "--to", "2020-09-12")
    command("export", "unlinked", "--store", store.path, "--out", tmp_path / "u.csv", *options)
    expected = set(left["obs_id"][(apart.deg < 9) & np.isin(nights_of(left), [59102, 59104])])
    assert set(pd.read_csv(tmp_path / "u.csv")["obs_id"]) == expected and 0 < len(expected) < len(left) / 2


def test_injected_objects_are_found_where_they_are_findable_and_the_store_is_unchanged(store, tmp_path):
    before = contents(store)
    options = ("--objects", 40, "--class", "main-belt", "--class", "trojan", "--limiting-mag", 20, "--workers", 1)
    command("inject", "--store", store.path, "--out", tmp_path / "out", *options)
    summary, objects = (pd.read_csv(tmp_path / f"out/{name}.csv") for name in ("completeness", "injected"))
    assert summary.groupby("by")["injected"].sum().to_dict() == dict.fromkeys(
        ("all", "class", "v_mag", "rate_deg_day"), 40
    )
    bright, faint = objects[objects["v_mag"] < 19], objects[objects["v_mag"] > 20.1]
    assert (bright["n_obs"] == bright["n_in_field"]).all() and faint["n_obs"].sum() < faint["n_in_field"].sum() / 2
    assert summary["completeness"][0] > 0.9 and not objects["linked"][objects["n_nights"] < 3].any()
    assert contents(store) == before
    (tmp_path / "blind.toml").write_text("[orbit]\nmin_significance = 1000")
    command("inject", "--store", store.path, "--out", tmp_path / "out", *options, "--config", tmp_path / "blind.toml")
    assert pd.read_csv(tmp_path / "out/completeness.csv")["completeness"][0] == 0
