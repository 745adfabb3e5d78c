"""What do I observe tonight?"""

import re
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Query, Response
from pydantic import Field

from thor_stream.astro.dates import date_of, mjd_of
from thor_stream.errors import InputError
from thor_stream.service import leads
from thor_stream.service.desk import adding
from thor_stream.service.desk.opening import Desk
from thor_stream.service.desk.showing import site_for
from thor_stream.service.desk.targets import Targets, targets
from thor_stream.service.leads.reading import FIELD_DEG
from thor_stream.web.api.calls import UPLOADED, Done, Page, Paging, Reading, Upload, Writing, done, existing
from thor_stream.web.rendering import records

router = APIRouter(tags=["tonight"])

_MOST_EXAMINED = 10_000
_FIRST_NIGHT, _LAST_NIGHT = date(1900, 1, 1), date(2199, 12, 31)


class TargetPage(Page):
    observatory: str
    night: date = Field(description="The local date on which it ends.")
    dark_utc: tuple[str, str] | None
    unexamined: int = Field(description="Less urgent objects that were left out, or not looked at.")


class Cloud(Page):
    mjd_utc: float
    field_deg: float
    ra_deg: float | None = Field(description="Of the square field that most likely holds it. Null once it has struck.")
    dec_deg: float | None
    p_in_field: float | None


class Added(Done):
    observations: list[dict[str, Any]] = Field(description="Each row's owner, outcome and residuals.")
    orbits: list[dict[str, Any]] = Field(description="Each orbit's grade and uncertainty, before and after.")
    notes: list[str]


def _targets(
    desk: Reading,
    observatory: Annotated[str | None, Query(description="An MPC code. By default, the home site.")] = None,
    night: Annotated[
        date | None,
        Field(ge=_FIRST_NIGHT, le=_LAST_NIGHT),
        Query(description="By default, the next."),
    ] = None,
    limiting_mag: Annotated[float | None, Query(ge=-30, le=40)] = None,
    most: Annotated[int, Query(ge=1, le=5000, description="The list ends at this many.")] = 30,
    most_leads: Annotated[int | None, Query(ge=0, le=5000, description="By default, a third of `most`.")] = None,
) -> Targets:
    observatory = observatory or usual_site(desk)
    most_leads = max(most // 3, 1) if most_leads is None else most_leads
    night_mjd = mjd_of(night) if night else None
    return targets(
        desk,
        observatory,
        night_mjd,
        limiting_mag,
        limit=most,
        most_examined=_MOST_EXAMINED,
        most_leads=most_leads,
    )


def usual_site(desk: Desk) -> str:
    return desk.settings.observing.site or desk.consumer.observatory


@router.get("/targets")
def target_list(found: Annotated[Targets, Depends(_targets)], pager: Paging) -> TargetPage:
    """The most urgent objects that a site can observe on a night."""
    return TargetPage(
        **dict(pager.cut(records(found.rows))),
        observatory=found.observatory,
        night=date_of(found.night),
        dark_utc=found.dark_utc,
        unexamined=found.unexamined,
    )


@router.get("/targets.csv", response_class=Response)
def target_file(found: Annotated[Targets, Depends(_targets)]) -> Response:
    """The same as a file."""
    disposition = f'attachment; filename="targets-{found.observatory}-{date_of(found.night)}.csv"'
    return Response(found.rows.to_csv(index=False), media_type="text/csv", headers={"Content-Disposition": disposition})


@router.get("/leads/{name}/cloud")
def cloud(
    desk: Reading,
    pager: Paging,
    name: str,
    mjd_utc: Annotated[
        float | None, Query(ge=15020, le=124593, description="By default, a day after it was seen.")
    ] = None,
    observatory: str | None = None,
    field_deg: Annotated[float, Query(gt=0, lt=90)] = FIELD_DEG,
) -> Cloud:
    """Equally likely positions of a lead at one time, and the field that most likely holds it."""
    with desk.store.snapshot():
        (lead,) = records(leads.list_leads(desk.store, [existing(desk, name)]))
        site, moment = site_for(desk, observatory) or usual_site(desk), mjd_utc or lead["last_mjd_utc"] + 1
        places = records(leads.lead_cloud(desk.store, name, site, moment))
        (best,) = records(leads.lead_ephemeris(desk.store, [name], site, moment, field_deg, with_loss=False))
    field = {key: best[key] for key in ("mjd_utc", "ra_deg", "dec_deg", "p_in_field")}
    return Cloud(**dict(pager.cut(places)), **field, field_deg=field_deg)


@router.post("/observations", openapi_extra=UPLOADED)
def add_observations(
    desk: Writing,
    content: Upload,
    file_name: Annotated[str, Query(max_length=200)] = "upload",
    orbit: Annotated[str | None, Query(description="The orbit or lead that all rows are of.")] = None,
    dry_run: bool = False,
) -> Added:
    """Take in follow-up astrometry, as `add` does. The body is the file."""
    with TemporaryDirectory(prefix="thor-stream-upload-") as folder:
        path = Path(folder, "file-" + re.sub(r"[^A-Za-z0-9._-]", "_", file_name))
        path.write_bytes(content)
        try:
            added = adding.add(desk, path, orbit, dry_run=dry_run, file_name=file_name)
        except InputError as error:
            raise InputError(str(error).replace(str(path), file_name)) from None
    notes = [note.replace(str(path), file_name) for note in added.notes]
    tables = {"observations": records(added.observations), "orbits": records(added.orbits)}
    return Added(**dict(done(added.change)), **tables, notes=notes)
