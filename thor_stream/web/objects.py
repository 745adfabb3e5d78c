"""What `show` tells of an orbit or a lead, with what only a page can show: stamps, and the orbit's diagram."""

import base64
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from thor_stream.astro.observers import earth_states
from thor_stream.columns import STATE_COLUMNS
from thor_stream.errors import InputError
from thor_stream.output.doubts import impact_words, utc_of
from thor_stream.service.desk.opening import Desk
from thor_stream.service.desk.showing import details
from thor_stream.service.leads import lead_cloud, lead_orbits
from thor_stream.store import stamps
from thor_stream.store.database import Store
from thor_stream.web.rendering import plain

_MOST_STAMPS = 240
_ORBITS_DRAWN, _CLOUD_POINTS = 30, 300


def object_view(
    desk: Desk, name: int | str, observatory: str | None = None, most_stamps: int = _MOST_STAMPS
) -> dict[str, Any]:
    with desk.store.snapshot():
        facts = details(desk, name, observatory)
        view = _lead_view(desk.store, facts) if facts["kind"] == "lead" else orbit_views([facts])[0]
        return view | {"stamps": stamps_of(desk.store, view["observations"], most_stamps)}


def _lead_view(store: Store, lead: dict[str, Any]) -> dict[str, Any]:
    """With its cloud on the next night, or on its own if that is all that is left."""
    lead_id, is_impactor, ahead = lead["lead_id"], lead["verdict"] == "impact", lead["pointing"]
    moments = [mjd for mjd, ra in zip(ahead["mjd_utc"][:2], ahead["ra_deg"]) if ra is not None]
    moment = max(moments, default=None)
    diagram, cloud = None, None
    with suppress(InputError):  # Its detections have left the window.
        orbits = lead_orbits(store, [lead_id], _ORBITS_DRAWN).dropna(subset="x")
        if len(orbits):
            diagram = {
                "states": orbits[list(STATE_COLUMNS)].to_numpy().tolist(),
                "earth": _earths(orbits["mjd_tdb"])[0],
            }
            cloud = moment and plain(lead_cloud(store, lead_id, lead["observatory"], moment, _CLOUD_POINTS).round(5))
    flags = {"possibly near-Earth": lead["verdict"], "possibly artificial": lead["possible_artificial"]}
    return lead | {
        "id": lead_id,
        "flags": [words for words, holds in flags.items() if holds],
        "impact": _impact_words(lead) if is_impactor else "",
        "diagram": diagram,
        "cloud": cloud,
    }


def _earths(mjd_tdb: ArrayLike) -> list[list[float]]:
    return earth_states(np.asarray(mjd_tdb, float))[:, :2].round(4).tolist()


def _impact_words(lead: Mapping[str, Any]) -> str:
    return impact_words({**lead, "impact_probability": lead["p_impact"]}) + " if it is real"


def orbit_views(described: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
    """From `describe`, with `found` and `history`."""
    orbits = list(described)
    earths = _earths([orbit["mjd_tdb"] for orbit in orbits])
    return [
        orbit
        | {
            "id": str(orbit["orbit_id"]),
            "diagram": {"states": [[orbit[name] for name in STATE_COLUMNS]], "earth": earth},
        }
        for orbit, earth in zip(orbits, earths)
    ]


def lead_words(lead: Mapping[str, Any]) -> str:
    """Why a lead that has a verdict is urgent."""
    chances = {"real": lead["p_real"], "near-Earth": None if lead["verdict"] == "impact" else lead["p_near_earth"]}
    words = [f"{name} {min(chance, 0.99):.0%}" for name, chance in chances.items() if chance is not None]
    if lead["verdict"] == "impact":
        return ", ".join([*words, _impact_words(lead)])
    return ", ".join([*words, f"last seen at {utc_of(lead['last_mjd_utc']):%Y-%m-%d %H:%M} UTC"])


def stamps_of(store: Store, observations: Mapping[str, list[Any]] | None, most: int) -> dict[str, Any]:
    """The `total`, and the last `most` as `shown`: each a row of the observations, a PNG file and its width."""
    obs_ids = observations["obs_id"] if observations else []
    # The view gives every id as text, and the store keeps an alert's as a number.
    stored = [*obs_ids, *(int(text) for text in obs_ids if text.isascii() and text.lstrip("-").isdigit())]
    widths = {str(obs_id): (obs_id, width) for obs_id, width in stamps.read_widths(store, stored).items()}
    rows = [(row, *widths[text]) for row, text in enumerate(obs_ids) if text in widths]
    files = stamps.read_stamps(store, [obs_id for _, obs_id, _ in rows[-most:]])
    shown = [
        {"row": row, "png": base64.b64encode(files[obs_id]).decode(), "width_arcsec": width and round(width, 2)}
        for row, obs_id, width in rows[-most:]
    ]
    return {"total": len(rows), "shown": shown}
