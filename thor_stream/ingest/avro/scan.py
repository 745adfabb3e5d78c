"""Steps through an encoded Avro record without building its values, and notes where the wanted ones lie.

An alert is mostly history and images, and Rubin's has fields that the cuts need behind the history. A general
decoder makes tens of thousands of objects on the way there. Every step here takes at least a byte, or begins an item
that does, so the time is bounded by the record's length.
"""

import numpy as np

from thor_stream.astro.compiled import kernel

# A schema is compiled to steps, each a row of (operation, argument, next step, whether its value is wanted).
END, VARINT, FIXED, SIZED, UNION, ITEM, EITHER = range(7)
"""The argument is FIXED's size, the number of rows after UNION that point to its branches, or ITEM's first step.

EITHER is an unwanted union of two types of fixed size, such as a nullable float: most of a history. Its argument has
the first size in its low byte, and the second in the next. Its last column counts the EITHERs that follow it in the
rows just below, so that a run of them is passed without following each one's link.
"""

DAMAGED, TOO_MANY_VALUES = -1, -2
MAX_ITEMS = 500_000  # in all the arrays and maps of a record


@kernel
def _varint(data: np.ndarray, position: int, end: int) -> tuple[int, int]:
    """A zigzag varint and the position after it, which is past `end` if there is none."""
    bits = shift = np.uint64(0)
    while position < end and shift < 64:
        byte = np.uint64(data[position])
        bits |= (byte & np.uint64(0x7F)) << shift
        position += 1
        if byte < 0x80:
            return np.int64(bits >> np.uint64(1)) ^ -np.int64(bits & np.uint64(1)), position  # type: ignore[return-value]
        shift += np.uint64(7)
    return 0, end + 1


@kernel
def _past_eithers(steps: np.ndarray, step: int, data: np.ndarray, position: int, end: int) -> tuple[int, int]:
    """The step and the position after a run of EITHER. The position is past `end` if the run is damaged."""
    last = step - steps[step, 3]
    while step >= last:
        if position >= end:
            return step, end + 1
        # Unsigned indices spare numba's test for negative ones. The two branches are 0 and 2, in zigzag.
        branch, sizes = data[np.uint64(position)], steps[np.uint64(step), 1]
        if branch == 0:
            position += 1 + (sizes & 0xFF)
        elif branch == 2:
            position += 1 + (sizes >> 8)
        else:
            return step, end + 1
        step -= 1
    return (steps[last, 2] if position <= end else last), position


@kernel
def scan(
    steps: np.ndarray, step: int, data: np.ndarray, position: int, end: int, items_left: np.ndarray, found: np.ndarray
) -> tuple[int, int, int]:
    """Return the position after the record (or DAMAGED, or TOO_MANY_VALUES), the last step, and the rows of `found`.

    A row is a step, its integer or length, and the position after its value. `items_left` is zero for every step, and
    is so again after a whole record.
    """
    rows = items = 0
    while steps[step, 0] != END:
        operation, value, following = steps[step, 0], steps[step, 1], steps[step, 2]
        if operation == EITHER:
            step, position = _past_eithers(steps, step, data, position, end)
            if position > end:
                return DAMAGED, step, rows
            continue
        if operation == ITEM and items_left[step]:
            items_left[step] -= 1
            step = value
            continue
        if operation != FIXED:
            value, position = _varint(data, position, end)
        if operation == UNION:
            if not 0 <= value < steps[step, 1]:
                return DAMAGED, step, rows
            following = steps[step + 1 + value, 2]
        elif operation == ITEM:
            if not items - MAX_ITEMS <= value <= MAX_ITEMS - items:
                return TOO_MANY_VALUES, step, rows
            if value < 0:  # The block's size in bytes follows.
                position = _varint(data, position, end)[1]
            items_left[step] = abs(value)
            items += abs(value)
            following = step if value else following
        elif operation != VARINT:
            if not 0 <= value <= end:
                return DAMAGED, step, rows
            position += value
        if position > end:
            return DAMAGED, step, rows
        if steps[step, 3]:
            if rows == len(found):
                return TOO_MANY_VALUES, step, rows
            found[rows, 0], found[rows, 1], found[rows, 2] = step, value, position
            rows += 1
        step = following
    return position, step, rows
