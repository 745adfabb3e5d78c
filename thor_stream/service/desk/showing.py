"""All that is known of one orbit or lead, as plain values."""

from typing import Any

import pandas as pd

from thor_stream.astro.dates import date_of
from thor_stream.astro.sites import ground_site, night_of, site
from thor_stream.errors import InputError
from thor_stream.output.details import describe, plain_columns
from thor_stream.output.doubts import catalog_check
from thor_stream.service import leads
from thor_stream.service.desk.lead_places import lead_moments
from thor_stream.service.desk.names import resolve
from thor_stream.service.desk.opening import Desk
from thor_stream.service.leads.fates import in_words
from thor_stream.service.leads.reading import FIELD_DEG
from thor_stream.store import journal, ledger, rulings
from thor_stream.store.site_errors import read_site_errors

NO_SITE = "Say from where: give --observatory CODE, or set the home site, observing.site."
_LEAD_NIGHTS = 4


def details(
    desk: Desk, name: int | str, observatory: str | None = None, field_deg: float = FIELD_DEG
) -> dict[str, Any]:
    """What `show --json` prints. Pointing is from `observatory`, else the home site, else the last to see it."""
    store, code = desk.store, site_for(desk, observatory)
    with store.snapshot():
        orbit_id, grader = resolve(desk, name), desk.grader()
        if isinstance(orbit_id, str):
            return _lead_details(desk, orbit_id, code, field_deg)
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
        last_night = max([ledger.linked_night(store) or 0, *graded.linkages["night"].tolist()])
    return next(describe(graded, grader.decisions, last_night, code)) | context | told


def _lead_details(desk: Desk, lead_id: str, code: str | None, field_deg: float) -> dict[str, Any]:
    """Its columns, and as lists: `observations`, `judgements`, and `pointing` on its last night and the next."""
    lead = leads.read_lead(desk.store, lead_id)
    last_site = lead.row["observatory"]
    code, night = (
        code or ground_site(last_site),
        int(night_of(lead.row["last_mjd_utc"], last_site)),
    )
    pointing = lead_moments(desk, lead.row, code, tuple(range(night, night + _LEAD_NIGHTS)), field_deg=field_deg)
    facts = {name: column[0] for name, column in _as_lists(pd.DataFrame([lead.row])).items()}
    return facts | {
        "kind": "lead",
        "review": journal.lead_decisions(desk.store).get(lead_id, ""),
        "remark": facts["note"],
        "note": "",
        "words": in_words(lead.row) if lead.row["verdict"] or lead.row["state"] != "live" else "",
        "observatory": code,
        "field_deg": field_deg,
        "observations": _as_lists(lead.observations.astype({"obs_id": str})),
        "judgements": _as_lists(lead.history),
        "pointing": _as_lists(pointing),
        "lost_mjd_utc": _as_lists(pointing)["lost_mjd_utc"][0],
        **story(desk, lead_id),
    }


def _as_lists(table: pd.DataFrame) -> dict[str, list[Any]]:
    return plain_columns(table, {name: 8 if table[name].dtype == float else None for name in table})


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


def site_needed(desk: Desk, observatory: str | None) -> str:
    if (code := site_for(desk, observatory)) is None:
        raise InputError(NO_SITE)
    return code
