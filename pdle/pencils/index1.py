"""A singular M of index 1: the algebraic equations determine the unknowns that have no mass.

Let Z pick those equations, so that Z M = 0. The index is 1 just if K = M + τ Z A is regular, which
has the rows of M and the algebraic rows of A. Then

    P₀ = −τ K⁻¹ Z,    L = K⁻¹ (I + A P₀),    P₁ = 0.

No order of the unknowns or of the equations is assumed. Where M has zero columns in place of zero
rows, this holds for the adjoint. A small M with neither gets its Z from singular vectors.
"""

from functools import cached_property
from typing import Self, cast

import numpy as np
import scipy.sparse as sp

from pdle.dense.arrays import EPS, Matrix, Vector, adjoint, largest
from pdle.parallel.collective import decide
from pdle.parallel.matrixfree import Square, combination
from pdle.parallel.sparse import Sparse
from pdle.pencils.descriptor import (
    DescriptorPencil,
    block_of,
    factorized,
    massless,
    regular,
    rows_of,
    total,
)
from pdle.pencils.pencil import EXACT
from pdle.runtime.tracker import Tracker

MOST_DECOMPOSED = 1000
"""Up to this size, the null space of M is sought by a singular value decomposition."""

NULL, CLEAR = 64 * EPS, 1e-8
"""Relative singular values up to the first are zero. One below the second leaves that in doubt."""


class Index1Pencil(DescriptorPencil):
    """A pencil of index 1. If it `_is_adjoint`, then M Z = 0 and K = M + τ A Z."""

    _Z: Sparse
    _tau: float
    _is_adjoint = False

    @classmethod
    def of(cls, A: Square, M: Sparse, prefix: str, tracker: Tracker) -> Self | None:
        layout = M.layout
        rows, columns = massless(M)
        if layout.sum(columns.sum()) > layout.sum(rows.sum()):
            dual = cls.of(A.H, M.H, prefix, tracker)
            return dual and dual.adjoint()
        Z, tau, K = Sparse.diagonal(1.0 * rows, layout), 1.0, None
        if not layout.all(not rows.any()):
            K = regular(total(M, rows_of(A, 1.0 * rows)), prefix, tracker)
        if K is None and layout.n <= MOST_DECOMPOSED:
            matrices = (cast(Sparse, X).whole().toarray() for X in (A, M))
            if found := decide(layout.comm, _by_singular_vectors, *matrices):
                Z, dense = (Sparse(sp.csr_array(X[layout.mine]), layout) for X in found[:2])
                tau, K = found[2], regular(dense, prefix, tracker)
        if K is None:
            return None
        pencil = cls(A, M, factorized(A, M, prefix, tracker), K)
        pencil._Z, pencil._tau = Z, tau
        return pencil

    def lift(self, load: Matrix, rtol: float = EXACT) -> Matrix:
        if not self._is_adjoint:
            return self._solve_K(self._proper(load))
        X = self._without_Z(self._solve_K(load))
        return X + self.polynomial(self.A @ X)[0]

    def polynomial(self, load: Matrix) -> list[Matrix]:
        if self._is_adjoint:
            return [-self._tau * (self._Z @ self._solve_K(load))]
        return [-self._tau * self._solve_K(self._Z @ load)]

    def _proper(self, load: Matrix) -> Matrix:
        if self._is_adjoint:
            return self.M @ self._solve_K(load)
        return self._without_Z(load + self.A @ self.polynomial(load)[0])

    @cached_property
    def mass_is_definite(self) -> bool:
        return self._is_graph and super().mass_is_definite

    @cached_property
    def is_hermitian(self) -> bool:
        """Whether A is, with a negative definite A₂₂: then `_is_dissipative` is also necessary."""
        if not (self.A.is_hermitian and self.mass_is_definite):
            return False
        others = Sparse.diagonal(self._massless - 1.0, self.layout)
        return self._is_negative(total(block_of(self.A, self._massless, self._massless), others))

    def _is_dissipative(self, abscissa: float) -> bool:
        """Test all x, consistent or not, which needs no Schur complement."""
        return self._is_negative(total(self.A, combination((-abscissa, self.M))))

    @property
    def _is_graph(self) -> bool:
        constraints = self.layout.sum(self._Z.main_diagonal.real.sum())
        return bool(round(constraints) == self.layout.sum(self._algebraic.sum()))

    def _adjoint(self) -> Self:
        twin = super()._adjoint()
        twin._Z, twin._is_adjoint = self._Z.H, not self._is_adjoint
        return twin

    def _without_Z(self, X: Matrix) -> Matrix:
        return X - self._Z @ X


def _by_singular_vectors(A: Matrix, M: Matrix) -> tuple[Matrix, Matrix, float] | None:
    """Return Z, K and τ, if M has a clear rank and the index is clearly 1. Not collective."""
    rows, columns = equilibrated(M)
    U, S, Vh = np.linalg.svd(M / rows / columns)
    rank = int((NULL * S[0] < S).sum())
    if rank in (0, len(M)) or S[rank - 1] < CLEAR * S[0]:
        return None
    left, right, scaled = U[:, rank:], adjoint(Vh[rank:]), A / rows / columns
    # The null vectors err by ε over the gap, and that alone must not make A₂₂ regular.
    noise = NULL * S[0] / S[rank - 1] * np.linalg.norm(scaled, 2)
    if not np.linalg.svd(adjoint(left) @ scaled @ right, compute_uv=False)[-1] > 100 * noise:
        return None
    Z, tau = (rows * left) @ adjoint(left / rows), 1 / largest(adjoint(left) @ scaled)
    return Z, M + tau * Z @ A, tau


def equilibrated(X: Matrix) -> tuple[Matrix, Vector]:
    """Return Ruiz's sizes of the rows and the columns, so that the units do not decide a rank."""
    rows, columns = np.ones((len(X), 1)), np.ones(X.shape[1])
    for _ in range(30):
        sizes = np.abs(X) / rows / columns
        rows = rows * np.sqrt(_or_one(sizes.max(axis=1, keepdims=True)))
        columns = columns * np.sqrt(_or_one(sizes.max(axis=0)))
    return rows, columns


def _or_one(sizes: Matrix) -> Matrix:
    return np.where(sizes > 0, sizes, 1.0)
