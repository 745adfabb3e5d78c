"""Takes events from the outbox to their broker, which need not be that of any stream."""

import threading
import time
from pathlib import Path

from thor_stream.errors import ThorStreamError
from thor_stream.ingest.kafka.client import Clients, check_topic
from thor_stream.ingest.kafka.events import EventSender
from thor_stream.ingest.kafka.settings import KafkaSettings
from thor_stream.service.daemon.health import Trouble
from thor_stream.service.daemon.worker import Worker
from thor_stream.store.database import open_store
from thor_stream.store.stream import outbox

_EVENTS_PER_BATCH = 2000
_LOOK_SECONDS = 0.2
_RETRY_SECONDS = (1.0, 60.0)  # at first, and at most
_TIMEOUT_SECONDS = 300.0


class Courier(threading.Thread):
    def __init__(
        self, store_path: Path, kafka: KafkaSettings, topics: dict[str, str], request_seconds: float, table: str
    ) -> None:
        """`table` is where the client's properties came from, for errors."""
        super().__init__(name="events", daemon=True)
        Clients(kafka, table=table).check()
        self.trouble = Trouble()
        names = " and ".join(dict.fromkeys(check_topic(topic, dated=False) for topic in topics.values()))
        self._place = f"{names} at {kafka.bootstrap_servers}"
        self._store = open_store(store_path, write=True)
        self._worker = Worker("events", EventSender, lambda: (kafka, topics, request_seconds))
        self._stopping = threading.Event()

    def stop(self) -> None:
        self._stopping.set()
        self._worker.cancel()
        if self.is_alive():
            self.join()
        self._worker.close()
        self._store.close()

    def run(self) -> None:
        wait, opened = 0.0, False
        while not self._stopping.wait(wait):
            started_at = time.monotonic()
            try:
                sent, cause = self._send(opened)
            except Exception as error:
                sent, cause = 0, str(error) if isinstance(error, ThorStreamError) else repr(error)
            opened = True
            if cause is None:
                self.trouble.clear(f"Events reach {self._place} again")
                wait = 0.0 if sent else _LOOK_SECONDS
            elif not self._stopping.is_set():
                advice = "They stay queued. --events-bootstrap-servers names another broker."
                self.trouble.note(f"The broker takes no events for {self._place}: {cause}. {advice}", started_at)
                wait = min(max(2 * wait, _RETRY_SECONDS[0]), _RETRY_SECONDS[1])

    def _send(self, opened: bool) -> tuple[int, str | None]:
        """The first call creates the topic. After a refusal, one event is enough to try with."""
        events = outbox.waiting(self._store, 1 if self.trouble.text else _EVENTS_PER_BATCH)
        if opened and not events:
            return 0, None
        sent, cause = self._worker.call("send", events, timeout=_TIMEOUT_SECONDS)
        if sent:
            outbox.remove_through(self._store, events[sent - 1]["event_id"])
        return sent, cause if events else None
