"""What a run's counts say of the work that it left out."""

from collections.abc import Mapping

_SWAMPED = {
    "skipped_swamped": "starts were not searched",
    "skipped_weak_leads": "arcs followed only their stronger candidates",
}


def set_aside(counts: Mapping[str, int]) -> dict[str, int]:
    """The limits that were reached. They are meant for faulty data, so each is worth a warning."""
    return {name: count for name, count in counts.items() if name.startswith("set_aside") and count}


def limits_warning(counts: Mapping[str, int]) -> str:
    """Empty if no limit was reached."""
    reached = ", ".join(f"{name} {count:,}" for name, count in set_aside(counts).items())
    return reached and f"Limits cut some work short: {reached}"


def swamped_note(counts: Mapping[str, int]) -> str:
    """Empty if the search was made in full. In a dense pool it seldom is."""
    cut = ", and ".join(f"{counts[name]:,} {words}" for name, words in _SWAMPED.items() if counts.get(name))
    return cut and f"Where chance would swamp the search, {cut}. A higher search.effort looks further."
