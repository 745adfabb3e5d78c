"""The list, the history and undoing, on orbits that are a simulation's truth."""

import json

import pytest

from tests.truth_store import LAST_NIGHT, commit, run, truth
from thor_stream.errors import InputError
from thor_stream.service import ranking
from thor_stream.service.desk import decisions, showing, undoing
from thor_stream.service.desk.listing import Filters, list_orbits
from thor_stream.service.desk.opening import open_desk
from thor_stream.service.desk.targets import targets
from thor_stream.store import evidence
from thor_stream.store.database import own_store


@pytest.fixture
def store(tmp_path):
    """Orbit 1 could be chance, 4 may be near the Earth, and 6 may hit it though it could be chance."""
    orbits, linkages = truth()
    orbits.loc[[0, 5], "significance"] = 2.0
    orbits.loc[3, "q_au"] = 1.1
    path = commit(tmp_path / "s.sqlite", orbits, linkages)
    with own_store(path, "test") as opened, opened.transaction():
        warned = {"possible_impact": True, "impact_probability": 0.2, "impact_mjd_utc": 59200.0}
        evidence.write(opened, evidence.read(opened, [6]).assign(**warned))
    return path


def listed(desk, *arguments, **filters):
    return list_orbits(desk, Filters(**filters), *arguments).rows["orbit_id"].tolist()


@pytest.mark.parametrize("caught_up", [False, True])
def test_the_most_urgent_come_first_and_pages_are_filtered(store, caught_up):
    with open_desk(store, write=caught_up) as desk:
        if caught_up:
            ranking.catch_up(desk.store, desk.settings.vetting)
        everything = listed(desk)
        assert everything[:2] == [6, 4] and everything[-1] == 1
        assert listed(desk, 1, 3) == everything[1:4]
        assert list_orbits(desk, limit=2).total == 6
        assert listed(desk, grades=("c",)) == [6, 1]
        assert listed(desk, flags=("possible_near_earth",)) == [4]
        assert listed(desk, new_since=LAST_NIGHT + 1) == []
        with pytest.raises(InputError, match="Give one of"):
            listed(desk, classes=("belt",))


def test_the_list_follows_decisions_other_writers_and_other_settings(store):
    with own_store(store, "serve") as daemon, open_desk(store, write=True) as desk:
        ranking.catch_up(desk.store, desk.settings.vetting)
        decisions.accept(desk, 1)
        decisions.reject(desk, 4)
        assert (listed(desk, review="accepted", candidate=True), listed(desk, review="rejected")) == ([1], [4])
        assert 4 not in listed(desk)
        with daemon.transaction():
            evidence.note_followers(daemon, [(2, "3", "follows orbit 3")])
        assert listed(desk, grades=("C",), review="unreviewed") == [6, 2]
    with open_desk(store, overrides={"vetting.min_significance": 1}) as desk:
        assert listed(desk, grades=("C",)) == [2]


def test_changes_stand_in_the_history_and_are_undone_one_by_one(store):
    with open_desk(store, write=True) as desk:
        decisions.accept(desk, 1, "real")
        decisions.note(desk, 1, "ask for follow-up")
        decisions.reject(desk, 1, "a ghost")
        assert [row["action"] for row in showing.history(desk, 1)] == ["accept", "note", "reject"]
        undoing.undo(desk)
        facts = showing.details(desk, 1)
        assert (facts["review"], facts["note"], facts["n_obs"]) == ("accepted", "ask for follow-up", 8)
        with pytest.raises(InputError, match="was undone"):
            undoing.undo(desk, 3)
        undoing.undo(desk, 1)
        assert not showing.details(desk, 1)["candidate"]
    assert "reject (undone)" in run("show", 1, "--store", store)


def test_show_gives_elements_as_numbers(store):
    facts = json.loads(run("show", 2, "--store", store, "--json"))
    assert (facts["a_au"], facts["sigma_a_au"]) == (truth()[0]["a_au"][1], 0.012)


def test_targets_are_up_in_the_dark_and_bright_enough(store):
    from astropy import units as u
    from astropy.coordinates import AltAz, EarthLocation, SkyCoord, get_sun
    from astropy.time import Time

    from thor_stream.astro.time import offline

    with open_desk(store, overrides={"observing.site": "i41"}) as desk:
        rows = targets(desk).rows
        assert rows["id"].tolist()[:2] == [6, 4] and 1 not in rows["id"].tolist()
        faintest = rows["v_mag"].median()
        assert (
            targets(desk, limiting_mag=faintest).rows["id"].tolist() == rows["id"][rows["v_mag"] <= faintest].tolist()
        )
        assert targets(desk, limit=2).unexamined == 3
        assert targets(desk, night=LAST_NIGHT + 260, lowest_deg=60).rows.empty
    palomar = EarthLocation(lon=-116.8598 * u.deg, lat=33.3573 * u.deg)
    with offline():
        for column, beyond in (("up_from_mjd_utc", -1), ("up_until_mjd_utc", 1)):
            for minutes in (0, 10):
                time = Time(rows[column] + beyond * minutes / 1440, format="mjd")
                frame = AltAz(obstime=time, location=palomar)
                altitude = SkyCoord(rows["ra_deg"], rows["dec_deg"], unit="deg").transform_to(frame).alt.deg
                margins = (altitude - 15).clip(max=-12 - get_sun(time).transform_to(frame).alt.deg)
                assert (margins < 0.1).all() if minutes else (margins > -0.1).all()
