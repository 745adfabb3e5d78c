"""Times what the review page asks of a large store on the way to the Minor Planet Center.

python benchmarks/submitting.py STORE [--sent 20000]

STORE is one that large_store.py kept with --base. A copy of it is changed: so many orbits are sent first.
"""

import argparse
import shutil
import tempfile
import time
from pathlib import Path

from thor_stream.output.mpc.submission import Include
from thor_stream.service.desk.opening import open_desk
from thor_stream.service.mpc import batches, offers, replies
from thor_stream.service.status import read_status
from thor_stream.store.orbits import live_id_chunks

CHOSEN = 20


def timed(label: str, work):
    start = time.perf_counter()
    result = work()
    print(f"{label:44}{time.perf_counter() - start:7.2f} s")
    return result


def submit(desk, orbit_ids: list[int]) -> None:
    choice, size = offers.Choice(orbit_ids, Include(unvetted=True)), f"{len(orbit_ids):,} orbits"
    told = timed(f"What would go, {size}", lambda: offers.offers(desk, choice))
    export = timed(f"Draft, {size}", lambda: offers.draft_observations(desk, choice, submitter="Y. Name"))
    timed(f"Enter and mark as sent, {size}", lambda: batches.mark_sent(desk, batches.enter(desk, export)))
    mail = "\n".join(f"{each['name']} ({each['id'] % 99_999 + 1:05}" for each in told if each["n_obs"])
    timed(f"Read the reply, {size}", lambda: replies.read_reply(desk, mail))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store", type=Path)
    parser.add_argument("--sent", type=int, default=20_000)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copyfile(options.store, Path(folder, "store.sqlite"))
        with open_desk(copy, write=True) as desk:
            orbit_ids = next(live_id_chunks(desk.store, options.sent + CHOSEN)).tolist()
            submit(desk, orbit_ids[CHOSEN:])
            submit(desk, orbit_ids[:CHOSEN])
            timed(f"Standing, {CHOSEN} orbits", lambda: replies.standing_of(desk, orbit_ids[:CHOSEN]))
            status = timed("Status", lambda: read_status(desk.store))
            print(f"{status['orbits']:,} orbits; {status['mpc']}")


if __name__ == "__main__":
    main()
