"""What do I observe tonight?"""

from datetime import date
from typing import Annotated

from fastapi import APIRouter, Depends, Query, Response
from pydantic import Field

from thor_stream.astro.dates import date_of, mjd_of
from thor_stream.service.desk.opening import Desk
from thor_stream.service.desk.targets import Targets, targets
from thor_stream.web.api.calls import Page, Paging, Reading
from thor_stream.web.rendering import records

router = APIRouter(tags=["tonight"])

_MOST_EXAMINED = 20_000


class TargetPage(Page):
    observatory: str
    night: date = Field(description="The local date on which it ends.")
    dark_utc: tuple[str, str] | None
    unexamined: int = Field(description="Less urgent orbits that were not looked at.")


def _targets(
    desk: Reading,
    observatory: Annotated[str | None, Query(description="An MPC code. By default, the home site.")] = None,
    night: Annotated[date | None, Query(description="By default, the one after the last linked.")] = None,
    limiting_mag: Annotated[float | None, Query(ge=-30, le=40)] = None,
    most: Annotated[int, Query(ge=1, le=5000, description="The list ends at this many.")] = 100,
) -> Targets:
    observatory = observatory or _usual_site(desk)
    night_mjd = mjd_of(night) if night else None
    return targets(desk, observatory, night_mjd, limiting_mag, limit=most, most_examined=_MOST_EXAMINED)


def _usual_site(desk: Desk) -> str:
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
