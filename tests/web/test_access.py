"""Who may read and change. Every server here is on loopback; the rules for other addresses are asked directly."""

import httpx
import pytest

from tests.commands_in_process import command
from thor_stream.errors import InputError, ThorStreamError
from thor_stream.web.access import Access

TOKEN = "a token for the tests"


def client(address):
    return httpx.Client(base_url=address, trust_env=False, timeout=120)


def changing_routes(api):
    paths = api.get("/api/openapi.json").json()["paths"]
    routes = [path for path, methods in paths.items() if set(methods) != {"get"}]
    assert len(routes) > 2
    return [route.format(name=3, action="reject", change_id=1, batch_id=1) for route in routes]


def test_no_change_is_taken_from_another_origin_or_under_an_unknown_host_name(start):
    address = start(names=("survey.example",))
    with client(address) as api:
        for headers in (
            {"Origin": "http://elsewhere.example"},
            {"Origin": "null"},
            {"Origin": "http://127.0.0.1:1"},
            {"Sec-Fetch-Site": "same-site"},
            {"Host": "rebound.example", "Origin": "http://rebound.example"},
            {"Host": "127.0.0.1.rebound.example"},
            {"Host": "rebound.example@localhost"},
        ):
            assert {api.post(route, headers=headers).status_code for route in changing_routes(api)} == {403}, headers
        assert api.get("/api/status", headers={"Host": "rebound.example"}).status_code == 403
        assert api.get("/api/changes").json()["total"] == 1
        for headers in ({}, {"Origin": address}, {"Host": "survey.example", "Origin": "https://survey.example"}):
            assert api.post("/api/orbits/3/note", json={"note": "seen"}, headers=headers).status_code == 200


def test_read_only_refuses_every_change_and_leaves_the_file_as_it_was(start, store):
    before = store.read_bytes()
    with client(start(read_only=True)) as api:
        for route in changing_routes(api):
            answer = api.post(route)
            assert answer.status_code == 403 and "--read-only" in answer.json()["detail"]
        assert api.get("/api/orbits").json()["total"] == 6
    assert store.read_bytes() == before


def test_a_token_guards_every_page_and_route(start):
    with client(start(token=TOKEN)) as api:
        for path in ("/", "/review", "/parts/attention", "/api", "/api/openapi.json", "/api/status", "/api/orbits/1"):
            for headers in ({}, {"Authorization": "Bearer wrong"}, {"Cookie": f"thor_stream={Access().cookie}"}):
                assert api.get(path, headers=headers).status_code == 401
        assert api.post("/api/orbits/3/reject").status_code == api.post("/sign-in", content="é").status_code == 401
        assert api.get("/api/status", headers={"Authorization": f"Bearer {TOKEN}"}).status_code == 200
        cookie = api.post("/sign-in", content=TOKEN).headers["set-cookie"]
        assert TOKEN not in cookie and "HttpOnly" in cookie
        assert api.get("/api/status").status_code == 200


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "192.0.2.1", "survey.example"])
def test_any_address_but_loopback_demands_a_token(host):
    with pytest.raises(InputError, match="needs a token"):
        Access(host)
    with pytest.raises(InputError, match="fewer than"):
        Access(host, "")
    access = Access(host, TOKEN)
    assert TOKEN not in repr(access)
    assert access.refusal("GET", "/", {"host": "192.0.2.1:8750"}).status == 401
    assert access.refusal("GET", "/", {"host": "192.0.2.1:8750", "authorization": f"Bearer {TOKEN}"}) is None
    assert access.refusal("GET", "/", {"host": "rebound.example", "authorization": f"Bearer {TOKEN}"}).status == 403


def test_a_taken_port_and_a_missing_store_are_told_at_the_start(start, store):
    with pytest.raises(InputError, match="Give another port"):
        command("web", "--store", store, "--port", start().rpartition(":")[2])
    with pytest.raises(ThorStreamError, match="There is no store"):
        command("web", "--store", store.with_name("missing"), "--port", 0)
