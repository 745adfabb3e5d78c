"""How long the review page takes to answer, on a large store such as `large_store.py --keep` leaves.

    python benchmarks/pages.py STORE

It starts `thor-stream web`, and asks three times for all that each view loads. A view's time is the sum
of its requests'. The store is changed: an orbit is accepted and rejected, and both are undone.
"""

import json
import subprocess
import sys
import time
import urllib.request

LIMIT_SECONDS = 1.0
OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def ask(address, path, method="GET"):
    start = time.perf_counter()
    with OPENER.open(urllib.request.Request(address + path, method=method), timeout=600) as answer:
        return answer.read(), time.perf_counter() - start


def views(orbit_id, orbits):
    return {
        "first screen": ["/"],
        "its totals and plots": ["/parts/night"],
        "status": ["/api/status"],
        "queue": ["/review", "/api/queue?limit=25"],
        "last page of all": [f"/api/queue?show=all&offset={max(orbits - 25, 0)}&limit=25"],
        "newest first": ["/api/queue?show=all&order=newest&limit=25"],
        "search by class": ["/api/queue?show=all&q=trojan&limit=25"],
        "rejected": ["/api/queue?show=rejected&limit=25"],
        "one orbit": [f"/api/orbits/{orbit_id}"],
        "orbits": ["/api/orbits"],
        "tonight": ["/tonight", "/api/targets?most=30"],
        "tonight, to V = 18": ["/api/targets?most=30&limiting_mag=18"],
    }


def main(store):
    command = [sys.executable, "-m", "thor_stream", "web", "--store", store, "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            address = server.stdout.readline().split()[-1].rstrip("/")
            listed = json.loads(ask(address, "/api/queue?limit=1&show=all")[0])
            orbit_id = json.loads(ask(address, "/api/orbits?limit=1&review=unreviewed")[0])["items"][0]["orbit_id"]
            print(f"{listed['total']:,} orbits and leads\n{'seconds':<24}{'first':>7}{'again':>7}{'again':>7}")
            times = []
            for name, paths in views(orbit_id, listed["total"]).items():
                times += [sum(ask(address, path)[1] for path in paths) for _ in range(3)]
                print(f"{name:<24}" + "".join(f"{seconds:7.2f}" for seconds in times[-3:]))
            for action in ("accept", "reject"):
                change, seconds = ask(address, f"/api/orbits/{orbit_id}/{action}", "POST")
                times += [seconds, ask(address, f"/api/changes/{json.loads(change)['change_id']}/undo", "POST")[1]]
                print(f"{action + ', and undo':<24}{times[-2]:7.2f}{times[-1]:7.2f}")
        finally:
            server.terminate()
    print(f"slowest: {max(times):.2f} s")
    return max(times) > LIMIT_SECONDS


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
