"""Sorts tables of any length and order into nights, on disk."""

import pickle
from array import array
from collections import Counter, defaultdict
from pathlib import Path
from typing import IO

import pandas as pd

from thor_stream.astro.sites import night_of
from thor_stream.ingest.tables.load import read_detection_chunks
from thor_stream.ingest.tables.settings import TableSettings


class NightSorter:
    """Holds one chunk or one night in memory. The rest waits in `scratch`, a temporary file of this process alone."""

    def __init__(self, scratch: IO[bytes], nights: tuple[float, float]) -> None:
        self.sizes: Counter[int] = Counter()
        """Rows by night."""
        self.outside = 0
        """Rows outside the range of nights."""
        self._scratch, self._nights = scratch, nights
        self._offsets: dict[int, array] = defaultdict(lambda: array("q"))
        self._text_ids = False

    def add_table(self, path: Path, settings: TableSettings) -> list[str]:
        """Read a file, and return the notes on how it was read."""
        notes: list[str] = []
        for chunk in read_detection_chunks(path, settings):
            notes = chunk.notes
            if len(chunk.detections):
                self._add(chunk.detections)
        return notes

    def night(self, night: int) -> pd.DataFrame:
        parts = []
        for offset in self._offsets[night]:
            self._scratch.seek(offset)
            parts.append(pickle.load(self._scratch))
        if self._text_ids:  # A chunk whose ids happen to be all digits was read as integers.
            parts = [part.astype({"obs_id": str}) for part in parts]
        return pd.concat(parts).sort_values(["mjd_utc", "obs_id", "ra_deg", "dec_deg"], ignore_index=True)

    def _add(self, detections: pd.DataFrame) -> None:
        self._text_ids |= not pd.api.types.is_integer_dtype(detections.obs_id)
        self._scratch.seek(0, 2)
        for night, rows in detections.groupby(night_of(detections.mjd_utc, detections.observatory)):
            if self._nights[0] <= night <= self._nights[1]:
                self._offsets[int(night)].append(self._scratch.tell())
                self.sizes[int(night)] += len(rows)
                pickle.dump(rows, self._scratch, pickle.HIGHEST_PROTOCOL)
            else:
                self.outside += len(rows)
