"""Is all well, and is anything urgent?"""

from typing import Any

from fastapi import APIRouter

from thor_stream.web import overview
from thor_stream.web.api.calls import Reading

router = APIRouter(tags=["status"])


@router.get("/status")
def status(desk: Reading) -> dict[str, Any]:
    """What `status --json` prints, with `health` in words, `impacts` and `urgent_leads`."""
    facts = overview.attention(desk)
    return facts["status"] | {name: facts[name] for name in ("summary", "health", "impacts", "urgent_leads")}


@router.get("/totals")
def totals(desk: Reading) -> dict[str, Any]:
    """How many there are in the main lists, and doubts about the candidates."""
    return overview.totals(desk)


@router.get("/night")
def night(desk: Reading) -> dict[str, Any]:
    """The last run from alerts to orbits, trends, and a sample of orbits to plot."""
    return overview.last_night(desk)
