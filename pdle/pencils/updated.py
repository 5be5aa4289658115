"""The pencil (A + U Vᴴ, M), on the factorisations of the sparse K = σM − A.

By the formula of Sherman, Morrison and Woodbury,

    (K − U Vᴴ)⁻¹ W = Y + Z (I − Vᴴ Z)⁻¹ Vᴴ Y,    Y = K⁻¹ W,    Z = K⁻¹ U.

Near an eigenvalue of A alone the two terms are large and cancel, which a step of refinement makes
up for. At such an eigenvalue, like the zero of a plant that a feedback stabilises, there is no K⁻¹.
Then the residual stays large, and the bordered matrix [K −U; −Vᴴ I] is factorised instead.
"""

import copy
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Self, cast

import numpy as np
import scipy.sparse as sp
from mpi4py.util import pkl5

from pdle.dense.arrays import EPS, Matrix, Vector, adjoint, hermitian_part, ratio, solved
from pdle.errors import ConvergenceError
from pdle.parallel.collective import decide
from pdle.parallel.layout import Layout
from pdle.parallel.matrixfree import Square, combination
from pdle.parallel.sparse import Sparse
from pdle.parallel.updated import Updated
from pdle.pencils.ordinary import OrdinaryPencil
from pdle.pencils.pencil import EXACT, InnerProduct
from pdle.pencils.second_order import sparse_pencil
from pdle.pencils.sparse import SparsePencil
from pdle.runtime.tracker import Tracker

# Of a solve, row by row. Computing the residual rounds by some ε for each entry in a row.
BACKWARD_ERROR = 128 * EPS


class UpdatedPencil(OrdinaryPencil):
    """A sparse pencil that is factorised, with an update of low rank to its A."""

    A: Updated

    def __init__(self, A: Updated, M: Square, prefix: str, tracker: Tracker) -> None:
        self._held = ExitStack()
        base = sparse_pencil(A.base, M, prefix, tracker, iterative=False)
        self._update(self._held.enter_context(base), A)

    def _update(self, base: SparsePencil, A: Updated) -> None:
        super().__init__(A, base.M, base.prefix, base.tracker)
        self._base = base
        self._bordered: SparsePencil | None = None
        self._terms: dict[complex, tuple[Matrix, Matrix]] = {}  # Z and I − Vᴴ Z, by shift
        self._bounds: dict[float, bool] = {}

    def close(self) -> None:
        super().close()
        self._held.close()

    def require_solvable(self, name: str = "M") -> None:
        self._base.require_solvable(name)

    def apply_A(self, V: Matrix, dithered: bool = False) -> Matrix:
        return self._base.apply_A(V, dithered) + self.A.U @ self.layout.inner(self.A.V, V)

    def roundoff(self, V: Matrix) -> Matrix:
        update = np.abs(self.A.U) @ self.layout.inner(np.abs(self.A.V), np.abs(V))
        return self._base.roundoff(V) + update / self.M.row_sums[:, None]

    def lift(self, load: Matrix, rtol: float = EXACT) -> Matrix:
        return self._base.lift(load, rtol)

    def solve(
        self, shifts: Sequence[complex], loads: Sequence[Matrix], rtol: float = EXACT
    ) -> list[Matrix]:
        base, U, V = self._base, self.A.U, self.A.V
        new = [shift for shift in dict.fromkeys(shifts) if shift not in self._terms]
        with np.errstate(all="ignore"):
            for shift, Z in zip(new, base.solve(new, [U] * len(new)), strict=True):
                self._terms[shift] = Z, np.eye(U.shape[1]) - self.layout.inner(V, Z)
            X = list(map(self._woodbury, shifts, base.solve(shifts, loads)))
            residuals = list(map(self._residual, shifts, loads, X))
            steps = map(self._woodbury, shifts, base.solve(shifts, residuals))
            X = list(map(self._verified, shifts, loads, map(np.add, X, steps)))
        self._terms = {shift: self._terms[shift] for shift in base.shifts if shift in self._terms}
        return X

    @property
    def teams(self) -> int:
        return self._base.teams

    @property
    def is_exact(self) -> bool:
        return True

    @property
    def shifts(self) -> list[complex]:
        return self._base.shifts

    def anticipate(self, shift: float) -> None:
        self._base.anticipate(shift)

    def release(self, shifts: Sequence[complex]) -> None:
        for pencil in filter(None, (self._base, self._bordered)):
            pencil.release(shifts)

    @property
    def mass_is_definite(self) -> bool:
        return self._base.mass_is_definite

    def is_bounded_by(self, abscissa: float) -> bool:
        """Test whether abscissa · M less the Hermitian part of A + U Vᴴ is definite."""
        if self.mass_is_definite and abscissa not in self._bounds:
            base, A = self._base, self._base.A
            with ExitStack() as stack:
                if not A.is_hermitian:
                    base = stack.enter_context(base.with_A(combination((0.5, A), (0.5, A.H))))
                if not self.A.is_hermitian:  # then nothing hangs on there being a proof
                    stack.enter_context(suppress(ConvergenceError))
                self._bounds[abscissa] = _stays_definite(base, abscissa, self.A.U, self.A.V)
        return self._bounds.get(abscissa, False)

    def _woodbury(self, shift: complex, Y: Matrix) -> Matrix:
        Z, capacitance = self._terms[shift]
        return Y + Z @ decide(self.layout.comm, solved, capacitance, self.layout.inner(self.A.V, Y))

    def _residual(self, shift: complex, W: Matrix, X: Matrix) -> Matrix:
        return W + self.A @ X - (shift if shift.imag else shift.real) * (self.M @ X)

    def _verified(self, shift: complex, W: Matrix, X: Matrix) -> Matrix:
        """Return X if its backward error is small, and else solve with the bordered matrix."""
        # An entry that is zero by cancellation has the rounding errors of the others.
        sizes = self._moduli(shift, np.abs(X) + np.sqrt(EPS) * self.layout.norms(X))
        if self.layout.all(
            (ratio(abs(self._residual(shift, W, X)), sizes) <= BACKWARD_ERROR).all()
        ):
            return X
        if self._bordered is None:
            matrices = _bordered(self.A, cast(Sparse, self.M))
            bordered = SparsePencil(*matrices, self.prefix, self.tracker, iterative=False)
            self._bordered = self._held.enter_context(bordered)
        W = np.pad(W, ((0, self._bordered.layout.count - len(W)), (0, 0)))
        return self._bordered.solve([shift], [W])[0][: len(X)]

    def _moduli_of(self, K: Square, weights: Vector | None = None) -> Square | None:
        if not isinstance(K, Updated):
            return super()._moduli_of(K, weights)
        U = np.abs(K.U) if weights is None else np.abs(K.U) * weights[:, None]
        return Updated(cast(Sparse, super()._moduli_of(K.base, weights)), U, np.abs(K.V))

    def _adjoint(self) -> Self:
        twin = copy.copy(self)
        twin._update(self._base.adjoint(), self.A.H)
        vars(twin).pop("units", None)
        return twin

    def _mass(self) -> InnerProduct:
        return replace(self._base._mass(), pencil=self)

    def _energy(self, slowest: float) -> InnerProduct | None:
        energy = self._base._energy(slowest)
        return energy and replace(energy, pencil=self)


def _stays_definite(hermitian: SparsePencil, shift: float, U: Matrix, V: Matrix) -> bool:
    """Tell whether K − (U Vᴴ + V Uᴴ) / 2 is definite, for the K = σM − A of a Hermitian pencil.

    If K is definite, that is so just if the eigenvalues of K⁻¹ (U Vᴴ + V Uᴴ) / 2 lie below 1. If it
    is not, or too nearly singular to tell, conjugate gradients look for negative curvature.
    """
    layout, W = hermitian.layout, np.hstack([U, V])
    if hermitian.is_bounded_by(shift) and not hermitian.is_singular(shift):
        gram = layout.inner(W, hermitian.solve([shift], [W])[0])
        highest, error = decide(layout.comm, _highest_eigenvalue, gram)
        if abs(highest - 1) > error:
            return highest < 1
    A = Updated(hermitian.A, W / 2, np.hstack([V, U]))
    A.is_hermitian = True
    with SparsePencil(A, hermitian.M, hermitian.prefix, hermitian.tracker) as whole:
        return whole.is_bounded_by(shift)


def _highest_eigenvalue(gram: Matrix) -> tuple[float, float]:
    """Return that of (U Vᴴ + V Uᴴ) / 2, from the Gram matrix of [U V] if half its digits hold."""
    sizes = np.sqrt(np.abs(gram.diagonal()))
    units = np.where(sizes > 0, sizes, 1.0)
    values, vectors = np.linalg.eigh(hermitian_part(gram) / units / units[:, None])
    U, V = np.hsplit(adjoint(vectors * np.sqrt(values.clip(0))) * sizes, 2)
    highest = np.linalg.eigvalsh(hermitian_part(U @ adjoint(V))).max(initial=0)
    return float(highest), float(np.sqrt(EPS) * np.dot(*np.split(sizes, 2)))


def _bordered(A: Updated, M: Sparse) -> tuple[Sparse, Sparse]:
    """Return [A U; Vᴴ −I] and diag(M, 0), with the new rows on the last rank."""
    comm, (*offsets, n), k = A.layout.comm, A.layout.offsets, A.U.shape[1]
    layout = Layout(comm, (*offsets, n + k))
    units = np.where(A.V_sums > 0, A.V_sums, 1.0)  # so that the new unknowns are like the others
    parts = pkl5.Intracomm(comm).gather(A.V / units, root=comm.size - 1)
    below = np.hstack([*map(adjoint, parts), -np.eye(k)]) if parts else np.zeros((0, n + k))
    rows = sp.hstack([cast(Sparse, A.base).rows, sp.csr_array(A.U * units)])
    mass = sp.hstack([M.rows, sp.csr_array(A.U.shape)])
    return (
        Sparse(sp.vstack([rows, sp.csr_array(below)], dtype=A.dtype), layout),
        Sparse(sp.vstack([mass, sp.csr_array(below.shape)]), layout),
    )
