"""What a user can tell the readers about a table of detections."""

from typing import Literal

from pydantic import Field

from thor_stream.section import Section

DEFAULT_SIGMA_ARCSEC = 0.2


class TableSettings(Section):
    columns: dict[str, str] = Field(default_factory=dict)
    """Columns that are not recognised, as `{ ra_deg = "alpha" }`: any name that we know, then the table's own."""
    time_scale: Literal["utc", "tai", "tt", "tdb"] | None = None
    """The scale of times whose column does not name one. Unset means UTC."""
    exposure_start: bool | None = None
    """Whether times mark the start of the exposure. Unset means that only ZTF's, and those named so, do."""
    exposure_seconds: float = Field(30.0, ge=0, le=86400)
    """The length of an exposure, where times mark its start and no column gives it."""
    sigma_arcsec: float | None = Field(None, gt=0, le=3600)
    """The position error on each axis, where the table has none. Unset means 0.2, or the survey's error model."""
    observatory: str | None = None
    """The MPC code of the site, where the table has none."""
    reported: bool = False
    """The rows' observers have sent them to the Minor Planet Center already."""
    skip_bad_rows: bool = False
    """Leave out rows with an unusable value, and count them, in place of stopping at the first."""
