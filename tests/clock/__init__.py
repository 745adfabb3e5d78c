"""The clock of a daemon and its children, which a test sets without touching the machine's."""

import os
import time
from pathlib import Path


class Clock:
    def __init__(self, file):
        """Processes that start with `environment` follow the clock, which must have been set by then."""
        self._file = file
        paths = [str(Path(__file__).parent), os.environ.get("PYTHONPATH")]
        self.environment = {"PYTHONPATH": os.pathsep.join(filter(None, paths)), "CLOCK_OFFSET_FILE": str(file)}

    def set_to(self, mjd_utc):
        draft = self._file.with_suffix(".new")
        draft.write_text(str((mjd_utc - 40587) * 86400 - time.time()))
        draft.replace(self._file)
