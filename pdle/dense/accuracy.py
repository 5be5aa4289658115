"""Errors checked on a logarithmic grid of times, and what they say of the times between."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pdle.dense.arrays import Vector, ratio


@dataclass(frozen=True, eq=False)
class Accuracy:
    """The estimated `errors` at the ascending `times`, each relative to its entry of `scales`.

    The promise measures an error against max(‖X(t)‖, `floor`). `monotone` says that this never
    falls, so that no norm needs computing between the times.
    """

    times: Vector
    errors: Vector
    scales: Vector
    floor: float
    monotone: bool

    def at(self, t: float, norm: Callable[[float], float], steady_floor: float = 0.0) -> float:
        """Return the estimated error at t, on the scale of `tol`. `norm(t)` gives ‖X(t)‖.

        At infinity, `steady_floor` takes the place of `floor`.
        """
        after = int(np.searchsorted(self.times, t))
        if self.times[after] == t and self.monotone:
            return float(self.errors[after])
        near = slice(after if self.times[after] == t else after - 1, after + 1)
        error = float(self.errors[near].max())
        if self.monotone:
            return error
        # X may pass close to zero between two checks, while its error does not.
        scale = max(norm(t), self.floor if t < np.inf else steady_floor)
        return max(error, float(ratio(error * self.scales[near].min(), scale))) if error else 0.0


def check_times(times: Vector, fastest: float) -> Vector:
    """Return where to check a solution that is wanted at the ascending `times`, and between.

    These are the ends, infinity if it is wanted, and the powers of 4 from the time scale
    `fastest` on, which doubling reaches for free.
    """
    finite = times[np.isfinite(times)]
    positive = finite[finite > 0]
    if not positive.size:
        return times
    first, last = positive[0], positive[-1]
    low = math.floor(math.log(min(first, fastest), 4))
    powers = 4.0 ** np.arange(low, math.ceil(math.log(last, 4)))
    return np.unique([*powers[powers < last], times[0], first, last, times[-1]])


def promised_scales(grid: Vector, norms: Vector, floor: float, strict: Vector) -> Vector:
    """Return what the error at each time of the `grid` is measured against.

    At the `strict` times, that is the promise's own scale. The others only stand for their
    neighbourhood, where a chance zero of X must not count: they take the largest norm so far.
    """
    own = np.where(np.isfinite(grid), np.maximum(norms, floor), norms)
    return np.where(np.isin(grid, strict), own, np.maximum.accumulate(own))
