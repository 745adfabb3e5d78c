"""Whether the Minor Planet Center can accept a linkage: its "Criteria for Accepting or Rejecting Identifications"."""

import numpy as np
import pandas as pd

_APPARITION_GAP_DAYS = 237
_MOST_RMS_ARCSEC = 0.25
_GOOD_ORBIT = {"sigma_a_au": 0.05, "sigma_q_au": 0.05, "sigma_i_deg": 0.5, "sigma_e": 0.05, "e": 0.5}  # upper limits
_DISTANT_Q_AU, _NEAR_EARTH_Q_AU = 5.5, 1.3

ORBIT_FACTS = ("rms_arcsec", "q_au", *_GOOD_ORBIT)


def shapes_of(rows: pd.DataFrame) -> pd.DataFrame:
    """By orbit_id: n_obs, n_nights, arc_days, and how the tracklets lie. A tracklet is a name's night at one site."""
    keys = ["orbit_id", "night", "observatory", "name"]
    tracklets = rows.groupby(keys, as_index=False)["mjd_utc"].agg(n_obs="size", first="min", last="max")
    tracklets = tracklets.sort_values(["orbit_id", "first"])
    is_new = tracklets.groupby("orbit_id")["first"].diff().fillna(np.inf) > _APPARITION_GAP_DAYS
    seasons = tracklets.groupby(["orbit_id", is_new.cumsum()])["night"].agg(tracklets="size", nights="nunique")
    orbits, apparitions = tracklets.groupby("orbit_id"), seasons.groupby(level="orbit_id")
    return pd.DataFrame(
        {
            "n_obs": orbits["n_obs"].sum(),
            "n_nights": orbits["night"].nunique(),
            "arc_days": orbits["last"].max() - orbits["first"].min(),
            "n_tracklets": orbits.size(),
            "has_single_ends": (orbits["n_obs"].first() == 1) & (orbits["n_obs"].last() == 1),
            "n_apparitions": apparitions.size(),
            "most_nights": apparitions["nights"].max(),
            "fewest_nights": apparitions["nights"].min(),
            "with_two_nights": (seasons["nights"] >= 2).groupby(level="orbit_id").sum(),
        }
    )


def linkage_faults(rows: pd.DataFrame, orbits: pd.DataFrame) -> pd.Series:
    """By orbit_id, the rules that its rows break as a new linkage, or empty text. `orbits` has ORBIT_FACTS, by id."""
    shapes = shapes_of(rows).join(orbits[list(ORBIT_FACTS)])
    nights, arc, apparitions = shapes["n_nights"], shapes["arc_days"], shapes["n_apparitions"]
    is_good = np.all([shapes[name] < limit for name, limit in _GOOD_ORBIT.items()], axis=0)
    is_short = ((nights == 3) & (arc <= 15)) | ((nights > 3) & (arc < 10))
    has_three, in_pairs = shapes["most_nights"] >= 3, (apparitions >= 5) & (shapes["with_two_nights"] >= 2)
    rules = {
        "under 3 nights": nights < 3,
        "an arc under 3 days": arc < 3,
        "exactly 3 nights over more than 15 days": (nights == 3) & (arc > 15),
        "single positions at both ends": shapes["has_single_ends"] & (shapes["n_tracklets"] > 1),
        "two apparitions need 3 nights in one and 2 in the other": (apparitions == 2)
        & ~(has_three & (shapes["fewest_nights"] >= 2)),
        "no apparition has 3 nights": (apparitions > 2) & ~has_three & ~in_pairs,
        f"an RMS over {_MOST_RMS_ARCSEC} arcsec on a short arc, with a poor orbit": is_short
        & (shapes["rms_arcsec"] > _MOST_RMS_ARCSEC)
        & ~is_good,
    }
    broken = np.column_stack([applies.to_numpy(bool) for applies in rules.values()])
    kinds, which = np.unique(broken, axis=0, return_inverse=True)
    words = np.array(["; ".join(np.array(list(rules))[kind]) for kind in kinds], object)
    return pd.Series(words[which.ravel()], index=shapes.index, dtype=object)


def extension_fault(designated: pd.DataFrame, tracklets: pd.DataFrame, q_au: float) -> str:
    """The rule that one orbit breaks by joining designations, or tracklets to them, as far as the rows in hand show."""
    names = designated["mpc_designation"]
    spans = designated.groupby("mpc_designation")["mjd_utc"].agg(lambda times: np.diff(np.sort(times)).max(initial=0))
    if not len(spans) or (spans > _APPARITION_GAP_DAYS).any() or not names.str.contains(" ").all():
        return ""
    if len(spans) == 2 and not len(tracklets) and q_au > _DISTANT_Q_AU:
        return "two distant objects of one apparition each"
    if len(spans) == 1 and len(tracklets[["name", "night", "observatory"]].drop_duplicates()) == 1:
        gap = np.abs(designated["mjd_utc"] - tracklets["mjd_utc"].iloc[0]).min()
        if gap > _APPARITION_GAP_DAYS and q_au >= _NEAR_EARTH_Q_AU:
            return "a second apparition with one tracklet"
    return ""
