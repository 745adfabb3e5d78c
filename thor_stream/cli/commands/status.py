"""The status command."""

import json
from collections.abc import Iterator
from typing import Annotated, Any

import typer

from thor_stream.cli.console import printable
from thor_stream.cli.options import StoreOption
from thor_stream.effort import set_aside

_SITES_SHOWN = 5


def register(app: typer.Typer) -> None:
    app.command()(status)


def status(
    store: StoreOption, as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False
) -> None:
    """Show a store's counts and health.

    It only reads, so it works while the daemon runs.

    \b
    Example:
      thor-stream status --store survey.sqlite --json
    """
    from thor_stream.service.status import read_status
    from thor_stream.store.database import open_store

    with open_store(store) as opened:
        facts = read_status(opened)
    typer.echo(json.dumps(facts, indent=2) if as_json else describe(facts))


def describe(facts: dict[str, Any]) -> str:
    from thor_stream.service.status import describe_impact, describe_impact_lead

    rows = [("POSSIBLE IMPACT", describe_impact(impact)) for impact in facts["possible_impacts"]]
    rows += [("POSSIBLE IMPACT", describe_impact_lead(lead)) for lead in facts["impact_leads"]]
    rows += [*_alerts(facts), *_orbits(facts), *_sites(facts["site_errors"]), *_audit(facts["audit"])]
    rows += [*_outcomes(facts["mpc"]), *_settings(facts["settings"]), *_streams(facts), *_health(facts)]
    return "\n".join(printable(f"{label:<16}{text}") for label, text in rows)


def _alerts(facts: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "Alerts seen", f"{facts['alerts_seen']:,}"
    for outcome in ("accepted", "filtered", "duplicates", "quarantined"):
        yield f"  {outcome}", f"{facts[outcome]:,}{_parts(facts.get(f'{outcome}_by_reason', {}))}"
    if "too_old" in facts["filtered_by_reason"]:
        yield "", "Alerts older than the window can be taken in with `thor-stream backfill`."


def _orbits(facts: dict[str, Any]) -> Iterator[tuple[str, str]]:
    window, run = facts["window"], facts["last_run"]
    yield "Window", f"{window['first_night']} to {window['last_night']}" if window else "no night linked yet"
    if facts["nights_unlinked"]:
        yield "Nights to link", f"{facts['nights_unlinked']:,}"
    if facts["skipped_nights"]:
        yield "Nights skipped", ", ".join(facts["skipped_nights"])
    yield "Pool", f"{facts['pool']:,}{_parts({'provisionally attributed': facts['provisional']})}"
    yield "Orbits", f"{facts['orbits']:,} with {facts['linked_detections']:,} detections"
    others = {state: count for state, count in facts["orbits_by_state"].items() if state != "active" and count}
    for state, count in others.items():
        yield f"  {state}", f"{count:,}"
    if (leads := facts["leads"])["live"]:
        yield "Leads", f"{leads['live']:,}{_parts({name: count for name, count in leads.items() if name != 'live'})}"
    if facts["catalog_objects"]:
        yield "Catalogue", f"{facts['catalog_objects']:,} objects with {facts['catalog_detections']:,} detections"
    if facts["archived"]:
        yield "Archive", f"{facts['archived']:,} detections"
    if run:
        yield "Last run", f"night {run['date']}, finished {run['finished_at']} in {run['seconds']['total']:.1f} s"
        for name, count in set_aside(run["counts"]).items():
            yield "", f"{name} {count:,}"


def _outcomes(counts: dict[str, int]) -> Iterator[tuple[str, str]]:
    if counts["sent"]:
        words = "{sent:,} sent, {known:,} known, {designated:,} designated, {credited:,} credited".format_map(counts)
        others = {"in the ITF": counts["itf"], "on the NEOCP": counts["neocp"], "refused": counts["refused"]}
        yield "MPC", words + _parts(others)


def _settings(given: dict[str, Any] | None) -> Iterator[tuple[str, str]]:
    lines = [f"{name} = {json.dumps(value)}" for name, value in (given or {}).items()]
    for number, line in enumerate(lines or ["those of the last run" if given is None else "the defaults"]):
        yield "" if number else "Settings", line


def _sites(sites: list[dict[str, Any]]) -> Iterator[tuple[str, str]]:
    """The busiest sites, and any that call for attention."""
    for rank, site in enumerate(sorted(sites, key=lambda site: -(site["detections"] or 0))):
        if rank < _SITES_SHOWN or site["warnings"]:
            yield f"Site {site['observatory']}", site["summary"]
            yield from (("", warning) for warning in site["warnings"])
    if len(sites) > _SITES_SHOWN:
        yield "", f"--json has all {len(sites)} sites."


def _audit(audit: dict[str, Any] | None) -> Iterator[tuple[str, str]]:
    if audit:
        yield "Self-audit", _figures(audit)
        for part in audit["by_semi_major_axis"]:
            yield "", f"a (au) {part['a_au']}: {_figures(part)}"


def _figures(part: dict[str, Any]) -> str:
    completeness, purity = ("-" if part[key] is None else f"{part[key]:.2%}" for key in ("completeness", "purity"))
    return (
        f"completeness {completeness} ({part['found']:,} of {part['findable']:,}), "
        f"purity {purity} ({part['pure']:,} of {part['named_orbits']:,})"
    )


def _streams(facts: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "Writer", facts["writer"] or "none"
    if daemon := facts["daemon"]:
        yield "Stream", _reading(daemon)
    for stream in facts["streams"] if len({stream["stream"] for stream in facts["streams"]}) > 1 else ():
        text = "{observatory}: {alerts_seen:,} alerts, {accepted:,} accepted, {gaps:,} gaps".format_map(stream)
        live = daemon and daemon.get("streams", {}).get(stream["stream"])
        yield f"  {stream['stream']} ", f"{text}; {_reading(live)}" if live else text
    if facts["events_waiting"]:
        yield "Events to send", f"{facts['events_waiting']:,}"
    if facts["gaps"]:
        yield "Stream gaps", f"{facts['gaps']:,}"
    for gap in facts["latest_gaps"]:
        offsets = f"expected offset {gap['expected_offset']}, resumed at {gap['resumed_offset']}"
        yield "", f"{gap['found_at']} {gap['topic']}[{gap['partition']}] {gap['cause']}: {offsets}"


def _reading(live: dict[str, Any]) -> str:
    if not live["connected"]:
        return "not connected, so how far behind is unknown"
    if unreadable := live.get("unreadable"):
        return (
            f"{unreadable:,} of {live['partitions']:,} partitions unreadable, at least {live['lag']:,} messages behind"
        )
    return f"{live['partitions']:,} partitions, {live['lag']:,} messages behind"


def _health(facts: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for action in facts["latest_actions"]:
        yield (
            "Action",
            "{asked_at} {action} {subject}: ".format_map(action) + (action["outcome"] or "waits for the daemon"),
        )
    for warning in facts["warnings"]:
        yield "Warning", warning
    for problem in facts["problems"] or ["ok"]:
        yield "Health", problem


def _parts(counts: dict[str, int]) -> str:
    parts = ", ".join(f"{name} {count:,}" for name, count in counts.items() if count)
    return f" ({parts})" if parts else ""
