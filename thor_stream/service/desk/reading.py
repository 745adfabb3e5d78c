"""A person's own table of observations, as `add` and `identify` take it."""

from pathlib import Path
from typing import TypeAlias

import pandas as pd

from thor_stream.astro.sites import night_of
from thor_stream.ingest.tables.load import DetectionTable, normalise_detections, read_detections
from thor_stream.ingest.tables.settings import DEFAULT_SIGMA_ARCSEC, TableSettings
from thor_stream.service.desk.opening import Desk
from thor_stream.store.site_errors import read_learned_errors

Source: TypeAlias = pd.DataFrame | Path | str
_FOLLOW_UP_SIGMA_ARCSEC = 0.5  # the real arcs of tests/determination, from many sites, scatter by 0.43 to 0.65


def read_named(source: Source, settings: TableSettings, number_rows: bool = True) -> DetectionTable:
    if isinstance(source, Path | str):
        return read_detections(source, settings, named=True, number_rows=number_rows)
    return normalise_detections(source, settings, named=True, number_rows=number_rows)


def read_own(desk: Desk, source: Source, settings: TableSettings | None, number_rows: bool) -> DetectionTable:
    """With `name` and `night`. A site that states no errors, and that the store does not know, gets a follow-up's."""
    settings = settings or desk.settings.table
    rows, notes = read_named(source, settings, number_rows)
    known = [site.observatory for site in read_learned_errors(desk.store) if site.sigma_assumed]
    unknown = (
        rows["sigma_assumed"] & (rows["sigma_ra_arcsec"] == DEFAULT_SIGMA_ARCSEC) & ~rows["observatory"].isin(known)
    )
    if settings.sigma_arcsec is None and unknown.any():
        rows.loc[unknown, ["sigma_ra_arcsec", "sigma_dec_arcsec"]] = _FOLLOW_UP_SIGMA_ARCSEC
        notes = [note.replace(f"{DEFAULT_SIGMA_ARCSEC} arcsec", f"{_FOLLOW_UP_SIGMA_ARCSEC} arcsec") for note in notes]
    return DetectionTable(rows.assign(night=night_of(rows["mjd_utc"], rows["observatory"])), notes)
