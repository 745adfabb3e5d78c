"""Rubin's alerts as Babamul passes them on: the fields of `diaSource` in a `candidate`, with a few of ZTF's."""

import math
from collections.abc import Set

from thor_stream.astro.constants import MJD_ZERO_JD
from thor_stream.ingest.consumer import Consumer
from thor_stream.ingest.packets import CUTOUT, Alert, Record, number
from thor_stream.ingest.surveys import rubin

stamp = rubin.stamp


def paths(stream: Consumer) -> dict[str, str]:
    names = (*rubin.SOURCE_FIELDS, "jd", "ndethist", "jdstarthist", *stream.cuts.flags)
    return {f"candidate.{name}": name for name in names} | {"candid": "candid", "cutoutDifference": CUTOUT}


def recognises(names: Set[str]) -> bool:
    return not names.isdisjoint(("diaSourceId", "midpointMjdTai"))


def read(record: Record, stream: Consumer) -> Alert:
    jd = number(record, "jd")  # Unlike ZTF's, it is already mid-exposure.
    mjd_utc = rubin.utc_of(number(record, "midpointMjdTai")) if math.isnan(jd) else jd - MJD_ZERO_JD
    is_static = stream.cuts.is_static(number(record, "ndethist"), jd - number(record, "jdstarthist"))
    alert = rubin.read_source(record, stream, mjd_utc, is_static)
    return alert if alert.obs_id is not None else alert._replace(obs_id=record.get("candid"))
