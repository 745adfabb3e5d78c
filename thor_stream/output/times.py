"""Times and positions as people write them."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from thor_stream.output.mpc.obs80 import declination, right_ascension

_MJD_ZERO = np.datetime64("1858-11-17T00:00:00")


def iso_seconds(mjd_utc: ArrayLike) -> list[str]:
    """Empty where there is no time."""
    return _iso(mjd_utc, "s", 86400)


def iso_minutes(mjd_utc: ArrayLike) -> list[str]:
    return _iso(mjd_utc, "m", 1440)


def sexagesimal(table: pd.DataFrame) -> dict[str, list[str]]:
    """`ra_hms` and `dec_dms`, from `ra_deg` and `dec_deg`."""
    return {
        "ra_hms": [right_ascension(ra) if ra == ra else "" for ra in table["ra_deg"].tolist()],
        "dec_dms": [declination(dec) if dec == dec else "" for dec in table["dec_deg"].tolist()],
    }


def _iso(mjd_utc: ArrayLike, unit: str, per_day: int) -> list[str]:
    steps = np.round(np.asarray(mjd_utc, float) * per_day)
    moments = _MJD_ZERO + np.nan_to_num(steps).astype(np.int64).astype(f"timedelta64[{unit}]")
    return np.where(np.isnan(steps), "", moments.astype(f"datetime64[{unit}]").astype(str)).tolist()
