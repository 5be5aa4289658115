"""Sparse or matrix-free A and M, solved with by factorisation or by iteration."""

import copy
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain, count
from typing import Self, cast

import numpy as np

from pdle.dense.arrays import Matrix, Vector, largest
from pdle.dense.eigen import Modes
from pdle.parallel.matrixfree import Square, combination
from pdle.parallel.sparse import Sparse
from pdle.parallel.startup import petsc_is_complex
from pdle.parallel.updated import has_entries
from pdle.pencils.direct import LEAN_MASS, LEAN_SHARE, MASS, DirectSolver
from pdle.pencils.energy import energy_of
from pdle.pencils.factorization import SINGULAR
from pdle.pencils.iterative import IterativeSolver
from pdle.pencils.ordinary import OrdinaryPencil
from pdle.pencils.pencil import EXACT, InnerProduct, ModesOutOfReach, SingularMass
from pdle.pencils.slicing import sliced_modes
from pdle.pencils.strategy import prefers_iteration
from pdle.runtime.tracker import Tracker

MASS_SHARES = (LEAN_SHARE, 0.1)
"""M exceeds these shares of its diagonal for linear elements: on simplices, and on any cells."""


class SparsePencil(OrdinaryPencil):
    """A and M with a solver for σM − A, which is `iterative` if that is wanted or is better."""

    def __init__(
        self, A: Square, M: Square, prefix: str, tracker: Tracker, iterative: bool | None = None
    ) -> None:
        super().__init__(A, M, prefix, tracker)
        self.is_iterative = prefers_iteration(A, M, prefix) if iterative is None else iterative
        self._solver: DirectSolver | IterativeSolver = (
            IterativeSolver(A, M, prefix, tracker) if self.is_iterative else self._direct_solver()
        )
        self._judge = self._solver  # of definiteness
        if isinstance(self._solver, DirectSolver) and not self._solver.shows_definiteness:
            self._judge = IterativeSolver(A, M, prefix, tracker)
        self._is_adjoint = False
        self._bounds: dict[float, bool] = {}
        self._shares: dict[float, bool] = {}
        self._is_near_diagonal = M.is_identity  # proved to be, and so definite and regular

    def close(self) -> None:
        super().close()
        self._solver.release()

    def require_solvable(self, name: str = "M") -> None:
        if self._is_near_diagonal:
            return
        if not self.layout.all(self.M.row_sums.all()) or self.is_singular(MASS):
            raise SingularMass(
                f"{name} is singular, so the model has algebraic constraints, which need constant "
                'coefficients and the method "galerkin" or "dense"; leave the method out, or '
                f"eliminate them first, so that {name} is invertible"
            )

    def lift(self, load: Matrix, rtol: float = EXACT) -> Matrix:
        if self.M.is_identity or not load.shape[1]:
            return load
        return self.solve([MASS], [load], rtol)[0]

    def solve(
        self, shifts: Sequence[complex], loads: Sequence[Matrix], rtol: float = EXACT
    ) -> list[Matrix]:
        if self._is_adjoint and self.dtype.kind != "c":
            # Real data have no preference between σ and its conjugate, so keep to the same σ.
            conjugates = self._solver.solve(shifts, [W.conj() for W in loads], True, rtol)
            return [X.conj() for X in conjugates]
        return self._solver.solve(self._own(shifts), loads, self._is_adjoint, rtol)

    @property
    def teams(self) -> int:
        return self._solver.teams if isinstance(self._solver, DirectSolver) else 1

    @property
    def is_exact(self) -> bool:
        return not self.is_iterative

    @property
    def shifts(self) -> list[complex]:
        return self._own([shift for shift in self._solver.shifts if shift != MASS])

    def anticipate(self, shift: float) -> None:
        """Factorise the shift while another team bounds M below, which spares M's own factors."""
        A, M = self.matrices
        if M.is_identity or not (A.is_hermitian and M.is_hermitian):
            return
        if isinstance(self._judge, DirectSolver):
            self._shares[LEAN_SHARE] = self._judge.definite([LEAN_MASS, shift])[0]
            self._judge.release([LEAN_MASS])
        self._is_near_diagonal = any(map(self._mass_exceeds, MASS_SHARES))

    def release(self, shifts: Sequence[complex]) -> None:
        self._solver.release(self._own(shifts))

    @cached_property
    def mass_is_definite(self) -> bool:
        return self._is_near_diagonal or (self.M.is_hermitian and self._judge.definite([MASS])[0])

    def is_bounded_by(self, abscissa: float) -> bool:
        """Test whether abscissa · M − (A + Aᴴ) / 2 is definite, which bounds the M-norm."""
        if not self.mass_is_definite:
            return False
        if abscissa not in self._bounds and self.A.is_hermitian:
            self._bounds[abscissa] = self._judge.definite([abscissa])[0]
        elif abscissa not in self._bounds:
            with self.with_A(combination((0.5, self.A), (0.5, self.A.H))) as part:
                definite = part._judge.definite([abscissa])[0]
                self._bounds[abscissa] = definite and not part.is_singular(abscissa)
        return self._bounds[abscissa]

    def is_singular(self, shift: float) -> bool:
        if not self.is_iterative:
            return super().is_singular(shift)
        if self._judge.definite([shift])[0]:
            return False
        # On a singular matrix an iteration fails, and says so, or finds a huge solution.
        sizes = self.M.row_sums if shift == MASS else abs(shift) * self.M.row_sums + self.A.row_sums
        x = self.solve([shift], [self.layout.random(1, seed=1) * sizes[:, None]], 1e-9)[0]
        return not self.layout.all((np.abs(x) < SINGULAR / np.sqrt(self.layout.n)).all())

    def is_marginal(self, line: float) -> bool:
        # The iterative test of definiteness has left a margin for rounding.
        return self.is_singular(line) if self.is_iterative else super().is_marginal(line)

    def fastest_decay(self) -> float:
        rate = super().fastest_decay()
        if rate and not has_entries(self.A):  # then the sums of its rows are only sampled
            with self.with_A(combination((-1, self.A))) as mirrored:
                while not mirrored.is_bounded_by(rate):
                    rate *= 4
        return rate

    def modes(self, seed: int, done: int = 0) -> Iterator[Modes]:
        if not isinstance(self.A, Sparse) or not isinstance(self.M, Sparse):
            return super().modes(seed, done)
        if self.dtype.kind == "c" or petsc_is_complex():  # complex MUMPS counts no negative pivots
            raise ModesOutOfReach("spectrum slicing needs real matrices and a real PETSc")
        A, M = self.A.whole(), self.M.whole()
        return sliced_modes(A, M, self.layout.comm, self.prefix, seed, done)

    def with_A(self, A: Square) -> "SparsePencil":
        """Return a new pencil of another A and this M, with the same kind of solver."""
        return SparsePencil(A, self.M, self.prefix, self.tracker, self.is_iterative)

    def _direct_solver(self) -> DirectSolver:
        return DirectSolver(cast(Sparse, self.A), cast(Sparse, self.M), self.prefix, self.tracker)

    def _adjoint(self) -> Self:
        twin = copy.copy(self)
        OrdinaryPencil.__init__(twin, self.A.H, self.M.H, self.prefix, self.tracker)
        twin._is_adjoint = not self._is_adjoint
        vars(twin).pop("units", None)
        return twin

    def _mass(self) -> InnerProduct:
        """Return W = M, with a multiple of its diagonal that is shown to lie below it."""
        M, share = self.M, 1.0
        if not (isinstance(M, Sparse) and self.layout.all(M.lone_rows()[0].all())):
            smaller = (MASS_SHARES[-1] / 16**i for i in count(1))
            share = next(filter(self._mass_exceeds, chain(MASS_SHARES, smaller)))
        scales = np.sqrt(share * self._mass_diagonal)
        stretch = self.layout.max(largest(1 / scales))
        return InnerProduct(self, M.__matmul__, scales, stretch, is_mass=True)

    @property
    def _mass_diagonal(self) -> Vector:
        return self.M.main_diagonal.real if isinstance(self.M, Sparse) else self.M.row_sums

    def _mass_exceeds(self, share: float) -> bool:
        """Tell whether M less a share of its diagonal is definite."""
        if share not in self._shares:
            with self.with_A(Sparse.diagonal(share * self._mass_diagonal, self.layout)) as rest:
                self._shares[share] = rest._judge.definite([1.0])[0]
        return self._shares[share]

    def _energy(self, slowest: float) -> InnerProduct | None:
        return energy_of(self, slowest)

    def _own(self, shifts: Sequence[complex]) -> list[complex]:
        """Translate between this pencil's shifts and those of the solver that it may share."""
        flip = self._is_adjoint and self.dtype.kind == "c"
        return [shift.conjugate() if flip else shift for shift in shifts]
