"""Says of each candidate what a batch would give the Minor Planet Center, and whether it can accept that."""

import pandas as pd

from thor_stream.output.mpc import acceptance
from thor_stream.output.mpc.submission import SINGLE, Selection, joined

_SIZES = ["n_obs", "n_nights", "arc_days"]


def verdicts(chosen: Selection) -> pd.DataFrame:
    """By orbit_id: n_obs, n_nights, arc_days, `acceptable` and the `verdict`.

    It has the objects with rows that go, and those that the MPC has never had, whose every night has one position.
    """
    going, objects, rows = chosen.going(), chosen.objects, chosen.rows
    table = acceptance.shapes_of(going)[_SIZES].join(objects[["goes_as", "keyword"]])
    earlier = rows[(rows["held"] == rows["at_mpc"]) & (rows["at_mpc"] != "") & rows["orbit_id"].isin(table.index)]
    earlier = earlier.assign(name=earlier["mpc_name"])
    kept = earlier[earlier["answer"] != "refused"]
    alone, together = (acceptance.linkage_faults(each, objects) for each in (going, joined([going, kept])))
    names = kept.groupby("orbit_id")["name"].first().to_dict()
    answered = set(kept["orbit_id"][~kept["answer"].isin(["", "sent"])].tolist())
    refused = set(earlier["orbit_id"].tolist()) - names.keys()

    def verdict(orbit_id: int, goes_as: str, keyword: str, fault: str, joint: str) -> tuple[bool, str]:
        words = f"no linkage: {fault}" if fault else "a linkage that the MPC can accept"
        if goes_as or keyword == "NEOCP":
            return True, f"follow-up of {goes_as or 'an object on the Confirmation Page'}"
        if orbit_id in answered:
            words = f"no linkage, even with what the MPC has: {joint}" if joint else "a linkage with what the MPC has"
            return not joint, f"{words}. `export identifications` joins them"
        if orbit_id in names:
            return not fault, f"{words}. It will not be joined to {names[orbit_id]}, so best wait for the MPC's reply"
        if orbit_id in refused:
            return False, "the MPC refused its earlier observations (see `show`)"
        if orbit_id < 0:
            return True, "a tracklet for the Confirmation Page, which takes it if its digest2 score is over 65"
        return not fault, words

    said = list(map(verdict, table.index, table["goes_as"], table["keyword"], alone, together))
    judged = table[_SIZES].join(pd.DataFrame(said, columns=["acceptable", "verdict"], index=table.index))
    singles = pd.Index(rows["orbit_id"][rows["held"] == SINGLE].unique()).difference(table.index)
    singles = singles.difference(rows["orbit_id"][rows["at_mpc"] != ""].unique())
    nothing = dict.fromkeys(_SIZES, 0) | {"acceptable": False, "verdict": "nothing goes: each night has one position"}
    return joined([judged, pd.DataFrame(nothing, index=singles)]).astype({"acceptable": bool})
