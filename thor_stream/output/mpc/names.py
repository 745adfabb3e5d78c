"""The names under which objects go to the Minor Planet Center: our trkSubs, and its designations."""

import hashlib
import re
from collections.abc import Container

import numpy as np

from thor_stream.store import submissions
from thor_stream.store.database import Store

_DIGITS = 6
_BASE_36 = np.array(list("0123456789abcdefghijklmnopqrstuvwxyz"))
_OURS = re.compile(r"[a-z][a-z0-9]{6}")
# PermIDType and ProvIDType of the ADES schema, less natural satellites.
_PERMANENT = re.compile(r"[1-9]\d*([IPD](-[A-Z]{1,2})?)?")
_PROVISIONAL = re.compile(
    r"(\d{4}|A[89]\d\d) [A-HJ-Y][A-HJ-Z]\d*|\d{4} (P-L|T-[123])|[ADCPX]/\d{4} [A-Z]{1,2}\d*(-[A-Z])?"
)


def trk_subs(store: Store, orbit_ids: list[int], prefix: str) -> list[str]:
    """The name under which each orbit was first sent, or else the stream's letter and the orbit's number."""
    sent, numbers = submissions.sent_names(store, orbit_ids), submissions.numbers_of(store, orbit_ids)
    own = _spelt([numbers[orbit_id] for orbit_id in orbit_ids])
    return [sent.get(orbit_id) or prefix + name for orbit_id, name in zip(orbit_ids, own)]


def number_in(trk_sub: str) -> int | None:
    return int(trk_sub[1:], 36) if _OURS.fullmatch(trk_sub) else None


def unused_name(store: Store, prefix: str, seed: str, taken: Container[str] = ()) -> str:
    """A trkSub that no orbit has and no batch has sent. The same seed gives the same name, until that has been sent."""
    digest = seed.encode()
    while True:
        digest = hashlib.sha256(digest).digest()
        number = int.from_bytes(digest) % submissions.NAME_NUMBERS
        name = prefix + _spelt([number])[0]
        if not (name in taken or submissions.orbit_numbered(store, number) or submissions.used_names(store, [name])):
            return name


def _spelt(numbers: list[int]) -> list[str]:
    digits = np.array(numbers, dtype=np.int64)[:, None] // 36 ** np.arange(_DIGITS)[::-1] % 36
    return _BASE_36[digits].view(f"U{_DIGITS}").ravel().tolist()


def field_of(designation: object) -> str:
    """The ADES field that takes it. Empty for a name that is not the MPC's, as another store's catalogue has."""
    text = designation if isinstance(designation, str) else ""
    return "permID" if _PERMANENT.fullmatch(text) else "provID" if _PROVISIONAL.fullmatch(text) else ""


def packed(designation: str) -> str:
    import mpc_designation

    return mpc_designation.pack(designation)


def in_twelve_columns(designation: str) -> str:
    """As an 80-column record begins: a number in columns 1 to 5, and anything else ending in column 12."""
    short = packed(designation)
    return short[:5] + short[5:].rjust(7) if field_of(designation) == "permID" else short.rjust(12)
