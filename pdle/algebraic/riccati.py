"""The stabilising solution of a Riccati equation, to a residual. All is collective."""

import numpy as np

from pdle.algebraic.steady import residual_estimate
from pdle.dense.arrays import EPS, adjoint, largest
from pdle.equations.riccati import Riccati
from pdle.errors import ConvergenceError
from pdle.krylov.riccati.projection import RiccatiProjection
from pdle.krylov.riccati.residual import Effect
from pdle.krylov.riccati.solve import WHOLE_IS_FASTER, solve_riccati
from pdle.krylov.riccati.whole import solve_whole
from pdle.parallel.collective import decide
from pdle.parallel.lowrank import LowRank
from pdle.pencils.pencil import Pencil

ACCURATE = 1e-8
"""An X∞ with no more error than this will do, if its residual is at the floor of rounding."""


def stabilising(equation: Riccati, pencil: Pencil, target: float, is_strict: bool) -> LowRank:
    """Return X∞ with a residual within `target`, or unless that `is_strict`, within rounding."""
    times = np.array([np.inf])
    if equation.shape[0] <= WHOLE_IS_FASTER:
        path = solve_whole(equation, pencil, times, ACCURATE)
    else:
        path = solve_riccati(equation, pencil, times, target / 2, _ToResidual, enough=1e-3)
    X = LowRank._of(path.left, decide(equation.comm, path.flow.at, np.inf), path.left)
    residual = equation._residual(X)
    X = LowRank._of(X.left, X.core, X.right, (max(target, min(residual, 1e-3)), 0.0))
    floor = _floor(equation, X)
    is_sound = residual <= 1e-3 or path.errors[0] <= ACCURATE
    if residual <= target or (not is_strict and residual <= floor and is_sound):
        return X
    cause = "rounding errors allow no less" if residual <= floor else path.obstacle or path.cause
    raise ConvergenceError(
        f"the stabilising solution reached a residual of {residual:.1e}, not {target:.1e}, for "
        f"{cause or 'the space could grow no further'}; raise tol, or take the error's .solution",
        X,
    )


class _ToResidual(RiccatiProjection):
    """The projection, with the residual for its error."""

    phase, _measures = "algebraic", False

    def _judged(self, found: Effect, tol: float) -> tuple[float, bool]:
        def core() -> np.ndarray:
            pencil, checks = self._small_solution
            return pencil.in_basis(adjoint(pencil.in_basis(checks.cores[-1])))

        V, equation = self.bases([None])[0], self._riccati
        with self.tracker.phase("residual"):
            X = LowRank._of(V, decide(self.comm, core), V)
            linear, residual = equation.linear_at(X), 0.0
            if size := linear.source.norm():
                residual = residual_estimate(linear, X) * size / (equation.source.norm() or size)
            return residual, residual < 1e-3 and residual <= _floor(equation, X)


def _floor(equation: Riccati, X: LowRank) -> float:
    """Return the residual that rounding the entries of X∞ may leave."""
    side, C, norm = equation.sides[0], equation.quadratic.left, X.norm()
    A, M = (side.layout.max(largest(K.row_sums)) for K in (side.A, side.M))
    feedback = side.layout.norms(side.M @ (X @ C).local) @ side.layout.norms(C.local)
    return 40 * EPS * (A + feedback) * M * norm / (equation.source.norm() or 1.0)
