"""Writes observations in the Minor Planet Center's older format of 80 columns."""

import unicodedata
from collections.abc import Iterator

import numpy as np
import pandas as pd

from thor_stream.astro.constants import AU_KM
from thor_stream.astro.dates import date_of
from thor_stream.columns import OBSERVER_COLUMNS
from thor_stream.errors import InputError
from thor_stream.output.mpc import names, rules
from thor_stream.output.mpc.blocks import Block, blocks_of
from thor_stream.output.mpc.holdings import given
from thor_stream.output.mpc.senders import Sender
from thor_stream.output.mpc.submission import Batch

_CATALOGS = {"Gaia1": "Gaia-DR1", "Gaia2": "Gaia-DR2", "Gaia3": "Gaia-DR3", "Gaia3E": "Gaia-EDR3", "ATLAS2": "ATLAS-2"}
_CATALOGS |= {"USNOB1": "USNO-B1.0", "USNOA2": "USNO-A2.0", "UCAC4": "UCAC-4", "UCAC5": "UCAC-5", "URAT1": "URAT-1"}
_MOST_KM = 1e7  # farther out, a spacecraft's position is given in au


def obs80_lines(batch: Batch, sender: Sender) -> Iterator[str]:
    """Without a submitter there is no header, and the file is for other programs and not for the MPC."""
    for block in blocks_of(batch.rows, sender, is_obs80=True):
        if len(block.site) != 3:
            raise InputError(f"The site code {block.site} does not fit in 80 columns. Write ADES instead.")
        if sender.submitter:
            yield from map(_ascii, _header_lines(sender, block, batch.acknowledgement))
        yield from _records(block)


def _records(block: Block) -> Iterator[str]:
    rows = block.rows
    objects = [
        names.in_twelve_columns(designation) if designation else f"{'':5}{trk_sub:7}"
        for designation, trk_sub in zip(given(rows, "goes_as").tolist(), rows["trk_sub"].tolist())
    ]
    if too_long := [name.strip() for name in objects if len(name) > 12]:
        raise InputError(f"The name {too_long[0]} does not fit in 80 columns. Write ADES instead.")
    codes = zip(objects, block.codes("notes"), block.codes("mode"), block.bands(is_obs80=True), _places(rows))
    columns = (rows[name].tolist() for name in ("discovery", "mjd_utc", "ra_deg", "dec_deg", "mag"))
    for (name, notes, mode, band, place), discovery, mjd_utc, ra_deg, dec_deg, mag in zip(codes, *columns):
        kind, when = place[:1].upper() or rules.MODES.get(mode, ""), _date(mjd_utc)
        brightness, position = f"{mag:5.2f}{band}" if band else "", right_ascension(ra_deg) + declination(dec_deg)
        yield f"{name}{'*' if discovery else ' '}{notes[:1]:1}{kind:1}{when}{position}{'':9}{brightness:12}{block.site}"
        if place:
            yield f"{name} {notes[:1]:1}{place[0]}{when}{place[1:]:45}{block.site}"


def _places(rows: pd.DataFrame) -> Iterator[str]:
    """For a moving observer, the letter of its second line and that line from column 33 on. Empty for a fixed site."""
    km = rows.reindex(columns=list(OBSERVER_COLUMNS)).to_numpy(float)
    for position, system, *cells in zip(km, *(given(rows, name).tolist() for name in ("sys", "pos1", "pos2", "pos3"))):
        if np.isnan(position[0]):
            yield ""
        elif system.upper() == "WGS84":
            longitude, latitude, metres = map(float, cells)
            yield f"v1 {longitude % 360:10.6f} {'-' if latitude < 0 else '+'}{abs(latitude):09.6f} {metres:5.0f}"
        elif np.abs(position).max() < _MOST_KM:
            yield "s1 " + " ".join(_signed(value, f"{abs(value):10.4f}") for value in position)
        else:
            yield "s2 " + " ".join(_signed(value, f"{abs(value) / AU_KM:10.8f}") for value in position)


def _signed(value: float, digits: str) -> str:
    return ("-" if value < 0 else "+") + digits[:10]


def _header_lines(sender: Sender, block: Block, acknowledgement: str) -> Iterator[str]:
    """A later header inherits nothing, so each is whole."""
    header = block.header
    yield f"COD {block.site}"
    yield f"CON {sender.submitter}"
    if sender.email:
        yield f"CON [{sender.email}]"
    yield from (f"OBS {rules.spaced(name)}" for name in header.observers or sender.measurers(header))
    yield from (f"MEA {name}" for name in sender.measurers(header))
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
