"""An operator's ways out. Each is safe while the daemon runs, and stands in the ledger."""

from datetime import date

from thor_stream.astro.dates import date_of, mjd_of
from thor_stream.errors import InputError
from thor_stream.ingest.kafka.client import check_topic
from thor_stream.store import ledger
from thor_stream.store.database import Store
from thor_stream.store.stream import counts, streams


def ask_of_stream(store: Store, action: str, subject: str, stream: str | None) -> str:
    """Leave a request about a topic or a date for the daemon, and return the stream's name."""
    names = [known["name"] for known in streams.read_streams(store)]
    if stream is None and len(names) == 1:
        stream = names[0]
    if stream is None or stream not in names:
        raise InputError(f"Give --stream, with one of the store's streams: {', '.join(names) or 'it has none yet'}.")
    day = _as_date(subject)
    ledger.record_action(store, action, str(day) if day else check_topic(subject, dated=False), stream=stream)
    return stream


def skip_night(store: Store, text: str, undo: bool = False) -> str:
    """Keep a night's unlinked detections out of every run, or let them in again. Returns what was done."""
    day = _as_date(text)
    if day is None:
        raise InputError(f"{text!r} is not a date. Give the night as `status` does, such as 2020-09-12.")
    night = mjd_of(day)
    with store.transaction():
        skipped = ledger.skipped_nights(store)
        if (night in skipped) != undo:
            raise InputError(f"The night {day} is {'not' if undo else 'already'} skipped.")
        accepted = [row for row in counts.by_night(store) if row["outcome"] == "accepted"]
        if not undo and all(row["night"] != night for row in accepted):
            owed = ", ".join(str(date_of(other)) for other in ledger.unlinked_nights(store)[:3]) or "none"
            raise InputError(f"The store has no detections of the night {day}. The next nights to link are: {owed}.")
        ledger.set_skipped(store, night, not undo)
        outcome = "The next run takes what is left of it" if undo else "No run reads its unlinked detections"
        ledger.record_action(store, "skip-night --undo" if undo else "skip-night", str(day), outcome=outcome)
    return outcome


def _as_date(text: str) -> date | None:
    try:
        return date.fromisoformat(text)
    except ValueError:
        return None
