"""Judges linkages against a simulation's truth."""

from typing import Any

import pandas as pd

from thor_stream.astro.sites import night_of
from thor_stream.simulation.survey import Simulation

MIN_DETECTIONS, MIN_NIGHTS, WINDOW_NIGHTS = 5, 3, 15
MAJORITY = 0.6


def score(simulation: Simulation, linkages: pd.DataFrame) -> dict[str, Any]:
    """Score a table with the columns orbit_id and obs_id.

    An object is *findable* with 5 detections on 3 nights of some 15-night window, and *found* when a linkage of
    5 or more detections holds it and nothing else. A linkage is *false* when no object has 60% of it. `duplicates` is
    the share of pure linkages that repeat an object, and `recall` the share of found objects' detections that their
    longest linkage holds. A share of nothing is None.
    """
    real = _real(simulation)
    findable = _findable(real)
    leaders = _leading_objects(linkages, real)
    pure = leaders[leaders.held == leaders.length]
    longest = pure[pure.length >= MIN_DETECTIONS].groupby("label").length.max()
    detections = real.label.value_counts()
    found = findable.label.isin(longest.index)
    n_linkages = int(linkages.orbit_id.nunique())
    enough = detections.index[detections >= MIN_DETECTIONS]
    return {
        "findable": len(findable),
        "found": int(found.sum()),
        "completeness": _share(found.sum(), len(findable)),
        "completeness_any_nights": _share(enough.isin(longest.index).sum(), len(enough)),
        "completeness_by_population": {
            str(name): {"findable": len(own), "found": int(own.sum()), "completeness": _share(own.sum(), len(own))}
            for name, own in found.groupby(findable.population)
        },
        "linkages": n_linkages,
        "purity": _share(len(pure), n_linkages),
        "false": n_linkages - int((leaders.held / leaders.length >= MAJORITY).sum()),
        "duplicates": _share(pure.label.duplicated().sum(), len(pure)),
        "recall": _share(longest.sum(), detections[longest.index].sum()),
        "shared_detections": int(linkages.obs_id.duplicated().sum()),
    }


def score_jointly(simulation: Simulation, linkages: pd.DataFrame) -> dict[str, int]:
    """How many objects are findable with all the sites together and with no one alone, and how many were found."""
    real = _real(simulation)
    labels = set(_findable(real).label).difference(*(_findable(own).label for _, own in real.groupby("observatory")))
    leaders = _leading_objects(linkages, real)
    found = leaders.label[(leaders.held == leaders.length) & (leaders.length >= MIN_DETECTIONS)]
    return {"findable": len(labels), "found": len(labels.intersection(found))}


def _real(simulation: Simulation) -> pd.DataFrame:
    rows = simulation.detections
    labels = simulation.labels.assign(night=night_of(rows.mjd_utc, rows.observatory), observatory=rows.observatory)
    return labels[labels.label != ""]


def _findable(real: pd.DataFrame) -> pd.DataFrame:
    """The label and population of each findable object."""
    labels: set[str] = set()
    for first in real.night.unique():
        nights = real[real.night.between(first, first + WINDOW_NIGHTS - 1)].groupby("label").night
        enough = (nights.size() >= MIN_DETECTIONS) & (nights.nunique() >= MIN_NIGHTS)
        labels.update(enough.index[enough])
    return real.loc[real.label.isin(labels), ["label", "population"]].drop_duplicates()


def _leading_objects(linkages: pd.DataFrame, real: pd.DataFrame) -> pd.DataFrame:
    """For each linkage with a real detection: its commonest label, how many of those it holds, and its length."""
    members = linkages[["orbit_id", "obs_id"]].astype({"obs_id": "int64"}).merge(real, on="obs_id")
    shares = members.groupby(["orbit_id", "label"]).size().reset_index(name="held")
    leaders = shares.sort_values("held", ascending=False).drop_duplicates("orbit_id")
    return leaders.assign(length=leaders.orbit_id.map(linkages.orbit_id.value_counts()))


def _share(part: float, whole: float) -> float | None:
    return round(float(part / whole), 5) if whole else None
