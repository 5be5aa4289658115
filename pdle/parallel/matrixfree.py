"""Square matrices that are known by their products alone."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import Any, overload

import numpy as np
import scipy.sparse as sp

from pdle.dense.arrays import Matrix, Vector, is_hermitian, lengths
from pdle.parallel.block import Block, operand
from pdle.parallel.layout import Layout
from pdle.parallel.sparse import Sparse

Action = Callable[[Matrix], Matrix]


@dataclass(frozen=True, eq=False)
class MatrixFree:
    """A PETSc shell matrix or a SciPy `LinearOperator`, with a matrix to precondition it by.

    The `preconditioner` is a sparse approximation of the operator itself, not of its inverse.
    """

    operator: Any
    preconditioner: Any

    def __repr__(self) -> str:
        return f"<MatrixFree {type(self.operator).__name__}, with a preconditioner>"


class Operator:
    """What a `Sparse` is to the algorithms, without the rows. Every operation is collective.

    The two actions take and return local rows. `approximation` serves as preconditioner.
    """

    is_identity = False

    def __init__(
        self,
        forward: Action,
        backward: Action,
        layout: Layout,
        dtype: np.dtype,
        approximation: Sparse | None,
    ) -> None:
        self._forward, self._backward = forward, backward
        self.layout, self.dtype, self.approximation = layout, dtype, approximation
        self.shape = (layout.n, layout.n)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.layout.n} × {self.layout.n}, never formed>"

    def __dir__(self) -> list[str]:
        """List what `Sparse` does."""
        return ["dtype", "shape", "whole"]

    @overload
    def __matmul__(self, X: Block) -> Block: ...
    @overload
    def __matmul__(self, X: Matrix) -> Matrix: ...
    def __matmul__(self, X: Block | Matrix) -> Block | Matrix:
        """Return the product with a `Block`, or with a tall array that is given by local rows."""
        if isinstance(X, Block):
            return Block(self @ operand(self, X), self.layout)
        if X.ndim == 1:
            return (self @ X[:, None])[:, 0]
        if not X.shape[1]:
            return np.zeros(X.shape, np.result_type(X, self.dtype))
        return self._forward(X)

    def dithered(self, local: Matrix) -> Matrix:
        """Return the product as `Sparse.dithered` does, at the price of two."""
        noise = local * self.layout.random(1, seed=8) / 1024
        return self @ (local + noise) - self @ noise

    def scaled(self, factor: complex) -> "Operator":
        """Return a multiple."""
        return _operator_sum([(factor, self)])

    @cached_property
    def H(self) -> "Operator":
        """The conjugate transpose. A Hermitian operator need not know how to apply it."""
        if self.is_hermitian:
            return self
        approximation = None if self.approximation is None else self.approximation.H
        return Operator(self._backward, self._forward, self.layout, self.dtype, approximation)

    @cached_property
    def _samples(self) -> tuple[Matrix, Matrix]:
        X = self.layout.random(8, seed=5)
        return X, self @ X

    @cached_property
    def row_sums(self) -> Vector:
        """About the sum of the moduli in each local row."""
        return 1.5 * np.sqrt((np.abs(self._samples[1]) ** 2).mean(axis=1))

    @cached_property
    def is_hermitian(self) -> bool:
        """Whether the operator is Hermitian on some random vectors, to rounding."""
        # On the scale of the rows, so that large symmetric ones do not hide the others.
        sizes = np.where(self.row_sums > 0, self.row_sums, np.inf)
        X = self._samples[0] / np.sqrt(sizes)[:, None]
        pairs = self._samples, (X, self @ X)
        return all(is_hermitian(self.layout.inner(*pair)) for pair in pairs)

    @property
    def main_diagonal(self) -> Vector:
        """The local entries on the diagonal, as far as they dominate their rows."""
        X, Y = self._samples
        return (X * Y).sum(axis=1) / (X * X).sum(axis=1)

    def off_diagonal_sums(self, weights: Vector) -> Vector:
        """Return about what `Sparse.off_diagonal_sums` does, in dominated or unweighted rows."""
        X = weights[:, None] * self._samples[0]
        return 1.5 * lengths(self @ X - self.main_diagonal[:, None] * X, 1) / np.sqrt(X.shape[1])

    def lone_rows(self) -> tuple[Vector, Vector]:
        """Tell which local rows have nothing off the diagonal, and which of those are not zero."""
        X, Y = self._samples
        quotients = Y / X
        spread = np.abs(quotients - quotients[:, :1]).max(axis=1)
        return spread <= 1e-15 * np.abs(quotients[:, 0]), Y.any(axis=1)

    def decoupled(self, rows: Vector, entry: float) -> "Operator":
        """Return the operator with these local rows and their columns cleared, but for `entry`."""
        mask = rows[:, None]

        def masked(K: Callable[[], Operator]) -> Action:
            return lambda X: np.where(mask, entry * X, K() @ np.where(mask, 0, X))

        approximation = self.approximation and self.approximation.decoupled(rows, entry)
        actions = masked(lambda: self), masked(lambda: self.H)
        return Operator(*actions, self.layout, self.dtype, approximation)

    def assembled(self) -> Sparse:
        """Return the matrix, at the price of a product for each column."""
        layout, parts = self.layout, []
        for first in range(0, layout.n, 64):
            units = np.eye(layout.count, min(64, layout.n - first), layout.mine.start - first)
            parts.append(sp.csr_array(self @ units))
        return Sparse(sp.hstack(parts), layout)

    def whole(self) -> sp.csr_array:
        """Return the whole matrix on every rank."""
        return self.assembled().whole()


Square = Sparse | Operator


def combination(*terms: tuple[complex, Square]) -> Square:
    """Return the sum of factor · matrix, which has rows if all the matrices have."""
    scaled = [(c if c.imag else c.real, K) for c, K in terms]
    if all(isinstance(K, Sparse) for _, K in scaled):
        return Sparse.sum(*scaled)  # type: ignore[arg-type]
    if len(scaled) == 1 and isinstance(K := scaled[0][1], Operator):
        return K.scaled(scaled[0][0])
    return _operator_sum(scaled)


def _operator_sum(scaled: list[tuple[Any, Square]]) -> Operator:
    layout = scaled[0][1].layout
    approximations = [(c, K if isinstance(K, Sparse) else K.approximation) for c, K in scaled]
    approximation: Any = None
    if all(K is not None for _, K in approximations):
        approximation = combination(*approximations)  # type: ignore[arg-type]
    return Operator(
        lambda X: reduce(add, (c * (K @ X) for c, K in scaled)),
        lambda X: reduce(add, (np.conj(c) * (K.H @ X) for c, K in scaled)),
        layout,
        np.result_type(*(np.result_type(c, K.dtype) for c, K in scaled)),
        approximation,
    )
