"""Writes observations in the Minor Planet Center's older format of 80 columns."""

import unicodedata
from collections.abc import Iterator

import pandas as pd

from thor_stream.astro.dates import date_of
from thor_stream.errors import InputError
from thor_stream.output.mpc.ades import Sender, mpc_bands

_MODES = {"CCD": "C", "CMO": "B", "VID": "n", "PHO": "P"}
_CATALOGS = {"Gaia1": "Gaia-DR1", "Gaia2": "Gaia-DR2", "Gaia3": "Gaia-DR3", "Gaia3E": "Gaia-EDR3"}


def obs80_lines(rows: pd.DataFrame, sender: Sender) -> Iterator[str]:
    header = sender.header
    if len(sender.observatory) != 3:
        raise InputError(f"The site code {sender.observatory} does not fit in 80 columns. Write ADES instead.")
    yield from map(_ascii, _header_lines(sender))
    notes = f"{header.notes[:1]:1}{_MODES.get(header.mode, 'C')}"
    columns = (rows[name].tolist() for name in ("trk_sub", "mjd_utc", "ra_deg", "dec_deg", "mag"))
    for trk_sub, mjd_utc, ra_deg, dec_deg, mag, band in zip(*columns, mpc_bands(rows, header)):
        # ADES puts a letter for the photometric system before the band's own, as in Sg and Pr.
        brightness = f"{mag:5.2f}{band[-1]}" if band else ""
        position = f"{_date(mjd_utc)}{right_ascension(ra_deg)}{declination(dec_deg)}"
        yield f"{'':5}{trk_sub:7} {notes}{position}{'':9}{brightness:6}{'':6}{sender.observatory}"


def _header_lines(sender: Sender) -> Iterator[str]:
    header = sender.header
    yield f"COD {sender.observatory}"
    yield f"CON {sender.submitter}"
    yield from (f"OBS {name}" for name in header.observers)
    yield from (f"MEA {name}" for name in sender.measurers)
    yield f"TEL {header.aperture_m:g}-m {header.telescope_design} + {header.detector}"
    yield f"NET {_CATALOGS.get(header.astrometric_catalog, header.astrometric_catalog)}"
    yield "ACK thor-stream candidates"


def _ascii(line: str) -> str:
    plain = "".join(c for c in unicodedata.normalize("NFKD", line) if not unicodedata.combining(c))
    if not plain.isascii() or len(plain) > 80:
        raise InputError(f"{line!r} does not fit the 80-column format, which is plain ASCII. Respell it, or use ADES.")
    return plain


def _date(mjd_utc: float) -> str:
    day, millionths = divmod(round(mjd_utc * 1_000_000), 1_000_000)
    return f"{date_of(day):%Y %m %d}.{millionths:06d}"


def right_ascension(ra_deg: float) -> str:
    return _sexagesimal(round(ra_deg * 240_000) % 86_400_000, 3)


def declination(dec_deg: float) -> str:
    return ("-" if dec_deg < 0 else "+") + _sexagesimal(round(abs(dec_deg) * 360_000), 2)


def _sexagesimal(ticks: int, decimals: int) -> str:
    """Rounding is done first, in whole ticks, so that 59.9999 seconds carry into the minutes."""
    seconds, fraction = divmod(ticks, 10**decimals)
    return f"{seconds // 3600:02d} {seconds // 60 % 60:02d} {seconds % 60:02d}.{fraction:0{decimals}d}"
