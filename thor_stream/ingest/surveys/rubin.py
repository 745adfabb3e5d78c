"""Rubin's alerts, from the observatory or as Fink passes them on: whole, or flat as its "light" packets are."""

import math
from collections.abc import Set
from functools import lru_cache

import numpy as np

from thor_stream.columns import TRAILED_ARCSEC
from thor_stream.ingest import cutouts
from thor_stream.ingest.catalogs.designations import unpack_designation
from thor_stream.ingest.consumer import SAME_NIGHT_DAYS, Consumer, Cuts
from thor_stream.ingest.packets import CUTOUT, HISTORY, Alert, Record, history_of, number, text

SOURCE_FIELDS = (
    *("diaSourceId", "midpointMjdTai", "ra", "dec", "raErr", "decErr", "psfFlux", "psfFluxErr", "band"),
    *("reliability", "isNegative", "ssObjectId", "trailLength", "trailFlux", "trailFluxErr", "trail_flag_edge"),
)

_NAME = "unpacked_primary_provisional_designation"  # `ssSource.designation` has changed its form between versions.
_UNNAMED = "unnamed"
AB_MAG_OF_ONE_NJY = 31.4
MAGS_PER_RELATIVE_FLUX = 2.5 / math.log(10)
COS_DEC_TWICE_UNTIL_MJD = 61041  # the start of 2026
_MJDS_OF_LEAP_SECONDS = (41317, 124593)  # from 1972, when they began, to 2200


def paths(stream: Consumer) -> dict[str, str]:
    names = (*SOURCE_FIELDS, *stream.cuts.flags)
    return {path: name for name in names for path in (f"diaSource.{name}", name)} | {
        "diaObject.nDiaSources": "detections",
        "nDiaSources": "detections",
        "prvDiaSources.midpointMjdTai": HISTORY,
        f"mpc_orbits.{_NAME}": "name",
        _NAME: "name",
        "pred.is_sso": "is_sso",  # Fink's own note of a match, and all that its light static packets say of one
        "ssSource.ephOffset": "offset",
        "cutoutDifference": CUTOUT,
    }


def recognises(names: Set[str]) -> bool:
    return "midpointMjdTai" in names


def read(record: Record, stream: Consumer) -> Alert:
    mjd_tai, detections = number(record, "midpointMjdTai"), number(record, "detections")
    history = history_of(record)
    # Fink's users can leave `diaObject` out of a download. A known object has none, and its history is not of a place.
    if math.isnan(detections) and not _known_name(record):
        detections = 1 + len(history)
    if len(history) and not stream.cuts.count_same_night:
        detections -= int(np.count_nonzero(abs(np.asarray(history) - mjd_tai) < SAME_NIGHT_DAYS))
    is_static = stream.cuts.is_static(detections)
    return read_source(record, stream, utc_of(mjd_tai), is_static)


def stamp(record: Record) -> bytes:
    return cutouts.rotated(*cutouts.read_fits(record[CUTOUT]))


def read_source(record: Record, stream: Consumer, mjd_utc: float, is_static: bool) -> Alert:
    """From the fields of `diaSource`, wherever a broker has put them."""
    dec_deg, (flux, flux_error) = number(record, "dec"), _flux(record)
    sigma_ra_arcsec = number(record, "raErr") * 3600
    if mjd_utc < COS_DEC_TWICE_UNTIL_MJD and abs(dec_deg) < 90:
        sigma_ra_arcsec /= math.cos(math.radians(dec_deg))
    return Alert(
        obs_id=record.get("diaSourceId"),
        mjd_utc=mjd_utc,
        ra_deg=number(record, "ra"),
        dec_deg=dec_deg,
        mag=AB_MAG_OF_ONE_NJY - 2.5 * math.log10(flux) if flux > 0 else math.nan,
        mag_err=MAGS_PER_RELATIVE_FLUX * flux_error / flux if flux > 0 else math.nan,
        band=text(record, "band"),
        cut=_failed_cut(record, stream.cuts, is_static),
        known_name=_known_name(record),
        known_distance_arcsec=number(record, "offset"),
        sigma_ra_arcsec=sigma_ra_arcsec,
        sigma_dec_arcsec=number(record, "decErr") * 3600,
        trail_arcsec=number(record, "trailLength"),
    )


def _flux(record: Record) -> tuple[float, float]:
    """A point's profile misses much of a trail's light. `trailFluxErr` is often missing, or far too small."""
    flux, error, trail_flux = number(record, "psfFlux"), number(record, "psfFluxErr"), number(record, "trailFlux")
    if number(record, "trailLength") >= TRAILED_ARCSEC and trail_flux > flux > 0 and not record.get("trail_flag_edge"):
        return trail_flux, max(error * trail_flux / flux, number(record, "trailFluxErr"))
    return flux, error


def utc_of(mjd_tai: float) -> float:
    """An impossible time is left as it is, for the decoder to refuse."""
    first, last = _MJDS_OF_LEAP_SECONDS
    return mjd_tai - _tai_minus_utc_days(int(mjd_tai)) if first < mjd_tai < last else mjd_tai


@lru_cache(1024)
def _tai_minus_utc_days(mjd: int) -> float:
    from thor_stream.astro.time import to_utc

    return mjd + 0.5 - float(to_utc([mjd + 0.5], "tai")[0])


def _failed_cut(record: Record, cuts: Cuts, is_static: bool) -> str:
    # `isNegative` misses some negative fluxes.
    if cuts.positive_only and (record.get("isNegative") == 1 or number(record, "psfFlux") < 0):
        return "negative"
    if cuts.is_low(number(record, "reliability"), cuts.min_rb):
        return "reliability"
    return "nDiaSources" if is_static else cuts.first_flag(record)


def _known_name(record: Record) -> str | None:
    """Fink turns an absent record into one of nulls, so only a field shows a match."""
    object_id = record.get("ssObjectId")
    if name := text(record, "name"):
        return name
    if not abs(number(record, "ssObjectId")) > 0:
        return _UNNAMED if record.get("is_sso") is True else None
    if type(object_id) is not int:  # It has been through floats, and has lost its last letter.
        return _UNNAMED
    try:
        return unpack_designation(object_id.to_bytes(8).lstrip(b"\0 ").decode())
    except (ValueError, OverflowError):
        return f"ssObjectId {object_id}"
