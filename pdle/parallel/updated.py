"""A sparse matrix with an update of low rank, A + U Vᴴ, which is never formed."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from pdle.dense.arguments import checked_array
from pdle.dense.arrays import EPS, Matrix, Vector, adjoint, as_columns
from pdle.errors import InputError
from pdle.parallel.block import Block
from pdle.parallel.compensated import rounded_sum
from pdle.parallel.matrixfree import Operator, Square, combination
from pdle.parallel.sparse import Sparse
from pdle.parallel.startup import is_petsc
from pdle.parallel.unformed import Unformed

SKEW = 64 * EPS
"""A row that differs from the adjoint's by this share of its terms still counts as Hermitian."""


@dataclass(frozen=True, eq=False)
class SparsePlusLowRank:
    """A + U Vᴴ, wherever an A may stand. U and V are n × k, or vectors of length n."""

    A: Any
    U: Any
    V: Any

    def __repr__(self) -> str:
        return f"<SparsePlusLowRank: A + U Vᴴ, for a {type(self.A).__name__} A>"

    @property
    def shape(self) -> tuple[int, ...]:
        """That of A."""
        return tuple(np.shape(self.A))

    def toarray(self) -> Matrix:
        """Return the sum as a NumPy array, if its parts are NumPy's or SciPy's."""
        A, U, V = (checked_array(X, name) for name, X in vars(self).items())
        return A + U.reshape(len(U), -1) @ adjoint(V.reshape(len(V), -1))


class Updated(Operator):
    """`base` + U Vᴴ, for the local rows of U and V. Every operation is collective."""

    base: Square
    U: Matrix
    V: Matrix

    def __init__(self, base: Square, U: Matrix, V: Matrix) -> None:
        if isinstance(base, Updated):
            U, V = np.hstack([base.U, U]), np.hstack([base.V, V])
            base = base.base
        self.base, self.U, self.V = base, U, V
        layout = base.layout
        self.V_sums: Vector = layout.sum(np.abs(V).sum(axis=0))
        """The 1-norms of the columns of V."""
        super().__init__(
            lambda X: base @ X + U @ layout.inner(V, X),
            lambda X: base.H @ X + V @ layout.inner(U, X),
            layout,
            np.result_type(base.dtype, U, V),
            base if isinstance(base, Sparse) else base.approximation,
        )

    def dithered(self, local: Matrix) -> Matrix:
        """Return the product as `Sparse.dithered` does."""
        return self.base.dithered(local) + self.U @ self.layout.inner(self.V, local)

    def scaled(self, factor: complex) -> "Updated":
        """Return a multiple."""
        return Updated(combination((factor, self.base)), factor * self.U, self.V)

    @cached_property
    def H(self) -> "Updated":
        """The conjugate transpose."""
        return Updated(self.base.H, self.V, self.U)

    @cached_property
    def row_sums(self) -> Vector:
        """The sums of the rows of |base| + |U| |V|ᴴ."""
        return self.base.row_sums + np.abs(self.U) @ self.V_sums

    @cached_property
    def is_hermitian(self) -> bool:
        """Whether the base is, and each row of U Vᴴ − V Uᴴ is a rounding error of its terms."""
        layout, U, V = self.layout, self.U, self.V
        X = layout.random(4, seed=5)
        skew = U @ layout.inner(V, X) - V @ layout.inner(U, X)
        sizes = np.abs(U) @ layout.norms(V) + np.abs(V) @ layout.norms(U)
        return layout.all((np.abs(skew.T) <= SKEW * sizes).all()) and self.base.is_hermitian

    @property
    def main_diagonal(self) -> Vector:
        """The local entries on the diagonal."""
        return self.base.main_diagonal + (self.U * self.V.conj()).sum(axis=1)

    def off_diagonal_sums(self, weights: Vector) -> Vector:
        """Return a bound on what `Sparse.off_diagonal_sums` does."""
        weighted = np.abs(self.V) * weights[:, None]
        others = self.layout.sum(weighted.sum(axis=0)) - weighted
        return self.base.off_diagonal_sums(weights) + (np.abs(self.U) * others).sum(axis=1)

    def lone_rows(self) -> tuple[Vector, Vector]:
        """Tell which local rows have nothing off the diagonal, and which of those are not zero."""
        others = self.layout.sum(np.count_nonzero(self.V, axis=0)) - (self.V != 0)
        is_coupled = ((self.U != 0) & (others > 0)).any(axis=1)
        return self.base.lone_rows()[0] & ~is_coupled, self.main_diagonal != 0

    def decoupled(self, rows: Vector, entry: float) -> "Updated":
        """Return the matrix with these local rows and their columns cleared, but for `entry`."""
        free = ~rows[:, None]
        return Updated(self.base.decoupled(rows, entry), self.U * free, self.V * free)

    def whole(self) -> sp.csr_array:
        """Return the whole matrix on every rank, with all the entries that the update fills."""
        U, V = (self.layout.gather(X) for X in (self.U, self.V))
        # A feedback may be made to cancel large entries, and no later check would see the loss.
        return sp.csr_array(rounded_sum(self.base.whole().toarray(), U, V))


def has_entries(K: Square) -> bool:
    """Tell whether K is sparse, but for an update, and not known by its products alone."""
    return isinstance(K.base if isinstance(K, Updated) else K, Sparse)


def is_update(value: Any) -> bool:
    """Tell whether `value` is an A + U Vᴴ in any form. Not collective."""
    return isinstance(value, SparsePlusLowRank | Updated) or (
        is_petsc(value, "Mat") and value.getType() == "lrc"
    )


def with_parts(named: dict[str, Any]) -> dict[str, Any]:
    """Return some arguments by name, each `SparsePlusLowRank` as its parts. Not collective."""
    parts: dict[str, Any] = {}
    for name, value in named.items():
        if isinstance(value, SparsePlusLowRank):
            U, V = f"the U of {name}", f"the V of {name}"
            parts |= with_parts({name: value.A}) | {U: value.U, V: value.V}
        else:
            parts[name] = value
    return parts


def parts_of(value: Any) -> tuple[Any, Any, Any, Any]:
    """Return A, U, the diagonal of C, and V of A + U C Vᴴ. Not collective."""
    if isinstance(value, SparsePlusLowRank):
        return value.A, value.U, 1.0, value.V
    if isinstance(value, Updated):
        return value.base, Block(value.U, value.layout), 1.0, Block(value.V, value.layout)
    A, U, c, V = value.getLRCMats()
    weights = c.array_r if c else np.ones(1)
    weights = weights if weights.imag.any() else weights.real
    return A or sp.csr_array(value.getSize()), U, weights, V or U


def factors(U: Block, weights: Any, V: Block, name: str) -> tuple[Matrix, Matrix]:
    """Return the local rows of U diag(weights) and V, if they fit. Not collective."""
    if isinstance(U, Unformed) or isinstance(V, Unformed):
        raise InputError(f"the update of {name} is not of low rank; add it to the sparse matrix")
    left, right = as_columns(U.local), as_columns(V.local)
    if left.shape != right.shape:
        raise InputError(
            f"the U of {name} has {left.shape[1]} columns but its V has {right.shape[1]}; "
            f"{name} + U Vᴴ needs as many of each"
        )
    return left * weights, right
