"""A large time-varying equation, projected on one space a side for all times. All is collective.

A sweep solves the small equation by the transition-matrix theorem. Its residual at a time s,
carried to the next requested time, shows how large the error is and which directions the space
lacks. They come from (σM(s) − A(s))⁻¹, where 1/σ is about the time that is left, so this is a
rational Krylov space whose poles and matrices follow the solution.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pdle.dense.arrays import EPS, Matrix, Vector, adjoint, estimate_norm, ratio
from pdle.dense.collocation import Instant, hazards
from pdle.dense.flow import Samples
from pdle.dense.panels import Crossing, Leg, Mark
from pdle.dense.rounding import jitter
from pdle.equations.equation import Equation
from pdle.equations.solution import Trajectory
from pdle.errors import ConvergenceError
from pdle.methods.task import Task
from pdle.methods.varying.arm import MOST_DIMENSION, Arm, Record
from pdle.methods.varying.instants import first_tolerance, instant
from pdle.parallel.block import Basis, Block
from pdle.parallel.collective import decide
from pdle.parallel.directed import directed
from pdle.parallel.tracker import State

STAGE = "common space"

MOST_PANELS = 2000
"""A leg that takes more panels than this is given up."""

FEW_TIMES = 4
"""The space is built for this many of the times first, since the others seldom need more."""


class Sweep(NamedTuple):
    """The cores at the times, with what the steps and the residual say of their relative errors."""

    cores: list[Matrix]
    scales: Vector
    stepping: Vector
    residual: Vector


def solve_projected(task: Task) -> Trajectory:
    """Return X at the task's times, from spaces that grow until `tol` holds or rounding stops them.

    If anything else does, that is a `ConvergenceError`.
    """
    with task.equation.at(task.equation.t0 + task.times[-1]).pencils(task.prefix, task.tracker):
        pass  # refuses a mass matrix that has become singular, which its projection need not show
    projection, times = Projected(task), task.times
    if len(times) > 2 * FEW_TIMES:
        chosen = np.linspace(int(times[0] == 0), len(times) - 1, FEW_TIMES).astype(int)
        _converge(projection, replace(task, times=times[chosen]))
    sweep, errors = _converge(projection, task)
    bases = [Basis(arm.V, arm.layout, gram=np.eye(arm.V.shape[1])) for arm in projection.arms]
    result = Trajectory(bases[0], bases[-1], Samples(times, np.array(sweep.cores)), times, errors)
    if errors.max() > task.tol and projection.is_full:
        raise ConvergenceError(
            f"the estimated error is {errors.max():.1e} with a space of dimension "
            f"{projection.dimension}, so X is not of low rank over all these times; raise tol, or "
            "solve over shorter times and go on with X0 and t0",
            result,
        )
    return result


def _converge(projection: "Projected", task: Task) -> tuple[Sweep, Vector]:
    """Sweep until the errors are within `tol`, or the spaces or rounding allow no better."""
    tol, last, history = task.tol, None, []
    share = 1 / 4  # of the tolerance, for the steps
    while True:
        # A space that is still far off needs no accurate steps.
        aim = max(tol, projection.estimate / 1000)
        sweep = projection.sweep(task.times, first_tolerance(share * aim, task.times), aim)
        if sweep is None:
            last = None
            continue
        errors = sweep.stepping + projection.errors(sweep, last)
        task.tracker.progress("projection", projection.dimension, errors.max())
        if errors.max() <= tol:
            return sweep, errors
        if sweep.stepping.max() > aim / 2:
            share = max(share * aim / (10 * sweep.stepping.max()), 1e-15 / tol)
        history.append((sweep.residual + sweep.stepping).max())
        stalls = len(history) > 3 and min(history[-3:]) > min(history[:-3]) / 2
        if projection.is_full or (stalls and history[-1] < 1e-6):
            return sweep, errors
        grew = sum(arm.grow(tol / 100) for arm in projection.arms)
        if not grew and (stalls or history[-1] <= tol):
            return sweep, sweep.stepping + sweep.residual  # the spaces are invariant
        last = sweep


class Projected:
    """The equation on the spaces of its `arms`, with an `estimate` of how far off they are."""

    def __init__(self, task: Task) -> None:
        self._task, equation, X0 = task, task.equation, task.equation.start
        saved = task.tracker.resume(STAGE)
        pairs = zip(dict.fromkeys(task.pencils), (X0.left, X0.right), strict=False)
        self.arms = [Arm(pencil, U.local, equation.dtype) for pencil, U in pairs]
        self.estimate = 1.0 if saved is None else float(saved["estimate"])
        self._doubt = np.inf  # by what factor the residual may understate the error
        self._records: dict[float, tuple[list[Record], Vector]] = {}
        self._shake, self._floor = jitter(1), X0.norm()
        self._record(equation.t0)
        for side, arm in enumerate(self.arms):
            arm.seed()
            if saved is not None:
                V = saved[f"basis {side}"]
                arm.extend(arm.layout.adopt(V.local, V.layout), 1e-8)

    @property
    def dimension(self) -> int:
        """The larger dimension of the spaces in use."""
        return max(arm.V.shape[1] for arm in self.arms)

    @property
    def is_full(self) -> bool:
        """Whether a space that is not the whole may grow no more."""
        return any(MOST_DIMENSION <= arm.V.shape[1] < arm.layout.n for arm in self.arms)

    def sweep(self, times: Vector, tol: float, aim: float) -> Sweep | None:
        """Solve with legs that err by `tol`, and weigh the residual down to well below `aim`.

        The result is None if the data turned out to be other than the spaces were made for.
        """
        equation, free = self._task.equation, self._task.equation.free_rows()
        X0 = equation.start
        ends = (self.arms[0], X0.left), (self.arms[-1], X0.right)
        left, right = (arm.layout.inner(arm.V, U.local) for arm, U in ends)
        Y0 = left @ X0.core @ adjoint(right)
        leg, rows = Leg(0.0, Y0, np.zeros_like(Y0)), []
        for end in times:
            leg, marks = self._cross(leg, float(end), times[-1], tol)
            scale = max(self._norm(leg.X), self._floor)
            least = aim / (100 * len(times) * max(len(marks), 1))
            residual = sum(self._probe(mark, end, scale, least) for mark in marks if scale)
            rows.append((leg.X, scale, ratio(leg.error, scale), 2 * residual))
            self._task.tracker.offer(STAGE, self._state)
        if equation.free_rows() > free:  # some records had rows fixed that are not Dirichlet rows
            self._records.clear()
        if sum(arm.seed() for arm in self.arms) or not self._records:
            return None
        cores, *numbers = zip(*rows, strict=True)
        return Sweep(list(cores), *map(np.array, numbers))

    def errors(self, sweep: Sweep, last: Sweep | None) -> Vector:
        """Return the relative errors that the spaces cause, given the sweep before they grew.

        The change between the two is about the error of the last, but it would read a stall as
        convergence. The residual sees a stall, and is believed as far as it foretold that change.
        """
        change = np.where(sweep.scales > 0, np.inf, 0.0)
        if last is not None:
            gaps = [self._norm(_less(*pair)) for pair in zip(sweep.cores, last.cores, strict=True)]
            change = ratio(np.array(gaps), sweep.scales)
            foretold = last.residual + last.stepping + sweep.stepping + 100 * EPS
            self._doubt = max(1.0, 2 * ratio(change, foretold).max())
        self.estimate = min(sweep.residual.max(), 1.0)
        bound = np.maximum(sweep.residual, change)
        return bound if self._doubt == np.inf else np.minimum(bound, self._doubt * sweep.residual)

    def _cross(self, start: Leg, end: float, span: float, tol: float) -> tuple[Leg, list[Mark]]:
        equation, tracker = self._task.equation, self._task.tracker

        def cross(ask: Callable[[float], object]) -> tuple[Leg, list[Mark]]:
            def sample(t: float) -> Instant:
                if t not in self._records:
                    ask(t)
                return self._instant(t)

            crossing = Crossing(sample, equation.t0, span, tol, self._floor, stages=6, kept=True)
            return crossing.cross(start, end, MOST_PANELS), crossing.marks

        with tracker.phase("small problem"):
            leg, marks = directed(equation.comm, cross, self._record)
        tracker.steps += leg.panels
        if leg.error == np.inf:
            cause = f"takes over {MOST_PANELS} steps" if np.isfinite(leg.X).all() else "overflows"
            raise ConvergenceError(
                f"the projected equation {cause} on the way to t = {equation.t0 + end:g}; ask for "
                "an earlier time, and for times between, above all where a coefficient jumps"
            )
        return leg, marks

    def _record(self, t: float) -> Equation:
        """Return the equation at t, and keep what `_instant` needs of it."""
        with self._task.tracker.phase("coefficients"):
            now = self._task.equation.at(t)
            parts = zip(self.arms, now.sides, (now.forcing.left, now.forcing.right), strict=False)
            records = [arm.record(side, G.local) for arm, side, G in parts]
        self._records[t] = records, now.forcing.core.diagonal()
        return now

    def _instant(self, t: float) -> Instant:
        """Return the small equation at a time that was recorded. Not collective."""
        records, weights = self._records[t]
        sides = [arm.small(record) for arm, record in zip(self.arms, records, strict=True)]
        try:
            return instant(sides, weights, self._shake)
        except np.linalg.LinAlgError:
            raise ConvergenceError(
                f"the projected mass matrix is singular at t = {t:g}; check that M(t) is invertible"
            ) from None

    def _probe(self, mark: Mark, end: float, scale: float, least: float) -> float:
        """Return the relative error that the residual in a panel leaves at the end of its leg."""
        now, total = self._record(mark.t), 0.0
        small = decide(now.comm, self._instant, mark.t)
        width = min(8 + 2 * len(small.weights), 32)
        sides = [
            (mark.X, now.forcing.left, small.U, small.V, mark.Psi),
            (adjoint(mark.X), now.forcing.right, small.V, small.U, mark.Psi[::-1]),
        ]
        for arm, side, F, (X, G, U, V, Psi) in zip(
            self.arms, now.sides, small.rates, sides, strict=False
        ):
            sketch = np.random.default_rng(0).standard_normal((X.shape[1], width)) / np.sqrt(width)
            P = adjoint(Psi[-1]) @ sketch * (mark.h / scale)
            K, load = X @ P, small.weights[:, None] * (adjoint(V) @ P)
            R = side.A @ (arm.V @ K) + G.local @ load - side.M @ (arm.V @ (F @ K + U @ load))
            age, reach = max(end - (mark.t - now.t0), mark.h / 2), self._norm(Psi[0])
            if 0.1 < reach < 10 and not any(decide(now.comm, hazards, F, age)):
                total += arm.probe(side, R, age / 3, 3, least)
            else:  # Euler steps to the end would damp waves, and misjudge strong growth or decay
                total += arm.probe(side, reach * R, mark.h, 1, least)
        return total

    def _norm(self, Y: Matrix) -> float:
        return decide(self._task.equation.comm, estimate_norm, [(None, Y, None)])

    def _state(self) -> State:
        bases = {f"basis {i}": Block(arm.V, arm.layout) for i, arm in enumerate(self.arms)}
        return {**bases, "estimate": self.estimate}


def _less(Y: Matrix, part: Matrix) -> Matrix:
    """Return a core less one that belongs to the first columns of the same bases."""
    return Y - np.pad(part, [(0, k - j) for k, j in zip(Y.shape, part.shape, strict=True)])
