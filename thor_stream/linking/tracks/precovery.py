"""Searches the archive for an orbit's detections, as far back and ahead as its covariance makes a match meaningful."""

import math

import numpy as np
import pandas as pd

from thor_stream.astro.compiled import kernel
from thor_stream.astro.constants import ARCSEC, DEGREE
from thor_stream.astro.frames import sky_angles
from thor_stream.astro.observers import locate_observers
from thor_stream.astro.vectors import put
from thor_stream.fitting.records import OBSERVATION, Fitter
from thor_stream.linking.parallel import batches_of
from thor_stream.linking.pool import in_standard_order
from thor_stream.linking.results import Archive
from thor_stream.linking.run import Run, stage_inputs
from thor_stream.linking.sky_index import SkyIndex, index_sky
from thor_stream.linking.tracks.arrays import Tracks, joined, owners_of, pick
from thor_stream.linking.tracks.growth import Grower, StageInputs, new_workspace
from thor_stream.linking.tracks.matching import is_meaningful, predict, sky_path_of
from thor_stream.linking.tracks.rivals import settle

_MOST_ROUNDS = 8
_ASSUMED_LOG_DENSITY = math.log(100 / DEGREE**2)  # high, to leave wide ellipses until the orbit is better
_MEASUREMENT_SLACK = 8 * ARCSEC
_BATCH = 200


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
    return moments, index_sky(moments, np.arange(len(moments)), np.zeros(len(moments), bool))


@kernel
def _aim(fitter: Fitter, grower: Grower, orbits: np.ndarray, cones: np.ndarray) -> None:
    index, gate = grower.sky, grower.attribute
    for k in range(len(orbits)):
        predict(fitter, orbits[k], index, 0, len(index.site_nights))
        for site_night in range(len(index.site_nights)):
            first, last = index.site_nights[site_night].first_row, index.site_nights[site_night].last_row
            path = sky_path_of(
                fitter.variationals[site_night], fitter.observations[first], fitter.observations[last], gate.slack
            )
            if is_meaningful(path, _ASSUMED_LOG_DENSITY, gate):
                travel = math.sqrt(path.rate_east**2 + path.rate_north**2) * path.half_days
                put(cones[k, site_night], 0, path.centre)
                cones[k, site_night, 3] = 5 * math.sqrt(path.ellipse.ee + path.ellipse.nn) + travel + path.pad


def aim(inputs: StageInputs, orbits: np.ndarray) -> pd.DataFrame:
    """The cones to fetch for some orbits."""
    fitter, grower, _ = new_workspace(inputs)
    cones = np.full((len(orbits), len(inputs.sky.site_nights), 4), np.nan)
    _aim(fitter, grower, orbits, cones)
    aimed = np.isfinite(cones[..., 3])
    ra_deg, dec_deg = sky_angles(cones[aimed][:, :3])
    night, radius_deg = (
        inputs.sky.site_nights["night"][np.nonzero(aimed)[1]],
        (cones[aimed][:, 3] + _MEASUREMENT_SLACK) / DEGREE,
    )
    return pd.DataFrame({"night": night, "ra_deg": ra_deg, "dec_deg": dec_deg, "radius_deg": radius_deg})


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
        found = archive.near(pd.concat(run.map(aim, inputs, batches), ignore_index=True))
        found = found[~found["obs_id"].isin(run.pool.detections["obs_id"])]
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
