"""Linkages of positions that the Minor Planet Center has, as JSON in its "Submission Format for Identifications"."""

import json
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from thor_stream.astro.constants import GM_SUN, MJD_ZERO_JD
from thor_stream.astro.dates import date_of
from thor_stream.astro.motion.elements import states_to_elements
from thor_stream.columns import STATE_COLUMNS
from thor_stream.errors import InputError
from thor_stream.output.mpc import acceptance, holdings, names
from thor_stream.output.mpc.submission import Selection, counted

LINKS_PER_FILE = 100


class Link(NamedTuple):
    orbit_id: int
    rows: pd.DataFrame
    """Those that it joins, with `name` and `mpc_designation`."""
    entry: dict[str, Any]
    fault: str
    """The MPC's rules that it breaks, or empty."""
    is_sent: bool
    n_unsent: int
    """Of its rows, which must reach the MPC as ADES first."""

    @property
    def is_unanswered(self) -> bool:
        """Whether it has a tracklet that we sent, and that the MPC may yet designate by itself."""
        sent = self.rows[(self.rows["at_mpc"] != "") & (self.rows["mpc_designation"] == "")]
        return bool(sent["answer"].isin(["", "sent"]).any())

    @property
    def words(self) -> str:
        parts = [*self.entry.get("designations", ()), counted(len(self.entry.get("trksubs", ())), "tracklet")]
        return f"{' + '.join(parts)} on {counted(self.rows['night'].nunique(), 'night')}"


def links_of(chosen: Selection) -> list[Link]:
    """One for each orbit that joins what the MPC holds apart.

    A linkage that went whole in one batch needs none, unless the MPC answered that it lies in the ITF.
    """
    rows = chosen.rows[(chosen.rows["at_mpc"] != "") & (chosen.rows["answer"] != "refused")]
    rows = rows[(rows["held"] == "") | (rows["held"] == rows["at_mpc"])].assign(name=rows["mpc_name"])
    rows = rows[(rows["orbit_id"] > 0) & ((rows["name"] != "") | (rows["mpc_designation"] != ""))]
    known_as = rows["mpc_designation"].where(rows["mpc_designation"] != "", rows["name"])
    is_apart = known_as.groupby(rows["orbit_id"]).transform("nunique") > 1
    waiting = rows["orbit_id"][rows["answer"] == "itf"]
    going = chosen.going()
    going = going[going["orbit_id"].isin(waiting) & (going["at_mpc"] == "") & (going["goes_as"] == "")]
    rows = rows[is_apart | rows["orbit_id"].isin(waiting)]
    rows = pd.concat([rows, going[rows.columns]]) if len(going) else rows
    faults = acceptance.linkage_faults(rows, chosen.objects)
    links = (
        _link(int(key), own, chosen.objects.loc[key], faults[key])
        for key, own in rows.sort_values(["orbit_id", "mjd_utc"]).groupby("orbit_id")
    )
    return [link for link in links if len(link.entry.get("designations", ())) + len(link.entry.get("trksubs", ())) > 1]


def _link(orbit_id: int, rows: pd.DataFrame, orbit: pd.Series, fault: str) -> Link:
    is_designated = rows["mpc_designation"].map(names.field_of) != ""
    designated, tracklets = rows[is_designated], rows[~is_designated]
    designations = list(designated["mpc_designation"].unique()) or list(filter(None, [orbit["goes_as"]]))
    firsts = tracklets.drop_duplicates(["name", "observatory", "night"])[["name", "mjd_utc", "observatory"]]
    entry: dict[str, Any] = {
        "designations": [names.packed(designation) for designation in designations],
        "trksubs": [[name, f"{date_of(int(mjd)):%Y%m%d}", site] for name, mjd, site in firsts.to_numpy().tolist()],
        "identification_type": "neocp" if (tracklets["answer"] == "neocp").any() else "",
        "orbit": _elements(orbit),
    }
    if designations:
        fault = acceptance.extension_fault(designated, tracklets, orbit["q_au"])
    entry = {key: value for key, value in entry.items() if value}
    unsent = int((rows["at_mpc"] == "").sum())
    return Link(orbit_id, rows, entry, "" if "identification_type" in entry else fault, rows["is_linked"].all(), unsent)


def _elements(orbit: pd.Series) -> dict[str, float]:
    a, e, i, node, peri, anomaly, q = states_to_elements(orbit[list(STATE_COLUMNS)].to_numpy(float))[0]
    anomaly = (anomaly + 180) % 360 - 180 if a > 0 else anomaly
    epoch = orbit["mjd_tdb"] + MJD_ZERO_JD
    elements = {
        "epoch": epoch,
        "pericenter_time": epoch - np.radians(anomaly) * np.sqrt(abs(a) ** 3 / GM_SUN),
        "pericenter_distance": q,
        "eccentricity": e,
        "inclination": i,
        "lon_asc_node": node,
        "arg_pericenter": peri,
    }
    is_whole = np.isfinite(list(elements.values())).all()
    return {key: round(float(value), 9) for key, value in elements.items()} if is_whole else {}


def unlinkable(chosen: Selection) -> Iterator[str]:
    """A sentence for each kind of row that a user may expect in an identification, and that is in none."""
    rows = chosen.rows
    if nameless := ((rows["at_mpc"] != "") & (rows["mpc_name"] == "") & (rows["mpc_designation"] == "")).sum():
        yield f"Left out {counted(nameless, 'observation')} that the MPC has, since no trkSub or designation is given."
    if named := ((rows["at_mpc"] == "") & (holdings.given(rows, "trkSub") != "")).sum():
        yield (
            f"Nothing shows that the MPC has {counted(named, 'observation')} that came with a trkSub. "
            "If they are lines of the ITF, read their file with --reported."
        )


def identification_text(links: Sequence[Link], submitter: str, email: str) -> bytes:
    name = "".join(c for c in unicodedata.normalize("NFKD", submitter) if not unicodedata.combining(c))
    if not name.isascii() or re.search(r"[][{}]", name):
        raise InputError(f"--submitter {submitter!r}: an identification takes plain ASCII, with no brackets or braces.")
    if not email:
        raise InputError("An identification needs your e-mail address. Give --email, or set ades.email.")
    header = {"name": name, "email": email, "comment": "Linked by thor-stream"}
    entries = ",\n".join(f'    "link_{number}": {json.dumps(link.entry)}' for number, link in enumerate(links))
    return f'{{\n  "header": {json.dumps(header)},\n  "links": {{\n{entries}\n  }}\n}}\n'.encode()
