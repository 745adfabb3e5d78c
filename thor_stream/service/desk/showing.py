"""All that is known of one orbit or lead, as plain values."""

from typing import Any

from thor_stream.astro.dates import date_of
from thor_stream.astro.sites import site
from thor_stream.output.details import describe
from thor_stream.output.doubts import catalog_check
from thor_stream.service.desk.names import resolve, resolve_orbit
from thor_stream.service.desk.opening import Desk
from thor_stream.store import journal, ledger, rulings
from thor_stream.store.site_errors import read_site_errors


def details(desk: Desk, name: int | str, observatory: str | None = None) -> dict[str, Any]:
    """What `show --json` prints. Pointing is from `observatory`, else the home site, else the last to see it."""
    store, code = desk.store, site_for(desk, observatory)
    with store.snapshot():
        orbit_id, grader = resolve_orbit(desk, name), desk.grader()
        graded, told = grader.graded([orbit_id]), story(desk, orbit_id)
        ruled = {kind: rulings.read(store, kind).get(orbit_id, ()) for kind in (rulings.PINNED, rulings.BARRED)}
        context = {
            "kind": "orbit",
            "found": date_of(graded.orbits["created_night"].iloc[0]).isoformat(),
            "sites": [
                row for row in read_site_errors(store) if row["observatory"] in set(graded.linkages["observatory"])
            ],
            "catalog_check": catalog_check(store),
            **{kind: sorted(map(str, obs_ids)) for kind, obs_ids in ruled.items()},
        }
        last_night = ledger.linked_night(store) or 0
    return next(describe(graded, grader.decisions, last_night, code)) | context | told


def story(desk: Desk, subject: int | str) -> dict[str, Any]:
    """An orbit's or a lead's `history`, and its latest `note` if one stands."""
    changes = journal.history(desk.store, subject)
    notes = [row["note"] for row in changes if row["note"] and not row["undone_at"]]
    return {"history": changes} | ({"note": notes[-1]} if notes else {})


def history(desk: Desk, name: int | str | None = None, last: int | None = None) -> list[dict[str, Any]]:
    """From old to new, of the store or of one orbit or lead: change_id, made_at, action, summary, note, undone_at."""
    return journal.history(desk.store, None if name is None else resolve(desk, name), last)


def site_for(desk: Desk, observatory: str | None) -> str | None:
    """The given site's code, or the home site's."""
    code = observatory or desk.settings.observing.site
    return site(code.strip().upper()).code if code else None
