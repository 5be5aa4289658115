"""A whole solution at some times, reduced to one basis for each side and a small core a time."""

import numpy as np

from pdle.dense.arrays import (
    EPS,
    Matrix,
    Product,
    Vector,
    adjoint,
    apply,
    estimate_norm,
    flipped,
    hermitian_part,
)
from pdle.dense.equation import DenseSolution
from pdle.dense.flow import Samples

KEPT_WHOLE = 100
"""A side of at most this size is not worth reducing."""


def sampled(solution: DenseSolution, times: Vector, real: bool, hermitian: bool) -> DenseSolution:
    """Return the solution as `Samples`, which are `real` even if its factors are not."""
    bases: list[Matrix | None] = [None, None]
    for t in times:
        X = solution.at(t)
        for side, product in enumerate([X] if hermitian else [X, flipped(X)]):
            bases[side] = _widened(bases[side], product, real)
    U, V = bases[0], bases[0 if hermitian else 1]
    assert U is not None and V is not None
    L, _, R = X
    rows = adjoint(U) if L is None else adjoint(U) @ L
    columns = V if R is None else adjoint(adjoint(V) @ R)
    with np.errstate(all="ignore"):
        cores = [rows @ (solution.flow.at(t) @ columns) for t in times]
        cores = [hermitian_part(Y) if hermitian else Y for Y in cores]
    return DenseSolution(U, Samples(times, np.stack([Y.real if real else Y for Y in cores])), V)


def _widened(Q: Matrix | None, X: Product, real: bool) -> Matrix:
    """Return the orthonormal Q with as many more columns as it takes to span the range of X."""
    L, Y, R = X
    n, m = len(Y if L is None else L), Y.shape[1] if R is None else len(R)
    if Q is None:
        Q = np.eye(n) if n <= KEPT_WHOLE else np.zeros((n, 0))
    norm, rng = estimate_norm([X]), np.random.default_rng(Q.shape[1])
    if norm == np.inf and not Q.size:
        return np.eye(n, 1)  # so that a core can show the overflow
    while Q.shape[1] < n and 0 < norm < np.inf:
        sample = apply(X, rng.standard_normal((m, max(32, Q.shape[1] // 8)))) / norm
        sample = sample.real if real else sample
        U, sizes, _ = np.linalg.svd(sample - Q @ (adjoint(Q) @ sample), full_matrices=False)
        new = U[:, sizes > 64 * EPS * np.sqrt(sample.shape[1])][:, : n - Q.shape[1]]
        if not new.size:
            break
        for _ in range(2):
            new = np.linalg.qr(new - Q @ (adjoint(Q) @ new))[0]
        Q = np.hstack([Q, new])
    return Q
