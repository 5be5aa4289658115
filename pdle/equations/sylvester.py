"""The differential Sylvester equation."""

from typing import Any

from pdle.equations.equation import Equation, Side
from pdle.equations.terms import general_term
from pdle.parallel import inputs
from pdle.parallel.startup import one_thread


class Sylvester(Equation):
    """M X' N = A X N + M X B + C, with X(t0) = X0. B and N are never conjugated.

    `M` and `N` default to the identity, `C` and `X0` to zero. NumPy and SciPy input is the whole
    matrix, the same on every rank of `comm`; PETSc input is distributed. The data are copied.
    Collective.
    """

    @one_thread
    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any = None,
        *,
        M: Any = None,
        N: Any = None,
        X0: Any = None,
        t0: float = 0.0,
        comm: Any = None,
    ) -> None:
        comm = inputs.home(comm, A=A, B=B, C=C, M=M, N=N, X0=X0)
        left, right = Side.of(A, M, comm), Side.of(B, N, comm, ("B", "N")).adjoint()
        source = general_term(C, "C", left.named, right.named)
        initial = general_term(X0, "X0", left.named, right.named)
        super().__init__(left, right, source, initial, t0)
