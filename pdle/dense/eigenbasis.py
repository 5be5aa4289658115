"""The one basis of eigenvectors that defines a matrix's inner product."""

from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from pdle.dense.arrays import EPS, Matrix, Vector, adjoint, frobenius, largest
from pdle.dense.rounding import jitter
from pdle.dense.schur import Triangular
from pdle.errors import InputError

MOST_CONDITION = 1e6
"""Eigenvectors err by up to ε times its square, and those of a Jordan block come out near 1e8."""

MOST_DRIFT = 1e-6
"""How far, beside the largest entry, the last digits of a matrix may move its eigenvalues."""


class Eigenbasis:
    """A U = U diag(values), where the columns of U are orthonormal within each eigenspace.

    LAPACK returns any basis of an eigenspace, which may be all but dependent. Two orthonormal ones
    differ by a unitary factor, and that leaves U Uᴴ, and so the inner product, as it is.
    """

    def __init__(self, A: Matrix, name: str) -> None:
        T, Q = scipy.linalg.schur(A, "complex")
        if _is_diagonal_but_for_rounding(T, A):  # A is normal
            self.values, self.U, self.inverse = T.diagonal(), Q, adjoint(Q)
            return
        units, Q, T = Triangular.of(A)
        self.values, W = np.linalg.eig(T.astype(complex))
        U = units[:, None] * (Q @ W)
        U /= np.linalg.norm(U, axis=0)
        for members in _clusters(self.values, 1e-10 * frobenius(T)):
            values, space = _invariant_space(Q, T, self.values[members])
            if _is_diagonal_but_for_rounding(values, T):
                U[:, members] = np.linalg.qr(units[:, None] * space)[0]
        balanced = U / units[:, None]
        lengths = np.linalg.norm(balanced, axis=0)
        condition = np.linalg.cond(balanced / lengths)
        if not condition <= MOST_CONDITION:
            raise InputError(
                f"{name} is defective or too near to it: its eigenvectors have the condition "
                f"number {condition:.1e}, so there is no inner product in which the operator is "
                "normal; S(X), S.inverse and S.exp need no eigenvectors"
            )
        self.U, self.inverse = U, np.linalg.inv(balanced / lengths) / np.outer(lengths, units)

    @cached_property
    def conjugated(self) -> Matrix:
        """The matrix with the same eigenvectors and the conjugate eigenvalues."""
        return (self.U * self.values.conj()) @ self.inverse


def trusted_eigenvalues(A: Matrix, name: str) -> Vector:
    """Return the eigenvalues of A, or refuse them if its last digits decide them."""
    values = np.linalg.eigvals(A)
    if np.array_equal(A, adjoint(A)):
        return values.real
    distances = np.abs(values[:, None] - np.linalg.eigvals(jitter(1)(A)))
    drift = max(largest(distances.min(axis)) for axis in (0, 1))
    if drift > MOST_DRIFT * largest(A):
        raise InputError(
            f"{name} is defective or too near to it: rounding moves its eigenvalues by "
            f"{drift:.1e}; S(X), S.inverse and S.exp do not depend on them"
        )
    return values


def _is_diagonal_but_for_rounding(T: Matrix, whole: Matrix) -> bool:
    return frobenius(np.triu(T, 1)) <= 32 * EPS * np.sqrt(len(whole)) * frobenius(whole)


def _clusters(values: Vector, radius: float) -> list[Vector]:
    """Return the places of each group of two or more values that lie together."""
    _, labels = connected_components(np.abs(values[:, None] - values) <= radius, directed=False)
    return [np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > 1)]


def _invariant_space(Q: Matrix, T: Matrix, values: Vector) -> tuple[Matrix, Matrix]:
    """Return the block of a Schur form that has these eigenvalues, and its orthonormal basis."""
    k = len(values)
    chosen = np.zeros(len(T), int)
    chosen[np.abs(T.diagonal()[:, None] - values).min(axis=1).argsort()[:k]] = 1
    T, Q, *_ = scipy.linalg.lapack.ztrsen(chosen, T, Q, job="N")
    return T[:k, :k], Q[:, :k]
