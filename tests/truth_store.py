"""A store whose orbits are a simulation's truth, for testing what comes after linking without running the linker."""

from functools import cache

import numpy as np
import pandas as pd
from typer.testing import CliRunner

from thor_stream.astro.motion.elements import states_to_elements
from thor_stream.astro.sites import night_of
from thor_stream.cli.app import app
from thor_stream.columns import COVARIANCE_COLUMNS, ELEMENT_COLUMNS, STATE_COLUMNS
from thor_stream.linking.results import LinkResult
from thor_stream.service.review import review_night, save_night_review
from thor_stream.service.settings import Settings
from thor_stream.simulation.survey import Survey, simulate
from thor_stream.store import detections, evidence, ledger, orbits
from thor_stream.store.database import now_iso, own_store
from thor_stream.store.review import add_stationary
from thor_stream.store.stream import counts

FIRST_ID = 1353118993115010000
LAST_NIGHT = 59106


@cache
def _simulation():
    return simulate(Survey({"main-belt": 6}, nights=(0, 2, 4, 6), visits=2, visit_gap_minutes=40, width_deg=60, seed=3))


def truth():
    """Six orbits and their linkages: two visits on each of four nights, with 19-digit ids."""
    simulation = _simulation()
    ids = simulation.orbits.set_index("label")["orbit_id"]
    linkages = simulation.detections.assign(orbit_id=simulation.labels["label"].map(ids), known_name=None)
    assert len(linkages) == 48
    linkages = linkages.assign(obs_id=linkages["obs_id"] + FIRST_ID, night=night_of(linkages["mjd_utc"], "I41"))
    linkages = linkages.assign(residual_ra_arcsec=0.05, residual_dec_arcsec=-0.02, linked_by="hough")
    table = simulation.orbits.drop(columns=["label", "population"])
    table[list(ELEMENT_COLUMNS)] = states_to_elements(table[list(STATE_COLUMNS)].to_numpy())
    table[list(COVARIANCE_COLUMNS)] = np.diag([1e-10] * 3 + [1e-14] * 3)[np.tril_indices(6)]
    table = table.assign(sigma_a_au=0.012, sigma_e=0.004, sigma_i_deg=0.03, sigma_q_au=0.01, mag_scatter=0.1, n_obs=8)
    table = table.assign(n_nights=4, arc_days=6.03, rms_arcsec=0.1, significance=30.0, model="two-body")
    return table, linkages.sort_values(["orbit_id", "mjd_utc"], ignore_index=True)


def commit(path, table, linkages, unlinked=None, night=LAST_NIGHT, merged=None):
    """Store detections and orbits as a night's run would."""
    pool = linkages if unlinked is None else pd.concat([linkages, unlinked], ignore_index=True)
    result, settings = LinkResult(table, linkages, merged or {}), Settings()
    with own_store(path, "test") as store, store.transaction():
        counts.add(store, night, "accepted", "", detections.add(store, pool))
        noted = review_night(store, pool, result, night - 14, night, settings.vetting)
        orbits.write_orbits(store, table, night)
        orbits.write_linkages(store, linkages, [*table["orbit_id"], *result.merged])
        orbits.merge(store, result.merged, night)
        add_stationary(store, list(noted.stationary))
        evidence.write(store, noted.evidence)
        save_night_review(store, noted)
        detections.expire(store, night - 14)
        ledger.record_run(store, night, now_iso(), settings.model_dump(mode="json"), counts={"orbits_created": 6})
    return path


def run(*arguments):
    """A command's output. Its errors are raised."""
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output
