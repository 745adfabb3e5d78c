"""What passes through decoding: packets in, and alerts and refusals out."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from thor_stream.errors import ThorStreamError

if TYPE_CHECKING:
    import pandas as pd

MJD_OF_UNIX_EPOCH = 40587
SECONDS_PER_DAY = 86400.0
WHOLE_PACKET = -1
CUTOUT = "cutout"
"""The name that a survey gives to the field of its difference image."""
HISTORY = "history"
"""And to the times of the earlier detections at its place."""

Record = dict[str, Any]
"""The fields that a survey reads, by its names for them. Null ones are left out, and the rest may be of any type."""


class MustWait(ThorStreamError):
    """The packets may be sound, but cannot be decoded yet. Offer the same ones again."""


class Packet(NamedTuple):
    origin: str
    data: bytes
    size_bytes: int | None = None
    """The true size, if `data` is only the start of a packet that is over the limit."""
    key: bytes | None = None
    """A Kafka message's key, which may be its schema."""
    record: Record | None = None
    """In place of `data`, for a row of a Parquet file."""


class Alert(NamedTuple):
    """What a survey makes of a record. The decoder checks it, and applies the stream's error model."""

    obs_id: Any
    mjd_utc: float
    """Mid-exposure."""
    ra_deg: float
    dec_deg: float
    mag: float = math.nan
    mag_err: float = math.nan
    band: str = ""
    cut: str = ""
    """The reason to filter it out, if there is one."""
    known_name: str | None = None
    known_distance_arcsec: float = math.nan
    sigma_ra_arcsec: float = math.nan
    """As stated, with cos(dec) and without the floor."""
    sigma_dec_arcsec: float = math.nan
    trail_arcsec: float = math.nan


class Refused(NamedTuple):
    packet: Packet
    record: int
    reason: str
    detail: str
    row: Mapping[str, Any] | None = None
    """The row that it gives, if its only fault is to be ahead of this machine's clock."""


@dataclass(frozen=True)
class Batch:
    alerts: "pd.DataFrame"
    """The decoder's COLUMNS. `cut` names the cut that an alert failed, or is empty."""
    refused: list[Refused]
    schemas: Mapping[int, bytes] = field(default_factory=dict)
    """Newly fetched, by id, for the store to keep."""

    def __bool__(self) -> bool:
        return bool(len(self.alerts) or self.refused or self.schemas)


def now_mjd_utc() -> float:
    return MJD_OF_UNIX_EPOCH + time.time() / SECONDS_PER_DAY


def number(record: Record, name: str) -> float:
    """NaN for a field that is absent or is no number, so that it fails every comparison."""
    value = record.get(name)
    return value if type(value) in (float, int) else math.nan  # type: ignore[return-value]


def text(record: Record, name: str) -> str:
    value = record.get(name)
    return value.strip() if type(value) is str else ""


def history_of(record: Record) -> Sequence[float]:
    """Its times. A long one comes as an array."""
    values = record.get(HISTORY)
    if type(values) is list:
        return [value for value in values if type(value) is float]
    return values if getattr(values, "ndim", 0) == 1 else ()  # type: ignore[return-value]
