"""A proved interval around the spectrum of a Hermitian pencil. Everything here is collective."""

from typing import NamedTuple

import numpy as np

from pdle.krylov.stability import Growth, growths, no_steady_state, with_decay
from pdle.pencils.pencil import Pencil, nearest_mode

WORTHWHILE_DECAY = 4.0
"""The steps grow as log 4ρT, so a decay at 4/T saves about a tenth: more than its proof costs."""


class Interval(NamedTuple):
    """The eigenvalues lie in [`lowest`, `highest`], and ‖x‖₂ ≤ `stretch` ‖x‖_M."""

    lowest: float
    highest: float
    stretch: float


def intervals(left: Pencil, right: Pencil, horizon: float) -> list[Interval]:
    """Return the interval of each distinct side, or refuse a steady state that does not exist."""
    found = dict(zip((left, right), growths(left, right, horizon), strict=True))
    rate = found[left].rate + found[right].rate
    if horizon == np.inf and rate > 0:
        raise no_steady_state(rate, right is left)
    return [_interval(pencil, growth, horizon) for pencil, growth in found.items()]


def _interval(pencil: Pencil, growth: Growth, horizon: float) -> Interval:
    with pencil.tracker.phase("stability"):
        highest = growth.abscissa
        if horizon == np.inf:
            highest = with_decay(pencil, growth, pencil.rate).abscissa
        elif growth.rate <= 0:
            nearer = highest - nearest_mode(pencil, highest)[0] / 2
            if (highest - nearer) * horizon > WORTHWHILE_DECAY and pencil.is_bounded_by(nearer):
                highest = nearer
            pencil.release([nearer])
        pencil.release([growth.abscissa])
        inner = pencil.inner_product(True, 1 / horizon)
        return Interval(-pencil.fastest_decay(), highest, inner.stretch)
