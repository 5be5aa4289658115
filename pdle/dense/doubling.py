"""Scaling and doubling: Y(2h) = Y(h) + e^{hA} Y(h) e^{hB}.

It needs no eigenvectors, no stability and no algebraic solution, and nothing in it grows faster
than the solution does. For a Gramian, see Stillfjord and Tronarp, "Computing the matrix exponential
and the Cholesky factor of a related finite horizon Gramian".
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path

from pdle.dense.arrays import (
    Matrix,
    Vector,
    adjoint,
    binary_unit,
    hermitian_part,
    largest,
    norm_bound,
)
from pdle.dense.series import sylvester

MOST_LEVELS = 200
"""A mode that has not decayed after 2²⁰⁰ of the fastest time scale is taken not to decay."""

GRADED_SIZE, DEEPEST = 200, 16
"""In a matrix up to this size, a state this many couplings from the source keeps its own digits."""


class Exponential(NamedTuple):
    """e^{hA} as diag(ones) + rest, with each diagonal entry measured from the nearer of 0 and 1.

    Held whole, the entry 1 + hλ of a slow mode would lose the digits of λ, and every squaring
    would double the loss. Held as e^{hA} − I, the entry of a decayed mode would lose its own.
    """

    ones: Vector
    rest: Matrix

    @classmethod
    def of(cls, hA: Matrix, depth: int = 0) -> "Exponential":
        """Return e^{hA} by Taylor's series, for a small ‖hA‖ and entries up to this `depth`.

        Horner's rule runs in (hA)³, as in the Paterson–Stockmeyer scheme, which halves the work.
        """
        square = hA @ hA
        cube, rest = square @ hA, None
        for k in reversed(range(0, _powers(norm_bound(hA), depth).start, 3)):
            higher = cube if rest is None else cube + cube @ rest
            rest = (hA + (square + higher / (k + 3)) / (k + 2)) / (k + 1)
        assert rest is not None
        return cls(np.ones(len(hA)), rest)

    def squared(self) -> "Exponential":
        """Return e^{2hA}."""
        return self.recentred(self.rest @ self.rest + (self.ones[:, None] + self.ones) * self.rest)

    def recentred(self, rest: Matrix) -> "Exponential":
        """Return diag(ones) + `rest`, measured anew from 0 or 1. That overwrites `rest`."""
        ones = (np.abs(self.ones - 1 + rest.diagonal()) < 0.5).astype(float)
        rest[np.diag_indices_from(rest)] += self.ones - ones
        rest[np.abs(rest) < 1e-150] = 0  # their products would be subnormal, and those are slow
        return Exponential(ones, rest)

    def scaled(self, factor: float) -> "Exponential":
        """Return factor · e^{hA}."""
        return Exponential(np.zeros_like(self.ones), factor * self.whole)

    def times(self, Y: Matrix) -> Matrix:
        """Return e^{hA} Y."""
        return self.rest @ Y + self.ones[:, None] * Y

    @property
    def whole(self) -> Matrix:
        """e^{hA} as one array."""
        return self.rest + np.diag(self.ones)

    @property
    def size(self) -> float:
        """About the largest entry."""
        return max(largest(self.ones), largest(self.rest))


class Level(NamedTuple):
    """One step h of the equation: Y(t + h) = forced + left Y(t) rightᴴ.

    `h` is NaN where `left` and `right` are the exponentials only up to factors that cancel.
    """

    left: Exponential
    right: Exponential
    forced: Matrix
    h: float = math.nan

    def advance(self, Y: Matrix) -> Matrix:
        """Return Y(t + h) from Y(t)."""
        return self.forced + adjoint(self.right.times(adjoint(self.left.times(Y))))

    def doubled(self) -> "Level":
        """Return the step 2h."""
        left, h = self.left.squared(), 2 * self.h
        right = left if self.right is self.left else self.right.squared()
        if 0 < min(left.size, right.size) < 1e-40 * max(left.size, right.size):
            # Only the product counts: one side may grow past overflow while the other decays.
            balance = 2.0 ** round((math.log2(right.size) - math.log2(left.size)) / 2)
            left, right, h = left.scaled(balance), right.scaled(1 / balance), math.nan
        forced = self.advance(self.forced) if self.forced.any() else self.forced
        return Level(left, right, forced, h)

    @property
    def is_last(self) -> bool:
        """Whether longer steps are the same, for all has decayed or overflowed."""
        return not 0 < self.left.size * self.right.size < 1e305


@dataclass(frozen=True, eq=False)
class Doubling:
    """The solution of Y' = A Y + Y B + C with Y(0) = D, where None is zero.

    B = None stands for Aᴴ with Hermitian C and D, and halves the work.
    """

    A: Matrix
    B: Matrix | None
    C: Matrix
    D: Matrix | None = None

    def __reduce__(self) -> tuple[type, tuple[Matrix | None, ...]]:
        """Send only the equation to other ranks. The levels stay where they were computed."""
        return Doubling, (self.A, self.B, self.C, self.D)

    def at(self, t: float) -> Matrix:
        """Return Y(t), which is not finite if it overflows or if t = ∞ has no steady state."""
        return self._from(self.D, t)

    def exponential(self, side: int, h: float) -> Exponential | None:
        """Return e^{hA}, or on side 1 e^{hBᴴ}, for a power of two h, if doubling forms it."""
        with np.errstate(all="ignore"):
            level = self._level(max(round(math.log2(h) - math.log2(self._step)), 0))
        return (level.left, level.right)[side] if level.h == h else None

    def _from(self, D: Matrix | None, t: float) -> Matrix:
        with np.errstate(all="ignore"):
            Y = self._steady_state() if t == np.inf else self._transient(D, float(t))
            return hermitian_part(Y) if self.B is None else Y

    def _transient(self, D: Matrix | None, t: float) -> Matrix:
        # The step is a power of two, so the binary digits of t name the levels exactly.
        steps, remainder = divmod(t, self._step)
        # An entry of depth d grows at the rate d/t, and later the norm stands for that too.
        depth = sum(self._depths)
        Y = self._series(D, remainder, depth if t * self._norm < depth else 0)
        for j, digit in enumerate(reversed(f"{int(min(steps, 1e308)):b}")):
            if digit == "1":
                level = self._level(j)
                if level.is_last:
                    return level.forced if level.left.size * level.right.size == 0 else Y * np.nan
                Y = level.advance(Y) if Y.any() else level.forced
        return Y

    def _steady_state(self) -> Matrix:
        for j in range(MOST_LEVELS):
            level = self._level(j)
            if level.left.size * level.right.size < 1e-40:
                return level.forced
        return self.C * np.nan

    @cached_property
    def _norm(self) -> float:
        return norm_bound(self.A) + norm_bound(self.A if self.B is None else self.B)

    @cached_property
    def _depths(self) -> tuple[int, int]:
        left = depth_of(self.A)
        return left, left if self.B is None else depth_of(self.B)

    @cached_property
    def _step(self) -> float:
        return 2.0 ** math.floor(-2 - math.log2(max(self._norm, 1e-300)))

    @cached_property
    def _ladder(self) -> list[Level]:
        h, depths = self._step, self._depths
        left = Exponential.of(h * self.A, depths[0])
        right = left if self.B is None else Exponential.of(h * adjoint(self.B), depths[1])
        return [Level(left, right, self._series(None, h, sum(depths)), h)]

    def _level(self, j: int) -> Level:
        ladder = self._ladder
        while len(ladder) <= j and not ladder[-1].is_last:
            ladder.append(ladder[-1].doubled())
        return ladder[min(j, len(ladder) - 1)]

    def _series(self, start: Matrix | None, h: float, depth: int) -> Matrix:
        """Return Y(h) from Y(0) = start by Taylor's series, for h up to the step."""
        change = slope = h * self.C + (self._operator(start, h) if h and start is not None else 0)
        for k in _powers(h * self._norm, depth):
            change = slope + self._operator(change, h / k)
        return change if start is None else start + change

    def _operator(self, Y: Matrix, h: float) -> Matrix:
        """Return h (A Y + Y B)."""
        return sylvester(h * self.A, None if self.B is None else h * self.B, Y)


def remembered(flow: Doubling, start: Matrix | None) -> Callable[[float], Matrix]:
    """Return t ↦ Y(t) from Y(0) = `start`, which keeps its values and goes on from them.

    A time takes a step for each binary digit. If all but its first are known, it takes one.
    """
    known: dict[float, Matrix] = {}

    def at(t: float) -> Matrix:
        if t not in known:
            first = binary_unit(t)
            goes_on = 0 < t < np.inf and t > first and t - first in known
            known[t] = flow._from(known[t - first], first) if goes_on else flow._from(start, t)
        return known[t]

    return at


def depth_of(A: Matrix) -> int:
    """Return the highest power of A in which an entry is first other than zero.

    In a chain of integrators, the state at that depth d is of the size tᵈ/d!. A series that stops
    by the norm loses it, though in its own unit it may be as large as any.
    """
    if len(A) > GRADED_SIZE or A.all():
        return 0
    if len(A) <= 2 * DEEPEST:
        return len(A) - 1  # a short path may be too weak to matter
    distances = shortest_path(csr_array(A != 0), unweighted=True)
    return min(int(distances[np.isfinite(distances)].max()), DEEPEST)


def _powers(norm: float, depth: int) -> range:
    """Return the powers after the first that an exponential series needs, last first.

    An entry whose series starts at the power `depth` needs as many from there on.
    """
    count, bound = 1, 1.0
    while (bound := bound * norm / (count + 1)) > 1e-18:
        count += 1
    return range(count + depth, 1, -1)
