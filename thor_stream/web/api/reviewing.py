"""Is this one real?"""

from datetime import date
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query
from pydantic import BaseModel, Field

from thor_stream.astro.dates import mjd_of
from thor_stream.service.desk import decisions, showing, undoing
from thor_stream.service.desk.listing import list_all, list_orbits
from thor_stream.service.leads import LEAD_COLUMNS
from thor_stream.store.ranking import Filters
from thor_stream.web.api.calls import Done, Page, Paging, Reading, Writing, done, existing
from thor_stream.web.lists import list_page, narrow_rows
from thor_stream.web.objects import object_view
from thor_stream.web.rendering import records

router = APIRouter(tags=["review"])

Several = Annotated[list[str] | None, Query()]
Review = Literal["unreviewed", "accepted", "rejected", "any"] | None
Order = Literal["urgency", "newest", "last-seen", "id"]


class Remark(BaseModel):
    note: str = Field("", max_length=10_000)


@router.get("/queue")
def queue(desk: Reading, pager: Paging, show: str = "queue", q: str = "", order: Order = "urgency") -> Page:
    """Orbits and leads as the page lists them. `show` is a list's name, as in the page's address, and `q` a search."""
    rows, total = list_page(desk, show, q, order, pager.offset, pager.limit)
    return pager.page(narrow_rows(rows), total)


@router.get("/orbits")
def orbits(
    desk: Reading,
    pager: Paging,
    review: Review = None,
    candidate: bool | None = None,
    grade: Several = None,
    orbit_class: Several = None,
    flag: Several = None,
    new_since: date | None = None,
    order: Order = "urgency",
) -> Page:
    """Orbits with the columns of `export orbits`. Rejected ones are listed only if `review` asks for them."""
    filters = Filters(
        review=review,
        candidate=candidate,
        grades=tuple(grade or ()),
        classes=tuple(orbit_class or ()),
        flags=tuple(flag or ()),
        new_since=mjd_of(new_since) if new_since else None,
    )
    rows, total = list_orbits(desk, filters, pager.offset, pager.limit, order)
    return pager.page(records(rows), total)


@router.get("/leads")
def leads(desk: Reading, pager: Paging, review: Review = None) -> Page:
    """Live leads with the columns of `export leads`, most urgent first."""
    rows, total = list_all(desk, Filters(review=review), pager.offset, pager.limit, kinds=("lead",))
    return pager.page(records(rows[[*LEAD_COLUMNS, "why", "review"]]) if len(rows) else [], total)


@router.get("/orbits/{name:path}")  # A comet's name has a slash.
@router.get("/leads/{name}")
def one(desk: Reading, name: str, observatory: str | None = None) -> dict[str, Any]:
    """What `show --json` prints, with stamps and the orbit's diagram."""
    return object_view(desk, existing(desk, name), observatory)


@router.post("/orbits/{name}/{action}")
@router.post("/leads/{name}/{action}")
def decide(desk: Writing, name: str, action: Literal["accept", "reject", "note"], remark: Remark | None = None) -> Done:
    """`action` is accept, reject or note."""
    make = {"accept": decisions.accept, "reject": decisions.reject, "note": decisions.note}[action]
    return done(make(desk, existing(desk, name), remark.note if remark else ""))


@router.get("/changes")
def changes(desk: Reading, pager: Paging) -> Page:
    """What people have changed, the latest first."""
    return pager.cut(showing.history(desk)[::-1])


@router.post("/changes/{change_id}/undo")
def undo(desk: Writing, change_id: int) -> Done:
    """Take a change back."""
    return done(undoing.undo(desk, change_id))
