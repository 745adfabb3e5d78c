"""What the easy tracks teach about chance, before the hard ones are sought."""

import numpy as np

from thor_stream.linking.pool import USUAL_WRONG_MAG_SHARE, Pool
from thor_stream.linking.run import Run
from thor_stream.linking.sky_index import SkyIndex, without
from thor_stream.linking.tracks.arrays import Tracks, joined, owners_of, pick
from thor_stream.linking.tracks.rivals import secure_rows

_WRONG_MAG = 1.0  # rotation and colour seldom put a magnitude this far from its object's mean
_SEEN_AS_WRONG = 0.5  # the share of wrong magnitudes that land so far
_PRIOR_MAGS, _LEAST_WRONG_SHARE = 100, 0.005


def reweigh(run: Run, tracks: Tracks, index: SkyIndex) -> tuple[Tracks, SkyIndex]:
    """A secure track's detection is no stranger to another track, so chance is rarer than it first seemed.

    Returns the tracks with the doubtful ones weighed again, and an index of what no secure track holds.
    """
    secure, doubtful = run.pool.mask(secure_rows(tracks)), ~tracks.orbits["secure"]
    run.pool.discount(secure)
    _learn_wrong_mags(run.pool, pick(tracks, ~doubtful))
    weighed = run.extend(pick(tracks, doubtful), run.index(np.empty(0, np.int64)))
    return joined([pick(tracks, ~doubtful), weighed]), run.reindex(without(index, secure))


def _learn_wrong_mags(pool: Pool, tracks: Tracks) -> None:
    """The fewer of a site's magnitudes are wrong, the more it tells against a detection that its own does not fit."""
    off = np.abs(tracks.members["h_mag"] - tracks.orbits["h_mag"][owners_of(tracks)])
    site, sites = pool.site[tracks.members["row"]], len(pool.site_errors)
    wrong, measured = np.bincount(site, off > _WRONG_MAG, sites), np.bincount(site, np.isfinite(off), sites)
    share = (wrong / _SEEN_AS_WRONG + _PRIOR_MAGS * USUAL_WRONG_MAG_SHARE) / (measured + _PRIOR_MAGS)
    pool.observations["wrong_mag_share"] = np.clip(share, _LEAST_WRONG_SHARE, 0.5)[pool.site]
