"""Times as people give them: dates, MJDs, and ranges with a step."""

import re
from collections.abc import Iterable
from datetime import UTC, date, datetime

import numpy as np

from thor_stream.astro.dates import mjd_of
from thor_stream.errors import InputError

Time = float | str | date
_MJD_RANGE = (-94_000, 270_000)  # about 1600 to 2600
_DAYS = {"s": 1 / 86400, "m": 1 / 1440, "min": 1 / 1440, "h": 1 / 24, "d": 1.0, "": 1.0}
_MOST_STEPS = 1_000_000


def mjd_from(time: Time, what: str = "The time") -> float:
    """From an MJD, or a date and time as ISO 8601 has them. One with no offset is taken as it stands."""
    if isinstance(time, str):
        text = time.strip()
        try:
            time = float(text) if re.fullmatch(r"-?\d{1,7}(\.\d*)?", text) else datetime.fromisoformat(text)
        except ValueError:
            raise InputError(f"{what} {text} is not a time. Write it as 2020-09-15T04:30, or as an MJD.") from None
    if isinstance(time, datetime):
        time = time.astimezone(UTC) if time.tzinfo else time
        seconds = time.hour * 3600 + time.minute * 60 + time.second + time.microsecond / 1e6
        time = mjd_of(time.date()) + seconds / 86400
    mjd = float(mjd_of(time) if isinstance(time, date) else time)
    if not _MJD_RANGE[0] <= mjd <= _MJD_RANGE[1]:
        raise InputError(f"{what} {mjd} is outside the years 1600 to 2600. If it is a JD, subtract 2400000.5.")
    return mjd


def times_from(
    times: Iterable[Time] = (), start: Time | None = None, stop: Time | None = None, step: str | float | None = None
) -> np.ndarray:
    """MJDs: the single times, and then the range, which includes its stop. The step is a day unless given, as `30m`."""
    single = [mjd_from(time) for time in times]
    if start is None:
        if stop is not None or step is not None or not single:
            raise InputError("Say when: give --date or --mjd-utc, or --start and --stop.")
        return np.array(single)
    if stop is None:
        raise InputError("--start needs --stop. For one time, use --date.")
    first, last = mjd_from(start, "--start"), mjd_from(stop, "--stop")
    found = re.fullmatch(r"(\d+\.?\d*|\.\d+) ?(s|m|min|h|d|)", str(1 if step is None else step).strip().lower())
    if found is None or not float(found[1]):
        raise InputError(f"--step {step} is not a length of time. Write it as 30s, 10m, 2h or 1d.")
    if last < first:
        raise InputError("--start is later than --stop. Swap them.")
    days = float(found[1]) * _DAYS[found[2]]
    if (count := int((last - first) / days + 1e-5) + 1) > _MOST_STEPS:
        raise InputError(f"That is {count:,} times, and the most is {_MOST_STEPS:,}. Give a longer --step.")
    return np.concatenate([single, first + days * np.arange(count)])
