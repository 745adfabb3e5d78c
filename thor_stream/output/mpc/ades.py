"""Writes observations in the Minor Planet Center's Astrometry Data Exchange Standard, version 2022."""

import math
import re
from collections.abc import Iterator
from xml.sax.saxutils import escape

import numpy as np
import pandas as pd

from thor_stream.columns import OBSERVER_COLUMNS
from thor_stream.output.mpc import names, rules
from thor_stream.output.mpc.blocks import Block, blocks_of, one_line
from thor_stream.output.mpc.holdings import given
from thor_stream.output.mpc.senders import Sender
from thor_stream.output.mpc.submission import Batch

Context = dict[str, list[tuple[str, str]]]
_MJD_OF_1970 = 40587

# The numbers that a row's own file may give: the most digits and points that the schema allows, and the open range.
_POSITIVE, _ANY = (0.0, 1e5), (-math.inf, math.inf)
_MOTION = ("vel1", "vel2", "vel3", "posCov11", "posCov12", "posCov13", "posCov22", "posCov23", "posCov33")
_NUMBERS = dict.fromkeys(("pos1", "pos2", "pos3", *_MOTION), (13, _ANY))
_NUMBERS |= dict.fromkeys(("photAp", "seeing", "exp", "rmsFit", "nStars"), (6, _POSITIVE))
_NUMBERS |= {"rmsTime": (8, _POSITIVE), "uncTime": (8, _POSITIVE), "rmsCorr": (13, (-1, 1)), "logSNR": (5, _ANY)}


def psv_lines(batch: Batch, sender: Sender) -> Iterator[str]:
    """Without a submitter there is no header, and the file is for other programs and not for the MPC."""
    yield "# version=2022"
    blocks = list(blocks_of(batch.rows, sender))
    tables = [_fields(block) for block in blocks]
    if not sender.submitter:  # With no header between them, all rows must have the same columns.
        tables = [{name: [cell for table in tables for cell in table[name]] for name in tables[0]}]
    for block, table in zip(blocks, tables):
        for group, entries in _context(sender, block).items():
            yield f"# {group}"
            yield from (f"! {key} {value}" for key, value in entries)
        fields = {name: column for name, column in table.items() if any(column)}
        widths = [max(len(name), *map(len, column)) for name, column in fields.items()]
        template = "|".join([f"{{:{width}}}" for width in widths[:-1]] + ["{}"])
        yield template.format(*fields)
        yield from (template.format(*row) for row in zip(*fields.values()))


def xml_lines(batch: Batch, sender: Sender) -> Iterator[str]:
    yield '<?xml version="1.0" encoding="UTF-8"?>\n<ades version="2022">'
    for block in blocks_of(batch.rows, sender):
        if context := _context(sender, block):
            yield "  <obsBlock>\n    <obsContext>"
            for group, entries in context.items():
                yield f"      <{group}>"
                yield from (f"        <{key}>{escape(value)}</{key}>" for key, value in entries)
                yield f"      </{group}>"
            yield "    </obsContext>\n    <obsData>"
        fields = {name: column for name, column in _fields(block).items() if any(column)}
        for row in zip(*fields.values()):
            cells = "".join(f"        <{name}>{escape(value)}</{name}>\n" for name, value in zip(fields, row) if value)
            yield f"      <optical>\n{cells}      </optical>"
        if context:
            yield "    </obsData>\n  </obsBlock>"
    yield "</ades>"


def _context(sender: Sender, block: Block) -> Context:
    if not sender.submitter:
        return {}
    header = block.header
    telescope = [("name", header.telescope_name)] if header.telescope_name else []
    telescope += [("design", str(header.telescope_design)), ("aperture", f"{header.aperture_m:.4g}"[:6])]
    context = {
        "observatory": [("mpcCode", block.site)],
        "submitter": [("name", sender.submitter)],
        "observers": [("name", rules.spaced(name)) for name in header.observers],
        "measurers": [("name", name) for name in sender.measurers(header)],
        "telescope": [*telescope, ("detector", header.detector)],
        "software": [("objectDetection", "thor-stream")],
    }
    return {group: entries for group, entries in context.items() if entries}


def _fields(block: Block) -> dict[str, list[str]]:
    """The columns as text, in the schema's order."""
    rows, bands = block.rows, block.bands(is_obs80=False)

    def own(*fields: str) -> dict[str, list[str]]:
        blank = [""] * len(rows)
        return {name: _numbers(rows, name) if name in rows else blank for name in fields}

    def with_band(cells: list[str]) -> list[str]:
        return [cell if band else "" for cell, band in zip(cells, bands)]

    # ADES means the observer's own estimate. An error of ours, or of unrecorded origin, must not pass for one.
    stated = rows[["sigma_ra_arcsec", "sigma_dec_arcsec"]].where(rows["sigma_assumed"].eq(False))
    milliseconds = np.round((rows["mjd_utc"].to_numpy() - _MJD_OF_1970) * 86_400_000).astype(np.int64)
    designations = [(name, name and names.field_of(name)) for name in given(rows, "goes_as").tolist()]
    return {
        **{field: [name * (kind == field) for name, kind in designations] for field in ("permID", "provID")},
        "trkSub": ["" if kind else name for name, (_, kind) in zip(rows["trk_sub"].tolist(), designations)],
        "obsSubID": [_obs_sub_id(str(obs_id)) for obs_id in rows["obs_id"].tolist()],
        "mode": block.codes("mode"),
        "stn": rows["observatory"].tolist(),
        **_location(rows, own("pos1", "pos2", "pos3", *_MOTION)),
        "obsTime": [f"{time}Z" for time in np.datetime_as_string(milliseconds.astype("datetime64[ms]"))],
        **own("rmsTime"),
        "ra": [f"{ra:.7f}" for ra in (rows["ra_deg"].round(7) % 360).tolist()],
        "dec": [f"{dec:+.7f}" for dec in rows["dec_deg"].tolist()],
        "rmsRA": [_error(sigma) for sigma in stated["sigma_ra_arcsec"].tolist()],
        "rmsDec": [_error(sigma) for sigma in stated["sigma_dec_arcsec"].tolist()],
        **own("rmsCorr"),
        "astCat": block.codes("astCat"),
        "mag": with_band([f"{mag:.2f}" for mag in rows["mag"].tolist()]),
        "rmsMag": with_band([_error(sigma) for sigma in rows["mag_err"].tolist()]),
        "band": bands,
        "photCat": with_band(block.codes("photCat")),
        "photAp": with_band(own("photAp")["photAp"]),
        **own("logSNR", "seeing", "exp", "rmsFit", "nStars"),
        "disc": ["*" if is_first else "" for is_first in rows["discovery"].tolist()],
        **own("uncTime"),
        "notes": block.codes("notes"),
        "remarks": [text and one_line(text, 300) for text in given(rows, "remarks").tolist()],
    }


def _location(rows: pd.DataFrame, numbers: dict[str, list[str]]) -> dict[str, list[str]]:
    """A moving observer's place as its file gave it or, failing that, from the geocentre. A fixed site has none."""
    fields = {"sys": [""] * len(rows), "ctr": [""] * len(rows), **{name: [""] * len(rows) for name in numbers}}
    km = rows.reindex(columns=list(OBSERVER_COLUMNS)).to_numpy(float)
    systems, centres = given(rows, "sys").tolist(), given(rows, "ctr").tolist()
    for row in np.flatnonzero(np.isfinite(km[:, 0])).tolist():
        if systems[row]:
            cells = [systems[row].upper(), centres[row] or "399", *(column[row] for column in numbers.values())]
        else:
            cells = ["ICRF_KM", "399", *(_decimal(f"{value:.4f}", *_NUMBERS["pos1"]) for value in km[row])]
        for column, cell in zip(fields.values(), cells):
            column[row] = cell
    return fields


def _numbers(rows: pd.DataFrame, name: str) -> list[str]:
    cells = given(rows, name).tolist()
    distinct = {text: _decimal(text, *_NUMBERS[name]) for text in set(cells)}
    return [distinct[text] for text in cells]


def _decimal(text: str, width: int, bounds: tuple[float, float]) -> str:
    """As it was written if the schema allows that, and else rounded to fit. Empty if it is no number in range."""
    if not re.fullmatch(rf"[-+]?(?=.{{1,{width}}}$)(0|[1-9]\d*)(\.\d+)?", text, re.ASCII):
        value = pd.to_numeric(text, errors="coerce")
        text = f"{value:.12f}"[: width + (value < 0)].rstrip(".") if abs(value) < 10.0**width else "nan"
    return text.removeprefix("+" * (bounds[0] == 0)) if bounds[0] < float(text) < bounds[1] else ""


def _obs_sub_id(obs_id: str) -> str:
    """The field is optional, so an id that does not fit it is left out and never altered."""
    return obs_id if len(obs_id) <= 35 and obs_id.isprintable() and "|" not in obs_id else ""


def _error(sigma: float) -> str:
    """Positive, and at most six characters."""
    return f"{max(sigma, 0.001):.3f}"[:6].rstrip(".") if 0 < sigma < 99_999 else ""
