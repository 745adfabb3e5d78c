import json

import httpx
import pytest

from tests.truth_store import run, truth
from tests.web.conftest import serving
from thor_stream.store.database import own_store
from thor_stream.web.access import Access


@pytest.fixture(scope="module")
def api(original):
    """These tests change nothing."""
    with serving(original, Access()) as address, httpx.Client(base_url=address, trust_env=False, timeout=120) as client:
        yield client


def test_pages_of_orbits_follow_each_other(api):
    address, orbits = "/api/orbits?limit=4&order=id", []
    while address:
        page = api.get(address).json()
        address, orbits = page["next"], orbits + page["items"]
    assert [orbit["orbit_id"] for orbit in orbits] == [1, 2, 3, 4, 5, 600] and page["total"] == 6
    assert [orbit["a_au"] for orbit in orbits] == pytest.approx(truth()[0]["a_au"].tolist())
    assert [orbit["orbit_id"] for orbit in api.get("/api/orbits?grade=C").json()["items"]] == [2]
    assert [lead["lead_id"] for lead in api.get("/api/leads").json()["items"]] == ["L1"]


@pytest.mark.parametrize(
    ("path", "command"), [("status", "status"), ("orbits/600", "show 600"), ("leads/L1", "show L1")]
)
def test_it_says_all_that_the_command_line_does(api, original, path, command):
    printed, answered = json.loads(run(*command.split(), "--store", original, "--json")), api.get(f"/api/{path}").json()
    assert {name: answered[name] for name in printed} == printed


@pytest.mark.parametrize(
    ("method", "path", "status", "words"),
    [
        ("GET", "orbits/77", 404, "77"),
        ("GET", f"orbits/{10**30}", 404, "no orbit"),
        ("GET", "leads/L77/cloud", 404, "no lead L77"),
        ("GET", "leads/L1/cloud?mjd_utc=nan", 422, "mjd_utc"),
        ("GET", "orbits?limit=0", 422, "limit"),
        ("GET", f"orbits?offset={10**30}", 422, "offset"),
        ("GET", "orbits?grade=Z", 400, "Give one of"),
        ("GET", "queue?show=nothing", 400, "Give one of"),
        ("GET", "targets?observatory=Mars", 400, "observatory code"),
        ("GET", "targets?night=0001-01-01", 422, "night"),
        ("GET", "mpc/batches/9/file", 400, "batch 9"),
        ("POST", "orbits/3/note", 400, "empty"),
        ("POST", "changes/9/undo", 400, "no change 9"),
        ("POST", "observations?file_name=../../mine.csv", 400, "mine.csv"),
        ("POST", "mpc/batches", 422, "required"),
    ],
)
def test_a_mistake_gets_words(api, method, path, status, words):
    answer = api.request(method, f"/api/{path}")
    assert answer.status_code == status and words in answer.json()["detail"]
    assert "thor-stream-upload" not in answer.text


def test_every_described_route_answers_on_an_empty_store(tmp_path):
    own_store(tmp_path / "s", "test").close()
    with serving(tmp_path / "s", Access()) as address, httpx.Client(base_url=address, trust_env=False) as api:
        paths = api.get("/api/openapi.json").json()["paths"]
        assert all(route["description"] for methods in paths.values() for route in methods.values())
        plain = [path for path, methods in paths.items() if "get" in methods and "{" not in path]
        refused = {
            path
            for path in [*plain, "/", "/parts/totals", "/parts/night"]
            if api.get(path, timeout=120).status_code != 200
        }
        assert not refused
