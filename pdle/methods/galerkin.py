"""Rational Krylov projection, exact in time: the default for large equations."""

from dataclasses import dataclass
from functools import cache
from typing import ClassVar

import numpy as np

from pdle.algebraic.convergence import converge
from pdle.algebraic.projection import Projection
from pdle.equations.solution import Trajectory
from pdle.methods.dense import solve_dense
from pdle.methods.task import Task
from pdle.methods.whole import MOST_UNKNOWNS

DENSE_IS_FASTER = 200
"""Up to this size the default is to solve an equation whole."""


@dataclass(frozen=True, kw_only=True)
class Galerkin:
    """Projection on a rational Krylov space for each side, grown until `tol` holds.

    A small equation goes on to the whole space if its solution is not of low rank, or if rounding
    in the projection stands in the way.
    """

    name: ClassVar[str] = "galerkin"

    def _solve(self, task: Task) -> Trajectory:
        return _project(task, task.tol)


def solve_fastest(task: Task, aim: float | None = None) -> Trajectory:
    """Solve an equation with constant coefficients whole or by projection, whichever is faster.

    A projection goes on past the task's tolerance to `aim`, as far as that needs no whole space.
    """
    if max(task.equation.shape) <= DENSE_IS_FASTER:
        return solve_dense(task, task.equation.start.norm())
    return _project(task, min(aim or task.tol, task.tol))


def _project(task: Task, aim: float) -> Trajectory:
    equation = task.equation
    n, floor = max(equation.shape), equation.start.norm()
    fits_whole = n <= MOST_UNKNOWNS
    # From this dimension on, a sweep costs about as much as the whole space does.
    most = n // 2 if fits_whole else np.inf
    if 2 * (len(equation.forcing.core) + len(equation.start.core)) >= most:
        return solve_dense(task, floor)

    @cache
    def projected() -> Trajectory:
        projection = Projection(equation, task.pencils, task.times)
        if not projection.resume():
            projection.seed()
        return projection.trajectory(*converge(projection, aim, most))

    if not fits_whole or (error := task.worst_error("projection", projected)) <= task.tol:
        return projected()
    whole = solve_dense(task, floor)
    return projected() if error < whole.errors.max() else whole
