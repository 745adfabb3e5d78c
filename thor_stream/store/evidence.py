"""What vetting has measured of each orbit. `status` reads the impacts, so this module imports nothing heavy."""

import json
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from thor_stream.columns import EVIDENCE_COLUMNS, STATE_COLUMNS
from thor_stream.store.database import Store

if TYPE_CHECKING:
    import pandas as pd

IMPACT_COLUMNS = ("orbit_id", "impact_mjd_utc", "sigma_impact_days", "impact_probability")
_LIVE = "state IN ('active', 'dormant')"


def possible_impacts(store: Store) -> list[dict[str, Any]]:
    """IMPACT_COLUMNS of the live orbits that may hit the Earth, or may have, in order of time."""
    return store.records(
        f"SELECT {', '.join(IMPACT_COLUMNS)} FROM evidence INDEXED BY evidence_of_impacts CROSS JOIN orbits "
        f"USING (orbit_id) WHERE possible_impact AND {_LIVE} ORDER BY impact_mjd_utc"
    )


def write(store: Store, evidence: "pd.DataFrame") -> None:
    """Rows of orbit_id and EVIDENCE_COLUMNS."""
    from thor_stream.store.dataframes import insert_rows

    replacing = "ON CONFLICT DO UPDATE SET " + ", ".join(f"{name} = excluded.{name}" for name in EVIDENCE_COLUMNS)
    insert_rows(store, "evidence", evidence, ["orbit_id", *EVIDENCE_COLUMNS], replacing)


def note_followers(store: Store, followers: Iterable[tuple[int, str, str]]) -> None:
    """Triples of orbit_id, follows and follows_how."""
    store.executemany("UPDATE evidence SET follows = ?2, follows_how = ?3 WHERE orbit_id = ?1", followers)


def read(store: Store, orbit_ids: Iterable[int], columns: Iterable[str] = EVIDENCE_COLUMNS) -> "pd.DataFrame":
    """The orbit_id and some of EVIDENCE_COLUMNS, of those of the orbits that have been measured, by id."""
    kinds = {name: EVIDENCE_COLUMNS[name] for name in columns}
    sql = f"SELECT orbit_id, {', '.join(kinds)} FROM evidence WHERE orbit_id IN (SELECT value FROM json_each(?))"
    return store.frame(f"{sql} ORDER BY orbit_id", [json.dumps(list(map(int, orbit_ids)))]).astype(kinds)


def read_orbit_columns(store: Store, orbit_ids: Iterable[int], columns: Iterable[str]) -> "pd.DataFrame":
    """Just a few of the orbits' own columns, by id."""
    sql = f"SELECT {', '.join(columns)} FROM orbits WHERE orbit_id IN (SELECT value FROM json_each(?))"
    return store.frame(f"{sql} ORDER BY orbit_id", [json.dumps(list(map(int, orbit_ids)))])


def unmeasured(store: Store, most: int = -1) -> list[int]:
    """The live orbits that have no evidence, as those of a store from release 1, the newest first."""
    sql = (
        f"SELECT orbit_id FROM orbits WHERE {_LIVE} AND orbit_id NOT IN (SELECT orbit_id FROM evidence) "
        "ORDER BY orbit_id DESC LIMIT ?"
    )
    return [orbit_id for (orbit_id,) in store.execute(sql, [most])]


def seen_since(store: Store, mjd_utc: float, but_for: Iterable[int]) -> "pd.DataFrame":
    """What it takes to compare other orbits with those that were observed lately."""
    reals = ["mjd_tdb", *STATE_COLUMNS, "h_mag", "seen_mjd_utc", "seen_ra_deg", "seen_dec_deg"]
    reals += ["ra_rate_deg_day", "dec_rate_deg_day"]
    return store.frame(
        f"SELECT orbit_id, n_obs, {', '.join(reals)} FROM evidence CROSS JOIN orbits USING (orbit_id) "
        "WHERE orbit_id IN (SELECT orbit_id FROM evidence WHERE seen_mjd_utc >= ? "
        f"EXCEPT SELECT value FROM json_each(?)) AND {_LIVE} AND same_object_as IS NULL ORDER BY orbit_id",
        [mjd_utc, json.dumps(list(map(int, but_for)))],
    ).astype(dict.fromkeys(reals, float))


def catalog_epochs(store: Store) -> dict[int, int]:
    """How many of the catalogue's objects have each epoch, as a whole MJD."""
    return dict(store.execute("SELECT CAST(mjd_tdb AS INTEGER), count(*) FROM catalog WHERE NOT retired GROUP BY 1"))
