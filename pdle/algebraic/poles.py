"""The poles of a rational Krylov space. Nothing here communicates.

Poles and candidates are held as offsets d from the growth rate, with Re d > 0. A factorisation
costs as much as dozens of solves, so a pole serves every candidate near it, sweep after sweep.
"""

import numpy as np

from pdle.dense.arrays import Vector
from pdle.errors import InputError

SPACING = 2.0
"""The ratio of neighbouring real candidates."""

REACH = 0.56
"""A pole serves the candidates within this `distance`: on the real axis, a factor of 3.5."""

SHORT_REACH, LONG_REACH = 0.4, 0.72
"""The same for a Hermitian pencil with many inputs, where more poles save sweeps that cost more
than factorising, and with few, where it is the other way about."""


def distance(first: complex | Vector, second: complex | Vector) -> Vector:
    """Return the factor, below 1, by which a pole at one point damps the error at the other."""
    return np.abs(first - second) / np.abs(first + np.conj(second))


def candidates(mirrored: Vector, fastest: float, real_data: bool) -> Vector:
    """Return the offsets at which to look for error.

    They are the `mirrored` Ritz values that oscillate, thinned out, and real ones from the slowest
    of all up to the fastest, or to `fastest` if that is more.
    """
    low, high = np.abs(mirrored).min(), max(np.abs(mirrored).max(), fastest)
    if not max(float(high), 1.0) / 1e307 < low < np.inf:
        raise InputError(
            "the times are so long or so short, beside the system's own, that their rates leave "
            "double precision; ask for times nearer to 1, or for inf"
        )
    count = int(np.log(high / low) / np.log(SPACING)) + 1
    offsets = list(np.geomspace(low, high, count + (high > 1.5 * low)))
    # A real pole adds half the columns of a complex one, so it may well damp less.
    far = mirrored[distance(mirrored, np.abs(mirrored)) > 0.6]
    far = far[far.imag > 0] if real_data else far
    for offset in far[np.argsort(far.real)]:
        if distance(offset, np.array(offsets)).min() > 0.4:
            offsets.append(offset)
    return np.array(offsets)


def assign(
    offsets: Vector, errors: Vector, known: list[complex], threshold: float, most: int, reach: float
) -> dict[complex, list[int]]:
    """Return up to `most` poles, each with the candidates that it serves, largest error first.

    A `known` pole is taken where there is one in reach.
    """
    served: dict[complex, list[int]] = {}
    for index in np.argsort(-errors):
        if served and errors[index] <= threshold:
            break
        pole = complex(offsets[index])
        ready = np.array([*served, *known])
        if ready.size and (distances := distance(pole, ready)).min() <= reach:
            pole = complex(ready[distances.argmin()])
        elif pole.imag and errors[index] < 1e-2 * errors.max():
            continue  # the Ritz value may have moved or gone by the time that it matters
        if pole in served or len(served) < most:
            served.setdefault(pole, []).append(int(index))
    return served
