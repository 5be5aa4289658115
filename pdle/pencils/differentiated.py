"""A pencil of mixed index 1 and 2, whose constraints of index 2 are known. All is collective.

Differentiating those multiplies the equations by T₀ + σ T₁, and leaves a pencil σM̂ − Â of index 1.
With its L̂ and P̂, the resolvent (σM̂ − Â)⁻¹ (T₀ + σ T₁) has the parts

    L = L̂ (T₀ + Â L̂ T₁),    P₀ = P̂ T₀ + L̂ T₁,    P₁ = P̂ T₁.

L̂ T₁ vanishes unless the multipliers of the constraints are fed back.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self, cast

import numpy as np

from pdle.dense.arrays import Matrix
from pdle.parallel.companion import Companion
from pdle.parallel.matrixfree import Square
from pdle.parallel.sparse import Sparse
from pdle.parallel.updated import Updated
from pdle.pencils.descriptor import DescriptorPencil, product
from pdle.pencils.index1 import NULL, Index1Pencil
from pdle.pencils.pencil import EXACT, Pencil
from pdle.runtime.tracker import Tracker


@dataclass(frozen=True, eq=False)
class Derivative:
    """T₀ and T₁ of a second-order model, with Â = T₀ A and M̂ = `kept` M.

    Unless the multipliers are `fed_back`, P̂ T₁ lies in the range of the projector `multipliers`.
    """

    T0: Sparse
    T1: Sparse
    kept: Sparse
    multipliers: Sparse
    fed_back: bool


class DifferentiatedPencil(DescriptorPencil):
    """A and M as they were given, which are solved with by way of the pencil of index 1."""

    _index1: Index1Pencil
    _by: Derivative
    _is_adjoint = False

    @classmethod
    def of(
        cls, A: Square, M: Sparse, prefix: str, tracker: Tracker, by: Derivative | None = None
    ) -> Self | None:
        if by is None:
            return None
        base = cast(Sparse, A.base if isinstance(A, Updated) else A)
        new: Square = Companion(product(by.T0, base).rows, M.layout)
        if isinstance(A, Updated):
            if not M.layout.all(not _beyond_rounding(by.T1, A.U).any()):
                return None  # the update has changed a constraint
            new = Updated(new, by.T0 @ A.U, A.V)
        if not (index1 := Index1Pencil.of(new, product(by.kept, M), prefix, tracker)):
            return None
        pencil = cls(A, M, index1._whole, index1._K)
        pencil._index1, pencil._by = index1, by
        return pencil

    def close(self) -> None:
        super().close()
        self._index1.close()

    def lift(self, load: Matrix, rtol: float = EXACT) -> Matrix:
        return self._after(self._index1.lift(self._before(load)))

    def solve(
        self, shifts: Sequence[complex], loads: Sequence[Matrix], rtol: float = EXACT
    ) -> list[Matrix]:
        return list(map(self._after, self._index1.solve(shifts, list(map(self._before, loads)))))

    def resolvent(self, shift: complex, V: Matrix) -> Matrix:
        if self._is_adjoint and self._by.fed_back:
            return Pencil.resolvent(self, shift, V)
        return self._after(self._index1.resolvent(shift, V))

    def polynomial(self, load: Matrix) -> list[Matrix]:
        by, index1 = self._by, self._index1
        if self._is_adjoint:
            X = index1.polynomial(load)[0]
            return [by.T0.H @ X + (by.T1.H @ index1.lift(load) if by.fed_back else 0), by.T1.H @ X]
        rate = _beyond_rounding(by.T1, load)
        P0, P1 = (index1.polynomial(W)[0] for W in (by.T0 @ load, rate))
        return [P0 + index1.lift(rate), P1] if by.fed_back else [P0, by.multipliers @ P1]

    @property
    def is_hermitian(self) -> bool:
        return False

    def _before(self, load: Matrix) -> Matrix:
        """Apply T₀ + Â L̂ T₁, unless this is the adjoint."""
        by, index1 = self._by, self._index1
        if self._is_adjoint:
            return load
        return by.T0 @ load + (index1.A @ index1.lift(by.T1 @ load) if by.fed_back else 0)

    def _after(self, X: Matrix) -> Matrix:
        """Apply (T₀ + Â L̂ T₁)ᴴ, if this is the adjoint."""
        by, index1 = self._by, self._index1
        if not self._is_adjoint:
            return X
        return by.T0.H @ X + (by.T1.H @ index1.lift(index1.A @ X) if by.fed_back else 0)

    def _proper(self, load: Matrix) -> Matrix:
        return self.M @ self.lift(load)

    def _is_dissipative(self, abscissa: float) -> bool:
        return False

    def _adjoint(self) -> Self:
        twin = super()._adjoint()
        twin._index1, twin._is_adjoint = self._index1.adjoint(), not self._is_adjoint
        return twin

    def _on_one_rank(self) -> Callable[..., DescriptorPencil | None]:
        whole = {name: X.whole() for name, X in vars(self._by).items() if isinstance(X, Sparse)}

        def of(A: Sparse, M: Sparse, tracker: Tracker) -> DescriptorPencil | None:
            fields = {name: Sparse(X, M.layout) for name, X in whole.items()}
            by = Derivative(**fields, fed_back=self._by.fed_back)
            if not self._is_adjoint:
                return self.of(A, M, self.prefix, tracker, by)
            primal = self.of(A.H, M.H, self.prefix, tracker, by)
            return primal and primal.adjoint()

        return of


def _beyond_rounding(T: Sparse, X: Matrix) -> Matrix:
    """Return T X, without the entries that are only the rounding errors of their terms."""
    Y = T @ X
    return Y * (np.abs(Y) > NULL * (T.moduli @ np.abs(X)))
