"""The columns of the three tables that pass between the layers: detections, orbits and linkages."""

from collections.abc import Container, Iterable

DETECTION_COLUMNS = (
    "obs_id",  # int64, or text; unique
    "mjd_utc",  # mid-exposure
    "ra_deg",
    "dec_deg",
    "sigma_ra_arcsec",  # includes cos(dec)
    "sigma_dec_arcsec",
    "observatory",  # MPC code
    "mag",  # NaN when unknown
    "mag_err",  # NaN when unknown
    "band",  # empty when unknown
)

# What a source may also say of a position's error. A table that lacks one of these has the value given here.
ERROR_HINTS = {
    "sigma_assumed": False,  # the sigmas are our default, and not the observer's own estimate
    "trail_arcsec": float("nan"),  # the length of a trailed image; NaN for a point, or when unknown
}
# From this length up an image is a trail. Of 3,369 static sources in Rubin's alerts, 99% are measured as shorter.
TRAILED_ARCSEC = 2.0
HINTED_DETECTION_COLUMNS = (*DETECTION_COLUMNS, *ERROR_HINTS)

# Where a spacecraft or a roving observer was: from the geocentre, on the ICRF's axes. NaN for a fixed site.
# A table has these only if one of its rows needs them, and then they must go wherever that row goes.
OBSERVER_COLUMNS = ("observer_x_km", "observer_y_km", "observer_z_km")

# What a row says of itself, under ADES's names and as the text that was written. Empty where it says nothing.
ADES_ROW_FIELDS = (
    *("permID", "provID", "trkSub", "obsID", "obsSubID", "trkID", "ref", "disc", "mode", "prog", "notes", "remarks"),
    *("sys", "ctr", "pos1", "pos2", "pos3", "vel1", "vel2", "vel3"),
    *("posCov11", "posCov12", "posCov13", "posCov22", "posCov23", "posCov33"),
    *("rmsTime", "uncTime", "rmsCorr", "astCat", "photCat", "photAp", "nucMag", "logSNR", "seeing", "exp"),
    *("rmsFit", "nStars"),
)
# From the header above it. People's names are joined by "|". The last three are the telescope's, with metres.
CONTEXT_FIELDS = ("observers", "measurers", "telescope", "design", "aperture", "detector")
PROVENANCE_FIELDS = (*ADES_ROW_FIELDS, *CONTEXT_FIELDS)
# A table has only those that one of its rows fills. Linking never sees them: the store keeps them by obs_id.
PROVENANCE_COLUMNS = (*PROVENANCE_FIELDS, "reported")  # reported: the MPC has it, or its observer has sent it there

STATE_COLUMNS = ("x", "y", "z", "vx", "vy", "vz")

# The lower triangle, row by row, as numpy.tril_indices(6) orders it.
COVARIANCE_COLUMNS = tuple(
    f"cov_{row}_{column}" for i, row in enumerate(STATE_COLUMNS) for column in STATE_COLUMNS[: i + 1]
)

ELEMENT_COLUMNS = ("a_au", "e", "i_deg", "node_deg", "peri_deg", "mean_anomaly_deg", "q_au")

# A comet's acceleration at 1 au from the Sun: outwards, ahead and along its orbit's normal. NaN where none is fitted.
ACCELERATION_COLUMNS = ("a1_au_day2", "a2_au_day2", "a3_au_day2")
NON_GRAVITATIONAL_COLUMNS = (*ACCELERATION_COLUMNS, *(f"sigma_{name}" for name in ACCELERATION_COLUMNS))

ORBIT_COLUMNS = (
    "orbit_id",
    "mjd_tdb",
    *STATE_COLUMNS,
    *ELEMENT_COLUMNS,
    "sigma_a_au",
    "sigma_e",
    "sigma_i_deg",
    "sigma_q_au",
    *COVARIANCE_COLUMNS,
    "h_mag",  # V band, G = 0.15; NaN without magnitudes
    "mag_scatter",  # robust scatter of the detections' own values of H; NaN without magnitudes
    "n_obs",
    "n_nights",
    "first_mjd_utc",
    "last_mjd_utc",
    "arc_days",
    "reduced_chi2",
    "rms_arcsec",
    "significance",  # log10 of the odds that the linkage is one object and not chance
    "model",  # "two-body" or "n-body"
    "extra_sigma_arcsec",  # the object's own scatter, as of a coma, which is added to its sites' errors; usually zero
    "same_object_as",  # the orbit that stands for the object, where no one fit holds both; else null
    *NON_GRAVITATIONAL_COLUMNS,
)

# What a run reads of every stored orbit, to follow it to tonight.
FOLLOWED_COLUMNS = (
    *ORBIT_COLUMNS[:8],
    *COVARIANCE_COLUMNS,
    *("h_mag", "n_obs", "n_nights", "last_mjd_utc", "arc_days", "significance", "model", "extra_sigma_arcsec"),
    *NON_GRAVITATIONAL_COLUMNS,
)

# What linking adds to a detection.
MEMBER_COLUMNS = (
    "residual_ra_arcsec",  # observed minus computed, includes cos(dec)
    "residual_dec_arcsec",
    "linked_by",  # "pair", "hough", "attribution" or "precovery"
    "density_per_deg2",  # of unlinked detections around it in its exposure, when it was linked
)

LINKAGE_COLUMNS = ("orbit_id", *DETECTION_COLUMNS[:4], *MEMBER_COLUMNS, *HINTED_DETECTION_COLUMNS[4:])

# What vetting measures of an orbit once, when it changes, with each column's type. docs/outputs.md has the meanings.
APPROACH_COLUMNS: dict[str, type] = {
    **dict.fromkeys(("moid_au", "approach_mjd_utc", "sigma_approach_days", "approach_au", "sigma_approach_au"), float),
    "possible_impact": bool,
    **dict.fromkeys(("impact_probability", "impact_mjd_utc", "sigma_impact_days"), float),
    "possible_artificial": bool,
    "p_near_earth": float,
}
EVIDENCE_COLUMNS: dict[str, type] = {
    **APPROACH_COLUMNS,
    "separation_minutes": float,  # by which the next two were counted
    "n_separated": int,
    "n_close": int,  # the second and third detections of each group that counts as one
    "n_stationary": int,
    "n_unobservable": float,  # in daylight or below the horizon; NaN where release 1 or 2 measured the orbit
    "night_scatter_mag": float,  # of H from one night to the next; NaN where brightness hardly varies
    "outburst_mag": float,  # the greatest sudden rise that two nights on each side confirm
    "moon_of": str,  # the giant planet in whose Hill sphere it lies, or empty
    **dict.fromkeys(("seen_mjd_utc", "seen_ra_deg", "seen_dec_deg"), float),  # its last detection
    **dict.fromkeys(("ra_rate_deg_day", "dec_rate_deg_day"), float),  # over its last nights; without cos(dec)
    "follows": str,  # the orbit's id or the catalogue's designation, or empty
    "follows_how": str,  # in words
}


def with_observer_columns(names: Iterable[str], present: Container[str]) -> list[str]:
    """The names, and OBSERVER_COLUMNS if a table has them: `table[with_observer_columns(names, table)]`."""
    return [*names, *(name for name in OBSERVER_COLUMNS if name in present)]
