"""The column names that tables use, and what each says about its unit."""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple

from thor_stream.columns import OBSERVER_COLUMNS, PROVENANCE_COLUMNS
from thor_stream.errors import InputError

Names = Mapping[str, Mapping[str, str]]
"""For each role, the keys of its names from the most to the least preferred, with their units. The id comes first."""


class Column(NamedTuple):
    name: str  # as the table spells it
    unit: str  # an angle's unit or a time's scale; empty if the name does not say


_PREFIX = re.compile(r"^([a-z]:|(candidate|diasource|coordinates|photometry)\.)")
_TIME_ROLES = ("time", "mjd_tdb", "perihelion_time")
_SCALE_WORDS = {scale: scale for scale in ("utc", "tai", "tt", "tdb", "ut1", "tcb", "gps")}
_ANGLE_WORDS = {"deg": "deg", "degree": "deg", "degrees": "deg", "rad": "rad", "radians": "rad", "arcsec": "arcsec"}
_ANGLE_WORDS |= {"mas": "mas", "arcmin": "arcmin", "hours": "hours", "hr": "hours", "hourangle": "hours"}
_NO_UNITS = ("", "-", "--", "---", "none", "unitless", "h:m:s", "d:m:s", "hms", "dms")
# In orbits, case alone tells these from Q, the aphelion, and omega, the argument of perihelion.
_BY_CASE = ("q", "Omega")


@lru_cache(maxsize=4096)
def key_of(name: object) -> str:
    """`RA (deg)`, `ra_deg` and `RA [deg]` have one key. Fink's `i:`, and a record's name as in `candidate.`, go."""
    text = _PREFIX.sub("", str(name).strip().lower())
    return re.sub(r"[^a-z0-9]", "", text.replace("°", "deg").replace("degrees", "deg"))


def words_of(name: str) -> list[str]:
    """`fieldMJD_TAI` is field, mjd and tai."""
    return [word.lower() for word in re.findall(r"UT1|ut1|[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)]


def named(names: str, unit: str = "") -> dict[str, str]:
    return {key_of(name): unit for name in names.split()}


def suffixed(stems: str, units: str) -> dict[str, str]:
    return {key_of(stem + unit): unit for unit in units.split() for stem in stems.split()}


def _errors(axis: str, in_arcsec: str) -> dict[str, str]:
    stems = f"sigma_{axis} {axis}_sigma {axis}_err {axis}_error err_{axis} e_{axis} {axis}_unc sig_{axis}"
    return suffixed(f"{stems} rms{axis}", "arcsec deg mas") | named(f"rms{axis} {in_arcsec}", "arcsec") | named(stems)


_ANY_ERROR = "sigma pos_err pos_error position_error astrometric_error astrometricSigma"
_TIMES = "mjd jd obsTime time datetime date epoch midpointMjd midpoint fieldMJD mjd_mid"
_STARTS = "mjd_start jd_start start_mjd exposure_mjd_start observationStartMJD"

DETECTION_NAMES: Names = {
    "obs_id": named("obs_id obsSubID candid diaSourceId detection_id det_id measurement_id observation_id alert_id id"),
    "time": suffixed(_TIMES, "utc tai tt tdb")
    | named("obsTime utc", "utc")
    | named("time.days obsTime.days jd mjd mjd_mid jd_mid mid_mjd exposure_mjd_mid obs_mjd obs_jd mjd_obs fieldMJD")
    | named(f"date_obs datetime timestamp time epoch date {_STARTS}"),
    "nanos": named("time.nanos obsTime.nanos"),
    "ra": suffixed("ra right_ascension AstRA", "deg rad hours")
    | named("ra RAJ2000 ra_icrs right_ascension ra_hms alpha_j2000"),
    "dec": suffixed("dec decl declination AstDec", "deg rad")
    | named("dec decl DEJ2000 DecJ2000 de_icrs dec_icrs declination dec_dms delta_j2000"),
    "sigma_ra": _errors("ra", "rmsRACosDec sig_across"),
    "sigma_dec": _errors("dec", "sig_along") | named("declErr"),
    "sigma": suffixed(_ANY_ERROR, "arcsec deg mas") | named(_ANY_ERROR),
    "sigma_assumed": named("sigma_assumed"),
    "trail": named("trail_arcsec trailLength trail_len"),
    "observatory": named("observatory observatory_code stn obs_code mpc_code site_code station site origin.code"),
    "mag": named(
        "mag magpsf magnitude trailedSourceMag observedTrailedSourceMag psf_mag observedPSFMag MaginFilter dcmag "
        "mag_auto"
    ),
    "mag_err": named(
        "mag_err rmsMag sigmapsf mag_sigma mag_error sigma_mag e_mag sigmag trailedSourceMagSigma PSFMagSigma "
        "PhotometricSigmaTrailedSource(mag) PhotometricSigma(mag) dcmagerr magerr_auto"
    ),
    "flux": named("psfFlux psFlux"),
    "flux_err": named("psfFluxErr psFluxErr"),
    **{role: named(role) for role in ("trailFlux", "trailFluxErr", "trail_flag_edge")},
    "band": named("band filter fid fltr passband filter_name optFilter"),
    "exposure": named("exptime exp exposure_time exposure_seconds exposure_duration"),
    "date": named("date date_obs date_utc obs_date"),
    # THOR's Observations have these for ra, dec and their variances. In other tables they mean other things.
    **{role: named(role) for role in ("lon", "lat", "cov_1_1", "cov_2_2")},
    # What ADES, and astroquery's copy of column 15, say of records that are not positions or are no longer to be used.
    **{role: named(role) for role in ("deprecated", "trx", "rcv", "delay", "doppler", "raStar", "obsCenter", "note2")},
    **{role: named(role) for role in (*PROVENANCE_COLUMNS, *OBSERVER_COLUMNS) if role not in ("obsID", "exp")},
    "designation": named("designation desig"),
    "number": named("number"),
}

# Only commands that take the table's word for which rows are one object read this role.
OBJECT_NAMES: Names = {
    "name": named("lead_id orbit_id object_name name object target object_id ObjID ssObjectId tracklet_id label")
}

# Programs give these to an object, a visit or a measurer's own count as often as to one detection.
LOOSE_IDS = frozenset(named("id obsSubID observation_id"))


class Vocabulary:
    """Finds the column for each role among a table's names, with the user's own mapping first."""

    def __init__(self, known: Names, mapped: Mapping[str, str] | None = None) -> None:
        self.known = known
        self.mapped = dict(self._role_of(ours, theirs) for ours, theirs in (mapped or {}).items())
        self._keys = {key for names in known.values() for key in names}
        self._own = {column.name.strip().lower() for column in self.mapped.values()}

    def _role_of(self, ours: str, theirs: str) -> tuple[str, Column]:
        for role, names in self.known.items():
            if key_of(ours) in names:
                unit, said = names[key_of(ours)], unit_in_name(theirs, role)
                if unit and said and unit != said:
                    raise InputError(
                        f"Column mapping {ours}={theirs}: its name says that {theirs} is in {said}, and not {unit}. "
                        f"Write {role}={theirs}. If the name is wrong, change it in the table."
                    )
                return role, Column(theirs, unit or said)
        raise InputError(
            f"Column mapping {ours}={theirs}: {ours!r} is not a name that thor-stream knows. Put ours first, as in "
            "ra_deg=alpha: obs_id, time, mjd_utc, ra_deg, dec_deg, sigma_arcsec, sigma_ra_arcsec, sigma_dec_arcsec, "
            "observatory, mag, mag_err, band or exptime."
        )

    def knows(self, name: object) -> bool:
        return key_of(name) in self._keys or str(name).strip().lower() in self._own

    def is_id(self, name: str) -> bool:
        role, names = next(iter(self.known.items()))
        return self.mapped[role].name.lower() == name.lower() if role in self.mapped else key_of(name) in names

    def scale_in(self, name: str) -> str | None:
        """The time scale that the name of a column of times gives, which may be none. None for any other column."""
        for role in _TIME_ROLES:
            if role in self.mapped and self.mapped[role].name.lower() == name.lower():
                return self.mapped[role].unit
            if key_of(name) in self.known.get(role, ()):
                return self.known[role][key_of(name)]
        return None

    def find(self, names: Iterable[str], place: str) -> dict[str, Column]:
        names = list(names)
        found = {role: self._mapped(column, names, place) for role, column in self.mapped.items()}
        by_key: dict[str, list[str]] = {}
        for name in names:
            if name not in {column.name for column in found.values()}:
                by_key.setdefault(key_of(name), []).append(name)
        for role, aliases in self.known.items():
            key = next((key for key in aliases if by_key.get(key)), None)
            if key is None or role in found:
                continue
            first, *others = [name for name in by_key[key] if name in _BY_CASE] or by_key[key]
            if others:
                raise InputError(f"{place}: both {first!r} and {others[0]!r} could be {role}. Rename one of them.")
            by_key[key].remove(first)
            found[role] = Column(first, aliases[key])
        return found

    @staticmethod
    def _mapped(column: Column, names: list[str], place: str) -> Column:
        wanted = column.name.strip()
        matches = [name for name in names if name == wanted]
        matches = matches or [name for name in names if name.strip().lower() == wanted.lower()]
        if len(matches) != 1:
            count = "more than one" if matches else "no"
            raise InputError(f"{place}: {count} column is named {wanted!r}. The columns are: {listed(names)}.")
        return Column(matches[0], column.unit)


def tidy_unit(text: str) -> str:
    """One spelling of a unit that a file declares. Empty if it says nothing, or only that the value is sexagesimal."""
    unit = re.sub(r'[\s"\[\]()]', "", text.lower()).replace("day", "d").replace(".d-1", "/d").replace("d-1", "/d")
    unit = unit.replace(".s-1", "/s").replace("s-1", "/s")
    return "" if unit in _NO_UNITS else _ANGLE_WORDS.get(unit, {"h": "hours", "radian": "rad"}.get(unit, unit))


def unit_in_name(name: str, role: str) -> str:
    """The time scale or the unit of angle that any name spells out, as `t_mid_TAI` and `alphaRad` do."""
    if role not in ("time", "ra", "dec", "sigma", "sigma_ra", "sigma_dec"):
        return ""
    words = _SCALE_WORDS if role == "time" else _ANGLE_WORDS
    known = DETECTION_NAMES[role].get(key_of(name))
    return known or next((words[word] for word in reversed(words_of(name)) if word in words), "")


def listed(names: Iterable[str], most: int = 30) -> str:
    shown = [name if name.isprintable() else repr(name) for name in (str(name)[:40] for name in names)]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")
