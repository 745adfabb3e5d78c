"""The photometric bands: each one's colour, and its codes at the Minor Planet Center."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike


class Band(NamedTuple):
    v_minus: float  # V minus this band, for an asteroid of average colour; objects differ by 0.1 mag or so
    ades: str  # empty if the MPC takes no new observation in it
    letter: str  # for column 71 of an 80-column record; empty if it has none


# Each band of ADES's list, with its letter. A letter is a band too, and gives the colour.
_V_MINUS_LETTER = {
    **{"u": -1.8, "g": -0.3, "r": 0.2, "i": 0.35, "z": 0.3, "y": 0.35, "w": 0.15, "c": -0.05, "o": 0.3, "G": 0.25},
    **{"U": -1.2, "B": -0.8, "V": 0.0, "R": 0.4, "I": 0.8, "W": 0.4, "Y": 0.7, "J": 1.2, "H": 1.4, "K": 1.7},
}
_LETTERS = {
    **{letter: letter for letter in _V_MINUS_LETTER},
    **{f"L{letter}": letter for letter in "ugrizy"},  # Rubin
    **{f"S{letter}": letter for letter in "griz"},  # Sloan
    **{f"P{letter}": letter for letter in "grizwy"},  # Pan-STARRS
    **{"Ac": "c", "Ao": "o"},  # ATLAS
    **{"Uj": "U", "Bj": "B", "Vj": "V", "Rc": "R", "Ic": "I"},  # Johnson and Cousins
}

BANDS = {code: Band(_V_MINUS_LETTER[letter], code, letter) for code, letter in _LETTERS.items()} | {
    "VR": Band(0.15, "VR", ""),  # DECam's wide band, which is much like w
    "Gb": Band(-0.2, "Gb", ""),  # Gaia's BP and RP
    "Gr": Band(0.7, "Gr", ""),
    "v": Band(0.0, "V", "v"),
    # Found in the MPC's files and in observers' own, and refused in a submission.
    "u": Band(_V_MINUS_LETTER["u"], "", ""),
    "Su": Band(_V_MINUS_LETTER["u"], "", ""),
    "C": Band(0.4, "", ""),  # clear
    "L": Band(0.2, "", ""),
    "CV": Band(0.0, "", ""),  # clear, on the zero point of V or R
    "CR": Band(0.4, "", ""),
    "N": Band(0.0, "", ""),  # a comet's nucleus, and its whole
    "T": Band(0.0, "", ""),
}

# What surveys call their filters: a word for the system, and the code's letter for it.
_SYSTEMS = {"ztf": "", "z": "", "decam": "", "des": "", "lsst": "L", "rubin": "L", "sdss": "S", "sloan": "S"}
_SYSTEMS |= {"ps1": "P", "ps": "P", "atlas": "A", "johnson": "", "cousins": "", "bessel": "", "bessell": ""}
_WITH_SYSTEM = re.compile(rf"({'|'.join(_SYSTEMS)})[_./ -]?([a-z]|VR)", re.IGNORECASE)
_PRIMED = re.compile(r"([ugriz])['\u2032p]|(z)s")  # Sloan's filters on other telescopes
_DESCRIBED = re.compile(r"([A-Za-z]{1,2})(?:_\d+| DECam .*|\.0+)")  # r_57, "r DECam SDSS c0002", r.00000


def band_named(name: str) -> Band | None:
    """The band that a code or a survey's name for its filter stands for, such as `Rc`, `zg` or `LSST_r`."""
    if name in BANDS:
        return BANDS[name]
    if found := _PRIMED.fullmatch(name):
        return BANDS[f"S{found[1] or found[2]}"]
    if found := _WITH_SYSTEM.fullmatch(name):
        system = _SYSTEMS[found[1].lower()]
        is_lower = system or found[1].lower() in ("ztf", "z")
        return BANDS.get(system + (found[2].lower() if is_lower else found[2]))
    return BANDS.get(found[1]) if (found := _DESCRIBED.fullmatch(name)) else None


def v_minus_band(bands: ArrayLike) -> np.ndarray:
    """What to add to a magnitude to get V. An unknown band adds nothing."""
    which, names = pd.factorize(np.atleast_1d(np.asarray(bands, dtype=object)), use_na_sentinel=False)
    return np.array([band.v_minus if (band := band_named(str(name))) else 0.0 for name in names])[which]
