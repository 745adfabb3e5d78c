"""The parts of a batch that share a header, and the fields in which a row's own word comes before its site's."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from thor_stream.columns import CONTEXT_FIELDS, TRAILED_ARCSEC
from thor_stream.ingest.ades_header import SiteHeader
from thor_stream.output.mpc import rules
from thor_stream.output.mpc.holdings import given
from thor_stream.output.mpc.senders import Sender

_CODES = {"mode": "mode", "astCat": "astrometric_catalog", "photCat": "photometric_catalog", "notes": "notes"}


class Block(NamedTuple):
    site: str
    header: SiteHeader
    """The site's, under the people and the telescope that the rows' own file named."""
    rows: pd.DataFrame

    @property
    def is_described(self) -> bool:
        return bool(self.header.telescope_design and self.header.aperture_m)

    def codes(self, field: str) -> list[str]:
        """Each row's mode, astCat, photCat or notes. A trailed image has the note for that."""
        usual = getattr(self.header, _CODES[field]) or ""
        if field == "notes" and self.site not in rules.SITES_WITH_NOTE_Z and "Z" not in self.header.allow_unlisted:
            usual = usual.replace("Z", "")
        cells = [own or usual for own in given(self.rows, field).tolist()]
        if field == "notes" and "trail_arcsec" in self.rows:
            trailed = (self.rows["trail_arcsec"] >= TRAILED_ARCSEC).tolist()
            return [notes[:5] + "t" if trail and "t" not in notes else notes for notes, trail in zip(cells, trailed)]
        return cells

    def bands(self, is_obs80: bool) -> list[str]:
        """Empty where no magnitude can be reported, as the MPC takes none without a band."""
        codes = {band: rules.band_code(band, self.header, is_obs80) or "" for band in self.rows["band"].unique()}
        return [codes[band] if reported else "" for band, reported in zip(self.rows["band"], has_mag(self.rows))]


def has_mag(rows: pd.DataFrame) -> pd.Series:
    return rows["mag"].between(-5, 35)


def blocks_of(rows: pd.DataFrame, sender: Sender, is_obs80: bool = False) -> Iterator[Block]:
    """By site. In 80 columns the star catalogue is in the header, so it divides blocks too."""
    fields = [name for name in (*CONTEXT_FIELDS, *["astCat"] * is_obs80) if name in rows]
    for (site, *cells), own in rows.groupby([rows["observatory"], *(given(rows, name) for name in fields)]):
        header = sender.headers.get(site, SiteHeader())
        yield Block(site, header.model_copy(update=_overrides(dict(zip(fields, cells)))), own)


def _overrides(own: dict[str, str]) -> dict[str, Any]:
    """A telescope replaces the site's whole, or not at all."""
    keys: dict[str, Any] = {"astrometric_catalog": own["astCat"]} if own.get("astCat") else {}
    for role in ("observers", "measurers"):
        if own.get(role):
            keys[role] = tuple(filter(None, (one_line(name, 100) for name in own[role].split("|"))))
    aperture = pd.to_numeric(own.get("aperture", ""), errors="coerce")
    if own.get("design") and np.isfinite(aperture) and 0.001 <= aperture < 1000:
        keys |= {"telescope_design": one_line(own["design"], 35), "aperture_m": float(aperture)}
        keys |= {"telescope_name": one_line(own.get("telescope", ""), 100) or None}
        keys |= {"detector": one_line(own.get("detector", ""), 25) or "CCD"}
    return keys


def one_line(text: str, most: int) -> str:
    """As ADES allows text: no line breaks, and no separator of its own."""
    return " ".join("".join(c if c.isprintable() and c != "|" else " " for c in text).split())[:most].rstrip()
