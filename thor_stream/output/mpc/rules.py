"""The Minor Planet Center's lists and rules, beyond the schema. One unlisted value has a whole batch rejected.

They are those of "Valid ADES Field Values", "Observational Details" and "Telescope Details" in its documentation.
"""

import difflib
import re
from collections.abc import Iterable, Iterator, Mapping

from thor_stream.astro.bands import band_named
from thor_stream.ingest.ades_header import SiteHeader

# Each mode, with its note in column 15 of an 80-column record. OCC is for occultations, which are never written.
MODES = {"CCD": "C", "CMO": "B", "VID": "n", "TDI": "C", "PHO": "P", "ENC": "e", "MIC": "M", "MER": "T"}
MODES |= {"PMT": "", "UNK": ""}

RUBIN = "X05"
SITES_WITH_NOTE_Z = ("F51", "F52", "I41")  # "Observation Notes": surveys whose astrometry others may report

_CATALOGS = """
    Gaia3 Gaia3E Gaia2 Gaia1 Gaia_Int PS1_DR1 PS1_DR2 ATLAS2 UCAC5 UCAC4 URAT1 2MASS NOMAD PPMXL UBSC UCAC3 UCAC2 UCAC1
    USNOB1 USNOA2 USNOSA2 USNOA1 USNOSA1 Tyc2 Tyc1 Hip2 Hip1 ACT GSCACT GSC2.3 GSC2.2 GSC1.2 GSC1.1 GSC1.0 GSC SDSS8
    SDSS7 CMC15 CMC14 SSTRC4 SSTRC1 MPOSC3 PPM AC SAO1984 SAO AGK3 FK4 ACRS LickGas Ida93 Perth70 COSMOS Yale ZZCAT IHW
    GZ UNK
"""
_NOTES = "AaBbcDdEeFfGgHhIiKkLMmNnOoPpRrSsTtUuVWwZ"
_DESIGNS = (
    *("reflector", "refractor", "astrograph", "Schmidt", "Schmidt-Cassegrain", "Schmidt-Newtonian", "Cassegrain"),
    *("Ritchey-Chretien", "Newtonian reflector", "Cassegrain reflector", "Maksutov", "Maksutov-Newtonian", "Coude"),
    *("Maksutov-Cassegrain", "hyperbolic astrograph", "double astrograph", "visual astrograph", "Deltagraph"),
    *("Hypergraph", "Corrected Dall-Kirkham", "Riccardi-Honders"),
)
_INITIALS_AND_SURNAME = re.compile(r"(\w{1,2}\.(-\w{1,2}\.)? )+[^\s.].*")


def unlisted(
    header: SiteHeader, used: Mapping[str, Iterable[str]], bands: Iterable[str], is_obs80: bool
) -> Iterator[str]:
    """A sentence for each value that the MPC would refuse, with its setting.

    `used` has the rows' codes by ADES field, and `bands` are those of the magnitudes.
    """
    for field, key, known in (
        ("mode", "mode", list(MODES)),
        ("astCat", "astrometric_catalog", _CATALOGS.split()),
        ("photCat", "photometric_catalog", _CATALOGS.split()),
        ("notes", "notes", list(_NOTES)),
    ):
        values = set("".join(used[field]) if field == "notes" else used[field])
        for value in sorted(values - {"", *known, *header.allow_unlisted}):
            close = difflib.get_close_matches(value.lower(), [code.lower() for code in known], 1)
            meant = [f" Did you mean {code}?" for code in known if code.lower() in close and key != "notes"]
            source = key if value in (getattr(header, key) or "") else f"{field}, as the observations' own file gave it"
            yield f"{source}: {value} is not on the MPC's list." + "".join(meant)
    for mode in sorted(used["mode"]) if is_obs80 else ():
        if not MODES.get(mode):
            yield f"mode: {mode} has no note in 80 columns. Write ADES instead."
    for band in sorted(bands):
        if band_code(band, header, is_obs80) is None:
            given, form = header.bands.get(band, band), "in 80 columns" if is_obs80 else "in a new submission"
            name = band if re.fullmatch(r"[A-Za-z0-9_-]+", band) else '"' + band.replace('"', '\\"') + '"'
            yield (
                f'bands: the MPC does not take {given!r} {form}. Give its code, as in bands.{name} = "V", '
                f'or leave its magnitudes out with bands.{name} = "".'
            )


def band_code(band: str, header: SiteHeader, is_obs80: bool) -> str | None:
    """What to write for a band. It is empty if its magnitudes are left out, and None if the MPC would refuse it."""
    name = header.bands.get(band, band)
    if not name:
        return ""
    if name in header.allow_unlisted and re.fullmatch(r"[A-Za-z]" if is_obs80 else r"[A-Za-z0-9_]{1,3}", name):
        return name
    known = band_named(name)
    return (known and (known.letter if is_obs80 else known.ades)) or None


def design_of(header: SiteHeader) -> str | None:
    """The telescope's design as the MPC spells it on a TEL line, if it is one of its kinds."""
    return next((design for design in _DESIGNS if design.lower() == str(header.telescope_design).lower()), None)


def spaced(name: str) -> str:
    """`J.M.Jarre` is J. M. Jarre: the MPC assigns programme codes by name, and only in that form."""
    return re.sub(r"(?<=\w\.)(?=\w)", " ", " ".join(name.split()))


def is_initials_and_surname(name: str) -> bool:
    return bool(_INITIALS_AND_SURNAME.fullmatch(name)) and not name.rpartition(". ")[2].isupper()
