"""Writes observations in the Minor Planet Center's older format of 80 columns."""

import unicodedata
from collections.abc import Iterator

from thor_stream.astro.dates import date_of
from thor_stream.errors import InputError
from thor_stream.output.mpc import rules
from thor_stream.output.mpc.senders import Sender
from thor_stream.output.mpc.submission import Batch, band_codes

_CATALOGS = {"Gaia1": "Gaia-DR1", "Gaia2": "Gaia-DR2", "Gaia3": "Gaia-DR3", "Gaia3E": "Gaia-EDR3", "ATLAS2": "ATLAS-2"}
_CATALOGS |= {"USNOB1": "USNO-B1.0", "USNOA2": "USNO-A2.0", "UCAC4": "UCAC-4", "UCAC5": "UCAC-5", "URAT1": "URAT-1"}


def obs80_lines(batch: Batch, sender: Sender) -> Iterator[str]:
    for site, rows in batch.by_site():
        if len(site) != 3:
            raise InputError(f"The site code {site} does not fit in 80 columns. Write ADES instead.")
        yield from map(_ascii, _header_lines(sender, site, batch.acknowledgement))
        header = sender.headers[site]
        notes = f"{header.notes[:1]:1}{rules.MODES[header.mode]}"
        columns = (rows[name].tolist() for name in ("trk_sub", "discovery", "mjd_utc", "ra_deg", "dec_deg", "mag"))
        for trk_sub, discovery, mjd_utc, ra_deg, dec_deg, mag, band in zip(*columns, band_codes(rows, header, True)):
            brightness = f"{mag:5.2f}{band}" if band else ""
            position = f"{_date(mjd_utc)}{right_ascension(ra_deg)}{declination(dec_deg)}"
            yield f"{'':5}{trk_sub:7}{'*' if discovery else ' '}{notes}{position}{'':9}{brightness:6}{'':6}{site}"


def _header_lines(sender: Sender, site: str, acknowledgement: str) -> Iterator[str]:
    """A later header inherits nothing, so each is whole."""
    header = sender.headers[site]
    yield f"COD {site}"
    yield f"CON {sender.submitter}"
    if sender.email:
        yield f"CON [{sender.email}]"
    yield from (f"OBS {name}" for name in sender.observers(site) or sender.measurers(site))
    yield from (f"MEA {name}" for name in sender.measurers(site))
    yield f"TEL {header.aperture_m:.2f}-m {rules.design_of(header) or header.telescope_design} + {header.detector}"
    yield f"NET {_CATALOGS.get(header.astrometric_catalog, header.astrometric_catalog)}"
    yield f"ACK {acknowledgement}"
    if sender.email:
        yield f"AC2 {sender.email}"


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
