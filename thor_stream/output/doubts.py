"""What a user must be told before trusting candidates, in words that `link`, `show`, the report and exports share."""

from collections import Counter
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from typing import Any

import pandas as pd

from thor_stream.astro.constants import AU_KM
from thor_stream.astro.dates import date_of, mjd_of
from thor_stream.astro.motion.encounters import CLOSE_AU, IMPACT_RADIUS
from thor_stream.store import evidence, standings
from thor_stream.store.database import Store
from thor_stream.vetting.horizon import ADVICE

_STALE_DAYS = 200  # the MPC moves its standard epoch this often


def catalog_check(store: Store) -> str:
    """Whether, and against how old a catalogue, the store's candidates were checked.

    Its age counts to today and not to the data, since what was unknown then may have been designated since.
    """
    epochs = Counter(evidence.catalog_epochs(store))
    if not epochs:
        words = (
            "Candidates were not checked against a catalogue, so some may be known objects. "
            "`thor-stream catalog import MPCORB.DAT` checks them."
        )
        return " ".join([words, *standings.unchecked_warning(store)])
    [(epoch, _)] = epochs.most_common(1)
    days = mjd_of(datetime.now(UTC).date()) - epoch
    words = (
        f"Candidates were checked against a catalogue of {epochs.total():,} objects, of epoch {date_of(epoch)}: "
        f"{abs(days):,} days {'before' if days >= 0 else 'after'} today."
    )
    stale = " It is old, and lacks what has been designated since: import today's before you submit."
    return words + (stale if days > _STALE_DAYS else "")


def submission_doubts(store: Store, orbits: pd.DataFrame) -> list[str]:
    """Of the graded orbits that have been written for the MPC."""
    doubts = [*impact_warnings(orbits), catalog_check(store)]
    too_bright = int(orbits["too_bright"].sum())
    return [*doubts, too_bright_warning(too_bright, len(orbits))] if too_bright else doubts


def impact_warnings(orbits: pd.DataFrame) -> list[str]:
    rows = orbits[orbits["possible_impact"]].sort_values("impact_mjd_utc").to_dict("records")
    return [f"Orbit {row['orbit_id']} (grade {row['grade']}): {impact_words(row)}." for row in rows]


def horizon_warnings(orbits: pd.DataFrame) -> list[str]:
    """Of graded orbits."""
    count = int(orbits["reasons"].str.contains(ADVICE, regex=False).sum())
    words = (
        f"{count:,} of {len(orbits):,} orbits have detections in daylight or below the horizon, which are held back."
    )
    return [f"{words} {ADVICE}"] if count else []


def too_bright_warning(too_bright: int, candidates: int) -> str:
    return (
        f"{too_bright:,} of {candidates:,} candidates {'is' if too_bright == 1 else 'are'} too bright to be unknown. "
        "Check them against the MPC's current catalogue before you submit."
    )


def impact_words(orbit: Mapping[str, Any]) -> str:
    """From a row that has impact_mjd_utc, sigma_impact_days and impact_probability."""
    probability = orbit["impact_probability"]
    chance = "over 99%" if probability > 0.99 else f"{100 * probability:.2g}%"
    when = _moment(orbit["impact_mjd_utc"], orbit["sigma_impact_days"])
    return f"possible impact on the Earth at {when}, with a chance of {chance}"


def approach_words(orbit: Mapping[str, Any]) -> str:
    """From a row that has APPROACH_COLUMNS."""
    distance, sigma = orbit["approach_au"], orbit["sigma_approach_au"]
    if not _is_number(distance):
        return "none foreseen"
    when = _moment(orbit["approach_mjd_utc"], orbit["sigma_approach_days"])
    if distance < 1.001 * IMPACT_RADIUS:
        return f"reaches the Earth at {when}"
    scale, unit, places = (AU_KM, "km", 0) if distance < CLOSE_AU else (1, "au", 3)
    spread = f" ± {max(sigma * scale, 10**-places):,.{places}f}" if _is_number(sigma) else ""
    return f"{distance * scale:,.{places}f}{spread} {unit} from the Earth's centre at {when}"


def utc_of(mjd_utc: float) -> datetime:
    return datetime(1858, 11, 17) + timedelta(seconds=round(mjd_utc * 86400))


def _moment(mjd_utc: float, sigma_days: float | None) -> str:
    words = f"{utc_of(mjd_utc + 30 / 86400):%Y-%m-%d %H:%M} UTC"
    if sigma_days is None or not _is_number(sigma_days):
        return words
    unit, per_day = ("days", 1) if sigma_days >= 2 else ("h", 24) if sigma_days >= 2 / 24 else ("min", 1440)
    return f"{words} ± {max(sigma_days * per_day, 1):,.0f} {unit}"


def _is_number(value: float | None) -> bool:
    return value is not None and abs(value) < float("inf")
