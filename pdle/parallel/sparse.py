"""A square sparse matrix, distributed by rows."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pdle.dense.arrays import EPS, Matrix, Vector
from pdle.parallel.layout import Layout


class Sparse:
    """This rank's `rows` of a square matrix, with global column numbers. It is never changed.

    The rows are SciPy's, so that they may be complex on a real PETSc and are freed by Python.
    PETSc gets a matrix of its own for each factorisation. Every operation is collective.
    """

    def __init__(self, rows: sp.sparray, layout: Layout, is_identity: bool = False) -> None:
        self.rows = sp.csr_array(rows)
        self.layout = layout
        self.is_identity = is_identity

    @classmethod
    def diagonal(cls, entries: Vector, layout: Layout) -> "Sparse":
        """Return the diagonal matrix with these local entries."""
        columns = np.arange(layout.mine.start, layout.mine.stop)
        arrays = (entries, columns, np.arange(layout.count + 1))
        return cls(sp.csr_array(arrays, shape=(layout.count, layout.n)), layout)

    @classmethod
    def identity(cls, layout: Layout) -> "Sparse":
        """Return the identity, whose product returns its operand itself."""
        return cls(cls.diagonal(np.ones(layout.count), layout).rows, layout, is_identity=True)

    @property
    def shape(self) -> tuple[int, int]:
        """The global shape."""
        return self.layout.n, self.layout.n

    @property
    def dtype(self) -> np.dtype:
        """float64 or complex128, the same on every rank."""
        return self.rows.dtype

    def __matmul__(self, local: Matrix) -> Matrix:
        """Return the local rows of the product with a tall array."""
        if self.is_identity:
            return local
        if self.layout.comm.size == 1:
            return self.rows @ local
        return self._halo.multiply(local)

    @cached_property
    def H(self) -> "Sparse":
        """The conjugate transpose, in the same layout."""
        if self.is_identity:
            return self
        layout = self.layout
        flipped = sp.csr_array(self.rows.conj().T)
        if layout.comm.size == 1:
            return Sparse(flipped, layout)
        parts = [flipped[layout.rows_of(rank)] for rank in range(layout.comm.size)]
        return Sparse(sp.hstack(layout.comm.alltoall(parts)), layout)

    @cached_property
    def moduli(self) -> "Sparse":
        """The matrix of the moduli of the entries."""
        return Sparse(abs(self.rows), self.layout)

    @cached_property
    def row_sums(self) -> Vector:
        """The sum of the moduli in each local row. Not collective."""
        return np.asarray(abs(self.rows).sum(axis=1))

    @cached_property
    def is_hermitian(self) -> bool:
        """Whether each row is that of the adjoint, to the rounding errors of its assembly."""
        defect = abs(self.rows - self.H.rows).sum(axis=1)
        hermitian = self.layout.all((defect <= 4 * EPS * self.row_sums).all())
        if hermitian:
            self.H = Sparse(self.rows, self.layout, self.is_identity)  # frees the second copy
        return hermitian

    def lone_rows(self) -> tuple[Vector, Vector]:
        """Tell which local rows have nothing off the diagonal, and which of those are not zero."""
        diagonal = self.rows.diagonal(self.layout.mine.start) != 0
        return np.diff(self.rows.indptr) == diagonal, diagonal

    def decoupled(self, rows: Vector, entry: float) -> "Sparse":
        """Return the matrix with these local rows and their columns cleared, but for `entry`."""
        K = self
        for _ in ("rows", "columns"):
            K = Sparse(K.rows.multiply(~rows[:, None]), self.layout).H
        return Sparse(K.rows + Sparse.diagonal(entry * rows, self.layout).rows, self.layout)

    def whole(self) -> sp.csr_array:
        """Return the whole matrix on every rank."""
        return sp.csr_array(sp.vstack(self.layout.comm.allgather(self.rows)))

    @cached_property
    def _halo(self) -> "_Halo":
        return _Halo(self.rows, self.layout)


class _Halo:
    """The exchange of those rows of an operand that other ranks' matrix entries refer to."""

    def __init__(self, rows: sp.csr_array, layout: Layout) -> None:
        self.comm, mine = layout.comm, layout.mine
        foreign = (rows.indices < mine.start) | (rows.indices >= mine.stop)
        needed = np.unique(rows.indices[foreign])
        bounds = np.searchsorted(needed, layout.offsets)
        wanted = self.comm.alltoall(np.split(needed, bounds[1:-1]))
        self.send_rows = np.concatenate(wanted) - mine.start
        self.send_counts = np.array([len(part) for part in wanted])
        self.receive_counts = np.diff(bounds)
        columns = rows.indices - mine.start
        columns[foreign] = layout.count + np.searchsorted(needed, rows.indices[foreign])
        shape = (layout.count, layout.count + len(needed))
        self.rows = sp.csr_array((rows.data, columns, rows.indptr), shape=shape)

    def multiply(self, local: Matrix) -> Matrix:
        count, width = len(local), int(np.prod(local.shape[1:]))
        operand = np.empty((self.rows.shape[1], *local.shape[1:]), local.dtype)
        operand[:count] = local
        self.comm.Alltoallv(
            [operand[self.send_rows], self.send_counts * width],
            [operand[count:], self.receive_counts * width],
        )
        return self.rows @ operand
