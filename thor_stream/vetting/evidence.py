"""What takes an orbit's detections, its neighbours or the planets to measure. It is done when the orbit changes."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from thor_stream.columns import EVIDENCE_COLUMNS, STATE_COLUMNS
from thor_stream.fitting.members import SAME_EXPOSURE_DAYS
from thor_stream.vetting.approaches import find_approaches
from thor_stream.vetting.classes import giant_planet_at
from thor_stream.vetting.crowds import find_crowds
from thor_stream.vetting.followers import Bodies, find_followers
from thor_stream.vetting.horizon import is_unobservable
from thor_stream.vetting.light_curves import measure_light_curves
from thor_stream.vetting.members import Members, members_of
from thor_stream.vetting.settings import VettingSettings

_ROUNDING_DAYS = 1e-7  # so that visits exactly 30 minutes apart are not thinned at the whim of the last digit
_MOST_CLOSE = 2  # of a group: a second position gives a rate, a third confirms it, and more add nothing
_TRACK_COLUMNS = ("seen_mjd_utc", "seen_ra_deg", "seen_dec_deg", "ra_rate_deg_day", "dec_rate_deg_day")


class Neighbours(NamedTuple):
    """What else is in the sky, besides the orbits that are being measured."""

    orbits: pd.DataFrame | None = None
    """Earlier ones: orbit_id, mjd_tdb, the state, h_mag, n_obs, and the evidence of where and how they were seen."""
    catalog: np.ndarray | None = None
    """Of CATALOG_DTYPE, near the epoch of the orbits."""
    designations_of: Callable[[Iterable[int]], Mapping[int, str]] = lambda _: {}


def gather(orbits: pd.DataFrame, linkages: pd.DataFrame, settings: VettingSettings) -> pd.DataFrame:
    """The orbit_id and EVIDENCE_COLUMNS of each orbit. The linkages may have a boolean column `stationary`."""
    return gather_among(orbits, linkages, settings, Neighbours())[0]


def gather_among(
    orbits: pd.DataFrame, linkages: pd.DataFrame, settings: VettingSettings, neighbours: Neighbours
) -> tuple[pd.DataFrame, list[tuple[int, str, str]]]:
    """As `gather`, and the orbit_id, follows and follows_how of the earlier orbits that prove to be in a crowd."""
    members = members_of(orbits, linkages)
    columns = find_approaches(orbits) | count_visits(members, settings) | _last_nights(members)
    columns |= measure_light_curves(orbits, members, columns["moid_au"]) | {"moon_of": giant_planet_at(orbits)}
    columns["n_unobservable"] = members.tally(is_unobservable(members.linkages))
    follows, how, orbit_ids = _compare(orbits, columns, members, neighbours)
    columns |= {"follows": follows[: len(orbits)], "follows_how": how[: len(orbits)]}
    typed = {name: pd.Series(columns[name], dtype=kind) for name, kind in EVIDENCE_COLUMNS.items()}
    earlier = len(orbits) + np.flatnonzero(follows[len(orbits) :] != "")
    evidence = pd.DataFrame({"orbit_id": orbits["orbit_id"].to_numpy()} | typed)
    return evidence, list(zip(orbit_ids[earlier].tolist(), follows[earlier], how[earlier]))


def followers_of_catalog(orbits: pd.DataFrame, linkages: pd.DataFrame, known: Neighbours) -> list[tuple[int, str, str]]:
    """The orbit_id, follows and follows_how of the orbits that follow an object of the catalogue."""
    rows, members = np.arange(len(orbits)), members_of(orbits, linkages)
    found = _followers(orbits, np.zeros(len(orbits), dtype=bool), rows, members, orbits["rms_arcsec"], known)
    return [(int(orbits["orbit_id"].iloc[row]), name, words) for row, name, words in found]


def count_visits(members: Members, settings: VettingSettings) -> dict[str, np.ndarray]:
    """Keep each orbit's first moving detection, then each next one that is long enough after the last one kept."""
    is_stationary = members.column("stationary") == 1
    mjd, sizes = members.mjd_utc[~is_stationary], members.tally(~is_stationary)
    ends = np.cumsum(sizes)
    separated, close, in_group = np.zeros((3, len(sizes)), dtype=np.int64)
    last_kept, rows, at = np.full(len(sizes), -np.inf), np.flatnonzero(sizes), ends - sizes
    while len(rows):
        times = mjd[at[rows]]
        keep = times - last_kept[rows] >= settings.separation_minutes / 1440 - _ROUNDING_DAYS
        adds = ~keep & (times - mjd[at[rows] - 1] > SAME_EXPOSURE_DAYS) & (in_group[rows] < _MOST_CLOSE)
        separated[rows] += keep
        close[rows] += adds
        in_group[rows] = (in_group[rows] + adds) * ~keep
        last_kept[rows[keep]] = times[keep]
        at[rows] += 1
        rows = rows[at[rows] < ends[rows]]
    return {
        "separation_minutes": np.full(len(sizes), settings.separation_minutes),
        "n_separated": separated,
        "n_close": close,
        "n_stationary": members.tally(is_stationary),
    }


def _last_nights(members: Members) -> dict[str, np.ndarray]:
    starts, stops = members.recent()
    rows = np.flatnonzero(starts < stops)
    seen = np.stack([members.mjd_utc, members.column("ra_deg"), members.column("dec_deg")])
    last, moved = np.full((2, 3, members.n_orbits), np.nan)
    last[:, rows] = seen[:, stops[rows] - 1]
    moved[:, rows] = last[:, rows] - seen[:, starts[rows]]
    days = np.where(moved[0] > 0, moved[0], np.nan)
    return dict(zip(_TRACK_COLUMNS, [*last, ((moved[1] + 180) % 360 - 180) / days, moved[2] / days]))


def _compare(
    orbits: pd.DataFrame, columns: dict[str, np.ndarray], members: Members, neighbours: Neighbours
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The follows, follows_how and orbit_id of the orbits, and then of the earlier ones."""
    # An orbit that another stands for is one object with it, and must not count against it.
    is_twin = orbits.reindex(columns=["same_object_as"])["same_object_as"].notna().to_numpy()
    tracks = orbits[["orbit_id", "mjd_tdb", *STATE_COLUMNS, "h_mag", "n_obs"]].reset_index(drop=True)
    tracks = tracks.assign(**{name: np.where(is_twin, np.nan, columns[name]) for name in _TRACK_COLUMNS})
    if neighbours.orbits is not None and len(neighbours.orbits):
        tracks = pd.concat([tracks, neighbours.orbits[tracks.columns]], ignore_index=True)
    orbit_ids = tracks["orbit_id"].to_numpy()
    follows, how = np.full((2, len(tracks)), "", dtype=object)

    sizes, others = find_crowds(tracks)
    for row in np.flatnonzero(sizes).tolist():
        follows[row] = str(orbit_ids[others[row]])
        how[row] = f"shares its motion with a crowd of {sizes[row]}, such as orbit {follows[row]}"

    takes_part = (sizes == 0) & tracks["seen_mjd_utc"].notna().to_numpy()
    judged = np.flatnonzero(takes_part[: len(orbits)])
    for row, name, words in _followers(tracks, takes_part, judged, members, orbits["rms_arcsec"], neighbours):
        follows[row], how[row] = name, words
    return follows, how, orbit_ids


def _followers(
    tracks: pd.DataFrame,
    may_lead: np.ndarray,
    judged: np.ndarray,
    members: Members,
    rms_arcsec: pd.Series,
    neighbours: Neighbours,
) -> Iterator[tuple[int, str, str]]:
    """The row, follows and follows_how of each."""
    found = find_followers(_bodies(tracks, may_lead, neighbours.catalog), judged, members, rms_arcsec.to_numpy(float))
    orbit_ids = tracks["orbit_id"].to_numpy()
    object_ids = neighbours.catalog["object_id"] if neighbours.catalog is not None else np.empty(0, np.int64)
    known = [int(object_ids[leader - len(tracks)]) for _, leader, _ in found if leader >= len(tracks)]
    designations = neighbours.designations_of(known) if known else {}
    for row, leader, words in found:
        if leader < len(tracks):
            yield row, str(orbit_ids[leader]), f"{words} orbit {orbit_ids[leader]}"
        else:
            name = designations[int(object_ids[leader - len(tracks)])]
            name = f"({name})" if name.isdigit() else name  # bare, a number would pass for one of our ids
            yield row, name, f"{words} the catalogue's {name}"


def _bodies(tracks: pd.DataFrame, may_lead: np.ndarray, catalog: np.ndarray | None) -> Bodies:
    """A catalogue object outranks every orbit. Among those, more detections rank higher, and then a lower id."""
    rank = np.empty(len(tracks))
    rank[np.lexsort((-tracks["orbit_id"].to_numpy(), tracks["n_obs"].to_numpy()))] = np.arange(len(tracks))
    states, epochs, h_mag = (tracks[names].to_numpy(float) for names in (list(STATE_COLUMNS), "mjd_tdb", "h_mag"))
    bodies = Bodies(states, epochs, h_mag, np.where(may_lead, rank, np.nan))
    if catalog is None:
        return bodies
    known = Bodies(catalog["state"], catalog["mjd_tdb"], catalog["h_mag"], np.full(len(catalog), np.inf))
    return Bodies(*map(np.concatenate, zip(bodies, known)))
