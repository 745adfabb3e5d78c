"""The column names that tables use, and what each says about its unit."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from thor_stream.columns import ORBIT_COLUMNS, STATE_COLUMNS
from thor_stream.errors import InputError


class Column(NamedTuple):
    name: str  # as the table spells it
    unit: str  # an angle's unit or a time's scale; empty if the name does not say


def key_of(name: object) -> str:
    """`RA (deg)`, `ra_deg` and `RA [deg]` have one key. Fink's `i:` and ZTF's `candidate.` are dropped."""
    text = re.sub(r"^([a-z]:|candidate\.|diasource\.)", "", str(name).strip().lower())
    return re.sub(r"[^a-z0-9]", "", text.replace("°", "deg").replace("degrees", "deg"))


def _named(names: str, unit: str = "") -> dict[str, str]:
    return {key_of(name): unit for name in names.split()}


def _suffixed(stems: str, units: str) -> dict[str, str]:
    return {key_of(stem + unit): unit for unit in units.split() for stem in stems.split()}


def _errors(axis: str) -> dict[str, str]:
    stems = f"sigma_{axis} {axis}_sigma {axis}_err {axis}_error err_{axis} e_{axis} {axis}_unc sig_{axis}"
    return _suffixed(f"{stems} rms{axis}", "arcsec deg mas") | _named(f"rms{axis}", "arcsec") | _named(stems)


_SCALES = "utc tai tt tdb"
_ANY_ERROR = "sigma pos_err pos_error position_error astrometric_error"

# For each role, its names from the most to the least preferred.
DETECTION_NAMES: dict[str, dict[str, str]] = {
    "obs_id": _named("obs_id obsSubID candid diaSourceId detection_id det_id observation_id alert_id id"),
    "time": _suffixed("mjd jd obsTime time datetime date epoch midpointMjd midpoint", _SCALES)
    | _named("obsTime utc", "utc")
    | _named("jd mjd mjd_mid jd_mid mid_mjd obs_mjd obs_jd mjd_obs date_obs datetime timestamp time epoch date"),
    "ra": _suffixed("ra right_ascension", "deg rad hours") | _named("ra RAJ2000 ra_icrs right_ascension ra_hms"),
    "dec": _suffixed("dec decl declination", "deg rad")
    | _named("dec decl DEJ2000 DecJ2000 de_icrs dec_icrs declination dec_dms"),
    "sigma_ra": _errors("ra"),
    "sigma_dec": _errors("dec"),
    "sigma": _suffixed(_ANY_ERROR, "arcsec deg mas") | _named(_ANY_ERROR),
    "observatory": _named("observatory observatory_code stn obs_code mpc_code site_code station site"),
    "mag": _named("mag magpsf magnitude psf_mag dcmag"),
    "mag_err": _named("mag_err rmsMag sigmapsf mag_sigma mag_error sigma_mag e_mag dcmagerr"),
    "band": _named("band filter fid fltr passband filter_name"),
    "exposure": _named("exptime exp exposure_time exposure_seconds exposure_duration"),
    "date": _named("date date_obs date_utc obs_date"),
}

ORBIT_NAMES: dict[str, dict[str, str]] = {name: _named(name) for name in ORBIT_COLUMNS} | {
    "orbit_id": _named("orbit_id designation targetname object_id name id"),
    "designation": _named("designation"),
    "mjd_tdb": _suffixed("mjd epoch_mjd epoch jd epoch_jd", "tdb tt utc tai"),
    **{name: _named(f"{name} {name}_au {name}_au_day {name}_au_per_day") for name in STATE_COLUMNS},
}


class Vocabulary:
    """Finds the column for each role among a table's names, with the user's own mapping first."""

    def __init__(self, known: Mapping[str, Mapping[str, str]], mapped: Mapping[str, str] | None = None) -> None:
        self.known = known
        self.mapped = dict(self._role_of(ours, theirs) for ours, theirs in (mapped or {}).items())
        self._keys = {key for names in known.values() for key in names}
        self._own = {column.name.strip().lower() for column in self.mapped.values()}

    def _role_of(self, ours: str, theirs: str) -> tuple[str, Column]:
        for role, names in self.known.items():
            if key_of(ours) in names:
                return role, Column(theirs, names[key_of(ours)])
        raise InputError(
            f"Column mapping {ours}={theirs}: {ours!r} is not a name that thor-stream knows. Put ours first, as in "
            "ra_deg=alpha: obs_id, mjd_utc, time, ra_deg, dec_deg, sigma_arcsec, sigma_ra_arcsec, sigma_dec_arcsec, "
            "observatory, mag, mag_err, band or exptime."
        )

    def knows(self, name: object) -> bool:
        return key_of(name) in self._keys or str(name).strip().lower() in self._own

    def find(self, names: Iterable[str], place: str) -> dict[str, Column]:
        names = list(names)
        found = {role: self._mapped(column, names, place) for role, column in self.mapped.items()}
        by_key: dict[str, list[str]] = {}
        for name in names:
            if name not in {column.name for column in found.values()}:
                by_key.setdefault(key_of(name), []).append(name)
        for role, aliases in self.known.items():
            key = next((key for key in aliases if key in by_key), None)
            if key is None or role in found:
                continue
            first, *others = by_key.pop(key)
            if others:
                raise InputError(f"{place}: both {first!r} and {others[0]!r} could be {role}. Rename one of them.")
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


def listed(names: Iterable[str], most: int = 30) -> str:
    shown = [name if name.isprintable() else repr(name) for name in (str(name)[:40] for name in names)]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")
