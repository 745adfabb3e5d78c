"""From any name that a person may type to the orbit or the lead that it stands for."""

from thor_stream.errors import InputError
from thor_stream.output.candidates import find_orbit
from thor_stream.service import leads
from thor_stream.service.desk.opening import Desk
from thor_stream.store import leads as stored_leads
from thor_stream.store import orbits, rulings


def resolve(desk: Desk, name: int | str) -> int | str:
    """An orbit's present id, from an id, a merged id, a trkSub or a designation; or a lead's id, which is text.

    A lead that has become an orbit, or part of another lead, stands for that.
    """
    text = str(name).strip()
    if leads.is_lead_id(text):
        for row in stored_leads.records(desk.store, [int(text[1:])]):
            if row["state"] == "live":  # as most are, and this spares them a DataFrame
                return f"L{row['lead']}"
        (lead,) = leads.list_leads(desk.store, [text]).to_dict("records")
        return resolve(desk, lead["became"]) if lead["state"] in ("orbit", "merged") else lead["lead_id"]
    try:
        return find_orbit(desk.store, text, desk.prefix)
    except InputError:
        if (adopted := rulings.adopted_as(desk.store, text)) is None:
            raise
        return orbits.resolve(desk.store, adopted)


def resolve_orbit(desk: Desk, name: int | str) -> int:
    found = resolve(desk, name)
    if isinstance(found, str):
        raise InputError(f"{name} is a lead, and has no orbit yet. `thor-stream show {name}` says what is known of it.")
    return found


def resolve_to_change(desk: Desk, name: int | str) -> int | str:
    """Refuses a merged id: whoever gives one has not seen the orbit as it is now."""
    found, text = resolve(desk, name), str(name).strip()
    if text.isdecimal() and int(text) != found and int(text) < orbits.next_orbit_id(desk.store):
        raise InputError(
            f"Orbit {text} has been merged into orbit {found}, which has more observations. "
            f"Look at it with `thor-stream show {found}`, and decide under that id."
        )
    return found


def title_of(subject: int | str) -> str:
    return f"{'Lead' if isinstance(subject, str) else 'Orbit'} {subject}"
