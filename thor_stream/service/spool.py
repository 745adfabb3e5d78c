"""Sorts tables of any length and order into nights, on disk."""

import logging
import pickle
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from thor_stream.astro.sites import night_of
from thor_stream.ingest.tables.load import read_many
from thor_stream.ingest.tables.settings import TableSettings

log = logging.getLogger(__name__)


def keys_of(obs_ids: pd.Series) -> np.ndarray:
    """Eight bytes that stand for each id."""
    if pd.api.types.is_integer_dtype(obs_ids):
        return obs_ids.to_numpy(np.int64)
    return pd.util.hash_array(obs_ids.to_numpy(object), categorize=False).view(np.int64)


class NightSorter:
    """Holds one chunk or one night in memory, and a key of each id. The rest waits in `scratch`, a temporary file."""

    def __init__(self, scratch: IO[bytes], nights: tuple[float, float]) -> None:
        self.sizes: Counter[int] = Counter()
        """Rows by night."""
        self.outside = 0
        """Rows outside the range of nights."""
        self._scratch, self._nights = scratch, nights
        self._offsets: dict[int, array] = defaultdict(lambda: array("q"))
        self._keys, self._replaced = array("q"), set[int]()
        self._text_ids = self._integer_ids = False

    def add_tables(self, paths: Iterable[Path], settings: TableSettings) -> None:
        """Read files, and log each note on how they were read once."""
        notes: dict[Path, list[str]] = {}
        for path, chunk in read_many(paths, settings):
            self._add(chunk.detections)
            notes[path] = chunk.notes
        said: set[str] = set()
        for path, own in notes.items():
            for note in (note for note in own if note not in said):
                said.add(note)
                log.info("%s: %s", path.name, note)

    def repeated_keys(self) -> np.ndarray:
        """`keys_of` the ids that more than one row has."""
        if self._text_ids and self._integer_ids:
            keys = np.concatenate(
                [keys_of(self.night(night)["obs_id"]) for night in self.sizes] or [np.zeros(0, np.int64)]
            )
        else:
            keys = np.frombuffer(self._keys, np.int64)
        keys.sort()
        return np.unique(keys[1:][keys[1:] == keys[:-1]])

    def replace(self, night: int, rows: pd.DataFrame) -> None:
        self._offsets[night] = array("q", [self._scratch.seek(0, 2)])
        self._replaced.add(night)
        pickle.dump(rows, self._scratch, pickle.HIGHEST_PROTOCOL)

    def night(self, night: int) -> pd.DataFrame:
        parts = []
        for offset in self._offsets[night]:
            self._scratch.seek(offset)
            parts.append(pickle.load(self._scratch))
        if night in self._replaced:
            return parts[0]
        if self._text_ids:  # A chunk whose ids happen to be all digits was read as integers.
            parts = [part.astype({"obs_id": str}) for part in parts]
        return pd.concat(parts).sort_values(["mjd_utc", "obs_id", "ra_deg", "dec_deg"], ignore_index=True)

    def _add(self, detections: pd.DataFrame) -> None:
        if not len(detections):
            return
        self._integer_ids |= (is_integer := pd.api.types.is_integer_dtype(detections.obs_id))
        self._text_ids |= not is_integer
        self._scratch.seek(0, 2)
        for night, rows in detections.groupby(night_of(detections.mjd_utc, detections.observatory)):
            if self._nights[0] <= night <= self._nights[1]:
                self._offsets[int(night)].append(self._scratch.tell())
                self.sizes[int(night)] += len(rows)
                self._keys.frombytes(keys_of(rows["obs_id"]).tobytes())
                pickle.dump(rows, self._scratch, pickle.HIGHEST_PROTOCOL)
            else:
                self.outside += len(rows)
