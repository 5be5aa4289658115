"""Products that keep their digits where the terms cancel, as in K q for a smooth q.

Round each row of K, and each column of X, to b bits below its largest entry. If 2b bits and the
carries of a row's sum fit in a double, the product K₁ X₁ of these leading parts is exact, in any
order. What remains of K X = K₁ X₁ + K₁ (X − X₁) + (K − K₁) X rounds about 2ᵇ times less.
"""

import math

import numpy as np
import scipy.sparse as sp

from pdle.dense.arrays import EPS, Matrix, Vector
from pdle.parallel.rectangular import Rectangular
from pdle.parallel.sparse import Sparse


class Compensated:
    """A sparse matrix in two parts, for products at three times the cost. All is collective."""

    def __init__(self, K: Sparse) -> None:
        rows, self._layout = K.rows, K.layout
        counts = np.diff(rows.indptr)
        terms = 2 * K.layout.max(counts.max(initial=1))  # a complex product has two
        self._bits = (53 - int(np.ceil(np.log2(terms)))) // 2
        entries = self._leading(rows.data, Rectangular(rows, K.layout).row_maxima.repeat(counts))
        self._first, self._rest = (
            Sparse(sp.csr_array((part, rows.indices, rows.indptr), rows.shape, copy=True), K.layout)
            for part in (entries, rows.data - entries)
        )

    def __matmul__(self, X: Matrix) -> Matrix:
        first = self._columns(X)
        return self._first @ first + (self._first @ (X - first) + self._rest @ X)

    def roundoff(self, X: Matrix) -> Matrix:
        """Return about how far each entry of the product may round, in ε."""
        rest = self._first.moduli @ np.abs(X - self._columns(X)) + self._rest.moduli @ np.abs(X)
        return rest + np.abs(self @ X)

    def _columns(self, X: Matrix) -> Matrix:
        sizes = np.abs(X).max(axis=0, initial=0)
        return self._leading(X, self._layout.comm.allreduce(sizes, np.maximum))

    def _leading(self, X: Matrix, sizes: Vector) -> Matrix:
        units = 2.0 ** (np.frexp(sizes)[1] - self._bits).clip(-1000)
        return np.round(X / units) * units


def rounded_sum(A: Matrix, U: Matrix, V: Matrix) -> Matrix:
    """Return A + U Vᴴ of whole arrays, each entry right to about 2ε of itself. Not collective.

    A sum of k + 1 terms errs by at most k + 1 unit roundoffs of their moduli. Where that is too
    much even in `long double`, the exact products of half mantissas are summed exactly.
    """
    if any(map(np.iscomplexobj, (A, U, V))):
        both = np.hstack([V.real, V.imag])
        real = rounded_sum(A.real, np.hstack([U.real, U.imag]), both)
        return real + 1j * rounded_sum(A.imag, np.hstack([U.imag, -U.real]), both)
    roundoff = (U.shape[1] + 1) * float(np.finfo(np.longdouble).eps) / 2
    left, right = np.tile(np.hstack(_halves(U)), 2), np.hstack([np.tile(X, 2) for X in _halves(V)])
    total, long, moduli = np.empty(A.shape), V.astype(np.longdouble), np.abs(V)
    for row, a, u, halves in zip(total, A, U, left, strict=True):
        row[:] = a + long @ u
        errors = roundoff * (np.abs(a) + moduli @ np.abs(u))
        if (lost := np.flatnonzero((errors > 2 * EPS * np.abs(row)) & (errors < np.inf))).size:
            row[lost] = list(map(math.fsum, np.c_[a[lost], halves * right[lost]].tolist()))
    return total


def _halves(X: Matrix) -> tuple[Matrix, Matrix]:
    """Return two terms of X with 26 bits each, so that a product of two such is a double."""
    mantissas, exponents = np.frexp(X)
    leading = np.ldexp(np.round(mantissas * 2**26), exponents - 26)
    return leading, X - leading
