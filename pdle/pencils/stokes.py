"""The Stokes form of index 2, in any order of the unknowns and of the equations:

    M₁ v' = A₁ v + G p + b₁ u,    0 = J v + b₂ u.

All comes from solves with the saddle-point matrix K = [M₁ G; J 0], and no basis of the null space
of J is formed. For a load (b₁, b₂),

    K [w; −p₁] = [0; −b₂],    K [v; −p₀] = [b₁ + A₁ w; 0],    K [v'; −p] = [A₁ v; 0]

give P₁ b = [0; p₁], P₀ b = [w; p₀] and L b = [v; p].

In an enclosed flow G·1 = 0, and one constraint follows from the others. An entry in the zero block
then makes K and σM − A regular. It changes no solution but for a constant in the pressure, which
is taken out, as is the part of b₂ that no velocity can meet.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Self, cast

import numpy as np
import scipy.sparse as sp

from pdle.dense.arrays import EPS, Matrix, Vector, largest, ratio
from pdle.parallel.layout import Layout
from pdle.parallel.matrixfree import Square, combination
from pdle.parallel.sparse import Sparse
from pdle.parallel.updated import Updated
from pdle.pencils.descriptor import (
    DescriptorPencil,
    block_of,
    factorized,
    massless,
    product,
    regular,
    rows_of,
    total,
)
from pdle.pencils.pencil import EXACT, Pencil
from pdle.runtime.tracker import Tracker

ASSEMBLY, SOLVED = 1e-12, 1e-9
"""How nearly G·1 vanishes after assembly, and how nearly G does on a computed null vector."""

PENALTIES = (0.0, 1e3, 1e6)
"""The weights of JᴴJ that are tried, beside A₁. Any gives a proof, and a larger one more often."""


class StokesPencil(DescriptorPencil):
    """A pencil in Stokes form.

    `_constant` spans the pressures that have no gradient, and `_redundant` the combinations of
    constraints that vanish. Each is one unit column or none.
    """

    _constant: Matrix
    _redundant: Matrix

    @staticmethod
    def has_form(A: Square, M: Sparse) -> bool:
        """Tell whether M has as many zero rows as zero columns, and A is zero where they cross."""
        layout, (rows, columns) = M.layout, massless(M)
        if not layout.sum(rows.sum()) == layout.sum(columns.sum()) > 0:
            return False
        return layout.all(not block_of(A, rows, columns).row_sums.any())

    @classmethod
    def of(cls, A: Square, M: Sparse, prefix: str, tracker: Tracker) -> Self | None:
        if not cls.has_form(A, M):
            return None
        layout, (rows, columns) = M.layout, massless(M)
        G, J = block_of(A, ~rows, columns), rows_of(A, 1.0 * rows)
        if K := regular(total(M, G, J), prefix, tracker):
            pencil = cls(A, M, factorized(A, M, prefix, tracker), K)
            pencil._constant = pencil._redundant = np.zeros((layout.count, 0))
            return pencil
        row, column = _first(rows, layout), _first(columns, layout)

        def pin(beside: Square) -> Sparse:
            """Return one entry, of the size of the Schur complement J `beside`⁻¹ G."""
            g, j, size = (layout.max(largest(X.row_sums)) or 1.0 for X in (G, J, beside))
            mine = np.flatnonzero(layout.numbers == row)
            entry = np.full(len(mine), g / size * j), (mine, np.full(len(mine), column))
            return Sparse(sp.csr_array(entry, shape=(layout.count, layout.n)), layout)

        if (K := regular(total(M, G, J, pin(M)), prefix, tracker)) is None:
            return None
        null = _null_vector(K, G, row, columns), _null_vector(K.adjoint(), J.H, column, rows)
        if null[0] is None or null[1] is None or not (null[0][1] or null[1][1]):
            K.close()
            return None
        pinned = total(A, pin(block_of(A, ~rows, ~columns)))
        pencil = cls(A, M, factorized(pinned, M, prefix, tracker), K)
        pencil._constant, pencil._redundant = null[0][0], null[1][0]
        return pencil

    def lift(self, load: Matrix, rtol: float = EXACT) -> Matrix:
        v = self._split(load)[0]
        return v + self._balanced(self.A @ v)[1]

    def polynomial(self, load: Matrix) -> list[Matrix]:
        return self._split(load)[1:]

    def solve(
        self, shifts: Sequence[complex], loads: Sequence[Matrix], rtol: float = EXACT
    ) -> list[Matrix]:
        return [self._without(self._constant, X) for X in super().solve(shifts, loads)]

    def resolvent(self, shift: complex, V: Matrix) -> Matrix:
        return self._without(self._constant, super().resolvent(shift, V))

    def unmet(self, load: Matrix) -> Matrix:
        """Return the net inflow that each column of a load asks of an enclosed flow, if any."""
        inflow = self.layout.inner(self._redundant, load)
        terms = self.layout.inner(np.abs(self._redundant), np.abs(load))
        return inflow * (np.abs(inflow) > SOLVED * terms)

    def _proper(self, load: Matrix) -> Matrix:
        return self.M @ self._split(load)[0]

    def _split(self, load: Matrix) -> list[Matrix]:
        """Return [v; 0], P₀ b and P₁ b."""
        constraints = self._massless[:, None]
        w, p1 = self._parts(-self._without(self._redundant, load * constraints))
        v, p0 = self._balanced(load + self.A @ w)
        return [v, w + p0, p1]

    def _balanced(self, force: Matrix) -> tuple[Matrix, Matrix]:
        """Return [v; 0] and [0; p] with M₁ v = force + G p and J v = 0."""
        return self._parts(force * ~self._massless[:, None])

    def _parts(self, load: Matrix) -> tuple[Matrix, Matrix]:
        """Return [v; 0] and [0; p] with K [v; −p] = load."""
        X, pressures = self._solve_K(load), self._algebraic[:, None]
        return X * ~pressures, -self._without(self._constant, X * pressures)

    def _without(self, null: Matrix, X: Matrix) -> Matrix:
        return X - null @ self.layout.inner(null, X) if null.shape[1] else X

    @cached_property
    def is_hermitian(self) -> bool:
        """Whether A₁ is, and the projection orthogonal. The sign of the constraint is free."""
        if not (self.mass_is_definite and self._is_orthogonal):
            return False
        return self._A1.is_hermitian and self.layout.all((self._sparse == self._massless).all())

    def _is_dissipative(self, abscissa: float) -> bool:
        """Test A₁ − abscissa · M₁ − γ JᴴJ on all v, which is enough by Finsler's lemma."""
        if not self._is_orthogonal:
            return False
        layout, shifted = self.layout, total(self._A1, combination((-abscissa, self.M)))
        size = layout.max(largest(shifted.row_sums)) or 1.0
        shifted = total(shifted, Sparse.diagonal(-size * self._massless, layout))
        return any(
            self._is_negative(total(shifted, self._penalty(-gamma * size)) if gamma else shifted)
            for gamma in PENALTIES
        )

    @property
    def _A1(self) -> Square:
        return total(block_of(self.A, ~self._massless, ~self._algebraic))

    @cached_property
    def _is_orthogonal(self) -> bool:
        """Whether each row of J is a multiple of that of Gᴴ, so that the pressure does no work."""
        J, Gh = (total(rows_of(K, 1.0 * self._massless)) for K in (self.A, self.A.H))
        if not (isinstance(J, Sparse) and isinstance(Gh, Sparse)):
            return False
        j, g = (sp.csr_array(K.rows.multiply(_inverse(K.row_sums)[:, None])) for K in (J, Gh))
        phases = np.sign(j.multiply(g.conj()).sum(axis=1))
        return self.layout.all((abs(j - g.multiply(phases[:, None])).sum(axis=1) <= 16 * EPS).all())

    @property
    def _sparse(self) -> Vector:
        """The constraints that are short enough to leave JᴴJ sparse."""
        A = cast(Sparse, self.A.base if isinstance(self.A, Updated) else self.A)
        return self._massless & (np.diff(A.rows.indptr) <= max(300, np.sqrt(self.layout.n)))

    def _penalty(self, factor: float) -> Sparse:
        """Return a multiple of JᴴJ, for a J whose rows have the 1-norm one."""
        J = cast(Sparse, total(rows_of(self.A, self._sparse * _inverse(self.A.row_sums))))
        return Sparse(factor * product(J.H, J).rows, self.layout)

    def _adjoint(self) -> Self:
        twin = super()._adjoint()
        twin._constant, twin._redundant = self._redundant, self._constant
        return twin


def _null_vector(K: Pencil, G: Square, pinned: int, free: Vector) -> tuple[Matrix, bool] | None:
    """Return a unit p on the `free` rows with G p = 0, if any, and whether it is constant."""
    layout = K.layout

    def vanishes_on(p: Matrix, tolerance: float) -> bool:
        size = layout.max(largest(G.row_sums)) * layout.max(largest(p))
        return layout.max(largest(G @ p)) <= tolerance * size > 0

    p = 1.0 * free[:, None]
    if not (is_constant := vanishes_on(p, ASSEMBLY)):
        p = p * K.solve([0.0], [1.0 * (layout.numbers == pinned)[:, None]])[0]
    return (p / layout.norms(p), is_constant) if vanishes_on(p, SOLVED) else None


def _first(rows: Vector, layout: Layout) -> int:
    return int(-layout.max(-layout.numbers[rows].min(initial=layout.n)))


def _inverse(sizes: Vector) -> Vector:
    return ratio(1.0 * (sizes > 0), sizes)
