"""What follows from A and M alone if M is invertible, however σM − A is solved with."""

from abc import abstractmethod
from functools import cached_property
from typing import Self, cast

import numpy as np

from pdle.dense.arrays import EPS, Matrix, Vector, largest
from pdle.dense.equation import DenseSide
from pdle.parallel.matrixfree import Square
from pdle.parallel.sparse import Sparse
from pdle.parallel.updated import SKEW, Updated
from pdle.pencils.direct import MASS
from pdle.pencils.factorization import SINGULAR
from pdle.pencils.pencil import InnerProduct, Pencil, nearest_mode
from pdle.runtime.tracker import Tracker

# Units that differ by less than this factor gain less than it costs to give up W = M.
WORTHWHILE = 8.0


class OrdinaryPencil(Pencil):
    """The pencil of an ordinary differential equation. A structure adds its solves and proofs."""

    def __init__(self, A: Square, M: Square, prefix: str, tracker: Tracker) -> None:
        self.A, self.M = self.matrices = A, M
        self.layout, self.dtype = A.layout, np.result_type(A.dtype, M.dtype)
        self.prefix, self.tracker = prefix, tracker
        self._twin: Self | None = None

    def close(self) -> None:
        self._twin = None  # the two refer to each other

    def adjoint(self) -> Self:
        if self._twin is None:
            self._twin = self._adjoint()
            self._twin._twin = self
        return self._twin

    def apply_A(self, V: Matrix, dithered: bool = False) -> Matrix:
        return self.A.dithered(V) if dithered else self.A @ V

    def apply_M(self, V: Matrix) -> Matrix:
        return self.M @ V

    def dense(self) -> DenseSide:
        M = None if self.M.is_identity else self.M.whole().toarray()
        A, hermitian = self.A.whole(), self.is_hermitian
        if hermitian and isinstance(self.A, Updated):
            # It is Hermitian to the rounding of its terms, which is more than that of their sum
            # if they cancel.
            hermitian = self.layout.all((abs(A - A.conj().T).sum(1) <= SKEW * abs(A).sum(1)).all())
        return DenseSide(A.toarray(), M, hermitian)

    @property
    def is_hermitian(self) -> bool:
        return self.A.is_hermitian and self.mass_is_definite

    @cached_property
    def rate(self) -> float:
        return self.layout.max(largest(self.A.row_sums / self.M.row_sums))

    def rate_in(self, units: Vector) -> float:
        A, M = map(self._moduli_of, self.matrices)
        if A is None or M is None:
            return self.rate
        return self.layout.max(largest((A @ units) / (M @ units)))

    @cached_property
    def units(self) -> Vector:
        """Osborne's iteration, which LAPACK's `gebal` does for a dense matrix, with M lumped."""
        F, units = self._moduli_of(self.A, 1 / self.M.row_sums), np.ones(self.layout.count)
        if F is None:
            return units
        for _ in range(48):
            rows, columns = F @ units / units, F.H @ (1 / units) * units
            # All units move at once, so each goes half the way. The diagonal, in both sums, keeps a
            # triangular matrix from being scaled without end.
            both = (rows > 0) & (columns > 0)
            units[both] *= (rows[both] / columns[both]) ** 0.25
        return units

    def roundoff(self, V: Matrix) -> Matrix:
        A = self._moduli_of(self.A)
        rows = self.A.row_sums[:, None] * V if A is None else A @ np.abs(V)
        return rows / self.M.row_sums[:, None]

    def inner_product(self, is_dissipative: bool, slowest: float) -> InnerProduct:
        if is_dissipative:
            return self._mass()
        if energy := self._energy(slowest):
            return energy
        units, layout = self.units, self.layout
        stretch = layout.max(largest(units))
        if self.mass_is_definite and stretch * layout.max(largest(1 / units)) <= WORTHWHILE:
            return self._mass()
        return InnerProduct(
            self, lambda X: X / units[:, None] ** 2, 1 / units, stretch, is_diagonal=True
        )

    def is_singular(self, shift: float) -> bool:
        return not self.condition(shift) < SINGULAR

    def condition(self, shift: float) -> float:
        """Take two steps of the power method on |K⁻¹| |K|, for K = σM − A, or M if σ is infinite.

        That holds whatever the units of the unknowns and of the equations. A factorisation does
        not tell, for rounding leaves it a tiny pivot.
        """
        signs = self.layout.random(2, seed=1)
        x = self.solve([shift], [signs * self._moduli(shift, np.ones((len(signs), 1)))])[0]
        if not self.layout.all(np.isfinite(x).all()):
            return np.inf
        x = x / self.layout.max(largest(x))
        x = self.solve([shift], [signs[:, ::-1] * self._moduli(shift, np.abs(x))])[0]
        return self.layout.max(largest(x) if np.isfinite(x).all() else np.inf)

    def is_marginal(self, line: float) -> bool:
        if self.is_singular(line):
            return True
        distance, x = nearest_mode(self, line)
        x = np.abs(x) / self.layout.norms(x)
        A, M = (self.layout.inner(x, self._moduli(shift, x)).item() for shift in (0.0, MASS))
        return distance < EPS * A / M

    def fastest_decay(self) -> float:
        """Gershgorin's theorem, with a diagonal that lies below M."""
        return self.layout.max(largest(self.A.row_sums / self._mass().scales ** 2))

    def _moduli(self, shift: complex, X: Matrix) -> Matrix:
        """Return (|σ| |M| + |A|) X, or |M| X if σ is infinite."""
        terms = [(1.0, self.M)] if shift == MASS else [(abs(shift), self.M), (1.0, self.A)]
        return np.sum([c * (cast(Square, self._moduli_of(K)) @ X) for c, K in terms if c], axis=0)

    def _moduli_of(self, K: Square, weights: Vector | None = None) -> Square | None:
        """Return |K|, with `weights` on its rows, or None if K is known by its products alone."""
        if not isinstance(K, Sparse):
            return None
        if weights is None:
            return K.moduli
        return Sparse(abs(K.rows).multiply(weights[:, None]), K.layout)

    @abstractmethod
    def _adjoint(self) -> Self:
        """Return a new pencil of Aᴴ and Mᴴ that shares this one's solvers."""

    @abstractmethod
    def _mass(self) -> InnerProduct:
        """Return W = M."""

    @abstractmethod
    def _energy(self, slowest: float) -> InnerProduct | None:
        """Return an energy in which F is nearly dissipative, if the structure shows one."""
