"""When and where to point at a lead, as `output.pointing` tells it of an orbit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from thor_stream.astro.horizon import altitude_deg, circumstances
from thor_stream.astro.motion.covariance import propagate_orbits
from thor_stream.astro.motion.encounters import impact_times
from thor_stream.errors import InputError
from thor_stream.output.pointing import LOWEST_ALTITUDE_DEG, choose_moments, night_sky
from thor_stream.service import leads
from thor_stream.service.desk.opening import Desk
from thor_stream.service.leads.reading import FIELD_DEG

_SAMPLES = 15  # for the median altitude, which is wanted to a degree


def lead_moments(
    desk: Desk,
    lead: Mapping[str, Any],
    observatory: str,
    nights: tuple[int, ...],
    lowest_deg: float = LOWEST_ALTITUDE_DEG,
    field_deg: float = FIELD_DEG,
) -> pd.DataFrame:
    """A row for each night: the lead's ephemeris and its circumstances at the best moment since it was last seen."""
    sky, night = night_sky(observatory, nights)
    try:
        samples = leads.lead_orbits(desk.store, [lead["lead_id"]], _SAMPLES)
    except InputError:
        samples = pd.DataFrame()
    if not len(samples):
        nothing = leads.lead_ephemeris(desk.store, [], observatory, []).reindex(range(1))
        nothing = nothing.assign(altitude_deg=np.nan, moon_deg=np.nan, mjd_utc=sky.mjd_utc[0])
        return nothing.assign(remark="it can no longer be placed")
    has_struck = sky.mjd_tdb >= impact_times(samples, sky.mjd_tdb[-1])[:, None]
    altitudes = altitude_deg(propagate_orbits(samples, sky.mjd_tdb)[:, :, 0, :3] - sky.place, sky.zenith)
    altitude = pd.DataFrame(altitudes).mask(has_struck).median().to_numpy()
    is_gone = has_struck.mean(axis=0) > 0.5
    is_out = is_gone | (sky.mjd_utc < lead["last_mjd_utc"])
    best, first, last, is_hidden = (
        each[0] for each in choose_moments(sky, night, altitude[None], is_out[None], lowest_deg)
    )

    table = leads.lead_ephemeris(desk.store, [lead["lead_id"]], observatory, sky.mjd_utc[best], field_deg)
    table = table.assign(
        **circumstances(sky.at(best), table["ra_deg"], table["dec_deg"]),
        up_from_mjd_utc=sky.mjd_utc[first],
        up_until_mjd_utc=sky.mjd_utc[last],
    )
    table.loc[is_hidden, table.columns.drop(["lead_id", "mjd_utc", "observatory", "lost_mjd_utc"])] = np.nan
    return table.assign(remark=np.select([is_gone[best], is_hidden], ["after impact", "not observable"], ""))
