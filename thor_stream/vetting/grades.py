"""Grades orbits as discovery candidates. The first two tests are those of Moeyens et al. 2021, section 4.4."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import ndtr

from thor_stream.columns import APPROACH_COLUMNS
from thor_stream.vetting.classes import NEAR_EARTH_Q_AU, classify, is_too_bright
from thor_stream.vetting.evidence import gather
from thor_stream.vetting.horizon import ADVICE, count_unobservable
from thor_stream.vetting.settings import VettingSettings
from thor_stream.vetting.stationary import find_stationary

VETTING_COLUMNS = (
    "grade",  # A: strong; B: passes with a caveat; C: fails a test; K: a known object
    "vetted",  # grade A or B
    "reasons",
    "n_separated",
    "orbit_class",
    "possible_near_earth",
    "possible_hyperbolic",
    "possible_active",
    "too_bright",
    "follows",
    *APPROACH_COLUMNS,
)

# All that `grade` reads, so that a large store can be graded without the rest.
GRADED_ORBIT_COLUMNS = (
    *("orbit_id", "a_au", "e", "i_deg", "q_au", "sigma_e", "sigma_q_au", "h_mag", "mag_scatter", "n_obs", "n_nights"),
    *("arc_days", "significance", "same_object_as", "a1_au_day2", "sigma_a1_au_day2", "designation"),
)
GRADED_EVIDENCE_COLUMNS = (
    *("possible_artificial", "separation_minutes", "n_separated", "n_close", "n_stationary", "night_scatter_mag"),
    *("outburst_mag", "moon_of", "follows", "follows_how", "n_unobservable", "p_near_earth"),
)

_SAME_OBJECT_ARCSEC = 10.0  # a survey names any object within half a minute of arc, and so many a passer-by
_OUTBURST_MAG, _OUTBURST_SCATTERS = 1.2, 5.0  # more than the rotation of nearly any asteroid gives
_JETS_SIGMAS = 5.0  # of a push away from the Sun

# Which orbits a finding applies to, and its wording for the orbit in a given row.
Finding = tuple[np.ndarray, Callable[[int], str]]


def vet(
    orbits: pd.DataFrame,
    linkages: pd.DataFrame,
    settings: VettingSettings | None = None,
    detections: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """The orbits, with VETTING_COLUMNS added.

    `detections` is the table that was linked, where stationary sources and names are looked for. Without it, a boolean
    `stationary` column of the linkages is used if there is one. Known objects are told by the linkages'
    `known_name` and the orbits' `designation`, both optional.
    """
    settings = settings or VettingSettings()
    if detections is not None:
        linkages = linkages.assign(stationary=find_stationary(linkages, detections, settings))
        if "known_name" in detections and "known_name" not in linkages:
            names = detections.drop_duplicates("obs_id").filter(["obs_id", "known_name", "known_distance_arcsec"])
            linkages = linkages.merge(names, on="obs_id", how="left")
    evidence = gather(orbits, linkages, settings).drop(columns="orbit_id").set_index(orbits.index)
    counts = count_unobservable(orbits["orbit_id"], linkages)
    graded = grade(orbits.assign(**evidence).assign(**counts), linkages, settings)
    return graded[[*(name for name in orbits.columns if name not in VETTING_COLUMNS), *VETTING_COLUMNS]]


def grade(orbits: pd.DataFrame, named: pd.DataFrame, settings: VettingSettings, worded: bool = True) -> pd.DataFrame:
    """Orbits with their evidence, and the rest of VETTING_COLUMNS added. Unless `worded`, the reasons are empty.

    `named` is their linkages, or just those that have a `known_name`. An orbit whose `standing` is `credited` is our
    own discovery, and so no known object. The column `sound` says that an orbit fails no test, known or not.
    """
    if "designation" in orbits:  # A catalogue object's orbit keeps company with its own entry.
        is_new = orbits["designation"].fillna("") == ""
        orbits = orbits.assign(**{name: orbits[name].where(is_new, "") for name in ("follows", "follows_how")})
    is_active = _is_active(orbits, settings)
    known, failures = _known(orbits, named), _failures(orbits, is_active, settings)
    caveats = _caveats(orbits, is_active, settings)
    grades = np.select([_any(known), _any(failures), _any(caveats)], ["K", "C", "B"], "A")
    reasons = _worded(caveats, (grades == "B") & worded) + _worded(known + failures, (grades != "B") & worded)
    reasons[(grades == "A") & worded] = "passes every test"
    sigmas = settings.flag_sigmas
    has_jets = _numbers(orbits, "a1_au_day2") > _JETS_SIGMAS * _numbers(orbits, "sigma_a1_au_day2")
    return orbits.assign(
        grade=pd.Series(grades, index=orbits.index, dtype=str),
        vetted=np.isin(grades, ["A", "B"]),
        sound=~_any(failures),
        reasons=pd.Series(reasons, index=orbits.index, dtype=str),
        orbit_class=pd.Series(classify(orbits), index=orbits.index, dtype=str),
        possible_near_earth=_may_be_near_earth(orbits, sigmas),
        possible_hyperbolic=orbits["e"] + sigmas * orbits["sigma_e"].fillna(0) >= 1,
        possible_active=(is_active | has_jets) & ~orbits["possible_artificial"],  # sunlight pushes those too
        too_bright=is_too_bright(orbits, settings.complete_v_mag) & ~_any(known) & ~_is_ours(orbits) & ~is_active,
    )


def _numbers(orbits: pd.DataFrame, name: str) -> np.ndarray:
    return orbits[name].to_numpy(float, na_value=np.nan) if name in orbits else np.full(len(orbits), np.nan)


def _may_be_near_earth(orbits: pd.DataFrame, sigmas: float) -> np.ndarray:
    """By the sampled chance, as q is far from linear on a short arc. An earlier release's orbit has only q's error."""
    q_au, chance = _numbers(orbits, "q_au"), _numbers(orbits, "p_near_earth")
    reach_au = np.where(np.isnan(chance), sigmas * np.nan_to_num(_numbers(orbits, "sigma_q_au")), 0.0)
    return (q_au - reach_au < NEAR_EARTH_Q_AU) | (chance >= ndtr(-sigmas))


def _is_active(orbits: pd.DataFrame, settings: VettingSettings) -> np.ndarray:
    """A sure linkage whose brightness changes much, though little from most nights to the next."""
    night_scatter, outburst = _numbers(orbits, "night_scatter_mag"), _numbers(orbits, "outburst_mag")
    changes = _numbers(orbits, "mag_scatter") > np.maximum(settings.max_mag_scatter, 2 * night_scatter)
    changes |= outburst >= np.maximum(_OUTBURST_MAG, _OUTBURST_SCATTERS * night_scatter)
    is_sure = _numbers(orbits, "significance") >= settings.strong_significance
    return changes & is_sure & (night_scatter <= settings.max_mag_scatter)


def _known(orbits: pd.DataFrame, named: pd.DataFrame) -> list[Finding]:
    designation = orbits.get("designation", pd.Series("", index=orbits.index)).fillna("").to_numpy(dtype=object)
    commonest, total, is_others = _names(orbits, named), orbits["n_obs"].to_numpy(), ~_is_ours(orbits)
    return [
        ((designation != "") & is_others, lambda row: f"is the known object {designation[row]}"),
        (
            np.isin(np.arange(len(orbits)), list(commonest)) & is_others,
            lambda row: f"{commonest[row][1]} of {total[row]} alerts name the known object {commonest[row][0]}",
        ),
    ]


def _is_ours(orbits: pd.DataFrame) -> np.ndarray:
    return (orbits["standing"] == "credited").to_numpy() if "standing" in orbits else np.zeros(len(orbits), bool)


def _names(orbits: pd.DataFrame, named: pd.DataFrame) -> dict[int, tuple[str, int]]:
    """By row, the commonest name and its count. A name from afar counts only if it is given on two nights."""
    if "known_name" not in named or not len(named := named[named["known_name"].fillna("") != ""]):
        return {}
    named = named.reindex(columns=["orbit_id", "known_name", "mjd_utc", "known_distance_arcsec"]).assign(
        row=pd.Index(orbits["orbit_id"]).get_indexer(named["orbit_id"])
    )
    groups = named[named["row"] >= 0].groupby(["row", "known_name"])
    is_far = groups["known_distance_arcsec"].min() > _SAME_OBJECT_ARCSEC
    votes = groups.size()[~is_far | (groups["mjd_utc"].max() - groups["mjd_utc"].min() > 0.5)]
    return {row: (name, count) for (row, name), count in votes.sort_values(kind="stable").items()}


def _failures(orbits: pd.DataFrame, is_active: np.ndarray, settings: VettingSettings) -> list[Finding]:
    significance, scatter, twin = (_numbers(orbits, name) for name in ("significance", "mag_scatter", "same_object_as"))
    n_separated, n_stationary = orbits["n_separated"].to_numpy(), orbits["n_stationary"].to_numpy()
    host, follows_how = orbits["moon_of"].to_numpy(dtype=object), orbits["follows_how"].to_numpy(dtype=object)
    least, minutes = settings.min_separated_detections, settings.separation_minutes
    # Short tracklets of different objects are easily joined, so they earn their weight only in a strong linkage.
    weight = settings.close_detection_weight * (significance >= settings.strong_significance)
    too_few = n_separated + weight * orbits["n_close"].to_numpy() < least
    return [
        # Wrong times make the whole orbit wrong. A wrong site changes only the parallax, and is a caveat.
        _unobservable(orbits, 2 * _numbers(orbits, "n_daylight") >= orbits["n_obs"].to_numpy()),
        (np.isfinite(twin), lambda row: f"one object with orbit {twin[row]:.0f}, which stands for it"),
        (follows_how != "", lambda row: follows_how[row]),
        (orbits["possible_artificial"].to_numpy(), lambda _: "moves with the Earth, so it is possibly artificial"),
        (too_few, lambda row: f"only {n_separated[row]} detections {minutes:g} minutes apart (needs {least})"),
        (
            (n_stationary > 0) & (too_few | (2 * n_stationary > orbits["n_obs"].to_numpy())),
            lambda row: f"{n_stationary[row]} on stationary sources",
        ),
        (
            ~(significance >= settings.min_significance),
            lambda row: f"could be chance: significance {significance[row]:.1f} (needs {settings.min_significance:g})",
        ),
        (
            (scatter > settings.max_mag_scatter) & ~is_active,
            lambda row: f"brightness scatters by {scatter[row]:.2f} mag (at most {settings.max_mag_scatter:g})",
        ),
        (host != "", lambda row: f"may be a moon of {host[row]}"),
    ]


def _caveats(orbits: pd.DataFrame, is_active: np.ndarray, settings: VettingSettings) -> list[Finding]:
    significance, arc_days = _numbers(orbits, "significance"), _numbers(orbits, "arc_days")
    n_nights, n_stationary = orbits["n_nights"].to_numpy(), orbits["n_stationary"].to_numpy()
    n_separated, minutes = orbits["n_separated"].to_numpy(), settings.separation_minutes
    return [
        (significance < settings.strong_significance, lambda row: f"modest significance of {significance[row]:.1f}"),
        (n_nights < 4, lambda row: f"only {n_nights[row]} nights"),
        (arc_days < 3, lambda row: f"arc of only {arc_days[row]:.1f} days"),
        (
            n_separated < settings.min_separated_detections,
            lambda row: f"short tracklets: {n_separated[row]} detections {minutes:g} minutes apart",
        ),
        (n_stationary > 0, lambda row: f"{n_stationary[row]} on stationary sources, not counted"),
        _unobservable(orbits, _numbers(orbits, "n_unobservable") > 0),
        (is_active, lambda _: "changes in brightness as an active object does"),
        (orbits["mag_scatter"].isna().to_numpy(), lambda _: "no magnitudes to check"),
    ]


def _unobservable(orbits: pd.DataFrame, applies: np.ndarray) -> Finding:
    count = _numbers(orbits, "n_unobservable")
    return (
        applies,
        lambda row: f"{count[row]:.0f} of its detections are in daylight or below the horizon. {ADVICE}",
    )


def _any(findings: list[Finding]) -> np.ndarray:
    return np.any([applies for applies, _ in findings], axis=0)


def _worded(findings: list[Finding], wanted: np.ndarray) -> np.ndarray:
    words = np.full(len(wanted), "", dtype=object)
    for applies, wording in findings:
        for row in np.flatnonzero(applies & wanted).tolist():
            words[row] += ("; " if words[row] else "") + wording(row)
    return words
