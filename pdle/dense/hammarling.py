"""The algebraic Lyapunov equation in factored form, which keeps the small singular values."""

import numpy as np
from scipy.linalg import solve_triangular

from pdle.dense.arrays import Matrix, frobenius


def lyapunov_factor(T: Matrix, B: Matrix) -> Matrix:
    """Return the triangular Z with T ZZᴴ + ZZᴴ Tᴴ + BBᴴ = 0, by Hammarling's method.

    T is stable and upper triangular, or the vector of a diagonal. Factoring ZZᴴ after the fact
    would leave only the singular values of Z above √ε of the largest.
    """
    k = len(T)
    B = B.astype(np.result_type(T, B))
    Z = np.zeros((k, k), B.dtype)
    for j in reversed(range(k)):
        size = frobenius(B[j])
        if size < 1e-290:
            continue
        theta = T[j] if T.ndim == 1 else T[j, j]
        decay = np.sqrt(-2 * theta.real)
        Z[j, j] = size / decay
        row = B[j] / size * decay
        load = B[:j] @ row.conj()
        if T.ndim == 1:
            Z[:j, j] = -load / (T[:j] + theta.conj())
        elif j:
            shifted = T[:j, :j].copy()
            shifted[np.diag_indices(j)] += theta.conj()
            Z[:j, j] = -solve_triangular(shifted, load + T[:j, j] * Z[j, j], check_finite=False)
        B[:j] -= np.outer(Z[:j, j], row)
    return Z
