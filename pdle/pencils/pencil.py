"""M x' = A x as the algorithms see it, whatever its structure and however it is solved with."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from pdle.dense.arrays import Matrix, Vector
from pdle.dense.eigen import Modes
from pdle.dense.equation import DenseSide
from pdle.errors import InputError
from pdle.parallel.layout import Layout
from pdle.parallel.matrixfree import Square
from pdle.runtime.tracker import Tracker

EXACT = 1e-15
"""The tolerance of a solve that must be right to rounding."""


class ModesOutOfReach(InputError):
    """The eigenpairs of a pencil cannot be had but from its dense form."""


class SingularMass(InputError):
    """M is singular, where an ordinary differential equation is needed."""


class Pencil(Protocol):
    """The pair (A, M). What it has factorised lasts to the end of its `with` block.

    M takes a state to a load, A does too, and `lift` takes a load back. F stands for `lift` after
    A, which is M⁻¹A if M is invertible. Tall arrays come and go as local rows, and all is
    collective. A structure is one file with such a class, and one line in `structures.py`.
    """

    layout: Layout
    dtype: np.dtype
    prefix: str
    tracker: Tracker
    matrices: tuple[Square, Square]
    """A and M as they were given, to state another equation with."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @abstractmethod
    def close(self) -> None:
        """Free all that the solvers hold."""

    @abstractmethod
    def require_solvable(self, name: str = "M") -> None:
        """Refuse a mass matrix, called `name`, that lacks what this structure assumes."""

    @abstractmethod
    def adjoint(self) -> "Pencil":
        """Return the pencil (Aᴴ, Mᴴ), which shares this one's factorisations."""

    @abstractmethod
    def dense(self) -> DenseSide:
        """Return a small pencil whole, on every rank."""

    # Products and solves

    @abstractmethod
    def apply_A(self, V: Matrix, dithered: bool = False) -> Matrix:
        """Return A V. If it is `dithered`, like rows round differently."""

    @abstractmethod
    def apply_M(self, V: Matrix) -> Matrix:
        """Return M V, which may be V itself."""

    @abstractmethod
    def lift(self, load: Matrix, rtol: float = EXACT) -> Matrix:
        """Return the states that impulses cause: M⁻¹ load, if M is invertible."""

    @abstractmethod
    def solve(
        self, shifts: Sequence[complex], loads: Sequence[Matrix], rtol: float = EXACT
    ) -> list[Matrix]:
        """Return (σM − A)⁻¹ W for each shift σ and its load W.

        That is (σ − F)⁻¹ `lift`(W), so for a singular M it leaves out the `polynomial`. At an
        eigenvalue the solution is huge or not finite, or there is a `ConvergenceError`.
        """

    def resolvent(self, shift: complex, V: Matrix) -> Matrix:
        """Return (σ − F)⁻¹ V for consistent states V."""
        return self.solve([shift], [self.apply_M(V)])[0]

    def solve_in_batches(
        self, shifts: Sequence[complex], loads: Sequence[Matrix], rtol: float = EXACT
    ) -> Iterator[list[Matrix]]:
        """Yield the results of `solve` in order, as few at a time as keeps all ranks busy."""
        size = 1 if self.teams == 1 else max(len(shifts), 1)
        for first in range(0, len(shifts), size):
            yield self.solve(shifts[first : first + size], loads[first : first + size], rtol)

    @property
    def teams(self) -> int:
        """How many different shifts `solve` works on at the same time. Not collective."""
        return 1

    @property
    @abstractmethod
    def is_exact(self) -> bool:
        """Whether `solve` is right to rounding whatever `rtol` is. Not collective."""

    @property
    @abstractmethod
    def shifts(self) -> list[complex]:
        """The shifts that are cheap to solve with again. Not collective."""

    @abstractmethod
    def anticipate(self, shift: float) -> None:
        """Take the hint that `is_bounded_by` will be asked about a shift."""

    @abstractmethod
    def release(self, shifts: Sequence[complex]) -> None:
        """Take the hint that some shifts will not be used again."""

    # Algebraic constraints

    @property
    def has_constraints(self) -> bool:
        """Whether M is singular, so that not every vector is a state. Not collective."""
        return False

    def consistent(self, V: Matrix) -> Matrix:
        """Return the states that the vectors V would jump to: `lift` after M."""
        return V

    def polynomial(self, load: Matrix) -> list[Matrix]:
        """Return the parts of the solution that follow an input, and its derivatives, at once."""
        return []

    def slips(self, load: Matrix) -> list[tuple[Matrix, Matrix]]:
        """Return samples of how far rounding in the constraints moves L load and P₀ load."""
        return []

    def unmet(self, load: Matrix) -> Matrix:
        """Return a matrix that is zero just if the constraints can be met under these loads."""
        return np.zeros((0, load.shape[1]))

    # Inner products and the spectrum

    @abstractmethod
    def inner_product(self, is_dissipative: bool, slowest: float) -> "InnerProduct":
        """Return the inner product of a basis, for the rates from `slowest` on.

        If F `is_dissipative` but for a shift, it is the one in which `is_bounded_by` has said so.
        """

    @property
    @abstractmethod
    def mass_is_definite(self) -> bool:
        """Whether M is Hermitian, and positive definite on the states."""

    @property
    @abstractmethod
    def is_hermitian(self) -> bool:
        """Whether A is Hermitian and M definite, so that F has real, orthogonal modes."""

    @abstractmethod
    def is_bounded_by(self, abscissa: float) -> bool:
        """Tell whether all solutions are proved to grow slower than e^{t · abscissa}.

        For a Hermitian pencil that is so just if all eigenvalues lie below the abscissa.
        """

    @abstractmethod
    def is_singular(self, shift: float) -> bool:
        """Tell whether σM − A is singular to working precision."""

    @abstractmethod
    def is_marginal(self, line: float) -> bool:
        """Tell whether the last digits could put an eigenvalue on a line that bounds them all."""

    @abstractmethod
    def fastest_decay(self) -> float:
        """Return a ρ that is proved to have −A ≤ ρM, for a Hermitian pencil."""

    def modes(self, seed: int, done: int = 0) -> Iterator[Modes]:
        """Yield in batches the eigenpairs of a Hermitian pencil, from the number `done` on.

        Each rank gets some pairs of a batch, with whole eigenvectors. Uᴴ M U is near I. Their
        order hangs on the `seed` alone, and so do their rounding errors.
        """
        raise ModesOutOfReach("only a sparse pencil has its spectrum sliced")

    # Sizes

    @property
    @abstractmethod
    def rate(self) -> float:
        """The order of magnitude of ‖F‖."""

    @abstractmethod
    def rate_in(self, units: Vector) -> float:
        """Return the order of magnitude of ‖U⁻¹ F U‖, for the diagonal U of `units`."""

    @property
    @abstractmethod
    def units(self) -> Vector:
        """The balanced units, in which each row of U⁻¹ F U weighs about what its column does."""

    @abstractmethod
    def roundoff(self, V: Matrix) -> Matrix:
        """Return about how far each entry of F V may round, in ε."""


@dataclass(frozen=True, eq=False)
class InnerProduct:
    """xᴴ W y, in which F is dissipative or nearly, so that its projection is as stable as F.

    `weight` applies W, which is M if `is_mass`, and ‖x‖₂ ≤ `stretch` ‖x‖_W. With
    D = diag(`scales`)², M ≥ D if W is M, and W ≤ D otherwise. Either way D bounds the length of
    the state M⁻¹r that a residual r stands for.

    If W depends on the rates, F is proved dissipative in it from its own `abscissa` on. Blocks x_b
    of unlike units may have their own `stretches` s_b, with Σ ‖x_b / s_b‖₂² ≤ ‖x‖_W².
    """

    pencil: Pencil
    weight: Callable[[Matrix], Matrix]
    scales: Vector
    stretch: float
    is_mass: bool = False
    is_diagonal: bool = False
    abscissa: float | None = None
    stretches: tuple[float, ...] = ()

    def of_load(self, R: Matrix) -> Matrix:
        """Return W M⁻¹ R."""
        return R if self.is_mass else self.weight(self.pencil.lift(R))

    def tests(self, V: Matrix) -> Matrix:
        """Return M⁻ᴴ W V, whose products with a load are the coordinates of its state in V."""
        return V if self.is_mass else self.pencil.adjoint().lift(self.weight(V))

    def probes(self, S: Matrix) -> Matrix:
        """Return Tᴴ S, for a T with ‖T r‖₂ ≥ ‖M⁻¹ r‖_W."""
        if self.is_mass:
            return self.pencil.adjoint().consistent(S / self.scales[:, None])
        return self.pencil.adjoint().lift(S * self.scales[:, None], 1e-2)


def nearest_mode(pencil: Pencil, shift: float) -> tuple[float, Matrix]:
    """Return about the distance from a regular shift to the spectrum, and that eigenvector."""
    x = pencil.layout.random(1, seed=3)
    for _ in range(3):
        x = pencil.solve([shift], [pencil.apply_M(x / pencil.layout.norms(x))], 1e-3)[0]
    return 1 / float(pencil.layout.norms(x)[0]), x
