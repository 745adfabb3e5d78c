"""ZTF's alert packets as detections. The survey's quirks stay here."""

import math
import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from thor_stream.astro.constants import MJD_ZERO_JD
from thor_stream.columns import DETECTION_COLUMNS
from thor_stream.ingest.avro.codecs import PacketError
from thor_stream.ingest.avro.container import ContainerReader
from thor_stream.ingest.consumer import Consumer
from thor_stream.ingest.settings import IngestSettings

MJD_OF_UNIX_EPOCH = 40587
SECONDS_PER_DAY = 86400.0
WHOLE_PACKET = -1

_FIRST_MJD = 36934.0  # 1960, when UTC began
_LONGEST_EXPOSURE_SECONDS = 43200.0
_LONGEST_NAME = 64
_COLUMNS = (*DETECTION_COLUMNS, "known_name", "known_distance_arcsec", "cut")
_NUMBERS = ("mjd_utc", "ra_deg", "dec_deg", "sigma_ra_arcsec", "sigma_dec_arcsec", "mag", "mag_err")
_TYPES = {"obs_id": np.int64} | dict.fromkeys((*_NUMBERS, "known_distance_arcsec"), np.float64)


class Packet(NamedTuple):
    origin: str
    data: bytes
    size_bytes: int | None = None
    """The true size, if `data` is only the start of a packet that is over the limit."""


class Refused(NamedTuple):
    packet: Packet
    record: int
    reason: str
    detail: str


@dataclass(frozen=True)
class Batch:
    alerts: pd.DataFrame
    """DETECTION_COLUMNS, known_name, known_distance_arcsec, and `cut`: the cut that an alert fails, or empty."""
    refused: list[Refused]


def now_mjd_utc() -> float:
    return MJD_OF_UNIX_EPOCH + time.time() / SECONDS_PER_DAY


class Decoder:
    def __init__(self, consumer: Consumer, settings: IngestSettings) -> None:
        self._consumer = consumer
        self._settings = settings
        self._reader = ContainerReader(("candidate", "candid"), settings)
        # Scores are single precision, in which 0.65 is a little less than 0.65.
        self._min_rb = min(consumer.cuts.min_rb, float(np.float32(consumer.cuts.min_rb)))
        self._min_drb = min(consumer.cuts.min_drb, float(np.float32(consumer.cuts.min_drb)))

    def decode(self, packets: Iterable[Packet], latest_mjd_utc: float = math.inf) -> Batch:
        """Every record becomes a row or a refusal. A time after `latest_mjd_utc`, or after now, is refused."""
        rows: list[tuple] = []
        refused: list[Refused] = []
        for packet in packets:
            try:
                outcomes = self._outcomes(packet, latest_mjd_utc)
            except PacketError as error:
                refused.append(Refused(packet, WHOLE_PACKET, error.reason, error.detail))
                continue
            for record, outcome in enumerate(outcomes):
                if isinstance(outcome, PacketError):
                    refused.append(Refused(packet, record, outcome.reason, outcome.detail))
                else:
                    rows.append(outcome)
        columns = zip(*rows) if rows else [()] * len(_COLUMNS)
        arrays = {name: np.array(values, dtype=_TYPES.get(name, object)) for name, values in zip(_COLUMNS, columns)}
        return Batch(pd.DataFrame({name: pd.Series(a, dtype=a.dtype) for name, a in arrays.items()}), refused)

    def _outcomes(self, packet: Packet, latest_mjd_utc: float) -> list[tuple | PacketError]:
        if packet.size_bytes is not None:
            raise PacketError("too_large", f"the packet's {packet.size_bytes:,} bytes exceed ingest.max_packet_bytes")
        outcomes: list[tuple | PacketError] = []
        for alert in self._reader.records(packet.data):
            try:
                outcomes.append(self._row(alert, latest_mjd_utc))
            except PacketError as error:
                outcomes.append(PacketError(error.reason, error.detail))  # without the frames that hold the record
        return outcomes

    def _row(self, alert: dict[str, Any], latest_mjd_utc: float) -> tuple:
        candidate = alert["candidate"]
        if not isinstance(candidate, dict):
            raise PacketError("not_an_alert", "candidate is not a record")
        obs_id = candidate.get("candid")
        obs_id = alert.get("candid") if obs_id is None else obs_id
        if type(obs_id) is not int or not -(2**63) <= obs_id < 2**63:
            raise PacketError("bad_id", "candid is missing, or is not an integer")
        mjd_utc = self._mid_exposure(candidate, latest_mjd_utc)
        ra_deg, dec_deg = _number(candidate, "ra"), _number(candidate, "dec")
        if not (0 <= ra_deg <= 360 and -90 <= dec_deg <= 90):
            raise PacketError("bad_position", f"ra {ra_deg} and dec {dec_deg} are no place on the sky")
        mag, mag_err = _photometry(candidate)
        errors = self._consumer.errors
        sigma = math.hypot(errors.floor_arcsec, errors.arcsec_per_mag * (mag_err or errors.default_mag_err))
        fid = candidate.get("fid")
        band = self._consumer.bands.get(fid, "") if type(fid) is int else ""
        name, distance_arcsec = self._known_object(candidate)
        position = (obs_id, mjd_utc, ra_deg % 360, dec_deg, sigma, sigma, self._consumer.observatory)
        return (*position, mag, mag_err, band, name, distance_arcsec, self._failed_cut(candidate, name))

    def _mid_exposure(self, candidate: dict[str, Any], latest_mjd_utc: float) -> float:
        jd = _number(candidate, "jd")
        mjd_utc = jd - MJD_ZERO_JD
        if self._consumer.exposure.jd_is_start:
            seconds = _number(candidate, "exptime")
            if not 0 < seconds <= _LONGEST_EXPOSURE_SECONDS:
                seconds = self._consumer.exposure.default_seconds
            mjd_utc += seconds / 2 / SECONDS_PER_DAY
        if not mjd_utc >= _FIRST_MJD:
            raise PacketError("bad_time", f"jd {jd} is not a Julian date after 1960")
        if mjd_utc > now_mjd_utc() + self._settings.future_tolerance_hours / 24:
            raise PacketError("future_time", f"jd {jd} is in the future, by this machine's clock")
        if mjd_utc > latest_mjd_utc:
            raise PacketError("future_time", f"jd {jd} is months after the date in the tarball's name")
        return mjd_utc

    def _known_object(self, candidate: dict[str, Any]) -> tuple[str | None, float | None]:
        name = candidate.get("ssnamenr")
        if not isinstance(name, str) or name.strip() in ("", "null"):
            return None, None
        distance_arcsec = _number(candidate, "ssdistnr")
        if distance_arcsec > self._consumer.cuts.known_radius_arcsec or distance_arcsec < 0:  # -999 is no match.
            return None, None
        return name.strip()[:_LONGEST_NAME], distance_arcsec

    def _failed_cut(self, candidate: dict[str, Any], known_name: str | None) -> str:
        """A value that is absent fails no cut."""
        cuts = self._consumer.cuts
        if cuts.positive_only and candidate.get("isdiffpos") in ("f", "0", False):
            return "negative"
        if 0 <= _number(candidate, "rb") < self._min_rb:
            return "rb"
        if 0 <= _number(candidate, "drb") < self._min_drb:
            return "drb"
        if _number(candidate, "ndethist") > cuts.max_ndethist:
            return "ndethist"
        if known_name is not None and not self._settings.include_known:
            return "known_object"
        return ""


def _number(candidate: dict[str, Any], field: str) -> float:
    value = candidate.get(field)
    return value if type(value) in (float, int) else math.nan  # type: ignore[return-value]


def _photometry(candidate: dict[str, Any]) -> tuple[float | None, float | None]:
    """ZTF writes -999, 99 or null for what it could not measure."""
    mag, mag_err = _number(candidate, "magpsf"), _number(candidate, "sigmapsf")
    return mag if -30 < mag < 50 else None, mag_err if 0 < mag_err < 10 else None
