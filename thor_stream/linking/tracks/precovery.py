"""Searches the archive for an orbit's detections, as far back and ahead as its covariance makes a match meaningful."""

import math

import numpy as np
import pandas as pd

from thor_stream.astro.compiled import kernel
from thor_stream.astro.constants import ARCSEC, DEGREE, EARTH_RADIUS, EARTH_SPIN, GM_SUN
from thor_stream.astro.frames import sky_angles
from thor_stream.astro.observers import locate_observers
from thor_stream.astro.sites import is_moving
from thor_stream.astro.vectors import put, unit, widened
from thor_stream.fitting.error_model import Ellipse
from thor_stream.fitting.records import Fitter
from thor_stream.linking.parallel import batches_of
from thor_stream.linking.pool import in_standard_order, mag_frequencies, to_observations
from thor_stream.linking.results import Archive
from thor_stream.linking.run import Run, stage_inputs
from thor_stream.linking.sky_index import SkyIndex, index_sky
from thor_stream.linking.tracks.arrays import Tracks, joined, owners_of, pick
from thor_stream.linking.tracks.growth import Grower, StageInputs, new_workspace
from thor_stream.linking.tracks.matching import MATCH, Swath, gather, is_meaningful, predict, swath_of
from thor_stream.linking.tracks.placed import index_sight_lines
from thor_stream.linking.tracks.rivals import settle

_MOST_ROUNDS = 8  # each gain about doubles the arc
_ASSUMED_LOG_DENSITY = math.log(100 / DEGREE**2)  # Rubin's, to leave wide ellipses until the orbit is better
_SIGMAS, _ASSUMED_SIGMA = 5.0, 2 * ARCSEC  # the archive's errors are not known until it is read
_BATCH, _SWATHS_AT_ONCE = 200, 5000
_WORTH_SIFTING = 10_000  # detections; fewer cost less in the pool than a second preparation does

# A Swath through one archived night, in a third of the room.
SWATH = np.dtype(
    [("night", "i4"), ("centre", "f4", 3), *((name, "f4") for name in ("rate_east", "rate_north", "width", "height"))]
)


def _archive_nights(archive: Archive) -> tuple[np.ndarray, SkyIndex]:
    """The first and last moments of each archived night, as observations of nothing, and their index."""
    nights = archive.nights()
    codes = np.repeat(["500" if is_moving(code) else code for code in nights["observatory"]], 2)
    ends = locate_observers(codes, nights[["first_mjd_utc", "last_mjd_utc"]].to_numpy(float).ravel())
    anywhere, numbers = np.tile([1.0, 0.0, 0.0], (len(codes), 1)), np.repeat(nights["night"].to_numpy(), 2)
    moments, index = index_sight_lines(ends.mjd_tdb, ends.states[:, :3], anywhere, numbers, _ASSUMED_SIGMA)
    half = index.nights["half_days"]  # between its ends a site swings about the Earth, and the Earth about the Sun
    index.nights["observer_stray"] += EARTH_RADIUS * np.minimum((EARTH_SPIN * half) ** 2 / 2, 2) + GM_SUN * half**2 / 2
    return moments, index


@kernel
def _aim(fitter: Fitter, grower: Grower, orbits: np.ndarray, swaths: np.ndarray) -> None:
    index, gate = grower.sky, grower.attribute
    for k in range(len(orbits)):
        predict(fitter, orbits[k], index)
        for night in range(len(index.nights)):
            kept, half = swaths[k, night], index.nights[night].half_days
            swath = swath_of(orbits[k], fitter.variationals[night], index, night, 0.0, half, gate)
            if is_meaningful(swath, _ASSUMED_LOG_DENSITY, gate):
                put(kept.centre, 0, swath.centre)
                kept.night, kept.rate_east, kept.rate_north = night, swath.rate_east, swath.rate_north
                kept.width, kept.height = swath.half_width, swath.half_height


def aim(inputs: StageInputs, orbits: np.ndarray) -> np.ndarray:
    """The swaths to fetch for some orbits."""
    fitter, grower, _ = new_workspace(inputs._replace(attribute=inputs.attribute._replace(sigmas=_SIGMAS)))
    swaths = np.zeros((len(orbits), len(inputs.sky.nights)), SWATH)
    _aim(fitter, grower, orbits, swaths)
    return swaths[swaths["width"] > 0]


@kernel
def _mark_inside(
    index: SkyIndex, night: int, days: float, half: float, swaths: np.ndarray, matches: np.ndarray, inside: np.ndarray
) -> None:
    for kept in swaths:
        east, north, unused = 1.0 * kept.rate_east, 1.0 * kept.rate_north, Ellipse(0.0, 0.0, 0.0)
        swath = Swath(unit(widened(kept.centre)), east, north, days, half, 1.0 * kept.width, 1.0 * kept.height, unused)
        for match in matches[: gather(index, night, swath, matches, 0)]:
            inside[match.row] = True


def mark_inside(index: SkyIndex, night: int, days: float, half: float, swaths: np.ndarray, inside: np.ndarray) -> None:
    _mark_inside(index, night, days, half, swaths, np.empty(len(inside), MATCH), inside)


def _on_paths(found: pd.DataFrame, ends: SkyIndex, swaths: np.ndarray) -> np.ndarray:
    """A mask of the detections that lie where some orbit was at their time. The swaths are in order of night."""
    observations, inside = to_observations(found, mag_frequencies(found.iloc[:0])), np.zeros(len(found), bool)
    index = index_sky(observations, np.arange(len(found)))
    for night, archived in enumerate(np.searchsorted(ends.nights["night"], index.nights["night"])):
        first, stop = np.searchsorted(swaths["night"], [archived, archived + 1])
        times = ends.mjd_tdb[archived] - index.mjd_tdb[night], ends.nights["half_days"][archived]
        mark_inside(index, night, *times, swaths[first:stop], inside)
    return inside


def _fetch(archive: Archive, ends: SkyIndex, swaths: np.ndarray) -> pd.DataFrame:
    """The archive gives whole cells, and for many orbits that is most of it. So it is sifted a few nights at a time."""
    swaths, parts = np.take(swaths, np.argsort(swaths["night"], kind="stable")), []
    starts = np.flatnonzero(np.diff(swaths["night"], prepend=-1))
    for own in np.split(swaths, starts[1:][np.diff(starts // _SWATHS_AT_ONCE) > 0]):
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
