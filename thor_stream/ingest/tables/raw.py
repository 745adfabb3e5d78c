"""A chunk of raw detections: the column for each role, and which rows are positions at all."""

import numpy as np
import pandas as pd

from thor_stream.errors import InputError
from thor_stream.ingest.tables import values
from thor_stream.ingest.tables.names import Column, Vocabulary, key_of, listed
from thor_stream.ingest.tables.producers import THOR_OBSERVATIONS, producer_of
from thor_stream.ingest.tables.reading import Reading
from thor_stream.ingest.tables.settings import TableSettings

DELETED = "Records marked as deleted or replaced, left out"
RADAR = "Radar observations, left out"
OCCULTATION = "Occultations, left out"
OFFSET = "Offsets from another body, left out"
TOO_EARLY = "Observations from before 1900, left out"
UNUSABLE_RECORDS = {"X": DELETED, "x": DELETED, "E": OCCULTATION, "O": OFFSET, "R": RADAR, "Q": RADAR}
"""By column 15 of the 80-column format."""

_REQUIRED = {"time": ("time", "time"), "ra": ("right ascension", "ra_deg"), "dec": ("declination", "dec_deg")}
_THOR_ROLES = {"lon": "ra", "lat": "dec", "cov_1_1": "variance_ra", "cov_2_2": "variance_dec"}


class RawDetections:
    def __init__(self, rows: pd.DataFrame, vocabulary: Vocabulary, settings: TableSettings, reading: Reading) -> None:
        self.rows, self.settings, self.reading, self.mapped = rows, settings, reading, vocabulary.mapped
        self.names = list(rows.columns) + [name for name in reading.names if name not in rows.columns]
        self.producer = producer_of(self.names)
        # A later block of ADES, or of JSON, may lack columns that an earlier one had.
        at_hand = [name for name in self.names if name in rows.columns or self.mapped or not vocabulary.knows(name)]
        self.columns = {
            role: self._with_declared_unit(role, column)
            for role, column in vocabulary.find(at_hand, reading.header).items()
            if column.name in rows.columns
        }
        for theirs, role in _THOR_ROLES.items():
            if (column := self.columns.pop(theirs, None)) and self.producer is THOR_OBSERVATIONS:
                self.columns.setdefault(role, column)
        self.keys = {role: key_of(column.name) for role, column in self.columns.items()}
        self.is_ades = self.keys.get("observatory") == "stn"
        self.is_from_astroquery = self.columns.keys() >= {"note2", "designation"}
        """astroquery lays out the MPC's own 80-column records."""
        self.wants_names = "name" in vocabulary.known
        self.used: set[str] = set()
        self.order = np.arange(len(rows))
        """Each row's place in the chunk, before any was left out."""

    def _with_declared_unit(self, role: str, column: Column) -> Column:
        declared = self.reading.units.get(column.name, column.unit)
        if role in self.mapped and column.unit and column.unit != declared:
            raise InputError(
                f"{self.reading.header}: the file says that {column.name} is in {declared}, and not {column.unit}. "
                f"Map it as {role}={column.name}."
            )
        return Column(column.name, declared)

    def cells(self, role: str) -> pd.Series:
        self.used.add(role)
        return self.rows[self.columns[role].name]

    def numbers(self, role: str) -> np.ndarray:
        if role not in self.columns:
            return np.full(len(self.rows), np.nan)
        return values.numbers(self.cells(role), self.reading)

    def is_true(self, role: str) -> np.ndarray:
        return self._is(role, "TRUE", "T", "1", "1.0", "YES", "Y")

    def site_codes(self) -> tuple[np.ndarray, list[str]]:
        """Each row's place in a list of codes. Spreadsheets turn the code 033 into 33."""
        which, distinct = values.distinct_text(self.cells("observatory"))
        return which, [text and text.removesuffix(".0").zfill(3).upper() for text in distinct]

    def check_columns(self) -> None:
        if self.reading.frame not in ("", "equatorial"):
            raise InputError(f"{self.reading.header}: the frame is {self.reading.frame}. Convert it to equatorial.")
        for role, (meaning, ours) in _REQUIRED.items():
            if role not in self.columns:
                raise InputError(
                    f"{self.reading.header}: no column of {meaning} among: {listed(self.names)}. "
                    f"Name it {ours} in a header line, or map it with --column {ours}=NAME."
                )

    def keep_positions(self) -> None:
        """Count and drop the records that ADES has besides positions, in whatever format."""
        kinds = {
            DELETED: self._is("deprecated", "X"),
            RADAR: self._in_place_of_position("trx", *(("delay", "doppler") if "ra" in self.columns else ())),
            OCCULTATION: self._in_place_of_position("raStar") | self._is("mode", "OCC"),
            OFFSET: self._in_place_of_position("obsCenter"),
        }
        if self.is_from_astroquery:
            for mark, reason in UNUSABLE_RECORDS.items():
                kinds[reason] |= self._is("note2", mark)
        unusable = np.zeros(len(self.rows), dtype=bool)
        for reason, applies in kinds.items():
            self.reading.count(reason, (applies & ~unusable).sum())
            unusable |= applies
        if unusable.any():
            self.rows, self.order = self.rows[~unusable], self.order[~unusable]

    def _is(self, role: str, *words: str) -> np.ndarray:
        if role not in self.columns:
            return np.zeros(len(self.rows), dtype=bool)
        return values.is_among(self.rows[self.columns[role].name], *words)

    def _in_place_of_position(self, *roles: str) -> np.ndarray:
        filled = np.zeros(len(self.rows), dtype=bool)
        for role in self.columns.keys() & roles:
            filled |= ~self._is(role, "")
        return filled & self._is("ra", "") if filled.any() and "ra" in self.columns else filled
