"""Rubin's alerts as Babamul passes them on: the fields of `diaSource` in a `candidate`, with a few of ZTF's."""

import math
from collections.abc import Set

from thor_stream.astro.constants import MJD_ZERO_JD
from thor_stream.ingest.consumer import SAME_NIGHT_DAYS, Consumer
from thor_stream.ingest.packets import CUTOUT, HISTORY, Alert, Record, history_of, number
from thor_stream.ingest.surveys import rubin

stamp = rubin.stamp

_SAME_DAYS = 1e-5


def paths(stream: Consumer) -> dict[str, str]:
    names = (*rubin.SOURCE_FIELDS, "jd", "ndethist", "jdstarthist", *stream.cuts.flags)
    others = {"candid": "candid", "prv_candidates.jd": HISTORY, "cutoutDifference": CUTOUT}
    return {f"candidate.{name}": name for name in names} | others


def recognises(names: Set[str]) -> bool:
    return not names.isdisjoint(("diaSourceId", "midpointMjdTai"))


def read(record: Record, stream: Consumer) -> Alert:
    jd = number(record, "jd")  # Unlike ZTF's, it is already mid-exposure.
    mjd_utc = rubin.utc_of(number(record, "midpointMjdTai")) if math.isnan(jd) else jd - MJD_ZERO_JD
    # Its history may hold the alert itself. `jdstarthist` is empty for Rubin.
    ages = [age for other in history_of(record) if (age := abs(mjd_utc + MJD_ZERO_JD - other)) > _SAME_DAYS]
    detections = number(record, "ndethist")
    detections = 1 + len(ages) if math.isnan(detections) and not record.get("ssObjectId") else detections
    if not stream.cuts.count_same_night:
        detections -= sum(age < SAME_NIGHT_DAYS for age in ages)
    is_static = stream.cuts.is_static(detections, jd - number(record, "jdstarthist"))
    alert = rubin.read_source(record, stream, mjd_utc, is_static)
    return alert if alert.obs_id is not None else alert._replace(obs_id=record.get("candid"))
