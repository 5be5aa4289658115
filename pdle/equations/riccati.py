"""The differential Riccati equation."""

import copy
from dataclasses import dataclass
from functools import cached_property
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.linalg import block_diag

from pdle.dense.arrays import (
    EPS,
    Matrix,
    Vector,
    adjoint,
    hermitian_part,
    is_hermitian,
    largest,
    ratio,
)
from pdle.equations.coefficients import Coefficients, Varying
from pdle.equations.dirichlet import unobserved_rows
from pdle.equations.equation import Equation
from pdle.equations.lyapunov import read_source
from pdle.equations.side import Side
from pdle.equations.terms import hermitian_term
from pdle.errors import InputError
from pdle.parallel import inputs
from pdle.parallel.block import Basis, Block
from pdle.parallel.collective import decide
from pdle.parallel.lowrank import LowRank
from pdle.parallel.startup import one_thread
from pdle.parallel.unformed import require_low_rank
from pdle.parallel.updated import has_entries


class Weight(NamedTuple):
    """An invertible Hermitian `matrix` R, with R⁻¹ = L diag(`signs`) Lᴴ."""

    matrix: Matrix
    L: Matrix
    signs: Vector

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of R."""
        return self.matrix.shape

    @property
    def inverse(self) -> Matrix:
        """R⁻¹."""
        return hermitian_part(self.L * self.signs @ adjoint(self.L))


class Riccati(Equation):
    """M X' Mᴴ = A X Mᴴ + M X Aᴴ + Q − M X Cᴴ R⁻¹ C X Mᴴ, with X(t0) = X0.

    `B`, `Q`, `M` and `X0` are as in `Lyapunov`. R is Hermitian and invertible, and a number stands
    for that multiple of the identity, which is the default. The steady state is the stabilising
    solution. In a small equation the coefficients may be functions of t. Collective.
    """

    _gain_offset: Matrix | None = None
    """The local rows of O, if the gain M X Cᴴ R⁻¹ + O is to keep `tol` too."""

    @one_thread
    def __init__(
        self,
        A: Any,
        *,
        C: Any,
        B: Any = None,
        Q: Any = None,
        R: Any = None,
        M: Any = None,
        X0: Any = None,
        t0: float = 0.0,
        comm: Any = None,
    ) -> None:
        given = Coefficients(comm, t0, X0, A=A, B=B, Q=Q, M=M, C=C, R=R)
        side = given.side(("A", "M"))
        rows = side.first.named
        source = read_source(given, B is not None, Q is not None, rows)
        outputs = given.read("C", lambda C: inputs.adjoint_columns(C, "C", rows))
        require_low_rank(outputs.first, "C")
        count = outputs.first.shape[1], "row of C"
        weights = given.read("R", lambda R: checked_weight(R, "R", count, given.comm))
        self.measured, self.weight = outputs.first, weights.first
        parts = side, source, outputs, weights
        varying = _TimeDependent(*parts, []) if any(part.later for part in parts) else None
        initial = hermitian_term(X0, "X0", rows)
        super().__init__(side.first, side.first, source.first, initial, given.t0, varying)

    @property
    def dtype(self) -> np.dtype:
        """complex128 if any of the data are complex, and else float64."""
        return np.result_type(super().dtype, self.measured.dtype, self.weight.L.dtype)

    @property
    def quadratic(self) -> LowRank:
        """Cᴴ R⁻¹ C, with signs for its core."""
        factor = Basis(self.measured.local @ self.weight.L, self.measured.layout)
        return LowRank._of(factor, np.diag(self.weight.signs), factor)

    @property
    def terms(self) -> tuple[LowRank, ...]:
        """The data beside A and M."""
        return self.source, self.initial, self.quadratic

    @cached_property
    def sides(self) -> tuple[Side, Side]:
        """The side twice, with those lone rows fixed that no gain has to stabilise. Collective."""
        side, loaded = self._loads[0]
        measured = self.measured.local.any(axis=1)
        kept = measured & (side.M.row_sums > 0)
        if has_entries(side.A) and has_entries(side.M):
            fixed = unobserved_rows(side, loaded, measured, warns=False)
            kept |= ~fixed & ~side.A.H.lone_rows()[0] & (side.M.row_sums > 0)
        side = side.with_rows_fixed(loaded | kept)
        return side, side

    def condensed(self, durations: Vector, *others: Any, **named: Any) -> tuple["Riccati", None]:
        """Return the equation for the times from t0, with its penalty rows as they are.

        At finite times X is zero in any lone row without a load, so all of those can be fixed.
        """
        if self.varies or durations[-1] == np.inf:
            return self, None
        side = self.left.with_rows_fixed(self._loads[0][1])
        return self._with(sides=(side, side)), None

    def without_initial_value(self) -> "Riccati":
        """Return the equation for the steady state, which X0 does not change. Collective."""
        self.require_constant("solve_algebraic")
        return self._with(initial=hermitian_term(None, "X0", self.left.named))

    def linear_at(self, X: LowRank) -> Equation:
        """Return the Lyapunov equation that has the same residual at X. Collective."""
        G, M, layout = self.quadratic, self.left.M, self.left.layout
        left = M @ (X.left.local @ (X.core @ layout.inner(X.right.local, G.left.local)))
        right = M @ (X.right.local @ (adjoint(X.core) @ layout.inner(X.left.local, G.left.local)))
        U, V = (Basis(np.hstack([self.source.left.local, K]), layout) for K in (left, right))
        source = LowRank._of(U, block_diag(self.source.core, -G.core), U if X._is_hermitian else V)
        linear = Equation(self.left, self.left, source, self.initial, self.t0)
        linear.sides, linear.forcing = self.sides, source
        return linear

    def _residual(self, X: LowRank) -> float:
        linear = self.linear_at(X)
        size = linear._residual(X) * (linear.source.norm() or 1.0)
        return float(ratio(size, self.source.norm() or 1.0))

    def _with(self, **changes: Any) -> "Riccati":
        other = copy.copy(self)
        for name in ("sides", "forcing", "start"):
            vars(other).pop(name, None)
        vars(other).update(changes)
        return other


@dataclass(eq=False)
class _TimeDependent:
    """Coefficients of which some are functions of t. No row counts as a Dirichlet row for good."""

    side: Varying[Side]
    source: Varying[LowRank]
    measured: Varying[Block]
    weight: Varying[Weight]
    free: list[Vector]
    is_source_alone: bool = False  # the quadratic term allows no superposition

    def at(self, first: Equation, t: float) -> Riccati:
        assert isinstance(first, Riccati)
        side = self.side.at(t)
        terms = {name: getattr(self, name).at(t) for name in ("source", "measured", "weight")}
        return first._with(left=side, right=side, time_dependence=None, **terms)


def hermitian_matrix(value: Any, name: str, count: tuple[int, str], comm: MPI.Intracomm) -> Matrix:
    """Return a small weight with a row for each of a `count` of things. Collective.

    A number stands for that multiple of the identity, and None for the identity.
    """
    size, thing = count
    value = 1.0 if value is None else value
    if isinstance(value, Number) or getattr(value, "shape", None) == ():
        R = inputs.small([value], name, comm)[0] * np.eye(size)
    else:
        R = inputs.small(value, name, comm)
    R = R.reshape(1, 1) if R.size == size == 1 else R
    if R.shape != (size, size):
        remedy = "; for a diagonal, pass numpy.diag of it" if R.shape == (size,) else ""
        raise InputError(
            f"{name} is {inputs.size(R.shape)} but must be {size} × {size}, with a row for each "
            f"{thing}, or a number for that multiple of the identity{remedy}"
        )
    if not is_hermitian(R):
        raise InputError(
            f"{name} must be Hermitian; use ({name} + {name}ᴴ) / 2 if that is what you mean"
        )
    return hermitian_part(R)


def checked_weight(value: Any, name: str, count: tuple[int, str], comm: MPI.Intracomm) -> Weight:
    """Return a `hermitian_matrix` with the factors of its inverse, or refuse it. Collective."""
    R = hermitian_matrix(value, name, count, comm)
    sizes = np.abs(R.diagonal()) if R.diagonal().all() else np.abs(R).max(axis=1)
    units = np.sqrt(np.where(sizes > 0, sizes, 1.0))
    values, U = decide(comm, np.linalg.eigh, R / units / units[:, None])
    if not np.abs(values).min(initial=np.inf) > 8 * len(R) * EPS * largest(values):
        raise InputError(
            f"{name} is singular, and the equation needs its inverse; give each {count[1]} a "
            f"weight, as by adding a small multiple of the identity to {name}"
        )
    return Weight(R, U / units[:, None] / np.sqrt(np.abs(values)), np.sign(values))
