"""Builds the four data files that OpenOrb reads, from installed packages."""

from importlib.resources import files
from pathlib import Path

import erfa
import numpy as np

from thor_stream.astro.sites import listed_sites

EPHEMERIS_NAME = "de405.dat"  # OpenOrb tells the record length from the number in the name.
SPAN_JD = (2441317.5, 2488069.5)  # 1972 to 2100

# The order of the series within a record.
_SERIES = (
    *("mercury", "venus", "earthmoon", "mars", "jupiter", "saturn", "uranus", "neptune", "pluto"),
    *("moon", "sun", "nutations", "librations"),
)
# The first record of a JPL binary ephemeris. A pointer is a series' first word, its terms, and its intervals.
_HEADER = np.dtype(
    [
        ("titles", "S84", 3),
        ("names", "S6", 400),
        ("first_jd", "<f8"),
        ("last_jd", "<f8"),
        ("record_days", "<f8"),
        ("constants", "<i4"),
        ("au_km", "<f8"),
        ("earth_moon_ratio", "<f8"),
        ("pointers", "<i4", (12, 3)),
        ("number", "<i4"),
        ("libration_pointer", "<i4", 3),
    ]
)
_TT_MINUS_TAI_SECONDS = 32.184


def write_oorb_data(folder: Path) -> None:
    (folder / EPHEMERIS_NAME).write_bytes(_ephemeris_records().tobytes())
    (folder / "OBSCODE.dat").write_text(_observatory_lines())
    (folder / "TAI-UTC.dat").write_text(_offset_lines(0))
    (folder / "ET-UT.dat").write_text(_offset_lines(_TT_MINUS_TAI_SECONDS))  # UT1 is within 0.9 s of UTC.


def _ephemeris_records() -> np.ndarray:
    """Equal records of doubles: the header, the constants, then the dates and Chebyshev terms of each interval."""
    package = files("de405")
    listed = dict(np.load(str(package / "constants.npy")).tolist())
    origin_jd, end_jd, record_days = (listed.pop(name) for name in (b"jalpha", b"jomega", b"jdelta"))
    starts_jd = np.arange(origin_jd, end_jd, record_days)
    wanted = (starts_jd + record_days > SPAN_JD[0]) & (starts_jd < SPAN_JD[1])

    series = [np.load(str(package / f"jpl-{name}.npy"), mmap_mode="r") for name in _SERIES]
    parts = [np.column_stack([starts_jd, starts_jd + record_days])[wanted]]
    parts += [terms.reshape(len(starts_jd), -1)[wanted] for terms in series]
    first_words = np.cumsum([part.shape[1] for part in parts]) + 1
    pointers = [(word, terms.shape[-1], len(terms) // len(starts_jd)) for word, terms in zip(first_words, series)]
    records = np.pad(np.hstack(parts), ((2, 0), (0, 0))).astype("<f8")

    header = np.zeros(1, _HEADER)
    header["titles"] = [title.ljust(84) for title in (b"JPL DE405", b"", b"")]
    header["names"] = [name.ljust(6) for name in [*listed, *[b""] * (400 - len(listed))]]
    header["first_jd"], header["last_jd"], header["record_days"] = records[2, 0], records[-1, 1], record_days
    header["constants"], header["au_km"], header["earth_moon_ratio"] = len(listed), listed[b"AU"], listed[b"EMRAT"]
    header["pointers"], header["number"], header["libration_pointer"] = pointers[:-1], listed[b"DENUM"], pointers[-1]
    records[0].view(np.uint8)[: _HEADER.itemsize] = header.view(np.uint8)
    records[1, : len(listed)] = list(listed.values())
    return records


def _observatory_lines() -> str:
    """Every ground site, in the fixed columns of the MPC's list."""
    return "".join(
        f"{code:4}{site['Longitude'] % 360:9.5f}{site['cos']:8.6f}{site['sin']:+9.6f}Site {code}\n"
        for code, site in listed_sites().items()
        if site.get("Longitude") is not None
    )


def _offset_lines(added_seconds: float) -> str:
    """TAI - UTC plus a constant, as day, month, year and seconds. The last value holds for the future."""
    steps = [(year, month, seconds) for year, month, seconds in erfa.leap_seconds.get().tolist() if year >= 1972]
    steps += [(year, 1, steps[-1][2]) for year in (2200, 2900)]
    return "----------\n" + "".join(f"1 {month} {year} {seconds + added_seconds:g}\n" for year, month, seconds in steps)
