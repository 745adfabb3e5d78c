"""What goes to the Minor Planet Center? The server only writes files for the user to send."""

from typing import Literal
from urllib.parse import quote

from fastapi import APIRouter, Response
from pydantic import BaseModel, Field

from thor_stream.service.mpc import batches, offers, replies
from thor_stream.web.api.calls import Done, Id, Page, Paging, Reading, Writing, done
from thor_stream.web.lists import list_page, narrow_rows

router = APIRouter(prefix="/mpc", tags=["mpc"])


class Order(BaseModel):
    names: list[int | str] = Field(min_length=1, max_length=5000, description="Orbits and leads.")
    format: Literal["psv", "xml", "obs80", "identifications"] = "psv"
    submitter: str | None = Field(None, description="By default, the setting `ades.submitter`.")
    email: str | None = None
    acceptable_only: bool = Field(True, description="Hold back what the MPC could not accept as a linkage.")


class Made(BaseModel):
    batch_ids: list[int]
    notes: list[str] = Field(description="How to send each, warnings, and what was held back.")


class ReplyText(BaseModel):
    text: str = Field(description="A designation e-mail, WAMO's answer or a submission's status.")
    batch_id: Id | None = Field(None, description="The batch that a submission's status is of.")


class ReplyRead(Done):
    unmatched: list[str]


@router.get("/offers")
def list_offers(desk: Reading, pager: Paging, show: str = "candidates") -> Page:
    """A list's orbits and leads, each with its `offer`: what the MPC would get, and what is held back and why."""
    with desk.store.snapshot():
        rows, total = list_page(desk, show, "", "", pager.offset, pager.limit)
        items = narrow_rows(rows)
        names = [item["id"] for item in items if item["review"] != "rejected"]
        offered = {str(offer["id"]): offer for offer in offers.offers(desk, offers.Choice(names))} if names else {}
    return pager.page([item | {"offer": offered.get(item["id"])} for item in items], total)


@router.get("/batches")
def list_batches(desk: Reading, pager: Paging) -> Page:
    """The ledger of batches, the latest first."""
    return pager.cut(batches.list_batches(desk)[::-1])


@router.post("/batches")
def make_batches(desk: Writing, order: Order) -> Made:
    """Enter in the ledger a batch for each of the MPC's queues that the chosen objects need."""
    choice = offers.Choice(order.names, acceptable_only=order.acceptable_only)
    sender = {"submitter": order.submitter or None, "email": order.email or None}
    if order.format == "identifications":
        export = offers.draft_identifications(desk, choice, **sender)
    else:
        export = offers.draft_observations(desk, choice, order.format, **sender)
    batch_ids = batches.enter(desk, export)
    made = [f"Batch {number} has {draft.words}. {draft.advice}" for number, draft in zip(batch_ids, export.drafts)]
    return Made(batch_ids=batch_ids, notes=[*(made or ["There is nothing to submit."]), *export.notes])


@router.get("/batches/{batch_id}/file", response_class=Response)
def batch_file(desk: Reading, batch_id: Id) -> Response:
    """A batch as it was first written."""
    name, content = batches.batch_file(desk, batch_id)
    disposition = f"attachment; filename*=UTF-8''{quote(f'{batch_id}-{name}', errors='replace')}"
    return Response(content, media_type="text/plain", headers={"Content-Disposition": disposition})


@router.post("/batches/{batch_id}/sent")
def mark_sent(desk: Writing, batch_id: Id) -> Done:
    """Record that the batch was sent."""
    return done(batches.mark_sent(desk, [batch_id]))


@router.post("/batches/{batch_id}/unsent")
def unmark_sent(desk: Writing, batch_id: Id) -> Done:
    """Take that back, so that its observations are offered again."""
    return done(batches.unmark_sent(desk, [batch_id]))


@router.post("/replies")
def read_reply(desk: Writing, reply: ReplyText) -> ReplyRead:
    """Record what the MPC answered."""
    read = replies.read_reply(desk, reply.text, batch=reply.batch_id)
    return ReplyRead(**dict(done(read.change)), unmatched=read.unmatched)
