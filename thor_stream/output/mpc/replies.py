"""Reads what the Minor Planet Center answers: the designation e-mail, WAMO's JSON and text, and a submission's status.

The forms are those of its pages "MPC Processing", "WAMO API" and "Submission Status API".
"""

import email
import email.policy
import json
import re
from collections.abc import Iterator
from datetime import date
from typing import Any, NamedTuple

from thor_stream.astro.dates import mjd_of
from thor_stream.errors import InputError
from thor_stream.ingest.catalogs.designations import designation_in, unpack_designation
from thor_stream.output.mpc.names import field_of

MOST_BYTES, _MOST_LINES = 32 * 2**20, 500_000  # WAMO's JSON for 50,000 observations; its text for 200,000
_LONGEST_LINE = 2000
_UNREAD = "its wording is not understood"
_KINDS = "the designation e-mail, WAMO's answer as JSON or text, or the submission status as JSON"

_MAIL_HEADER = re.compile(r"(From |(Return-Path|Received|Delivered-To|From|Date|Subject|To|MIME-Version): )")
_PAIR = re.compile(r"[>\s]*([-\w]{1,8})\s+(\(?)\s*([-\w~]{1,12})\)?\s*", re.ASCII)
_RECORD = re.compile(r"(\d{4}) (\d\d) (\d\d)(\.\d+)")
_QUERY = re.compile(r"(?:^|['\"])([-\w]{1,8}) ([A-Z0-9]\d\d)(?:$|['\"])", re.ASCII)
_IDENTIFIED = re.compile(r"identified as (.+?)(?: and published|, publication| and |,|\.?$)")
_REFUSED = re.compile(
    r"(has been|was) (deleted|rejected)|is not a minor planet|was suspected to be artificial|was flagged as [-\w ]+"
)
_WAITING = re.compile(r"processing queue|has not been processed")
_NOT_FOUND = re.compile(r"was not found|could not be parsed|was not identified as a valid")


class Said(NamedTuple):
    """One statement: of an observation if it has an id or a place, and otherwise of all that went under a name."""

    line: str
    standing: str = ""
    """One of store.standings.STANDINGS, `same` for one object with `detail`, or empty if the line says nothing."""
    designation: str | None = None
    detail: str = ""
    trk_sub: str = ""
    observatory: str = ""
    obs_sub_id: str = ""
    place: tuple[float, float, float] | None = None
    """mjd_utc, ra_deg and dec_deg."""


class Verdict(NamedTuple):
    """Of a whole batch, which the answer does not name."""

    accepted: bool
    faults: str
    entered_at: str


def parse_reply(text: str, source: str) -> list[Said] | Verdict:
    text = text.lstrip("\ufeff")
    if len(text) > MOST_BYTES:
        raise InputError(f"{source} is over {MOST_BYTES >> 20} MB, and no reply is. Ask WAMO for fewer at a time.")
    if re.match(r"\s*[\[{]\s*[\[{\"]", text):
        return _from_json(text, source)
    if text.count("\n") + text.count("\r") > 2 * _MOST_LINES:
        raise InputError(f"{source} has over {_MOST_LINES:,} lines, and no reply does. Ask WAMO for fewer at a time.")
    said = list(_from_lines(_body(text)))
    if all(each.detail == _UNREAD for each in said):
        hint = " An acknowledgement says only that the batch arrived." if re.search("acknowledg", text, re.I) else ""
        raise InputError(f"{source} holds no answer of the MPC's.{hint} Give {_KINDS}.")
    return said


def _body(text: str) -> str:
    """Of a message that was saved whole, whose text may be encoded."""
    if not _MAIL_HEADER.match(text) or not re.search(r"^Content-(Type|Transfer-Encoding):", text, re.M | re.I):
        return text
    try:
        body = email.message_from_string(text, policy=email.policy.default).get_body(("plain",))
        return body.get_content() if body else text
    except (LookupError, ValueError, RecursionError):
        return text


def _from_json(text: str, source: str) -> list[Said] | Verdict:
    try:
        answer = json.loads(text)
        answer = answer[0] if isinstance(answer, list) else answer
        if isinstance(answer, str):
            return list(_from_lines(answer))
        if isinstance(answer.get("accepted"), bool):
            faults = [str(event.get("message", event)) for event in answer.get("fault_events") or ()]
            return Verdict(
                answer["accepted"], "; ".join(faults)[:_LONGEST_LINE], str(answer.get("pipeline_entry_time"))
            )
        if answer.keys() & {"found", "not_found", "malformed"}:
            return list(_from_wamo(answer))
    except (json.JSONDecodeError, RecursionError) as error:
        cause = getattr(error, "msg", "it is nested too deeply")
        raise InputError(f"{source}: the JSON is cut off or damaged ({cause}). Save it again.") from None
    except (AttributeError, TypeError, ValueError):
        pass
    raise InputError(
        f"{source}: this JSON is neither WAMO's nor a submission's status. Orbits go to `thor-stream catalog import`, "
        "and observations to `thor-stream add`."
    )


def _from_wamo(answer: dict[str, Any]) -> Iterator[Said]:
    for found in answer.get("found") or ():
        for query, observations in found.items():
            yield from (_observation(query, each) for each in observations)
    for key, why in (("not_found", "WAMO did not find it"), ("malformed", "WAMO could not read the query")):
        for entry in answer.get(key) or ():
            yield Said(str(entry[0] if isinstance(entry, list) and entry else entry)[:_LONGEST_LINE], detail=why)


def _observation(query: str, entry: dict[str, Any]) -> Said:
    record, words = str(entry.get("obs80") or ""), str(entry.get("status_decoded") or "")[:_LONGEST_LINE]
    said = _sentence(words or f"{query}: status {entry.get('status')}", record or words)
    if not said.standing or said.designation:
        designation = _designation(str(entry.get("iau_desig") or "")) or said.designation
        if entry.get("status") == "I":
            said = said._replace(standing="itf", designation=None)
        elif designation:
            said = said._replace(standing=_credit(designation, record or words), designation=designation)
    if named := _QUERY.fullmatch(query):
        said = said._replace(trk_sub=named[1], observatory=named[2])
    return said._replace(obs_sub_id=str(entry.get("obssubid") or ""))


def _from_lines(text: str) -> Iterator[Said]:
    for line in re.split(r"\r\n|\r|\n", text):
        line = line[:_LONGEST_LINE].rstrip()
        if pair := _PAIR.fullmatch(line):
            name, bracket, other = pair.groups()
            if designation := _unpacked(other):
                yield Said(line, "known" if bracket else "credited", designation, trk_sub=name)
            elif bracket:
                yield Said(line, "same", detail=other, trk_sub=name)
            elif re.search(r"\d", line):
                yield Said(line, detail=f"{other} is not a packed designation")
        elif _NOT_FOUND.search(line):
            yield Said(line, detail="WAMO did not find it")
        elif (said := _sentence(line, line)).standing or (re.search(r"\d", line) and not _MAIL_HEADER.match(line)):
            yield said  # A line with no digit is a greeting, or the like.


def _sentence(words: str, record: str) -> Said:
    """WAMO's: an 80-column record or a query, the MPC's id of the observation, and what became of it."""
    said, record = Said(words, detail=_UNREAD), _aligned(record)
    if query := _QUERY.search(words):
        said = said._replace(trk_sub=query[1], observatory=query[2])
    if record:
        name = "" if record[:5].strip() else record[5:12].strip()
        said = said._replace(trk_sub=said.trk_sub or name, observatory=record[77:80], place=_place(record))
    if (found := _IDENTIFIED.search(words)) and (designation := _designation(found[1])):
        return said._replace(standing=_credit(designation, record), designation=designation, detail="")
    if refused := _REFUSED.search(words):
        return said._replace(standing="refused", detail=f"it {refused[0]}")
    if re.search(r"\bon the (NEOCP|PCCP)", words):
        return said._replace(standing="neocp", detail=record[5:12].strip() or said.trk_sub)
    if re.search(r"Isolated Tracklet File|\bITF\b", words):
        return said._replace(standing="itf", detail="")
    return said._replace(standing="sent", detail="") if _WAITING.search(words) else said


def _aligned(text: str) -> str:
    """The 80-column record in a line, whose leading spaces a browser or a mailer may have dropped. Empty if none."""
    dated = _RECORD.search(text)
    return (" " * 15 + text)[dated.start() : dated.start() + 80] if dated else ""


def _place(record: str) -> tuple[float, float, float] | None:
    """None where WAMO has blanked the astrometry of an unpublished observation."""
    try:
        dated = _RECORD.match(record[15:32])
        assert dated
        hours, degrees = (
            sum(float(part) / 60**power for power, part in enumerate(cell.split())) if cell.strip() else float(cell)
            for cell in (record[32:44], record[45:56])
        )
        mjd_utc = mjd_of(date(*map(int, dated.groups()[:3]))) + float(dated[4])
    except ValueError:
        return None
    place = (mjd_utc, 15 * hours, -degrees if record[44] == "-" else degrees)
    return place if hours <= 24 and degrees <= 90 else None


def _credit(designation: str, record: str) -> str:
    """WAMO does not say whose discovery an object is, but the MPC leaves the asterisk on the discovery observation."""
    record = _aligned(record)
    if record[12:13] == "*" and (field_of(designation) == "provID" or _unpacked(record[5:12])):
        return "credited"
    year = re.search(r"\d{4}(?= )", designation)
    return "designated" if year and year[0] >= record[15:19] else "known"


def _designation(text: str) -> str | None:
    designation = _unpacked(text.strip()) or designation_in(text.strip())
    return designation if field_of(designation) else None


def _unpacked(text: str) -> str | None:
    if len(text) not in (5, 6, 7, 8) or " " in text:
        return None
    try:
        designation = unpack_designation(text)
    except ValueError:
        return None
    return designation if field_of(designation) else None
