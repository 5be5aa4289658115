"""What the pencils with a singular M share. Their resolvent splits into two parts,

    (σM − A)⁻¹ = (σ − F)⁻¹ L + P₀ + σ P₁,    F = L A.

The first is strictly proper. Its L is `lift`, and L M projects on the consistent states, on which
x' = F x is an ordinary differential equation. The algorithms see that part alone. A structure says
how to split a load, by solves with one sparse matrix K, so that no Schur complement is formed.
"""

import copy
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self, cast

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from pdle.dense.arrays import EPS, Matrix, Vector, largest, lengths, ratio
from pdle.dense.equation import DenseSide
from pdle.dense.rounding import TRIALS, Jitter
from pdle.errors import InputError
from pdle.parallel.companion import Companion, blocks_of
from pdle.parallel.compensated import Compensated
from pdle.parallel.layout import Layout
from pdle.parallel.matrixfree import Square, combination
from pdle.parallel.sparse import Sparse
from pdle.parallel.updated import Updated
from pdle.pencils.energies import Energies
from pdle.pencils.ordinary import WORTHWHILE, OrdinaryPencil
from pdle.pencils.pencil import EXACT, InnerProduct, Pencil
from pdle.pencils.sparse import SparsePencil
from pdle.pencils.updated import UpdatedPencil
from pdle.runtime.tracker import Tracker

# Rounding leaves a singular K a condition number near 1/ε, and a solve loses all of a null vector.
# Random signs may understate either by √n, so these limits keep well clear.
ILL_POSED, LOST = 1e12, 1e-5

BACKWARD_ERROR = 1e-12
"""A solve is refined while a row has more. Sound factors leave less, and need no second solve."""

STRUCTURAL_ERROR = 4 * EPS
"""The same for a second-order model, whose K q cancels by many digits and would show the rest."""

PROBES = 8
"""So many Gaussian columns show the size of each row of a matrix that is not formed."""


class DescriptorPencil(Pencil):
    """A and a singular M. `whole` solves with σM − A, and `K` at the shift zero with K."""

    energies: Energies | None = None
    """Those of a second-order model, which take the place of M as the inner product."""

    def __init__(self, A: Square, M: Sparse, whole: OrdinaryPencil, K: OrdinaryPencil) -> None:
        self.A, self.M = self.matrices = A, M
        self.layout, self.dtype = A.layout, np.result_type(A.dtype, M.dtype)
        self.prefix, self.tracker = whole.prefix, whole.tracker
        self._whole, self._K = whole, K
        self._massless, self._algebraic = massless(M)
        self._twin: Self | None = None
        self._bounds: dict[float, bool] = {}

    @classmethod
    @abstractmethod
    def of(cls, A: Square, M: Sparse, prefix: str, tracker: Tracker) -> Self | None:
        """Return the pencil if the matrices are shown to have this structure."""

    @abstractmethod
    def _proper(self, load: Matrix) -> Matrix:
        """Return M L load, the part of a load that drives the states."""

    @abstractmethod
    def _is_dissipative(self, abscissa: float) -> bool:
        """Tell whether Re xᴴ A x < abscissa · xᴴ M x is proved for all consistent x."""

    @property
    def _is_graph(self) -> bool:
        """Whether the unknowns with mass can take any values, and the others follow."""
        return False

    def close(self) -> None:
        self._twin = None  # the two refer to each other
        self._whole.close()
        self._K.close()
        if self.energies:
            self.energies.close()

    def require_solvable(self, name: str = "M") -> None:
        """Pass, for `of` has verified the structure."""

    def adjoint(self) -> Self:
        if self._twin is None:
            self._twin = self._adjoint()
            self._twin._twin = self
        return self._twin

    def _adjoint(self) -> Self:
        twin = copy.copy(self)
        DescriptorPencil.__init__(
            twin, self.A.H, self.M.H, self._whole.adjoint(), self._K.adjoint()
        )
        for name in ("units", "rate", "_mass", "_halves"):
            vars(twin).pop(name, None)
        return twin

    def dense(self) -> DenseSide:
        A, M = (cast(Sparse, K).whole().toarray() for K in self.matrices)
        return _eliminated(self._on_one_rank(), A, M)

    def _on_one_rank(self) -> Callable[..., "DescriptorPencil | None"]:
        """Return what makes such a pencil from whole matrices and a `tracker`."""
        return partial(type(self).of, prefix=self.prefix)

    # Products and solves

    @property
    def has_constraints(self) -> bool:
        return True

    def apply_A(self, V: Matrix, dithered: bool = False) -> Matrix:
        if self._halves:
            return np.add(*(half @ (V * rows) for half, rows in self._halves))
        return self.A.dithered(V) if dithered else self.A @ V

    @cached_property
    def _halves(self) -> list[tuple[Compensated, Matrix]]:
        """The columns of A for q and for q' of a second-order model, each with its mask.

        Their products cancel by many digits, and the two have units of their own.
        """
        masks = blocks_of(self.A) if isinstance(self.A, Companion) else ()
        halves = (cast(Sparse, rows_of(self.A.H, 1.0 * mask).H) for mask in masks)
        return [(Compensated(K), mask[:, None]) for K, mask in zip(halves, masks, strict=True)]

    def apply_M(self, V: Matrix) -> Matrix:
        return self.M @ V

    def consistent(self, V: Matrix) -> Matrix:
        return self.lift(self.M @ V)

    def slips(self, load: Matrix) -> list[tuple[Matrix, Matrix]]:
        """Add random last digits of the terms to what is left of P₀ A L = 0 = P₀ (I + A P₀)."""
        x, w = self.lift(load), self.polynomial(load)[0]
        residuals = np.hstack([self.apply_A(x, True), load + self.apply_A(w, True)])
        drift, miss = np.hsplit(self.polynomial(residuals)[0], 2)
        terms = np.abs(load) + self._whole._moduli(0.0, np.abs(w))
        noise = np.hstack([EPS * terms * s[:, None] for s in self.layout.random(TRIALS, seed=11).T])
        moved = (np.hsplit(X, TRIALS) for X in (self.lift(noise), self.polynomial(noise)[0]))
        return [(drift + dx, miss + dw) for dx, dw in zip(*moved, strict=True)]

    def solve(
        self, shifts: Sequence[complex], loads: Sequence[Matrix], rtol: float = EXACT
    ) -> list[Matrix]:
        return self._whole.solve(shifts, list(map(self._proper, loads)))

    def resolvent(self, shift: complex, V: Matrix) -> Matrix:
        return self._whole.resolvent(shift, V)  # M V is proper as it is

    def _solve_K(self, load: Matrix) -> Matrix:
        if self.layout.all(not load.any()):
            return np.zeros(load.shape, np.result_type(load, self.dtype))
        return self._K.solve([0.0], [load])[0]

    @property
    def teams(self) -> int:
        return self._whole.teams

    @property
    def is_exact(self) -> bool:
        return True

    @property
    def shifts(self) -> list[complex]:
        return self._whole.shifts

    def anticipate(self, shift: float) -> None:
        """Do nothing, for K is factorised already."""

    def release(self, shifts: Sequence[complex]) -> None:
        self._whole.release(shifts)

    # Inner products and the spectrum

    def inner_product(self, is_dissipative: bool, slowest: float) -> InnerProduct:
        """Return one that weighs the unknowns with mass alone, for the others follow from them."""
        if self.energies and (energy := self.energies.inner_product(self, slowest)):
            return energy
        if is_dissipative:
            return self._mass
        units, free, layout = self.units, ~self._algebraic, self.layout
        spread = layout.max(largest(units[free])) * layout.max(largest(1 / units[free]))
        if self.mass_is_definite and spread <= WORTHWHILE:
            return self._mass
        weights, stretch = (free / units**2)[:, None], self._stretch(units)
        scales = np.where(free, 1, 1e-8) / units  # any positive entry lies above a zero weight
        return InnerProduct(
            self, lambda X: weights * X, scales, stretch, is_diagonal=self._is_graph
        )

    @cached_property
    def mass_is_definite(self) -> bool:
        if not self.M.is_hermitian:
            return False
        with self._with_mass_filled() as filled:
            return filled.mass_is_definite and not filled.is_singular(np.inf)

    def is_bounded_by(self, abscissa: float) -> bool:
        if self.energies:
            return self.energies.bound(abscissa)
        if abscissa not in self._bounds:
            self._bounds[abscissa] = self.mass_is_definite and self._is_dissipative(abscissa)
        return self._bounds[abscissa]

    def is_singular(self, shift: float) -> bool:
        return shift == np.inf or self._whole.is_singular(shift)

    def is_marginal(self, line: float) -> bool:
        return self._whole.is_marginal(line)

    def fastest_decay(self) -> float:
        raise InputError("the spectrum of a model with algebraic constraints has no known end")

    @cached_property
    def _mass(self) -> InnerProduct:
        with self._with_mass_filled() as filled:
            scales = filled.inner_product(True, 0.0).scales
        return InnerProduct(self, self.apply_M, scales, self._stretch(1 / scales), is_mass=True)

    def _with_mass_filled(self) -> SparsePencil:
        """Return a pencil whose mass matrix is M, with a diagonal entry in each of its gaps."""
        gaps = self._massless * (self.layout.max(largest(self.M.row_sums)) or 1.0)
        M = Sparse(self.M.rows + Sparse.diagonal(gaps, self.layout).rows, self.layout)
        return SparsePencil(Sparse.identity(self.layout), M, self.prefix, self.tracker, False)

    def _stretch(self, units: Vector) -> float:
        """Bound ‖E‖₂ for E = L M U, where U has the `units` of the unknowns with mass.

        A consistent x is E U⁻¹x. For a Gaussian s, ‖(EᴴE)³ s‖ ≥ ‖E‖⁶ |sᴴv| with a unit vector v,
        and |sᴴv| < 1/200 for each of four columns has a probability below 1e-9.
        """
        U, layout, dual = (units * ~self._algebraic)[:, None], self.layout, self.adjoint()
        S, bound = layout.random(4, seed=6), 200 ** (1 / 6)
        for is_forward in (True, False) * 3:
            S = self.consistent(U * S) if is_forward else U * dual.apply_M(dual.lift(S))
            size = largest(layout.norms(S)) or 1.0
            S, bound = S / size, bound * size ** (1 / 6)
        return float(bound)

    def _is_negative(self, K: Square) -> bool:
        """Tell whether the Hermitian part of K is negative definite, and not by rounding alone."""
        with factorized(K, Sparse.identity(self.layout), self.prefix, self.tracker) as pencil:
            return pencil.is_bounded_by(0.0) and not (K.is_hermitian and pencil.is_singular(0.0))

    # Sizes, of F on the unknowns with mass

    @cached_property
    def rate(self) -> float:
        return self.rate_in(np.ones(self.layout.count))

    def rate_in(self, units: Vector) -> float:
        return 2 * self.layout.max(largest(self._row_sizes(units)))

    @cached_property
    def units(self) -> Vector:
        """Osborne's iteration, on sampled sizes. A unit moves only if they differ beyond doubt."""
        layout, free, dual = self.layout, ~self._algebraic, self.adjoint()
        units = np.ones(layout.count)
        for _ in range(24):
            image = dual.apply_A(dual.lift(self._probes(1 / units)))
            rows, columns = self._row_sizes(units), _typical(image) * units * free
            # A row or a column that is zero but for rounding must not be scaled up to the other.
            floor = 1e-8 * layout.max(largest(np.sqrt(rows * columns)))
            excess = np.where(np.minimum(rows, columns) > floor, ratio(rows, columns), 1.0)
            moves = np.maximum(excess, 1 / excess) > WORTHWHILE
            if layout.all(not moves.any()):
                break
            units[moves] *= excess[moves] ** 0.3
        others = _typical(self.consistent(self._probes(units)))
        return np.where(free, units, others.clip(layout.max(largest(units[free])) or 1.0))

    def roundoff(self, V: Matrix) -> Matrix:
        if self._halves:
            sizes = np.add(*(half.roundoff(V * rows) for half, rows in self._halves))
        else:
            sizes = self._whole._moduli(0.0, np.abs(V))
        errors = sizes * self.layout.random(1, seed=7)
        return np.abs(self.lift(errors)) * ~self._algebraic[:, None]

    def _row_sizes(self, units: Vector) -> Vector:
        """Return about the 2-norms of the rows of U⁻¹ F U."""
        return _typical(self.lift(self.A @ self._probes(units))) / units * ~self._algebraic

    def _probes(self, units: Vector) -> Matrix:
        return self.layout.random(PROBES, seed=9) * (units * ~self._algebraic)[:, None]


def massless(M: Sparse) -> tuple[Vector, Vector]:
    """Tell which local rows of M are zero, and which columns."""
    return M.row_sums == 0, M.H.row_sums == 0


class _Refined(SparsePencil):
    """Factors with iterative refinement, for algebraic rows of any size mislead the pivoting."""

    def solve(
        self, shifts: Sequence[complex], loads: Sequence[Matrix], rtol: float = EXACT
    ) -> list[Matrix]:
        with np.errstate(all="ignore"):
            return list(map(self._refined, shifts, loads, super().solve(shifts, loads)))

    def _refined(self, shift: complex, W: Matrix, X: Matrix) -> Matrix:
        last, allowed = np.inf, STRUCTURAL_ERROR if blocks_of(self.A) else BACKWARD_ERROR
        while True:
            R = W + self.A @ X - (shift if shift.imag else shift.real) * (self.M @ X)
            # An entry that is zero by cancellation has the rounding errors of the others.
            typical = self.layout.norms(X) / np.sqrt(self.layout.n)
            sizes = self._moduli(shift, np.abs(X) + typical / 16)
            error = self.layout.max(largest(ratio(np.abs(R), sizes)))
            if not allowed < error < last / 8:
                return X
            X, last = X + super().solve([shift], [R])[0], error


def factorized(A: Square, M: Sparse, prefix: str, tracker: Tracker) -> OrdinaryPencil:
    """Return what solves with σM − A by factors, whatever M is."""
    if isinstance(A, Updated):
        return UpdatedPencil(A, M, prefix, tracker)
    return _Refined(A, M, prefix, tracker, iterative=False)


def regular(K: Square, prefix: str, tracker: Tracker) -> OrdinaryPencil | None:
    """Return what solves with K at the shift zero, or None if K is singular or nearly."""
    pencil = factorized(combination((-1.0, K)), Sparse.identity(K.layout), prefix, tracker)
    if is_regular(pencil, 0.0):
        return pencil
    pencil.close()
    return None


def is_regular(pencil: OrdinaryPencil, shift: float) -> bool:
    """Tell whether σM − A gives random vectors back from their images, and is well conditioned.

    The condition number alone would miss null vectors that meet only in a zero block. The vectors
    take their units from a first solution, in which a null vector would stand out.
    """
    layout, signs = pencil.layout, pencil.layout.random(4, seed=12)
    with np.errstate(all="ignore"):
        X = pencil.solve([shift], [signs * pencil._moduli(shift, np.ones_like(signs))])[0]
        if not layout.all(np.isfinite(X).all()):
            return False
        X = signs[:, ::-1] * _typical(X)[:, None] / layout.max(largest(X))
        lost = X - pencil.solve([shift], [shift * pencil.apply_M(X) - pencil.apply_A(X)])[0]
    return layout.all((np.abs(lost) < LOST).all()) and pencil.condition(shift) < ILL_POSED


def rows_of(A: Square, weights: Vector) -> Square:
    """Return diag(weights) A, for an A that is sparse but for an update."""
    if isinstance(A, Updated):
        return Updated(rows_of(A.base, weights), A.U * weights[:, None], A.V)
    rows = sp.csr_array(cast(Sparse, A).rows.multiply(weights[:, None]))
    rows.eliminate_zeros()
    return Sparse(rows, A.layout)


def block_of(A: Square, rows: Vector, columns: Vector) -> Square:
    """Return A with all but some rows and columns cleared."""
    return rows_of(rows_of(A.H, 1.0 * columns).H, 1.0 * rows)


def product(X: Sparse, Y: Sparse) -> Sparse:
    """Return X Y."""
    wanted = np.unique(X.rows.indices)
    return Sparse(X.rows[:, wanted] @ Y.fetched(wanted), X.layout)


def total(*terms: Square) -> Square:
    """Return the sum of matrices that are sparse but for updates, in that form."""
    base = combination(*((1.0, K.base if isinstance(K, Updated) else K) for K in terms))
    for K in terms:
        if isinstance(K, Updated) and not any(K.layout.all(not X.any()) for X in (K.U, K.V)):
            base = Updated(base, K.U, K.V)
    return base


def _typical(X: Matrix) -> Vector:
    """Return the root mean square of each row."""
    return lengths(X, 1) / np.sqrt(X.shape[1])


@dataclass(frozen=True, eq=False)
class _Eliminated(DenseSide):
    """x' = F x + L b, with F − ρ (I − L M) as `A`: an inconsistent part dies out at once."""

    L: Matrix
    again: Callable[[Jitter], DenseSide]

    def perturbed(self, perturb: Jitter) -> DenseSide:
        """Eliminate again from perturbed matrices, so that the errors of that count too."""
        side = cast(_Eliminated, self.again(perturb))
        return _Eliminated(perturb(side.A), None, False, perturb(side.L), self.again)

    def standard(self, G: Matrix) -> tuple[Matrix, Matrix]:
        return self.A, self.L @ G


def _eliminated(of: Callable[..., DescriptorPencil | None], A: Matrix, M: Matrix) -> DenseSide:
    """Return the ordinary form of a small pencil. Not collective."""
    layout, identity = Layout.even(MPI.COMM_SELF, len(A)), np.eye(len(A))
    pencil = of(*(Sparse(sp.csr_array(K), layout) for K in (A, M)), tracker=Tracker(layout.comm))
    if pencil is None:
        raise InputError(
            "the mass matrix is singular, and whether the algebraic constraints can be solved "
            "hangs on the last digits of the matrices; eliminate them, or mend the model"
        )
    with pencil:
        L = pencil.lift(identity)
    free = M.any(axis=0)  # the other columns of L A are zero but for rounding
    F = L @ (A * free)
    sizes = np.sqrt(np.abs(F))
    rho = largest(sizes * sizes.T) or 1.0  # a rate of F that no units change
    return _Eliminated(
        F - rho * (identity - L @ M),
        None,
        False,
        L,
        lambda perturb: _eliminated(of, perturb(A), perturb(M)),
    )
