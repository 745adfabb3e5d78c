"""OpenOrb, through pyoorb, as a second opinion on ephemerides and residuals."""

import json
import os
import select
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

from thor_stream.astro.sites import is_moving, site
from thor_stream.backends.openorb.data import EPHEMERIS_NAME, write_oorb_data
from thor_stream.columns import STATE_COLUMNS
from thor_stream.errors import ThorStreamError
from thor_stream.linking.results import Progress

ANSWER_SECONDS = 120.0
# What oorb_ephemeris_basic gives after the time, in its order. With H = 0, its magnitude is what to add to H.
_ANSWER_COLUMNS = (
    *("ra_deg", "dec_deg", "ra_rate_deg_day", "dec_rate_deg_day", "phase_deg", "elongation_deg"),
    *("sun_distance_au", "distance_au", "v_mag"),
)
_EPHEMERIS_COLUMNS = (
    *("orbit_id", "mjd_utc", "ra_deg", "dec_deg", "observatory", "ra_rate_deg_day", "dec_rate_deg_day"),
    *("distance_au", "sun_distance_au", "phase_deg", "elongation_deg", "v_mag"),
    *("sigma_major_arcsec", "sigma_minor_arcsec", "position_angle_deg"),
)
_INSTALL = "Run `pip install '.[oorb]'` in the checkout, best in an environment of its own: it needs numpy < 2."


class OpenOrb:
    """Asks a child process for one orbit at a time, so that an orbit which ends the child costs only itself."""

    def __init__(self, ephemeris_file: Path) -> None:
        self._ephemeris_file = ephemeris_file
        self._child: subprocess.Popen[str] | None = None

    def predict(
        self, state: np.ndarray, mjd_tdb: float, observatory: str, mjd_utc: np.ndarray, n_body: bool = True
    ) -> np.ndarray:
        """A row of _ANSWER_COLUMNS for each time. All are NaN if OpenOrb fails."""
        times, back = np.unique(mjd_utc, return_inverse=True)
        request = {"state": state.tolist(), "mjd_tdb": float(mjd_tdb), "observatory": observatory}
        request |= {"mjd_utc": times.tolist(), "model": "N" if n_body else "2"}
        child = self._child or self._start()
        assert child.stdin is not None
        with suppress(BrokenPipeError):
            print(json.dumps(request), file=child.stdin, flush=True)
        rows = self._answer(child)
        if rows is None:
            self.close()  # After one error, OpenOrb fails on every later call.
            return np.full((len(mjd_utc), len(_ANSWER_COLUMNS)), np.nan)
        return _with_elongation(np.array(rows)[back, 1 : 1 + len(_ANSWER_COLUMNS)])

    def close(self) -> None:
        if self._child is not None:
            self._child.kill()
            with suppress(BrokenPipeError), self._child:
                self._child = None

    def _start(self) -> subprocess.Popen[str]:
        with tempfile.TemporaryFile("w+", errors="replace") as complaints:
            self._child = child = subprocess.Popen(
                [sys.executable, "-P", str(Path(__file__).with_name("child.py")), str(self._ephemeris_file)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=complaints,
                text=True,
                env=os.environ | {"OORB_DATA": str(self._ephemeris_file.parent)},
            )
            if self._answer(child) is not None:
                return child
            self.close()
            complaints.seek(0)
            cause = (complaints.read().strip().splitlines() or ["it gave no reason"])[-1]
        advice = "Unset OORB_DATA to have the data built." if os.environ.get("OORB_DATA") else _INSTALL
        raise ThorStreamError(f"pyoorb did not start: {cause}. {advice}")

    @staticmethod
    def _answer(child: subprocess.Popen[str]) -> list[list[float]] | None:
        assert child.stdout is not None
        if not select.select([child.stdout], [], [], ANSWER_SECONDS)[0]:
            return None
        line = child.stdout.readline()
        return json.loads(line) if line.endswith("\n") else None


@contextmanager
def open_oorb() -> Iterator[OpenOrb]:
    """OpenOrb on the data in OORB_DATA or, if that is not set, on data built in a temporary folder."""
    if find_spec("pyoorb") is None:
        raise ThorStreamError(f"pyoorb is not installed. {_INSTALL}")
    with tempfile.TemporaryDirectory(prefix="oorb-") as folder:
        oorb = OpenOrb(_ephemeris_file(Path(folder)))
        try:
            yield oorb
        finally:
            oorb.close()


def oorb_ephemeris(
    oorb: OpenOrb, orbits: pd.DataFrame, observatory: str, mjd_utc: np.ndarray, n_body: bool = True
) -> pd.DataFrame:
    """The columns of astro.ephemeris, with no uncertainties. An orbit on which OpenOrb fails gets NaN."""
    site(observatory)
    answers = [
        oorb.predict(state, epoch, observatory, mjd_utc, n_body)
        for state, epoch in zip(orbits[list(STATE_COLUMNS)].to_numpy(), orbits.mjd_tdb)
    ]
    table = pd.DataFrame(np.reshape(answers, (-1, len(_ANSWER_COLUMNS))), columns=list(_ANSWER_COLUMNS))
    table["orbit_id"] = np.repeat(orbits.orbit_id.to_numpy(), len(mjd_utc))
    table["mjd_utc"], table["observatory"] = np.tile(mjd_utc, len(orbits)), observatory
    table["v_mag"] += np.repeat(orbits.h_mag.to_numpy(), len(mjd_utc)) if "h_mag" in orbits else np.nan
    return table.reindex(columns=list(_EPHEMERIS_COLUMNS))


def verify_orbits(
    oorb: OpenOrb, orbits: pd.DataFrame, linkages: pd.DataFrame, progress: Progress | None = None
) -> pd.DataFrame:
    """Each orbit's residuals by OpenOrb, under the force model that it was fitted with, beside the stored ones.

    The columns are orbit_id, model, n_obs, rms_arcsec, oorb_rms_arcsec (both per axis) and max_difference_arcsec.
    The last two are NaN where OpenOrb fails. It knows only fixed sites, so moving observers' rows are left out.
    """
    linkages = linkages[~linkages.observatory.map(is_moving).astype(bool)]
    orbits = orbits[orbits.orbit_id.isin(linkages.orbit_id)]
    rows_of = linkages.groupby("orbit_id").indices
    observatory, mjd_utc = np.asarray(linkages.observatory, dtype=str), linkages.mjd_utc.to_numpy()
    seen = linkages[["ra_deg", "dec_deg"]].to_numpy()
    stored = linkages[["residual_ra_arcsec", "residual_dec_arcsec"]].to_numpy()
    verdicts = []
    for done, (orbit, state) in enumerate(zip(orbits.itertuples(), orbits[list(STATE_COLUMNS)].to_numpy()), 1):
        rows = rows_of[orbit.orbit_id]
        computed = np.empty((len(rows), 2))
        for code in np.unique(observatory[rows]):
            here = observatory[rows] == code
            answer = oorb.predict(state, orbit.mjd_tdb, str(code), mjd_utc[rows[here]], orbit.model != "two-body")
            computed[here] = answer[:, :2]
        residuals = 3600 * ((seen[rows] - computed + 180) % 360 - 180)
        residuals[:, 0] *= np.cos(np.radians(seen[rows, 1]))
        rms = [np.sqrt(np.mean(values**2)) for values in (stored[rows], residuals)]
        verdicts.append((orbit.orbit_id, orbit.model, len(rows), *rms, np.hypot(*(residuals - stored[rows]).T).max()))
        if progress:
            progress("Verifying", done, len(orbits))
    columns = ["orbit_id", "model", "n_obs", "rms_arcsec", "oorb_rms_arcsec", "max_difference_arcsec"]
    return pd.DataFrame(verdicts, columns=columns)


def _with_elongation(rows: np.ndarray) -> np.ndarray:
    """pyoorb's own value changes from one call to the next, so solve the triangle of Sun, object and observer."""
    column = dict(zip(_ANSWER_COLUMNS, rows.T))
    phase, sun_distance_au = np.radians(column["phase_deg"]), column["sun_distance_au"]
    across, along = sun_distance_au * np.sin(phase), column["distance_au"] - sun_distance_au * np.cos(phase)
    column["elongation_deg"][:] = np.degrees(np.arctan2(across, along))
    return rows


def _ephemeris_file(scratch: Path) -> Path:
    if given := os.environ.get("OORB_DATA"):
        found = sorted(Path(given).resolve().glob("de4[0-9][0-9].dat"))
        if not found:
            raise ThorStreamError(f"OORB_DATA is {given}, which has no file like de430.dat. Correct it, or unset it.")
        return found[-1]
    if find_spec("de405") is None:
        raise ThorStreamError(f"OORB_DATA is not set, and the package de405 is not installed. {_INSTALL}")
    write_oorb_data(scratch)
    return scratch / EPHEMERIS_NAME
