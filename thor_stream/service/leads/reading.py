"""What is known of a store's leads, and where to look for them."""

import json
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from thor_stream.errors import InputError
from thor_stream.short_arcs import clouds, judging
from thor_stream.short_arcs.arcs import Arcs, to_arcs
from thor_stream.short_arcs.posterior import Samples, sample
from thor_stream.store import leads, orbits, site_errors
from thor_stream.store.database import Store

LEAD_COLUMNS = ("lead_id", *judging.COLUMNS, "verdict", "state", "became")
FIELD_DEG = 0.5
_SAMPLES = 200  # gives a chance to 0.035


class Lead(NamedTuple):
    row: dict[str, Any]
    """LEAD_COLUMNS."""
    observations: pd.DataFrame
    """HINTED_DETECTION_COLUMNS, night and the two residuals. Those that have left the window are gone."""
    history: pd.DataFrame
    """From old to new: at, n_obs, p_real, p_near_earth, p_impact, verdict and state."""


def stored_rows(store: Store, lead_ids: Iterable[str]) -> pd.DataFrame:
    """Rows as the store has them, with the lead's number."""
    names = [lead_ids] if isinstance(lead_ids, str) else list(lead_ids)
    if wrong := [name for name in names if not leads.is_lead_id(name)]:
        raise InputError(f"{wrong[0]!r} is no lead's id, which is an L and a number, as in L12.")
    numbers = [int(name.strip()[1:]) for name in names]
    rows = leads.read(store, numbers)
    for number in set(numbers) - set(rows["lead"]):
        if 0 < number <= leads.last_number(store):
            raise InputError(f"Lead L{number} ended over a window ago. Only announced and followed leads are kept.")
        raise InputError(f"There is no lead L{number}. `thor-stream export leads` lists the live ones.")
    return rows


def _named(table: pd.DataFrame) -> pd.DataFrame:
    table.insert(0, "lead_id", pd.Series([f"L{number}" for number in table.pop("lead")], table.index, object))
    return table


def _shown(store: Store, rows: pd.DataFrame) -> pd.DataFrame:
    table, linked = _named(rows.copy())[list(LEAD_COLUMNS)], rows["state"] == "orbit"
    if linked.any():
        table.loc[linked, "became"] = [str(orbits.resolve(store, int(first))) for first in rows["became"][linked]]
    return table


def list_leads(
    store: Store,
    lead_ids: Iterable[str] | None = None,
    *,
    worth_following: bool = False,
    verdict: str | None = None,
    limit: int | None = None,
    offset: int = 0,
) -> pd.DataFrame:
    """LEAD_COLUMNS of the live leads, or of the given ones in any state, most urgent first."""
    if lead_ids is not None:
        return _shown(store, stored_rows(store, lead_ids))
    verdicts = [verdict] if verdict else leads.VERDICTS if worth_following else None
    return _shown(store, leads.read_live(store, verdicts, -1 if limit is None else limit, offset))


def lead_observations(store: Store, lead_ids: Iterable[str]) -> pd.DataFrame:
    """The lead_id, HINTED_DETECTION_COLUMNS and night, by lead and then by time."""
    return _named(leads.observations(store, stored_rows(store, lead_ids)["lead"]))


def read_lead(store: Store, lead_id: str) -> Lead:
    with store.snapshot():
        rows = stored_rows(store, [lead_id])
        (stored,), (row,) = rows.to_dict("records"), _shown(store, rows).to_dict("records")
        past, observations = leads.history(store, stored["lead"]), leads.observations(store, [stored["lead"]])
    steps = [step | {"at": step["judged_at"], "state": "live"} for step in (*past, stored)]
    steps += [] if stored["state"] == "live" else [stored | {"at": stored["ended_at"]}]
    history = pd.DataFrame(steps)[["at", "n_obs", "p_real", "p_near_earth", "p_impact", "verdict", "state"]]
    east, north = np.full((2, len(observations)), np.nan)
    if observations["mjd_utc"].nunique() > 1:
        east, north = clouds.residuals_arcsec(next(_sampled(store, [lead_id], _SAMPLES))[1], observations)
    observations = observations.drop(columns="lead").assign(residual_ra_arcsec=east, residual_dec_arcsec=north)
    return Lead(row, observations, history)


def _arcs(store: Store, rows: pd.DataFrame) -> tuple[Arcs, np.ndarray]:
    """The leads' arcs, and the abundances by which they were judged."""
    observations = leads.observations(store, rows["lead"])
    times = observations.groupby("lead")["mjd_utc"].nunique().reindex(rows["lead"], fill_value=0)
    for number in times.index[times < 2]:
        raise InputError(f"The detections of lead L{number} have left the window, so it can no longer be placed.")
    owners = pd.Index(rows["lead"]).get_indexer(observations["lead"])
    arcs = to_arcs(observations, owners, np.arange(len(owners)), site_errors.read_learned_errors(store))
    return arcs, np.array([json.loads(text) for text in rows["abundance"]])


def _sampled(store: Store, lead_ids: Iterable[str], count: int) -> Iterator[tuple[dict[str, Any], Samples]]:
    rows = stored_rows(store, lead_ids)
    arcs, abundance = _arcs(store, rows)
    for number, row in enumerate(rows.to_dict("records")):
        yield row, sample(arcs, number, count, abundance[number])


def lead_orbits(store: Store, lead_ids: Iterable[str], samples: int) -> pd.DataFrame:
    """Equally likely orbits: orbit_id, mjd_tdb, the state, h_mag and lead_id."""
    rows = stored_rows(store, lead_ids)
    arcs, abundance = _arcs(store, rows)
    return judging.sample_orbits(arcs, _named(rows)["lead_id"].to_numpy(), samples, abundance)


def lead_cloud(store: Store, lead_id: str, observatory: str, mjd_utc: ArrayLike, samples: int = 500) -> pd.DataFrame:
    """Equally likely places at each time. Samples that have struck the Earth by then are left out."""
    ((_, drawn),), times = _sampled(store, [lead_id], samples), np.atleast_1d(np.asarray(mjd_utc, float))
    cloud = clouds.cloud_of(drawn, observatory, times)
    columns = {name: getattr(cloud, name).ravel() for name in ("ra_deg", "dec_deg", "v_mag", "distance_au")}
    return pd.DataFrame({"mjd_utc": np.repeat(times, samples), **columns}).dropna(subset="ra_deg", ignore_index=True)


def lead_ephemeris(
    store: Store,
    lead_ids: Iterable[str],
    observatory: str,
    mjd_utc: ArrayLike,
    field_deg: float = FIELD_DEG,
    *,
    with_loss: bool = True,
) -> pd.DataFrame:
    """For each lead and time: where to centre a square field, the chance that it holds the lead, and when it is lost.

    Leaving out lost_mjd_utc saves most of the time.
    """
    if not 0 < field_deg < 90:
        raise InputError(f"A field of {field_deg} degrees is not between 0 and 90.")
    times, parts = np.atleast_1d(np.asarray(mjd_utc, float)), []
    for row, drawn in _sampled(store, lead_ids, _SAMPLES):
        lost = clouds.lost_at(drawn, observatory, row["last_mjd_utc"], field_deg) if with_loss else np.nan
        table = clouds.pointings(clouds.cloud_of(drawn, observatory, times), field_deg)
        parts.append(table.assign(lead_id=f"L{row['lead']}", mjd_utc=times, observatory=observatory, lost_mjd_utc=lost))
    columns = ["lead_id", "mjd_utc", "observatory", *clouds.POINTING_COLUMNS, "p_struck", "lost_mjd_utc"]
    return pd.concat(parts, ignore_index=True)[columns] if parts else pd.DataFrame(columns=columns)
