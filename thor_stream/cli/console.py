"""Logs and progress, both on standard error: bars on a terminal, plain lines elsewhere."""

import json
import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime

log = logging.getLogger("thor_stream")

_SECONDS_BETWEEN_LINES = 10.0


class _Handler(logging.Handler):
    """Looks up standard error for each line, because rich replaces it while bars are on the screen."""

    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self.as_json = as_json

    def emit(self, record: logging.LogRecord) -> None:
        moment = datetime.fromtimestamp(record.created, UTC)
        if self.as_json:
            fields = {"time": moment.isoformat(timespec="milliseconds"), "level": record.levelname.lower()}
            line = json.dumps(fields | {"logger": record.name, "message": self.format(record)})
        else:
            level = "" if record.levelno <= logging.INFO else f"{record.levelname} "
            line = f"{moment:%Y-%m-%dT%H:%M:%SZ} {level}{printable(self.format(record))}"
        try:
            sys.stderr.write(line + "\n")
            sys.stderr.flush()
        except (OSError, ValueError):  # A full disk or a closed pipe under the log must not stop the work.
            pass


def printable(text: str) -> str:
    """Escape what a terminal would obey: file names and packets can hold anything."""
    return "".join(c if c.isprintable() or c == "\n" else c.encode("unicode_escape").decode() for c in text)


def configure_logging(as_json: bool = False) -> None:
    log.handlers[:] = [_Handler(as_json)]
    log.setLevel(logging.INFO)


def logs_are_json() -> bool:
    return any(isinstance(handler, _Handler) and handler.as_json for handler in log.handlers)


@contextmanager
def progress_display() -> Iterator[Callable[[str, int, int], None]]:
    """Yield a callback that takes a stage's name, the tasks it has done and the tasks it has in all."""
    if not sys.stderr.isatty():
        yield _progress_lines()
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
    )
    with progress.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bars:
        tasks: dict[str, progress.TaskID] = {}

        def show(stage: str, done: int, total: int) -> None:
            if stage not in tasks:
                tasks[stage] = bars.add_task(printable(stage), total=total)
            bars.update(tasks[stage], completed=done, total=total)
            if done >= total:
                bars.remove_task(tasks.pop(stage))

        yield show


def _progress_lines() -> Callable[[str, int, int], None]:
    """Log a stage only once it has taken a while, with the time that it has left."""
    began: dict[str, tuple[float, int]] = {}
    logged: dict[str, float] = {}

    def show(stage: str, done: int, total: int) -> None:
        now = time.monotonic()
        start, done_at_start = began.setdefault(stage, (now, done))
        if done >= total:
            del began[stage]
            logged.pop(stage, None)
        elif now - logged.get(stage, start) >= _SECONDS_BETWEEN_LINES and done > done_at_start:
            logged[stage] = now
            left = (now - start) * (total - done) / (done - done_at_start)
            log.info("%s: %d%% done, about %.0f s left", stage, 100 * done // total, left)

    return show
