"""Rubin's alerts for tests and benchmarks, written with fastavro, and a schema registry on loopback."""

import io
import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from importlib.metadata import PackageNotFoundError, distribution
from pathlib import Path

import fastavro
import pytest

MJD_TAI = 61100.25  # 2026-03-01 06:00
TAI_MINUS_UTC_DAYS = 37 / 86400

SOURCE = {"diaSourceId": "long", "midpointMjdTai": "double", "ra": "double", "dec": "double"}
SOURCE |= dict.fromkeys(("raErr", "decErr", "psfFlux", "psfFluxErr", "reliability", "trailLength"), ("null", "float"))
SOURCE |= dict.fromkeys(("isNegative", "isDipole", "pixelFlags_streak"), ("null", "boolean"))
SOURCE |= {"ssObjectId": ("null", "long"), "band": ("null", "string")}
NAME = "unpacked_primary_provisional_designation"


def record_type(name, fields):
    listed = [{"name": key, "type": list(kind) if type(kind) is tuple else kind} for key, kind in fields.items()]
    return {"type": "record", "name": name, "fields": listed}


SCHEMA = record_type(
    "alert",
    {
        "diaSource": record_type("source", SOURCE),
        "prvDiaSources": ("null", {"type": "array", "items": "source"}),
        "diaObject": ("null", record_type("object", {"nDiaSources": ("int", "null")})),
        "mpc_orbits": ("null", record_type("orbit", {NAME: ("null", "string")})),
        "cutoutDifference": ("null", "bytes"),
    },
)
KEY = json.dumps(SCHEMA).encode()


def source(obs_id=1, **changes):
    usual = {"diaSourceId": obs_id, "midpointMjdTai": MJD_TAI, "ra": 10.0, "dec": -60.0, "band": "z"}
    usual |= {"raErr": 0.015 / 3600, "decErr": 0.048 / 3600, "psfFlux": 3630.78, "psfFluxErr": 363.078}
    return usual | {"reliability": 0.9} | changes


def alert(obs_id=1, days_before=(), name=None, cutout=None, **changes):
    history = [source(midpointMjdTai=MJD_TAI - days) for days in days_before]
    parts = {"diaSource": source(obs_id, **changes), "prvDiaSources": history, "cutoutDifference": cutout}
    return parts | {"diaObject": {"nDiaSources": len(history) + 1}, "mpc_orbits": {NAME: name}}


def alerts_of(detections):
    """A table's rows, with times in TAI and fluxes."""
    for row in detections.itertuples():
        flux = 10 ** (0.4 * (31.4 - row.mag))
        place = {"midpointMjdTai": row.mjd_utc + TAI_MINUS_UTC_DAYS, "ra": row.ra_deg, "dec": row.dec_deg}
        errors = {"raErr": row.sigma_ra_arcsec / 3600, "decErr": row.sigma_dec_arcsec / 3600}
        yield alert(row.obs_id, psfFlux=flux, psfFluxErr=flux * row.mag_err / 1.0857, band=row.band, **place, **errors)


def bare(record, schema=SCHEMA):
    buffer = io.BytesIO()
    fastavro.schemaless_writer(buffer, schema, record)
    return buffer.getvalue()


def framed(record, schema_id=1000, schema=SCHEMA):
    return b"\0" + schema_id.to_bytes(4) + bare(record, schema)


def official_schemas():
    """The folder of Rubin's own schemas, in the package that publishes them."""
    try:
        return Path(distribution("lsst-alert-packet").locate_file("lsst/alert/packet/schema"))
    except PackageNotFoundError:
        pytest.skip("needs the package lsst-alert-packet")


def official_schema(schema_id):
    (path,) = official_schemas().glob("{}/{}/*.alert.avsc".format(*divmod(schema_id, 100)))
    return fastavro.schema.load_schema(str(path))


@contextmanager
def registry(schemas):
    """It answers as Confluent's does. Setting its `status` makes it fail, and `asked` lists its requests."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.asked.append((self.path, self.headers["Authorization"]))
            key = self.path.removeprefix("/registry/").removeprefix("schemas/ids/")
            schema = schemas.get(int(key) if key.isdigit() else key)
            answer = {"error_code": 40403 if key.isdigit() else 404}
            if schema:
                answer = schema if "references" in schema else {"schema": json.dumps(schema)}
            self.send_response(server.status or (200 if schema else 404))
            self.send_header("Location", f"{server.url}/schemas/ids/0")
            self.end_headers()
            self.wfile.write(json.dumps(answer).encode())

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url, server.status, server.asked = f"http://127.0.0.1:{server.server_port}/registry", None, []
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
