"""The rational Krylov space of one side, with the solves that are to extend it. Collective."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np

from pdle.dense.arrays import EPS, Matrix, adjoint
from pdle.errors import ConvergenceError
from pdle.krylov.basis import KrylovBasis, Sketch
from pdle.krylov.cells import Hypotheses
from pdle.krylov.modes import modes_beyond
from pdle.krylov.stability import Growth, transient_growth
from pdle.parallel.block import Block
from pdle.parallel.collective import decide
from pdle.runtime import stages

# A new column that leaves the space by less than this is what is left of its own rounding errors.
DEFLATION = 1e-11

# Drop tolerance of the pivoted Cholesky factorisation of the new columns' Gram matrix. A column
# that adds less to the others would enter the basis as amplified rounding error.
DROP_TOLERANCE = 1e-2

# What R's rounding errors may put into the motion, as a share of ‖F‖ in a sketch, before solves are
# corrected for them. That is some thirty times what the rounding of one product leaves.
AMPLIFIED = 1e-12

# With 32 Gaussian probes, a sketch is below a third of a Frobenius norm with probability < 1e-9.
PROBES, MARGIN = 32, 3.0


class Solve(NamedTuple):
    """(shift · M − A)⁻¹ (A V G − M V HG)."""

    shift: float
    G: Matrix
    HG: Matrix


class Space:
    """A `basis`, the solves that are `planned` for it, and the first of them `solved`.

    If it `is_careful`, every solve is corrected for R's rounding errors, however small they are.
    """

    def __init__(self, basis: KrylovBasis, growth: Growth, horizon: float) -> None:
        self.basis, self.pencil, self.growth = basis, basis.pencil, growth.in_norm_of(basis.inner)
        self.planned: list[Solve] = []
        self.solved: list[Matrix] = []
        self.is_careful = False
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
        if max(self._unlocked, 0) < self.origin:
            return 0.0, max(self._unlocked, 4 * margin) + transient
        return self.origin, self.origin + margin + transient

    def lock(self, horizon: float, share: float = np.inf) -> bool:
        """Lock the modes that grow, and those too slow for rounding to tell their rates.

        Tell whether that was done now, or proved needless. It is not if they have over this `share`
        of the data, or if they are not few.
        """
        inner, slow = self.basis.inner, np.sqrt(EPS) * self.basis.fastest
        if not (inner.is_mass or inner.is_diagonal):
            return False
        # The further left the line, the sooner a residual is known to die out.
        lines = [min(self.origin, 0) - slow] if slow > 1 / horizon else []
        # At infinity the other side makes up for this one's growth, and no rate stands out.
        lines += [1 / horizon] if self.origin > 0 and horizon < np.inf else []
        known = min(self.growth.abscissa, self._unlocked)
        return any(known > line and self._lock_beyond(line, share) for line in lines)

    def _lock_beyond(self, line: float, share: float) -> bool:
        basis, pencil = self.basis, self.pencil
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

    def extend(self, rtol: float, least: int, error: float, pause: Callable[[], None]) -> int:
        """Do the planned solves, with a `pause` after each, and return by how much the space grew.

        If they add far fewer than `least` columns, Arnoldi's method with the first pole takes their
        place. After several poles, to continue from the last columns would amplify rounding errors.
        `error` is the relative error so far.
        """
        basis, pencil, before = self.basis, self.pencil, self.basis.dimension
        if is_arnoldi := 0 < 2 * sum(solve.G.shape[1] for solve in self.planned) <= least:
            self.planned = self.planned[: max(len(self.solved), 1)]
        if pending := self.planned[len(self.solved) :]:
            G, HG = (np.hstack([solve[i] for solve in pending]) for i in (1, 2))
            ends = np.cumsum([solve.G.shape[1] for solve in pending])
            loads = np.hsplit(basis.residual(G, HG), ends[:-1])
            first, rows = len(self.solved), self._true_rows(error)
            for batch in pencil.solve_in_batches([solve.shift for solve in pending], loads, rtol):
                own = loads[len(self.solved) - first :]
                self.solved += batch if rows is None else self._refined(batch, own, rows)
                pause()
        solved, planned, self.solved, self.planned = self.solved, self.planned, [], []
        grown = basis.extend(np.hstack(solved), DEFLATION, DROP_TOLERANCE) if solved else 0
        while grown and is_arnoldi and basis.dimension < before + least:
            last = pencil.apply_M(basis.V[:, -grown:])
            grown = basis.extend(pencil.solve([planned[0].shift], [last], rtol)[0], DEFLATION)
        return basis.dimension - before

    def _true_rows(self, error: float) -> Matrix | None:
        """Return the row space of R but for its rounding errors, if those have grown to matter.

        If the `error` is a bound, new columns carry no more of X, and their rounding errors count
        that much less. Past √ε, though, those could not be told from R's true rows.
        """
        basis, share = self.basis, error if self.is_proved else 1.0
        tolerated = AMPLIFIED / np.clip(share, AMPLIFIED / np.sqrt(EPS), 1) * basis.fastest

        def split(sketch: Sketch) -> Matrix | None:
            _, sizes, rows = np.linalg.svd(sketch.AV - sketch.MV @ basis.H, full_matrices=False)
            most = basis.states.shape[1] + basis.locked  # the rank in exact arithmetic
            rank = min(int((sizes > np.sqrt(EPS) * sizes[0]).sum()), most)
            matters = self.is_careful or sizes[rank:].max(initial=0) > tolerated
            return rows[:rank] if matters else None

        return (
            decide(basis.layout.comm, split, self.sketch(False)) if self.pencil.is_exact else None
        )

    def _refined(self, batch: list[Matrix], loads: list[Matrix], rows: Matrix) -> list[Matrix]:
        """Correct the next solutions, so that they do not inherit the rounding errors in R.

        For x = (σ − F)⁻¹ R G, the part x − V c outside V has the residual −R (G + c). Beside the
        `rows` that is rounding, which each orthogonalisation would magnify. So G loses that part.
        """
        basis, layout, first = self.basis, self.basis.layout, len(self.solved)
        solves, loads = self.planned[first:][: len(batch)], loads[: len(batch)]
        G = np.hstack([solve.G for solve in solves])
        rest = G + layout.inner(basis.V, basis.inner.weight(np.hstack(batch)))
        rest -= adjoint(rows) @ (rows @ rest)
        noise = basis.residual(rest, basis.H @ rest)
        noise *= layout.norms(noise) < layout.norms(np.hstack(loads)) / 10  # else it is the aim
        parts = np.hsplit(noise, np.cumsum([X.shape[1] for X in batch])[:-1])
        errors = self.pencil.solve([solve.shift for solve in solves], parts)
        return [X - error for X, error in zip(batch, errors, strict=True)]

    def state(self) -> stages.KrylovSpace:
        """Return what a checkpoint must keep."""
        plan = stages.Plan(
            shifts=np.array([solve.shift for solve in self.planned]),
            G=[solve.G for solve in self.planned],
            HG=[solve.HG for solve in self.planned],
            locked=self.basis.locked,
            modes=self.basis.modes,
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
        self.basis.load(V, plan.locked, plan.modes or plan.locked)
        self.planned = list(map(Solve, plan.shifts.tolist(), plan.G, plan.HG))
        rate, abscissa, is_proved = plan.growth.tolist()
        self.growth, self._unlocked = Growth(rate, abscissa, bool(is_proved)), plan.unlocked
