"""Tall factors, cut down to the singular values that matter. Everything here is collective."""

import numpy as np

from pdle.dense.arrays import EPS, Matrix, Vector, adjoint, hermitian_part, largest
from pdle.parallel.block import Basis, qr
from pdle.parallel.collective import decide
from pdle.parallel.layout import Layout
from pdle.parallel.lowrank import LowRank


def compressed(X: LowRank, absolute: float, relative: float = EPS) -> tuple[LowRank, float]:
    """Return X without its small singular values, and the 2-norm of what was dropped.

    Small is at most `absolute`, or `relative` times the largest. The result has orthonormal
    factors and a real diagonal core whose moduli descend; a Hermitian X keeps its one factor.
    An X that is not finite comes back as it is, with an infinite loss.
    """
    shared, hermitian = X.right is X.left, X._is_hermitian
    Q, R = qr(X.left.local, X.left.layout)
    P, T = (Q, R) if shared else qr(X.right.local, X.right.layout)
    parts = decide(X.layout.comm, _singular_triples, R, X.core, T, hermitian)
    if parts is None:
        return X, np.inf
    U, weights, V = parts
    rank = int((np.abs(weights) > max(absolute, relative * largest(weights))).sum())
    left = Basis(Q @ U[:, :rank], X.left.layout)
    right = left if hermitian else Basis(P @ V[:, :rank], X.right.layout)
    return LowRank._of(left, np.diag(weights[:rank]), right), largest(weights[rank:])


def widened(Q: Matrix, W: Matrix, layout: Layout, allowed: float) -> tuple[Matrix, float]:
    """Extend the orthonormal Q until it spans W to `allowed`; return it, and what stays outside."""
    if Q.shape[1] == layout.n or not W.shape[1]:
        return Q, 0.0
    for _ in range(2):
        W = W - Q @ layout.inner(Q, W)
    P, R = qr(W, layout)
    U, sizes, _ = decide(layout.comm, lambda: tuple(np.linalg.svd(R, full_matrices=False)))
    count = min(int((sizes > allowed).sum()), layout.n - Q.shape[1])
    if count:
        new = P @ U[:, :count]
        Q = np.hstack([Q, qr(new - Q @ layout.inner(Q, new), layout)[0]])
    return Q, largest(sizes[count:])


def _singular_triples(
    R: Matrix, core: Matrix, T: Matrix, hermitian: bool
) -> tuple[Matrix, Vector, Matrix] | None:
    """Return U, weights, V with R core Tᴴ = U diag(weights) Vᴴ, or None if that overflows."""
    with np.errstate(all="ignore"):
        small = R @ core @ adjoint(T)
        if not np.isfinite(2 * small).all():
            return None
    if not hermitian:
        U, weights, V = np.linalg.svd(small, full_matrices=False)
        return U, weights, adjoint(V)
    weights, U = np.linalg.eigh(hermitian_part(small))
    order = np.argsort(-np.abs(weights))
    return U[:, order], weights[order], U[:, order]
