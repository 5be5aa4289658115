"""Running a formula of `pdle.dense` on a whole equation. All is collective."""

from typing import cast

import numpy as np

from pdle.dense.arrays import EPS, Matrix, Vector, largest
from pdle.dense.equation import DenseEquation, Formula, Recall, Term, verified
from pdle.dense.flow import Flow
from pdle.dense.sampling import sampled
from pdle.equations.trajectory import Trajectory
from pdle.errors import InputError
from pdle.krylov.stability import no_steady_state
from pdle.methods.task import Task
from pdle.parallel.block import Basis
from pdle.parallel.layout import Layout
from pdle.parallel.lowrank import LowRank
from pdle.parallel.memory import gigabytes
from pdle.runtime import stages
from pdle.runtime.journal import journalled

MOST_UNKNOWNS = 3000
"""The largest side of an equation that is solved whole."""


def require_small(task: Task, method: str, most: int = MOST_UNKNOWNS) -> None:
    """Refuse an equation that is too large to hold whole."""
    n = max(task.equation.shape)
    if n > most:
        raise InputError(
            f"{method} takes at most {most} unknowns, and {n} would need about "
            f'{gigabytes(16 * 8 * n**2)} of memory; method="galerkin" has no such limit'
        )


def require_steady_state(task: Task, alpha: Vector, beta: Vector) -> None:
    """Refuse an infinite time unless the eigenvalues of the two sides make X decay. For rank 0."""
    rate = sum(values.real.max() + 16 * EPS * largest(values) for values in (alpha, beta))
    if task.times[-1] == np.inf and rate >= 0:
        raise no_steady_state(rate, task.equation.is_lyapunov)


def gathered(task: Task) -> DenseEquation:
    """Return the task's equation whole, on every rank."""
    sides = [pencil.dense() for pencil in dict.fromkeys(task.pencils)]
    terms = _term(task.equation.source), _term(task.equation.initial)
    return DenseEquation(sides[0], sides[-1], *terms)


def solve_whole(
    task: Task,
    name: str,
    equation: DenseEquation,
    formula: Formula,
    floor: float,
    between: bool = True,
) -> Trajectory:
    """Return a formula's solution, with errors measured against max(‖X(t)‖, floor).

    Without `between`, only the values at the task's times are kept, and they are compressed. The
    `name` tells the formulas apart in a checkpoint.
    """
    monotone, real = task.equation.is_monotone, task.equation.dtype.kind == "f"
    blocks = list(map(task.pencils[0].layout.gather, task.equation.blocks))

    def compute(recall: Recall) -> tuple:
        solution, *rest = verified(
            formula, equation, task.times, task.tol, floor, monotone, between, recall, blocks
        )
        if not between:
            solution = sampled(solution, task.times, real, task.equation.is_lyapunov)
        return solution.left, cast(Flow, solution.flow), solution.right, *rest

    with task.tracker.phase("small problem"):
        U, flow, V, accuracy, errors = journalled(task.tracker, stages.whole(name), compute)
    left = _basis(U, task.pencils[0].layout)
    right = left if task.equation.is_lyapunov else _basis(V, task.pencils[1].layout)
    task.tracker.progress("whole space", max(task.equation.shape), errors.max())
    return Trajectory(left, right, flow, task.times, errors, accuracy if between else None, True)


def _term(X: LowRank) -> Term:
    return np.asarray(X.left), X.core, np.asarray(X.right)


def _basis(U: Matrix | None, layout: Layout) -> Basis:
    return Basis.identity(layout) if U is None else Basis(U[layout.mine].copy(), layout)
