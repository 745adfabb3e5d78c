"""The trial of one lead: the filter takes it, and then the likeliest detections of other nights, one at a time."""

from typing import NamedTuple

import numpy as np

from thor_stream.astro.compiled import Record, as_int, kernel
from thor_stream.astro.vectors import minus, norm, vector
from thor_stream.fitting.initial import seed_from_ranges
from thor_stream.fitting.members import add_member, is_enough, same_exposure
from thor_stream.fitting.records import Fitter
from thor_stream.linking.search.pairs.leads import LEAD, Lookout, find_leads, likeliest
from thor_stream.linking.search.pairs.ranging import ESTIMATE, NEARNESS, in_view, sight_at, update
from thor_stream.linking.search.pairs.tracklets import INVERSE_DISTANCES, Tracklet
from thor_stream.linking.tracks.arrays import BY_PAIR

_MOST_SIGHTINGS = 512
_ODDS_TO_FIT, _ODDS_TO_FIT_EARLY = 0.03, 1000.0  # with enough detections for an orbit, and with four
_LEAST_GAIN = 0.1  # a night that lowers the odds by more is not added
_LEAST_PARTNER_GAIN = 3.0
_GOING_ON = 2.0  # a trial goes on to a third night only with this many times the odds that began it
# Once a track is likelier than not, a weak sighting is worth a look for its partner, which may make it a strong one.
_ODDS_TO_LOOK_AHEAD, _WEAK_GAIN, _MOST_LOOKS_AHEAD = 1.0, 1e-3, 48


class Trial(NamedTuple):
    """Scratch space."""

    estimates: np.ndarray  # the one on trial, and the same with one more sighting
    sightings: np.ndarray  # leads of the estimate on trial
    partners: np.ndarray  # of one of those, on its own night
    held: np.ndarray  # the nights that the tracklet has detections of
    visited: np.ndarray  # and those that the track on trial has


def new_trial(nights: int) -> Trial:
    sightings, partners = np.empty((2, _MOST_SIGHTINGS), LEAD)
    return Trial(np.empty(2, ESTIMATE), sightings, partners, np.empty(nights, bool), np.empty(nights, bool))


@kernel
def hold_nights(lookout: Lookout, tracklet: Tracklet, trial: Trial) -> None:
    """Once for each tracklet, before its leads are tried."""
    for night in range(len(trial.held)):
        trial.held[night] = False
        for row in tracklet.rows:
            trial.held[night] |= lookout.observations[row].night == lookout.sky.nights[night].night


@kernel
def _take(lookout: Lookout, tracklet: Tracklet, estimate: Record, lead: Record) -> None:
    update(estimate, tracklet.viewpoint, lookout.observations[lead.row])
    estimate.odds = lead.odds


@kernel
def _find_partner(lookout: Lookout, tracklet: Tracklet, estimate: Record, lead: Record, partners: np.ndarray) -> int:
    """The place of the likeliest other detection on the night of a lead that the estimate has taken, or -1."""
    least = max(_LEAST_PARTNER_GAIN * estimate.odds, _GOING_ON * tracklet.least_odds)
    found = find_leads(lookout, tracklet, estimate, as_int(lead.night), least, partners, 0)
    for partner in partners[:found]:
        if same_exposure(lookout.observations[lead.row], lookout.observations[partner.row]):
            partner.odds = 0.0
    return likeliest(partners, found)


@kernel
def _best_with_partner(lookout: Lookout, tracklet: Tracklet, trial: Trial, found: int) -> int:
    """The place of the sighting that leaves the best odds once its partner is taken too, or -1."""
    best, best_odds, ahead = -1, trial.estimates[0].odds * _LEAST_GAIN, trial.estimates[1]
    for _ in range(min(found, _MOST_LOOKS_AHEAD)):
        place = likeliest(trial.sightings, found)
        sighting = trial.sightings[place]
        trial.estimates[1] = trial.estimates[0]
        _take(lookout, tracklet, ahead, sighting)
        partner = _find_partner(lookout, tracklet, ahead, sighting, trial.partners)
        odds = trial.partners[partner].odds if partner >= 0 else sighting.odds
        if odds > best_odds:
            best, best_odds = place, odds
        sighting.odds = -sighting.odds  # marks it as seen
        if odds > _ODDS_TO_FIT_EARLY * trial.estimates[0].odds:
            break
    if best >= 0:
        trial.sightings[best].odds *= -1
    return best


@kernel
def _next_sighting(lookout: Lookout, tracklet: Tracklet, trial: Trial) -> int:
    """The place of the best detection on a night that the track lacks, or -1."""
    estimate, found = trial.estimates[0], 0
    if estimate.odds < _GOING_ON * tracklet.least_odds:
        return -1
    look_ahead = estimate.odds >= _ODDS_TO_LOOK_AHEAD
    least = max(estimate.odds * (_WEAK_GAIN if look_ahead else _LEAST_GAIN), _GOING_ON * tracklet.least_odds)
    for night in range(len(trial.visited)):
        if not trial.visited[night]:
            found = find_leads(lookout, tracklet, estimate, night, least, trial.sightings, found)
    return _best_with_partner(lookout, tracklet, trial, found) if look_ahead else likeliest(trial.sightings, found)


@kernel
def try_lead(fitter: Fitter, orbit: Record, lookout: Lookout, tracklet: Tracklet, lead: Record, trial: Trial) -> bool:
    """Gather an orbit's members, from the estimate on trial and a lead. Says whether a fit is worthwhile."""
    estimate, orbit.count = trial.estimates[0], 0
    for row in tracklet.rows:
        add_member(fitter, orbit, row)
    for night in range(len(trial.visited)):
        trial.visited[night] = trial.held[night]
    trial.sightings[0], place = lead, 0
    while place >= 0:
        sighting = trial.sightings[place]
        add_member(fitter, orbit, as_int(sighting.row))
        _take(lookout, tracklet, estimate, sighting)
        trial.visited[sighting.night] = True
        partner = _find_partner(lookout, tracklet, estimate, sighting, trial.partners)
        if partner >= 0:
            add_member(fitter, orbit, as_int(trial.partners[partner].row))
            _take(lookout, tracklet, estimate, trial.partners[partner])
        if estimate.odds >= _ODDS_TO_FIT_EARLY and is_enough(fitter, orbit):
            return True
        place = _next_sighting(lookout, tracklet, trial)
    if is_enough(fitter, orbit):
        return estimate.odds >= _ODDS_TO_FIT
    return orbit.count > len(tracklet.rows) + 1 and estimate.odds >= _ODDS_TO_FIT_EARLY


@kernel
def seed_from_trial(fitter: Fitter, orbit: Record, tracklet: Tracklet, lead_row: int, trial: Trial) -> None:
    view, estimate = tracklet.viewpoint, trial.estimates[0]
    anchor, other = fitter.observations[tracklet.rows[0]], fitter.observations[lead_row]
    observer = in_view(view, minus(vector(other.observer, 0), view.origin))
    distance = 1 / max(estimate.mean[NEARNESS], INVERSE_DISTANCES[0] / 2)
    its_distance = distance * norm(sight_at(estimate, view, other.mjd_tdb - view.mjd_tdb, observer).line)
    seed_from_ranges(orbit, anchor, distance, other, its_distance)
    orbit.seeded_by = BY_PAIR
