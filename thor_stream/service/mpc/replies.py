"""Records what the Minor Planet Center answered, and acts on it: designations, known objects, refusals and mergers."""

import hashlib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from thor_stream.errors import InputError
from thor_stream.output.mpc import holdings, names
from thor_stream.output.mpc.replies import Said, Verdict, parse_reply
from thor_stream.output.mpc.submission import counted
from thor_stream.service.desk import corrections
from thor_stream.service.desk.changes import Change, changing
from thor_stream.service.desk.opening import Desk
from thor_stream.service.mpc import batches
from thor_stream.store import catalog, ledger, orbits, review, standings, submissions
from thor_stream.store.database import Store
from thor_stream.store.standings import DESIGNATED, STANDINGS, Answer, Standing

Row = tuple[int | str, int]
"""An observation's id, and the orbit that it was sent in, or 0."""


class Reply(NamedTuple):
    change: Change
    """Its `said` has a sentence for each orbit whose standing changed."""
    unmatched: list[str]
    """The lines that say nothing of this store's observations, each with the reason."""


def standing_of(desk: Desk, orbit_ids: list[int]) -> dict[int, dict[str, Any]]:
    """Each orbit's standing (one of STANDINGS), standing_words, designation and trk_sub."""
    with desk.store.snapshot():
        table = desk.grader().orbits(orbit_ids).set_index("orbit_id")
    return table[["standing", "standing_words", "designation", "trk_sub"]].to_dict("index")


def read_reply(
    desk: Desk,
    text: str,
    source: str = "The reply",
    batch: int | Path | None = None,
    note: str = "",
    dry_run: bool = False,
) -> Reply:
    """`batch` is the one that a submission's status is of, which the status does not say. A second reading is idle."""
    store, parsed, unmatched = desk.store, parse_reply(text, source), list[str]()
    with changing(desk, "mpc-reply", note, dry_run) as change:
        reply_id = standings.reply_id_of(store, hashlib.sha256(repr(parsed).encode()).hexdigest())
        if isinstance(parsed, Verdict):
            _take_verdict(desk, change, parsed, reply_id, batch)
        else:
            _mark_what_it_names(desk, change, parsed)
            statements, alike = _matched(store, _with_chains_followed(store, parsed), unmatched)
            _record(desk, change, _answers(statements, reply_id), alike)
        if not change.steps:
            change.said.append("Nothing changed.")
    return Reply(change, unmatched)


def _take_verdict(desk: Desk, change: Change, verdict: Verdict, reply_id: int, batch: int | Path | None) -> None:
    store, word = desk.store, "accepted" if verdict.accepted else "refused"
    read_for = [each["batch_id"] for each in submissions.read_batches(store) if each["reply_id"] == reply_id]
    if batch is None and read_for:
        change.said.append(f"This was read before, for batch {read_for[-1]}. If it is of another, give --batch.")
        return
    if batch is None and len(waiting := submissions.unanswered(store)) != 1:
        which = f"batches {', '.join(map(str, waiting))} all await one" if waiting else "no sent batch awaits one"
        raise InputError(f"A submission's status does not name its batch, and {which}. Give --batch: see `batches`.")
    batch_id = waiting[0] if batch is None else batches.batch_named(store, batch)
    before = submissions.read_batch(store, batch_id)
    if (before["state"], before["detail"]) == (word, verdict.faults):
        return
    if not before["marked_at"]:
        batches.mark_within(desk, change, batch_id)
    earlier = [
        before["state"] if before["state"] in ("accepted", "refused") else None,
        before["detail"],
        before["reply_id"],
    ]
    change.steps.append(("mpc-verdict", [batch_id, *earlier]))
    change.said.append(f"The MPC {word} batch {batch_id}{f': {verdict.faults}' if verdict.faults else ''}.")
    if not verdict.accepted:
        rows, why = submissions.sent_by(store, batch_id), verdict.faults or "no reason was given"
        if "duplicate of submission" in verdict.faults:
            change.warnings.append("So it has these observations already, and they stay marked as sent.")
        else:
            batches.undo_mark(desk, change, batch_id)
            change.steps.append(("unmark-sent", batch_id))
        refusals = zip(rows["obs_id"].tolist(), rows["orbit_id"].tolist())
        _record(
            desk, change, [Answer(obs_id, reply_id, owner, "refused", detail=why) for obs_id, owner in refusals], []
        )
    submissions.set_verdict(store, batch_id, word, verdict.faults, reply_id)


def _mark_what_it_names(desk: Desk, change: Change, lines: list[Said]) -> None:
    """A reply shows that a batch was sent, if only one that is not marked has one of its names."""
    named = {said.trk_sub for said in lines if said.standing and said.trk_sub}
    if unknown := named - set(submissions.sent_under(desk.store, named)["trk_sub"]):
        written = [each["batch_id"] for each in submissions.read_batches(desk.store) if each["state"] == "written"]
        held = {each: unknown & set(submissions.members_of(desk.store, each)["trk_sub"]) for each in written}
        times = Counter(name for found in held.values() for name in found)
        for batch_id, found in held.items():
            if found and all(times[name] == 1 for name in found):
                batches.mark_within(desk, change, batch_id)
            elif found:
                change.warnings.append(
                    f"Batch {batch_id} has names of this reply. If you sent it, `mark-sent {batch_id}`."
                )


def _with_chains_followed(store: Store, lines: list[Said]) -> Iterator[Said]:
    """A name that is one object with another also gets what the MPC says, or has said, of the last in the chain."""
    by_name = {said.trk_sub: said for said in lines if said.trk_sub and said.standing}
    for said in lines:
        yield said
        last, seen = said, {said.trk_sub}
        while last.standing == "same" and last.detail in by_name and last.detail not in seen:
            seen.add(last.detail)
            last = by_name[last.detail]
        if said.standing != "same":
            continue
        end = Standing(last.standing, last.designation)
        if last.standing == "same":
            answers = standings.read_answers(store, submissions.sent_under(store, [last.detail])["obs_id"].tolist())
            end = standings.furthest(Standing(each.standing, each.designation) for each in answers.values())
        if end.standing in DESIGNATED:
            yield said._replace(standing=end.standing, designation=end.designation, detail="")


def _matched(
    store: Store, statements: Iterator[Said], unmatched: list[str]
) -> tuple[list[tuple[Said, list[Row]]], list[list[Row]]]:
    """Each statement with the observations that it is about, and the groups of observations that are one object."""
    lines = list(statements)
    by_name: dict[str, list[tuple[Row, str]]] = {}
    wanted = {name for said in lines for name in (said.trk_sub, said.detail * (said.standing == "same")) if name}
    for row in submissions.sent_under(store, wanted).to_dict("records"):
        by_name.setdefault(row["trk_sub"], []).append(((row["obs_id"], row["orbit_id"]), row["observatory"]))
    ids = [said.obs_sub_id for said in lines if said.obs_sub_id]
    ids += [int(text) for text in ids if text.isascii() and text.isdigit() and len(text) < 20]  # type: ignore[misc]
    by_id = {str(row["obs_id"]): row for row in submissions.sent_as(store, ids).to_dict("records")}
    placed = [(number, said.observatory, *said.place) for number, said in enumerate(lines) if said.place]
    places = pd.DataFrame(placed, columns=["number", "observatory", "mjd_utc", "ra_deg", "dec_deg"])
    near = submissions.sent_at(store, places["mjd_utc"], holdings.NEAR_SECONDS)
    sent = near.to_dict("records")
    by_place = {number: sent[row] for number, row in zip(places["number"], holdings.nearest(places, near)) if row >= 0}

    matched, alike, listed = [], [], set()
    for number, said in enumerate(lines):
        of_id = by_id.get(said.obs_sub_id)
        if of_id and said.trk_sub != of_id["trk_sub"] and (said.trk_sub or said.place):
            of_id = None  # Rows that are numbered from 1 have the same ids in every store.
        if one := by_place.get(number) or of_id:
            rows = [(one["obs_id"], one["orbit_id"])]
            if said.standing == "known" and isinstance(one["designation"], str):  # Follow-up says nothing of credit.
                said = said._replace(standing="designated")
        elif said.place and said.standing == "refused":
            rows = []
        else:
            rows = [row for row, site in by_name.get(said.trk_sub, ()) if said.observatory in ("", site) or not site]
        others = [row for row, _ in by_name.get(said.detail, ())] if said.standing == "same" else []
        if not (rows and said.standing) and said.line not in listed:
            listed.add(said.line)
            unmatched.append(f"{said.line.strip()} ({'nothing was sent so' if said.standing else said.detail})")
        elif said.standing == "same":
            alike.append(rows + others)
        elif rows and said.standing:
            matched.append((said, rows))
    return matched, alike


def _answers(statements: list[tuple[Said, list[Row]]], reply_id: int) -> list[Answer]:
    """The furthest that the reply takes each observation."""
    answers: dict[int | str, Answer] = {}
    for said, rows in sorted(statements, key=lambda pair: STANDINGS.index(pair[0].standing)):
        for obs_id, orbit_id in rows:
            answers[obs_id] = Answer(obs_id, reply_id, orbit_id, said.standing, said.designation, None, said.detail)
    return list(answers.values())


def _combined(old: Answer | None, new: Answer) -> Answer:
    """A later reply replaces an earlier one, but takes away no designation, no credit and no number."""
    if old is None:
        return new
    if new.reply_id <= old.reply_id or new.standing == "sent":
        return old
    if old.standing not in DESIGNATED:
        return new
    if new.standing not in DESIGNATED:
        return old
    best = standings.furthest(Standing(each.standing, each.designation) for each in (new, old))
    designation = max([new.designation, old.designation], key=standings.is_numbered)
    former = [name for name in (old.provisional, old.designation, new.designation) if name and name != designation]
    return new._replace(standing=best.standing, designation=designation, provisional=next(iter(former), None))


def _record(desk: Desk, change: Change, answers: list[Answer], alike: list[list[Row]]) -> None:
    store, obs_ids = desk.store, [answer.obs_id for answer in answers]
    earlier, orbit_ids = standings.read_answers(store, obs_ids), submissions.holders_of(store, obs_ids)
    before = standings.read_standings(store, orbit_ids)
    combined = [(earlier.get(answer.obs_id), _combined(earlier.get(answer.obs_id), answer)) for answer in answers]
    fresh = [new for old, new in combined if old is None or old[2:] != new[2:]]
    standings.write_answers(store, [new for _, new in combined])
    after = standings.read_standings(store, orbit_ids)
    changed = [orbit_id for orbit_id in orbit_ids if after.get(orbit_id) != before.get(orbit_id)]
    if fresh:
        marks, decided = catalog.marks_of(store, changed), review.decisions(store)
        lapsed = {
            each: decided[each]["note"] for each in changed if after[each].standing == "known" and each in decided
        }
        step = {"answers": [earlier.get(new.obs_id) or [new.obs_id] for new in fresh], "accepted": list(lapsed.items())}
        change.steps.append(("mpc-answers", step | {"designations": [(each, marks.get(each)) for each in changed]}))
        for orbit_id in lapsed:
            review.undo_accept(store, orbit_id)
        _designate(store, {each: after[each].designation for each in changed if after[each].designation}, marks)
    for orbit_id, name in zip(changed, names.trk_subs(store, changed, desk.prefix)):
        change.said.append(f"Orbit {orbit_id} ({name}): {after[orbit_id].words}.")
    change.subjects |= set(changed)
    loose = submissions.sent_as(store, [new.obs_id for new in fresh]).query("holder == 0").drop_duplicates("trk_sub")
    now = {new.obs_id: Standing(new.standing, new.designation, new.detail) for new in fresh}
    change.said += [
        f"{name}, in no orbit: {now[key].words}." for key, name in zip(loose["obs_id"].tolist(), loose["trk_sub"])
    ]
    if fresh and not change.said:
        change.said.append(f"Noted the answer for {counted(len(fresh), 'observation')}. No orbit's standing changed.")
    for designation in dict.fromkeys(after[each].designation for each in changed if after[each].designation):
        _merge(desk, change, standings.orbits_called(store, str(designation)))
    for rows in alike:
        _merge(desk, change, submissions.holders_of(store, [obs_id for obs_id, _ in rows]))


def _designate(store: Store, designations: dict[int, Any], marks: dict[int, str]) -> None:
    """An orbit keeps a name by which the catalogue lists it, since that keeps the entry from taking its detections."""
    listed = catalog.listed_among(store, [*designations.values(), *marks.values()])
    kept = {
        each: marks[each] for each, name in designations.items() if marks.get(each) in listed and name not in listed
    }
    catalog.mark_orbits(store, designations | kept)
    if designations:
        ledger.invalidate_runs(store)


def _merge(desk: Desk, change: Change, orbit_ids: list[int]) -> None:
    for other in orbit_ids[1:]:
        survivor = orbits.resolve(desk.store, orbit_ids[0])
        try:
            corrections.merge_within(desk, change, survivor, other)
        except InputError as error:
            change.warnings.append(
                f"The MPC calls orbits {survivor} and {other} one object, but they stay two. {error}"
            )


def undo_answers(desk: Desk, change: Change, step: dict[str, Any]) -> None:
    store = desk.store
    standings.forget_answers(store, [row[0] for row in step["answers"]])
    standings.write_answers(store, [Answer(*row) for row in step["answers"] if len(row) > 1])
    catalog.mark_orbits(store, {orbits.resolve(store, each): name for each, name in step["designations"]})
    for orbit_id, note in step["accepted"]:
        review.accept(store, orbits.resolve(store, orbit_id), note)
    change.subjects |= {orbits.resolve(store, each) for each, _ in step["designations"]}
    ledger.invalidate_runs(store)


def undo_verdict(desk: Desk, change: Change, step: list[Any]) -> None:
    submissions.set_verdict(desk.store, *step)
