"""The two solutions that LQG balancing makes equal and diagonal, in the place of the Gramians:

    A P Mᴴ + M P Aᴴ + B Bᴴ − M P Cᴴ C P Mᴴ = 0,    Aᴴ Q M + Mᴴ Q A + Cᴴ C − Mᴴ Q B Bᴴ Q M = 0.

They are the stabilising ones, so A need not be stable. The feed-through takes no part.
pyMOR's `LQGBTReductor` balances the same two.
"""

from typing import NamedTuple

import numpy as np

from pdle.control import kalman, lqr
from pdle.control.gain import solved
from pdle.dense.arrays import EPS, Matrix, Vector, adjoint, largest
from pdle.equations.model import Model
from pdle.equations.riccati import Riccati
from pdle.equations.solution import Solution
from pdle.errors import ConvergenceError
from pdle.parallel.block import Block, Wide
from pdle.parallel.collective import decide
from pdle.runtime.tracker import Monitor


class Balance(NamedTuple):
    """With P = Z Zᴴ, Q = L Lᴴ and Lᴴ M Z = U Σ Vᴴ: Σ as `values`, and the rows of L U and Z V.

    `error` is the larger of the relative errors of P and Q.
    """

    left: Matrix
    values: Vector
    right: Matrix
    error: float


def balance(model: Model, tol: float, monitor: Monitor | None) -> Balance:
    """Return the balance of a model that has inputs and outputs. Collective."""
    assert model.B is not None and model.C is not None
    side, fixed = lqr.without_dirichlet_rows(model, model.C.H.local.any(axis=1))
    B, C = (Block(X.local * ~fixed[:, None], X.layout) for X in (model.B, model.C.H))
    filtering = Riccati(side.A, B=B, C=Wide(C), M=side.M)
    Z, first = _factor(filtering, kalman.WORDS, tol, monitor)
    L, second = _factor(Riccati(side.A.H, B=C, C=Wide(B), M=side.M.H), lqr.WORDS, tol, monitor)
    product = side.layout.inner(L, side.M @ Z)
    U, values, V = decide(model.comm, np.linalg.svd, product, False)
    # P and Q are computed whole, so their factors have half of their digits.
    kept = values > np.sqrt(EPS) * largest(values)
    return Balance(L @ U[:, kept], values[kept], Z @ adjoint(V[kept]), max(first, second))


def _factor(
    equation: Riccati, words: tuple[str, str], tol: float, monitor: Monitor | None
) -> tuple[Matrix, float]:
    """Return the local rows of a factor of the stabilising solution, and its error."""
    times = np.array([np.inf])
    try:
        solution = solved(equation, times, lambda found: found, words, tol=tol, monitor=monitor)
    except ConvergenceError as shortfall:
        if not isinstance(solution := shortfall.solution, Solution):
            raise
    return solution(np.inf).factor().local, float(solution.error_estimates[0])
