"""Which observations the Minor Planet Center has already, and under what names."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from thor_stream.store import provenance, standings, submissions
from thor_stream.store.database import Store
from thor_stream.vetting.stationary import unit_vectors

NEAR_ARCSEC, NEAR_SECONDS = 2.0, 2.0  # the MPC's near-duplicate

# Why the MPC has a row. Each completes "Held back 3 observations ...".
SENT = "already marked as sent (see --include-sent)"
REPORTED = "that the MPC has already (see `export identifications`)"
REPEATED = "within 2 arcsec and 2 s of one that the MPC has"


def with_provenance(store: Store, rows: pd.DataFrame) -> pd.DataFrame:
    """Adds `reported`, and those of PROVENANCE_FIELDS that any row fills."""
    if not submissions.has_provenance(store):
        return rows.assign(reported=False)
    said = provenance.read(store, rows["obs_id"]).set_axis(rows.index)
    return rows.assign(**{name: cells for name, cells in said.items() if name == "reported" or cells.any()})


def given(rows: pd.DataFrame, *fields: str) -> pd.Series:
    """The first of these that each row's file filled, or empty text."""
    cells = pd.Series("", index=rows.index, dtype=object)
    for name in reversed(fields):
        if name in rows:
            cells = rows[name].where(rows[name].fillna("") != "", cells)
    return cells


def with_holdings(store: Store, rows: pd.DataFrame) -> pd.DataFrame:
    """Adds the rows' provenance, and five columns that are empty for a row that the MPC lacks.

    `at_mpc` is SENT, REPORTED or REPEATED. `mpc_name` and `mpc_designation` are what it has the row under.
    `answer` is its last word, as in STANDINGS, or `itf` for a reported row with no designation. `is_linked` says that
    an identification has been sent for it.
    """
    rows = with_provenance(store, rows.reset_index(drop=True))
    sent = submissions.sent_as(store, rows["obs_id"].tolist())
    columns = ["at_mpc", "mpc_name", "mpc_designation", "answer"]
    held = np.full((len(rows), len(columns)), "", object)
    others = [
        submissions.sent_at(store, rows["mjd_utc"], NEAR_SECONDS),
        submissions.reported_at(store, rows["mjd_utc"]),
    ]
    for why, known, is_near in (
        (REPEATED, _of_sent(store, others[0]), True),
        (REPEATED, _of_reported(store, with_provenance(store, others[1])), True),
        (SENT, _of_sent(store, sent), False),
        (REPORTED, _of_reported(store, rows[rows["reported"]]), False),
    ):
        found = nearest(rows, known) if is_near else pd.Index(known["obs_id"]).get_indexer(rows["obs_id"])
        held[found >= 0] = known.assign(at_mpc=why)[columns].to_numpy(object)[found[found >= 0]]
    is_linked = rows["obs_id"].isin(sent["obs_id"][sent["is_link"]].tolist())
    return rows.assign(
        **{name: pd.Series(cells, dtype=object) for name, cells in zip(columns, held.T)}, is_linked=is_linked
    )


def _of_sent(store: Store, sent: pd.DataFrame) -> pd.DataFrame:
    sent = sent[~sent["is_link"]]
    return _answered(store, sent, sent["trk_sub"], given(sent, "designation"), "")


def _of_reported(store: Store, rows: pd.DataFrame) -> pd.DataFrame:
    return _answered(store, rows, given(rows, "trkSub"), given(rows, "permID", "provID"), "itf")


def _answered(store: Store, rows: pd.DataFrame, names: pd.Series, designations: pd.Series, usual: str) -> pd.DataFrame:
    """Lays the MPC's answers over the names under which the rows went."""
    answers = standings.read_answers(store, rows["obs_id"].tolist())
    said = []
    for obs_id, name, designation in zip(rows["obs_id"].tolist(), names.tolist(), designations.tolist()):
        answer = answers.get(obs_id)
        if answer and not (usual and answer.standing == "refused"):  # Its link was refused, and the row stays.
            name = answer.detail if answer.standing == "neocp" else name
            said.append((name, answer.designation or designation, answer.standing))
        else:
            said.append((name, designation, "" if designation else usual))
    cells = pd.DataFrame(said, columns=["mpc_name", "mpc_designation", "answer"], index=rows.index, dtype=object)
    return rows[["obs_id", "observatory", "mjd_utc", "ra_deg", "dec_deg"]].join(cells)


def nearest(
    rows: pd.DataFrame, among: pd.DataFrame, arcsec: float = NEAR_ARCSEC, seconds: float = NEAR_SECONDS
) -> np.ndarray:
    """For each row, the place in `among` of the nearest position from its site within these bounds, or -1."""
    found = np.full(len(rows), -1)
    for code in rows["observatory"].unique() if len(among) else ():
        ours = np.flatnonzero(rows["observatory"] == code)
        theirs = np.flatnonzero((among["observatory"] == code) & among["mjd_utc"].notna())
        if len(theirs):
            points, others = _points(rows.iloc[ours], arcsec, seconds), _points(among.iloc[theirs], arcsec, seconds)
            places = np.minimum(KDTree(others).query(points, distance_upper_bound=1.5)[1], len(theirs) - 1)
            apart = points - others[places]
            is_near = (np.linalg.norm(apart[:, :3], axis=1) <= 1) & (np.abs(apart[:, 3]) <= 1)
            found[ours[is_near]] = theirs[places[is_near]]
    return found


def _points(table: pd.DataFrame, arcsec: float, seconds: float) -> np.ndarray:
    sky = unit_vectors(table) / np.radians(arcsec / 3600)
    return np.column_stack([sky, table["mjd_utc"].to_numpy(dtype=float) * 86400 / seconds])
