"""Writes detections as ZTF-style packets and nightly tarballs, and any record as an Avro container."""

import io
import json
import math
import tarfile
from collections.abc import Callable, Iterator, Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

import pandas as pd
from fastavro.write import Writer

from thor_stream.astro.constants import MJD_ZERO_JD
from thor_stream.astro.dates import date_of
from thor_stream.ingest.packets import SECONDS_PER_DAY

_EXPOSURE_SECONDS = 30.0
_FILTER_IDS = {"g": 1, "r": 2, "i": 3}


def load_schema(name: str) -> dict[str, Any]:
    folder = Path(str(files("thor_stream") / "schemas"))
    return json.loads((folder / f"{name}.avsc").read_text(encoding="utf-8"))


class ContainerWriter:
    """Makes a whole container of each record, so that a message can be read with no schema registry."""

    def __init__(self, schema: dict[str, Any]) -> None:
        self._buffer = io.BytesIO()
        self._writer = Writer(self._buffer, schema)
        self._header_bytes = self._buffer.tell()

    def encode(self, record: Mapping[str, Any]) -> bytes:
        self._buffer.seek(self._header_bytes)
        self._buffer.truncate()
        self._writer.write(dict(record))
        self._writer.flush()
        return self._buffer.getvalue()


def alert_of(detection: Mapping[Any, Any]) -> dict[str, Any]:
    """An alert that passes ZTF's usual cuts. A `known_name` becomes the known object that it names.

    The detection may also give a `cutout`, `ndethist`, `jdstarthist` and `known_distance_arcsec`.
    """
    name = detection.get("known_name")
    known = isinstance(name, str) and bool(name)
    candidate = {
        "candid": detection["obs_id"],
        "jd": detection["mjd_utc"] - _EXPOSURE_SECONDS / 2 / SECONDS_PER_DAY + MJD_ZERO_JD,
        "exptime": _EXPOSURE_SECONDS,
        "ra": detection["ra_deg"],
        "dec": detection["dec_deg"],
        "fid": _FILTER_IDS.get(detection.get("band", "")),
        "magpsf": detection.get("mag", math.nan),
        "sigmapsf": detection.get("mag_err", math.nan),
        "isdiffpos": "t",
        "rb": 0.9,
        "drb": 0.99,
        "ndethist": detection.get("ndethist", 1),
        "jdstarthist": detection.get("jdstarthist"),
        "ssnamenr": name if known else "null",
        "ssdistnr": detection.get("known_distance_arcsec", 0.0) if known else -999.0,
    }
    return {"candid": detection["obs_id"], "candidate": candidate, "cutoutDifference": detection.get("cutout")}


def packets(detections: pd.DataFrame) -> Iterator[tuple[int, bytes]]:
    """Yield each detection's obs_id and packet."""
    writer = ContainerWriter(load_schema("ztf_style_alert"))
    for detection in detections.to_dict("records"):
        yield detection["obs_id"], writer.encode(alert_of(detection))


def write_tarballs(
    detections: pd.DataFrame,
    folder: str | Path,
    prefix: str = "ztf_public",
    encode: Callable[[pd.DataFrame], Iterator[tuple[int, bytes]]] = packets,
) -> list[Path]:
    """One tarball for each UTC date, by default as in ZTF's archive."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    paths = []
    for mjd, rows in detections.groupby(detections["mjd_utc"].to_numpy().astype(int)):
        paths.append(Path(folder) / f"{prefix}_{date_of(int(mjd)):%Y%m%d}.tar.gz")
        with tarfile.open(paths[-1], "w:gz", compresslevel=1) as tarball:
            for obs_id, packet in encode(rows):
                member = tarfile.TarInfo(f"{obs_id}.avro")
                member.size = len(packet)
                tarball.addfile(member, io.BytesIO(packet))
    return paths
