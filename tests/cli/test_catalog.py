import gzip

import pandas as pd
import pytest

from tests.catalog_lines import comet_line, mpcorb_line, mpcorb_text
from tests.commands_in_process import command
from thor_stream.astro.ephemeris import ephemeris
from thor_stream.errors import InputError
from thor_stream.ingest.consumer import load_consumer
from thor_stream.ingest.surveys.packet_writer import write_tarballs
from thor_stream.linking.known.settings import CatalogSettings
from thor_stream.linking.parallel import Threads
from thor_stream.service.catalog_import import import_catalog
from thor_stream.service.daemon.arrivals import Matcher
from thor_stream.service.intake import Intake
from thor_stream.service.known import KnownArrivals
from thor_stream.service.night import StaleRunError, commit_night, compute_night, link_night
from thor_stream.service.owed import next_night
from thor_stream.service.settings import Settings
from thor_stream.simulation.survey import Survey, simulate
from thor_stream.store.database import open_store, own_store
from thor_stream.store.ledger import read_actions
from thor_stream.store.stream.counts import pool_size

# The catalogue moves to its next epoch on night 59120.
SURVEY = Survey(
    {"main-belt": 12}, width_deg=25, first_night=59114, nights=(0, 2, 4, 7, 9), false_per_deg2=0.02, seed=10
)


@pytest.fixture(scope="module")
def sim():
    return simulate(SURVEY)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "s.sqlite"


def load(store, text, *options):
    file = store.with_suffix(".DAT")
    file.write_bytes(text if isinstance(text, bytes) else text.encode())
    return command("catalog", "import", file, "--store", store, *options)


def exported(store, what):
    command("export", what, "--store", store, "--out", store.with_suffix(".csv"))
    return pd.read_csv(store.with_suffix(".csv"), dtype={"designation": str})


def entries(store):
    with open_store(store) as opened:
        return dict(opened.execute("SELECT designation, h_mag FROM catalog WHERE NOT retired"))


def numbers(sim, orbits):
    """The designation of each detection of the given orbits, by obs_id."""
    names = sim.labels.set_index("obs_id").label.map(orbits.set_index("label").orbit_id.astype(str))
    return names.dropna().to_dict()


def test_a_newer_file_replaces_entries_and_an_older_one_does_not(store):
    load(store, mpcorb_line("00001", h_mag=1) + mpcorb_line("00002", h_mag=2) + comet_line())
    load(store, mpcorb_line("00001", h_mag=11, epoch="K20CH") + mpcorb_line("00003", h_mag=3))
    assert "Kept 1 entries" in load(store, mpcorb_line("00002", h_mag=22, epoch="K183N"))
    assert entries(store) == {"1": 11, "2": 2, "3": 3, "C/2020 K9": None}
    load(store, mpcorb_line("00002", h_mag=22, epoch="K183N"), "--replace")
    assert entries(store) == {"2": 22}


def test_bad_lines_are_named_and_a_useless_file_changes_nothing(store):
    printed = load(store, mpcorb_line("00001") + "rubbish\n")
    assert "line 2:" in printed and "1 bad line" in printed
    cut_short = gzip.compress("".join(mpcorb_line(f"{n:05}") for n in range(2, 60_000)).encode(), 1)[:-500]
    for content, message in (
        (b"", "holds no orbit"),
        (b"rubbish\n", "holds no orbit"),
        (cut_short, "cut off"),
        (b"x" + b"\n" * 300_000, "over the limit"),
    ):
        with pytest.raises(InputError, match=message):
            load(store, content, "--replace")
    assert entries(store) == {"1": 15}


def test_known_objects_stay_out_of_the_pool_whatever_the_restarts(sim, store, tmp_path):
    tarballs, restarted = write_tarballs(sim.detections, tmp_path / "alerts"), tmp_path / "restarted.sqlite"
    for each in (store, restarted):
        load(each, mpcorb_text(sim.orbits[:8]))
    command("replay", *tarballs, "--store", store)
    for tarball in tarballs:
        command("replay", tarball, "--store", restarted)

    linkages = exported(store, "linkages")
    assert linkages.set_index("obs_id").designation.dropna().to_dict() == numbers(sim, sim.orbits[:8])
    assert linkages.orbit_id.nunique() == 12
    assert len(exported(store, "orbits")) == 4
    with open_store(store) as opened:
        assert pool_size(opened) == (sim.labels.label == "").sum()
    pd.testing.assert_frame_equal(exported(restarted, "linkages"), linkages, check_exact=True)


def test_a_later_import_marks_discoveries_and_clears_the_pool(sim, store, tmp_path):
    seen_once = numbers(sim, sim.orbits[:1])
    table = sim.detections[~sim.detections.obs_id.isin(list(seen_once)[1:])]
    table.to_parquet(tmp_path / "d.parquet")
    command("sweep", tmp_path / "d.parquet", "--store", store, "--to", "59121")

    assert "7 of the store's orbits" in load(store, mpcorb_text(sim.orbits[:8]))
    command("sweep", tmp_path / "d.parquet", "--store", store)

    assert sorted(exported(store, "orbits").designation.dropna()) == list("2345678")
    assert exported(store, "linkages").query("designation == '1'").obs_id.tolist() == list(seen_once)[:1]


def test_an_import_beside_the_owner_restarts_its_run_and_reaches_its_arrivals(sim, store):
    night = SURVEY.first_night
    with own_store(store, "serve") as owned:
        Intake(owned, load_consumer(), Settings()).add_detections(sim.detections[sim.detections.mjd_utc < night + 1])
        night = next_night(owned, Settings())
        in_flight, matcher = compute_night(owned, night, Settings(), Threads(1)), Matcher(store, Settings())
        assert matcher.match(0, 1000).empty

        load(store, mpcorb_text(sim.orbits))

        matcher.match(0, 1000)
        matcher._known.wait()
        named = matcher.match(0, 1000)
        with pytest.raises(StaleRunError):
            commit_night(owned, in_flight, Settings())
        assert link_night(owned, night, Settings(), Threads(1))["catalog_attributed"] == len(named) >= 20
        assert [(row["action"], row["subject"]) for row in read_actions(owned)] == [("catalog import", "s.DAT")]


def test_orbits_that_a_run_commits_during_an_import_are_marked_too(sim, store, tmp_path):
    sim.detections[sim.detections.obs_id.isin(numbers(sim, sim.orbits[:1]))].to_parquet(tmp_path / "one.parquet")
    command("sweep", tmp_path / "one.parquet", "--store", store)
    sim.detections.to_parquet(tmp_path / "all.parquet")
    (tmp_path / "MPCORB.DAT").write_text(mpcorb_text(sim.orbits[:8]))
    waiting = [tmp_path / "all.parquet"]

    def sweep_meanwhile(*_):
        if waiting:
            command("sweep", waiting.pop(), "--store", store)

    with open_store(store, write=True) as opened:
        import_catalog(opened, tmp_path / "MPCORB.DAT", CatalogSettings(), print, progress=sweep_meanwhile)
    assert sorted(exported(store, "orbits").designation.dropna()) == list("12345678")


def test_a_discovery_is_marked_when_its_catalogue_orbit_is_too_poor_to_attribute(sim, store, tmp_path):
    load(store, mpcorb_text(sim.orbits[:3].assign(z=sim.orbits.z + 1e-4)))  # about 10 arcsec
    sim.detections.to_parquet(tmp_path / "d.parquet")
    command("sweep", tmp_path / "d.parquet", "--store", store)
    orbits = exported(store, "orbits")
    assert len(orbits) == 12
    assert sorted(orbits.designation.dropna()) == ["1", "2", "3"]


def test_one_stores_export_is_anothers_catalogue(sim, store, tmp_path):
    first, table = tmp_path / "first.sqlite", tmp_path / "d.parquet"
    sim.detections.to_parquet(table)
    command("sweep", table, "--store", first)
    linkages = exported(first, "linkages")
    exported(first, "orbits")
    command("catalog", "import", first.with_suffix(".csv"), "--store", store)
    command("sweep", table, "--store", store)
    expected = dict(zip(linkages.obs_id, "orbit-" + linkages.orbit_id.astype(str)))
    assert exported(store, "linkages").set_index("obs_id").designation.to_dict() == expected


def test_arrivals_are_named_once_the_nights_sky_is_ready(sim, store):
    load(store, mpcorb_text(sim.orbits))
    tonight = sim.detections[sim.detections.mjd_utc < SURVEY.first_night + 1]
    arrivals = KnownArrivals(store, CatalogSettings())
    assert set(arrivals.match(tonight)) == {None}
    arrivals.wait()
    expected = numbers(sim, sim.orbits)
    assert arrivals.match(tonight).tolist() == [expected.get(obs_id) for obs_id in tonight.obs_id]
    assert any(obs_id in expected for obs_id in tonight.obs_id)


def test_test_orbits_from_a_catalogue_find_other_objects(store, tmp_path):
    survey = Survey({"main-belt": 30}, width_deg=10, nights=(0, 2, 4, 6))
    others = simulate(Survey({"main-belt": 400}, width_deg=20, nights=[3], seed=9)).orbits
    (tmp_path / "MPCORB.DAT").write_text(mpcorb_text(others))
    (tmp_path / "settings.toml").write_text('[test_orbits]\ncatalog = "MPCORB.DAT"\n')
    simulate(survey).detections.to_parquet(tmp_path / "d.parquet")
    command("sweep", tmp_path / "d.parquet", "--store", store, "--config", tmp_path / "settings.toml")
    assert 24 <= len(exported(store, "orbits")) <= 30


@pytest.mark.parametrize("later", [(7, 9), (440, 442)], ids=["next week", "next apparition"])
def test_a_discovery_goes_on_growing_once_the_catalogue_lists_it(store, tmp_path, later):
    sim = simulate(Survey({"main-belt": 1}, width_deg=25, first_night=59114, nights=(0, 2, 4, 6), seed=10))
    sim.detections.to_parquet(tmp_path / "first.parquet")
    command("sweep", tmp_path / "first.parquet", "--store", store)
    command("export", "ades", "--store", store, "--out", tmp_path / "b.psv", "--submitter", "T. Ester", "--mark-sent")
    assert "Orbit 1 is 1 (sent as h" in load(store, mpcorb_text(sim.orbits))
    times = [59114 + night + hour for night in later for hour in (0.33, 0.36)]
    seen = ephemeris(sim.orbits, "500", times)[["mjd_utc", "ra_deg", "dec_deg", "observatory"]]
    seen.assign(obs_id=range(1000, 1004), sigma_arcsec=0.1).to_parquet(tmp_path / "later.parquet")
    command("sweep", tmp_path / "later.parquet", "--store", store)
    assert exported(store, "orbits")[["n_obs", "designation"]].to_numpy().tolist() == [[12, "1"]]
    assert exported(store, "linkages").orbit_id.tolist() == [1] * 12


def test_alerts_that_name_our_own_discovery_are_let_in(sim, store, tmp_path):
    early = sim.detections.mjd_utc < 59122
    sim.detections[early].to_parquet(tmp_path / "d.parquet")
    command("sweep", tmp_path / "d.parquet", "--store", store)
    command("export", "ades", "--store", store, "--out", tmp_path / "b.psv", "--submitter", "T. Ester", "--mark-sent")
    (tmp_path / "mail").write_text("{} K20S07A\n{} (K10A00A".format(*exported(store, "orbits").trk_sub))
    command("mpc-reply", tmp_path / "mail", "--store", store)
    labels = exported(store, "linkages").merge(sim.labels).groupby("orbit_id").label.first()
    names = sim.labels.label.map({labels[1]: "2020SA07", labels[2]: "2010AA"})
    command(
        "replay", *write_tarballs(sim.detections.assign(known_name=names)[~early], tmp_path / "t"), "--store", store
    )
    assert exported(store, "orbits").n_obs.tolist()[:2] == [10, 8]
