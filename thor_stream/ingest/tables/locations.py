"""Where observers in space and roving observers were, from ADES's `sys`, `ctr` and `pos1` to `pos3`."""

import erfa
import numpy as np
import pandas as pd

from thor_stream.astro.constants import AU_KM
from thor_stream.astro.observers import CENTRES, centre_km, from_earth_fixed
from thor_stream.astro.sites import is_moving
from thor_stream.columns import OBSERVER_COLUMNS
from thor_stream.ingest.tables import values
from thor_stream.ingest.tables.raw import RawDetections

UNPLACED = "Observations from a spacecraft or a roving observer that do not give its position, left out"

_POSITION = ("pos1", "pos2", "pos3")
_KM_PER = {"ICRF_KM": 1.0, "ICRF_AU": AU_KM}
_ON_EARTH = ("WGS84", "ITRF")
_GEOCENTRE = 399
_LEAST_KM, _HIGHEST_KM = 6340, 6480  # from under the polar sea to above any balloon
_FARTHEST_KM = 200 * AU_KM


def observer_positions(raw: RawDetections, codes: pd.Series, mjd_utc: np.ndarray) -> dict[str, np.ndarray]:
    """OBSERVER_COLUMNS, if any row is from a moving site. A fixed site's code says where it is, so its rows get NaN."""
    moving = codes.isin([code for code in codes.unique() if is_moving(code)]).to_numpy()
    if not moving.any():
        return {}
    km = np.column_stack([raw.numbers(name) for name in OBSERVER_COLUMNS])
    if raw.columns.keys() >= {"sys", *_POSITION}:
        km = np.where(np.isnan(km), _from_ades(raw, moving, mjd_utc), km)
    km[~moving] = np.nan
    rows = raw.rows.index.to_series()
    raw.reading.pass_over(rows, moving & np.isnan(km).any(axis=1) & ~rows.isin(raw.reading.bad_rows), UNPLACED)
    distance = np.linalg.norm(np.clip(km, -_FARTHEST_KM, _FARTHEST_KM), axis=1)
    cause = "the observer would be inside the Earth, or beyond 200 au. Check the unit of its position."
    raw.reading.refuse(rows, (distance < _LEAST_KM) | (distance >= _FARTHEST_KM), lambda _: cause)
    raw.reading.count("Rows from a spacecraft or a roving observer, with its position", np.isfinite(distance).sum())
    return dict(zip(OBSERVER_COLUMNS, km.T))


def _from_ades(raw: RawDetections, moving: np.ndarray, mjd_utc: np.ndarray) -> np.ndarray:
    reading, cells = raw.reading, raw.cells("sys")
    system = np.where(moving, values.as_text(cells).str.upper().to_numpy(object), "")
    given = np.column_stack([raw.numbers(name) for name in _POSITION])
    centre = np.nan_to_num(raw.numbers("ctr"), nan=_GEOCENTRE)
    on_earth, in_space = np.isin(system, _ON_EARTH), np.isin(system, list(_KM_PER))
    known = ", ".join([*_ON_EARTH, *_KM_PER])
    reading.refuse(cells, (system != "") & ~on_earth & ~in_space, lambda value: f"sys is {value}. Use one of {known}.")
    reading.refuse(
        cells,
        (on_earth & (centre != _GEOCENTRE)) | (in_space & ~np.isin(centre, list(CENTRES))),
        lambda value: f"the position in {value} is not from the Earth's centre. Give it with ctr {_GEOCENTRE}.",
    )
    whole = np.isfinite(given).all(axis=1)
    reading.refuse(cells, (system != "") & ~whole, lambda value: f"sys is {value}, so give pos1, pos2 and pos3.")

    km, whole = np.full(given.shape, np.nan), whole & np.isfinite(mjd_utc)
    for name, per_unit in _KM_PER.items():
        for body in CENTRES:
            if (rows := (system == name) & (centre == body) & whole).any():
                km[rows] = given[rows] * per_unit + centre_km(body, mjd_utc[rows])
    if (rows := on_earth & whole).any():
        fixed = _earth_fixed_km(given[rows], system[rows] == "WGS84")
        astray = np.zeros(len(rows), bool)
        astray[rows] = ~(np.linalg.norm(fixed, axis=1) < _HIGHEST_KM)
        reading.refuse(cells, astray, lambda value: f"the position in {value} is no place on Earth. Check pos2, pos3.")
        km[rows] = from_earth_fixed(fixed, mjd_utc[rows])
    return km


def _earth_fixed_km(given: np.ndarray, is_geodetic: np.ndarray) -> np.ndarray:
    """After the east longitude, WGS84 has latitude and height in metres. ITRF has km from the axis and the equator."""
    longitude, second, third = np.radians(given[:, 0]), given[:, 1], given[:, 2]
    geodetic = erfa.gd2gc(erfa.WGS84, longitude, np.radians(second), third) / 1000
    geodetic[abs(second) > 90] = np.nan
    cylindrical = np.column_stack([second * np.cos(longitude), second * np.sin(longitude), third])
    return np.where(is_geodetic[:, None], geodetic, cylindrical)
