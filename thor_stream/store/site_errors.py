"""Each site's learned errors and clock offsets. `status` reads them, so this module imports nothing heavy."""

from collections.abc import Sequence
from typing import Any

from thor_stream.astro.site_errors import ClockOffset, SiteErrors
from thor_stream.store.database import Store

_MOST_CLOCK_WARNINGS = 3  # for each site: its latest
_PLACES = ", ".join("?" * len(SiteErrors._fields))


def read_learned_errors(store: Store) -> tuple[SiteErrors, ...]:
    rows = store.execute(f"SELECT {', '.join(SiteErrors._fields)} FROM site_errors ORDER BY observatory, sigma_assumed")
    return tuple(SiteErrors(code, bool(assumed), *rest) for code, assumed, *rest in rows)


def write_learned_errors(store: Store, sites: Sequence[SiteErrors]) -> list[SiteErrors]:
    """Returns those that the user should hear of: what is notable, unless much the same was known before."""
    known = {site[:2]: site for site in read_learned_errors(store) if site.is_notable}
    store.executemany(f"REPLACE INTO site_errors ({', '.join(SiteErrors._fields)}) VALUES ({_PLACES})", sites)
    return [site for site in sites if site.is_notable and not (site[:2] in known and site.is_like(known[site[:2]]))]


def write_clock_offsets(store: Store, offsets: Sequence[ClockOffset]) -> list[ClockOffset]:
    """A night that is measured again keeps the measurement from more objects, and the newer of two equal ones.

    Returns those that the user should hear of: the wrong clocks that were not known.
    """
    known = {clock[:2] for clock in read_wrong_clocks(store)} if offsets else set()
    store.executemany(
        f"INSERT INTO clock_offsets ({', '.join(ClockOffset._fields)}) VALUES (?1, ?2, ?3, ?4, ?5) "
        "ON CONFLICT DO UPDATE SET offset_seconds = ?3, sigma_seconds = ?4, objects = ?5 WHERE objects <= ?5",
        offsets,
    )
    return [clock for clock in offsets if clock.is_notable and clock[:2] not in known]


def write_findings(store: Store, sites: Sequence[SiteErrors], offsets: Sequence[ClockOffset]) -> list[str]:
    """Keep what a run has learned, and return the warnings that are news."""
    return [str(finding) for finding in (*write_learned_errors(store, sites), *write_clock_offsets(store, offsets))]


def read_wrong_clocks(store: Store) -> tuple[ClockOffset, ...]:
    rows = store.execute(f"SELECT {', '.join(ClockOffset._fields)} FROM clock_offsets")
    return tuple(clock for clock in map(ClockOffset._make, rows) if clock.is_notable)


def read_site_errors(store: Store) -> list[dict[str, Any]]:
    """One record for each site, for people to read. A figure that has not been measured is None.

    The keys are the fields of SiteErrors and `sigma_arcsec`; `clock_night`, `clock_offset_seconds` and
    `clock_sigma_seconds`, of the latest night with a notable offset, or else the latest measured; `summary`, which
    says it all in words; and `warnings`, the sentences that call for attention.
    """
    learned = {site.observatory: site for site in sorted(read_learned_errors(store), key=lambda site: site.detections)}
    clocks: dict[str, list[ClockOffset]] = {}
    for row in store.execute(f"SELECT {', '.join(ClockOffset._fields)} FROM clock_offsets ORDER BY night DESC"):
        clocks.setdefault(row[0], []).append(ClockOffset(*row))
    return [_described(code, learned.get(code), clocks.get(code, [])) for code in sorted({*learned, *clocks})]


def _described(code: str, errors: SiteErrors | None, clocks: list[ClockOffset]) -> dict[str, Any]:
    wrong_clocks = [clock for clock in clocks if clock.is_notable][:_MOST_CLOCK_WARNINGS]
    shown = wrong_clocks or clocks[:1]
    findings: list[SiteErrors | ClockOffset] = [errors, *shown] if errors else [*shown]
    return {
        **{name: getattr(errors, name, None) for name in (*SiteErrors._fields, "sigma_arcsec")},
        "observatory": code,
        "detections": errors.detections if errors else 0,
        **{
            f"clock_{name}": getattr(shown[0], name) if shown else None
            for name in ("night", "offset_seconds", "sigma_seconds")
        },
        "summary": " ".join(map(str, findings)),
        "warnings": [str(finding) for finding in findings if finding.is_notable],
    }
