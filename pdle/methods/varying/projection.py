"""A large time-varying equation, projected on one space a side for all times. All is collective.

    X(t) ≈ V Y(t) Vᴴ,    Y' = H(t) Y + Y H(t)ᴴ + C(t),    H = (Tᴴ M V)⁻¹ Tᴴ A V.

An iteration finds Y by Theorem 2.1 of Behr, Benner and Heiland. Its residual at a time s,
carried to the next requested time, shows how large the error is and which directions the space
lacks. They come from (σM(s) − A(s))⁻¹, where 1/σ is about the time that is left, so this is a
rational Krylov space whose poles and matrices follow the solution.
"""

from dataclasses import replace

import numpy as np

from pdle.dense.arrays import Vector
from pdle.dense.flow import Samples
from pdle.equations.trajectory import Trajectory
from pdle.errors import ConvergenceError
from pdle.krylov.loop import Estimate, Limits, converge
from pdle.methods.task import Task
from pdle.methods.varying.instants import first_tolerance
from pdle.methods.varying.projected import ROUNDING, Approximation, Convergence, ProjectedEquation
from pdle.parallel.block import Basis

FEW_TIMES = 4
"""The space is built for this many of the times first, since the others seldom need more."""

GAIN = 30
"""An iteration is laid out to lessen the error by this factor at least."""


def solve_projected(task: Task) -> Trajectory:
    """Return X at the task's times, from spaces that grow until `tol` holds or rounding stops them.

    If anything else does, that is a `ConvergenceError`.
    """
    with task.equation.at(task.equation.t0 + task.times[-1]).pencils(task.prefix, task.tracker):
        pass  # refuses a mass matrix that has become singular, which its projection need not show
    projection, times = ProjectedEquation(task), task.times
    if len(times) > 2 * FEW_TIMES and not projection.convergence.is_warm_started:
        chosen = np.linspace(int(times[0] == 0), len(times) - 1, FEW_TIMES).astype(int)
        _converge(projection, replace(task, times=times[chosen]))
        projection.convergence, projection.last = Convergence(is_warm_started=True), None
    small, errors = _converge(projection, task)
    bases = [Basis(own.V, own.layout, gram=np.eye(own.V.shape[1])) for own in projection.bases]
    result = Trajectory(bases[0], bases[-1], Samples(times, np.array(small.cores)), times, errors)
    if errors.max() > task.tol and projection.is_full:
        raise ConvergenceError(
            f"the estimated error is {errors.max():.1e} with a space of dimension "
            f"{projection.dimension}, so X is not of low rank over all these times; raise tol, or "
            "solve over shorter times and go on with X0 and t0",
            result,
        )
    return result


def _converge(projection: ProjectedEquation, task: Task) -> tuple[Approximation, Vector]:
    problem = _Problem(projection, task)
    converge(problem, task.tol)
    return problem.result, problem.errors


class _Problem:
    """The time-varying equation as a problem of the projection loop. It keeps the last `result`."""

    phase = "projection"

    def __init__(self, projection: ProjectedEquation, task: Task) -> None:
        self._projection, self._times, self._tol = projection, task.times, task.tol
        self.tracker, self.history = task.tracker, projection.convergence.history
        self._idle = 0  # iterations in a row that have added nothing
        self.result: Approximation
        self.errors: Vector

    @property
    def dimension(self) -> int:
        return self._projection.dimension

    def limits(self) -> Limits:
        return Limits(np.inf, np.inf, 0 if self._projection.is_full else np.inf)

    def estimate(self, tol: float) -> Estimate:
        projection, convergence, result = self._projection, self._projection.convergence, None
        while result is None:
            # A space that is still far off needs no accurate steps.
            aim = max(tol, projection.estimate / GAIN)
            result = projection.solve(
                self._times, first_tolerance(convergence.share * aim, self._times), aim
            )
            projection.last = result and projection.last
        self.result, self.errors = result, result.stepping + projection.errors(result)
        if result.stepping.max() > aim / 2:
            convergence.share = max(
                convergence.share * aim / (10 * result.stepping.max()), 1e-15 / tol
            )
        return Estimate(float(self.errors.max()), bool(self.errors.max() < ROUNDING))

    def extend(self) -> bool:
        """Grow the spaces. If they are invariant, a few more solves may still take finer steps."""
        result = self._projection.last = self.result
        share = min(self._tol / (10 * self.errors.max()), 1 / GAIN)
        if sum(basis.grow(share) for basis in self._projection.bases):
            self._idle = 0
            return True
        self._idle, self.errors = self._idle + 1, result.stepping + result.residual
        return self._idle < 4 and self.errors.max() > self._tol

    def refine(self) -> bool:
        return False

    def offer(self) -> None:
        """Leave it to the time loop, which offers after each step."""
