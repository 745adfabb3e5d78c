"""What a row says of itself, where it was made from, and what keeps it from being sent."""

import re
import sqlite3
from contextlib import closing
from pathlib import Path

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import AltAz, EarthLocation, SkyCoord, get_sun
from astropy.time import Time
from astropy.utils import iers
from lxml import etree

from tests.output.mpc.stand_in import rows_of
from tests.output.mpc.test_submissions import at_sites, export, validated
from tests.stored_leads import store_leads
from tests.truth_store import commit, run, truth
from thor_stream.columns import OBSERVER_COLUMNS
from thor_stream.errors import InputError
from thor_stream.ingest.tables.load import read_detections
from thor_stream.service.desk.opening import open_desk
from thor_stream.service.mpc.offers import Choice, astrometry_text, offers
from thor_stream.store.database import own_store
from thor_stream.vetting.horizon import is_unobservable

OWN = {"observers": "A. Observer|B. Observer", "measurers": "C. Measurer", "design": "reflector", "aperture": "0.5"}


def test_a_rows_own_people_telescope_and_codes_reach_its_batch(tmp_path):
    orbits, linkages = truth()
    own = OWN | {"observatory": "695", "astCat": "UCAC4", "mode": "CMO", "notes": "K", "rmsTime": "0.5"}
    own |= {"rmsCorr": "0.30000000000000004", "remarks": "a|b\n<c>", "seeing": "poor"}
    linkages = linkages[:8].assign(trail_arcsec=[3.0, 1.0] * 4)
    linkages = pd.concat([linkages[:4], linkages[4:].assign(**own)]).fillna(dict.fromkeys(own, ""))
    export(commit(tmp_path / "s", orbits[:1], linkages), tmp_path / "b.xml")
    rows, block = validated(tmp_path / "b.xml"), etree.parse(tmp_path / "b.xml").find("obsBlock/obsContext")
    assert block.xpath("observers/name/text()|measurers/name/text()") == ["A. Observer", "B. Observer", "C. Measurer"]
    assert block.findtext("telescope/aperture") == "0.5" and "seeing" not in rows
    said = rows.loc[0, ["astCat", "mode", "rmsTime", "remarks"]].tolist()
    assert said == ["UCAC4", "CMO", "0.5", "a b <c>"] and float(rows["rmsCorr"][0]) == 0.3
    assert rows["notes"].tolist() == ["Kt", "K"] * 2 + ["Zt", "Z"] * 2


@pytest.mark.parametrize("name", ["b.psv", "b.obs80"])
def test_moving_observers_are_written_with_their_places(tmp_path, name):
    orbits, linkages = truth()
    roving = {"observatory": "247", "sys": "WGS84", "ctr": "399", "pos1": "243.1", "pos2": "-33.25", "pos3": "1690"}
    parts = [
        linkages[:2].assign(**roving),
        linkages[2:4].assign(observatory="C51"),
        linkages[4:6].assign(observatory="C49"),
    ]
    rows = pd.concat(parts).fillna(dict.fromkeys(roving, "")).assign(**OWN, astCat="Gaia2")
    rows[list(OBSERVER_COLUMNS)] = np.repeat(
        [[6378.0, 0, 0], [-6123.4567, 12.5, 3000], [1.2e8, -4e7, 5.0e5]], 2, axis=0
    )
    export(commit(tmp_path / "s", orbits[:1], rows), tmp_path / name, "--include-unvetted")
    places = validated(tmp_path / name).drop_duplicates("stn").set_index("stn")
    km = (
        places[["pos1", "pos2", "pos3"]]
        .astype(float)
        .mul(places["sys"].map({"ICRF_AU": 149597870.7}).fillna(1), axis=0)
    )
    assert places["sys"]["247"] == "WGS84"
    expected = [[243.1, -33.25, 1690], [-6123.4567, 12.5, 3000], [1.2e8, -4e7, 5.0e5]]
    np.testing.assert_allclose(km.loc[["247", "C51", "C49"]], expected, rtol=2e-6)


def test_an_export_for_rubin_warns_and_has_no_note_z(tmp_path):
    said = export(at_sites(tmp_path, "X05"), tmp_path / "b.xml")
    assert "Rubin reports its own astrometry" in said and "SARC" in said
    assert "notes" not in validated(tmp_path / "b.xml")


def test_only_acceptable_linkages_can_be_written_and_each_is_told(tmp_path):
    orbits, linkages = truth()
    store = commit(tmp_path / "s", orbits, linkages.drop(index=[1, 3, 5]))
    run("accept", 1, "--store", store)
    said = export(store, tmp_path / "b.psv", "--acceptable-only", "--verdicts", tmp_path / "v.csv")
    assert re.search(r"Orbit 1 as \w+: 2 observations on 1 night .*no linkage: under 3 nights", said)
    assert len(rows_of((tmp_path / "b.psv").read_text())) == 40
    assert pd.read_csv(tmp_path / "v.csv").set_index("id")["acceptable"].tolist() == [False] + [True] * 5
    with open_desk(store) as desk:
        [offer] = offers(desk, Choice([1]))
        assert (offer["n_obs"], offer["held"]) == (2, ["3 observations alone on its night"])
        for form in ("psv", "xml", "obs80"):
            (tmp_path / "all").write_bytes(astrometry_text(desk, 1, form))
            assert len(read_detections(tmp_path / "all").detections) == 5


def test_a_lead_goes_as_a_neo_candidate_and_its_orbit_keeps_the_name(tmp_path):
    orbits, linkages = truth()
    with own_store(tmp_path / "s", "test") as store:
        store_leads(store, linkages[:2].drop(columns="orbit_id"), ["a", "a"])
    assert '"NEO CANDIDATE thor' in export(tmp_path / "s", tmp_path / "b.psv", "--lead", "L1", "--mark-sent")
    rows = validated(tmp_path / "b.psv")
    assert rows["disc"].fillna("").tolist() == ["*", ""]
    assert "Nothing to submit" in export(tmp_path / "s", tmp_path / "c.psv", "--lead", "L1")
    commit(tmp_path / "s", orbits[:1], linkages[:8])
    name = rows["trkSub"][0]
    assert f"Orbit 1 (trkSub {name})" in run("show", name, "--store", tmp_path / "s")
    assert '"NEOCP thor' in export(tmp_path / "s", tmp_path / "c.psv", "--orbit", 1, "--neocp", name)
    assert validated(tmp_path / "c.psv")["trkSub"].tolist() == [name] * 6


def test_a_file_that_is_not_a_batch_of_ours_is_left_alone(tmp_path):
    store, theirs = commit(tmp_path / "s", *truth()), "# version=2022\n# observatory\n! mpcCode 568\n"
    for name in ("mine.psv", "b.neo.psv"):
        (tmp_path / name).write_text(theirs)
    for out in (tmp_path / "mine.psv", store, f"{store}-wal"):
        with pytest.raises(InputError):
            export(store, out, "--format", "psv")
    export(store, tmp_path / "b.psv")
    assert (tmp_path / "mine.psv").read_text() == (tmp_path / "b.neo.psv").read_text() == theirs


@pytest.mark.parametrize("release", [1, 2])
def test_a_released_store_keeps_what_it_marked_as_sent(tmp_path, release):
    with closing(sqlite3.connect(tmp_path / "s")) as old:
        old.executescript((Path(__file__).parents[2] / f"store/release_{release}.sql").read_text())
        sent = old.execute("SELECT obs_id, trk_sub FROM sent_detections ORDER BY obs_id").fetchall()
    assert "6 observations already marked as sent" in export(tmp_path / "s", tmp_path / "b.psv")
    run("batches", 1, "--store", tmp_path / "s", "--out", tmp_path / "again.psv", "--submitter", "T. Ester")
    assert (
        sorted((int(row["obsSubID"]), row["trkSub"]) for row in rows_of((tmp_path / "again.psv").read_text())) == sent
    )
    assert "6 observations can go again" in run("mark-sent", "--undo", 1, "--store", tmp_path / "s")


def test_daylight_and_the_horizon_agree_with_astropy():
    random = np.random.default_rng(1)
    rows = pd.DataFrame({"mjd_utc": random.uniform(52000, 60000, 300), "ra_deg": random.uniform(0, 360, 300)})
    rows = rows.assign(dec_deg=random.uniform(-60, 90, 300), observatory="I41")
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        time = Time(rows["mjd_utc"], format="mjd")
        sky = AltAz(obstime=time, location=EarthLocation.from_geodetic(-116.86, 33.357))
        sun = get_sun(time).transform_to(sky).alt.deg
        height = SkyCoord(rows["ra_deg"], rows["dec_deg"], unit=u.deg).transform_to(sky).alt.deg
    found = is_unobservable(rows)
    assert found[(sun > 0.5) | (height < -3.5)].all() and not found[(sun < -0.5) & (height > -2.5)].any()


def test_one_impossible_row_is_held_back_and_costs_the_grade_a(tmp_path):
    orbits, linkages = truth()
    linkages.loc[0, "mjd_utc"] -= 0.5
    store = commit(tmp_path / "s", orbits, linkages)
    assert re.search(r"B: 1 of its detections are in daylight.*time zone", run("show", 1, "--store", store))
    assert "1 observation made in daylight" in export(store, tmp_path / "b.psv")


def reported(shared, tmp_path, name):
    run("link", shared / "data/reported" / name, "--store", tmp_path / "s")
    run("export", "orbits", "--store", tmp_path / "s", "--out", tmp_path / "o.csv")
    return tmp_path / "s", pd.read_csv(tmp_path / "o.csv", dtype={"designation": str})


def test_local_times_fail_and_not_even_accept_sends_them(shared, tmp_path):
    store, orbits = reported(shared, tmp_path, "local-time.csv")
    assert orbits["grade"].tolist() == ["C"] * 3
    run("accept", 1, "--store", store)
    said = export(store, tmp_path / "b.psv", "--include-unvetted")
    assert "time zone" in said and "site's code" in said and not (tmp_path / "b.psv").exists()


def test_designated_rows_are_known_objects_under_those_names(shared, tmp_path):
    store, orbits = reported(shared, tmp_path, "designated.obs")
    assert orbits[["grade", "designation"]].to_numpy().tolist() == [["K", "12345"], ["K", "2010 AR85"], ["K", "73P-BU"]]
    assert "Nothing to submit" in export(store, tmp_path / "b.obs80")
    export(store, tmp_path / "b.obs80", "--include-known")
    given, written = ((shared / "data/reported/designated.obs").read_text(), (tmp_path / "b.obs80").read_text())
    assert [line[:13] for line in written.splitlines()[-30:]] == [line[:13] for line in given.splitlines()]


def test_a_files_own_catalogues_go_out_as_they_came(shared, tmp_path):
    export(reported(shared, tmp_path, "own-catalog.psv")[0], tmp_path / "b.psv")
    rows = validated(tmp_path / "b.psv")
    assert rows["astCat"].value_counts().to_dict() == {"Gaia3": 20, "UCAC4": 10} and set(rows["mode"]) == {"CMO"}
    assert rows[["rmsCorr", "rmsTime"]].notna().any().all() and "K" in set(rows["notes"])
