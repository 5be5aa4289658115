"""How much the readings a x can show of a motion e^{τF} x, whatever x is. All is collective.

A priori ‖a e^{τF} x‖ ≤ κ ‖a‖ e^{ωτ} ‖x‖, as if x lay in the worst mode. ADI does better. With
d = σ − α > 0 and T = I − 2d (σ − F)⁻¹,

    ∫₀^∞ ‖a e^{τ(F − α)} x‖² dτ = 2d ‖a (σ − F)⁻¹ x‖² + ∫₀^∞ ‖a e^{τ(F − α)} T x‖² dτ.

So each pole measures a part, and leaves to the worst case only T x, in which what is damped has
faded and what is not has stayed. The poles act on random probes of the adjoint, so that their work
serves every later residual. Locked modes are left out throughout.
"""

from functools import cached_property

import numpy as np

from pdle.dense.arrays import Matrix, Vector, largest
from pdle.krylov import poles
from pdle.krylov.basis import Sketch
from pdle.krylov.riccati.residual import MARGIN, PROBES, Beyond
from pdle.krylov.space import Space

ROWS = 24
"""So many random combinations stand for a reading that has a row for each unknown."""


class Readings:
    """What the loop feeds back, x, each block of x, and for a gain M x and `weighted`ᴴ x.

    The loop has a row for each column of the `outputs` Cᴴ, scaled to the norm 1. Modes that are
    locked from the right alone are fed by the others, which is a feedback too.
    """

    def __init__(
        self, space: Space, outputs: Matrix, weighted: Matrix | None, horizon: float
    ) -> None:
        basis, inner = space.basis, space.basis.inner
        self._space, self._horizon, self._weighted = space, horizon, weighted
        self._layout, self._dual = basis.layout, space.pencil.adjoint()
        self._discount = max(space.growth.abscissa, 0) + 0.5 / horizon
        self._U = basis.V[:, : basis.locked].copy()
        self._tests = inner.tests(self._U) if basis.locked else self._U
        self.sweeps = self._steps = 0
        self._probes: Matrix
        if basis.locked and not (inner.is_mass or inner.is_diagonal):
            feed = self._dual.apply_A(self._tests)
            feed = feed - inner.weight(self._U) @ self._layout.inner(self._U, feed)
            outputs = np.hstack([outputs, feed])
        self._sizes = self._layout.norms(self._scaled(outputs))
        self._loop = outputs / np.where(self._sizes > 0, self._sizes, 1)

    @cached_property
    def beyond(self) -> Beyond:
        """What is known a priori."""
        space, basis, layout = self._space, self._space.basis, self._layout
        norms = [self._norm(self._loop), basis.inner.stretch, *basis.stretches]
        if self._weighted is not None:  # ‖M x‖₂² ≤ ‖M‖∞ Σ cⱼ |xⱼ|², with the column sums cⱼ of |M|
            M = space.pencil.matrices[1]
            sums = M.row_sums, M.H.row_sums * self._spreads**2
            norms.append(np.prod([np.sqrt(layout.max(largest(X))) for X in sums]))
            norms.append(self._norm(self._weighted))
        is_proved = space.growth.is_proved or space.pencil.is_hermitian
        transient = 1.0 if basis.locked or is_proved else space.hypotheses.transient
        known = space.growth.abscissa, transient, is_proved, basis.locked
        return Beyond(*known, np.array(norms), self._sizes, self._discount)

    @property
    def solves_a_sweep(self) -> int:
        """What one step with each pole costs."""
        return len(self._shifts) * PROBES * (len(self.beyond.norms) + 1)

    def sweep(self, count: int) -> None:
        """Take `count` more steps with each pole.

        By Horner's rule, a probe's covariance gains the measured part at each step.
        """
        S = self._probes if self.sweeps else self._first_probes()
        for shift in np.repeat(self._shifts, count).tolist():
            d, rng = shift - self._discount, np.random.default_rng(self._steps)
            fresh = [Z @ rng.standard_normal((Z.shape[1], PROBES)) for Z in self._states]
            loads = np.sqrt(2 * d) * np.hstack([*fresh, 0 * fresh[0]]) - 2 * d * S
            S = self._unlocked(S + self._dual.resolvent(shift, loads))
            self._steps += 1
        self._probes = S
        self.sweeps += count

    def sketches(self) -> list[Sketch]:
        """Return those of each reading's measured part and then of T x, if there was a sweep."""
        if not self.sweeps:
            return []
        basis = self._space.basis
        whole = basis.probes(self._probes * (MARGIN / np.sqrt(PROBES))).sketch(basis)
        return list(map(Sketch, *(np.vsplit(X, len(self._states) + 1) for X in whole)))

    @cached_property
    def _shifts(self) -> Vector:
        """The poles of the space's lattice, from the slowest rate that matters to the fastest."""
        space, fastest = self._space, self._space.basis.fastest
        unit = poles.LEAST / self._horizon or fastest
        slowest = 4 / self._horizon or -space.growth.abscissa
        ends = np.array([slowest, max(slowest, fastest)]) / unit
        low, high = np.round(np.log(ends) / np.log(poles.SPACING))
        return space.origin + unit * poles.SPACING ** np.arange(low, high + 1)

    @cached_property
    def _states(self) -> list[Matrix]:
        """M⁻ᴴ aᴴ for each reading."""
        S = self._layout.random(ROWS, seed=8) / np.sqrt(ROWS)
        rows = [self._loop, S, *(S * block[:, None] for block in self._space.basis.blocks)]
        if self._weighted is not None:
            rows += [self._dual.apply_M(S), self._weighted]
        return [self._unlocked(self._dual.lift(X)) for X in rows]

    def _first_probes(self) -> Matrix:
        S = self._unlocked(self._space.basis.inner.probes(self._layout.random(PROBES, seed=9)))
        return np.pad(S, ((0, 0), (PROBES * len(self._states), 0)))

    def _unlocked(self, S: Matrix) -> Matrix:
        if not self._U.shape[1]:
            return S
        return S - self._tests @ self._layout.inner(self._space.pencil.apply_M(self._U), S)

    @cached_property
    def _spreads(self) -> Vector:
        """An s with ‖x / s‖₂ ≤ ‖x‖ over the unknowns with mass, and zero on the others."""
        basis, inner = self._space.basis, self._space.basis.inner
        spreads = np.full(self._layout.count, inner.stretch)
        for block, stretch in zip(basis.blocks, basis.stretches, strict=True):
            spreads[block] = stretch
        if inner.is_mass or inner.is_diagonal:
            spreads = 1 / inner.scales
        return np.where(self._space.pencil.matrices[1].H.row_sums > 0, spreads, 0)

    def _norm(self, rows: Matrix) -> float:
        """Return a bound on the norm of the reading `rows`ᴴ x."""
        X = self._scaled(rows)
        unit = self._layout.max(largest(X)) or 1.0
        return unit * np.sqrt(largest(np.linalg.eigvalsh(self._layout.inner(X / unit, X / unit))))

    def _scaled(self, rows: Matrix) -> Matrix:
        """Return columns whose lengths bound those of some readings, per unit of ‖x‖."""
        if self._dual.has_constraints:
            rows = self._dual.apply_M(self._dual.lift(rows))
        return rows * self._spreads[:, None]
