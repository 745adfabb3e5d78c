from tests.truth_store import LAST_NIGHT, commit, run, truth
from thor_stream.astro.sites import night_of
from thor_stream.simulation.survey import Survey, simulate
from thor_stream.store.audit import self_audit
from thor_stream.store.database import open_store


def audit_of(path, *keys):
    with open_store(path) as store:
        audit = self_audit(store)
    return [audit[key] for key in keys] if keys else audit


def named():
    orbits, linkages = truth()
    return orbits, linkages.assign(known_name=linkages["orbit_id"].astype(str).astype(object))


def test_there_is_no_audit_without_names(tmp_path):
    assert audit_of(commit(tmp_path / "s", *truth())) is None


def test_missed_mixed_and_unnamed_orbits_are_told_apart_for_good(tmp_path):
    orbits, linkages = named()
    linkages.loc[0, "known_name"] = "intruder"  # orbit 1 is impure
    linkages.loc[8, "known_name"] = None  # orbit 2 is pure, but not by the lower limit
    linkages.loc[linkages["orbit_id"] == 3, "known_name"] = None  # a discovery
    store = commit(tmp_path / "s", orbits[:5], linkages[:40], unlinked=linkages[40:])  # object 6 is missed
    keys = ("findable", "found", "completeness", "purity", "purity_lower_limit")
    assert audit_of(store, *keys) == [5, 3, 0.6, 0.75, 0.4]
    commit(store, orbits[:0], linkages[:0], night=LAST_NIGHT + 30)
    assert audit_of(store, *keys) == [5, 3, 0.6, 0.75, 0.4]
    run("reject", 1, 4, "--store", store)
    assert audit_of(store, "found", "purity") == [2, 1.0]


def test_five_alerts_on_two_nights_or_in_no_one_window_are_not_findable(tmp_path):
    orbits, linkages = named()
    two_nights = linkages[:8].assign(night=[59104] * 4 + [59106] * 4)
    spread = linkages[8:16].assign(night=[59080] * 4 + [59102, 59104, 59106, 59106])
    store = commit(tmp_path / "s", orbits[:0], linkages[:0], unlinked=two_nights)
    commit(store, orbits[:0], linkages[:0], unlinked=spread)
    assert audit_of(store, "findable", "completeness") == [0, None]


def test_missed_objects_are_binned_by_a_fit_to_their_alerts(tmp_path):
    simulation = simulate(
        Survey({"trojan": 1, "main-belt": 1}, nights=(0, 4, 9, 14), sigma_arcsec=0.01, width_deg=40, seed=1)
    )
    alerts = simulation.detections.assign(known_name=simulation.labels["label"].astype(object))
    alerts["night"] = night_of(alerts["mjd_utc"], "I41")
    alerts.loc[alerts["known_name"] == "main-belt-2", "dec_deg"] += alerts["obs_id"] % 5 / 10  # now it fits no orbit
    orbits, linkages = truth()
    store = commit(tmp_path / "s", orbits[:0], linkages[:0], unlinked=alerts, night=59114)
    bins = {row["a_au"]: (row["findable"], row["completeness"]) for row in audit_of(store)["by_semi_major_axis"]}
    assert bins == {"5 to 50": (1, 0), "unknown": (1, 0)}
