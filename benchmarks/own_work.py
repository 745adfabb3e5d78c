"""Times add, identify, a correction, precover and the lists on a large store, and checks what they give.

python benchmarks/own_work.py STORE

STORE is made by large_store.py with --orbits 300000 --base STORE. It is copied, and not changed.
"""

import argparse
import json
import shutil
import tempfile
from pathlib import Path

from large_store import apart
from linking import timed

FOLLOWED = 5


def prepare(store: Path, work: Path) -> dict:
    """Unnamed follow-up of a few of the window's orbits, three days after it, and one orbit as a stranger's."""
    import numpy as np

    import thor_stream
    from thor_stream.service.ranking import catch_up
    from thor_stream.store.database import open_store
    from thor_stream.store.ledger import linked_night

    opened = thor_stream.open_store(store)
    with open_store(store, write=True) as owned:
        catch_up(owned, opened.settings.vetting)  # as a run would have
        night = linked_night(owned)
    ids = opened.urgent(since=night, classes="main-belt", grades="A", limit=FOLLOWED)["id"].tolist()
    seen = opened.ephemeris(ids, night + np.array([3.20, 3.22, 3.24]), "H21")
    seen[["ra_deg", "dec_deg"]] += np.random.default_rng(0).normal(0, 0.2 / 3600, (len(seen), 2))
    seen[["mjd_utc", "ra_deg", "dec_deg", "observatory"]].to_csv(work / "follow-up.csv", index=False)
    opened.orbits(ids[1]).iloc[:, :8].assign(orbit_id="outside").to_csv(work / "outside.csv", index=False)
    own = [opened.observations(orbit_id)["obs_id"].tolist() for orbit_id in ids[:2]]
    return {"owners": seen["orbit_id"].tolist(), "drop": [ids[0], own[0][0]], "outside": own[1]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("store", type=Path)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=args.store.parent) as folder:
        work = Path(folder)
        store = shutil.copyfile(args.store, work / "store.sqlite")
        truth = apart(prepare, store, work)
        commands = {
            "identify": ["identify", work / "follow-up.csv", "--out", work / "whose.csv"],
            "precover": ["precover", work / "outside.csv", "--out", work / "found.csv"],
            "add": ["add", work / "follow-up.csv", "--out", work / "added.csv"],
            "drop": ["drop", *truth["drop"]],
            "undo": ["undo"],
            "list": ["list"],
            "targets": ["targets", "--observatory", "H21"],
        }
        figures = {name: timed(*words, "--store", store) for name, words in commands.items()}
        import pandas as pd

        right = {
            "identified": pd.read_csv(work / "whose.csv")["orbit_id"].tolist() == truth["owners"],
            "precovered": pd.read_csv(work / "found.csv")["obs_id"].tolist() == truth["outside"],
            "added": pd.read_csv(work / "added.csv").query("outcome == 'added'")["orbit_id"].tolist()
            == truth["owners"],
        }
        print(json.dumps(figures | right))


if __name__ == "__main__":
    main()
