"""Checking, faster than they can be parsed, that millions of lines are plain numbers.

A set of positions in the text is one long binary number, with a bit for each byte. Adding it to
the positions of, say, all digits carries each of its bits past the run of digits that it stands
on. So a cursor on every line steps through the grammar, all of them at once.
"""

from functools import reduce
from operator import or_
from typing import TypeAlias

import numpy as np

Positions: TypeAlias = np.ndarray  # of 64-bit words, the lowest first


def count_plain_lines(text: bytes, indices: int, values: int) -> int | None:
    """Return the number of lines if each is so many integers and then decimals, and else None.

    A line passes if every number on it can be read to its end: a parser must still refuse one
    that has no digits. The lines are those between the first line end and the last.
    """
    byte = np.frombuffer(text, np.uint8)[text.find(b"\n") : text.rfind(b"\n") + 1]
    mask = np.empty(byte.size, bool)  # reused, since fresh memory costs more than the comparing

    def among(group: bytes) -> Positions:
        present = [member for member in group if member in text] or [group[0]]
        return reduce(or_, (_where(np.equal(byte, member, out=mask)) for member in present))

    # Signed bytes compare fastest, and this shift makes the digits the lowest of them.
    shifted = np.add(byte, 128 - ord("0"), out=mask.view(np.uint8)).view(np.int8)
    digit = _where(np.less(shifted, -128 + 10, out=mask))
    point, sign, e, blank = map(among, (b".", b"+-", b"eE", b" \t\r"))
    end = _where(np.equal(byte, ord("\n"), out=mask))
    lines = int(np.count_nonzero(mask[1:]))

    cursor = _add(end, end)
    last = byte.size  # the cursor after the last line end has no line
    cursor[last // 64] &= ~np.uint64(1 << last % 64)
    for field in range(indices + values):
        if field and (cursor & ~blank).any():
            return None
        cursor = _past_all(cursor, blank)
        if field < indices:
            cursor = _past_all(cursor, digit)
            continue
        cursor = _past_all(_past_one(cursor, sign), digit)
        cursor = _past_all(_past_one(cursor, point), digit)
        exponent = _past_one(_past_one(cursor & e, e), sign)
        if (exponent & ~digit).any():
            return None
        cursor = cursor & ~e | _past_all(exponent, digit)
    end[0] &= ~np.uint64(1)
    return lines if np.array_equal(_past_all(cursor, blank), end) else None


def _where(mask: np.ndarray) -> Positions:
    bits = np.zeros(8 * (mask.size // 64 + 1), np.uint8)
    bits[: (mask.size + 7) // 8] = np.packbits(mask, bitorder="little")
    return bits.view("<u8")


def _add(a: Positions, b: Positions) -> Positions:
    """Return a + b. A carry through a whole word loses its cursor, and so fails its line."""
    total = a + b
    total[1:] += (total < a)[:-1]
    return total


def _past_all(cursor: Positions, run: Positions) -> Positions:
    return _add(cursor, run) & ~run


def _past_one(cursor: Positions, optional: Positions) -> Positions:
    return _add(cursor, cursor & optional)
