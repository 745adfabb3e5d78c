"""Which night the store is owed next."""

from thor_stream.service.settings import Settings
from thor_stream.store import ledger
from thor_stream.store.database import Store


def next_night(store: Store, settings: Settings, before: int | None = None, step: int = 1) -> int | None:
    """The night to link next, if any is owed. Nights from `before` on may not be whole yet, and must wait.

    The last night is linked again for late alerts if no later window will hold them. With a `step`, nights are passed
    over for as long as a later window takes them in.
    """
    linked = ledger.linked_night(store)
    late = ledger.earliest_late_night(store)
    unlinked = ledger.unlinked_nights(store)
    whole = [night for night in unlinked if before is None or night < before]
    if not whole:
        return linked if late is not None and before is None else None
    if late is not None and late <= whole[0] - settings.window.nights:
        return linked
    reach = (whole[0] if late is None else late) + settings.window.nights - 1
    target = min(whole[0] + step - 1 if linked is None else max(linked + step, whole[0]), reach)
    if before is not None and before <= target:
        return None
    return max(night for night in whole if night <= target)
