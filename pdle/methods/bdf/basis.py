"""One orthonormal L for all the X = L D Lᴴ that a step works with, and the step's equation."""

from dataclasses import dataclass
from itertools import islice

import numpy as np

from pdle.algebraic.adi_steps import Residual, iterate
from pdle.algebraic.shifts import Shifts
from pdle.dense.arrays import EPS, Matrix, Vector, adjoint, frobenius, hermitian_part, largest
from pdle.parallel.block import Basis
from pdle.parallel.collective import decide
from pdle.parallel.layout import Layout
from pdle.parallel.lowrank import LowRank

MOST_POLES = 400
"""A step fails if ADI needs more than this."""


@dataclass(frozen=True, eq=False)
class FrozenEquation:
    """X' = F X + X Fᴴ + G diag(weights) Gᴴ at one time, with the `shifts` of F's pencil."""

    shifts: Shifts
    G: Matrix
    weights: Vector


class CommonBasis:
    """The local rows of L, which grows as corrections need it. Every method is collective.

    With one L, a combination of past values is one of their cores D. A core that is older than the
    last columns of L is short, and stands for itself `padded` with zeros.
    """

    def __init__(self, L: Matrix, layout: Layout) -> None:
        self.L, self.layout = L, layout

    @property
    def dimension(self) -> int:
        """The number of columns of L."""
        return self.L.shape[1]

    def product(self, D: Matrix) -> LowRank:
        """Return L D Lᴴ."""
        L = Basis(self.L[:, : len(D)], self.layout)
        return LowRank._of(L, hermitian_part(D), L)

    def correction(
        self, frozen: FrozenEquation, alpha: float, guess: Matrix, slope: Matrix, slack: float
    ) -> Matrix | None:
        """Return the core of Δ with slope + alpha·Δ = X' at X = guess + Δ, or None if ADI fails.

        The error is about `slack`. The residual of a good guess is small and of low rank, so ADI
        has a few digits to find on a few columns, where X itself would need all on all.
        """
        tracker = frozen.shifts.pencil.tracker
        with tracker.phase("residual"):
            W, signs, residual, allowed = self._residual(frozen, guess, slope, alpha * slack)
        change = np.zeros((0, 0))
        if not len(signs):
            return change if np.isfinite(residual) else None
        unit, target = residual / alpha, allowed / residual
        steps = iterate(
            frozen.shifts, Residual(W * np.sqrt(alpha), signs), alpha / 2, target * alpha
        )
        for Z, Z_signs, residual, _ in islice(steps, MOST_POLES):
            with tracker.phase("compress"):
                size = largest(self.layout.norms(Z))
                self.L = widened(self.L, Z, self.layout, target / (4 * size + 1e-300))
                C = self.layout.inner(self.L, Z)
                change = padded(change, len(C)) + (C * Z_signs) @ adjoint(C)
            if residual <= target * alpha:
                return unit * change
        return None

    def pruned(self, cores: list[Matrix], slack: float) -> list[Matrix]:
        """Drop the directions in which no core exceeds `slack`, and return the cores anew."""
        cores = [padded(D, self.dimension) for D in cores]
        U = decide(self.layout.comm, _common_range, cores, slack)
        self.L = self.L @ U
        return [hermitian_part(adjoint(U) @ D @ U) for D in cores]

    def _residual(
        self, frozen: FrozenEquation, guess: Matrix, slope: Matrix, allowed: float
    ) -> tuple[Matrix, Vector, float, float]:
        """Return W, signs and r with X'(guess) − slope ≈ r W S Wᴴ, and how far that is true."""
        pencil, layout = frozen.shifts.pencil, self.layout
        L = self.L[:, : len(guess)]
        drift = pencil.lift(pencil.apply_A(L @ guess))
        lengths = layout.norms(frozen.G)
        loads = np.hstack([drift, frozen.G * (frozen.weights * lengths)])
        unit = layout.max(largest(loads)) or 1.0
        if not layout.all(np.isfinite(loads).all()):
            return L[:, :0], np.zeros(0), np.inf, allowed
        loads /= unit
        allowed = max(allowed, 2 * EPS * unit * frobenius(layout.norms(loads)))
        Q = widened(self.L, loads, layout, allowed / unit / 2)
        T, C = layout.inner(Q, drift), layout.inner(Q, frozen.G)

        def decompose() -> tuple[Vector, Matrix]:
            R = padded(T, len(T))
            R = R + adjoint(R) + (C * frozen.weights) @ adjoint(C) - padded(slope, len(T))
            return np.linalg.eigh(R)

        values, U = decide(layout.comm, decompose)
        norm, kept = largest(values), np.abs(values) > allowed
        W = Q @ (U[:, kept] * np.sqrt(np.abs(values[kept]) / norm))
        return W, np.sign(values[kept]), norm, allowed


def padded(D: Matrix, size: int) -> Matrix:
    """Return D with zeros appended until it is `size` square."""
    if D.shape == (size, size):
        return D
    whole = np.zeros((size, size), D.dtype)
    whole[: D.shape[0], : D.shape[1]] = D
    return whole


def widened(L: Matrix, W: Matrix, layout: Layout, floor: float) -> Matrix:
    """Return the orthonormal L with new last columns, so that it spans W to `floor`. Collective.

    W is mostly within a few digits of `floor`, so Gram matrices will do, which resolve six each.
    The QR factorisations of `parallel.compression.widened` would slow a step by half.
    """
    floor = max(floor, 2 * EPS * largest(layout.norms(W)))
    new = L
    while W.shape[1] and L.shape[1] < layout.n:
        W = W - new @ layout.inner(new, W)
        sizes, U = _singular_pairs(W, layout)
        resolved = 1e-6 * sizes[-1]
        clear = np.flatnonzero(sizes > max(floor, resolved))[L.shape[1] - layout.n :]
        if not clear.size:
            break
        new = W @ (U[:, clear] / sizes[clear])
        for _ in range(2):
            new = new - L @ layout.inner(L, new)
            again, R = _singular_pairs(new, layout)
            new = new @ (R[:, again > 1e-3] / again[again > 1e-3])
            if not new.shape[1] or again[0] > 0.7:
                break
        L = np.hstack([L, new])
        if floor >= resolved:
            break
        W = W @ np.delete(U, clear, axis=1)
    return L


def _singular_pairs(W: Matrix, layout: Layout) -> tuple[Vector, Matrix]:
    gram = layout.inner(W, W)
    values, U = decide(layout.comm, lambda: tuple(np.linalg.eigh(gram)))
    return np.sqrt(values.clip(0)), U


def _common_range(cores: list[Matrix], slack: float) -> Matrix:
    stacked = np.vstack(cores) / np.sqrt(len(cores))
    unit = largest(stacked) or 1.0
    _, sizes, right = np.linalg.svd(np.linalg.qr(stacked / unit, mode="r"))
    return adjoint(right[unit * sizes > slack])
