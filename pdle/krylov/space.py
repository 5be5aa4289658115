"""The rational Krylov space of one side, with the solves that are to extend it. Collective."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np

from pdle.dense.arrays import EPS, Matrix
from pdle.errors import ConvergenceError
from pdle.krylov.basis import KrylovBasis, Sketch
from pdle.krylov.cells import Hypotheses
from pdle.krylov.modes import modes_beyond
from pdle.krylov.stability import Growth, transient_growth
from pdle.parallel.block import Block
from pdle.runtime import stages

# A new column that leaves the space by less than this is what is left of its own rounding errors.
DEFLATION = 1e-11

# Drop tolerance of the pivoted Cholesky factorisation of the new columns' Gram matrix. A column
# that adds less to the others would enter the basis as amplified rounding error.
DROP_TOLERANCE = 1e-2

# With 32 Gaussian probes, a sketch is below a third of a Frobenius norm with probability < 1e-9.
PROBES, MARGIN = 32, 3.0


class Solve(NamedTuple):
    """(shift · M − A)⁻¹ (A V G − M V HG)."""

    shift: float
    G: Matrix
    HG: Matrix


class Space:
    """A `basis`, the solves that are `planned` for it, and the first of them `solved`."""

    def __init__(self, basis: KrylovBasis, growth: Growth, horizon: float) -> None:
        self.basis, self.pencil, self.growth = basis, basis.pencil, growth.in_norm_of(basis.inner)
        self.planned: list[Solve] = []
        self.solved: list[Matrix] = []
        self._transient = cache(lambda growth: transient_growth(basis.inner, growth, horizon))
        self._unlocked = np.inf  # the abscissa but for the locked modes

    @property
    def origin(self) -> float:
        """The line from which poles are counted."""
        return self.growth.rate

    @property
    def is_proved(self) -> bool:
        """Whether all that the error bound assumes is proved."""
        return self.growth.is_proved and self._unlocked == np.inf

    @property
    def hypotheses(self) -> Hypotheses:
        """What the error bound may assume."""
        abscissa, basis = self.growth.abscissa, self.basis
        return Hypotheses(
            abscissa,
            min(abscissa, self._unlocked),
            basis.locked,
            self.is_proved,
            basis.inner.is_mass,
            basis.inner.stretch,
            basis.fastest,
            self._transient(self.growth),
        )

    def mirror(self, margin: float) -> tuple[float, float]:
        """Return the rate about which spurious Ritz values are mirrored, and where they begin.

        Once the growing modes are locked, no other may grow. Where F amplifies by K, though, Ritz
        values beyond its spectrum stand for that, so they may grow by K² up to the horizon.
        """
        transient = 8 * margin * np.log(self._transient(self.growth)) if margin else 0.0
        if 0 < self._unlocked < self.origin:
            return 0.0, self._unlocked + transient
        return self.origin, self.origin + margin + transient

    def lock(self, horizon: float, share: float = np.inf) -> bool:
        """Lock the modes that grow, or else those too slow for rounding to tell their rates.

        Tell whether that was done, or proved needless. It is not if they have over this `share` of
        the data, or if they are not few.
        """
        basis, pencil, slow = self.basis, self.pencil, np.sqrt(EPS) * self.basis.fastest
        line = 1 / horizon if self.origin > 0 else self.origin - slow
        is_needed = self.growth.abscissa > line and (line > 0 or slow * horizon > 1)
        if not is_needed or not (basis.inner.is_mass or basis.inner.is_diagonal):
            return False
        # An iterative solver may fail this near the spectrum, and the result so far must survive.
        with pencil.tracker.phase("stability"), suppress(ConvergenceError):
            if self.growth.is_proved and pencil.is_bounded_by(line):
                self.growth = self.growth._replace(abscissa=line)
                return True
            if (modes := modes_beyond(pencil, line, basis.loads, share)) is not None:
                if modes[0].shape[1]:
                    basis.lock(*modes)
                self._unlocked = line
                return True
        return False

    def restart(self) -> None:
        """Drop all but the locked modes."""
        self.basis.truncate()
        self.planned = []

    def sketch(self, is_bound: bool) -> Sketch:
        """Return a sketch of the residual. For a bound, the basis has never seen the probes."""
        basis = self.basis
        if basis.guide and not is_bound:
            return basis.guide.sketch(basis)
        width = max(PROBES * is_bound, basis.states.shape[1] + basis.locked + 6)
        S = basis.layout.random(width, seed=100 + basis.dimension * is_bound)
        probes = basis.probes(basis.inner.probes(S * (MARGIN / np.sqrt(width))))
        basis.guide = basis.guide if is_bound else probes
        return probes.sketch(basis)

    def extend(self, rtol: float, least: int, pause: Callable[[], None]) -> int:
        """Do the planned solves, with a `pause` after each, and return by how much the space grew.

        If they add far fewer than `least` columns, Arnoldi's method with the first pole takes their
        place. After several poles, to continue from the last columns would amplify rounding errors.
        """
        basis, pencil, before = self.basis, self.pencil, self.basis.dimension
        if is_arnoldi := 0 < 2 * sum(solve.G.shape[1] for solve in self.planned) <= least:
            self.planned = self.planned[: max(len(self.solved), 1)]
        if pending := self.planned[len(self.solved) :]:
            G, HG = (np.hstack([solve[i] for solve in pending]) for i in (1, 2))
            ends = np.cumsum([solve.G.shape[1] for solve in pending])
            loads = np.hsplit(basis.residual(G, HG), ends[:-1])
            for batch in pencil.solve_in_batches([solve.shift for solve in pending], loads, rtol):
                self.solved += batch
                pause()
        solved, planned, self.solved, self.planned = self.solved, self.planned, [], []
        grown = basis.extend(np.hstack(solved), DEFLATION, DROP_TOLERANCE) if solved else 0
        while grown and is_arnoldi and basis.dimension < before + least:
            last = pencil.apply_M(basis.V[:, -grown:])
            grown = basis.extend(pencil.solve([planned[0].shift], [last], rtol)[0], DEFLATION)
        return basis.dimension - before

    def state(self) -> stages.KrylovSpace:
        """Return what a checkpoint must keep."""
        plan = stages.Plan(
            shifts=np.array([solve.shift for solve in self.planned]),
            G=[solve.G for solve in self.planned],
            HG=[solve.HG for solve in self.planned],
            locked=self.basis.locked,
            growth=np.array([self.growth.rate, self.growth.abscissa, self.growth.is_proved]),
            unlocked=self._unlocked,
        )
        blocks = [Block(X, self.basis.layout) for X in (self.basis.V, *self.solved)]
        return stages.KrylovSpace(blocks=blocks, plan=plan)

    def restore(self, saved: stages.KrylovSpace) -> None:
        """Go on from a `state()`, and take its blocks out of it."""
        blocks = (saved.blocks.pop(0) for _ in range(len(saved.blocks)))
        V, *self.solved = (self.basis.layout.adopt(X.local, X.layout) for X in blocks)
        if (plan := saved.plan) is None:  # V may be orthonormal in another inner product
            self.basis.extend(V, 1e-8)
            return
        self.basis.load(V, plan.locked)
        self.planned = list(map(Solve, plan.shifts.tolist(), plan.G, plan.HG))
        rate, abscissa, is_proved = plan.growth.tolist()
        self.growth, self._unlocked = Growth(rate, abscissa, bool(is_proved)), plan.unlocked
