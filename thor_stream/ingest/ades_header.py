"""The `[ades]` table of a settings file or a stream's file: what the Minor Planet Center asks about a site."""

import unicodedata
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, field_validator

from thor_stream.section import Section


def _tidied(name: Any) -> Any:
    """Accents and spaces in one form, however they were typed."""
    return unicodedata.normalize("NFC", name).replace("\u00a0", " ").strip() if isinstance(name, str) else name


# The lengths and alphabets are those of the ADES 2022 schema.
_WORDS = r"^[^|\s\x00-\x1f][^|\x00-\x1f]*$"
Name = Annotated[str, Field(pattern=_WORDS, max_length=100), BeforeValidator(_tidied)]
Code = Annotated[str, Field(pattern=r"^[A-Za-z0-9_]{1,3}$")]
CodeOrNone = Annotated[str, Field(pattern=r"^[A-Za-z0-9_]{0,3}$")]
Catalog = Annotated[str, Field(pattern=r"^[.A-Za-z0-9_]{1,8}$")]

EMAIL = r"^[\w.+'-]+@[\w-]+(\.[\w-]+)+$"


class SiteHeader(Section):
    telescope_name: Name | None = None
    """The telescope's name."""
    telescope_design: str | None = Field(None, pattern=_WORDS, max_length=35)
    """Such as `Schmidt` or `reflector`. A submission needs it."""
    aperture_m: float | None = Field(None, ge=0.001, lt=1000)
    """The telescope's aperture. A submission needs it."""
    detector: str = Field("CCD", pattern=_WORDS, max_length=25)
    """The kind of detector."""
    mode: Code = "CCD"
    """The MPC's code for the mode of observation."""
    astrometric_catalog: Catalog = "UNK"
    """The MPC's code for the star catalogue behind the positions, such as `Gaia1`."""
    photometric_catalog: Catalog | None = None
    """The MPC's code for the star catalogue behind the magnitudes."""
    notes: str = Field("", pattern=r"^[A-Za-z0-9_]{0,6}$")
    """The MPC's one-letter notes for every row. `Z` marks a survey's astrometry reported by others."""
    bands: dict[str, CodeOrNone] = Field(default_factory=dict)
    """The MPC's code for each band whose name is not enough. An empty code leaves that band's magnitudes out."""
    allow_unlisted: tuple[str, ...] = ()
    """Modes, catalogues, bands and notes that the MPC accepts, though they are newer than our lists."""
    observers: tuple[Name, ...] = ()
    """Who observed, as initials and surname."""
    measurers: tuple[Name, ...] = ()
    """Who measured the positions. Without any, the submitter is named."""


class AdesHeader(SiteHeader):
    trk_sub_prefix: str = Field("h", pattern=r"^[a-hl-oq-su-z]$")
    """The first letter of each `trkSub`: lower case, and not i, j, k, p or t, with which designations start."""


class AdesSettings(SiteHeader):
    submitter: Name | None = None
    """Your initials and surname, unless `--submitter` gives them."""
    email: str | None = Field(None, pattern=EMAIL, max_length=74)
    """Where the MPC answers a batch of 80 columns, unless `--email` gives it. ADES files hold no address."""
    sites: dict[str, SiteHeader] = Field(default_factory=dict)
    """The keys above for one site, as in `[ades.sites.568]`."""

    @field_validator("sites")
    @classmethod
    def _are_sites(cls, sites: dict[str, SiteHeader]) -> dict[str, SiteHeader]:
        from thor_stream.astro.sites import site

        return {site(code.upper()).code: header for code, header in sites.items()}
