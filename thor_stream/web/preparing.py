"""Does before the first visit what would make it slow."""

import logging
from pathlib import Path

from thor_stream.errors import ThorStreamError
from thor_stream.service import ranking
from thor_stream.service.desk.opening import open_desk
from thor_stream.service.desk.targets import targets
from thor_stream.web.api.observing import usual_site
from thor_stream.web.lists import list_page
from thor_stream.web.objects import object_view

log = logging.getLogger(__name__)


def prepare(store: Path, read_only: bool) -> None:
    """Rank the orbits that no run has ranked, as those of an upgraded store, and load kernels and ephemerides."""
    try:
        with open_desk(store, write=not read_only) as desk:
            if not read_only:
                ranking.catch_up(desk.store, desk.settings.vetting)
            for show in ("candidates", "leads"):
                for name in list_page(desk, show, "", "", 0, 1)[0]["id"]:
                    object_view(desk, name)
                    targets(desk, usual_site(desk), limit=1, most_examined=10)
    except ThorStreamError as error:
        log.warning("%s", error)
