"""A square sparse matrix, distributed by rows."""

from contextlib import AbstractContextManager, closing, nullcontext
from functools import cached_property, reduce
from operator import add
from typing import Any, overload

import numpy as np
import scipy.sparse as sp

from pdle.dense.arrays import EPS, Matrix, Vector
from pdle.parallel.block import Block, operand
from pdle.parallel.layout import Layout
from pdle.parallel.mats import Mats, canonical

_ROWS_AT_ONCE = 4096


class Sparse:
    """A square matrix, made from this rank's `rows` with global columns. It is never changed.

    PETSc holds it from its first product on; many a matrix is only a step to another, and has
    none. Every operation is collective.
    """

    def __init__(self, rows: sp.sparray, layout: Layout, is_identity: bool = False) -> None:
        self.dtype = np.result_type(rows.dtype, float)
        self._rows: sp.csr_array | None = canonical(sp.csr_array(rows, dtype=self.dtype))
        self.layout = layout
        self.is_identity = is_identity

    def __repr__(self) -> str:
        return f"<Sparse matrix of {self.layout.n} × {self.layout.n}, shared out by rows>"

    def __dir__(self) -> list[str]:
        """List what is for the users of `model.A` and `model.M`."""
        return ["dtype", "shape", "whole"]

    def __reduce__(self) -> tuple[Any, ...]:
        return Sparse, (self.rows, self.layout, self.is_identity)  # a `Mat` cannot be pickled

    @classmethod
    def diagonal(cls, entries: Vector, layout: Layout) -> "Sparse":
        """Return the diagonal matrix with these local entries."""
        arrays = (entries, layout.numbers, np.arange(layout.count + 1))
        return cls(sp.csr_array(arrays, shape=(layout.count, layout.n)), layout)

    @classmethod
    def identity(cls, layout: Layout) -> "Sparse":
        """Return the identity, whose product returns its operand itself."""
        return cls(cls.diagonal(np.ones(layout.count), layout).rows, layout, is_identity=True)

    @classmethod
    def sum(cls, *terms: tuple[complex, "Sparse"]) -> "Sparse":
        """Return the sum of factor · matrix. Not collective."""
        scaled = [_refilled(rows, c * rows.data) for c, rows in ((c, K.rows) for c, K in terms)]
        first, layout = scaled[0], terms[0][1].layout
        # A and M mostly have one pattern, and SciPy's sum would make room for two.
        if all(_have_one_pattern(first, rows) for rows in scaled[1:]):
            with np.errstate(all="ignore"):
                entries = reduce(add, (rows.data for rows in scaled))
            if entries.all():
                return cls(_refilled(first, entries), layout)
        return cls(reduce(add, scaled), layout)

    @property
    def shape(self) -> tuple[int, int]:
        """The global shape."""
        return self.layout.n, self.layout.n

    @property
    def rows(self) -> sp.csr_array:
        """This rank's rows, which on several ranks may be copied out of PETSc. Not collective."""
        return self._mats.rows() if self._rows is None else self._rows

    @cached_property
    def _mats(self) -> Mats:
        mats = Mats(self._rows, self.layout, self.layout)
        if self.layout.comm.size > 1:  # on one rank the two share their memory
            self._rows = None
        return mats

    @overload
    def __matmul__(self, X: Block) -> Block: ...
    @overload
    def __matmul__(self, X: Matrix) -> Matrix: ...
    def __matmul__(self, X: Block | Matrix) -> Block | Matrix:
        """Return the product with a `Block`, or with a tall array that is given by local rows."""
        if isinstance(X, Block):
            return Block(self._mats @ operand(self, X), self.layout)
        return X if self.is_identity else self._mats @ X

    def dithered(self, local: Matrix) -> Matrix:
        """Return the product with a tall array, with rounding errors that differ from row to row.

        On a uniform grid many rows do the very same arithmetic. Their errors would add up in an
        inner product, instead of cancelling. A random unit for each row prevents that.
        """
        scaled, units = self._dither
        product = scaled @ local
        return np.multiply(product, units, out=product)

    @cached_property
    def _dither(self) -> tuple["Sparse", Matrix]:
        rows, units = self.rows, 1 + self.layout.random(1, seed=8) / 64
        entries = rows.data / np.repeat(units, np.diff(rows.indptr))
        return Sparse(_refilled(rows, entries), self.layout), units

    @property
    def H(self) -> "Sparse":
        """The conjugate transpose, in the same layout."""
        return self if self.is_identity or vars(self).get("is_hermitian") else self._adjoint

    @cached_property
    def _adjoint(self) -> "Sparse":
        with self._in_petsc() as mats:
            return Sparse(mats.adjoint_rows(), self.layout)

    def fetched(self, wanted: Vector) -> sp.csr_array:
        """Return the rows that have these global numbers, in ascending order."""
        with self._in_petsc() as mats:
            return mats.fetched(wanted)

    def _in_petsc(self) -> AbstractContextManager[Mats]:
        if self._rows is None:
            return nullcontext(self._mats)
        return closing(Mats(self._rows, self.layout, self.layout))

    @property
    def main_diagonal(self) -> Vector:
        """The local entries on the diagonal. Not collective."""
        return self.rows.diagonal(self.layout.mine.start)

    @cached_property
    def moduli(self) -> "Sparse":
        """The matrix of the moduli of the entries."""
        rows = self.rows
        return Sparse(_refilled(rows, np.abs(rows.data)), self.layout)

    @cached_property
    def row_sums(self) -> Vector:
        """The sum of the moduli in each local row. Not collective."""
        rows = self.rows
        return np.asarray(_refilled(rows, np.abs(rows.data)).sum(axis=1))

    @cached_property
    def is_hermitian(self) -> bool:
        """Whether each row is that of the adjoint, to the rounding errors of its assembly."""
        if self.is_identity:
            return True
        allowed, flipped, rows = 4 * EPS * self.row_sums, self.H.rows, self.rows
        bands = (slice(i, i + _ROWS_AT_ONCE) for i in range(0, self.layout.count, _ROWS_AT_ONCE))
        hermitian = self.layout.all(
            all((abs(rows[i] - flipped[i]).sum(axis=1) <= allowed[i]).all() for i in bands)
        )
        if hermitian:
            del self._adjoint
        return hermitian

    def off_diagonal_sums(self, weights: Vector) -> Vector:
        """Return Σⱼ |kᵢⱼ| weightsⱼ over j ≠ i, for each local row i."""
        rest = self.rows - Sparse.diagonal(self.main_diagonal, self.layout).rows
        return Sparse(abs(rest), self.layout) @ weights

    def lone_rows(self) -> tuple[Vector, Vector]:
        """Tell which local rows have nothing off the diagonal, and which of those are not zero."""
        diagonal = self.main_diagonal != 0
        return np.diff(self.rows.indptr) == diagonal, diagonal

    def decoupled(self, rows: Vector, entry: float) -> "Sparse":
        """Return the matrix with these local rows and their columns cleared, but for `entry`."""
        K = self
        for _ in ("rows", "columns"):
            K = Sparse(K.rows.multiply(~rows[:, None]), self.layout).H
        return Sparse(K.rows + Sparse.diagonal(entry * rows, self.layout).rows, self.layout)

    def whole(self) -> sp.csr_array:
        """Return the whole matrix on every rank."""
        return self.layout.gather_sparse(self.rows)


def _refilled(rows: sp.csr_array, entries: Vector) -> sp.csr_array:
    """Return other entries in the pattern of `rows`, which is not copied."""
    return sp.csr_array((entries, rows.indices, rows.indptr), rows.shape)


def _have_one_pattern(first: sp.csr_array, second: sp.csr_array) -> bool:
    pairs = (first.indptr, second.indptr), (first.indices, second.indices)
    return all(np.array_equal(*pair) for pair in pairs)
