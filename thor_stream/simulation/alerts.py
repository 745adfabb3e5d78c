"""Dresses a simulation's detections as alerts: cutouts for both surveys, and Rubin's messages."""

import gzip
import io
import json
import math
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import fastavro
import numpy as np
import pandas as pd

from thor_stream.ingest.cutouts import SIDE
from thor_stream.ingest.surveys import rubin
from thor_stream.ingest.surveys.packet_writer import load_schema
from thor_stream.simulation.survey import Simulation

RUBIN = "X05"
SCHEMA_ID = 1

# Cutouts are drawn from a small stock, since making one for each alert would take longer than linking them.
_BRIGHTNESSES, _NOISE_PATTERNS = 6, 16
_SKY, _NOISE, _FAINTEST_PEAK = 40, 2.0, 10.0  # in counts, of which a pixel holds 255
_SEEING_SIGMA_PIXELS = 1.3
_RUBIN_PIXEL_DEG = 0.2 / 3600


def with_cutouts(simulation: Simulation) -> pd.DataFrame:
    """The detections with a column `cutout`: a point source for an object, and a dipole or hot pixel for the rest."""
    rows = simulation.detections
    levels = (rows["mag"].rank(ascending=False, pct=True).fillna(0) * _BRIGHTNESSES).clip(0, _BRIGHTNESSES - 1)
    random = np.random.default_rng(0)
    shapes = np.where(simulation.labels["label"] != "", "point", random.choice(["dipole", "hot pixel"], len(rows)))
    patterns = random.integers(_NOISE_PATTERNS, size=len(rows))
    choices = zip(shapes.tolist(), levels.astype(int).tolist(), patterns.tolist(), rows["observatory"] == RUBIN)
    return rows.assign(cutout=[_cutout(*choice) for choice in choices])


def rubin_messages(detections: pd.DataFrame) -> Iterator[tuple[int, bytes]]:
    """Yield each detection's obs_id and message, in Confluent's framing. See write_rubin_schema."""
    schema = fastavro.parse_schema(load_schema("rubin_style_alert"))
    for detection in detections.to_dict("records"):
        message = io.BytesIO()
        message.write(b"\0" + SCHEMA_ID.to_bytes(4))
        alert = {"diaSource": rubin_source(detection), "cutoutDifference": detection.get("cutout")}
        fastavro.schemaless_writer(message, schema, alert)
        yield detection["obs_id"], message.getvalue()


def write_rubin_schema(folder: Path) -> None:
    (folder / f"{SCHEMA_ID}.avsc").write_text(json.dumps(load_schema("rubin_style_alert")), encoding="utf-8")


def rubin_source(detection: Mapping[Any, Any]) -> dict[str, Any]:
    mjd_utc, flux = detection["mjd_utc"], 10 ** (0.4 * (rubin.AB_MAG_OF_ONE_NJY - detection["mag"]))
    extra_cos = math.cos(math.radians(detection["dec_deg"])) if mjd_utc < rubin.COS_DEC_TWICE_UNTIL_MJD else 1.0
    return {
        "diaSourceId": detection["obs_id"],
        "midpointMjdTai": mjd_utc + (mjd_utc - rubin.utc_of(mjd_utc)),
        "ra": detection["ra_deg"],
        "dec": detection["dec_deg"],
        "raErr": detection["sigma_ra_arcsec"] * extra_cos / 3600,
        "decErr": detection["sigma_dec_arcsec"] / 3600,
        "psfFlux": flux,
        "psfFluxErr": flux * detection["mag_err"] / rubin.MAGS_PER_RELATIVE_FLUX,
        "band": detection["band"],
        "reliability": 0.99,
    }


@cache
def _cutout(shape: str, level: int, pattern: int, is_rubins: bool) -> bytes:
    y, x = np.indices((SIDE, SIDE)) - SIDE // 2

    def point(offset: float) -> np.ndarray:
        return np.exp(-((x - offset) ** 2 + y**2) / (2 * _SEEING_SIGMA_PIXELS**2))

    source = {"point": point(0), "dipole": point(1) - point(-1), "hot pixel": 3.0 * ((x == 0) & (y == 0))}[shape]
    noise = np.random.default_rng([level, pattern]).normal(_SKY, _NOISE, source.shape)
    pixels = np.clip(noise + _FAINTEST_PEAK * 10 ** (level / _BRIGHTNESSES) * source, 0, 255).round().astype(np.uint8)
    cards: dict[str, Any] = {"SIMPLE": "T", "BITPIX": 8, "NAXIS": 2, "NAXIS1": SIDE, "NAXIS2": SIDE}
    if is_rubins:
        centre = SIDE // 2 + 1
        cards |= {"CRPIX1": centre, "CRPIX2": centre, "PC1_1": -_RUBIN_PIXEL_DEG, "PC2_2": _RUBIN_PIXEL_DEG}
    header = "".join(f"{key:<8}= {value!s:>20}".upper().ljust(80) for key, value in cards.items()) + "END"
    fits = header.ljust(2880).encode() + pixels.tobytes().ljust(2880, b"\0")
    return fits if is_rubins else gzip.compress(fits, mtime=0)
