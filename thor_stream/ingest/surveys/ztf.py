"""ZTF's alerts, from the survey or as Fink passes them on."""

import re
from collections.abc import Set

from thor_stream.astro.constants import MJD_ZERO_JD
from thor_stream.ingest import cutouts
from thor_stream.ingest.consumer import Consumer, Cuts
from thor_stream.ingest.packets import CUTOUT, SECONDS_PER_DAY, Alert, Record, number, text

_CANDIDATE = "candid jd exptime ra dec fid magpsf sigmapsf isdiffpos rb drb ndethist jdstarthist ssnamenr ssdistnr"
_LONGEST_EXPOSURE_SECONDS = 43200.0
_CUTOUT_SIDE, _PIXEL_ARCSEC = 63, 1.012
_PROVISIONAL = re.compile(r"([ACDPX]/)?([12]\d{3}) ?([A-Y][A-Z]?)0*(\d*)(-[A-Z]+)?")
_SURVEY_DESIGNATION = re.compile(r"(\d{4}) ?(P-L|T-[123])")


def paths(stream: Consumer) -> dict[str, str]:
    names = (*_CANDIDATE.split(), "xpos", "ypos", "diaSourceId", "midpointMjdTai", *stream.cuts.flags)
    others = {"candid": "packet_candid", "cutoutDifference.stampData": CUTOUT, "cutoutDifference": CUTOUT}
    flat = {name: name for name in names} if stream.framing == "bare" else {}  # as in Fink's light packets
    return {f"candidate.{name}": name for name in names} | others | flat


def recognises(names: Set[str]) -> bool:
    # Babamul gives Rubin's alerts ZTF's names, and they would get the wrong site and time.
    return "jd" in names and names.isdisjoint(("diaSourceId", "midpointMjdTai"))


def read(record: Record, stream: Consumer) -> Alert:
    fid, distance_arcsec = record.get("fid"), number(record, "ssdistnr")
    name = text(record, "ssnamenr")
    is_far = distance_arcsec < 0 or distance_arcsec > stream.cuts.known_radius_arcsec  # -999 is no match.
    return Alert(
        obs_id=record.get("candid", record.get("packet_candid")),
        mjd_utc=number(record, "jd") - MJD_ZERO_JD + _seconds_to_mid_exposure(record, stream) / SECONDS_PER_DAY,
        ra_deg=number(record, "ra"),
        dec_deg=number(record, "dec"),
        mag=number(record, "magpsf"),
        mag_err=number(record, "sigmapsf"),
        band=stream.bands.get(fid, "") if type(fid) is int else "",
        cut=_failed_cut(record, stream.cuts),
        known_name=None if name in ("", "null") or is_far else usual_name(name),
        known_distance_arcsec=distance_arcsec,
    )


def stamp(record: Record) -> bytes:
    """The cutouts have no coordinates, and keep the detector's axes: rows run south, and columns west."""
    image, _ = cutouts.read_fits(record[CUTOUT])
    height, width = image.shape
    row, column = _centre(height, number(record, "ypos")), _centre(width, number(record, "xpos"))
    return cutouts.cropped(image, row, column, _PIXEL_ARCSEC)


def usual_name(name: str) -> str:
    """A name as the MPC writes it: ZTF's `2003QB07` is 2003 QB7, and `C/2012A2` is C/2012 A2."""
    if found := _PROVISIONAL.fullmatch(name):
        return "{}{} {}{}{}".format(*found.groups(""))
    return " ".join(found.groups()) if (found := _SURVEY_DESIGNATION.fullmatch(name)) else name


def _seconds_to_mid_exposure(record: Record, stream: Consumer) -> float:
    if not stream.exposure.jd_is_start:
        return 0.0
    seconds = number(record, "exptime")
    return (seconds if 0 < seconds <= _LONGEST_EXPOSURE_SECONDS else stream.exposure.default_seconds) / 2


def _failed_cut(record: Record, cuts: Cuts) -> str:
    """A value that is absent fails no cut, and nor does a score of -999."""
    if cuts.positive_only and record.get("isdiffpos") in ("f", "0", False):
        return "negative"
    if cuts.is_low(number(record, "rb"), cuts.min_rb):
        return "rb"
    if cuts.is_low(number(record, "drb"), cuts.min_drb):
        return "drb"
    if cuts.is_static(number(record, "ndethist"), number(record, "jd") - number(record, "jdstarthist")):
        return "ndethist"
    return cuts.first_flag(record)


def _centre(size: int, detector_pixel: float) -> int:
    """Where the source lies along an axis of a cutout, which is short on one side at the detector's edge."""
    half = _CUTOUT_SIDE // 2
    if half < size < _CUTOUT_SIDE and detector_pixel > 0:
        return size - 1 - half if detector_pixel < _CUTOUT_SIDE else half
    return size // 2
