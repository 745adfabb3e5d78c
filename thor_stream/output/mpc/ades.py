"""Writes observations in the Minor Planet Center's Astrometry Data Exchange Standard, version 2022."""

from collections.abc import Iterator
from xml.sax.saxutils import escape

import numpy as np
import pandas as pd

from thor_stream.ingest.ades_header import SiteHeader
from thor_stream.output.mpc.senders import Sender
from thor_stream.output.mpc.submission import Batch, band_codes

Context = dict[str, list[tuple[str, str]]]
_MJD_OF_1970 = 40587


def psv_lines(batch: Batch, sender: Sender) -> Iterator[str]:
    yield "# version=2022"
    for site, rows in batch.by_site():
        for group, entries in _context(sender, site).items():
            yield f"# {group}"
            yield from (f"! {key} {value}" for key, value in entries)
        fields = _fields(rows, sender.headers[site])
        widths = [max(len(name), *map(len, column)) for name, column in fields.items()]
        template = "|".join([f"{{:{width}}}" for width in widths[:-1]] + ["{}"])
        yield template.format(*fields)
        yield from (template.format(*row) for row in zip(*fields.values()))


def xml_lines(batch: Batch, sender: Sender) -> Iterator[str]:
    yield '<?xml version="1.0" encoding="UTF-8"?>\n<ades version="2022">'
    for site, rows in batch.by_site():
        yield "  <obsBlock>\n    <obsContext>"
        for group, entries in _context(sender, site).items():
            yield f"      <{group}>"
            yield from (f"        <{key}>{escape(value)}</{key}>" for key, value in entries)
            yield f"      </{group}>"
        yield "    </obsContext>\n    <obsData>"
        fields = _fields(rows, sender.headers[site])
        for row in zip(*fields.values()):
            cells = "".join(f"        <{name}>{escape(value)}</{name}>\n" for name, value in zip(fields, row) if value)
            yield f"      <optical>\n{cells}      </optical>"
        yield "    </obsData>\n  </obsBlock>"
    yield "</ades>"


def _context(sender: Sender, site: str) -> Context:
    header = sender.headers[site]
    telescope = [("name", header.telescope_name)] if header.telescope_name else []
    telescope += [("design", str(header.telescope_design)), ("aperture", f"{header.aperture_m:.4g}"[:6])]
    context = {
        "observatory": [("mpcCode", site)],
        "submitter": [("name", sender.submitter)],
        "observers": [("name", name) for name in sender.observers(site)],
        "measurers": [("name", name) for name in sender.measurers(site)],
        "telescope": [*telescope, ("detector", header.detector)],
        "software": [("objectDetection", "thor-stream")],
    }
    return {group: entries for group, entries in context.items() if entries}


def _fields(rows: pd.DataFrame, header: SiteHeader) -> dict[str, list[str]]:
    """The columns as text, in the schema's order. Those with no value in any row are left out."""
    count, bands = len(rows), band_codes(rows, header, is_obs80=False)
    # ADES means the observer's own estimate. An error of ours, or of unrecorded origin, must not pass for one.
    stated = rows[["sigma_ra_arcsec", "sigma_dec_arcsec"]].where(rows["sigma_assumed"].eq(False))
    milliseconds = np.round((rows["mjd_utc"].to_numpy() - _MJD_OF_1970) * 86_400_000).astype(np.int64)
    fields = {
        "trkSub": rows["trk_sub"].tolist(),
        "obsSubID": [_obs_sub_id(str(obs_id)) for obs_id in rows["obs_id"].tolist()],
        "mode": [header.mode] * count,
        "stn": rows["observatory"].tolist(),
        "obsTime": [f"{time}Z" for time in np.datetime_as_string(milliseconds.astype("datetime64[ms]"))],
        "ra": [f"{ra:.7f}" for ra in (rows["ra_deg"].round(7) % 360).tolist()],
        "dec": [f"{dec:+.7f}" for dec in rows["dec_deg"].tolist()],
        "rmsRA": [_error(sigma) for sigma in stated["sigma_ra_arcsec"].tolist()],
        "rmsDec": [_error(sigma) for sigma in stated["sigma_dec_arcsec"].tolist()],
        "astCat": [header.astrometric_catalog] * count,
        "mag": [f"{mag:.2f}" if band else "" for mag, band in zip(rows["mag"].tolist(), bands)],
        "rmsMag": [_error(sigma) if band else "" for sigma, band in zip(rows["mag_err"].tolist(), bands)],
        "band": bands,
        "photCat": [(header.photometric_catalog or "") if band else "" for band in bands],
        "disc": ["*" if is_first else "" for is_first in rows["discovery"].tolist()],
        "notes": [header.notes] * count,
    }
    return {name: column for name, column in fields.items() if any(column)}


def _obs_sub_id(obs_id: str) -> str:
    """The field is optional, so an id that does not fit it is left out and never altered."""
    return obs_id if len(obs_id) <= 35 and obs_id.isprintable() and "|" not in obs_id else ""


def _error(sigma: float) -> str:
    """Positive, and at most six characters."""
    return f"{max(sigma, 0.001):.3f}"[:6].rstrip(".") if 0 < sigma < 99_999 else ""
