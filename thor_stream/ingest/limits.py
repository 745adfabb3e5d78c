"""Limits on what a file may hold. Each is far above real use, and is checked before the memory is spent."""

from pathlib import Path

from thor_stream.errors import InputError

LINE_BYTES = 2**20  # A row of Fink's, with its three cutouts as text, takes half of it.
COLUMNS = 10_000
READ_COLUMNS = 500  # of those that have a name that we know
CELL_CHARACTERS = 10_000  # in a column that is read; ADES allows 300
RECORD_CHARACTERS = 2**24  # of JSON or XML; all of Eros's observations take 14 million as one string of XML
NESTING = 32
WHOLE_FILE_BYTES = 2**30  # of a format that cannot be streamed, and of a pipe
SETTINGS_CHARACTERS = 2**20

_IDLE_LINES = 200_000  # comments, blank lines and bad rows
_EXPANSION = 300  # Real tables and alerts shrink 3 to 50 times, and a run of one byte a thousand times or more.


def most_expanded_bytes(packed_bytes: int, any_file_bytes: int = 2**26) -> int:
    return any_file_bytes + _EXPANSION * packed_bytes


def check_expansion(path: Path | str, expanded_bytes: float, packed_bytes: int, any_file_bytes: int = 2**26) -> None:
    if expanded_bytes > most_expanded_bytes(packed_bytes, any_file_bytes):
        raise over_limit(path, f"it expands to more than {_EXPANSION} times its size")


def check_cell(place: Path | str, name: object, characters: float) -> None:
    if characters > CELL_CHARACTERS:
        raise over_limit(place, f"a value of {str(name)[:40]} is longer than {CELL_CHARACTERS:,} characters")


def check_columns(place: Path | str, columns: int, most: int = COLUMNS) -> None:
    if columns > most:
        raise over_limit(place, f"it has more than {most:,} columns")


def check_idle_lines(path: Path | str, lines: int, rows: int) -> None:
    if lines > _IDLE_LINES + 10 * rows:
        raise over_limit(path, f"more than {_IDLE_LINES:,} of its lines, and nine in ten, are not rows")


def over_limit(place: Path | str, cause: str, advice: str = "Check that it is the right file") -> InputError:
    return InputError(f"{place}: {cause}, which is over the limit. {advice}.")
