"""The differential Lyapunov equation."""

from typing import Any

from pdle.equations.equation import Equation, Side
from pdle.equations.terms import hermitian_term
from pdle.errors import InputError
from pdle.parallel import inputs
from pdle.parallel.lowrank import LowRank
from pdle.parallel.startup import one_thread


class Lyapunov(Equation):
    """M X' Mᴴ = A X Mᴴ + M X Aᴴ + Q, with X(t0) = X0.

    Give `B` for Q = BBᴴ, or a Hermitian `Q`, or neither. `M` defaults to the identity and `X0` to
    zero. NumPy and SciPy input is the whole matrix, the same on every rank of `comm`; PETSc input
    is distributed. The data are copied. Collective.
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
        comm = inputs.home(comm, A=A, B=B, Q=Q, M=M, X0=X0)
        if B is not None and Q is not None:
            raise InputError(
                "give B or Q, not both; for the source G Q Gᴴ of a noise with covariance Q, "
                "pass Q=LowRank(G, Q)"
            )
        side = Side.of(A, M, comm)
        if B is not None:
            Q = LowRank(inputs.columns(B, "B", comm, side.named))
        source, initial = hermitian_term(Q, "Q", side.named), hermitian_term(X0, "X0", side.named)
        super().__init__(side, side, source, initial, t0)
