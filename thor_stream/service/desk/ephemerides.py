"""Ephemerides of a store's orbits and leads, by any of their names."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from thor_stream.errors import InputError
from thor_stream.service import leads
from thor_stream.service.desk.names import resolve
from thor_stream.service.desk.opening import Desk
from thor_stream.service.predictions import with_circumstances
from thor_stream.store import orbits

CLOUD_COLUMNS = ("lead_id", "mjd_utc", "ra_deg", "dec_deg", "v_mag", "distance_au")


def chosen(desk: Desk, names: Sequence[int | str] = ()) -> tuple[pd.DataFrame, list[str]]:
    """The named orbits and the ids of the named leads. With no name, all live orbits."""
    with desk.store.snapshot():
        subjects = list(dict.fromkeys(resolve(desk, name) for name in names))
        table = orbits.read_orbits(desk.store, [each for each in subjects if isinstance(each, int)] if names else None)
    for orbit_id in table["orbit_id"][table["state"] == "withdrawn"]:
        raise InputError(f"Orbit {orbit_id} was withdrawn. `thor-stream export orbits` lists those that stand.")
    return table, [each for each in subjects if isinstance(each, str)]


def of_leads(desk: Desk, lead_ids: list[str], observatory: str, mjd_utc: np.ndarray, field_deg: float) -> pd.DataFrame:
    """The best centre for a field, and the chance that it holds the lead. The lead's id is also its orbit_id."""
    table = leads.lead_ephemeris(desk.store, lead_ids, observatory, mjd_utc, field_deg)
    table.insert(0, "orbit_id", table["lead_id"])
    return with_circumstances(table, observatory)


def clouds(desk: Desk, lead_ids: list[str], observatory: str, mjd_utc: np.ndarray, samples: int) -> pd.DataFrame:
    """Equally likely places of each lead at each time."""
    if not lead_ids:
        raise InputError("Only a lead has a cloud of positions. Name one with --orbit, as in --orbit L12.")
    parts = [leads.lead_cloud(desk.store, lead_id, observatory, mjd_utc, samples) for lead_id in lead_ids]
    return pd.concat(parts, keys=lead_ids, names=["lead_id", None]).reset_index(0).reset_index(drop=True)
