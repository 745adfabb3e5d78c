"""Whether all is well, in words: is the stream read, did the last run succeed, and is anything missing?"""

from collections.abc import Iterator, Mapping
from typing import Any

from thor_stream.effort import set_aside

_MOST_SITE_WARNINGS = 5  # the table of sites has the rest


def health_of(status: Mapping[str, Any], was_served: bool) -> dict[str, Any]:
    """From `read_status`. `level` is good, doubt or bad, and the other values are sentences."""
    daemon, problems = status["daemon"], list(status["problems"])
    warnings = [*status["warnings"], *_shortfalls(status)]
    is_stopped = was_served and not status["writer"]
    if problems:
        level, headline = "bad", "The last run failed" if status["failed_run"] else "Something is wrong"
    elif is_stopped or status["stream_state"] == "disconnected":
        level, headline = "bad", "The stream is not being read"
    elif status["warnings"] or status["gaps"]:
        level, headline = "doubt", "Working, with warnings" if status["warnings"] else "Working, after a gap"
    else:
        level, headline = "good", "All is well" if daemon else "Nothing has failed"
    return {
        "level": level,
        "headline": headline,
        "stream": _stream(status, was_served),
        "run": _run(status),
        "problems": problems,
        "gaps": list(_gaps(status)),
        "warnings": warnings,
    }


def minute(iso: str) -> str:
    return f"{iso[:16].replace('T', ' ')} UTC"


def _stream(status: Mapping[str, Any], was_served: bool) -> str:
    daemon, state = status["daemon"], status["stream_state"]
    if state == "stopped":
        if status["writer"]:
            return f"No stream is being read just now. The store is in use by {status['writer']}."
        if was_served:
            return "The daemon has stopped, so no stream is being read. `thor-stream serve` carries on from there."
        return "No stream is being read: the store was filled from files."
    if state == "starting":
        return "The daemon is starting, and has not read the stream yet."
    if state == "disconnected":
        down = [name for name, stream in daemon["streams"].items() if not stream["connected"]]
        return f"The daemon runs, but is not connected to {', '.join(down)}."
    if daemon["unreadable"]:
        return f"{daemon['unreadable']:,} of the stream's {daemon['partitions']:,} partitions cannot be read."
    if state == "stalled" or any("is not being read" in problem for problem in daemon["problems"]):
        return "The daemon runs, but has stopped reading."
    return f"The stream is being read, {daemon['lag']:,} messages behind."


def _run(status: Mapping[str, Any]) -> str:
    run, failed = status["last_run"], status["failed_run"]
    good = run and f"the night of {run['date']}, finished at {minute(run['finished_at'])}"
    if failed:
        words = f"The last run failed at {minute(failed['finished_at'])}. "
        return words + (f"The orbits are those of {good}." if run else "No night has been linked yet.")
    return f"The last run succeeded: {good}." if run else "No night has been linked yet."


def _gaps(status: Mapping[str, Any]) -> Iterator[str]:
    for gap in status["latest_gaps"]:
        yield (
            "Gap in {topic}, partition {partition}, of {stream} ({cause}): offset {expected_offset} was expected, and "
            "reading resumed at {resumed_offset}. Found at {at}."
        ).format(**gap, at=minute(gap["found_at"]))
    if earlier := status["gaps"] - len(status["latest_gaps"]):
        yield f"Earlier gaps: {earlier:,}."


def _shortfalls(status: Mapping[str, Any]) -> Iterator[str]:
    if status["nights_unlinked"]:
        yield f"Nights with alerts that are not linked yet: {status['nights_unlinked']:,}."
    if status["skipped_nights"]:
        yield f"Skipped nights: {', '.join(status['skipped_nights'])}."
    for name, count in set_aside(status["last_run"]["counts"] if status["last_run"] else {}).items():
        yield f"A limit cut the last run short: {name.replace('_', ' ')}, {count:,}."
    yield from [warning for site in status["site_errors"] for warning in site["warnings"]][:_MOST_SITE_WARNINGS]
