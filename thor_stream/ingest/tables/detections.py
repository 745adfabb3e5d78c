"""Turns a table's raw rows into detections, and notes each thing that it had to assume."""

import numpy as np
import pandas as pd

from thor_stream.astro.sites import site
from thor_stream.columns import DETECTION_COLUMNS
from thor_stream.errors import InputError
from thor_stream.ingest.consumer import load_consumer
from thor_stream.ingest.tables import values
from thor_stream.ingest.tables.names import Column, Vocabulary, key_of, listed
from thor_stream.ingest.tables.reading import Reading
from thor_stream.ingest.tables.settings import DEFAULT_SIGMA_ARCSEC, TableSettings

_ARCSEC_PER = {"arcsec": 1.0, "deg": 3600.0, "mas": 1e-3, "arcmin": 60.0, "rad": np.degrees(3600.0)}
_REQUIRED = {"time": ("time", "mjd_utc"), "ra": ("right ascension", "ra_deg"), "dec": ("declination", "dec_deg")}


class RawDetections:
    """One chunk of raw rows, with the columns found for each role."""

    def __init__(self, rows: pd.DataFrame, vocabulary: Vocabulary, settings: TableSettings, reading: Reading) -> None:
        self.rows, self.settings, self.reading = rows, settings, reading
        names = list(rows.columns) + [name for name in reading.names if name not in rows.columns]
        self.columns = {
            role: Column(name, reading.units.get(name, unit))
            for role, (name, unit) in vocabulary.find(names, reading.header).items()
            if name in rows.columns
        }
        self.keys = {role: key_of(column.name) for role, column in self.columns.items()}
        is_ztf = {"candid", "magpsf", "sigmapsf"} & set(map(key_of, names))
        self.ztf = load_consumer("ztf-public") if is_ztf else None
        for role, (meaning, ours) in _REQUIRED.items():
            if role not in self.columns:
                raise InputError(
                    f"{reading.header}: no column of {meaning} among: {listed(names)}. "
                    f"Name it {ours} in a header line, or map it with --column {ours}=NAME."
                )

    def cells(self, role: str) -> pd.Series:
        return self.rows[self.columns[role].name]

    def numbers(self, role: str) -> np.ndarray:
        if role not in self.columns:
            return np.full(len(self.rows), np.nan)
        return values.numbers(self.cells(role), self.reading)


def to_detections(raw: RawDetections, *, number_rows: bool) -> pd.DataFrame:
    """DETECTION_COLUMNS, with the raw rows' index.

    Rows without an id are numbered from 1 or, where ids must be unique across files, named by their content.
    """
    used = [
        name if key_of(name).startswith(key_of(role)) else f"{name} ({role})"
        for role, (name, _) in raw.columns.items()
        if role not in ("date", "exposure")
    ]
    raw.reading.note(f"Columns: {', '.join(used)}.")
    table = pd.DataFrame({"mjd_utc": _mid_exposure_mjd_utc(raw)}, index=raw.rows.index)
    table["ra_deg"], table["dec_deg"] = _positions(raw)
    table["mag"], table["mag_err"] = _magnitudes(raw)
    table["sigma_ra_arcsec"], table["sigma_dec_arcsec"] = _errors_arcsec(raw, table["mag_err"].to_numpy())
    table["observatory"] = _observatories(raw)
    table["band"] = _bands(raw)
    table["obs_id"] = np.arange(1, len(table) + 1)
    table = _good_rows(table, raw.reading)  # so that a bad row's id does not turn the others into text
    table = _good_rows(table.assign(obs_id=_ids(raw, table, number_rows)), raw.reading)
    raw.reading.bad_rows.clear()
    return _without_repeats(table[list(DETECTION_COLUMNS)], raw.reading)


def _good_rows(table: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    return table[~table.index.isin(reading.bad_rows)] if reading.bad_rows else table


def _mid_exposure_mjd_utc(raw: RawDetections) -> np.ndarray:
    cells, reading = raw.cells("time"), raw.reading
    if "date" in raw.columns and values.as_text(cells[:1]).str.match(r"\d\d?:\d\d").any():
        cells = (values.as_text(raw.cells("date")) + "T" + values.as_text(cells)).rename(f"date and {cells.name}")
    mjd, form, zoned = values.mjd(cells, reading)
    scale, why = _time_scale(raw, zoned)
    reading.note(f"Times are {form}, in {scale.upper()} ({why}).")
    mjd = to_utc_scale(mjd, scale)

    by_ztf = raw.ztf and raw.keys["time"] == "jd"
    if not (by_ztf if raw.settings.exposure_start is None else raw.settings.exposure_start):
        reading.note("Times are taken as mid-exposure: half an exposure was NOT added (--exposure-start adds it).")
        return mjd
    seconds = raw.numbers("exposure")
    given = (seconds > 0) & (seconds < 86400)
    length = raw.columns["exposure"].name if given.any() else f"{raw.settings.exposure_seconds:g} s"
    why = "ZTF's jd marks its start; --mid-exposure overrides" if by_ztf else "times mark its start"
    reading.note(f"Half an exposure (half of {length}) WAS added to each time ({why}).")
    if given.any():
        reading.count(f"Rows with no exposure time, taken as {raw.settings.exposure_seconds:g} s", (~given).sum())
    return mjd + np.where(given, seconds, raw.settings.exposure_seconds) / 2 / 86400


def _time_scale(raw: RawDetections, zoned: bool) -> tuple[str, str]:
    name, declared = raw.columns["time"]
    asked = raw.settings.time_scale
    if zoned and declared not in ("", "utc"):
        raise InputError(f"{raw.reading.header}: {name} is in {declared.upper()}, but has UTC time zones. Remove one.")
    declared = "utc" if zoned else declared
    if declared not in ("", "utc", "tai", "tt", "tdb"):
        raise InputError(f"{raw.reading.header}: {name} is in {declared.upper()}. Convert it to UTC, TAI, TT or TDB.")
    if asked and declared and asked != declared:
        raise InputError(
            f"{raw.reading.header}: {name} says that it is in {declared.upper()}, but the time scale is set to "
            f"{asked}. Leave out --time-scale or, if the name is wrong, add --column time={name}."
        )
    if declared:
        return declared, "as the table says"
    return (asked, "as set") if asked else ("utc", "assumed; --time-scale changes it")


def to_utc_scale(mjd: np.ndarray, scale: str) -> np.ndarray:
    if scale == "utc":
        return mjd
    from thor_stream.astro.time import to_utc

    usable = (mjd >= values.FIRST_MJD) & (mjd <= values.LAST_MJD)
    distinct, which = np.unique(np.where(usable, mjd, 60000.0), return_inverse=True)
    return np.asarray(to_utc(distinct, scale))[which] if len(mjd) else mjd


def _positions(raw: RawDetections) -> tuple[np.ndarray, np.ndarray]:
    ra_cells, dec_cells, reading = raw.cells("ra"), raw.cells("dec"), raw.reading
    ra = values.degrees(ra_cells, raw.columns["ra"].unit, reading, is_ra=True)
    dec = values.degrees(dec_cells, raw.columns["dec"].unit, reading, is_ra=False)
    swapped = f"Are {ra_cells.name} and {dec_cells.name} swapped?"
    reading.refuse(dec_cells, abs(dec) > 90, lambda value: f"{dec_cells.name} is {value}, outside -90 to 90. {swapped}")
    reading.refuse(
        ra_cells,
        (ra < -180) | (ra > 360),
        lambda value: f"{ra_cells.name} is {value}, outside 0 to 360 (or -180 to 180). Check its unit.",
    )
    if ra_cells.dtype == np.float32:
        reading.note(f"{ra_cells.name} is a 32-bit float, so it is rounded by up to 0.05 arcsec.")
    ra = np.where(ra < 0, ra + 360, ra)
    return np.where(ra == 360, 0.0, ra), dec


def _magnitudes(raw: RawDetections) -> tuple[np.ndarray, np.ndarray]:
    mag, mag_err = raw.numbers("mag"), raw.numbers("mag_err")
    placeholder = (mag < -5) | (mag > 40) | (mag == 0)
    raw.reading.count("Magnitudes such as 0, 99 or -999, taken as unknown", placeholder.sum())
    return np.where(placeholder, np.nan, mag), np.where((mag_err >= 0) & (mag_err < 90), mag_err, np.nan)


def _errors_arcsec(raw: RawDetections, mag_err: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    both, ra, dec = (_error_column(raw, role) for role in ("sigma", "sigma_ra", "sigma_dec"))
    default = np.full(len(both), raw.settings.sigma_arcsec or DEFAULT_SIGMA_ARCSEC)
    given = f"{raw.settings.sigma_arcsec or DEFAULT_SIGMA_ARCSEC:g} arcsec"
    if raw.ztf and raw.keys.get("mag_err") == "sigmapsf" and not raw.settings.sigma_arcsec:
        model = raw.ztf.errors
        default = np.hypot(model.floor_arcsec, model.arcsec_per_mag * np.nan_to_num(mag_err, nan=model.default_mag_err))
        given = f"hypot({model.floor_arcsec}, {model.arcsec_per_mag} x sigmapsf) arcsec"
    ra, dec = np.where(np.isnan(ra), both, ra), np.where(np.isnan(dec), both, dec)
    if np.isfinite(ra).any():
        raw.reading.note("Errors in right ascension are taken as distances on the sky, with cos(dec) included.")
    missing = np.isnan(ra) | np.isnan(dec)
    raw.reading.count(f"Rows with no position error, given {given} (--sigma-arcsec changes it)", missing.sum())
    return np.where(np.isnan(ra), default, ra), np.where(np.isnan(dec), default, dec)


def _error_column(raw: RawDetections, role: str) -> np.ndarray:
    if role not in raw.columns:
        return raw.numbers(role)
    name, unit = raw.columns[role]
    if not unit and raw.keys.get("obs_id") == "diasourceid":
        unit = "deg"  # Rubin's raErr and decErr
    if unit not in _ARCSEC_PER:
        others = (raw.columns[other].unit for other in ("sigma", "sigma_ra", "sigma_dec") if other in raw.columns)
        if raw.settings.sigma_arcsec or any(others):
            raw.reading.note(f"{name} is not used, since its unit is not stated.")
            return np.full(len(raw.rows), np.nan)
        raise InputError(
            f"{raw.reading.header}: the unit of {name} is not stated. Use --column {role}_arcsec={name} or "
            f"--column {role}_deg={name}, or set one error for all rows with --sigma-arcsec."
        )
    arcsec = raw.numbers(role) * _ARCSEC_PER[unit]
    raw.reading.refuse(
        raw.cells(role),
        (arcsec < 1e-4) | (arcsec > 3600),
        lambda value: (
            f"{name} is {value} ({unit}), outside 0.0001 to 3600 arcsec. Check its unit, or leave it empty "
            "for the default."
        ),
    )
    return arcsec


def _observatories(raw: RawDetections) -> pd.Series:
    default = raw.settings.observatory or (raw.ztf.observatory if raw.ztf else "")
    default = site(default.strip().upper()).code if default else ""
    if "observatory" not in raw.columns:
        if not default:
            raise InputError(f"{raw.reading.header}: no observatory column. Give the MPC code: --observatory I41.")
        raw.reading.note(f"Observatory: {default} ({site(default).name}), for every row.")
        return pd.Series(default, index=raw.rows.index, dtype=str)
    cells = raw.cells("observatory")
    which, distinct = _distinct_text(cells)
    # Spreadsheets turn the code 033 into 33.
    codes = [text.removesuffix(".0").zfill(3).upper() if text else default for text in distinct]
    for i, code in enumerate(codes):
        try:
            site(code)
        except InputError as error:
            cause = str(error) if code else f"{cells.name} is empty. Fill it in, or give --observatory CODE."
            raw.reading.refuse(cells, which == i, cause.replace("{", "{{").replace("}", "}}").format)
    if raw.settings.observatory:
        raw.reading.note(f"Observatory {default} is used only where {cells.name} is empty.")
    return _spread(codes, which, cells.index)


def _bands(raw: RawDetections) -> pd.Series:
    if "band" not in raw.columns:
        return pd.Series("", index=raw.rows.index, dtype=str)
    which, bands = _distinct_text(raw.cells("band"))
    if raw.ztf:
        by_number = {str(fid): band for fid, band in raw.ztf.bands.items()}
        bands = [by_number.get(band.removesuffix(".0"), band) for band in bands]
    return _spread(bands, which, raw.rows.index)


def _distinct_text(cells: pd.Series) -> tuple[np.ndarray, list[str]]:
    which, distinct = pd.factorize(cells, use_na_sentinel=False)
    return which, list(values.as_text(pd.Series(distinct)))


def _spread(distinct: list[str], which: np.ndarray, index: pd.Index) -> pd.Series:
    return pd.Series(distinct, dtype=str).take(which).set_axis(index)


def _ids(raw: RawDetections, table: pd.DataFrame, number_rows: bool) -> pd.Series:
    ids = pd.Series("", index=table.index, dtype=values.TEXT)
    if "obs_id" in raw.columns:
        ids = values.identifiers(_good_rows(raw.rows, raw.reading)[raw.columns["obs_id"].name], raw.reading)
        if ids.dtype == np.int64:
            return ids
    missing = (ids == "").to_numpy(dtype=bool)
    if not missing.any():
        return ids.astype(str)
    if number_rows:
        made = table["obs_id"]
        raw.reading.count("Rows with no id, numbered by their order from 1", missing.sum())
    else:
        content = table[["mjd_utc", "ra_deg", "dec_deg", "observatory"]]
        made = (pd.util.hash_pandas_object(content, index=False) // np.uint64(2)).astype(np.int64)
        raw.reading.count("Rows with no id, given one from their time, position and site", missing.sum())
    return made if missing.all() else ids.mask(missing, "row-" + made.astype(str)).astype(str)


def _without_repeats(table: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """A row that is given twice counts once. Two detections under one id are a fault."""
    if table["obs_id"].is_unique:
        return table
    repeated = table.duplicated(["obs_id", "mjd_utc", "ra_deg", "dec_deg", "observatory"])
    reading.count("Rows that repeat an earlier row, left out", repeated.sum())
    table = table[~repeated]
    clash = table["obs_id"].duplicated()
    if clash.any():
        obs_id = table["obs_id"][clash].iloc[0]
        first, second = table.index[table["obs_id"] == obs_id][:2]
        cause = (
            f"the id {obs_id} is also on {reading.counted_in} {first}, with another time or position. "
            "Each detection needs its own: choose another column with --column obs_id=NAME, or remove this one."
        )
        reading.fault(second, cause, int(clash.sum()))
    return table[~clash]
