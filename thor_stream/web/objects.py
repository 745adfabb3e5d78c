"""What `show` tells of an orbit or a lead, with what only a page can show: stamps, and the orbit's diagram."""

import base64
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from thor_stream.astro.observers import earth_states
from thor_stream.columns import STATE_COLUMNS
from thor_stream.output.doubts import impact_words, utc_of
from thor_stream.service.desk.opening import Desk
from thor_stream.service.desk.showing import details
from thor_stream.store import stamps
from thor_stream.store.database import Store

_MOST_STAMPS = 240


def object_view(desk: Desk, name: str, observatory: str | None = None) -> dict[str, Any]:
    with desk.store.snapshot():
        [view] = orbit_views([details(desk, name, observatory)])
        return view | {"stamps": stamps_of(desk.store, view["observations"], _MOST_STAMPS)}


def orbit_views(described: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
    """From `describe`, with `found` and `history`."""
    orbits = list(described)
    earths = earth_states(np.array([orbit["mjd_tdb"] for orbit in orbits], float))[:, :2].round(4).tolist()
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
        return ", ".join([*words, impact_words({**lead, "impact_probability": lead["p_impact"]})])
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
