"""The algebraic equation by Galerkin projection. With F = M⁻¹A, F V = V H + R and b = M⁻¹B = V β,

    X∞ ≈ V Y Vᴴ,    H Y + Y Hᴴ + β βᴴ = 0.

V spans a rational Krylov space, of b, (σ₁ − F)⁻¹ b, …, or an extended one, of b, F⁻¹b, F b, …. For
the latter see Jagels and Reichel, "The extended Krylov subspace method and orthogonal Laurent
polynomials".
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pdle.algebraic.steady import (
    factored_steady_state,
    raw_steady_state,
    residual_estimate,
    residual_floor,
)
from pdle.dense.arrays import EPS, Matrix, largest
from pdle.equations.equation import Equation
from pdle.krylov.forecast import Places
from pdle.krylov.loop import Estimate, converge
from pdle.krylov.projection import Projection
from pdle.krylov.space import Space
from pdle.parallel.collective import decide
from pdle.parallel.lowrank import LowRank
from pdle.pencils.pencil import Pencil
from pdle.runtime import stages


@dataclass(frozen=True, kw_only=True)
class RationalKrylov:
    """Projection on a rational Krylov space, with a few adaptive poles that are used repeatedly."""

    name: ClassVar[str] = "rational"

    def _solve(self, equation: Equation, pencils: tuple[Pencil, Pencil], tol: float) -> LowRank:
        return _Rational(equation, pencils, np.inf).solve(tol)


@dataclass(frozen=True, kw_only=True)
class ExtendedKrylov:
    """Projection on the powers of M⁻¹A and of its inverse: one factorisation, a larger space."""

    name: ClassVar[str] = "extended"

    def _solve(self, equation: Equation, pencils: tuple[Pencil, Pencil], tol: float) -> LowRank:
        return _Extended(equation, pencils, np.inf).solve(tol)


class _Rational(Projection):
    """The steady state as a problem of the projection loop, whose error is its residual."""

    phase, stage = "algebraic", stages.ALGEBRAIC

    def solve(self, tol: float) -> LowRank:
        """Return X∞ with a residual of about `tol`, or with the least that can be had."""
        if not self.resume():
            self.seed()
        converge(self, tol / 2)
        with self.tracker.phase("small problem"):
            return (factored_steady_state if self.equation.is_lyapunov else raw_steady_state)(self)

    def estimate(self, tol: float) -> Estimate:
        self.project()
        with self.tracker.phase("residual"):
            X = raw_steady_state(self)
            residual = residual_estimate(self.equation, X)
            is_rounding = residual < 1e-3 and residual <= residual_floor(self.equation, X)
        if residual > tol:
            self._plan(residual / tol)
        return Estimate(residual, is_rounding)

    def _plan(self, excess: float) -> None:
        # The residual of one side counts at the rates of both.
        rates = decide(self.comm, lambda: np.concatenate([p.values for p in self.small.sides]))
        fastest = max(largest(rates), *(space.basis.fastest for space in self.spaces))
        slowest = max(np.abs(rates).min(), EPS**2 * fastest)
        offsets = np.geomspace(slowest, fastest, int(np.log2(fastest / slowest)) + 1)
        sides, d = np.meshgrid(range(len(self.spaces)), offsets, indexing="ij")
        self.plan(Places(sides.ravel(), 0 * sides.ravel(), (d / 8 + 1j * d).ravel()), None, excess)


class _Extended(_Rational):
    """The ends of the chains in F⁻¹ and in F stand in `solved`, where checkpoints find them."""

    def seed(self) -> None:
        for space in self.spaces:
            space.solved = [self._added(space, space.basis.states)] * 2

    def finish_step(self) -> None:
        """Extend, but offer nothing: runs that each stopped there would never test the residual."""
        self.extend()

    def extend(self) -> bool:
        """Add a power of F and one of F⁻¹ at a time, until the small equation is worth solving."""
        target, has_grown = 1.15 * self.dimension, False
        while sum(map(self._step, self.spaces)):
            has_grown = True
            if self.dimension >= target:
                break
            self.offer()
        return has_grown

    def refine(self) -> bool:
        self._inexact = 0.0  # its solves are exact anyway
        return super().refine()

    def _plan(self, excess: float) -> None:
        """Leave the poles at zero and infinity."""

    def _step(self, space: Space) -> int:
        pencil, (slow, fast) = space.pencil, space.solved
        if slow.shape[1]:
            slow = self._added(space, pencil.solve([space.origin], [pencil.apply_M(slow)])[0])
        space.solved = [slow, self._added(space, pencil.lift(pencil.apply_A(fast)))]
        return sum(end.shape[1] for end in space.solved)

    @staticmethod
    def _added(space: Space, X: Matrix) -> Matrix:
        before = space.basis.dimension
        space.basis.extend(X, 1e-12)
        return space.basis.V[:, before:].copy()
