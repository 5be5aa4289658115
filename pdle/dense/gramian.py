"""A small system's Gramian in factored form, by doubling the factor."""

import numpy as np

from pdle.dense.arrays import Matrix, adjoint, largest
from pdle.dense.doubling import MOST_LEVELS, Exponential, norm_bound

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)


def gramian_factor(A: Matrix, B: Matrix, T: float) -> Matrix:
    """Return Z with Z Zᴴ = ∫₀ᵀ e^{sA} B Bᴴ e^{sAᴴ} ds, where T = ∞ presumes a stable A.

    Z(2h) = [Z(h), e^{hA} Z(h)], compressed by QR. The Gramian itself would keep the singular values
    of Z down to √ε of the largest only, and Hankel values and controls depend on smaller ones.
    """
    norm = norm_bound(A)
    levels = MOST_LEVELS if np.inf == T else max(0, int(np.ceil(np.log2(4 * T * norm + 1e-300))))
    h = 1 / (4 * norm) if np.inf == T else T / 2.0**levels
    Z, step = _first_step(h * A, B) * np.sqrt(h), Exponential.of(h * A)
    for _ in range(levels):
        later = step.times(Z)
        if step.size < 1e-20 or not largest(later):
            break
        Z = np.hstack([Z, later])
        if Z.shape[1] > len(Z):
            Z = adjoint(np.linalg.qr(adjoint(Z), mode="r"))
        step = step.squared()
    return Z


def _first_step(A: Matrix, B: Matrix) -> Matrix:
    """Return the factor over [0, 1] for a small A, by Gauss's rule and Taylor's series."""
    terms = [B]
    for k in range(1, 16):
        terms.append(A @ terms[-1] / k)
    powers = ((_NODES[:, None] + 1) / 2) ** np.arange(len(terms)) * np.sqrt(_WEIGHTS[:, None] / 2)
    return np.hstack(list(np.tensordot(powers, terms, 1)))
