"""Turns a table's raw rows, of states or of elements, into heliocentric ecliptic states at epochs in TDB."""

import numpy as np
import pandas as pd

from thor_stream.astro.constants import AU_KM, DAY_S, GM_SUN
from thor_stream.astro.frames import to_ecliptic
from thor_stream.astro.motion.elements import cometary_to_states
from thor_stream.astro.motion.planets import BODY_GM, SUN, barycentric_states
from thor_stream.astro.photometry import BRIGHTNESS_COLUMNS
from thor_stream.astro.time import SCALES, convert
from thor_stream.columns import COVARIANCE_COLUMNS, ELEMENT_COLUMNS, ORBIT_COLUMNS, STATE_COLUMNS
from thor_stream.errors import InputError
from thor_stream.ingest.catalogs.designations import designation_in, is_comet, is_provisional, unpack_date
from thor_stream.ingest.catalogs.fixed_width import EPOCH_RANGE_MJD
from thor_stream.ingest.catalogs.orbit_names import DATE_ROLES, DESIGNATION_ROLES, MATRIX_ROLES
from thor_stream.ingest.tables import values
from thor_stream.ingest.tables.names import Vocabulary, listed
from thor_stream.ingest.tables.reading import TEXT, Reading

_PER_UNIT = {"": 1.0, "au": 1.0, "au/d": 1.0, "deg": 1.0, "rad": 180 / np.pi, "km": 1 / AU_KM, "km/s": DAY_S / AU_KM}
_ANGLES = ("i_deg", "node_deg", "peri_deg")
# Sorcha's, layup's and OpenOrb's FORMAT. A leading B is the barycentre.
_FORMATS = ("CART", "CAR", "COM", "KEP", "BCART", "BCOM", "BKEP", "BCART_EQ", "CAREQ")
_BARYCENTRE = ("SOLAR_SYSTEM_BARYCENTER", "SSB")
_EQUATORIAL = ("EQUATORIAL", "ICRF", "ICRS")
_STEEPEST_G = 0.99  # The H, G law holds below 1. A larger slope is a comet's.
_ROWS_THAT_BETRAY_RADIANS = 20  # So many nodes and arguments of perihelion are never all within 6.3 degrees of zero.
_NEEDS = (
    "Orbits need an epoch (mjd_tdb), and either a state (x, y, z, vx, vy, vz, in au and au/day) or elements "
    "(a or q, e, i, node, peri, and M or tp, in au and degrees)."
)


class RawOrbits:
    def __init__(self, rows: pd.DataFrame, vocabulary: Vocabulary, reading: Reading) -> None:
        self.rows, self.reading = rows, reading
        self.columns = vocabulary.find(rows.columns, reading.header)

    def has(self, *roles: str) -> bool:
        return all(role in self.columns for role in roles)

    def cells(self, role: str) -> pd.Series:
        return self.rows[self.columns[role].name]

    def unit(self, role: str) -> str:
        return self.reading.units.get(*self.columns[role])

    def numbers(self, role: str) -> np.ndarray:
        return values.numbers(self.cells(role), self.reading) if self.has(role) else np.full(len(self.rows), np.nan)

    def quantity(self, role: str) -> np.ndarray:
        """In au, days and degrees."""
        unit = self.unit(role) if self.has(role) else ""
        if unit not in _PER_UNIT:
            name = self.columns[role].name
            raise InputError(f"{self.reading.header}: {name} is in {unit}. Give it in au, days or degrees.")
        return self.numbers(role) * _PER_UNIT[unit]

    def is_among(self, role: str, *words: str) -> np.ndarray:
        return values.is_among(self.cells(role), *words) if self.has(role) else np.full(len(self.rows), "" in words)


def to_orbits(raw: RawOrbits, rows_before: int) -> pd.DataFrame:
    """The first eight of ORBIT_COLUMNS, whichever others the table has, `designation` and `is_comet`."""
    has_states = raw.has(*STATE_COLUMNS)
    _check_columns(raw, has_states)
    orbits = _names(raw, rows_before)
    epoch = _epochs(raw)
    barycentric, equatorial = _origins_and_frames(raw)
    states = _states(raw) if has_states else _from_elements(raw, epoch, barycentric)
    usable = np.isfinite(epoch) & np.isfinite(states).all(axis=1) & ~raw.rows.index.isin(raw.reading.bad_rows)
    states[equatorial] = to_ecliptic(states[equatorial].reshape(-1, 2, 3)).reshape(-1, 6)
    if (moved := barycentric & usable).any():
        states[moved] -= barycentric_states(SUN, epoch[moved])
    orbits |= {"mjd_tdb": epoch, **dict(zip(STATE_COLUMNS, states.T))}
    further = [name for name in ORBIT_COLUMNS[8:] if name not in ELEMENT_COLUMNS] if has_states else ["h_mag"]
    for name in filter(raw.has, further):
        orbits[name] = values.as_text(raw.cells(name)).astype(str) if name == "model" else raw.numbers(name)
    if has_states and raw.has(*MATRIX_ROLES):
        orbits |= _covariances(raw, equatorial)
    orbits |= _brightness(raw, np.asarray(orbits["is_comet"]))
    table = pd.DataFrame(orbits, index=raw.rows.index)
    _count_incomplete(raw.reading.good_rows(table[~usable])["orbit_id"], raw.reading)
    table = raw.reading.good_rows(table[usable])
    raw.reading.bad_rows.clear()
    return table


def _brightness(raw: RawOrbits, is_comet: np.ndarray) -> dict[str, np.ndarray]:
    """A comet follows another law: JPL's M1 and K1, or the MPC's H and G, which are M1 and K1 / 2.5."""
    h_mag, slope, m1, k1 = (raw.numbers(role) for role in ("h_mag", *BRIGHTNESS_COLUMNS))
    by_mpc = is_comet & np.isnan(m1) & (slope > _STEEPEST_G)
    laws = np.where(~is_comet & (np.abs(slope) <= _STEEPEST_G), slope, np.nan), np.where(by_mpc, h_mag, m1)
    given = zip(BRIGHTNESS_COLUMNS, [*laws, np.where(by_mpc, 2.5 * slope, k1)])
    found = {name: column for name, column in given if np.isfinite(column).any()}
    return found | ({"h_mag": np.where(is_comet, np.nan, h_mag)} if raw.has("h_mag") else {})


def _check_columns(raw: RawOrbits, has_states: bool) -> None:
    def lacks(*roles: str) -> bool:
        return not any(raw.has(role) or raw.has(*DATE_ROLES.get(role, [role])) for role in roles)

    of_elements = [("a_au", "q_au"), ("e",), *((role,) for role in _ANGLES), ("mean_anomaly_deg", "perihelion_time")]
    for_elements = [" or ".join(roles) for roles in of_elements if lacks(*roles)]
    for_states = [role for role in STATE_COLUMNS if lacks(role)]
    missing = ["mjd_tdb"] * lacks("mjd_tdb") + ([] if has_states else min(for_states, for_elements, key=len))
    if missing:
        missing = [text.replace("perihelion_time", "tp") for text in missing]
        raise InputError(
            f"{raw.reading.header}: no column {listed(missing)} among: {listed(raw.reading.names)}. {_NEEDS}"
        )


def _names(raw: RawOrbits, rows_before: int) -> dict[str, pd.Series | np.ndarray]:
    given = pd.Series("", index=raw.rows.index, dtype=TEXT)
    roles = [role for role in DESIGNATION_ROLES if raw.has(role) and not (role == "Number" and raw.has("orbit_id"))]
    only_an_id = np.zeros(len(given), dtype=bool)  # An object_id of 1 is seldom Ceres.
    for role in roles:
        text = values.as_words(raw.cells(role), raw.reading).str.removesuffix(".0")
        if role == "object_id":
            only_an_id = ((given == "") & text.str.isdigit()).to_numpy(dtype=bool)
        given = given.where(given != "", text)
    designations = [name and designation_in(name) for name in given.mask(only_an_id, "").tolist()]
    # In JPL's tables, orbit_id is the number of the solution.
    if raw.has("orbit_id") and not (raw.has("full_name") or raw.has("pdes")):
        ids = values.identifiers(raw.cells("orbit_id"), raw.reading)
    elif roles:
        as_written = roles[0] in ("designation", "targetname", "object_id")
        names = given if as_written else pd.Series(designations, index=given.index, dtype=TEXT)
        ids = values.identifiers(names.rename(raw.columns[roles[-1]].name), raw.reading)
    elif raw.has("other_id"):
        ids = values.identifiers(raw.cells("other_id"), raw.reading)
    else:
        raw.reading.note("There is no column of ids, so the orbits are numbered by their order from 1.")
        ids = pd.Series(rows_before + 1 + np.arange(len(given)), index=given.index)
    if ids.dtype != np.int64:
        name = ids.name or "the id"
        raw.reading.refuse(ids, ids == "", lambda _: f"{name} is empty. Give each orbit a name or number.")
        totals = ids.str.lower().isin(["total", "totals", "sum"])
        raw.reading.refuse(ids, totals, lambda value: f"{value} is a spreadsheet's sum, and no orbit. Remove the row.")
        ids = ids.astype(str)
        # An id may hold a designation too, but a bare number in one is only an id.
        found = (each or _designation_in_id(text) for each, text in zip(designations, ids.tolist()))
        designations = list(found)
    comets = np.array([is_comet(name) for name in designations], dtype=bool)
    return {"orbit_id": ids, "designation": pd.Series(designations, index=given.index, dtype=str), "is_comet": comets}


def _designation_in_id(text: str) -> str:
    designation = designation_in(text)
    is_numbered = designation.isdigit() and text.endswith(")")  # as in 433 Eros (A898 PA)
    return designation if is_numbered or is_provisional(designation) or is_comet(designation) else ""


def _epochs(raw: RawOrbits) -> np.ndarray:
    """NaN where there is none, or where it is beyond the planets' reach, as those of ancient comets are."""
    epoch = _mjd_tdb(raw, "mjd_tdb")
    if raw.has(*STATE_COLUMNS, "mjd_tdb"):
        cells = raw.cells("mjd_tdb")
        values.require(cells, epoch, raw.reading)
        outside = (epoch < EPOCH_RANGE_MJD[0]) | (epoch > EPOCH_RANGE_MJD[1])
        raw.reading.refuse(cells, outside, lambda value: f"{cells.name} is {value}, no MJD or JD of 1600 to 2600.")
    elif not raw.has("mjd_tdb"):  # The MPC gives no epoch for an unperturbed comet, whose elements hold at perihelion.
        epoch = np.where(np.isnan(epoch), _mjd_tdb(raw, "perihelion_time"), epoch)
    return np.where((epoch >= EPOCH_RANGE_MJD[0]) & (epoch <= EPOCH_RANGE_MJD[1]), epoch, np.nan)


def _mjd_tdb(raw: RawOrbits, role: str) -> np.ndarray:
    if not raw.has(role):
        year, month, day = (raw.numbers(part) for part in DATE_ROLES[role])
        months = np.nan_to_num((year - 1970) * 12 + month - 1, posinf=0, neginf=0).astype("datetime64[M]")
        first = (months.astype("datetime64[D]") - np.datetime64("1858-11-17")).astype(float)
        return np.where((month >= 1) & (month <= 12) & np.isfinite(year), first + day - 1, np.nan)
    cells, scale = raw.cells(role), raw.unit(role)
    if len(cells) and values.as_text(cells[:1]).str.fullmatch(r"[I-L]\d\d\w\w").all():
        which, packed = values.distinct_text(cells)
        try:
            return np.array([unpack_date(text) if text else np.nan for text in packed])[which]
        except ValueError as error:
            raise InputError(f"{raw.reading.header}: in {cells.name}, {error}. Correct it.") from None
    times = values.times(cells, raw.reading)
    mjd, scale = times.mjd, "utc" if times.zoned else scale
    if role == "mjd_tdb":
        mjd = mjd + raw.numbers("nanos") / (1e9 * DAY_S) if raw.has("nanos") else mjd
        raw.reading.note(f"Epochs are in {scale.upper()}, as the table says." if scale else "Epochs are taken as TDB.")
    if scale and scale not in SCALES:
        raise InputError(f"{raw.reading.header}: {cells.name} is in {scale.upper()}. Convert it to TDB.")
    finite = np.isfinite(mjd)
    mjd[finite] = convert(mjd[finite], scale or "tdb", "tdb")
    return mjd


def _origins_and_frames(raw: RawOrbits) -> tuple[np.ndarray, np.ndarray]:
    """Which rows are barycentric, and which equatorial."""
    reading = raw.reading
    for role, words in (("format", _FORMATS), ("origin", ("SUN", *_BARYCENTRE)), ("frame", ("ECLIPTIC", *_EQUATORIAL))):
        if raw.has(role):
            cause = f"{raw.columns[role].name} is {{}}, which is not one of {listed(words)}. Convert the orbit."
            reading.refuse(raw.cells(role), ~raw.is_among(role, "", *words), cause.format)
    if reading.frame not in ("", "ecliptic", "equatorial"):
        raise InputError(f"{reading.header}: the frame is {reading.frame}. Convert the orbits to the ecliptic.")
    barycentric = raw.is_among("format", *(word for word in _FORMATS if word[0] == "B"))
    barycentric |= raw.is_among("origin", *_BARYCENTRE)
    equatorial = raw.is_among("format", "BCART_EQ", "CAREQ") | raw.is_among("frame", *_EQUATORIAL)
    equatorial |= reading.frame == "equatorial"
    for what, said, rows, names in (
        ("origin", raw.has("format") or raw.has("origin"), barycentric, ("the Sun", "the barycentre")),
        ("frame", raw.has("format") or raw.has("frame") or reading.frame, equatorial, ("ecliptic", "equatorial")),
    ):
        found = " or ".join(names[int(flag)] for flag in np.unique(rows)) or names[0]
        found += " J2000" if what == "frame" else ""
        reading.note(f"The {what} is {found}, as the table says." if said else f"The {what} is assumed to be {found}.")
    return barycentric, equatorial


def _states(raw: RawOrbits) -> np.ndarray:
    """Catches the usual slip: kilometres, or kilometres a second."""
    raw.reading.note("The orbits are states.")
    states = np.column_stack([raw.quantity(name) for name in STATE_COLUMNS])
    for name, column in zip(STATE_COLUMNS, states.T):
        values.require(raw.cells(name), column, raw.reading)
    distance, speed = (pd.Series(np.linalg.norm(part, axis=1), index=raw.rows.index) for part in np.hsplit(states, 2))
    raw.reading.refuse(
        distance,
        (distance < 1e-3) | (distance > 1e5),
        lambda value: f"x, y and z put the object {value} au from the Sun. They must be heliocentric, in au.",
    )
    raw.reading.refuse(
        speed,
        (speed == 0) | (speed > 0.5),
        lambda value: f"vx, vy and vz give a speed of {value} au/day. They must be in au/day, not km/s.",
    )
    return states


def _from_elements(raw: RawOrbits, epoch: np.ndarray, barycentric: np.ndarray) -> np.ndarray:
    """Cometary elements are used where a row has both kinds, since they stay exact near a parabola."""
    a, q, e = raw.quantity("a_au"), raw.quantity("q_au"), raw.numbers("e")
    angles, anomaly = np.array([raw.quantity(role) for role in _ANGLES]), raw.quantity("mean_anomaly_deg")
    days = epoch - _mjd_tdb(raw, "perihelion_time")
    raw.reading.note(f"The orbits are {'cometary' if np.isfinite(days).any() else 'Keplerian'} elements.")
    if len(e) >= _ROWS_THAT_BETRAY_RADIANS and not raw.unit("node_deg") and 1 < np.abs(angles[1:]).max() <= 2 * np.pi:
        raise InputError(f"{raw.reading.header}: the angles look like radians. End their names in _rad, as in i_rad.")
    q = np.where(q > 0, q, a * (1 - e))
    for role, bad, limits in (
        ("e", (e < 0) | (e > 1000), "from 0 to 1000"),
        ("i_deg", (angles[0] < 0) | (angles[0] > 180), "from 0 to 180 degrees"),
        ("q_au" if raw.has("q_au") else "a_au", (q < 1e-3) | (q > 1e4), "in au, and give a perihelion outside the Sun"),
    ):
        raw.reading.refuse(raw.cells(role), bad, f"{raw.columns[role].name} is {{}}. It must be {limits}.".format)
    # About the barycentre, the planets' masses count too, which quickens the same path.
    quickening = np.where(barycentric, np.sqrt(sum(BODY_GM) / GM_SUN), 1.0)
    with np.errstate(divide="ignore", invalid="ignore"):
        anomaly = np.where(e < 1, (anomaly + 180) % 360 - 180, anomaly)
        by_anomaly = np.radians(anomaly) * np.sqrt(np.abs(q / (1 - e)) ** 3 / GM_SUN)
    elements = np.array([q, e, *angles, np.where(np.isfinite(days), days * quickening, by_anomaly)])
    whole = np.isfinite(elements).all(axis=0) & ~raw.rows.index.isin(raw.reading.bad_rows)
    states = np.full((len(e), 6), np.nan)
    if whole.any():
        states[whole] = cometary_to_states(*elements[:, whole])
    states[:, 3:] *= quickening[:, None]
    return states


def _covariances(raw: RawOrbits, equatorial: np.ndarray) -> dict[str, np.ndarray]:
    matrices = np.column_stack([raw.numbers(role) for role in MATRIX_ROLES]).reshape(-1, 6, 6)
    rotation = np.kron(np.eye(2), to_ecliptic(np.eye(3)).T)
    matrices[equatorial] = rotation @ matrices[equatorial] @ rotation.T
    return dict(zip(COVARIANCE_COLUMNS, matrices[:, *np.tril_indices(6)].T))


def _count_incomplete(ids: pd.Series, reading: Reading) -> None:
    """Catalogues list objects whose elements were never completed. They do not stop the others from being used."""
    if len(ids):
        example = reading.examples.setdefault("incomplete", str(ids.iloc[0])[:40])
        reading.count(
            f"Orbits that lack an element, or an epoch from 1600 to 2600, left out (such as {example})", len(ids)
        )
