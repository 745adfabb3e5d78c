"""What the chosen orbits and leads would send to the Minor Planet Center, and the files that hold it. It only reads."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from thor_stream.astro.sites import site_name
from thor_stream.errors import InputError
from thor_stream.ingest.ades_header import SiteHeader
from thor_stream.ingest.consumer import Consumer, built_in_consumers, load_consumer
from thor_stream.output.candidates import Graded, Grader
from thor_stream.output.doubts import submission_doubts
from thor_stream.output.mpc import identifications, names, senders, submission, writers
from thor_stream.output.mpc.blocks import blocks_of
from thor_stream.output.mpc.holdings import given, with_provenance
from thor_stream.output.mpc.senders import Sender
from thor_stream.output.mpc.submission import SINGLE, Batch, Include, Selection, counted
from thor_stream.output.mpc.verdicts import verdicts
from thor_stream.service.desk.names import resolve
from thor_stream.service.desk.opening import Desk
from thor_stream.service.mpc.leads import graded_leads
from thor_stream.store import submissions
from thor_stream.store.stream.streams import read_streams


@dataclass(frozen=True)
class Choice:
    names: Sequence[int | str] | None = None
    """Orbits and leads, by any of their names. None is every orbit."""
    include: Include = field(default_factory=Include)
    acceptable_only: bool = False
    """Hold back what the MPC could not accept as a linkage."""
    sites: Sequence[str] = ()
    streams: Sequence[Consumer] = ()
    """They describe their sites and, unless `sites` is given, choose them."""
    neocp_name: str = ""
    """What the one chosen object is called on the NEO Confirmation Page, if no reply has said so."""


class Draft(NamedTuple):
    """A file that is yet to be written."""

    form: str
    tag: str
    """What tells its name from those of the others, as `neo` in batch.neo.psv."""
    keyword: str
    content: bytes
    members: pd.DataFrame
    """MEMBER_COLUMNS."""
    words: str
    """What it holds, as in "8 observations of 1 candidate"."""
    advice: str
    """How to send it."""
    is_singles: bool = False


class Export(NamedTuple):
    drafts: list[Draft]
    offers: list[dict[str, Any]]
    """Of each object that has something to send."""
    notes: list[str]
    """Warnings, and what was held back."""


def offers(desk: Desk, choice: Choice) -> list[dict[str, Any]]:
    """For each chosen orbit and lead: what ADES and an identification would hold, and what is held back."""
    chosen = _selection(desk, choice)
    _hold_sites(desk, chosen, choice, _ades_settings(desk))
    judged, links = _judged(chosen, choice), {link.orbit_id: link for link in identifications.links_of(chosen)}
    held: dict[int, list[str]] = {key: [f"1 orbit {why}"] for key, why in chosen.left_out.items()}
    for (key, why), count in Counter(zip(chosen.rows["orbit_id"].tolist(), chosen.rows["held"].tolist())).items():
        held.setdefault(key, []).extend([f"{counted(count, 'observation')} {why}"] if why else [])
    going = {offer["key"]: offer for offer in _offers(chosen, judged)}
    nothing = {
        "name": "",
        "keyword": "",
        "n_obs": 0,
        "n_nights": 0,
        "arc_days": 0.0,
        "acceptable": False,
        "verdict": "",
    }
    return [
        {
            "id": _id_of(chosen, key),
            **nothing,
            **going.get(key, {}),
            "held": whys,
            "identification": _told(links.get(key)),
        }
        for key, whys in sorted(held.items())
    ]


def draft_observations(
    desk: Desk,
    choice: Choice,
    form: str = "psv",
    *,
    submitter: str | None = None,
    email: str | None = None,
    singles_form: str | None = None,
) -> Export:
    """A batch for each of the MPC's queues and, with `singles_form`, others of the nights that have one position."""
    chosen, settings = _selection(desk, choice), _ades_settings(desk, submitter=submitter, email=email)
    sender = senders.sender_of(settings, (), ())
    headers, missing = _hold_sites(desk, chosen, choice, settings)
    if missing and not chosen.rows["held"].isin(["", SINGLE]).any():
        raise InputError(f"No telescope is described for {', '.join(missing)}. {senders.lines_to_paste(missing)}")
    sender = sender._replace(headers=headers)
    judged = _judged(chosen, choice)
    batches = [(batch, form, False) for batch in submission.batches_of(chosen)]
    batches += [(batch, singles_form, True) for batch in submission.batches_of(chosen, SINGLE) if singles_form]
    drafts = [_draft(batch, sender, each, is_singles) for batch, each, is_singles in batches]
    notes = list(dict.fromkeys(doubt for batch, each, _ in batches for doubt in writers.doubts(batch, sender, each)))
    if batches:
        written = chosen.objects.loc[pd.concat([batch.rows["orbit_id"] for batch, _, _ in batches]).unique()]
        notes += submission_doubts(desk.store, written[written.index > 0].reset_index())
    return Export(drafts, _offers(chosen, judged), [*notes, *_what_is_left(chosen, judged, bool(singles_form))])


def draft_identifications(
    desk: Desk, choice: Choice, *, submitter: str | None = None, email: str | None = None
) -> Export:
    """The links that the MPC's rules allow, at most 100 in a file. Those that break a rule are only named."""
    chosen = _selection(desk, choice, resend=False)
    sender = senders.sender_of(_ades_settings(desk, submitter=submitter, email=email), (), ())
    found = identifications.links_of(chosen)
    links = [link for link in found if choice.include.sent or not link.is_sent]
    sound, drafts, size = [link for link in links if not link.fault], [], identifications.LINKS_PER_FILE
    for number, part in enumerate([sound[first : first + size] for first in range(0, len(sound), size)], 1):
        content = identifications.identification_text(part, sender.submitter, sender.email)
        rows = pd.concat([link.rows for link in part])
        members = rows.assign(trk_sub=rows["name"], designation=None)[list(submissions.MEMBER_COLUMNS)]
        advice = "Upload it with the MPC's form for identifications."
        tag = str(number) if number > 1 else ""
        drafts.append(Draft(submissions.IDENTIFICATIONS, tag, "", content, members, counted(len(part), "link"), advice))
    notes = list(identifications.unlinkable(chosen))
    if waiting := sum(link.n_unsent > 0 for link in sound):
        notes.append(
            f"{counted(waiting, 'link')} also name observations that the MPC lacks. Send those first, with "
            "`thor-stream export ades`, and this file once WAMO shows them in the ITF."
        )
    if unsure := sum(link.is_unanswered for link in sound):
        notes.append(f"No reply has said that all the tracklets of {counted(unsure, 'link')} are in the ITF. Ask WAMO.")
    had = chosen.rows["orbit_id"][chosen.rows["at_mpc"] != ""]
    if whole := had[~had.isin([link.orbit_id for link in found])].nunique():
        notes.append(f"The MPC has {counted(whole, 'orbit')} under one name each, and so nothing in them to join.")
    if len(links) > len(sound):
        notes.append(f"Held back {counted(len(links) - len(sound), 'link')} that the MPC would refuse.")
    if len(found) > len(links):
        notes.append(
            f"Held back {counted(len(found) - len(links), 'link')} already marked as sent (see --include-sent)."
        )
    notes += [f"Held back {counted(count, 'orbit')} {why}." for why, count in Counter(chosen.left_out.values()).items()]
    return Export(drafts, [{"id": link.orbit_id} | (_told(link) or {}) for link in links], notes)


def astrometry_text(desk: Desk, name: int | str, form: str) -> bytes:
    """Every observation of one orbit or lead, for a program such as Find_Orb: no header, and nothing held back."""
    with desk.store.snapshot():
        [graded] = _parts(desk, Choice([name]), live_only=False)
        rows = with_provenance(desk.store, graded.linkages)
    [orbit] = graded.orbits.to_dict("records")
    designation = orbit["designation"] if names.field_of(orbit["designation"]) else ""
    headers = senders.headers_of(_ades_settings(desk), _streams(desk, ()), rows["observatory"].unique())
    rows = rows.assign(trk_sub=orbit["trk_sub"], goes_as=designation, discovery=given(rows, "disc") == "*")
    return writers.submission_text(Batch("", rows), Sender("", "", headers), form)


def sender_for(desk: Desk, sites: Sequence[str], submitter: str | None, email: str | None) -> Sender:
    return senders.sender_of(_ades_settings(desk, submitter=submitter, email=email), _streams(desk, ()), sites)


def _selection(desk: Desk, choice: Choice, resend: bool = True) -> Selection:
    include = choice.include._replace(sent=choice.include.sent and resend)
    with desk.store.snapshot():
        chosen = submission.select(desk.store, _parts(desk, choice), _prefix(desk, choice), include)
    if choice.neocp_name:
        if not re.fullmatch(r"[A-Za-z0-9]{1,7}", choice.neocp_name) or len(choice.names or ()) != 1:
            raise InputError("--neocp takes a name of up to 7 letters and digits, for the one object given by --orbit.")
        chosen.objects = chosen.objects.assign(name=choice.neocp_name, keyword="NEOCP", goes_as="", is_new=False)
    return chosen


def _prefix(desk: Desk, choice: Choice) -> str:
    return choice.streams[0].ades.trk_sub_prefix if choice.streams else desk.prefix


def _parts(desk: Desk, choice: Choice, live_only: bool = True) -> Iterator[Graded]:
    grader = Grader(desk.store, desk.settings.vetting, _prefix(desk, choice))
    if choice.names is None:
        yield from map(grader.graded, grader.batches())
        return
    found = list(dict.fromkeys(resolve(desk, name) for name in choice.names))
    graded = grader.graded([each for each in found if isinstance(each, int)])
    if live_only and len(ended := graded.orbits["orbit_id"][graded.orbits["state"] == "withdrawn"]):
        raise InputError(f"Orbit {ended.iloc[0]} was rejected or withdrawn. See `thor-stream show {ended.iloc[0]}`.")
    lead_ids = [each for each in found if isinstance(each, str)]
    if len(graded.orbits) or not lead_ids:
        yield graded
    if lead_ids:
        yield graded_leads(desk, lead_ids, _prefix(desk, choice), graded, live_only)


def _ades_settings(desk: Desk, **given: str | None) -> dict[str, Any]:
    keys = desk.settings.ades.model_dump(exclude_unset=True, exclude_none=True)
    return keys | {key: value for key, value in given.items() if value is not None}


def _streams(desk: Desk, first: Sequence[Consumer]) -> list[Consumer]:
    stored = map(Consumer.model_validate, read_streams(desk.store))
    return [*first, desk.consumer, *stored, *map(load_consumer, built_in_consumers())]


def _hold_sites(
    desk: Desk, chosen: Selection, choice: Choice, settings: dict[str, Any]
) -> tuple[dict[str, SiteHeader], list[str]]:
    """Holds back sites that were not asked for, and those with no telescope. Returns the headers, and the latter."""
    only = [code.upper() for code in choice.sites or [stream.observatory for stream in choice.streams]]
    for code in only:
        site_name(code)
    sites, rows = [code for code in chosen.sites if code in only or not only], chosen.rows
    headers = senders.headers_of(settings, _streams(desk, choice.streams), sites)
    open_rows = rows[rows["held"].isin(["", SINGLE])]
    others = open_rows[~open_rows["observatory"].isin(sites)]
    blocks = blocks_of(open_rows.drop(others.index), Sender("", "", headers))
    lacking = open_rows.loc[[row for block in blocks if not block.is_described for row in block.rows.index]]
    rows.loc[others.index, "held"] = f"from {', '.join(sorted(set(others['observatory'])))}, not {', '.join(only)}"
    if missing := list(lacking["observatory"].value_counts().index):
        why = f"from {', '.join(missing)}, where no telescope is described. {senders.lines_to_paste(missing)}"
        rows.loc[lacking.index, "held"] = f"{why}\n\nThen export again"
    return headers, missing


def _judged(chosen: Selection, choice: Choice) -> pd.DataFrame:
    judged = verdicts(chosen)
    if choice.acceptable_only:
        refused = chosen.rows["orbit_id"].isin(judged.index[~judged["acceptable"]])
        chosen.rows.loc[refused & chosen.rows["held"].isin(["", SINGLE]), "held"] = submission.UNACCEPTABLE
    return judged


def _id_of(chosen: Selection, key: int) -> int | str:
    return key if key > 0 else chosen.objects["lead_id"][key]


def _offers(chosen: Selection, judged: pd.DataFrame) -> list[dict[str, Any]]:
    objects = chosen.objects.loc[judged.index]
    table = judged.assign(name=objects["goes_as"].where(objects["goes_as"] != "", objects["name"]))
    table = table.assign(keyword=objects["keyword"], key=judged.index)
    return [{"id": _id_of(chosen, row["key"]), **row} for row in table.to_dict("records")]


def _told(link: identifications.Link | None) -> dict[str, Any] | None:
    if link is None:
        return None
    verdict = f"the MPC would refuse it: {link.fault}" if link.fault else "an identification that the MPC can accept"
    return {"joins": link.words, "acceptable": not link.fault, "verdict": verdict, "is_sent": bool(link.is_sent)}


def _draft(batch: Batch, sender: Sender, form: str, is_singles: bool) -> Draft:
    rows, content = batch.rows, writers.submission_text(batch, sender, form)
    objects, sites = counted(rows["orbit_id"].nunique(), "candidate"), ", ".join(sorted(set(rows["observatory"])))
    members = rows.assign(orbit_id=np.maximum(rows["orbit_id"], 0), designation=rows["goes_as"].replace("", None))
    if form != "obs80":
        advice = f'In the MPC\'s form, give your e-mail address, and as the acknowledgement: "{batch.acknowledgement}".'
    else:
        advice = batch.keyword and f"Its ACK line says {batch.keyword}. Send it on its own."
    words, tag = f"{counted(len(rows), 'observation')} of {objects} from {sites}", submission.KEYWORDS[batch.keyword]
    return Draft(
        form, tag, batch.keyword, content, members[list(submissions.MEMBER_COLUMNS)], words, advice, is_singles
    )


def _what_is_left(chosen: Selection, judged: pd.DataFrame, has_singles_file: bool) -> Iterator[str]:
    going, singles = chosen.going(), chosen.going(SINGLE)
    if len(judged):
        yield f"Candidates that the MPC can accept as a linkage or an identification: {judged['acceptable'].sum():,}."
    if stubs := int((~judged["acceptable"] & judged.index.isin(going["orbit_id"])).sum()):
        yield f"It cannot accept {counted(stubs, 'other')} as they are. --acceptable-only leaves those out."
    if len(singles) and not has_singles_file:
        objects = singles["orbit_id"].drop_duplicates()
        yield (
            f"Held back {counted(len(singles), 'single-position night')} of {counted(len(objects), 'candidate')}, "
            f"{(~objects.isin(going['orbit_id'])).sum():,} of which had nothing else to send. "
            "--singles-out FILE writes them, for approved submitters."
        )
    yield from (f"Held back {phrase}." for phrase in chosen.phrases())
