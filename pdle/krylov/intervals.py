"""The intervals of time on which the error is checked, and what it counts against on each.

Nothing here communicates.
"""

from collections.abc import Callable, Iterator

import numpy as np

from pdle.dense.accuracy import Accuracy
from pdle.dense.arrays import Matrix, Vector, binary_unit, ratio

GAP = 1 / 8
"""The share of the horizon that a gap after t = 0 takes at most."""


class Intervals:
    """The m-th reaches from `checks[m − 1]` to `checks[m]`, which are `edges` of cells or `times`.

    The first of the ascending `times`, and infinity, stand alone. `norm(t)` is ‖X̂(t)‖, which grows
    at no more than the rate `growth`. An error counts against no less than the `floors`, of which
    the first is for finite times, as a rule ‖X0‖, and the second for infinity.

    The blocks of q and q' vanish at different rates as t → 0. So an equation `with_gap` is checked
    from t = 0 only after one.
    """

    def __init__(
        self,
        edges: Vector,
        times: Vector,
        norm: Callable[[float], float],
        floors: tuple[float, float],
        growth: float,
        with_gap: bool,
    ) -> None:
        floor, steady_floor = floors
        first, last = times[0], times[np.isfinite(times)].max(initial=times[0])
        if with_gap and not first and last:
            first = min(times[1], last * GAP)
        self._first, self._last, self._floor = first, last, floor
        between = edges[(edges > first) & (edges < last)]
        self.checks = checks = np.unique([times[0], first, *between, last, times[-1]])
        # Y comes for free at the edges, so the one before stands for a time, unless X grows fast.
        before, near = edges[np.searchsorted(edges, checks, "right") - 1], _cut(checks, growth)
        norms, proxies = [], np.where((before > 0) & (growth * last < 1), before, near)
        for t, s in zip(checks, proxies, strict=True):
            size = norm(s) if t <= edges[-1] else np.inf
            norms.append(norm(t) if 1e250 < size < np.inf else size)  # X(t) itself may overflow
        self.overflows = ~(np.array(norms) < 1e300)
        self.samples = near[~self.overflows]
        """Times next to the checks before an overflow, at which doubling takes few steps."""
        self._starts = np.where(np.isin(checks, (first, np.inf)), checks, np.r_[0, checks[:-1]])
        self._starts[0] = times[0]
        # A chance zero of X must not count here. `Accuracy` minds it where X is asked for.
        highest = np.maximum.accumulate(np.maximum(norms, floor))
        self._highest = np.where(checks < np.inf, highest, np.maximum(norms, steady_floor))
        # In the first cell X and its error both grow as t does, X to within a factor of 2.
        earlier = np.where(checks <= edges[1], highest / 2, np.r_[highest[0], highest[:-1]])
        self._scales = np.where(self._starts == checks, self._highest, earlier)

    def __iter__(self) -> Iterator[tuple[int, float, float]]:
        """Yield the number and the two ends of each interval before X overflows."""
        for m in np.flatnonzero(~self.overflows):
            yield int(m), self._starts[m], self.checks[m]

    def count_by_blocks(
        self, edges: Vector, norms: Callable[[float], list[float]], has_initial: bool
    ) -> Vector:
        """Count errors against the own largest norms so far of q and q', from their `norms(t)`.

        Return the gauges that bring the blocks to one size, in which errors are to be measured.
        """
        earliest = 0.0 if has_initial else self._first  # X0 may peak at any time
        alone = self.checks[np.isin(self.checks, (self._first, np.inf)) & ~self.overflows]
        samples = np.union1d(edges[(edges >= earliest) & (edges < self._last)], alone)
        peaks = np.maximum.accumulate([np.zeros(2), *map(np.array, map(norms, samples))])
        squares = np.nan_to_num(peaks[-1].max() / peaks[-1], nan=1, posinf=1)
        least = (peaks * squares).min(axis=1)[np.searchsorted(samples, self._starts, "right")]
        self._scales = np.minimum(self._scales, np.where(self.checks > 0, least, np.inf))
        return np.sqrt(squares)

    def relative(self, errors: Matrix) -> Matrix:
        """Return errors that are given by interval on the scale of `tol`."""
        return ratio(np.where(self.overflows, 0.0, errors.T), self._scales).T

    def accuracy(self, errors: Vector, is_monotone: bool) -> Accuracy:
        """Return the accuracy that these relative errors stand for."""
        errors = errors / (1 - errors.clip(max=0.5))  # the scales are norms of X̂, not of X
        errors = np.where(self.overflows, np.inf, errors)
        times, scales = self.checks, self._highest
        if self._first > times[0]:
            times, errors = np.insert(times, 1, self._first / 2), np.insert(errors, 1, np.inf)
            scales = np.insert(scales, 1, scales[1])
        return Accuracy(times, errors, scales, self._floor, is_monotone)


def _cut(times: Vector, growth: float) -> Vector:
    """Return the times without the binary digits that are below a sixteenth of their cell."""
    units = [binary_unit(t / max(growth * t, 1) / 16) for t in times.clip(1e-300, 1e300)]
    return times - np.fmod(np.where(times < np.inf, times, 0), units)
