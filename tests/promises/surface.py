"""Lists every name that another program may rely on, by using the product.

To freeze a release's names: python -m tests.promises.surface > tests/promises/release_N.txt
"""

import dataclasses
import inspect
import json
import re
import subprocess
import sys
import tempfile
import time
import urllib.request
from importlib import import_module
from pathlib import Path

import pandas as pd
import typer.main
from pydantic import BaseModel
from typer.testing import CliRunner

import thor_stream
from thor_stream.cli.app import app
from thor_stream.ingest.consumer import Consumer
from thor_stream.simulation.broker import local_broker
from thor_stream.web.access import Access
from thor_stream.web.app import create_app

PATIENCE_SECONDS = 120


def command(*arguments):
    result = CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def commands(group, path="thor-stream"):
    yield f"command {path}"
    for place, parameter in enumerate(each for each in group.params if each.param_type_name == "argument"):
        yield f"argument {path} {place + 1}{' ...' * (parameter.nargs < 0)}"
    for parameter in (each for each in group.params if each.param_type_name == "option"):
        yield from (f"flag {path} {flag}{' VALUE' * (not parameter.is_flag)}" for flag in parameter.opts)
        yield from (f"flag {path} {flag}" for flag in parameter.secondary_opts)
    for name, member in getattr(group, "commands", {}).items():
        yield from commands(member, f"{path} {name}")


def settings(model, path):
    for name, field in model.model_fields.items():
        yield f"{path}{name}"
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            yield from settings(field.annotation, f"{path}{name}.")


def parameters(function, path):
    for place, (key, parameter) in enumerate(inspect.signature(function).parameters.items(), 1):
        where = "by name" if parameter.kind is parameter.KEYWORD_ONLY else place
        yield f"{path} {key} {where}{' optional' * (parameter.default is not parameter.empty)}"


def api():
    for name in thor_stream.__all__:
        yield f"api {name}"
        thing = getattr(thor_stream, name)
        if inspect.isfunction(thing) or dataclasses.is_dataclass(thing):
            yield from parameters(thing, f"api {name}")
        elif issubclass(thing, Exception):
            yield from (f"api {name} is {base.__name__}" for base in thing.__mro__[1:])
        elif not issubclass(thing, BaseModel):
            for key, method in inspect.getmembers(thing, inspect.isfunction):
                yield from parameters(method, f"api {name}.{key}") if not key.startswith("_") else ()


def routes(store):
    for path, methods in create_app(store, Access()).openapi()["paths"].items():
        for method, about in methods.items():
            yield f"api {method.upper()} {path}"
            yield from (f"api {method.upper()} {path} {each['name']}" for each in about.get("parameters", ()))


def keys(facts, path):
    for key, value in facts.items():
        yield f"{path}{key}"
        if isinstance(value, dict) and key not in ("counts", "seconds"):  # those name whichever stages ran
            yield from keys(value, f"{path}{key}.")


def outputs(store, folder):
    yield from keys(json.loads(command("status", "--store", store, "--json")), "status ")
    for table in ("orbits", "linkages", "leads"):
        command("export", table, "--store", store, "--out", folder / f"{table}.csv")
        yield from (f"column export {table} {name}" for name in pd.read_csv(folder / f"{table}.csv"))
    linkages = pd.read_csv(folder / "linkages.csv").query("orbit_id <= 5")
    linkages[["obs_id", "mjd_utc", "ra_deg", "dec_deg", "observatory"]].to_csv(folder / "input.csv", index=False)
    command("link", folder / "input.csv", "--out", folder / "link")
    yield from keys(json.loads((folder / "link/run.json").read_text()), "run.json ")
    for table in ("orbits", "linkages"):
        yield from (f"column link {table} {name}" for name in pd.read_csv(folder / f"link/{table}.csv"))
    positions = thor_stream.ephemeris(pd.read_csv(folder / "link/orbits.csv"), "I41", [linkages.mjd_utc.max()])
    yield from (f"column ephemeris {name}" for name in positions)


def events():
    for kind, prefix in (("orbit", "event"), ("lead", "event lead")):
        schema = json.loads((Path(import_module("thor_stream.schemas").__path__[0]) / f"{kind}_event.avsc").read_text())
        yield from (f"{prefix} {field['name']}" for field in schema["fields"])


def metrics(store, folder):
    with local_broker() as broker, (folder / "log").open("w") as log:
        options = ["--store", store, "--bootstrap-servers", broker.address, "--metrics-port", "0"]
        daemon = subprocess.Popen([sys.executable, "-m", "thor_stream", "serve", *options], stderr=log)
        try:
            deadline = time.monotonic() + PATIENCE_SECONDS
            while not (address := re.search(r"http://127\.0\.0\.1:\d+/metrics", (folder / "log").read_text())):
                assert daemon.poll() is None and time.monotonic() < deadline, (folder / "log").read_text()
                time.sleep(0.05)
            text = urllib.request.urlopen(address[0], timeout=PATIENCE_SECONDS).read().decode()
        finally:
            daemon.terminate()
            daemon.wait()
    yield from (f"metric {name}" for name in re.findall(r"^# TYPE (thor_stream_\w+ \w+)", text, re.MULTILINE))


def surface(folder):
    store = folder / "demo.sqlite"
    command("demo", "--store", store)
    return {
        *commands(typer.main.get_command(app)),
        *settings(thor_stream.Settings, "setting "),
        *settings(Consumer, "stream "),
        *api(),
        *routes(store),
        *outputs(store, folder),
        *events(),
        *metrics(store, folder),
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print("\n".join(sorted(surface(Path(scratch)))))
