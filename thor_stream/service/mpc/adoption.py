"""Takes into the ledger a batch that another store wrote, with the names that it gave."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from thor_stream.errors import InputError
from thor_stream.ingest.tables.load import read_detections
from thor_stream.output.mpc import holdings, names, writers
from thor_stream.output.mpc.submission import counted
from thor_stream.service.desk.changes import Change
from thor_stream.service.desk.opening import Desk
from thor_stream.store import submissions
from thor_stream.store.database import Store

_SAME_ARCSEC, _SAME_SECONDS = 0.2, 1.0  # above the rounding of 80-column records
_MOST_BYTES = 2**30


def read_file(path: Path) -> bytes:
    if not path.is_file() or path.stat().st_size > _MOST_BYTES:
        raise InputError(f"{path} is not a batch's file. Give one as `export ades` wrote it, or a batch's number.")
    return path.read_bytes()


def identified(store: Store, name: Path) -> int | pd.DataFrame:
    """A batch's id, or else the MEMBER_COLUMNS of a file that the ledger lacks, matched by time and place."""
    content = read_file(name)
    known = submissions.batch_with(store, content)
    ids = submissions.members_of(store, known["batch_id"])["obs_id"].astype(str) if known else None
    if known and ids is not None and not ids.str.startswith(submissions.ABSENT).any():
        return known["batch_id"]
    if content.lstrip().startswith(b"{") and b'"links"' in content:
        raise InputError(f"{name} is no identification of {store.path} as it was written. See `thor-stream batches`.")
    try:
        rows = read_detections(name).detections
    except InputError as error:  # Its advice on a table's options does not apply here.
        cause = re.split(r"\. [A-Z(]", str(error))[0].rstrip(".")
        raise InputError(f"{cause}. Give a file as `export ades` wrote it.") from None
    designations = holdings.given(rows, "permID", "provID")
    if ((holdings.given(rows, "trkSub") == "") & (designations == "")).any():
        raise InputError(f"{name} has rows with no trkSub or designation. Give a file as `export ades` wrote it.")
    stored = submissions.detections_at(store, rows["mjd_utc"])
    found = holdings.nearest(rows, stored, _SAME_ARCSEC, _SAME_SECONDS)
    if (found < 0).all():
        raise InputError(f"None of the observations in {name} is in {store.path}. Is it the right store?")
    absent = [
        f"{submissions.ABSENT}{site} {mjd:.6f} {ra:.5f}"
        for site, mjd, ra in zip(rows["observatory"], rows["mjd_utc"], rows["ra_deg"])
    ]
    return rows.assign(
        obs_id=np.where(found < 0, np.array(absent, object), stored["obs_id"].to_numpy(object)[found]),
        orbit_id=np.where(found < 0, 0, stored["orbit_id"].to_numpy()[found]),
        trk_sub=holdings.given(rows, "trkSub"),
        designation=designations.replace("", None),
    )[list(submissions.MEMBER_COLUMNS)]


def adopt(desk: Desk, change: Change, members: pd.DataFrame, path: Path) -> int:
    """The file's names become those of the orbits that hold its observations, and cease to be any other orbit's."""
    store, named = desk.store, members[members["trk_sub"] != ""]
    theirs = named.groupby("trk_sub")["orbit_id"].agg(set)
    for name, holders in submissions.sent_under(store, theirs.index).groupby("trk_sub")["holder"].agg(set).items():
        if (ours := holders - {0}) and (other := theirs[name] - {0}) and not ours & other:
            raise InputError(
                f"{path} calls orbit {min(other)} {name}, but orbit {min(ours)} was sent under that name. Nothing was "
                "marked. If both went to the MPC, tell it; if not, take the other batch back with `mark-sent --undo`."
            )
    orbit_ids = [orbit_id for orbit_id in members["orbit_id"].unique().tolist() if orbit_id]
    before = dict(zip(orbit_ids, names.trk_subs(store, orbit_ids, desk.prefix)))
    members = members.assign(
        trk_sub=members["trk_sub"].mask(members["trk_sub"] == "", members["orbit_id"].map(before).fillna(""))
    )
    for name, holders in theirs.items():
        number = names.number_in(name)
        if number is not None and (bearer := submissions.orbit_numbered(store, number)) and bearer not in holders:
            fresh = names.unused_name(store, desk.prefix, f"{name} {bearer}", theirs.index)
            submissions.renumber(store, bearer, int(fresh[1:], 36))
    form = writers.format_of(path, "psv")
    is_other = (named["orbit_id"] > 0) & (named["trk_sub"] != named["orbit_id"].map(before))
    if renamed := len(set(named["orbit_id"][is_other]) - submissions.sent_names(store, orbit_ids).keys()):
        change.said.append(f"{path}: its names are adopted for {counted(renamed, 'orbit')}.")
    if loose := int((members["orbit_id"] == 0).sum()):
        change.said.append(
            f"{path}: {counted(loose, 'observation')} in no orbit now will not be sent if one takes them."
        )
    return submissions.add_batch(store, read_file(path), members, str(path.resolve()), form)
