"""The whole space, for small equations and for those whose solution has full rank.

    X(t) = e^{tA} X0 e^{tB} + ∫₀ᵗ e^{sA} C e^{sB} ds

is Theorem 2.2 of Behr, Benner and Heiland. It is evaluated by doubling, or for Hermitian sides by
the eigenvector formula, their Lemma 3.2.
"""

from dataclasses import dataclass
from functools import cache
from typing import ClassVar

import numpy as np

from pdle.dense.arrays import EPS, Vector, largest
from pdle.dense.doubling import Doubling
from pdle.dense.eigen import by_modes
from pdle.dense.equation import DenseEquation, DenseSolution, Recall
from pdle.dense.rounding import Jitter
from pdle.equations.equation import Equation
from pdle.equations.trajectory import Trajectory
from pdle.krylov.stability import no_steady_state
from pdle.methods.method import Method
from pdle.methods.task import Task
from pdle.methods.varying.whole import solve_whole_varying
from pdle.methods.whole import gathered, require_small, solve_whole
from pdle.parallel.collective import decide

MODES_PAY = 100
"""From this size on, a Hermitian equation tries its eigenvectors before doubling."""


@dataclass(frozen=True, kw_only=True)
class Dense(Method):
    """The whole matrices: by eigenvectors where those keep `tol`, and else by doubling."""

    name: ClassVar[str] = "dense"
    takes_constraints: ClassVar[bool] = True

    def refusal(self, equation: Equation, times: Vector) -> str | None:
        """Return None: the coefficients may vary, and the size is checked with the memory."""
        return None

    def _solve(self, task: Task) -> Trajectory:
        equation = task.equation
        # With a semidefinite source the promise is against ‖X(t)‖ alone, however large X0 is.
        floor = equation.steady_floor()
        if equation.varies:
            return solve_whole_varying(task, floor)
        require_small(task, self.name)
        return solve_dense(task, floor)


def solve_dense(task: Task, floor: float) -> Trajectory:
    """Solve on the whole space, with errors measured against max(‖X(t)‖, floor). Collective."""
    equation = gathered(task)
    rate, rounding = -np.inf, 0.0
    if task.times[-1] == np.inf:
        regular = task.equation.is_lyapunov and not task.pencils[0].is_singular(0.0)
        rate, rounding = decide(task.equation.comm, _growth, equation, regular)
        if rate >= 0:
            raise no_steady_state(rate, task.equation.is_lyapunov)
    if (
        equation.left.hermitian
        and equation.right.hermitian
        and max(task.equation.shape) >= MODES_PAY
    ):
        modal = cache(lambda: solve_whole(task, "modes", equation, _by_modes, floor))
        if task.worst_error("modes", modal) <= task.tol:
            return modal()
    trajectory = solve_whole(task, "doubling", equation, _by_doubling, floor)
    # A rate this near zero may be exact, in a graded matrix. Then the last digits do not matter.
    if rate > -rounding and trajectory.errors[-1] > 1e-3:
        raise no_steady_state(rate, task.equation.is_lyapunov)
    return trajectory


def _by_modes(equation: DenseEquation, perturb: Jitter | None, recall: Recall) -> DenseSolution:
    return by_modes(equation, perturb)


def _by_doubling(equation: DenseEquation, perturb: Jitter | None, recall: Recall) -> DenseSolution:
    return DenseSolution(None, Doubling(*equation.standard()), None)


def _growth(equation: DenseEquation, regular: bool) -> tuple[float, float]:
    """Return the rate at which X grows, and how far rounding may have moved it.

    In a `regular` matrix, an eigenvalue that is lost in rounding is left for doubling to judge.
    """
    sides = equation.eigenvalues()
    if regular:
        faint = 16 * EPS * largest(sides[0])
        sides = (np.where(np.abs(sides[0]) < faint, -faint, sides[0]),) * 2
    rate = sum(float((values.real + 16 * EPS * np.abs(values)).max()) for values in sides)
    return rate, 1e-7 * sum(map(largest, sides))
