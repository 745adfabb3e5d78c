"""The hard cases that are sent as alerts."""

import pandas as pd

from tests.commands_in_process import command
from tests.hard_cases import case_file, exported, labelled
from thor_stream.ingest.surveys.packet_writer import write_tarballs


def replayed(rows, folder, *options):
    rows = rows.assign(sigma_ra_arcsec=rows.sigma_arcsec, sigma_dec_arcsec=rows.sigma_arcsec)
    store = folder / "store.sqlite"
    command("replay", *write_tarballs(rows, folder), "--store", store, "--workers", 1, *options)
    return exported(store, "orbits"), exported(store, "linkages")


def test_slow_movers_under_a_deep_cadence_are_whole_and_are_candidates(shared, tmp_path):
    rows = pd.read_csv(case_file(shared, "slow-alerts"))
    rows["jdstarthist"] = rows.mjd_utc.groupby(rows.mjd_utc.astype(int)).transform("min") + 2400000.5
    orbits, linkages = replayed(rows, tmp_path)
    members = labelled(shared, "slow-alerts", linkages)
    assert len(members) == len(rows) and len(orbits) == members.label.nunique() == 10
    assert orbits.grade.isin(["A", "B"]).all()


def test_one_far_name_makes_no_known_object_and_a_true_one_is_written_as_the_mpc_does(shared, tmp_path):
    rows = pd.read_csv(case_file(shared, "names"), dtype={"ssnamenr": str})
    rows = rows.rename(columns={"ssnamenr": "known_name", "ssdistnr": "known_distance_arcsec"})
    orbits, linkages = replayed(rows, tmp_path, "--include-known")
    orbit_of = linkages.set_index("obs_id").orbit_id
    named, near_miss = (orbits.set_index("orbit_id").loc[orbit_of[obs_id]] for obs_id in (1001, 1007))
    assert (named.grade, near_miss.grade) == ("K", "A")
    assert "2003 QB7" in command("show", named.name, "--store", tmp_path / "store.sqlite")
