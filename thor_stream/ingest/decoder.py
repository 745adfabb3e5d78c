"""Decodes a stream's packets: every record becomes a checked detection with its cut, or a refusal with its reason."""

import logging
import math
from collections.abc import Iterable, Mapping, Set
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from thor_stream.columns import DETECTION_COLUMNS
from thor_stream.ingest.avro.codecs import PacketError
from thor_stream.ingest.avro.framing import PacketReader
from thor_stream.ingest.avro.registry import SchemasById
from thor_stream.ingest.consumer import Consumer
from thor_stream.ingest.packets import CUTOUT, WHOLE_PACKET, Alert, Batch, Packet, Record, Refused, now_mjd_utc
from thor_stream.ingest.settings import IngestSettings
from thor_stream.ingest.survey import survey_named

log = logging.getLogger(__name__)

FUTURE_TIME = "future_time"
NOT_AN_ALERT = "not_an_alert"
COLUMNS = (*DETECTION_COLUMNS, "sigma_assumed", "trail_arcsec", "known_name", "known_distance_arcsec", "cut", "stamp")

_FIRST_MJD, _LAST_MJD = 36934.0, 124593.0  # 1960, when UTC began, and 2200
_LONGEST_NAME, _LONGEST_BAND = 64, 8
_LARGEST_SIGMA_ARCSEC = 60.0  # A larger error, like a negative one, marks a fit that failed.
_LONGEST_TRAIL_ARCSEC = 3600.0
_TEXTS = ("observatory", "band", "known_name", "cut", "stamp")
_TYPES = dict.fromkeys(COLUMNS, np.float64) | dict.fromkeys(_TEXTS, object) | {"obs_id": np.int64}


class Decoder:
    def __init__(self, consumer: Consumer, settings: IngestSettings, kept: Mapping[int, bytes] | None = None) -> None:
        """`kept` are the stream's schemas that the store has, by id."""
        self._consumer = consumer
        self._settings = settings
        self._survey = survey_named(consumer.survey)
        self._schemas = SchemasById(consumer, settings, kept or {}) if consumer.framing == "confluent" else None
        self._recognised: Set[str] | None = None
        self._warned_of_cutouts = False

    @cached_property
    def reader(self) -> PacketReader:
        paths = self._survey.paths(self._consumer).items()
        wanted = tuple((path, name) for path, name in paths if name != CUTOUT or self._settings.stamps)
        return PacketReader(wanted, self._settings, self._schemas)

    def decode(self, packets: Iterable[Packet], latest_mjd_utc: float = math.inf) -> Batch:
        """A time after `latest_mjd_utc`, or after now, is refused. Raises MustWait while a schema cannot be had."""
        rows: list[tuple] = []
        refused: list[Refused] = []
        with np.errstate(all="ignore"):  # Damaged pixels overflow.
            for packet in packets:
                for outcome in self._outcomes(packet, latest_mjd_utc):
                    (refused if isinstance(outcome, Refused) else rows).append(outcome)  # type: ignore[arg-type]
        return Batch(alerts_of(rows), refused, self._schemas.end_batch() if self._schemas else {})

    def _outcomes(self, packet: Packet, latest_mjd_utc: float) -> list[tuple]:
        if packet.record is not None:
            return [self._outcome(packet, 0, packet.record, latest_mjd_utc)]
        outcomes: list[tuple] = []
        try:
            for encoded in self.reader.records(packet):
                self._check_survey(encoded.names)
                outcomes.append(self._outcome(packet, len(outcomes), encoded.record, latest_mjd_utc))
        except PacketError as error:
            return [Refused(packet, WHOLE_PACKET, error.reason, error.detail)]
        return outcomes

    def _check_survey(self, names: Set[str]) -> None:
        if names is not self._recognised:
            if not self._survey.recognises(names):
                detail = f"its schema is not that of the alerts of {self._consumer.name}. Is --consumer right?"
                raise PacketError(NOT_AN_ALERT, detail)
            self._recognised = names

    def _outcome(self, packet: Packet, index: int, record: Record, latest_mjd_utc: float) -> tuple:
        alert = self._survey.read(record, self._consumer)
        if fault := _fault(alert, latest_mjd_utc):
            return Refused(packet, index, *fault)
        row = self._row(alert, record)
        if alert.mjd_utc > now_mjd_utc() + self._settings.future_tolerance_hours / 24:
            detail = f"MJD {alert.mjd_utc:.5f} is in the future, by this machine's clock"
            return Refused(packet, index, FUTURE_TIME, detail, dict(zip(COLUMNS, row)))
        return row

    def _row(self, alert: Alert, record: Record) -> tuple:
        errors = self._consumer.errors
        # Surveys write -999, 99 or null for what they could not measure.
        mag = alert.mag if -30 < alert.mag < 50 else None
        mag_err = alert.mag_err if 0 < alert.mag_err < 10 else None
        modelled = errors.arcsec_per_mag * (mag_err or errors.default_mag_err)
        given = (alert.sigma_ra_arcsec, alert.sigma_dec_arcsec)
        stated = [sigma if 0 < sigma < _LARGEST_SIGMA_ARCSEC else None for sigma in given]
        sigmas = [math.hypot(errors.floor_arcsec, sigma or modelled) for sigma in stated]
        assumed = False if all(stated) else None  # A modelled error is neither the observer's nor a blind default.
        trail_arcsec = alert.trail_arcsec if 0 < alert.trail_arcsec < _LONGEST_TRAIL_ARCSEC else None
        name = alert.known_name and alert.known_name[:_LONGEST_NAME]
        cut = alert.cut or ("known_object" if name and not self._settings.include_known else "")
        return (
            *(alert.obs_id, alert.mjd_utc, alert.ra_deg % 360, alert.dec_deg, *sigmas, self._consumer.observatory),
            *(mag, mag_err, alert.band[:_LONGEST_BAND], assumed, trail_arcsec),
            *(name, alert.known_distance_arcsec if name else None, cut, None if cut else self._stamp(record)),
        )

    def _stamp(self, record: Record) -> bytes | None:
        if not (self._settings.stamps and record.get(CUTOUT)):
            return None
        try:
            return self._survey.stamp(record)
        except Exception as error:  # Whatever is wrong with a cutout, its detection is kept.
            if not self._warned_of_cutouts:
                log.warning("A cutout does not decode (%r). Such detections are kept without a stamp.", error)
            self._warned_of_cutouts = True
            return None


def alerts_of(rows: list[tuple[Any, ...]]) -> pd.DataFrame:
    """Rows of COLUMNS as a batch's table."""
    columns = zip(*rows) if rows else [()] * len(COLUMNS)
    arrays = {name: np.array(values, dtype=_TYPES[name]) for name, values in zip(COLUMNS, columns)}
    return pd.DataFrame({name: pd.Series(array, dtype=array.dtype) for name, array in arrays.items()})


def _fault(alert: Alert, latest_mjd_utc: float) -> tuple[str, str] | None:
    if type(alert.obs_id) is not int or not -(2**63) <= alert.obs_id < 2**63:
        return "bad_id", "its id is missing, or is not an integer. One that has been through floats has lost digits"
    if not alert.mjd_utc >= _FIRST_MJD:
        return "bad_time", f"MJD {alert.mjd_utc} is not a time after 1960"
    if alert.mjd_utc > _LAST_MJD:
        return FUTURE_TIME, f"MJD {alert.mjd_utc} is centuries in the future"
    if alert.mjd_utc > latest_mjd_utc:
        return FUTURE_TIME, f"MJD {alert.mjd_utc:.5f} is months after the date in the tarball's name"
    if not (0 <= alert.ra_deg <= 360 and -90 <= alert.dec_deg <= 90):
        return "bad_position", f"ra {alert.ra_deg} and dec {alert.dec_deg} are no place on the sky"
    return None
