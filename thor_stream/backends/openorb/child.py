"""The process in which pyoorb runs, since OpenOrb ends its process on some orbits.

It reads one JSON request a line and answers each with a line: a list of rows, or null where OpenOrb gives up.
"""

import json
import os
import sys

import numpy as np

_CARTESIAN, _UTC, _TT = 1, 1, 3  # OpenOrb's codes
_SLOPE_G = 0.15


def main(ephemeris_file: str) -> None:
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # The Fortran code prints to standard output.
    from pyoorb import pyoorb

    if pyoorb.oorb_init(ephemeris_file):
        sys.exit(f"OpenOrb cannot read {ephemeris_file} or the files beside it")
    print("[]", file=answers)
    for line in sys.stdin:
        request = json.loads(line)
        # TDB is within 2 ms of TT.
        orbit = [0, *request["state"], _CARTESIAN, request["mjd_tdb"], _TT, 0.0, _SLOPE_G]
        rows, error = pyoorb.oorb_ephemeris_basic(
            in_orbits=np.array([orbit], dtype=float, order="F"),
            in_obscode=request["observatory"],
            in_date_ephems=np.array([[mjd, _UTC] for mjd in request["mjd_utc"]], dtype=float, order="F"),
            in_dynmodel=request["model"],
        )
        print(json.dumps(None if error else rows[0].tolist()), file=answers)


if __name__ == "__main__":
    main(sys.argv[1])
