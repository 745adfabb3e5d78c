"""The outermost objects of a JSON file, one at a time: the MPC's list of orbits is too large to hold."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

from thor_stream.errors import InputError
from thor_stream.ingest import limits
from thor_stream.ingest.text import open_text

Record = dict[str, Any]

_READ_CHARACTERS = 2**20
_BETWEEN, _SPACE = re.compile(r"[\s,\[\]]*"), re.compile(r"[\s,:]*")
_LONG_LISTS = ("data", "ADES_DF", "mpc_orb")  # where JPL's and the MPC's services put their rows
_FIELDS = re.compile(r'"fields"\s*:\s*(\[[^\]\[]*\])')


def json_objects(path: Path) -> Iterator[Record]:
    """Numbers stay text. A service's long answer comes as many short ones."""
    with open_text(path, by_lines=False) as file:
        stream, between, any_object = _Stream(path, file), set[str](), False
        while True:
            between |= stream.skip(_BETWEEN)
            if not stream.next():
                if ("[" in between) != ("]" in between):
                    raise stream.damaged("its list does not end")
                return
            if stream.next() == "{":
                any_object = True
                yield from stream.objects()
            elif not any_object or not re.fullmatch(r"[1-5]\d\d", status := str(stream.value())):
                raise InputError(f"{path}: this JSON is not a list of records with named fields. Save it as CSV.")
            elif status != "200":  # The MPC's services end their answer with its HTTP status.
                raise InputError(f"{path} is a service's answer with the status {status}, not 200. Ask again.")


class _Stream:
    def __init__(self, path: Path, file: TextIO) -> None:
        self._path, self._file, self._text, self._at = path, file, "", 0
        self._decode = json.JSONDecoder(parse_float=str, parse_int=str).raw_decode

    def next(self) -> str:
        return self._text[self._at : self._at + 1]

    def skip(self, pattern: re.Pattern[str]) -> set[str]:
        """Return the brackets that were passed."""
        passed: set[str] = set()
        while True:
            found = pattern.match(self._text, self._at)[0]  # type: ignore[index]
            passed.update(mark for mark in "[]" if mark in found)
            self._at += len(found)
            if self._at < len(self._text) or not self._read(_READ_CHARACTERS):
                return passed

    def value(self, most: int = limits.RECORD_CHARACTERS) -> Any:
        while True:
            try:
                value, end = self._decode(self._text, self._at)
                if end < len(self._text) or not self._read(1):  # A number may go on.
                    self._at = end
                    return value
            except RecursionError:
                raise limits.over_limit(self._path, "its JSON is nested hundreds deep") from None
            except json.JSONDecodeError as error:
                held = len(self._text) - self._at
                # A fault that is not near the end of what is held will not mend with more.
                is_open = error.msg.startswith("Unterminated") or error.pos > len(self._text) - 10
                if is_open and held >= most:
                    raise _TooLong(
                        *limits.over_limit(self._path, f"a value runs past {most:,} characters").args
                    ) from None
                if not is_open or not self._read(min(max(_READ_CHARACTERS, 3 * held), most - held)):
                    raise self.damaged(error.msg) from None

    def objects(self) -> Iterator[Record]:
        try:
            yield self.value(_READ_CHARACTERS)
        except _TooLong:
            yield from self._long_object()

    def damaged(self, cause: str) -> InputError:
        return InputError(f"{self._path}: the JSON is cut off or damaged ({cause}). Save it again.")

    def _long_object(self) -> Iterator[Record]:
        members: Record = {}
        is_listed, characters = False, 0
        for count, _ in enumerate(self._items("}")):
            limits.check_columns(self._path, count)
            name = str(self.value())
            self.skip(_SPACE)
            if name in _LONG_LISTS and self.next() == "[" and not is_listed:
                fields = {"fields": members.get("fields") or _fields_in(self._path)} if name == "data" else {}
                yield from (fields | {name: [self.value()]} for _ in self._items("]"))
                is_listed = True
                continue
            members[name] = self.value()
            characters = 0 if is_listed else characters + len(name) + len(str(members[name]))
            if characters > 2 * limits.RECORD_CHARACTERS:
                raise limits.over_limit(self._path, f"a record runs past {limits.RECORD_CHARACTERS:,} characters")
            if is_listed:
                members.clear()
        if not is_listed:
            yield members

    def _items(self, closing: str) -> Iterator[None]:
        """Stop at each item of the object or list that opens here."""
        self._at += 1
        while True:
            self.skip(_SPACE)
            if self.next() == closing:
                self._at += 1
                return
            yield

    def _read(self, characters: int) -> bool:
        if more := self._file.read(characters):
            self._text, self._at = self._text[self._at :] + more, 0
        return bool(more)


class _TooLong(InputError):
    pass


def _fields_in(path: Path) -> list[str]:
    """JPL's answers may name their columns after the rows."""
    with open_text(path, by_lines=False) as file:
        text = ""
        while more := file.read(_READ_CHARACTERS):
            if found := _FIELDS.search(text := text[-_READ_CHARACTERS // 8 :] + more):
                return re.findall(r'"([^"]*)"', found[1])
    return []
