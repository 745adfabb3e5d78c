"""Grades orbits as discovery candidates. The first two tests are those of Moeyens et al. 2021, section 4.4."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from thor_stream.astro.frames import directions
from thor_stream.astro.motion.planets import JUPITER, SUN, barycentric_states
from thor_stream.vetting.settings import VettingSettings

VETTING_COLUMNS = (
    "grade",  # A: strong; B: passes with a caveat; C: fails a test; K: a known object
    "vetted",  # grade A or B
    "reasons",
    "n_separated",
    "orbit_class",
    "possible_near_earth",
    "possible_hyperbolic",
)

NEAR_EARTH_Q_AU = 1.3
_HILL_RADIUS_AU = {"Jupiter": 0.35, "Saturn": 0.44, "Uranus": 0.47, "Neptune": 0.77}
_ROUNDING_DAYS = 1e-7  # so that visits exactly 30 minutes apart are not thinned at the whim of the last digit
_ANOTHER_NIGHT_DAYS = 0.5
_NEIGHBOURS = 32  # enough to see past one night's visits, and it bounds the work in a crowded spot

# Which orbits a finding applies to, and its wording for the orbit in a given row.
Finding = tuple[np.ndarray, Callable[[int], str]]


def vet(
    orbits: pd.DataFrame,
    linkages: pd.DataFrame,
    settings: VettingSettings | None = None,
    detections: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """The orbits, with VETTING_COLUMNS added.

    `detections` is the table that was linked, in which stationary sources are looked for. Without it, a boolean
    `stationary` column of the linkages is used if there is one. Known objects are told by the linkages'
    `known_name` and the orbits' `designation`, both optional.
    """
    settings = settings or VettingSettings()
    members = linkages.assign(row=pd.Index(orbits["orbit_id"]).get_indexer(linkages["orbit_id"]))
    members = members[members["row"] >= 0].sort_values(["row", "mjd_utc"])
    if detections is not None:
        members["stationary"] = find_stationary(members, detections, settings)
    moving = members[~members["stationary"].astype(bool)] if "stationary" in members else members
    n_stationary = _count(members, len(orbits)) - _count(moving, len(orbits))
    n_separated = _count_separated(moving, len(orbits), settings.separation_minutes)

    known = _known(orbits, members)
    failures = _failures(orbits, n_separated, n_stationary, settings)
    caveats = _caveats(orbits, n_stationary, settings)
    grade = np.select([_any(known), _any(failures), _any(caveats)], ["K", "C", "B"], "A")
    reasons = np.where(grade == "B", _worded(caveats, grade == "B"), _worded(known + failures, grade != "B"))
    sigmas = settings.flag_sigmas
    return orbits.assign(
        grade=pd.Series(grade, index=orbits.index, dtype=str),
        vetted=np.isin(grade, ["A", "B"]),
        reasons=pd.Series(np.where(grade == "A", "passes every test", reasons), index=orbits.index, dtype=str),
        n_separated=n_separated,
        orbit_class=pd.Series(classify(orbits), index=orbits.index, dtype=str),
        possible_near_earth=orbits["q_au"] - sigmas * orbits["sigma_q_au"].fillna(0) < NEAR_EARTH_Q_AU,
        possible_hyperbolic=orbits["e"] + sigmas * orbits["sigma_e"].fillna(0) >= 1,
    )


def find_stationary(linkages: pd.DataFrame, detections: pd.DataFrame, settings: VettingSettings) -> np.ndarray:
    """Which rows of the linkages lie where something was also seen at another time.

    An unlinked detection is such a witness once the thinning time has passed. A linked one must be of the same
    orbit and another night: two movers may cross, and a distant one hardly moves within a night.
    """
    if not len(linkages) or not settings.stationary_radius_arcsec:
        return np.zeros(len(linkages), dtype=bool)
    mjd, orbit_id = linkages["mjd_utc"].to_numpy(), linkages["orbit_id"].to_numpy()
    stationary = np.zeros(len(linkages), dtype=bool)
    unlinked = detections[~detections["obs_id"].isin(linkages["obs_id"])]
    rows, others = _close_pairs(linkages, unlinked, settings.stationary_radius_arcsec)
    apart_days = np.abs(mjd[rows] - unlinked["mjd_utc"].to_numpy()[others])
    stationary[rows[apart_days > settings.separation_minutes / 1440]] = True
    rows, others = _close_pairs(linkages, linkages, settings.stationary_radius_arcsec)
    stationary[rows[(orbit_id[rows] == orbit_id[others]) & (abs(mjd[rows] - mjd[others]) > _ANOTHER_NIGHT_DAYS)]] = True
    return stationary


def _close_pairs(these: pd.DataFrame, those: pd.DataFrame, radius_arcsec: float) -> tuple[np.ndarray, np.ndarray]:
    tree = cKDTree(unit_vectors(those), balanced_tree=False, compact_nodes=False)
    chord, points = np.radians(radius_arcsec / 3600), unit_vectors(these)
    # Nearly every point is alone, which a first look for one neighbour shows cheaply.
    distances, _ = tree.query(points, k=[2 if these is those else 1], distance_upper_bound=chord)
    crowded = np.flatnonzero(np.isfinite(distances[:, 0]))
    distances, others = tree.query(points[crowded], k=_NEIGHBOURS, distance_upper_bound=chord)
    rows, ranks = np.nonzero(np.isfinite(distances))
    return crowded[rows], others[rows, ranks]


def unit_vectors(table: pd.DataFrame) -> np.ndarray:
    return directions(table["ra_deg"].to_numpy(dtype=float), table["dec_deg"].to_numpy(dtype=float))


def _count(members: pd.DataFrame, n_orbits: int) -> np.ndarray:
    return np.bincount(members["row"].to_numpy(), minlength=n_orbits)


def _count_separated(members: pd.DataFrame, n_orbits: int, minutes: float) -> np.ndarray:
    """Keep each orbit's first detection, then each next one that is long enough after the last one kept."""
    ends = np.cumsum(_count(members, n_orbits))
    starts = ends - _count(members, n_orbits)
    mjd = members["mjd_utc"].to_numpy()
    kept, last_kept = np.zeros(n_orbits, dtype=np.int64), np.full(n_orbits, -np.inf)
    rows, step = np.flatnonzero(starts < ends), 0
    while len(rows):
        times = mjd[starts[rows] + step]
        keep = times - last_kept[rows] >= minutes / 1440 - _ROUNDING_DAYS
        kept[rows[keep]] += 1
        last_kept[rows[keep]] = times[keep]
        step += 1
        rows = rows[starts[rows] + step < ends[rows]]
    return kept


def _known(orbits: pd.DataFrame, members: pd.DataFrame) -> list[Finding]:
    designation = orbits.get("designation", pd.Series("", index=orbits.index)).fillna("").to_numpy(dtype=object)
    named = members.reindex(columns=["row", "known_name"]).dropna()
    votes = named[named["known_name"] != ""].groupby(["row", "known_name"]).size().sort_values(kind="stable")
    commonest = {row: (name, count) for (row, name), count in votes.items()}
    total = _count(members, len(orbits))
    return [
        (designation != "", lambda row: f"matches the catalogue's {designation[row]}"),
        (
            np.isin(np.arange(len(orbits)), list(commonest)),
            lambda row: f"{commonest[row][1]} of {total[row]} alerts name the known object {commonest[row][0]}",
        ),
    ]


def _failures(
    orbits: pd.DataFrame, n_separated: np.ndarray, n_stationary: np.ndarray, settings: VettingSettings
) -> list[Finding]:
    significance, scatter = orbits["significance"].to_numpy(dtype=float), orbits["mag_scatter"].to_numpy(dtype=float)
    least, minutes = settings.min_separated_detections, settings.separation_minutes
    too_few, host = n_separated < least, _giant_planet_at(orbits)
    return [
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
            scatter > settings.max_mag_scatter,
            lambda row: f"brightness scatters by {scatter[row]:.2f} mag (at most {settings.max_mag_scatter:g})",
        ),
        (host != "", lambda row: f"may be a moon of {host[row]}"),
    ]


def _giant_planet_at(orbits: pd.DataFrame) -> np.ndarray:
    """The planet within whose Hill sphere each orbit lies at its epoch, or "". Surveys do not name moons."""
    epochs, which = np.unique(orbits["mjd_tdb"].to_numpy(dtype=float), return_inverse=True)
    position = orbits[["x", "y", "z"]].to_numpy(dtype=float) + barycentric_states(SUN, epochs)[which, :3]
    host = np.full(len(orbits), "", dtype=object)
    for body, (name, radius_au) in enumerate(_HILL_RADIUS_AU.items(), JUPITER):
        host[np.linalg.norm(position - barycentric_states(body, epochs)[which, :3], axis=1) < radius_au] = name
    return host


def _caveats(orbits: pd.DataFrame, n_stationary: np.ndarray, settings: VettingSettings) -> list[Finding]:
    significance, arc_days = orbits["significance"].to_numpy(dtype=float), orbits["arc_days"].to_numpy(dtype=float)
    n_nights = orbits["n_nights"].to_numpy()
    return [
        (significance < settings.strong_significance, lambda row: f"modest significance of {significance[row]:.1f}"),
        (n_nights < 4, lambda row: f"only {n_nights[row]} nights"),
        (arc_days < 3, lambda row: f"arc of only {arc_days[row]:.1f} days"),
        (n_stationary > 0, lambda row: f"{n_stationary[row]} on stationary sources, not counted"),
        (orbits["mag_scatter"].isna().to_numpy(), lambda _: "no magnitudes to check"),
    ]


def _any(findings: list[Finding]) -> np.ndarray:
    return np.any([applies for applies, _ in findings], axis=0)


def _worded(findings: list[Finding], wanted: np.ndarray) -> np.ndarray:
    words = np.full(len(wanted), "", dtype=object)
    for applies, wording in findings:
        for row in np.flatnonzero(applies & wanted).tolist():
            words[row] += ("; " if words[row] else "") + wording(row)
    return words


def classify(orbits: pd.DataFrame) -> np.ndarray:
    """The dynamical class of each best-fit orbit. The first rule that holds decides."""
    a, e, i, q = (orbits[name].to_numpy(dtype=float) for name in ("a_au", "e", "i_deg", "q_au"))
    rules = {
        "hyperbolic": e >= 1,
        "Atira": 2 * a - q < 0.983,
        "Aten": a < 1,
        "Apollo": (q < 1.017) & (a < 5.5),
        "Amor": (q < NEAR_EARTH_Q_AU) & (a < 5.5),
        "Hungaria": (a > 1.78) & (a < 2) & (e < 0.18) & (i > 16) & (i < 34),
        "Mars-crosser": (q < 1.666) & (a < 3.2),
        "main-belt": (q >= 1.666) & (a < 3.7) & (i < 90),
        "Hilda": (a >= 3.7) & (a < 4.2) & (e < 0.35) & (i < 30),
        "Trojan": (a > 4.8) & (a < 5.5) & (e < 0.3) & (i < 60),
        "Centaur": (a >= 5.5) & (a < 30.1) & (q > 5.2),
        "trans-Neptunian": (a >= 30.1) & (q > 5.2),
        "comet-like": (e > 0.35) | (i > 60),
    }
    return np.select(list(rules.values()), list(rules), "other")
