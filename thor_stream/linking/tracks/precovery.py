"""Searches the archive for an orbit's detections, as far back and ahead as its covariance makes a match meaningful."""

import math

import numpy as np
import pandas as pd

from thor_stream.astro.compiled import kernel
from thor_stream.astro.constants import ARCSEC, DEGREE
from thor_stream.astro.frames import sky_angles
from thor_stream.astro.observers import locate_observers
from thor_stream.astro.vectors import dot, put, tangent_axes, unit, widened
from thor_stream.fitting.records import OBSERVATION, Fitter
from thor_stream.linking.parallel import batches_of
from thor_stream.linking.pool import in_standard_order, mag_frequencies, to_observations
from thor_stream.linking.results import Archive
from thor_stream.linking.run import Run, stage_inputs
from thor_stream.linking.sky_index import SkyIndex, box_around, count_runs, index_sky, run_in_box
from thor_stream.linking.tracks.arrays import Tracks, joined, owners_of, pick
from thor_stream.linking.tracks.growth import Grower, StageInputs, new_workspace
from thor_stream.linking.tracks.matching import is_meaningful, predict, sky_path_of
from thor_stream.linking.tracks.rivals import settle

_MOST_ROUNDS = 8
_ASSUMED_LOG_DENSITY = math.log(100 / DEGREE**2)  # high, to leave wide ellipses until the orbit is better
_MEASUREMENT_SLACK = 8 * ARCSEC
_CONE_SIGMAS = 5.0
_BATCH, _CONES_AT_ONCE = 200, 5000
_WORTH_SIFTING = 10_000  # detections

# Where an orbit may be in one archived night: a box of these half-sides, that moves through the middle of the night.
CONE = np.dtype(
    [
        ("night", "i4"),
        ("centre", "f4", 3),
        *((name, "f4") for name in ("rate_east", "rate_north", "width", "height")),
    ]
)


def _archive_nights(archive: Archive) -> tuple[np.ndarray, SkyIndex]:
    """The first and last moments of each archived night, as observations of nothing, and their index."""
    nights = archive.nights()
    codes = np.repeat(nights["observatory"].to_numpy(str), 2)
    observers = locate_observers(codes, nights[["first_mjd_utc", "last_mjd_utc"]].to_numpy(float).ravel())
    moments = np.zeros(len(codes), OBSERVATION)
    moments["mjd_tdb"], moments["observer"] = observers.mjd_tdb, observers.states[:, :3]
    moments["night"], moments["site"] = (
        np.repeat(nights["night"].to_numpy(), 2),
        np.unique(codes, return_inverse=True)[1],
    )
    return moments, index_sky(moments, np.arange(len(moments)))


@kernel
def _aim(fitter: Fitter, grower: Grower, orbits: np.ndarray, cones: np.ndarray) -> None:
    index, gate = grower.sky, grower.attribute
    for k in range(len(orbits)):
        predict(fitter, orbits[k], index, 0, len(index.nights))
        for night in range(len(index.nights)):
            first, last = index.nights[night].first_row, index.nights[night].last_row
            path = sky_path_of(
                fitter.variationals[night], fitter.observations[first], fitter.observations[last], gate.slack
            )
            if is_meaningful(path, _ASSUMED_LOG_DENSITY, gate):
                cone, pad = cones[k, night], path.pad + _MEASUREMENT_SLACK
                put(cone.centre, 0, path.centre)
                cone.night, cone.rate_east, cone.rate_north = night, path.rate_east, path.rate_north
                cone.width = _CONE_SIGMAS * math.sqrt(path.ellipse.ee) + pad
                cone.height = _CONE_SIGMAS * math.sqrt(path.ellipse.nn) + pad


def aim(inputs: StageInputs, orbits: np.ndarray) -> np.ndarray:
    """The cones to fetch for some orbits."""
    fitter, grower, _ = new_workspace(inputs)
    cones = np.zeros((len(orbits), len(inputs.sky.nights)), CONE)
    _aim(fitter, grower, orbits, cones)
    return cones[cones["width"] > 0]


@kernel
def mark_inside(
    index: SkyIndex, night: int, mjd_tdb: float, half_days: float, cones: np.ndarray, inside: np.ndarray
) -> None:
    for cone in cones:
        centre = unit(widened(cone.centre))
        east, north = tangent_axes(centre)
        width, height = cone.width + abs(cone.rate_east) * half_days, cone.height + abs(cone.rate_north) * half_days
        box = box_around(centre, width, height)
        for run in range(count_runs(box)):
            start, stop = run_in_box(index, night, box, run)
            for entry in index.entries[start:stop]:
                seen = widened(entry.direction)
                days = index.mjd_tdb[night] + entry.days - mjd_tdb
                along, across = dot(seen, east) - cone.rate_east * days, dot(seen, north) - cone.rate_north * days
                inside[entry.row] |= abs(along) <= cone.width and abs(across) <= cone.height


def _on_paths(found: pd.DataFrame, ends: SkyIndex, cones: np.ndarray) -> np.ndarray:
    """A mask of the detections that lie where some orbit was at their time. The cones are in order of night."""
    observations, inside = to_observations(found, mag_frequencies(found.iloc[:0])), np.zeros(len(found), bool)
    index = index_sky(observations, np.arange(len(found)))
    for night, archived in enumerate(np.searchsorted(ends.nights["night"], index.nights["night"])):
        first, stop = np.searchsorted(cones["night"], [archived, archived + 1])
        times = ends.mjd_tdb[archived], ends.nights["half_days"][archived]
        mark_inside(index, night, *times, cones[first:stop], inside)
    return inside


def _fetch(archive: Archive, ends: SkyIndex, cones: np.ndarray) -> pd.DataFrame:
    """The archive gives whole cells, and for many orbits that is most of it. So it is sifted a few nights at a time."""
    cones, parts = np.take(cones, np.argsort(cones["night"], kind="stable")), []
    starts = np.flatnonzero(np.diff(cones["night"], prepend=-1))
    for own in np.split(cones, starts[1:][np.diff(starts // _CONES_AT_ONCE) > 0]):
        about, (ra_deg, dec_deg) = ends.nights[own["night"]], sky_angles(own["centre"].astype(float))
        radius = (
            np.hypot(own["width"], own["height"]) + np.hypot(own["rate_east"], own["rate_north"]) * about["half_days"]
        )
        wanted = {"night": about["night"], "ra_deg": ra_deg, "dec_deg": dec_deg, "radius_deg": radius / DEGREE}
        found = archive.near(pd.DataFrame(wanted))
        parts.append(found[_on_paths(found, ends, own)] if len(found) > _WORTH_SIFTING else found)
    return pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)


def precover(run: Run, tracks: Tracks, seeking: np.ndarray, archive: Archive) -> Tracks:
    """Grow the tracks in a mask from the archive. Each gain narrows the ellipses, so those that gain look again."""
    moments, nights = _archive_nights(archive)
    archived = np.empty(0, np.int64)
    for _ in range(_MOST_ROUNDS if len(moments) else 0):
        seekers = pick(tracks, seeking)
        if len(seekers.orbits) == 0:
            break
        inputs = stage_inputs(moments, nights, run.settings, np.append(moments["mjd_tdb"], seekers.orbits["epoch"]))
        batches = batches_of(seekers.orbits, _BATCH)
        found = _fetch(archive, nights, np.concatenate(run.map(aim, inputs, batches)))
        if len(found) == 0:
            break
        in_pool = run.pool.detections["obs_id"]
        found = found[~found["obs_id"].isin(in_pool[in_pool.isin(found["obs_id"])])]
        archived = np.concatenate([archived, run.pool.add(in_standard_order(found).assign(linked_by="precovery"))])
        held = run.pool.mask(tracks.members["row"])
        if held[archived].all():
            break
        index = run.index(archived[~held[archived]])
        tracks = settle(run, joined([run.extend(seekers, index), tracks]), index)
        gains = ~held[tracks.members["row"]]
        run.counts["precovered"] += int(gains.sum())
        seeking = np.bincount(owners_of(tracks)[gains], minlength=len(tracks.orbits)) > 0
    return tracks
