"""Coefficients at many times, as combinations of a few terms. All is collective.

Projecting a large matrix costs far more than finding it in the span of those seen before. That
span is small: A₀ + f(t) A₁ has two terms, and a smooth A(t) some tens, down to rounding.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pdle.dense.arrays import EPS, Matrix, Vector, adjoint, largest
from pdle.errors import ConvergenceError
from pdle.parallel.layout import Layout
from pdle.parallel.matrixfree import Square
from pdle.parallel.sparse import Sparse
from pdle.parallel.updated import Updated


class Span:
    """The orthonormal `terms`, as rows, that span the distributed vectors seen so far."""

    def __init__(self, layout: Layout, length: int, most: int) -> None:
        self.layout, self._most = layout, most
        self.terms = np.zeros((0, length))

    def coordinates(self, x: Vector, slack: Vector | float) -> Vector:
        """Return c with c · terms = x, to `slack` in each entry, adding a term if need be."""
        c, rest = np.zeros(len(self.terms)), x
        slack = slack + 1e-290  # subnormal numbers have too few digits to make a term of
        for _ in range(2):
            more = self.layout.sum(self.terms @ rest.conj()).conj()
            c, rest = c + more, rest - more @ self.terms
            if self.layout.all((np.abs(rest) <= slack).all()):
                return c
        if self.layout.all((np.abs(rest) <= slack + 8 * EPS * np.abs(c) @ abs(self.terms)).all()):
            return c
        if len(self.terms) == self._most:
            raise ConvergenceError(
                f"a coefficient takes over {self._most} independent values, so it is rough in t or "
                "travels through the mesh; smooth it, or solve over shorter times and go on with "
                "X0 and t0"
            )
        unit = self.layout.max(largest(rest))
        rest = rest / unit
        length = self.layout.norms(rest[:, None])[0]
        self.terms = np.vstack([self.terms, rest / length])
        return np.append(c, unit * length)


class Coordinates(NamedTuple):
    """One value of a coefficient: those of its sparse part, and the core of its update."""

    sparse: Vector
    update: Matrix


class AffineDecomposition:
    """The values of one coefficient, and their projections Tᴴ K V."""

    def __init__(self, first: Square) -> None:
        # In these units every row counts alike.
        units = np.where(first.row_sums > 0, first.row_sums, 1.0)
        self._sparse, self._update = (
            _SparseTerms(first.layout, units),
            _Updates(first.layout, units),
        )

    def coordinates(self, K: Square) -> Coordinates:
        """Return the coordinates of one value."""
        if isinstance(K, Updated):
            return Coordinates(self._sparse.coordinates(K.base), self._update.core(K))
        return Coordinates(self._sparse.coordinates(K), np.zeros((0, 0)))

    def project(self, T: Matrix, V: Matrix, anew: bool) -> None:
        """Project the terms that are new, or all `anew` for other bases."""
        self._sparse.project(T, V, anew)
        self._update.project(T, V, anew)

    def small(self, c: Coordinates) -> Matrix:
        """Return the projection of the value with these coordinates. Not collective."""
        sparse = self._sparse.small(c.sparse)
        return sparse + self._update.small(c.update) if c.update.size else sparse


class _Updates:
    """The values of U Vᴴ as P · core · Qᴴ, where P and Q span all the U and V seen so far."""

    MOST_TERMS = 600

    def __init__(self, layout: Layout, units: Vector) -> None:
        self._layout, self._units = layout, units
        self._P, self._Q = (Span(layout, layout.count, self.MOST_TERMS) for _ in range(2))
        self._TP = self._VQ = np.zeros((0, 0))

    def core(self, K: Updated) -> Matrix:
        left, right = [], []
        for u, v, size in zip(K.U.T, K.V.T, K.V_sums, strict=True):
            if size:
                slack = 8 * EPS * K.row_sums / self._units
                left.append(self._P.coordinates(u * size / self._units, slack))
                right.append(
                    self._Q.coordinates(v / size, 8 * EPS * self._layout.max(largest(v)) / size)
                )
        core = np.zeros(
            (len(self._P.terms), len(self._Q.terms)), np.result_type(0.0, *left, *right)
        )
        for p, q in zip(left, right, strict=True):
            core[: len(p), : len(q)] += np.outer(p, q.conj())
        return core

    def project(self, T: Matrix, V: Matrix, anew: bool) -> None:
        if anew:
            self._TP = self._VQ = np.zeros((V.shape[1], 0))
        if len(new := self._P.terms[self._TP.shape[1] :]):
            self._TP = np.hstack([self._TP, self._layout.inner(T, (new * self._units).T)])
        if len(new := self._Q.terms[self._VQ.shape[1] :]):
            self._VQ = np.hstack([self._VQ, self._layout.inner(V, new.T)])

    def small(self, core: Matrix) -> Matrix:
        return self._TP[:, : len(core)] @ core @ adjoint(self._VQ[:, : core.shape[1]])


class _SparseTerms:
    """The values of a sparse matrix, as combinations of terms on the union of their patterns."""

    MOST_TERMS = 200

    def __init__(self, layout: Layout, units: Vector) -> None:
        self._layout, self._units = layout, units
        self._places = np.zeros(0, np.int64)
        self._pattern: tuple[Vector, Vector, Vector | slice] | None = None  # of the last value
        self._counts = np.zeros(layout.count, int)  # of the places in each row
        self._span = Span(layout, 0, self.MOST_TERMS)
        self._last: tuple[Sparse | None, Vector] = None, np.zeros(0)
        self._projected = np.zeros((0, 0, 0))

    def coordinates(self, K: Square) -> Vector:
        if K is not self._last[0]:
            assert isinstance(K, Sparse)  # an equation that varies refuses matrix-free operators
            rows = K.rows
            index = self._index(rows)
            x = np.zeros(len(self._places), K.dtype)
            x[index] = rows.data / np.repeat(self._units, np.diff(rows.indptr))
            slack = np.repeat(8 * EPS * K.row_sums / self._units, self._counts)
            self._last = K, self._span.coordinates(x, slack)
        return self._last[1]

    def project(self, T: Matrix, V: Matrix, anew: bool) -> None:
        done = [] if anew else list(self._projected)
        if len(done) < len(self._span.terms) or anew:
            done += [
                self._layout.inner(T, self._matrix(x) @ V) for x in self._span.terms[len(done) :]
            ]
            self._projected = np.array(done).reshape(len(done), V.shape[1], V.shape[1])

    def small(self, c: Vector) -> Matrix:
        return np.tensordot(c, self._projected[: len(c)], 1)

    def _index(self, rows: sp.csr_array) -> Vector | slice:
        """Return where the entries lie in the common pattern: mostly where the last ones did."""
        last = self._pattern
        if last is None or not all(map(np.array_equal, last[:2], (rows.indptr, rows.indices))):
            entries, n = rows.tocoo(), self._layout.n
            index = self._include(entries.row.astype(np.int64) * n + entries.col)
            last = self._pattern = rows.indptr, rows.indices, index
            self._counts = np.bincount(self._places // n, minlength=self._layout.count)
        return last[2]

    def _include(self, places: Vector) -> Vector | slice:
        """Return where these entries lie in the common pattern, which grows to hold them."""
        union = np.union1d(places, self._places)
        if len(union) > len(self._places):
            terms = np.zeros((len(self._span.terms), len(union)), self._span.terms.dtype)
            terms[:, np.searchsorted(union, self._places)] = self._span.terms
            self._places, self._span.terms = union, terms
        return slice(None) if np.array_equal(places, union) else np.searchsorted(union, places)

    def _matrix(self, x: Vector) -> Sparse:
        layout = self._layout
        rows, columns = np.divmod(self._places, layout.n)
        entries = x * self._units[rows], (rows, columns)
        return Sparse(sp.csr_array(entries, shape=(layout.count, layout.n)), layout)
