"""What Lyapunov and Sylvester equations share: the one form in which the methods see both."""

import copy
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from mpi4py import MPI
from scipy.linalg import block_diag

from pdle.dense.arguments import as_real
from pdle.dense.arrays import Vector, largest, ratio
from pdle.equations.constraints import driving_term, jumped_term, may_be_singular, require_met
from pdle.equations.dirichlet import check_columns, check_loads, require_decay
from pdle.equations.penalty import Fixing, Loads, fixing, jumped, penalty_rows
from pdle.equations.side import Side
from pdle.equations.terms import diagonal_form, general_term, with_factors, without_rows
from pdle.errors import InputError
from pdle.parallel import inputs
from pdle.parallel.block import Basis, Wide
from pdle.parallel.collective import require_same
from pdle.parallel.companion import blocks_of
from pdle.parallel.lowrank import LowRank
from pdle.parallel.memory import require_room_to_solve
from pdle.parallel.startup import one_thread
from pdle.parallel.updated import has_entries
from pdle.pencils.pencil import Pencil
from pdle.pencils.structures import solvable_pencil
from pdle.runtime.tracker import Tracker

WIDEST_EXPONENT = 307

STEADY_TOLERANCE = 1e-8
"""The `tol` of fixing penalty rows for a call that promises a residual, and no error."""


class TimeDependence(Protocol):
    """How an equation changes in time. `free` marks, by side, the rows that are not fixed."""

    free: list[Vector]
    is_source_alone: bool

    def at(self, first: "Equation", t: float) -> "Equation":
        """Return the constant equation at t, given that at t0. Collective."""


class Equation:
    """M X' Nᴴ = A X Nᴴ + M X Bᴴ + `source`, X(t0) = `initial`, for `left` (A, M), `right` (B, N).

    In a Lyapunov equation `right` is `left`, and each term is Hermitian with a single factor.
    If the equation `varies`, its attributes are those at t0, and `at` gives those at other times.
    """

    unfixed: "Callable[[], Equation] | None" = None
    """Makes the equation of the model before its Dirichlet rows were fixed, for checkpoints."""

    as_numbered: "Equation | None" = None
    """The equation in the user's order, if this one is renumbered: a message names its rows."""

    has_inputs = False
    """Whether the source is that of a model's inputs, under which its constraints must hold."""

    outputs: Wide | None = None
    """The C of the model whose covariance X is, for the plot."""

    def __init__(
        self,
        left: Side,
        right: Side,
        source: LowRank,
        initial: LowRank,
        t0: float,
        time_dependence: TimeDependence | None = None,
    ) -> None:
        self.left, self.right = left, right
        self.source, self.initial = source, initial
        self.t0, self.time_dependence = t0, time_dependence

    def __repr__(self) -> str:
        kind = ", varying in time" if self.varies else ""
        return f"<{type(self).__name__} equation for X of {inputs.size(self.shape)}{kind}>"

    def __dir__(self) -> list[str]:
        """List what is for users. The rest is how the methods see an equation."""
        return ["at", "comm", "dtype", "residual", "shape", "t0", "varies"]

    @property
    def varies(self) -> bool:
        """Whether a coefficient is a function of t."""
        return self.time_dependence is not None

    def at(self, t: float) -> "Equation":
        """Return the equation with its coefficients held at their values at t. Collective.

        Its `sides` are the same objects from one call to the next for as long as they are sure
        to be equal, so that factorisations can be kept.
        """
        t = checked_instant(t, "t", self.comm)
        return self if self.time_dependence is None else self.time_dependence.at(self, t)

    def free_rows(self) -> int:
        """Count the rows that `at` has found not to be Dirichlet rows so far. Collective."""
        marks = [] if self.time_dependence is None else self.time_dependence.free
        return int(self.left.layout.sum(sum(free.sum() for free in marks)))

    def require_constant(self, user: str) -> None:
        """Refuse a time-varying equation for something that takes a steady state."""
        if self.varies:
            raise InputError(
                f"{user} needs constant coefficients, for an equation that varies has no steady "
                "state; call solve with finite times, or hold the coefficients with equation.at(t)"
            )

    def require_in_range(self) -> None:
        """Refuse a constant source that, as it is or over the masses, is no double. Collective."""
        source = self.source
        with np.errstate(all="ignore"):
            rows, columns = (np.log10(U.layout.norms(U.local)) for U in (source.left, source.right))
            size = (rows[:, None] + np.log10(np.abs(source.core)) + columns).max(initial=-np.inf)
            masses = [side.layout.max(largest(side.M.row_sums)) for side in (self.left, self.right)]
        if self.varies or size == -np.inf or not all(masses):
            return
        slope = size - np.log10(masses).sum()
        for name, digits in (("the source", size), ("the source over the mass matrices", slope)):
            if abs(digits) > WIDEST_EXPONENT:
                raise InputError(
                    f"{name} is of the size 1e{digits:+.0f}, at or past the end of double "
                    "precision; choose other units for the equations, the inputs or the time"
                )

    @property
    def comm(self) -> MPI.Intracomm:
        """A communicator of the ranks that hold the equation."""
        return self.left.layout.comm

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of X."""
        return self.left.layout.n, self.right.layout.n

    @property
    def is_lyapunov(self) -> bool:
        """Whether the two sides are one, so that X is Hermitian."""
        return self.right is self.left

    @property
    def dtype(self) -> np.dtype:
        """complex128 if any of the data are complex, and else float64."""
        matrices = (self.left.A, self.left.M, self.right.A, self.right.M, self.source, self.initial)
        return np.result_type(*(matrix.dtype for matrix in matrices))

    @property
    def blocks(self) -> tuple[Vector, ...]:
        """The local rows of the blocks that each keep `tol`: q and q' of a second-order model."""
        return blocks_of(self.left.A) if self.is_lyapunov and not self.varies else ()

    @property
    def terms(self) -> tuple[LowRank, ...]:
        """The data beside A and M."""
        return self.source, self.initial

    @cached_property
    def forcing(self) -> LowRank:
        """The source, compressed to a real diagonal core. Collective."""
        return diagonal_form(self.source)

    @cached_property
    def start(self) -> LowRank:
        """The initial value, compressed to a real diagonal core. Collective."""
        return diagonal_form(self.initial)

    @property
    def source_is_semidefinite(self) -> bool:
        """Whether the source is Hermitian, not zero, and of one sign. Collective."""
        return self.is_lyapunov and len(set(np.sign(self.forcing.core.diagonal()))) == 1

    def steady_floor(self) -> float:
        """Return the least norm that an error in X∞ counts against: ‖X0‖, or none. Collective."""
        return 0.0 if self.source_is_semidefinite else self.start.norm()

    @property
    def is_monotone(self) -> bool:
        """Whether ‖X(t)‖ is sure never to fall. Collective."""
        return self.source_is_semidefinite and not self.start.core.size and not self.varies

    @cached_property
    def sides(self) -> tuple[Side, Side]:
        """The sides that the methods work with: those with Dirichlet rows fixed. Collective."""
        sides = [side.with_rows_fixed(loaded) for side, loaded in self._loads]
        return sides[0], sides[-1]

    @property
    def _loads(self) -> list[tuple[Side, Vector]]:
        """Each side, with the rows in which the source or X0 is not zero. Collective."""
        terms = self.forcing, self.start
        left = self.left, nonzero_rows([term.left for term in terms])
        right = self.right, nonzero_rows([term.right for term in terms])
        return [left] if self.is_lyapunov else [left, right]

    def condensed(
        self,
        durations: Vector,
        tol: float,
        prefix: str = "pdle_",
        whole: bool = False,
        strict: bool = False,
    ) -> tuple["Equation", Fixing | None]:
        """Fix the penalty rows, if that keeps `tol` at the ascending times from t0. Collective.

        Doubling on the `whole` matrices needs no help. `strict` lets only rounding errors pass.
        """
        if self.varies:
            return self, None
        self.require_in_range()
        sides, source, X0 = list(dict.fromkeys(self.sides)), self.forcing, self.start
        if self.is_lyapunov and durations[-1] == np.inf:
            require_decay(self.left, nonzero_rows([source.left, X0.left]))
        loads = Loads(
            [source.left.local, source.right.local][: len(sides)],
            source.core.diagonal(),
            [nonzero_rows([X0.left]), nonzero_rows([X0.right])][: len(sides)],
            strict or (source.core.size > 0 and not self.source_is_semidefinite),
        )
        found = None if whole else fixing(sides, loads, durations, tol, prefix)
        if found is None:
            return self, None
        pairs = list(zip(sides, found.rows, strict=True))
        fixed, initial = [side.fixing(rows) for side, rows in pairs], self.initial
        if not sides[0].layout.all(not any(map(np.dot, found.rows, loads.moved))):
            factors = zip(pairs, (X0.left, X0.right), strict=False)
            initial = with_factors(X0, [jumped(*pair, Y.local, prefix) for pair, Y in factors])
        source = without_rows(self.source, found.rows)
        return Equation(fixed[0], fixed[-1], source, initial, self.t0), found

    def without_initial_value(self) -> "Equation":
        """Return the equation for the steady state: X0 = 0, and penalty rows fixed. Collective."""
        self.require_constant("solve_algebraic")
        equation = self
        if self.initial.core.size:
            zero = general_term(None, "X0", self.left.named, self.right.named, self.is_lyapunov)
            equation = Equation(self.left, self.right, self.source, zero, self.t0)
        return equation.condensed(np.array([np.inf]), STEADY_TOLERANCE, strict=True)[0]

    @contextmanager
    def pencils(
        self,
        prefix: str,
        tracker: Tracker,
        first_shift: float | None = None,
        constraints: bool = False,
    ) -> Iterator[tuple[Pencil, Pencil]]:
        """Lend the left and the right pencil. Collective.

        A singular mass matrix is refused, unless the caller takes `constraints`. It must then go
        on with the `consistent` equation.
        """
        self.require_in_range()
        require_room_to_solve(self.comm, self.forcing, self.start)
        given = self.as_numbered or self
        for (side, loaded), fixed in zip(given._loads, given.sides, strict=False):
            check_loads(side, loaded)
            check_columns(fixed)
        with ExitStack() as stack:
            pencils = []
            for side in dict.fromkeys(self.sides):
                how = side.names[1], first_shift, constraints
                pencil = solvable_pencil(side.A, side.M, prefix, tracker, *how)
                pencils.append(stack.enter_context(pencil))
            yield pencils[0], pencils[-1]

    def consistent(self, pencils: tuple[Pencil, Pencil], proper: bool = False) -> "Equation":
        """Return the equation with X0 after its jump to the constraints, if any. Collective.

        If it is to be `proper`, its source has only the part that drives the states.
        """
        if not any(pencil.has_constraints for pencil in pencils):
            return self
        if self.has_inputs:
            require_met(pencils[0], self.source.left.local)
        terms = driving_term(self.forcing, pencils, proper), jumped_term(self.start, pencils)
        equation = copy.copy(self)
        equation.sides, (equation.source, equation.initial) = self.sides, terms
        del equation.start, equation.forcing
        return equation

    @one_thread
    def residual(self, X: Any) -> float:
        """Return the 2-norm of the algebraic residual of X over that of the source. Collective.

        Without a source it is the norm of the residual itself. Penalty rows may count as fixed.
        For a singular M, the source is its part that drives the states.
        """
        self.require_constant("the algebraic residual")
        inputs.home(self.comm, X=X)
        X = general_term(X, "X", self.left.named, self.right.named) if not self._fits(X) else X
        residual = self._proper()._residual(X)
        sides = dict.fromkeys([self.left, self.right])
        if not all(side.layout.all(not penalty_rows(side).any()) for side in sides):
            with suppress(InputError):  # a residual needs no steady state
                return min(residual, self.without_initial_value()._residual(X))
        return residual

    def _proper(self) -> "Equation":
        if not any(may_be_singular(side.M) and has_entries(side.A) for side in self.sides):
            return self
        with suppress(InputError), ExitStack() as stack:  # a residual needs no solution
            pencils = [
                stack.enter_context(solvable_pencil(side.A, side.M, "pdle_", Tracker(self.comm)))
                for side in dict.fromkeys(self.sides)
            ]
            return self.consistent((pencils[0], pencils[-1]), proper=True)
        return self

    def _residual(self, X: LowRank) -> float:
        zero = np.zeros_like(X.core)
        core = block_diag(np.block([[zero, X.core], [X.core, zero]]), self.source.core)
        left = _residual_factor(self.left, X.left, self.source.left)
        shared = self.is_lyapunov and X.right is X.left
        right = left if shared else _residual_factor(self.right, X.right, self.source.right)
        return float(ratio(LowRank._of(left, core, right).norm(), self.source.norm() or 1.0))

    def _fits(self, X: Any) -> bool:
        layouts = self.left.layout, self.right.layout
        return isinstance(X, LowRank) and (X.left.layout, X.right.layout) == layouts


def checked_instant(t: Any, name: str, comm: MPI.Intracomm) -> float:
    """Return a finite time that is the same on every rank. Collective."""
    require_same(comm, name, as_real(t))
    if not np.isfinite(as_real(t)):
        raise InputError(f"{name} must be a finite real number, not {t!r}")
    return float(t)


def nonzero_rows(factors: list[Basis]) -> Vector:
    """Tell which local rows are not zero in all of the factors."""
    return np.logical_or.reduce([factor.local.any(axis=1) for factor in factors])


def _residual_factor(side: Side, V: Basis, G: Basis) -> Basis:
    """Return [A V, M V, G]."""
    return Basis(np.hstack([side.A @ V.local, side.M @ V.local, G.local]), side.layout)
