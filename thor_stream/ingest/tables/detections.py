"""Turns a table's raw rows into detections, and notes each thing that it had to assume."""

import numpy as np
import pandas as pd

from thor_stream.astro.bands import band_named
from thor_stream.astro.sites import site_name
from thor_stream.columns import HINTED_DETECTION_COLUMNS, OBSERVER_COLUMNS, PROVENANCE_COLUMNS, TRAILED_ARCSEC
from thor_stream.errors import InputError
from thor_stream.ingest.surveys import rubin
from thor_stream.ingest.tables import values
from thor_stream.ingest.tables.locations import observer_positions
from thor_stream.ingest.tables.names import key_of, listed
from thor_stream.ingest.tables.producers import RUBIN
from thor_stream.ingest.tables.provenance import object_names, provenance_of
from thor_stream.ingest.tables.raw import RawDetections
from thor_stream.ingest.tables.reading import TEXT
from thor_stream.ingest.tables.settings import DEFAULT_SIGMA_ARCSEC
from thor_stream.ingest.tables.times import mid_exposure_mjd_utc

_ARCSEC_PER = {"arcsec": 1.0, "deg": 3600.0, "mas": 1e-3, "arcmin": 60.0, "rad": np.degrees(3600.0)}
_NJY_PER = {"njy": 1.0, "ujy": 1e3, "mjy": 1e6, "jy": 1e9}
_COLUMNS: tuple[str, ...] = (*HINTED_DETECTION_COLUMNS, *OBSERVER_COLUMNS, *PROVENANCE_COLUMNS)
_COLUMNS += ("known_name", "known_distance_arcsec", "name", "order")
_ERROR_ROLES = ("sigma", "sigma_ra", "sigma_dec")
_LARGEST_USUAL_ERROR_ARCSEC = 60  # If most errors are larger, their unit is not the one that their producer uses.
_LARGEST_MAG_ERROR = 9  # heliolinx writes 9.999 for none, and others 99


def to_detections(raw: RawDetections) -> pd.DataFrame:
    """DETECTION_COLUMNS and the optional columns that apply, for the good rows, with the raw rows' index.

    An id is as the table gives it, or empty. The further column `order` is each row's place in the chunk.
    """
    raw.check_columns()
    reading = raw.reading
    if raw.producer.name:
        cuts = ", whose quality cuts are not applied" if raw.producer.stream else ""
        reading.note(f"The columns are {raw.producer.name}{cuts}.")
    table = {"mjd_utc": mid_exposure_mjd_utc(raw)}
    table["ra_deg"], table["dec_deg"] = _positions(raw)
    table["mag"], table["mag_err"] = _magnitudes(raw)
    table |= _errors(raw, table)
    sites = _observatories(raw)
    table |= observer_positions(raw, sites, table["mjd_utc"])
    texts = provenance_of(raw)
    if raw.wants_names:
        texts["name"] = object_names(raw, texts)
    table |= {name: pd.array(cells, dtype=TEXT) if cells.dtype.kind in "OU" else cells for name, cells in texts.items()}
    good = reading.good_rows(
        pd.DataFrame(
            {**table, "observatory": sites, "band": _bands(raw), "order": raw.order},
            index=raw.rows.index,
            copy=False,
        )
    )
    # Ids come last, so that a bad row's does not turn the others into text.
    good = reading.good_rows(good.assign(obs_id=_ids(raw)))
    reading.bad_rows.clear()
    used = [
        name if key_of(name).startswith(key_of(role)) else f"{name} ({role})"
        for role, (name, _) in raw.columns.items()
        if role in raw.used and role not in PROVENANCE_COLUMNS
    ]
    reading.note(f"Columns: {', '.join(used)}.")
    return good[[name for name in _COLUMNS if name in good]]


def _ids(raw: RawDetections) -> pd.Series:
    if "obs_id" not in raw.columns:
        return pd.Series("", index=raw.rows.index, dtype=TEXT)
    return values.identifiers(raw.reading.good_rows(raw.cells("obs_id")), raw.reading)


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
    if "mag" not in raw.columns:
        if "flux" in raw.columns:
            mag, mag_err = _from_fluxes(raw)
        else:
            raw.reading.note("There is no column of magnitudes (--column mag=NAME names one).")
    placeholder = (mag < -5) | (mag > 40) | (mag == 0)
    raw.reading.count("Magnitudes such as 0, 99 or -999, taken as unknown", placeholder.sum())
    usable_error = (mag_err >= 0) & (mag_err < _LARGEST_MAG_ERROR)
    return np.where(placeholder, np.nan, mag), np.where(usable_error, mag_err, np.nan)


def _from_fluxes(raw: RawDetections) -> tuple[np.ndarray, np.ndarray]:
    name, unit = raw.columns["flux"]
    unit = unit or ("njy" if raw.producer is RUBIN else "")
    if unit not in _NJY_PER:
        raw.reading.note(f"{name} is not used, since it is not known to be in nJy. There are no magnitudes.")
        return raw.numbers("mag"), raw.numbers("mag_err")
    flux = raw.numbers("flux")
    raw.reading.note(f"Magnitudes are AB, from {name} in {unit.replace('jy', 'Jy')}.")
    raw.reading.count("Rows whose flux is not positive, kept with no magnitude", (flux <= 0).sum())
    flux, error = np.where(flux > 0, flux, np.nan), raw.numbers("flux_err")
    if "trailFlux" in raw.columns:  # as in the stream: see surveys/rubin.py
        trail_flux = raw.numbers("trailFlux")
        trailed = (raw.numbers("trail") >= TRAILED_ARCSEC) & (trail_flux > flux) & ~raw.is_true("trail_flag_edge")
        raw.reading.count("Trailed rows, whose magnitude is from trailFlux", trailed.sum())
        error = np.where(trailed, np.fmax(error * trail_flux / flux, raw.numbers("trailFluxErr")), error)
        flux = np.where(trailed, trail_flux, flux)
    mag = rubin.AB_MAG_OF_ONE_NJY - 2.5 * np.log10(flux * _NJY_PER[unit])
    return mag, rubin.MAGS_PER_RELATIVE_FLUX * error / flux


def _errors(raw: RawDetections, table: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    both, ra, dec = (_stated_arcsec(raw, role) for role in _ERROR_ROLES)
    if raw.producer is RUBIN and raw.keys.get("sigma_ra") == "raerr":
        early = (table["mjd_utc"] < rubin.COS_DEC_TWICE_UNTIL_MJD) & np.isfinite(ra)
        raw.reading.count("Rows from before 2026, whose raErr has cos(dec) twice and was corrected", early.sum())
        ra = np.where(early, ra / np.maximum(np.cos(np.radians(table["dec_deg"])), 1e-3), ra)
    hints = {}
    if "trail" in raw.columns:
        trail = raw.numbers("trail")
        hints["trail_arcsec"] = np.where(trail > 0, trail, np.nan)
        if raw.keys.get("sigma_dec") == "sigalong":  # On a trail the two are across and along it, not east and north.
            dec = np.where(trail > 0, ra, dec)
    ra, dec = np.where(np.isnan(ra), both, ra), np.where(np.isnan(dec), both, dec)
    if np.isfinite(ra).any():
        raw.reading.note("Errors in right ascension are taken as distances on the sky, with cos(dec) included.")
    missing = np.isnan(ra) | np.isnan(dec)
    if missing.any():
        default, given = _default_arcsec(raw, table["mag_err"])
        raw.reading.count(f"Rows with no position error, given {given} (--sigma-arcsec changes it)", missing.sum())
        ra, dec = np.where(np.isnan(ra), default, ra), np.where(np.isnan(dec), default, dec)
    assumed = missing & (raw.settings.sigma_arcsec is None)
    if "sigma_assumed" in raw.columns:
        assumed |= values.is_among(raw.cells("sigma_assumed"), "TRUE", "1")
    return {"sigma_ra_arcsec": ra, "sigma_dec_arcsec": dec, "sigma_assumed": assumed, **hints}


def _default_arcsec(raw: RawDetections, mag_err: np.ndarray) -> tuple[np.ndarray | float, str]:
    stream = raw.producer.consumer
    if raw.settings.sigma_arcsec or not stream or not raw.used & {"mag_err", "flux_err"}:
        sigma = raw.settings.sigma_arcsec or DEFAULT_SIGMA_ARCSEC
        return sigma, f"{sigma:g} arcsec"
    model = stream.errors
    sigmas = np.hypot(model.floor_arcsec, model.arcsec_per_mag * np.nan_to_num(mag_err, nan=model.default_mag_err))
    return sigmas, f"hypot({model.floor_arcsec}, {model.arcsec_per_mag} x the magnitude's error) arcsec"


def _stated_arcsec(raw: RawDetections, role: str) -> np.ndarray:
    if role not in raw.columns:
        variance = raw.numbers(role.replace("sigma", "variance"))
        return np.sqrt(np.where(variance > 0, variance, np.nan)) * _ARCSEC_PER["deg"]
    name, stated = raw.columns[role]
    unit = stated or raw.producer.error_unit
    advice = f"Use --column {role}_arcsec={name} or --column {role}_deg={name}"
    if unit not in _ARCSEC_PER:
        others = (raw.columns[other].unit in _ARCSEC_PER for other in _ERROR_ROLES if other in raw.columns)
        if raw.settings.sigma_arcsec or raw.producer.stream or any(others):
            raw.reading.note(f"{name} is not used, since its unit is not stated.")
            return np.full(len(raw.rows), np.nan)
        if stated:
            raise InputError(f"{raw.reading.header}: {name} is in {stated}, which is no angle. Give --sigma-arcsec.")
        raise InputError(
            f"{raw.reading.header}: the unit of {name} is not stated. {advice}, or set one error for all rows with "
            "--sigma-arcsec."
        )
    arcsec = raw.numbers(role) * _ARCSEC_PER[unit]
    # A zero among real errors is a fault, but a column of them only fills a place.
    arcsec[np.isin(arcsec, raw.producer.unknown_errors) | (arcsec < 0) | ~np.any(arcsec > 0)] = np.nan
    if not stated:
        raw.reading.note(f"{name} is taken to be in {unit}.")
        if 2 * (arcsec > _LARGEST_USUAL_ERROR_ARCSEC).sum() > np.isfinite(arcsec).sum():
            raise InputError(f"{raw.reading.header}: {name} should be in {unit}, but is too large for that. {advice}.")
    raw.reading.refuse(
        raw.cells(role),
        (arcsec < 1e-5) | (arcsec > 3600),
        lambda value: (
            f"{name} is {value} ({unit}), outside 0.00001 to 3600 arcsec. Check its unit, or leave it empty "
            "for the default."
        ),
    )
    return arcsec


def _observatories(raw: RawDetections) -> pd.Series:
    stream = raw.producer.consumer
    default = raw.settings.observatory or (stream.observatory if stream else raw.producer.observatory)
    default = default.strip().upper()
    name = site_name(default) if default else ""
    if "observatory" not in raw.columns:
        if not default:
            raise InputError(f"{raw.reading.header}: no observatory column. Give the MPC code: --observatory CODE.")
        assumed = "" if raw.settings.observatory else " (assumed; --observatory changes it)"
        raw.reading.note(f"Observatory: {default} ({name}), for every row{assumed}.")
        return _spread([default], np.zeros(len(raw.rows), dtype=int), raw.rows.index)
    cells = raw.cells("observatory")
    which, codes = raw.site_codes()
    codes = [code or default for code in codes]
    skip = "" if raw.settings.skip_bad_rows else " --skip-bad-rows leaves its rows out."
    for i, code in enumerate(codes):
        try:
            site_name(code)
        except InputError as error:
            cause = f"{error}{skip}" if code else f"{cells.name} is empty. Fill it in, or give --observatory CODE."
            raw.reading.refuse(cells, which == i, cause.replace("{", "{{").replace("}", "}}").format)
    if raw.settings.observatory:
        raw.reading.note(f"Observatory {default} is used only where {cells.name} is empty.")
    return _spread(codes, which, cells.index)


def _bands(raw: RawDetections) -> pd.Series:
    if "band" not in raw.columns:
        return _spread([""], np.zeros(len(raw.rows), dtype=int), raw.rows.index)
    which, bands = values.distinct_text(raw.cells("band"))
    if raw.producer.starts and (ztf := raw.producer.consumer):
        by_number = {str(fid): band for fid, band in ztf.bands.items()}
        bands = [by_number.get(band.removesuffix(".0"), band) for band in bands]
    if unknown := sorted({band for band in bands if band and not band_named(band)}):
        raw.reading.note(f"These bands are not known, so their magnitudes count as V: {listed(unknown, 10)}.")
    return _spread(bands, which, raw.rows.index)


def _spread(distinct: list[str], which: np.ndarray, index: pd.Index) -> pd.Series:
    return pd.Series(pd.Series(distinct, dtype=str).array.take(which), index=index)
