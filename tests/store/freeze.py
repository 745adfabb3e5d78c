"""Writes a small store that has rows in every table, as SQL text. Each release keeps one, and never writes it again.

    python -m tests.store.freeze tests/store/release_N.sql

One night is left unlinked. It has a pair of detections of each live orbit, and of the catalogue's one object.
"""

import json
import sqlite3
import sys
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from tests.catalog_lines import mpcorb_text
from tests.commands_in_process import command
from thor_stream.astro.site_errors import ClockOffset, SiteErrors
from thor_stream.astro.sites import night_of
from thor_stream.columns import OBSERVER_COLUMNS
from thor_stream.ingest.consumer import load_consumer
from thor_stream.ingest.surveys.packet_writer import load_schema, packets, write_tarballs
from thor_stream.service.intake import Intake
from thor_stream.service.settings import Settings
from thor_stream.simulation.survey import Survey, simulate
from thor_stream.store import (
    announcements,
    ledger,
    orbits,
    provenance,
    review,
    rulings,
    site_errors,
    stamps,
    standings,
    submissions,
)
from thor_stream.store.database import open_store, own_store
from thor_stream.store.stream import ids, outbox, positions, streams

SURVEY = Survey({"main-belt": 4}, nights=(0, 2, 4, 6), width_deg=30, false_per_deg2=0.001, seed=5)
FIRST_ID = 2**60  # too long for a float
FAR_FUTURE_MJD = 120_000.3


def link_three_nights(path, folder):
    """From a table and from tarballs, with a catalogue and an archive. Returns the fourth night's detections."""
    simulation = simulate(SURVEY)
    names = simulation.labels.label.where(simulation.labels.label == simulation.orbits.label[1])
    rows = simulation.detections.assign(obs_id=simulation.detections.obs_id + FIRST_ID, known_name=names)
    night = night_of(rows.mjd_utc, rows.observatory) - night_of(rows.mjd_utc.min(), "I41")
    rows[:1].assign(obs_id=1, mjd_utc=rows.mjd_utc.min() - 13).drop(columns="known_name").to_csv(
        folder / "old.csv", index=False
    )
    (folder / "MPCORB.DAT").write_text(mpcorb_text(simulation.orbits[:1]))
    command("catalog", "import", folder / "MPCORB.DAT", "--store", path)
    with open_store(path, write=True) as store:
        outbox.enable(store, True)
    command("sweep", folder / "old.csv", *write_tarballs(rows[night < 6], folder), "--store", path, "--include-known")
    return rows[night == 6]


def review_orbits(path):
    with open_store(path) as store:
        named = store.scalar("SELECT orbit_id FROM named_orbits")
        sent, rejected = (orbit_id for orbit_id in orbits.read_orbits(store).orbit_id.tolist() if orbit_id != named)
    command("accept", sent, "--store", path)
    command("reject", rejected, "--note", "a ghost", "--store", path)
    return sent, named


def add_what_users_leave(store, sent, named):
    members = orbits.read_linkages(store, [sent])
    review.add_stationary(store, members.obs_id[:1])
    first, rows = int(members.obs_id[0]), members.assign(trk_sub="h000001", designation=None)
    for form in ("psv", "json"):
        submissions.mark(store, submissions.add_batch(store, form.encode(), rows, f"batch.{form}", form))
    standings.write_answers(store, [standings.Answer(first, standings.reply_id_of(store, "0"), sent, "itf")])
    rulings.write(store, [(sent, first, "pinned")])
    rulings.name_adopted(store, "theirs", named)
    observer = dict(zip(OBSERVER_COLUMNS, (7e3, 0.0, 0.0)))
    provenance.add(store, pd.DataFrame({"obs_id": [first], "observers": "A. Observer", **observer}))
    stamps.add(store, int(members.night[0]), [(int(members.obs_id[0]), bytes(range(16)))])


def add_what_a_daemon_leaves(store, last_night):
    stream, one = load_consumer().name, last_night[:1]
    intake = Intake(store, load_consumer(), Settings(ingest={"include_known": True}))
    early = one.assign(obs_id=2, mjd_utc=FAR_FUTURE_MJD)
    messages = [data for table in (last_night, early) for _, data in packets(table)] + [b"not a packet"]
    intake.add_packets((f"alerts[0]@{offset}", data) for offset, data in enumerate(messages))
    intake.add_detections(one.assign(obs_id=3, cut="rb"))
    positions.set_plan(store, stream, "I41", SURVEY.first_night)
    positions.set_offsets(store, stream, [("alerts", 0, len(messages), "0" * 16, len(messages) - 1, None, 0)])
    positions.add_gaps(store, stream, [("alerts", 0, "retention", 1, 3)])
    streams.keep_schemas(store, stream, {1: json.dumps(load_schema("ztf_style_alert")).encode()})
    ids.renamed(store, "X05", one.obs_id.tolist())
    announcements.add(store, [{"lead_id": "L1", "state": "live", "verdict": "near-earth"}])
    ledger.set_skipped(store, SURVEY.first_night - 1, True)
    site_errors.write_findings(
        store,
        [SiteErrors("I41", False, 1.1, 0.02, stated_arcsec=0.1, detections=500)],
        [ClockOffset("I41", 59100, 0.1, 0.5, 9)],
    )


def tables_of(connection):
    return [name for (name,) in connection.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]


def frozen_store():
    with TemporaryDirectory() as folder:
        path = Path(folder, "store.sqlite")
        last_night = link_three_nights(path, Path(folder))
        sent, named = review_orbits(path)
        with own_store(path, "freeze") as store, store.transaction():
            add_what_users_leave(store, sent, named)
            add_what_a_daemon_leaves(store, last_night)
        with closing(sqlite3.connect(path)) as made:
            if empty := [table for table in tables_of(made) if not made.execute(f"SELECT 1 FROM {table}").fetchone()]:
                raise RuntimeError(f"tests/store/freeze.py puts no row in {', '.join(empty)}. Make it add some.")
            marks = {name: made.execute(f"PRAGMA {name}").fetchone()[0] for name in ("application_id", "user_version")}
            text = "\n".join([*(f"PRAGMA {name} = {value};" for name, value in marks.items()), *made.iterdump(), ""])
    return text.replace(f"{folder}/", "")


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(frozen_store(), encoding="utf-8")
