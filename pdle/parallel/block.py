"""Tall arrays distributed by rows."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from pdle.dense.arrays import Matrix, adjoint, gram_root, hermitian_part
from pdle.errors import InputError
from pdle.parallel.collective import decide
from pdle.parallel.layout import Layout
from pdle.parallel.startup import PETSc

_ROWS_AT_ONCE = 8192


class Block:
    """A tall array, or a long vector, whose rows are shared out over the ranks."""

    def __init__(self, local: Matrix, layout: Layout) -> None:
        self._local = local
        self.layout = layout

    @property
    def local(self) -> Matrix:
        """This rank's rows."""
        return self._local

    @property
    def rows(self) -> range:
        """The global numbers of this rank's rows."""
        return range(self.layout.mine.start, self.layout.mine.stop)

    @property
    def shape(self) -> tuple[int, ...]:
        """The global shape."""
        return (self.layout.n, *self._local.shape[1:])

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return self._local.ndim

    @property
    def dtype(self) -> np.dtype:
        """float64 or complex128."""
        return self._local.dtype

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Matrix:
        """Gather the whole array on every rank. Collective."""
        return np.asarray(self.layout.gather(self.local), dtype)

    def permuted(self, move: Callable[[Matrix], Matrix], layout: Layout) -> "Block":
        """Return the block with its rows in another order and layout, as `move` puts them."""
        return Block(move(self.local), layout)

    def __repr__(self) -> str:
        return f"<Block of shape {self.shape}, with {self.rows} here>"

    __iter__ = None  # Python would iterate by row numbers, which `__getitem__` does not take

    def __getitem__(self, key: Any) -> "Block":
        """Return some columns, as in Z[:, 0] or Z[:, :3]. Not collective."""
        rows = key[0] if isinstance(key, tuple) and len(key) == 2 else None
        if rows is not Ellipsis and not (isinstance(rows, slice) and rows == slice(None)):
            raise InputError(
                "the rows of a Block are shared out, so it is indexed by column, as in Z[:, 0]; "
                "for rows, take numpy.asarray(Z) on all ranks, or Z.local"
            )
        return Block(self.local[:, key[1]], self.layout)

    def ravel(self) -> Matrix:
        """Gather the entries, row by row, as SciPy does for `sparse @ Z`. Collective."""
        return np.asarray(self).ravel()

    def max(self, axis: int | None = None, out: None = None) -> Any:
        """Return the largest entry, or for `axis=0` that of each column. Collective."""
        return self._extreme(np.maximum, -np.inf, axis)

    def min(self, axis: int | None = None, out: None = None) -> Any:
        """Return the smallest entry, or for `axis=0` that of each column. Collective."""
        return self._extreme(np.minimum, np.inf, axis)

    def _extreme(self, pick: np.ufunc, neutral: float, axis: int | None) -> Any:
        if self.dtype.kind == "c" or 0 in self.shape:
            raise InputError("only a Block with real entries has a largest and a smallest one")
        if axis not in (None, 0):
            raise InputError(f"axis must be None or 0, not {axis!r}; for rows, use .local")
        return self.layout.comm.allreduce(pick.reduce(self.local, axis, initial=neutral), pick)

    def to_petsc(self) -> Any:
        """Return a new `Vec`, or dense `Mat`, in the same row layout. Collective."""
        if not np.can_cast(self.dtype, PETSc.ScalarType, "same_kind"):
            raise InputError("this PETSc is real and cannot hold a complex block; use its .local")
        rows, comm = (self.layout.count, self.layout.n), self.layout.comm
        if len(self.shape) == 1:
            vector = PETSc.Vec().createMPI(rows, comm=comm)
            vector.array[:] = self.local
            return vector
        matrix = PETSc.Mat().createDense((rows, (PETSc.DECIDE, self.shape[1])), comm=comm)
        matrix.setUp()
        if self.local.size:
            matrix.getDenseArray()[:] = self.local
        matrix.assemble()
        return matrix


class Wide:
    """A wide array, such as the output matrix C, held as the tall `Block` H of its adjoint."""

    ndim = 2

    def __init__(self, H: Block) -> None:
        self.H = H
        self.layout = H.layout
        self.shape, self.dtype = H.shape[::-1], H.dtype

    @property
    def T(self) -> Block:
        """The transpose."""
        return self.H if self.H.dtype.kind != "c" else Block(self.H.local.conj(), self.layout)

    def __repr__(self) -> str:
        return f"<Wide array of shape {self.shape}, shared out by columns>"

    def __matmul__(self, V: Any) -> Matrix:
        """Return the product with a `Block`, on every rank. Collective."""
        if not isinstance(V, Block):
            return NotImplemented
        return self.layout.inner(self.H.local, operand(self, V))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Matrix:
        """Gather the whole array on every rank. Collective."""
        return np.asarray(adjoint(np.asarray(self.H)), dtype)


class Basis(Block):
    """A read-only `Block` that many results share, with the small matrices that measure it.

    It takes `local` over. With a square `mix` it stands for local · mix, which is formed in place
    when the rows are first asked for: traces and norms need the `gram` matrix alone.
    """

    def __init__(
        self, local: Matrix, layout: Layout, mix: Matrix | None = None, gram: Matrix | None = None
    ) -> None:
        super().__init__(local, layout)
        self._mix = mix
        self._gram = gram

    @classmethod
    def identity(cls, layout: Layout) -> "Basis":
        """Return the unit vectors of the whole space."""
        return cls(layout.identity(), layout, gram=np.eye(layout.n))

    @property
    def local(self) -> Matrix:
        """This rank's rows, read-only."""
        if self._mix is not None:
            mix_columns(self._local, self._mix)
            self._mix = None
        view = self._local.view()
        view.flags.writeable = False
        return view

    def permuted(self, move: Callable[[Matrix], Matrix], layout: Layout) -> "Basis":
        """Do what `Block.permuted` does, which changes neither `mix` nor `gram`."""
        return Basis(move(self._local), layout, self._mix, self._gram)

    @cached_property
    def gram(self) -> Matrix:
        """Vᴴ V. Collective."""
        if self._gram is not None:
            return self._gram
        return hermitian_part(self.layout.inner(self.local, self.local))

    @cached_property
    def triangle(self) -> Matrix:
        """An R with V = Q R for some orthonormal Q, right down to rounding. Collective."""
        gram = self._gram
        if gram is not None:
            root = decide(self.layout.comm, lambda: _root_if_accurate(gram))
            if root is not None:
                return root
        R = np.zeros((0, self.shape[1]), self.dtype)
        for start in range(0, self.layout.count, _ROWS_AT_ONCE):  # by parts, to copy little
            R = _stacked_triangle(R, self.local[start : start + _ROWS_AT_ONCE])
        return self.layout.comm.allreduce(R, _stacked_triangle)


def operand(K: Any, Z: Block) -> Matrix:
    """Return the local rows of Z for the product K Z, in the layout of K. Collective."""
    if Z.shape[0] != K.shape[1]:
        raise InputError(f"cannot multiply arrays of the shapes {K.shape} and {Z.shape}")
    if Z.layout.comm != K.layout.comm:
        raise InputError("the two factors have different communicators; make them on the same one")
    return K.layout.adopt(Z.local, Z.layout)


def qr(local: Matrix, layout: Layout) -> tuple[Matrix, Matrix]:
    """Return the local rows of Q, and R, of a thin QR factorisation of any rank. Collective.

    TSQR on a binary tree: a rank exchanges at most log₂ P small matrices each way.
    """
    Q, R = np.linalg.qr(local)
    if layout.comm.size == 1:
        return Q, R
    mix, root = _merged(R, layout.comm, 1)
    return Q @ mix, layout.comm.bcast(root)


def _merged(R: Matrix, comm: Any, stride: int) -> tuple[Matrix, Matrix | None]:
    """Return S with R = S R₀, and on rank 0 that R₀, for the Rs of every `stride`-th rank."""
    if stride >= comm.size:
        return np.eye(len(R)), R
    if comm.rank % (2 * stride):
        comm.send(R, comm.rank - stride)
        return comm.recv(source=comm.rank - stride), None
    if (partner := comm.rank + stride) >= comm.size:
        return _merged(R, comm, 2 * stride)
    Q, both = np.linalg.qr(np.vstack([R, comm.recv(source=partner)]))
    S, root = _merged(both, comm, 2 * stride)
    comm.send(Q[len(R) :] @ S, partner)
    return Q[: len(R)] @ S, root


def _stacked_triangle(upper: Matrix, lower: Matrix) -> Matrix:
    """Return the R of the two, one above the other, from one copy: NumPy's QR would take three."""
    both = np.empty((len(upper) + len(lower), upper.shape[1]), np.result_type(upper, lower), "F")
    both[: len(upper)], both[len(upper) :] = upper, lower
    if not both.size:
        return both[:0]
    return scipy.linalg.qr(both, overwrite_a=True, mode="raw", check_finite=False)[1]


def mix_columns(local: Matrix, mix: Matrix) -> None:
    """Overwrite `local` with local · mix, without a second array of its size."""
    for start in range(0, len(local), _ROWS_AT_ONCE):
        rows = local[start : start + _ROWS_AT_ONCE]
        rows[:] = (mix.T @ rows.T).T


def _root_if_accurate(gram: Matrix) -> Matrix | None:
    """Return a root of the Gram matrix if its columns are far enough from dependent for that."""
    lengths = np.sqrt(gram.diagonal().real)
    if not lengths.size or not lengths.all():
        return None
    values = np.linalg.eigvalsh(gram / lengths / lengths[:, None])
    return gram_root(gram) if values[0] > 1e-3 * values[-1] else None
