"""The error of a projection as it is reported: the bound, and what rounding adds. Collective."""

from typing import NamedTuple

import numpy as np

from pdle.dense.accuracy import Accuracy
from pdle.dense.arrays import Matrix, Vector
from pdle.krylov import rounding
from pdle.krylov.bound import Shares, error_shares
from pdle.krylov.cells import Cells, Hypotheses
from pdle.krylov.projection import Projection

NEAR_ROUNDING = 30.0
"""Within this factor of what rounding adds to the bound, a stall is put down to rounding."""

STALL = 10.0
"""A bound has stalled if a step lessens it by less than this factor."""


class Errors(NamedTuple):
    """The `errors` by interval, and whether they are mostly rounding.

    `shares` are what further solves can remove, by side, term and cell. If those are to act on
    rounding errors, rank 0 has the `filtered` residuals by side and cell.
    """

    errors: Vector
    is_rounding: bool
    shares: Matrix
    filtered: list[list[Matrix]] | None
    is_worth_measuring: bool = False


class Estimator:
    """Estimates at the ascending `times` and between them. Rank 0 has the last one's `cells`.

    `truncation` is the bound on all but rounding. Once that is small enough, further solves act on
    rounding errors. R then loses the low rank that told the two apart, so the figure is kept.
    An error at infinity counts against no less than `steady_floor`.
    """

    def __init__(self, projection: Projection, times: Vector, early: float = 0.0) -> None:
        self._projection, self._times, self.truncation = projection, times, np.inf
        self._floor, self._early = projection.equation.start.norm(), early
        self.steady_floor = 0.0
        self._is_monotone = projection.equation.is_monotone
        self._filters = [rounding.Filters(space.basis) for space in projection.spaces]
        self._on_root = projection.on_root
        self.cells: Cells

    def estimate(self, tol: float, is_bound: bool) -> Errors:
        """Return the errors of the last projection, but for those of solving the small equation.

        They are the bound, unless rounding keeps that above `tol`. Then its effect is measured.
        """
        known = [space.hypotheses for space in self._projection.spaces]
        shares = self._on_root(self._shares, known, is_bound)
        bound, lasting, truncation = (X.sum(axis=(1, 2, 3)) for X in shares)
        truncation = truncation.clip(max=self.truncation if self.truncation <= tol / 2 else np.inf)
        is_rounding = bool(truncation.max() < np.inf) and bool(
            truncation.max() <= NEAR_ROUNDING * (bound - truncation).max()
        )
        is_certified = self._projection.is_certified
        # R's rank tells truncation from rounding only roughly, and only a certificate needs that.
        may_measure_all = not is_certified and lasting.max() < tol and truncation.max() > tol / 2
        may_measure_all = may_measure_all and (is_rounding or self._has_stalled(bound.max()))
        if not is_bound:
            return Errors(bound, is_rounding, shares.truncation.max(axis=0), None, may_measure_all)
        self.truncation, errors = float(truncation.max()), bound
        is_enough = is_certified and bound.max() <= tol / 1.5  # the small equation needs the rest
        is_small = self.truncation <= max(tol / 2, bound.max() / NEAR_ROUNDING)
        if may_measure_all or (is_small and not is_enough):
            filtered, measured = self._measure(may_measure_all)
            # The solves apply F, and e^{τH} is in the measurement, so H need not stand in for F.
            seen, K = measured.sum(axis=(1, 2, 3)), max(side.transient for side in known)
            if may_measure_all and (lasting + K * seen).max() <= tol / 1.5:
                truncation = (K - 1) * seen
            errors = np.minimum(bound, truncation + lasting + seen)
            errors = errors if is_certified else np.maximum(errors, seen)
            if self.truncation <= tol / 2:
                is_of_use = seen.max() > max(tol / 4, lasting.max())
                return Errors(errors, True, measured.max(axis=0) * is_of_use, filtered)
        return Errors(errors, is_rounding or is_enough, shares.truncation.max(axis=0), None)

    def of_small_equation(self, tol: float) -> Vector:
        """Return the rounding errors that `estimate` leaves out."""
        bases = [space.basis for space in self._projection.spaces]
        locked = [basis.locked_sketch() for basis in bases]
        errors = self._on_root(lambda: rounding.of_small_equation(self.cells, bases, locked, tol))
        for side, drift in enumerate(basis.drift() for basis in bases):
            if drift is not None:
                errors += self._on_root(lambda *of: rounding.of_drift(self.cells, *of), side, drift)
        if self._times[0] == 0:  # the bound covers what V misses of X0 only from there on
            initial = slice(len(self._projection.equation.forcing.core), None)
            errors[0] += 2 / len(bases) * sum(basis.missed(initial) for basis in bases)
        return errors

    def accuracy(self, errors: Vector) -> tuple[Accuracy, Vector]:
        """Return the accuracy that errors by interval stand for, and the errors at the times."""

        def compute() -> tuple[Accuracy, Vector]:
            accuracy = self.cells.intervals.accuracy(errors, self._is_monotone)
            norm = self.cells.equation.norm_at
            return accuracy, np.array(
                [accuracy.at(t, norm, self.steady_floor) for t in self._times]
            )

        return self._on_root(compute)

    def _shares(self, known: list[Hypotheses], is_bound: bool) -> Shares:
        projection, small = self._projection, self._projection.small
        floor = small.norm(small.core(self._early)) if self._early else self._floor
        self.cells = Cells(small, known, self._times, (floor, self.steady_floor), is_bound)
        sides = zip(small.sides, projection.spaces, projection.residuals, strict=True)
        residuals, noises = zip(*(rounding.noise(p, s.basis, R) for p, s, R in sides), strict=True)
        return error_shares(self.cells, residuals, noises)

    def _has_stalled(self, bound: float) -> bool:
        """Tell whether the bound hardly falls, and amplified rounding has cost R its low rank."""
        projection = self._projection
        if not projection.history or bound < projection.history[-1][1] / STALL:
            return False

        def excess() -> float:
            sides = zip(projection.small.sides, projection.residuals, strict=True)
            return max(own.excess_rank(R[:, : len(own.H)]) for own, R in sides)

        return self._on_root(excess) > NEAR_ROUNDING * rounding.MOST_NOISE

    def _measure(self, both_ends: bool) -> tuple[list[list[Matrix]], Matrix]:
        """Return on rank 0 the filtered residuals by side and cell, and the shares they show."""
        projection, filtered = self._projection, []
        widths = self._on_root(lambda: self.cells.ends - self.cells.starts)
        slowest = 1 / min(widths[widths < np.inf].max(), projection.horizon)
        sketches = [
            filters.sketches(max(space.origin, space.growth.abscissa), slowest)
            for filters, space in zip(self._filters, projection.spaces, strict=True)
        ]

        def shares() -> Matrix:
            parts: list[Matrix] = []
            for pencil, found in zip(projection.small.sides, sketches, strict=True):
                residuals = [*map(pencil.residual, found.values())]
                if pencil.gauges.size:
                    gauges = pencil.gauges.repeat(rounding.FILTER_WIDTH)[:, None]
                    residuals = [gauges * R for R in residuals]
                nearest = np.searchsorted(list(found), 1 / widths).clip(max=len(found) - 1)
                filtered.append([residuals[i] for i in nearest])
                by_offset = dict(zip(found, residuals, strict=True))
                parts.append(rounding.measured(self.cells, len(parts), by_offset, both_ends))
            return np.stack(parts, axis=1)

        return filtered, self._on_root(shares)
