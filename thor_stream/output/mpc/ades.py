"""Writes observations in the Minor Planet Center's Astrometry Data Exchange Standard, version 2022."""

import re
from collections.abc import Iterator
from typing import NamedTuple
from xml.sax.saxutils import escape

import numpy as np
import pandas as pd

from thor_stream.errors import InputError
from thor_stream.ingest.ades_header import AdesHeader
from thor_stream.ingest.consumer import Consumer

Context = dict[str, list[tuple[str, str]]]
_MJD_OF_1970 = 40587


class Sender(NamedTuple):
    submitter: str
    observatory: str
    header: AdesHeader

    @property
    def measurers(self) -> tuple[str, ...]:
        return self.header.measurers or (self.submitter,)


def sender_of(submitter: str, consumer: Consumer) -> Sender:
    """Check that the header can be written."""
    name = submitter.strip()
    if not name or len(name) > 100 or "|" in name or not name.isprintable():
        raise InputError(
            f'--submitter {submitter[:60]!r}: give one line of up to 100 characters, with no "|". '
            "The MPC expects initials, then the surname."
        )
    if not (consumer.ades.telescope_design and consumer.ades.aperture_m):
        raise InputError(
            f"The stream {consumer.name} does not describe its telescope, which the MPC requires. Add telescope_design "
            "and aperture_m under [ades] in its file, and give that file with --consumer."
        )
    return Sender(name, consumer.observatory, consumer.ades)


def psv_lines(rows: pd.DataFrame, sender: Sender) -> Iterator[str]:
    yield "# version=2022"
    for group, entries in _context(sender).items():
        yield f"# {group}"
        yield from (f"! {key} {value}" for key, value in entries)
    fields = _fields(rows, sender)
    widths = [max(len(name), *map(len, column)) for name, column in fields.items()]
    template = "|".join([f"{{:{width}}}" for width in widths[:-1]] + ["{}"])
    yield template.format(*fields)
    yield from (template.format(*row) for row in zip(*fields.values()))


def xml_lines(rows: pd.DataFrame, sender: Sender) -> Iterator[str]:
    yield '<?xml version="1.0" encoding="UTF-8"?>\n<ades version="2022">\n  <obsBlock>\n    <obsContext>'
    for group, entries in _context(sender).items():
        yield f"      <{group}>"
        yield from (f"        <{key}>{escape(value)}</{key}>" for key, value in entries)
        yield f"      </{group}>"
    yield "    </obsContext>\n    <obsData>"
    fields = _fields(rows, sender)
    for row in zip(*fields.values()):
        elements = "".join(f"        <{name}>{escape(value)}</{name}>\n" for name, value in zip(fields, row) if value)
        yield f"      <optical>\n{elements}      </optical>"
    yield "    </obsData>\n  </obsBlock>\n</ades>"


def _context(sender: Sender) -> Context:
    header = sender.header
    telescope = [("name", header.telescope_name)] if header.telescope_name else []
    telescope += [("design", str(header.telescope_design)), ("aperture", f"{header.aperture_m:.4g}"[:6])]
    context = {
        "observatory": [("mpcCode", sender.observatory)],
        "submitter": [("name", sender.submitter)],
        "observers": [("name", name) for name in header.observers],
        "measurers": [("name", name) for name in sender.measurers],
        "telescope": [*telescope, ("detector", header.detector)],
        "software": [("objectDetection", "thor-stream")],
    }
    return {group: entries for group, entries in context.items() if entries}


def _fields(rows: pd.DataFrame, sender: Sender) -> dict[str, list[str]]:
    """The columns as text, in the schema's order. Those with no value in any row are left out."""
    header, count = sender.header, len(rows)
    bands = mpc_bands(rows, header)
    milliseconds = np.round((rows["mjd_utc"].to_numpy() - _MJD_OF_1970) * 86_400_000).astype(np.int64)
    fields = {
        "trkSub": rows["trk_sub"].tolist(),
        "obsSubID": [_obs_sub_id(str(obs_id)) for obs_id in rows["obs_id"].tolist()],
        "mode": [header.mode] * count,
        "stn": [sender.observatory] * count,
        "obsTime": [f"{time}Z" for time in np.datetime_as_string(milliseconds.astype("datetime64[ms]"))],
        "ra": [f"{ra:.7f}" for ra in (rows["ra_deg"].round(7) % 360).tolist()],
        "dec": [f"{dec:+.7f}" for dec in rows["dec_deg"].tolist()],
        "rmsRA": [_error(sigma) for sigma in rows["sigma_ra_arcsec"].tolist()],
        "rmsDec": [_error(sigma) for sigma in rows["sigma_dec_arcsec"].tolist()],
        "astCat": [header.astrometric_catalog] * count,
        "mag": [f"{mag:.2f}" if band else "" for mag, band in zip(rows["mag"].tolist(), bands)],
        "rmsMag": [_error(sigma) if band else "" for sigma, band in zip(rows["mag_err"].tolist(), bands)],
        "band": bands,
        "photCat": [(header.photometric_catalog or "") if band else "" for band in bands],
        "notes": [header.notes] * count,
    }
    return {name: column for name, column in fields.items() if any(column)}


def mpc_bands(rows: pd.DataFrame, header: AdesHeader) -> list[str]:
    """Each row's band code. It is empty where no magnitude can be reported, as the MPC takes none without a band."""
    codes = {band: header.bands.get(band, band) for band in rows["band"].unique()}
    codes = {band: code for band, code in codes.items() if re.fullmatch(r"[A-Za-z0-9_]{1,3}", code)}
    return [codes.get(band, "") if -5 <= mag <= 35 else "" for band, mag in zip(rows["band"], rows["mag"].tolist())]


def _obs_sub_id(obs_id: str) -> str:
    """The field is optional, so an id that does not fit it is left out and never altered."""
    return obs_id if len(obs_id) <= 35 and obs_id.isprintable() and "|" not in obs_id else ""


def _error(sigma: float) -> str:
    """Positive, and at most six characters."""
    return f"{max(sigma, 0.001):.3f}"[:6].rstrip(".") if 0 < sigma < 99_999 else ""
