"""The differential Lyapunov equation."""

from typing import Any

import numpy as np

from pdle.dense.arrays import as_columns
from pdle.equations.coefficients import Coefficients, Varying
from pdle.equations.equation import Equation
from pdle.equations.terms import Named, hermitian_term
from pdle.equations.time_dependent import TimeDependentCoefficients
from pdle.errors import InputError
from pdle.parallel import inputs
from pdle.parallel.block import Basis
from pdle.parallel.lowrank import LowRank
from pdle.parallel.startup import one_thread
from pdle.parallel.unformed import require_low_rank


class Lyapunov(Equation):
    """M X' Mᴴ = A X Mᴴ + M X Aᴴ + Q, with X(t0) = X0.

    Give `B` for Q = BBᴴ, or a Hermitian `Q`, or neither. `M` defaults to the identity and `X0` to
    zero. NumPy and SciPy input is the whole matrix, the same on every rank of `comm`; PETSc input
    is distributed. The data are copied. A, B, Q and M may be functions of t, which are called on
    every rank with the same t. Collective.
    """

    @one_thread
    def __init__(
        self,
        A: Any,
        *,
        B: Any = None,
        Q: Any = None,
        M: Any = None,
        X0: Any = None,
        t0: float = 0.0,
        comm: Any = None,
    ) -> None:
        given = Coefficients(comm, t0, X0, A=A, B=B, Q=Q, M=M)
        side = given.side(("A", "M"))
        rows = side.first.named
        source = read_source(given, B is not None, Q is not None, rows)
        initial = hermitian_term(X0, "X0", rows)
        time_dependence = TimeDependentCoefficients.of(side, side, source)
        super().__init__(side.first, side.first, source.first, initial, given.t0, time_dependence)


def read_source(given: Coefficients, has_B: bool, has_Q: bool, rows: Named) -> Varying[LowRank]:
    """Return the source B Bᴴ or Q, which is zero if there is neither. Collective."""
    if has_B and has_Q:
        raise InputError(
            "give B or Q, not both; for the source G Q Gᴴ of a noise with covariance Q, "
            "pass Q=LowRank(G, Q)"
        )
    if has_B:
        return given.read("B", lambda B: _factor(B, rows)).then(_square)
    return given.read("Q", lambda Q: hermitian_term(Q, "Q", rows))


def _factor(B: Any, rows: Named) -> Basis:
    block = inputs.columns(B, "B", rows[1].comm, rows)
    require_low_rank(block, "B")
    return Basis(as_columns(block.local), rows[1])


def _square(B: Basis) -> LowRank:
    return LowRank._of(B, np.eye(B.shape[1]), B)
