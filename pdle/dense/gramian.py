"""A small system's Gramian Z Zᴴ, by doubling the factor: Z(2h) = [Z(h), e^{hA} Z(h)].

Stillfjord and Tronarp, "Computing the matrix exponential and the Cholesky factor of a related
finite horizon Gramian".
"""

import math
from functools import partial

import numpy as np

from pdle.dense.arrays import Matrix, adjoint, norm_bound
from pdle.dense.doubling import MOST_LEVELS, Exponential
from pdle.dense.series import terms_of_exp

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)


def gramian_factor(A: Matrix, B: Matrix, T: float) -> Matrix:
    """Return Z with Z Zᴴ = ∫₀ᵀ e^{sA} B Bᴴ e^{sAᴴ} ds, where T = ∞ presumes a stable A.

    Z(2h) = [Z(h), e^{hA} Z(h)], compressed by QR. The Gramian itself would keep the singular values
    of Z down to √ε of the largest only, and Hankel values and controls depend on smaller ones.
    """
    norm = max(norm_bound(A), 1e-300)
    if math.isinf(T):
        levels, h = MOST_LEVELS, 1 / (4 * norm)
    else:
        levels = max(0, math.ceil(2 + math.log2(T) + math.log2(norm)))
        h = math.ldexp(T, -levels)
    Z, step = _narrowed(_first_step(h * A, B) * math.sqrt(h)), Exponential.of(h * A)
    for level in range(levels):
        step = step.squared() if level else step
        if step.size < 1e-40:
            break
        Z = _narrowed(np.hstack([Z, step.times(Z)]))
    return Z


def _narrowed(Z: Matrix) -> Matrix:
    """Return a factor of Z Zᴴ with no more columns than rows."""
    return adjoint(np.linalg.qr(adjoint(Z), mode="r")) if Z.shape[1] > len(Z) else Z


def _first_step(A: Matrix, B: Matrix) -> Matrix:
    """Return the factor over [0, 1] for a small A, by Gauss's rule and Taylor's series."""
    terms = list(terms_of_exp(partial(np.matmul, A), B, 1.0, 16))
    powers = ((_NODES[:, None] + 1) / 2) ** np.arange(len(terms)) * np.sqrt(_WEIGHTS[:, None] / 2)
    return np.hstack(list(np.tensordot(powers, terms, 1)))
