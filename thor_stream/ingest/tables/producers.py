"""The surveys and programs whose tables are known by their columns, and what those tables leave unsaid."""

from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

from thor_stream.ingest.consumer import Consumer, load_consumer
from thor_stream.ingest.tables.names import key_of, named


class Producer(NamedTuple):
    name: str
    marks: tuple[str, ...] = ()
    """A table is this producer's if it has all the columns of any one of these."""
    stream: str = ""
    """The built-in stream that gives its site, its filters' numbers and its model of missing errors."""
    observatory: str = ""
    error_unit: str = ""
    """Of position errors whose names do not say."""
    starts: tuple[str, ...] = ()
    """Its names for the start of the exposure."""
    unknown_errors: tuple[float, ...] = ()
    """What it writes where it has no position error."""

    @property
    def consumer(self) -> Consumer | None:
        return _consumer(self.stream) if self.stream else None


UNKNOWN = Producer("")
RUBIN = Producer("Rubin's", ("diaSourceId", "midpointMjdTai", "midPointTai"), stream="rubin", error_unit="deg")
THOR_OBSERVATIONS = Producer("THOR's Observations", ("time.days lon lat origin.code",))

# The first that fits is taken: Babamul gives Rubin's sources some of ZTF's names too.
PRODUCERS = (
    RUBIN,
    Producer("ZTF's", ("candid", "magpsf", "sigmapsf"), stream="ztf-public", starts=("jd", "mjd")),
    Producer("Sorcha's", ("fieldMJD_TAI", "fieldMJD optFilter"), observatory="X05"),
    Producer("heliolinx's", ("sig_across sig_along",), unknown_errors=(0.0, 1.0)),
    Producer("adam_core's SourceCatalog", ("time.days catalog_id", "time.days radec_corr"), error_unit="arcsec"),
    THOR_OBSERVATIONS,
    Producer("THOR's or adam_core's", ("time.days time.nanos", "exposure_mjd_mid ra_sigma"), error_unit="deg"),
)


def producer_of(names: Iterable[str]) -> Producer:
    keys = set(map(key_of, names))
    return next((each for each in PRODUCERS if any(keys >= set(named(mark)) for mark in each.marks)), UNKNOWN)


@cache
def _consumer(name: str) -> Consumer:
    return load_consumer(name)
