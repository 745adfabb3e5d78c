"""How long the review page takes to answer, on a store of 300,000 orbits.

python benchmarks/pages.py FOLDER STORE

FOLDER is a set that ../shared/tools/make_rubin.py wrote. Unless STORE is there, the set is swept into it, and simulated
orbits make up the number. Then `thor-stream web` is asked three times for each view's data.
"""

import json
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

from large_store import apart, nights_of, top_up
from linking import timed

ORBITS = 300_000
LIMIT_SECONDS = 1.0
OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def ask(address, path, method="GET"):
    start = time.perf_counter()
    with OPENER.open(urllib.request.Request(address + path, method=method), timeout=600) as answer:
        return answer.read(), time.perf_counter() - start


def make_store(table, store):
    nights = apart(nights_of, table)
    timed("sweep", table, "--store", store, "--step", nights[-1] - nights[0])
    apart(top_up, store, ORBITS, nights[0], nights[-1])


def views(orbit_id, lead_id, orbits):
    return {
        "first screen": "/",
        "its totals": "/parts/totals",
        "its plots": "/parts/night",
        "status": "/api/status",
        "queue": "/api/queue?limit=25",
        "last page of all": f"/api/queue?show=all&offset={max(orbits - 25, 0)}&limit=25",
        "newest first": "/api/queue?show=all&order=newest&limit=25",
        "search by class": "/api/queue?show=all&q=trojan&limit=25",
        "rejected": "/api/queue?show=rejected&limit=25",
        "orbits": "/api/orbits",
        "leads": "/api/leads",
        "one orbit": f"/api/orbits/{orbit_id}",
        "one lead": f"/api/leads/{lead_id}",
        "its cloud": f"/api/leads/{lead_id}/cloud?limit=500",
        "tonight, orbits first": "/api/targets?most=30&most_leads=0",
        "tonight, with 10 leads": "/api/targets?most=30",
        "tonight, to V = 18": "/api/targets?most=30&limiting_mag=18",
        "for the MPC": "/api/mpc/offers?limit=20",
    }


def main(folder, store):
    if not store.exists():
        make_store(folder / "detections.parquet", store)
    command, start = [sys.executable, "-m", "thor_stream", "web", "--store", store, "--port", "0"], time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            address = server.stdout.readline().split()[-1].rstrip("/")
            ask(address, "/static/style.css")
            print(f"ready in {time.perf_counter() - start:.1f} s")
            orbits, leads = (json.loads(ask(address, f"/api/{kind}?limit=1")[0]) for kind in ("orbits", "leads"))
            orbit_id, lead_id, times = orbits["items"][0]["orbit_id"], leads["items"][0]["lead_id"], []
            print(f"{orbits['total']:,} orbits and {leads['total']:,} leads; seconds:")
            for name, path in views(orbit_id, lead_id, orbits["total"]).items():
                times += [ask(address, path)[1] for _ in range(3)]
                print(f"{name:<24}" + "".join(f"{seconds:7.2f}" for seconds in times[-3:]), flush=True)
            for action in ("accept", "reject"):
                change, seconds = ask(address, f"/api/orbits/{orbit_id}/{action}", "POST")
                times += [seconds, ask(address, f"/api/changes/{json.loads(change)['change_id']}/undo", "POST")[1]]
                print(f"{action + ', and undo':<24}{times[-2]:7.2f}{times[-1]:7.2f}")
        finally:
            server.terminate()
    print(f"slowest: {max(times):.2f} s")
    return max(times) > LIMIT_SECONDS


if __name__ == "__main__":
    sys.exit(main(*map(Path, sys.argv[1:])))
