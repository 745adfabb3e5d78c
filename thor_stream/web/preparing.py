"""Does before the first visit what would make it slow."""

import logging
import threading
from pathlib import Path

from thor_stream.errors import ThorStreamError
from thor_stream.service import ranking
from thor_stream.service.desk.listing import KINDS, list_all
from thor_stream.service.desk.opening import Desk, open_desk
from thor_stream.service.desk.targets import targets
from thor_stream.web.api.observing import usual_site
from thor_stream.web.objects import object_view

log = logging.getLogger(__name__)

_is_loaded = threading.Event()


def prepare(store: Path, read_only: bool) -> None:
    """Rank the orbits that no run has ranked, as those of an upgraded store, and load kernels and ephemerides."""
    try:
        with open_desk(store, write=not read_only) as desk:
            if not read_only:
                ranking.catch_up(desk.store, desk.settings.vetting)
            if not _is_loaded.is_set():
                _try_the_views(desk)
    except ThorStreamError as error:
        log.warning("%s", error)


def _try_the_views(desk: Desk) -> None:
    names = [name for kind in KINDS for name in list_all(desk, limit=1, kinds=(kind,)).rows["id"]]
    for name in names:
        object_view(desk, name)
    if names:
        targets(desk, usual_site(desk), limit=1, most_examined=10, most_leads=1)
        _is_loaded.set()
