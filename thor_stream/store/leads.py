"""Leads, by their numbers. `status` reads the counts, so this module imports nothing heavy."""

import json
import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from thor_stream.columns import HINTED_DETECTION_COLUMNS
from thor_stream.store.database import Store, now_iso
from thor_stream.store.ledger import NOT_SKIPPED
from thor_stream.store.stream.counts import IN_POOL

if TYPE_CHECKING:
    import pandas as pd

VERDICTS = ("impact", "near-earth")
_REALS = "p_real p_near_earth p_impact impact_mjd_utc sigma_impact_days p_artificial first_mjd_utc last_mjd_utc ra_deg "
_REALS += "dec_deg rate_deg_day position_angle_deg v_mag distance_au h_mag rms_arcsec"
_TYPES: dict[str, type] = dict.fromkeys(_REALS.split(), float) | {"possible_artificial": bool, "lead": int}
_URGENCY = "verdict = '', verdict != 'impact', coalesce(p_real, 1) * (10 * p_impact + coalesce(p_near_earth, 1)) DESC"
_LISTED = "IN (SELECT value FROM json_each(?))"
_UNCLAIMED = f"{IN_POOL} AND provisional_orbit_id IS NULL AND provisional_designation IS NULL AND {NOT_SKIPPED}"
_JUDGED = "judged_at, n_obs, p_real, p_near_earth, p_impact, verdict"


def is_lead_id(text: object) -> bool:
    return re.fullmatch(r"[Ll][0-9]{1,18}", str(text).strip()) is not None


def revision(store: Store) -> int:
    """Rises whenever a lead changes."""
    return store.get_meta("leads_revision", 0)


def count_live(store: Store) -> dict[str, int]:
    """All live leads, and those with each verdict."""
    sql = "SELECT verdict, count(*) FROM leads WHERE state = 'live' AND verdict != '' GROUP BY verdict"
    live = store.scalar("SELECT count(*) FROM leads WHERE state = 'live'")
    return {"live": live} | dict.fromkeys(VERDICTS, 0) | dict(store.execute(sql).fetchall())


def announced(store: Store, verdict: str | None = None, limit: int = -1) -> list[dict[str, Any]]:
    """The live leads that have a verdict, most urgent first."""
    return store.records(
        "SELECT 'L' || lead AS lead_id, verdict, p_real, p_near_earth, p_impact, impact_mjd_utc, sigma_impact_days, "
        "last_mjd_utc FROM leads INDEXED BY leads_with_verdicts WHERE state = 'live' AND verdict != '' "
        f"AND verdict = coalesce(?, verdict) ORDER BY {_URGENCY}, lead LIMIT ?",
        [verdict, limit],
    )


def read(store: Store, numbers: Iterable[int]) -> "pd.DataFrame":
    """Whole rows, most urgent first."""
    return _frame(store, f"WHERE lead {_LISTED} ORDER BY {_URGENCY}, lead", [_json(numbers)])


def read_live(store: Store, verdicts: Sequence[str] | None = None, limit: int = -1, offset: int = 0) -> "pd.DataFrame":
    chosen = "" if verdicts is None else f"AND verdict != '' AND verdict IN ({', '.join('?' * len(verdicts))})"
    rows = f"WHERE state = 'live' {chosen} ORDER BY {_URGENCY}, lead LIMIT ? OFFSET ?"
    return _frame(store, rows, [*(verdicts or ()), limit, offset])


def read_likeliest(store: Store, first_night: int, limit: int) -> "pd.DataFrame":
    """The live leads of some nights that are likeliest to be near-Earth objects."""
    ranked = "SELECT lead FROM leads WHERE state = 'live' AND night >= ? ORDER BY -p_real * p_near_earth, lead LIMIT ?"
    return _frame(store, f"WHERE lead IN ({ranked}) ORDER BY lead", [first_night, limit])


def records(store: Store, numbers: Iterable[int]) -> list[dict[str, Any]]:
    return store.records(f"SELECT * FROM leads WHERE lead {_LISTED} ORDER BY {_URGENCY}, lead", [_json(numbers)])


def _frame(store: Store, rows: str, parameters: Sequence[Any]) -> "pd.DataFrame":
    table = store.frame(f"SELECT * FROM leads {rows}", parameters)
    for name, kind in _TYPES.items():
        if table[name].dtype != kind:
            table[name] = table[name].astype(kind)
    return table


def _json(numbers: Iterable[int]) -> str:
    return json.dumps([int(number) for number in numbers])


def last_number(store: Store) -> int:
    return store.scalar("SELECT seq FROM sqlite_sequence WHERE name = 'leads'") or 0


def observations(store: Store, numbers: Iterable[int]) -> "pd.DataFrame":
    """The lead, night and HINTED_DETECTION_COLUMNS of those of their detections that the store still has."""
    columns = ", ".join(f"detections.{name}" for name in (*HINTED_DETECTION_COLUMNS, "night"))
    return store.frame(
        f"SELECT lead, {columns} FROM leads CROSS JOIN json_each(obs_ids) AS own CROSS JOIN detections "
        f"ON obs_id = own.value WHERE lead {_LISTED} ORDER BY lead, mjd_utc",
        [_json(numbers)],
    ).astype({"lead": int, "sigma_assumed": bool})


def detections_of(store: Store, obs_ids: str) -> "pd.DataFrame":
    """HINTED_DETECTION_COLUMNS of a JSON list of ids, by time."""
    sql = f"SELECT {', '.join(HINTED_DETECTION_COLUMNS)} FROM detections WHERE obs_id {_LISTED} ORDER BY mjd_utc"
    return store.frame(sql, [obs_ids]).astype({"sigma_assumed": bool})


def by_arrival(store: Store, arrivals: Iterable[int]) -> "pd.DataFrame":
    sql = f"SELECT arrival, {', '.join(HINTED_DETECTION_COLUMNS)} FROM detections WHERE arrival {_LISTED}"
    return store.frame(sql, [_json(arrivals)]).astype({"sigma_assumed": bool})


def of_withdrawn_orbits(store: Store, night: int) -> list[Any]:
    """A detection of each lead that became an orbit which a night's run has withdrawn."""
    gone = "SELECT CAST(orbit_id AS TEXT) FROM orbits WHERE state = 'withdrawn' AND updated_night = ?"
    if not store.scalar(f"SELECT EXISTS ({gone})", [night]):
        return []
    sql = f"SELECT json_extract(obs_ids, '$[0]') FROM leads WHERE state = 'orbit' AND became IN ({gone})"
    return [obs_id for (obs_id,) in store.execute(sql, [night])]


def unclaimed(store: Store, after: int, through: int) -> "pd.DataFrame":
    """In a range of arrivals, the place and time of each fresh detection that nothing holds, even provisionally."""
    rows = f"FROM detections NOT INDEXED WHERE arrival > ? AND arrival <= ? AND fresh AND {_UNCLAIMED}"
    return store.frame(f"SELECT night, mjd_utc, ra_deg, dec_deg {rows}", [after, through])


def unclaimed_near(store: Store, night: int, through: int, limits: Sequence[float]) -> "pd.DataFrame":
    """HINTED_DETECTION_COLUMNS and arrival of a night's such detections, between two times and two declinations."""
    return store.frame(
        f"SELECT arrival, {', '.join(HINTED_DETECTION_COLUMNS)} FROM detections INDEXED BY detections_in_pool "
        f"WHERE night = ? AND arrival <= ? AND {_UNCLAIMED} AND mjd_utc BETWEEN ? AND ? AND dec_deg BETWEEN ? AND ?",
        [night, through, *limits],
    ).astype({"sigma_assumed": bool})


def history(store: Store, number: int) -> list[dict[str, Any]]:
    return store.records(f"SELECT {_JUDGED} FROM lead_history WHERE lead = ? ORDER BY rowid", [number])


def holders(store: Store, obs_ids: str) -> list[tuple[int, int]]:
    """For a JSON list of ids: the place in it of each that a lead has held, and the latest such lead."""
    sql = "SELECT key, lead FROM json_each(?) CROSS JOIN lead_detections ON obs_id = value"
    return store.execute(sql, [obs_ids]).fetchall()


def write(store: Store, rows: "pd.DataFrame") -> None:
    """Add or replace live leads. The columns are those of the table, but for state, became and the two times."""
    from thor_stream.store.dataframes import insert_rows

    rows = rows.assign(state="live", became="", judged_at=now_iso(), ended_at=None)
    updates = ", ".join(f"{name} = excluded.{name}" for name in rows if name != "lead")
    insert_rows(store, "leads", rows, list(rows), f"ON CONFLICT DO UPDATE SET {updates}")
    store.execute(
        "INSERT OR REPLACE INTO lead_detections SELECT own.value, lead FROM leads CROSS JOIN json_each(obs_ids) AS own "
        f"WHERE lead {_LISTED} ORDER BY 1",
        [_json(rows["lead"])],
    )
    _touch(store)


def remember(store: Store, numbers: Iterable[int]) -> None:
    """Put leads into their histories, before they are replaced."""
    store.execute(f"INSERT INTO lead_history SELECT lead, {_JUDGED} FROM leads WHERE lead {_LISTED}", [_json(numbers)])


def release(store: Store, number: int, obs_ids: str) -> None:
    store.execute(f"DELETE FROM lead_detections WHERE lead = ? AND obs_id {_LISTED}", [number, obs_ids])


def set_states(store: Store, states: Sequence[tuple[int, str, str]]) -> list[int]:
    """Triples of a lead, its state and what it became. Returns those among them that have a verdict."""
    sql = f"UPDATE leads SET state = ?2, became = ?3, ended_at = iif(?2 = 'live', NULL, '{now_iso()}') WHERE lead = ?1"
    store.executemany(sql, states)
    _touch(store)
    sql = f"SELECT lead FROM leads WHERE lead {_LISTED} AND verdict != ''"
    return [number for (number,) in store.execute(sql, [_json(row[0] for row in states)])]


def claims(store: Store, obs_ids: str) -> list[tuple[Any, ...]]:
    """Who holds the detections of the leads that have any of a JSON list of ids, unless they merged or expired.

    Rows are lead, state, became, n_obs, then an orbit_id, a designation and the number of detections that have them.
    """
    return store.execute(
        "SELECT lead, state, became, n_obs, orbit_id, designation, count(*) "
        "FROM leads CROSS JOIN json_each(obs_ids) AS own CROSS JOIN detections ON detections.obs_id = own.value "
        "WHERE lead IN (SELECT lead FROM json_each(?) CROSS JOIN lead_detections ON obs_id = value) "
        "AND +state IN ('live', 'orbit', 'known') GROUP BY lead, orbit_id, designation ORDER BY lead, count(*) DESC",
        [obs_ids],
    ).fetchall()


def unconfirmed(store: Store, night: int, arrival: int) -> list[int]:
    """The leads that were judged on arrival, from detections that a run has since seen."""
    sql = "SELECT lead FROM leads WHERE state = 'live' AND night <= ? AND unconfirmed <= ? AND NOT followed"
    return [number for (number,) in store.execute(sql, [night, arrival])]


def unconfirmed_ids(store: Store) -> list[Any]:
    """The detections of the live leads that no run has seen."""
    sql = "SELECT value FROM leads, json_each(obs_ids) WHERE state = 'live' AND unconfirmed IS NOT NULL"
    return [obs_id for (obs_id,) in store.execute(sql)]


def confirm(store: Store, numbers: Iterable[int]) -> None:
    store.execute(f"UPDATE leads SET unconfirmed = NULL WHERE lead {_LISTED}", [_json(numbers)])


def live_before(store: Store, night: int) -> list[int]:
    return [number for (number,) in store.execute("SELECT lead FROM leads WHERE state = 'live' AND night < ?", [night])]


def forget_before(store: Store, night: int) -> None:
    """Delete the ended leads that are not to be kept."""
    old = "SELECT lead FROM leads WHERE state IN ('orbit', 'known', 'merged', 'refuted', 'expired') AND night < ?"
    numbers = _json(number for (number,) in store.execute(f"{old} AND NOT kept", [night]))
    own = f"SELECT own.value, lead FROM leads CROSS JOIN json_each(obs_ids) AS own WHERE lead {_LISTED}"
    store.execute(f"DELETE FROM lead_detections WHERE (obs_id, lead) IN ({own})", [numbers])
    for table in ("lead_history", "leads"):
        store.execute(f"DELETE FROM {table} WHERE lead {_LISTED}", [numbers])


def keep(store: Store, number: int) -> None:
    store.execute("UPDATE leads SET kept = 1 WHERE lead = ?", [number])


def _touch(store: Store) -> None:
    store.set_meta("leads_revision", revision(store) + 1)
