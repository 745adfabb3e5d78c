"""Python imports this as it starts. It keeps the process's clock ahead of the machine's by the seconds in a file."""

import os
import threading
import time
from pathlib import Path

import time_machine


def follow(traveller, offset):
    while True:
        time.sleep(0.1)
        before, offset = offset, float(FILE.read_text())
        if offset != before:
            traveller.shift(offset - before)


FILE = Path(os.environ["CLOCK_OFFSET_FILE"])
first = float(FILE.read_text())
threading.Thread(target=follow, args=(time_machine.travel(time.time() + first).start(), first), daemon=True).start()
