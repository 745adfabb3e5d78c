"""Posts each announcement to the user's webhook, in a thread of its own, so that a dead one holds up nothing."""

import json
import logging
import threading
import time
from base64 import b64encode
from contextlib import closing
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from thor_stream.service.daemon.health import Trouble
from thor_stream.service.leads.fates import in_words
from thor_stream.store import announcements
from thor_stream.store.database import Store, StoreError, open_store

log = logging.getLogger(__name__)

_LOOK_SECONDS = 0.2
_RETRY_SECONDS = (1.0, 30.0)  # at first, and at most
_FAULTS_OF_THE_EVENT = (400, 413, 422)  # sending it again cannot help, and would hold back the later ones


class Webhook(threading.Thread):
    def __init__(self, store_path: Path, url: str, request_seconds: float) -> None:
        super().__init__(name="webhook", daemon=True)
        self.trouble = Trouble()
        self._store_path, self._url, self._seconds = store_path, urlsplit(url), request_seconds
        self._place = f"The webhook at {self._url.hostname}"  # The rest of its address is often a secret.
        self._stopping = threading.Event()

    def stop(self) -> None:
        """A request that hangs is left behind, and its event stays queued."""
        self._stopping.set()
        if self.is_alive():
            self.join(1.0)

    def run(self) -> None:
        wait = 0.0
        with open_store(self._store_path, write=True) as store:
            while not self._stopping.wait(wait):
                started_at = time.monotonic()
                try:
                    wait = 0.0 if self._post_next(store) else _LOOK_SECONDS
                    self.trouble.clear(f"{self._place} answers again")
                except (OSError, HTTPException, StoreError, UnicodeError) as error:
                    self.trouble.note(f"{self._place} takes no events: {error}. They stay queued.", started_at)
                    wait = min(max(2 * wait, _RETRY_SECONDS[0]), _RETRY_SECONDS[1])

    def _post_next(self, store: Store) -> bool:
        for event in announcements.unposted(store, 1):
            status = self._post(event | {"text": in_words(event)})
            if status in _FAULTS_OF_THE_EVENT:
                log.warning("%s refused the event of lead %s, with status %d.", self._place, event["lead_id"], status)
            elif not 200 <= status < 300:
                raise OSError(f"it answers with status {status}")
            announcements.mark_posted(store, event["event_id"])
            return True
        return False

    def _post(self, body: dict[str, Any]) -> int:
        """No redirect is followed, since it could lead to an address that the user did not name."""
        url, headers = self._url, {"Content-Type": "application/json"}
        if url.username:
            login = f"{unquote(url.username)}:{unquote(url.password or '')}"
            headers["Authorization"] = f"Basic {b64encode(login.encode()).decode()}"
        kind = HTTPSConnection if url.scheme == "https" else HTTPConnection
        with closing(kind(url.hostname or "", url.port or kind.default_port, timeout=self._seconds)) as connection:
            connection.request("POST", (url.path or "/") + f"?{url.query}" * bool(url.query), json.dumps(body), headers)
            return connection.getresponse().status
