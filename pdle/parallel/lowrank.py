"""Matrices held as left · core · rightᴴ."""

import sys
from collections.abc import Callable
from functools import cached_property
from numbers import Integral, Number
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from pdle.dense.arrays import (
    EPS,
    Matrix,
    Vector,
    adjoint,
    as_columns,
    frobenius,
    hermitian_part,
    is_diagonal,
    largest,
)
from pdle.errors import InputError
from pdle.parallel import inputs
from pdle.parallel.block import Basis, Block, Wide, qr
from pdle.parallel.collective import decide, require_same
from pdle.parallel.hermitian import eigenpairs, graded_roots, roots_of_core, white_noise
from pdle.parallel.layout import Layout
from pdle.parallel.memory import require_share
from pdle.parallel.startup import one_thread
from pdle.parallel.unformed import require_low_rank

Allowance = tuple[float, float]
"""(tol, floor): the matrix may err by tol · max(its norm, floor)."""

EXACT: Allowance = (1e-13, 0.0)


class LowRank:
    """The matrix left · core · rightᴴ, with `left` and `right` distributed by rows.

    `core` defaults to the identity and `right` to `left`. Every method is collective, and none
    but `dense` forms the whole matrix.
    """

    __array_ufunc__ = None  # so that a NumPy number times X comes here, and does not densify X
    ndim = 2

    def __init__(self, left: Any, core: Any = None, right: Any = None, *, comm: Any = None) -> None:
        comm = inputs.home(comm, left=left, right=right)
        U = _basis(left, "left", comm)
        V = U if right is None else _basis(right, "right", comm)
        needed = (U.shape[1], V.shape[1])
        S = np.eye(needed[0]) if core is None else inputs.small(core, "core", comm)
        if S.shape != needed:
            raise InputError(
                f"left has {needed[0]} columns and right {needed[1]}, so they need a core of "
                f"{inputs.size(needed)}" + ("" if core is None else f", not {inputs.size(S.shape)}")
            )
        self._hold(U, S, V, EXACT)

    @classmethod
    def _of(cls, left: Basis, core: Matrix, right: Basis, allowed: Allowance = EXACT) -> "LowRank":
        """Wrap parts that are checked already."""
        X = cls.__new__(cls)
        X._hold(left, core, right, allowed)
        return X

    def _hold(self, left: Basis, core: Matrix, right: Basis, allowed: Allowance) -> None:
        self.left, self.core, self.right = left, core.view(), right
        self.core.flags.writeable = False
        self._allowed = allowed

    @property
    def layout(self) -> Layout:
        """How the rows are shared out."""
        return self.left.layout

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the whole matrix."""
        return self.left.shape[0], self.right.shape[0]

    @property
    def dtype(self) -> np.dtype:
        """float64 or complex128."""
        return np.result_type(self.left.dtype, self.core.dtype, self.right.dtype)

    @property
    def rank(self) -> int:
        """The numerical rank: how many singular values stand out from the rounding errors."""
        return int(self._significant(self._singular_values).sum())

    def __repr__(self) -> str:
        return (
            f"<LowRank of {inputs.size(self.shape)}, with a core of {inputs.size(self.core.shape)}>"
        )

    @one_thread
    def trace(self) -> float | complex:
        """Return the trace, which is real for a real or a Hermitian matrix."""
        self._require_square("a trace")
        layout, shared = self.layout, self.right is self.left
        with np.errstate(all="ignore"):
            gram = self.left.gram if shared else layout.inner(self.left.local, self._right_rows())
        if 1e-280 < largest(gram) < 1e280:
            trace = decide(layout.comm, lambda: np.vdot(gram, self.core).item())
        else:  # the core may make up for factors whose product leaves double precision
            trace = layout.sum(self.diagonal().local.sum()).item()
        return trace.real if isinstance(trace, complex) and self._is_hermitian else trace

    def norm(self, ord: int | str = 2) -> float:
        """Return the 2-norm, or the Frobenius norm for "fro"."""
        if ord not in (2, "fro"):
            raise InputError(f'ord must be 2 or "fro", not {ord!r}')
        return (largest if ord == 2 else frobenius)(self._singular_values)

    def __add__(self, other: "LowRank") -> "LowRank":
        if not isinstance(other, LowRank):
            return NotImplemented
        if other.shape != self.shape:
            shapes = inputs.size(self.shape), inputs.size(other.shape)
            raise InputError("cannot add or subtract matrices of {} and {}".format(*shapes))
        allowed = (max(self._allowed[0], other._allowed[0]), self._allowed[1] + other._allowed[1])
        if other.left is self.left and other.right is self.right:
            return LowRank._of(self.left, self.core + other.core, self.right, allowed)
        inputs.home(None, X=self, Y=other)
        left = _joined(self.left, other.left)
        shared = self.right is self.left and other.right is other.left
        right = left if shared else _joined(self.right, other.right)
        return LowRank._of(left, block_diag(self.core, other.core), right, allowed)

    def __sub__(self, other: "LowRank") -> "LowRank":
        return self + -other if isinstance(other, LowRank) else NotImplemented

    def __neg__(self) -> "LowRank":
        return -1.0 * self

    def __mul__(self, factor: Any) -> "LowRank":
        if not isinstance(factor, Number):
            return NotImplemented
        c: Any = inputs.small([factor], "the factor", self.layout.comm)[0]
        tol, floor = self._allowed
        return LowRank._of(self.left, c * self.core, self.right, (tol, abs(c) * floor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "LowRank":
        return self * (1 / divisor) if isinstance(divisor, Number) else NotImplemented  # type: ignore[operator]

    @one_thread
    def __matmul__(self, V: Any) -> Block:
        layout = self.right.layout
        inputs.home(None, X=self, V=V)
        operand = inputs.columns(V, "V", layout.comm, ("Xᴴ X", layout)).local
        return Block(
            self.left.local @ (self.core @ layout.inner(self.right.local, operand)), self.layout
        )

    @one_thread
    def __rmatmul__(self, C: Any) -> Matrix | Wide:
        """Return C X, whole for a C that is given whole, and else distributed like `model.C`."""
        inputs.home(None, X=self, C=C)
        outputs = inputs.adjoint_columns(C, "C", ("X Xᴴ", self.layout)).local
        rows = self.right.local @ adjoint(self.layout.inner(outputs, self.left.local) @ self.core)
        product = Wide(Block(rows, self.right.layout))
        if isinstance(C, Wide) or inputs.is_distributed(C):
            return product
        return np.asarray(product)[0] if np.ndim(C) == 1 else np.asarray(product)

    @one_thread
    def diagonal(self) -> Block:
        """Return the diagonal: of a covariance, the variance of each unknown."""
        self._require_square("a diagonal")
        entries = np.einsum("ij,ij->i", self.left.local @ self.core, self._right_rows().conj())
        return Block(entries.real if self._is_hermitian else entries, self.layout)

    @one_thread
    def observe(self, C: Any) -> Matrix:
        """Return C X Cᴴ: of a covariance, that of the outputs y = C x."""
        return self._observer(C)(self)

    @one_thread
    def eigh(self, k: int | None = None) -> tuple[Vector, Block]:
        """Return the k largest eigenvalues, descending, and orthonormal eigenvectors.

        They are those on the range of the factors, so there are at most as many as the factors
        have columns. The default is the `rank` eigenvalues that are not rounding errors.
        """
        if k is not None:
            _require_count(k, "k", self.layout)
        values, U = self._eigenpairs("eigh", k)
        return values, Block(U, self.layout)

    @one_thread
    def factor(self) -> Block:
        """Return Z with X = Z Zᴴ, dropping negative eigenvalues within the solve's tolerance."""
        weights = self.core.diagonal().real
        if self._is_hermitian and is_diagonal(self.core) and (weights >= 0).all():
            # An eigendecomposition would lose the singular values of Z below √ε.
            kept = weights > 0
            return Block(self.left.local[:, kept] * np.sqrt(weights[kept]), self.layout)
        return Block(self._roots("factor")[0], self.layout)

    @one_thread
    def sample(self, count: int, seed: int | None = None) -> Block:
        """Return `count` columns drawn from the normal distribution with covariance X.

        They are X^½ times white noise that depends on the seed and the row alone. So a seed gives
        the same samples on any number of ranks, whatever basis X is held in, to about √tol.
        """
        layout = self.layout
        _require_count(count, "count", layout)
        if seed is None:
            seed = decide(layout.comm, lambda: int(np.random.default_rng().integers(2**63)))
        _require_count(seed, "seed", layout)
        needed = 48 * layout.count * int(count)
        require_share(layout.comm, needed, f"{count} samples", "draw fewer at once")
        Z, U = self._roots("sample")
        noise = white_noise(layout, int(count), int(seed), self.dtype.kind == "c")
        return Block(Z @ layout.inner(U, noise), layout)

    @one_thread
    def dense(self) -> Matrix:
        """Return the whole matrix, on every rank."""
        needed = self.shape[0] * self.shape[1] * self.dtype.itemsize
        remedy = "use diagonal(), observe(C), C @ X or X @ V for the entries that you need"
        require_share(
            self.layout.comm, needed, f"a dense matrix of {inputs.size(self.shape)}", remedy
        )
        X = self.layout.gather(self.left.local @ self.core @ adjoint(np.asarray(self.right)))
        if self._is_hermitian:
            X += adjoint(X)
            X /= 2
        return X

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Matrix:
        # SciPy has no protocol by which `sparse @ X` could reach `__rmatmul__`: it converts X
        # first, and defers only if that has no axes. Were its method renamed, it would use `dense`.
        caller = sys._getframe(1)
        is_scipy = caller.f_globals.get("__name__", "").startswith("scipy.sparse.")
        if is_scipy and caller.f_code.co_name == "_matmul_dispatch":
            return np.array(None)
        return np.asarray(self.dense(), dtype)

    @cached_property
    def _is_hermitian(self) -> bool:
        """Whether the matrix is Hermitian by its form, which takes no communication to see."""
        S = self.core
        return self.right is self.left and largest(S - adjoint(S)) <= 8 * EPS * largest(S)

    @cached_property
    @one_thread
    def _singular_values(self) -> Vector:
        left, right, hermitian = self.left.triangle, self.right.triangle, self._is_hermitian

        def compute() -> Vector:
            small = left @ self.core @ adjoint(right)
            if not small.size:
                return np.zeros(0)
            return np.linalg.svd(small, compute_uv=False, hermitian=hermitian)

        return decide(self.layout.comm, compute)

    def _observer(self, C: Any) -> Callable[["LowRank"], Matrix]:
        """Return X ↦ C X Cᴴ for the matrices that have these factors."""
        self._require_square("C X Cᴴ")
        inputs.home(None, X=self, C=C)
        outputs = inputs.adjoint_columns(C, "C", ("X", self.layout)).local
        left = self.layout.inner(outputs, self.left.local)
        shared = self.right is self.left
        right = left if shared else self.layout.inner(outputs, self._right_rows())

        def observed(X: LowRank) -> Matrix:
            Y = decide(self.layout.comm, lambda: left @ X.core @ adjoint(right))
            return hermitian_part(Y) if X._is_hermitian else Y

        return observed

    def _with_one_factor(self, user: str, name: str = "X") -> "LowRank":
        """Return a Hermitian X with `right` the same as `left`, or refuse it for a `user`."""
        if self._is_hermitian:
            return self
        self._require_square(user)
        flipped = LowRank._of(self.right, adjoint(self.core), self.left)
        if (self - flipped).norm() > 2 * self._slack(self.norm()):
            raise InputError(
                f"{user} needs a Hermitian matrix, and {name} is not; use ({name} + {name}ᴴ) / 2 "
                "if that is what you mean, or a Sylvester equation"
            )
        if self.right is self.left:
            return LowRank._of(self.left, hermitian_part(self.core), self.left, self._allowed)
        # X = P X P for the projector P on the range of `left`.
        Q, R = qr(self.left.local, self.layout)
        core = R @ self.core @ self.layout.inner(self._right_rows(), Q)
        L = Basis(Q, self.layout)
        return LowRank._of(L, decide(self.layout.comm, hermitian_part, core), L, self._allowed)

    def _eigenpairs(self, user: str, k: int | None = None) -> tuple[Vector, Matrix]:
        X = self._with_one_factor(user)
        return eigenpairs(X.left, X.core, self._significant if k is None else lambda _: slice(k))

    def _roots(self, user: str) -> tuple[Matrix, Matrix]:
        """Return the local rows of U Λ^½ and U for the positive eigenpairs, or refuse others."""
        L, D, tol = self.left, self.core, self._tolerance
        if self._is_hermitian and (roots := graded_roots(L, D) or roots_of_core(L, D, tol)):
            return roots
        values, U = self._eigenpairs(user)
        if values.size and values[-1] < -self._slack(largest(values)):
            raise InputError(
                f"X is not positive semidefinite: its eigenvalues run from {values[-1]:.3g} to "
                f"{values[0]:.3g}, so it has no {user}; use eigh(), or .left and .core"
            )
        kept = values > 0
        return U[:, kept] * np.sqrt(values[kept]), U[:, kept]

    @property
    def _tolerance(self) -> float:
        return max(self._allowed[0], EXACT[0])

    def _slack(self, norm: float) -> float:
        return self._tolerance * max(norm, self._allowed[1])

    def _significant(self, values: Vector) -> Vector:
        return np.abs(values) > max(self.left.shape[1], self.right.shape[1], 16) * EPS * largest(
            values
        )

    def _right_rows(self) -> Matrix:
        return self.layout.adopt(self.right.local, self.right.layout)

    def _require_square(self, what: str) -> None:
        if self.shape[0] != self.shape[1]:
            raise InputError(f"{what} needs a square matrix, and X is {inputs.size(self.shape)}")


def _basis(value: Any, name: str, comm: Any) -> Basis:
    if isinstance(value, Basis):
        return value
    block = inputs.columns(value, name, comm, None)
    require_low_rank(block, f"the {name} factor")
    return Basis(as_columns(block.local), block.layout)


def _joined(first: Basis, second: Basis) -> Basis:
    layout = first.layout
    return Basis(np.hstack([first.local, layout.adopt(second.local, second.layout)]), layout)


def _require_count(count: Any, name: str, layout: Layout) -> None:
    require_same(layout.comm, name, count)
    if not isinstance(count, Integral) or int(count) < 0:
        raise InputError(f"{name} must be a whole number, not negative; it is {count!r}")
