"""The algebraic equation by projection on rational or extended Krylov spaces."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pdle.algebraic.arm import Arm
from pdle.algebraic.convergence import MOST_SWEEPS, is_stagnant
from pdle.algebraic.projection import Projection
from pdle.algebraic.steady import (
    factored_steady_state,
    raw_steady_state,
    residual_estimate,
    residual_floor,
)
from pdle.dense.arrays import Matrix
from pdle.equations.equation import Equation
from pdle.parallel.lowrank import LowRank
from pdle.parallel.pencil import Pencil

Sweeps = Callable[[Projection], Iterator[None]]
"""Grows a projection, and yields each time that it is reduced. It ends when it cannot grow."""


@dataclass(frozen=True, kw_only=True)
class RationalKrylov:
    """Projection on a rational Krylov space, with a few adaptive poles that are used repeatedly."""

    name: ClassVar[str] = "rational"

    def _solve(self, equation: Equation, pencils: tuple[Pencil, Pencil], tol: float) -> LowRank:
        return _project(equation, pencils, tol, _rational)


@dataclass(frozen=True, kw_only=True)
class ExtendedKrylov:
    """Projection on the powers of M⁻¹A and of its inverse: one factorisation, a larger space."""

    name: ClassVar[str] = "extended"

    def _solve(self, equation: Equation, pencils: tuple[Pencil, Pencil], tol: float) -> LowRank:
        return _project(equation, pencils, tol, _extended)


def _project(
    equation: Equation, pencils: tuple[Pencil, Pencil], tol: float, sweeps: Sweeps
) -> LowRank:
    """Return X∞ with a residual of about `tol`, or with the least that can be had. Collective."""
    projection = Projection(equation, pencils, np.array([np.inf]), stage="algebraic")
    is_saved = projection.resume()
    history = projection.history
    del history[-1:]  # that step is measured again
    for _ in sweeps(projection):
        residual, floor = _residual(projection)
        history.append((projection.dimension, residual))
        projection.tracker.progress("algebraic", projection.dimension, residual)
        if residual <= tol / 2 or projection.is_full or len(history) >= MOST_SWEEPS:
            break
        if residual <= floor and is_stagnant(history):
            break
        if not is_saved:  # a run that stopped here again would have gained nothing
            projection.offer()
        is_saved = False
    if residual > tol / 2:
        projection.polish()
        projection.reduce()
    with projection.tracker.phase("small problem"):
        return (factored_steady_state if equation.is_lyapunov else raw_steady_state)(projection)


def _residual(projection: Projection) -> tuple[float, float]:
    with projection.tracker.phase("residual"):
        X = raw_steady_state(projection)
        residual = residual_estimate(projection.equation, X)
        return residual, residual_floor(projection.equation, X) if residual < 1e-3 else 0.0


def _rational(projection: Projection) -> Iterator[None]:
    if not projection.dimension:
        projection.seed()
    while True:
        projection.reduce()
        yield
        projection.correct(0.0)
        if not projection.grow():
            return


def _extended(projection: Projection) -> Iterator[None]:
    chains = [_extended_chain(arm) for arm in projection.arms]
    while True:
        # The small equation costs far more than a step, so it waits for the space to grow.
        target, grown = 1.15 * projection.dimension, 0
        while (step := sum(next(chain, 0) for chain in chains)) and projection.dimension < target:
            grown += step
            projection.offer()
        projection.reduce()
        yield
        if not grown + step:
            return


def _extended_chain(arm: Arm) -> Iterator[int]:
    """Extend the space by a power of F and one of F⁻¹ at a time, and yield how far it grew."""
    space, pencil = arm.space, arm.space.pencil

    def add(W: Matrix) -> Matrix:
        before = space.dimension
        space.extend(W, 1e-12)
        return space.V[:, before:].copy()

    grown = 0
    if not arm.corrections:  # the ends of the two chains stand there, where checkpoints find them
        arm.corrections = [add(arm.states)] * 2
        grown = space.dimension
    while any(end.shape[1] for end in arm.corrections):
        slow, fast = arm.corrections
        slow = add(pencil.solve([arm.rate], [pencil.M @ slow])[0]) if slow.shape[1] else slow
        arm.corrections = [slow, add(pencil.solve_mass(pencil.A @ fast))]
        yield grown + sum(end.shape[1] for end in arm.corrections)
        grown = 0
