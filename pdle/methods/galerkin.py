"""Rational Krylov projection, exact in time. With F = M⁻¹A, F V = V H + R and M⁻¹B = V β,

    X(t) ≈ V Y(t) Vᴴ,    Y' = H Y + Y Hᴴ + β βᴴ.

Behr, Benner and Heiland, Section 6, show that X(t) stays in the Krylov space of F and M⁻¹B.
Here V grows until the bound of docs/error-bound.md is within `tol`.
"""

from dataclasses import dataclass
from functools import cache
from typing import ClassVar

import numpy as np

from pdle.equations.trajectory import Trajectory
from pdle.krylov.differential import DifferentialProjection
from pdle.krylov.loop import Obstacle
from pdle.methods.dense import solve_dense
from pdle.methods.method import Method
from pdle.methods.repetition import repeated
from pdle.methods.task import Task
from pdle.methods.whole import MOST_UNKNOWNS


@dataclass(frozen=True, kw_only=True)
class Galerkin(Method):
    """Projection on a rational Krylov space for each side, grown until `tol` holds.

    A small equation goes on to the whole space if its solution is not of low rank, or if rounding
    in the projection stands in the way.
    """

    name: ClassVar[str] = "galerkin"
    takes_constraints: ClassVar[bool] = True

    def _solve(self, task: Task) -> Trajectory:
        return solve_by_projection(task, task.tol)


def solve_by_projection(task: Task, aim: float) -> Trajectory:
    """Project, and go on past the task's tolerance to `aim` as far as that needs no whole space."""
    equation = task.equation
    n, floor = max(equation.shape), equation.start.norm()
    fits_whole = n <= MOST_UNKNOWNS
    # From this dimension on, a step costs about as much as the whole space does.
    most = n // 2 if fits_whole else np.inf
    if 2 * (len(equation.forcing.core) + len(equation.start.core)) >= most:
        return solve_dense(task, floor)

    @cache
    def projected(most: float) -> tuple[Trajectory, float]:
        projection = DifferentialProjection(equation, task.pencils, task.times, most)
        if not projection.resume():
            projection.seed()
        return projection.solve(aim, task.tol), projection.systematic_error

    def measured(path: Trajectory, common: float) -> Trajectory:
        is_rounding = path.obstacle == Obstacle.ROUNDING.value
        return repeated(task, path, common) if is_rounding else path

    def first() -> Trajectory:
        return projected(most)[0]

    if not fits_whole:
        return measured(*projected(most))
    if task.worst_error("projection", first) <= task.tol:
        return first()
    whole = solve_dense(task, floor)
    if whole.errors.max() <= task.tol:
        return whole
    # A projection that gave way to the whole space may yet round less, with its slow modes locked.
    best, common = projected(np.inf if first().obstacle == Obstacle.RANK.value else most)
    if equation.blocks:  # its products with K are exact, and those of the whole space are not
        best = measured(best, common)
    return best if best.errors.max() < whole.errors.max() else whole
