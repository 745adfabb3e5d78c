"""Positions that the Minor Planet Center has go out as identifications, and never as observations."""

import json

import numpy as np
import pandas as pd
import pytest
from skyfield.api import load
from skyfield.data.mpc import comet_orbit
from skyfield.data.spice import inertial_frames

from tests.output.mpc.test_submissions import export, validated
from tests.truth_store import commit, run, truth
from thor_stream.errors import InputError
from thor_stream.output.mpc import identifications
from thor_stream.output.mpc.acceptance import ORBIT_FACTS, linkage_faults


def identify(store, out, *options, submitter="T. Éster"):
    who = ("--submitter", submitter, "--email", "t@example.org")
    return run("export", "identifications", "--store", store, "--out", out, *who, *options)


def from_the_itf():
    """Each night of each orbit is a tracklet with a name of its own."""
    orbits, linkages = truth()
    return orbits, linkages.assign(trkSub=[f"A{row // 2:05}" for row in range(48)], reported=True, provID="")


def test_itf_tracklets_are_linked_with_our_orbit_and_never_sent_again(tmp_path, monkeypatch):
    monkeypatch.setattr(identifications, "LINKS_PER_FILE", 4)
    orbits, linkages = from_the_itf()
    store = commit(tmp_path / "s", orbits, linkages.drop(index=range(44, 48)))
    run("accept", 6, "--store", store)
    said = export(store, tmp_path / "b.psv", "--include-sent")
    assert "44 observations that the MPC has already" in said and not (tmp_path / "b.psv").exists()

    said = identify(store, tmp_path / "l.json", "--mark-sent")
    assert "Orbit 6 joins 2 tracklets on 2 nights; the MPC would refuse it: under 3 nights; an arc under 3" in said
    first, second = (json.loads((tmp_path / name).read_text()) for name in ("l.json", "l.2.json"))
    assert (len(first["links"]), len(second["links"]), first["header"]["name"]) == (4, 1, "T. Ester")
    link = first["links"]["link_0"]
    assert link["trksubs"] == [[f"A0000{n}", f"202009{8 + 2 * n:02}", "I41"] for n in range(4)]

    given, scale = link["orbit"], load.timescale()
    year, month, day, *clock = scale.tt_jd(given["pericenter_time"]).tt_calendar()
    row = {
        "perihelion_year": year,
        "perihelion_month": month,
        "perihelion_day": day + np.dot(clock, [3600, 60, 1]) / 86400,
    }
    row |= {
        "perihelion_distance_au": given["pericenter_distance"],
        "eccentricity": given["eccentricity"],
        "designation": "",
    }
    row |= {"inclination_degrees": given["inclination"], "argument_of_perihelion_degrees": given["arg_pericenter"]}
    row |= {"longitude_of_ascending_node_degrees": given["lon_asc_node"]}
    place = comet_orbit(pd.Series(row), scale, 132712440042).at(scale.tt_jd(given["epoch"])).position.au
    np.testing.assert_allclose(
        inertial_frames["ECLIPJ2000"] @ place, orbits.loc[0, ["x", "y", "z"]].tolist(), atol=1e-7
    )

    assert "5 links already marked as sent" in identify(store, tmp_path / "l.json")
    assert not list(tmp_path.glob("l*.json"))
    (tmp_path / "mail").write_text("A00000 K20R01A\n")
    assert "designated 2020 RA1 and credited" in run("mpc-reply", tmp_path / "mail", "--store", store)


def test_a_linkage_of_both_kinds_gives_both_files(tmp_path):
    orbits, linkages = from_the_itf()
    linkages.loc[4:7, ["trkSub", "reported"]] = "", False
    linkages.loc[8:11, ["trkSub", "provID"]] = "", "2020 RA1"
    linkages.loc[14:15, ["trkSub", "reported"]] = "", False
    store = commit(tmp_path / "s", orbits[:2], linkages[:16])
    assert "Send those first" in identify(store, tmp_path / "l.json")
    export(store, tmp_path / "b.xml")
    rows, links = validated(tmp_path / "b.xml"), json.loads((tmp_path / "l.json").read_text())["links"]
    assert rows["obsSubID"].tolist() == linkages["obs_id"][[4, 5, 6, 7, 14, 15]].astype(str).tolist()
    assert "disc" not in rows and rows["provID"].tolist()[4:] == ["2020 RA1"] * 2
    assert [name for name, *_ in links["link_0"]["trksubs"]] == ["A00000", "A00001", *rows["trkSub"][:2]]
    assert (links["link_1"]["designations"], links["link_1"]["trksubs"]) == (
        ["K20R01A"],
        [["A00006", "20200912", "I41"]],
    )


def test_an_unpublished_copy_of_a_published_position_is_not_sent(tmp_path):
    orbits, linkages = truth()
    copies = linkages[:4].assign(
        obs_id=range(4), reported=True, trkSub="A1", mjd_utc=linkages["mjd_utc"][:4] + 1 / 86400
    )
    store = commit(tmp_path / "s", orbits[:1], linkages[:8], unlinked=copies)
    assert "4 observations within 2 arcsec" in export(store, tmp_path / "b.xml")
    assert len(validated(tmp_path / "b.xml")) == 4


def test_braces_in_a_name_are_refused(tmp_path):
    with pytest.raises(InputError, match="no brackets or braces"):
        identify(commit(tmp_path / "s", *from_the_itf()), tmp_path / "l.json", submitter="T. {E}")


@pytest.mark.parametrize(
    ("days", "changes", "fault"),
    [
        ([0, 0, 2, 2, 4, 4], {}, ""),
        ([0, 0, 5, 5], {}, "under 3 nights"),
        ([0, 0, 1, 1, 2, 2], {}, "an arc under 3 days"),
        ([0, 0, 2, 2, 16, 16], {}, "exactly 3 nights over more than 15 days"),
        ([0, 2, 2, 4, 4, 16], {}, "single positions at both ends"),
        ([0, 0, 2, 2, 4, 4, 400, 400], {}, "two apparitions need 3 nights in one and 2 in the other"),
        ([0, 0, 2, 2, 400, 400, 402, 402], {}, "two apparitions need 3 nights in one and 2 in the other"),
        ([0, 0, 2, 2, 4, 4, 400, 400, 402, 402], {}, ""),
        ([0, 0, 2, 2, 400, 400, 800, 800], {}, "no apparition has 3 nights"),
        ([0, 0, 2, 2, 4, 4], {"rms_arcsec": 0.3}, ""),
        (
            [0, 0, 2, 2, 4, 4],
            {"rms_arcsec": 0.3, "e": 0.6},
            "an RMS over 0.25 arcsec on a short arc, with a poor orbit",
        ),
        ([0, 0, 2, 2, 4, 4, 12, 12], {"rms_arcsec": 0.3, "sigma_a_au": 0.1}, ""),
    ],
)
def test_each_of_the_mpcs_rules(days, changes, fault):
    rows = pd.DataFrame({"night": days, "orbit_id": 1, "observatory": "I41", "name": "A"})
    rows["mjd_utc"] = rows["night"] + 0.02 * rows.duplicated()
    assert linkage_faults(rows, pd.DataFrame(dict.fromkeys(ORBIT_FACTS, 0.01) | changes, index=[1]))[1] == fault
