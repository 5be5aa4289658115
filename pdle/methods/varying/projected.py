"""A time-varying equation solved on given spaces, and its residual. All is collective."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pdle.dense.arrays import EPS, Matrix, Vector, adjoint, estimate_norm, ratio
from pdle.dense.collocation import Instant, hazards
from pdle.dense.panels import Integrator, IntegratorState, Mark, grading_for
from pdle.dense.rounding import jitter
from pdle.equations.equation import Equation
from pdle.equations.time_dependent import free_rows, restore_free_rows
from pdle.errors import ConvergenceError
from pdle.krylov.loop import History
from pdle.methods.task import Task
from pdle.methods.varying.basis import MOST_DIMENSION, RationalKrylovBasis, Record
from pdle.methods.varying.instants import first_tolerance, instant
from pdle.methods.varying.time_loop import TimeLoop
from pdle.parallel.collective import decide
from pdle.runtime import stages

MOST_PANELS = 2000
"""An interval that takes more panels than this is given up."""

STAGES = 6

ROUNDING = 1e-6
"""An error below this that has ceased to fall is put down to rounding."""


class Approximation(NamedTuple):
    """The cores at the times, with what the steps and the residual say of their relative errors."""

    cores: list[Matrix]
    scales: Vector
    stepping: Vector
    residual: Vector


@dataclass
class Convergence:
    """The steps' `share` of the tolerance, and the `history` of the errors as the spaces grow.

    `is_warm_started` says that the spaces have been built for a few of the times.
    """

    share: float = 1.0
    history: History = field(default_factory=list)
    is_warm_started: bool = False


@dataclass
class _Residuals:
    """The errors of the solve in hand: a row a time, and the residuals at the marks since."""

    rows: list[tuple[float, float, float]] = field(default_factory=list)
    residuals: list[float] = field(default_factory=list)

    @property
    def current(self) -> float:
        """The error that the residuals so far leave at the next time, with a factor for safety."""
        return 2 * sum(self.residuals)

    def exceed(self, tol: float) -> bool:
        """Tell whether the solve is bound to miss `tol`, whatever the other marks add."""
        return max([self.current, *(row[2] for row in self.rows)]) > tol


class ProjectedEquation:
    """The equation on the spaces of its `bases`, with an `estimate` of how far off they are.

    Checkpoints also keep its user's `convergence`, and the `last` result before the spaces grew.
    """

    def __init__(self, task: Task) -> None:
        self._task, equation, X0 = task, task.equation, task.equation.start
        pairs = zip(dict.fromkeys(task.pencils), (X0.left, X0.right), strict=False)
        self.bases = [RationalKrylovBasis(pencil, U.local, equation.dtype) for pencil, U in pairs]
        self.convergence, self.estimate = Convergence(), 1.0
        self.last: Approximation | None = None
        self._understatement = np.inf  # by what factor the residual may understate the error
        self._records: dict[float, tuple[list[Record], Vector]] = {}
        self._perturb, self._floor, self._residuals = jitter(1), X0.norm(), _Residuals()
        self._unfinished: stages.TimeLoop | None = None  # the solve that a checkpoint holds
        if (saved := task.tracker.resume(stages.COMMON_SPACE)) is not None:
            self._restore(saved)
        self._third = float(task.times[-1]) / 3
        self._thirds = [equation.at(equation.t0 + s * self._third).sides for s in (0.5, 1.5, 2.5)]
        self._record(equation.t0)
        if self._unfinished is None:
            self._seed([0] * len(self.bases))

    @property
    def dimension(self) -> int:
        """The larger dimension of the spaces in use."""
        return max(basis.V.shape[1] for basis in self.bases)

    @property
    def is_full(self) -> bool:
        """Whether a space that is not the whole may grow no more."""
        return any(MOST_DIMENSION <= basis.V.shape[1] < basis.layout.n for basis in self.bases)

    def solve(self, times: Vector, tol: float, aim: float) -> Approximation | None:
        """Solve with intervals that err by `tol`, and weigh the residual down to well below `aim`.

        The result is None if the data turned out to be other than the spaces were made for.
        """
        X0, done = self._task.equation.start, self._residuals
        ends = (self.bases[0], X0.left), (self.bases[-1], X0.right)
        left, right = (basis.layout.inner(basis.V, U.local) for basis, U in ends)
        Y0 = left @ X0.core @ adjoint(right)
        loop = TimeLoop(replace(self._task, times=times), Y0, self._offer)
        if self._unfinished is not None:
            loop.restore(self._unfinished)
            self._unfinished = None
        while not loop.is_done:
            state = self._integrate(loop, times[-1], tol)
            interval, scale = state.reached, max(self._norm(state.reached.X), self._floor)
            least = aim / (100 * len(times) * max(len(state.marks), 1))
            for mark in state.marks[len(done.residuals) :] if scale else ():
                done.residuals.append(self._probe(mark, interval.end, scale, least))
                loop.pause()
            done.rows.append((scale, ratio(interval.error, scale), done.current))
            done.residuals.clear()
            loop.accept()
            loop.offer()
        self._residuals = _Residuals()
        if loop.rejects():
            self._records.clear()
        if self._seed([basis.V.shape[1] for basis in self.bases]) or not self._records:
            return None
        return Approximation(loop.cores, *np.transpose(done.rows))

    def errors(self, result: Approximation) -> Vector:
        """Return the relative errors that the spaces cause, given the `last` result.

        The change between the two is about the error of the last, but it would read a stall as
        convergence. The residual sees a stall, and is believed as far as it predicted that change.
        """
        last, change = self.last, np.where(result.scales > 0, np.inf, 0.0)
        if last is not None:
            gaps = [self._norm(_less(*pair)) for pair in zip(result.cores, last.cores, strict=True)]
            change = ratio(np.array(gaps), result.scales)
            predicted = last.residual + last.stepping + result.stepping + 100 * EPS
            self._understatement = max(1.0, 2 * ratio(change, predicted).max())
        self.estimate = min(result.residual.max(), 1.0)
        bound = np.maximum(result.residual, change)
        return (
            bound
            if self._understatement == np.inf
            else np.minimum(bound, self._understatement * result.residual)
        )

    def _seed(self, known: list[int]) -> bool:
        """Seed the bases beyond their `known` columns, and tell whether any has more."""
        parts = zip(self.bases, zip(*self._thirds, strict=True), known, strict=False)
        return sum(basis.seed(sides, self._third, k) for basis, sides, k in parts) > 0

    def _integrate(self, loop: TimeLoop, span: float, tol: float) -> IntegratorState:
        task, t0 = self._task, self._task.equation.t0
        # One first mesh for all iterations, so that they share their samples.
        grading = grading_for(first_tolerance(task.tol, task.times), STAGES)

        def integrator(ask: Callable[[float], object]) -> Integrator:
            def sample(t: float) -> Instant:
                if t not in self._records:
                    ask(t)
                return self._instant(t)

            return Integrator(sample, t0, span, tol, self._floor, STAGES, grading, kept=True)

        state = loop.integrate(integrator, self._record, MOST_PANELS)
        if (interval := state.reached).error == np.inf:
            cause = (
                f"takes over {MOST_PANELS} steps" if np.isfinite(interval.X).all() else "overflows"
            )
            raise ConvergenceError(
                f"the projected equation {cause} on the way to t = {t0 + interval.end:g}; ask for "
                "an earlier time, and for times between, above all where a coefficient jumps"
            )
        return state

    def _record(self, t: float) -> Equation:
        """Return the equation at t, and keep what `_instant` needs of it."""
        with self._task.tracker.phase("coefficients"):
            now = self._task.equation.at(t)
            if t not in self._records:
                C = now.forcing
                parts = zip(self.bases, now.sides, (C.left, C.right), strict=False)
                records = [basis.record(side, G.local) for basis, side, G in parts]
                self._records[t] = records, C.core.diagonal()
        return now

    def _instant(self, t: float) -> Instant:
        """Return the small equation at a time that was recorded. Not collective."""
        records, weights = self._records[t]
        sides = [basis.small(record) for basis, record in zip(self.bases, records, strict=True)]
        try:
            return instant(sides, weights, self._perturb)
        except np.linalg.LinAlgError:
            raise ConvergenceError(
                f"the projected mass matrix is singular at t = {t:g}; check that M(t) is invertible"
            ) from None

    def _probe(self, mark: Mark, end: float, scale: float, least: float) -> float:
        """Return the relative error that the residual in a panel leaves at the interval's end."""
        now, total, done = self._record(mark.t), 0.0, self._residuals
        small = decide(now.comm, self._instant, mark.t)
        # A few columns give new directions. Only a solve that may be the last needs a sure norm.
        wide = min(8 + 2 * len(small.weights), 32)
        narrow = max(wide - 8, 4)
        width = narrow if done.exceed(max(self._task.tol, ROUNDING)) else wide
        random = np.random.default_rng([len(done.rows), len(done.residuals)])
        sides = [
            (mark.X, now.forcing.left, small.U, small.V, mark.Psi),
            (adjoint(mark.X), now.forcing.right, small.V, small.U, mark.Psi[::-1]),
        ]
        for basis, side, F, (X, G, U, V, Psi) in zip(
            self.bases, now.sides, small.F, sides, strict=False
        ):
            sketch = random.standard_normal((X.shape[1], width)) / np.sqrt(width)
            P = adjoint(Psi[-1]) @ sketch * (mark.h / scale)
            K, load = X @ P, small.weights[:, None] * (adjoint(V) @ P)
            slope = F @ K + U @ load
            states, slopes = np.hsplit(basis.V @ np.hstack([K, slope]), 2)
            R = side.A @ states + G.local @ load - side.M @ slopes
            # A residual may be small only since its states have a small unit, which A undoes. So
            # it is taken as it is only where all that the panel adds to X has faded by the end.
            harmless = least if self._norm(slope) <= least else 0.0
            age, reach = max(end - (mark.t - now.t0), mark.h / 2), self._norm(Psi[0])
            if 0.1 < reach < 10 and not any(decide(now.comm, hazards, F, age)):
                total += basis.probe(side, R, age / 3, 3, harmless, narrow)
            else:  # Euler steps to the end would damp waves, and misjudge strong growth or decay
                total += basis.probe(side, reach * R, mark.h, 1, harmless, narrow)
        return total

    def _norm(self, Y: Matrix) -> float:
        return decide(self._task.equation.comm, estimate_norm, [(None, Y, None)])

    def _offer(self, loop: TimeLoop) -> None:
        self._task.tracker.offer(stages.COMMON_SPACE, lambda: self._state(loop))

    def _state(self, loop: TimeLoop) -> stages.CommonSpace:
        so_far = self.convergence
        return stages.CommonSpace(
            bases=[basis.state() for basis in self.bases],
            convergence=stages.Convergence(
                share=so_far.share,
                history=np.reshape(so_far.history, (-1, 2)),
                is_warm_started=so_far.is_warm_started,
            ),
            residuals=stages.Residuals(**vars(self._residuals)),
            last=None if self.last is None else stages.Approximation(**self.last._asdict()),
            estimate=self.estimate,
            understatement=self._understatement,
            loop=loop.state(),
            free_rows=free_rows(self._task.equation),
        )

    def _restore(self, saved: stages.CommonSpace) -> None:
        restore_free_rows(self._task.equation, saved.free_rows)
        for basis, state in zip(self.bases, saved.bases, strict=True):
            basis.restore(state)
        so_far, residuals = saved.convergence, saved.residuals
        history = [(int(k), float(error)) for k, error in so_far.history]
        self.convergence = Convergence(so_far.share, history, so_far.is_warm_started)
        self._residuals = _Residuals(list(residuals.rows), list(residuals.residuals))
        self.last = None if saved.last is None else Approximation(**vars(saved.last))
        self.estimate, self._understatement, self._unfinished = (
            saved.estimate,
            saved.understatement,
            saved.loop,
        )


def _less(Y: Matrix, part: Matrix) -> Matrix:
    """Return a core less one that belongs to the first columns of the same bases."""
    return Y - np.pad(part, [(0, k - j) for k, j in zip(Y.shape, part.shape, strict=True)])
