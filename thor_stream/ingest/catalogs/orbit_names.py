"""The names that tables of orbits give their columns."""

from thor_stream.columns import ORBIT_COLUMNS
from thor_stream.ingest.tables.names import Names, named, suffixed

# Columns that hold an object's designation, from the most to the least preferred. The first that is filled counts.
DESIGNATION_ROLES = (
    *("Number", "permID", "designation", "full_name", "Designation_and_name", "pdes", "targetname", "object_id"),
    *("Principal_desig", "unpacked_primary_provisional_designation", "provID", "designation_packed"),
)
MATRIX_ROLES = tuple(f"cov_{row}_{column}" for row in range(6) for column in range(6))
DATE_ROLES = {
    "mjd_tdb": ("Epoch_year", "Epoch_month", "Epoch_day"),
    "perihelion_time": ("Year_of_perihelion", "Month_of_perihelion", "Day_of_perihelion"),
}

_SCALES = "tdb tt utc tai"


def _angle(stems: str) -> dict[str, str]:
    return suffixed(stems, "deg rad") | named(stems)


def _length(stems: str) -> dict[str, str]:
    return named(stems) | suffixed(stems, "au km")


def _speed(stems: str) -> dict[str, str]:
    in_au, in_km = (
        " ".join(stem + unit for stem in stems.split() for unit in units.split())
        for units in ("au_day au_per_day au_d au_p_day", "km_s")
    )
    return named(stems) | named(in_au, "au/d") | named(in_km, "km/s")


_READ = {
    "mjd_tdb": suffixed("mjd epoch_mjd epoch jd epoch_jd", _SCALES)
    | named("time.days epoch_mjd epoch epoch_jd datetime_jd mjd jd t_0 epoch_packed"),
    "nanos": named("time.nanos"),
    **{axis: _length(f"{axis} obj_{axis}") for axis in "xyz"},
    **{f"v{axis}": _speed(f"v{axis} {axis}dot d{axis}/dt obj_v{axis}") for axis in "xyz"},
    "a_au": _length("a semimajor_axis semi_major_axis sma"),
    "q_au": _length("q Perihelion_dist perihelion_distance QR"),
    "e": named("e ecc eccentricity EC"),
    "i_deg": _angle("i inc incl inclination IN"),
    # Omega is the node unless another column is. If so, it is the argument of perihelion.
    "node_deg": _angle("node om raan ascNode longitude_of_ascending_node") | _angle("Omega"),
    "peri_deg": _angle("peri w argPeri ap argument_of_perihelion") | _angle("omega"),
    "mean_anomaly_deg": _angle("mean_anomaly ma M meanAnom"),
    "perihelion_time": suffixed("t_p_MJD tp_mjd tp", _SCALES) | named("tp tp_mjd tp_jd peri_time tPeri"),
    "h_mag": named("h_mag H H_V physical_parameters.H_v magnitude_H"),
    "slope_g": named("slope_g G GS physical_parameters.G magnitude_G slope_parameter"),
    "comet_m1": named("comet_m1 M1"),
    "comet_k1": named("comet_k1 K1"),
}

ORBIT_NAMES: Names = {
    "orbit_id": named("orbit_id ObjID OID"),
    "other_id": named("name id spkid"),
    **{role: named(role) for role in DESIGNATION_ROLES},
    **_READ,
    **{name: named(name) for name in ORBIT_COLUMNS[1:] if name not in _READ},
    **{role: named(role) for role in (*MATRIX_ROLES, *(role for parts in DATE_ROLES.values() for role in parts))},
    "format": named("FORMAT"),
    "frame": named("frame"),
    "origin": named("origin.code origin"),
}
