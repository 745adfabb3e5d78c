"""Learns each site's errors from a bounded sample of the orbits that are sure, and gives them to the pool."""

from collections.abc import Callable

import numpy as np

from thor_stream.astro.constants import ARCSEC, DAY_S
from thor_stream.astro.site_errors import SiteErrors
from thor_stream.fitting.linearised import linearise
from thor_stream.fitting.variance_components import Sample, estimate_errors
from thor_stream.linking.pool import Pool
from thor_stream.linking.results import History
from thor_stream.linking.run import Run
from thor_stream.linking.sky_index import SkyIndex
from thor_stream.linking.tracks.arrays import Tracks, owners_of, pick, replaced
from thor_stream.linking.tracks.growth import SECURE_SIGNIFICANCE
from thor_stream.linking.tracks.rivals import settle

_MEMBERS_PER_SITE = 8000  # they fix a scale to 1%, and its tail to 3%
_NEAREST_TRACKS = 30  # are always in the sample: they are the fast ones, which alone show a timing error
# Most clocks are good to a second, but a few are tens of seconds off, and only a close object shows it.
_DOUBTFUL_CLOCK_SECONDS = 5.0
_UNKNOWN_SHARE = 0.2  # a pilot search is made when this much of what is fresh comes from sites not met before
_FEWEST_TRACKS = 3  # so that one odd orbit is not the median
_TRIAL_SCALE = 4.0  # a search finds some orbits with errors 4 times too small, so a second try reaches 16
# Errors that grow by more than this had cut off the worst residuals, so the orbits are grown and measured again.
_CUT_OFF_FACTOR = 1.5
_CUT_OFF_SHARE = 0.05  # of the members: for fewer, another round is not worth its time
_MOST_ROUNDS = 4  # each may widen the errors by half or more
_NEGLIGIBLE = 0.05  # a smaller share of change in the errors is not worth fitting every orbit again
_BEYOND_CATALOG = 3.0  # new objects are fainter than known ones, but their errors are not this many times as large
_USUAL_ARCSEC_PER_S = 0.01  # a main-belt asteroid's rate at opposition


def learn_before_search(
    run: Run, history: History, unfit: np.ndarray, pilot_search: Callable[[SkyIndex], Tracks]
) -> None:
    """Learn the errors of sites not met before. The rows in `unfit` start no orbit."""
    pool, believed = run.pool, run.pool.site_errors
    unknown = np.array([site.detections == 0 for site in believed], bool)
    if not run.settings.errors.learn or unknown[pool.site[pool.fresh]].sum() <= _UNKNOWN_SHARE * pool.fresh.sum():
        return
    index = run.index(np.flatnonzero(~pool.mask(unfit)))
    tracks = _trusted(settle(run, pilot_search(index), index))
    if len(tracks.orbits) < _FEWEST_TRACKS and 2 * len(tracks.members) < len(index.entries):
        pool.set_errors([site._replace(scale=_TRIAL_SCALE) if new else site for site, new in zip(believed, unknown)])
        index = run.reindex(index)
        tracks = _trusted(settle(run, pilot_search(index), index))
    pool.set_errors(_learned(run, history, tracks, index))


def learn_after_search(run: Run, history: History, tracks: Tracks, index: SkyIndex) -> bool:
    """Learn again, from orbits of every kind. Returns whether the pool's errors changed enough to matter."""
    pool, used, tracks = run.pool, run.pool.site_errors, _trusted(tracks)
    if not run.settings.errors.learn or len(tracks.orbits) == 0:
        return False
    learned = _learned(run, history, tracks, index)
    changed = abs(np.log(_growth(used, learned, tracks))).max(axis=1) > _NEGLIGIBLE
    pool.set_errors(
        [
            new if change else old._replace(stated_arcsec=new.stated_arcsec, detections=new.detections, tail=new.tail)
            for old, new, change in zip(used, learned, changed)
        ]
    )
    return bool(changed.any())


def _trusted(tracks: Tracks) -> Tracks:
    return pick(tracks, tracks.orbits["significance"] >= SECURE_SIGNIFICANCE)


def _learned(run: Run, history: History, tracks: Tracks, index: SkyIndex) -> list[SiteErrors]:
    """It may leave any errors in the pool."""
    pool, tracks = run.pool, _sampled(run.pool, tracks)
    learned = believed = pool.given_errors()
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        if len(tracks.orbits) == 0:
            break
        tracks, start = _with_doubtful_clocks(run, tracks, index)
        learned = estimate_errors(_as_sample(pool, tracks), believed, start)
        learned = [old if _is_belied(new, history) else new for old, new in zip(believed, learned)]
        cut_off = _growth(pool.site_errors, learned, tracks).max(axis=1) > _CUT_OFF_FACTOR
        if cut_off[pool.site[tracks.members["row"]]].mean() < _CUT_OFF_SHARE or not rounds_left:
            break
        pool.set_errors(learned)
        index = run.reindex(index)
        tracks = _trusted(settle(run, run.extend(tracks, index), index))
    return learned


def _with_doubtful_clocks(run: Run, tracks: Tracks, index: SkyIndex) -> tuple[Tracks, list[SiteErrors]]:
    """The tracks, of which the close ones have taken what a wrong clock kept out, and errors that allow for that."""
    places = np.flatnonzero(tracks.orbits["nearest"] < run.settings.fit.n_body_distance_au)
    close, seconds = pick(tracks, places), _DOUBTFUL_CLOCK_SECONDS if len(places) else 0.0
    close.orbits["least_sigma_days"] = seconds / DAY_S
    close = run.refit(close, index)
    close.orbits["least_sigma_days"], sound = 0, close.orbits["count"] > 0
    start = [site._replace(timing_seconds=max(site.timing_seconds, seconds)) for site in run.pool.site_errors]
    return replaced(tracks, places[sound], pick(close, sound)), start


def _is_belied(site: SiteErrors, history: History) -> bool:
    """Where a catalogue takes the real objects, the orbits that are left may all be comets or artefacts."""
    usual_arcsec = np.hypot(site.sigma_arcsec, site.timing_seconds * _USUAL_ARCSEC_PER_S)
    shown_arcsec = max(history.catalog_scatter_arcsec.get(site.observatory, np.inf), site.stated_arcsec / 2)
    return bool(usual_arcsec > _BEYOND_CATALOG * shown_arcsec)


def _growth(old: list[SiteErrors], new: list[SiteErrors], tracks: Tracks) -> np.ndarray:
    """Each site's factors of change: for a precise, a usual and a poor detection, of a slow and the closest object."""
    usual, fastest = (
        np.array([site.stated_arcsec for site in new])[:, None],
        max(1 / tracks.orbits["nearest"].min(), 10),
    )
    stated = np.nan_to_num(usual, nan=1.0) * np.tile([0.5, 1, 2], 2)
    rate = _USUAL_ARCSEC_PER_S * np.repeat([1, fastest], 3)
    before, after = (
        np.hypot(np.hypot(scale * stated, floor), timing * rate)
        for scale, floor, timing in (np.array([site.model for site in sites]).T[:, :, None] for sites in (old, new))
    )
    return after / before


def _sampled(pool: Pool, tracks: Tracks) -> Tracks:
    """Tracks from all over the sky, until each site has members enough."""
    count, owners = len(tracks.orbits), owners_of(tracks)
    turn = np.arange(count) * ((5**0.5 - 1) / 2) % 1  # any run of these is evenly spread
    turn[np.argsort(tracks.orbits["distance"], kind="stable")[:_NEAREST_TRACKS]] = -1
    site = pool.site[tracks.members["row"]]
    share = _MEMBERS_PER_SITE / np.bincount(site)[site]
    return pick(tracks, np.unique(owners[turn[owners] < share]))


def _as_sample(pool: Pool, tracks: Tracks) -> Sample:
    rows, fits = tracks.members["row"], linearise(pool.observations, tracks.orbits, tracks.members)
    late = np.hypot(*fits.rates.T) * pool.clock_seconds(rows) / DAY_S
    return Sample(
        fits=fits,
        orbit=owners_of(tracks),
        site=pool.site[rows],
        night=pool.observations["night"][rows],
        stated_arcsec=pool.detections.iloc[rows][["sigma_ra_arcsec", "sigma_dec_arcsec"]].to_numpy(float),
        along_arcsec=np.hypot(pool.observations["sigma_trail"][rows], late) / ARCSEC,
    )
