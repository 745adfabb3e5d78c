"""The options of every command that reads a table of detections."""

from typing import TYPE_CHECKING, Annotated

import typer

from thor_stream.errors import InputError

if TYPE_CHECKING:
    from thor_stream.ingest.tables.settings import TableSettings

_PANEL = "Reading tables"

Columns = Annotated[
    list[str] | None,
    typer.Option(
        "--column", metavar="OURS=YOURS", help="Map a column, as in ra_deg=alpha. Repeatable.", rich_help_panel=_PANEL
    ),
]
TimeScale = Annotated[
    str | None,
    typer.Option(
        "--time-scale", metavar="SCALE", help="utc, tai, tt or tdb, if the table does not say.", rich_help_panel=_PANEL
    ),
]
SigmaArcsec = Annotated[
    float | None,
    typer.Option("--sigma-arcsec", help="Position error of rows that have none (default 0.2).", rich_help_panel=_PANEL),
]
Observatory = Annotated[
    str | None,
    typer.Option("--observatory", metavar="CODE", help="MPC code for rows that have none.", rich_help_panel=_PANEL),
]
ExposureStart = Annotated[
    bool | None,
    typer.Option(
        "--exposure-start/--mid-exposure",
        help="Add half an exposure to each time, or do not. By default only ZTF's times get it.",
        show_default=False,
        rich_help_panel=_PANEL,
    ),
]
ExposureSeconds = Annotated[
    float | None,
    typer.Option(
        "--exposure-seconds", help="Exposure time of rows that have none (default 30).", rich_help_panel=_PANEL
    ),
]
SkipBadRows = Annotated[
    bool, typer.Option("--skip-bad-rows", help="Leave out unusable rows and count them.", rich_help_panel=_PANEL)
]
Reported = Annotated[
    bool, typer.Option("--reported", help="The rows have been sent to the MPC already.", rich_help_panel=_PANEL)
]


def table_settings(
    base: "TableSettings",
    columns: list[str] | None = None,
    time_scale: str | None = None,
    sigma_arcsec: float | None = None,
    observatory: str | None = None,
    exposure_start: bool | None = None,
    exposure_seconds: float | None = None,
    skip_bad_rows: bool = False,
    reported: bool = False,
) -> "TableSettings":
    """The settings file's `[table]`, overridden by the options that were given."""
    from pydantic import ValidationError

    given = {
        "columns": base.columns | dict(map(_mapping, columns or [])),
        "time_scale": time_scale and time_scale.lower(),
        "sigma_arcsec": sigma_arcsec,
        "observatory": observatory,
        "exposure_start": exposure_start,
        "exposure_seconds": exposure_seconds,
        "skip_bad_rows": skip_bad_rows or None,
        "reported": reported or None,
    }
    try:
        return base.model_validate(
            base.model_dump() | {key: value for key, value in given.items() if value is not None}
        )
    except ValidationError as error:
        fault = error.errors()[0]
        raise InputError(f"--{str(fault['loc'][0]).replace('_', '-')} {fault['input']}: {fault['msg']}.") from None


def _mapping(text: str) -> tuple[str, str]:
    ours, _, theirs = text.partition("=")
    if not (ours.strip() and theirs.strip()):
        raise InputError(f"--column {text}: give our name, then the table's, as in --column ra_deg=alpha.")
    return ours.strip(), theirs.strip()
