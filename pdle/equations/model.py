"""A linear state-space model, and the equations of its Gramians."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from pdle.dense.arrays import Matrix, Vector, adjoint
from pdle.equations.coefficients import is_function
from pdle.equations.constraints import passed_on
from pdle.equations.dirichlet import check_loads, named_rows, unobserved_rows
from pdle.equations.lyapunov import Lyapunov
from pdle.equations.second_order import first_order
from pdle.equations.side import Side
from pdle.equations.systems import matrices_of
from pdle.equations.terms import without_rows
from pdle.errors import InputError
from pdle.parallel import inputs
from pdle.parallel.block import Block, Wide
from pdle.parallel.startup import one_thread
from pdle.parallel.unformed import Unformed, require_low_rank
from pdle.parallel.updated import Updated, factors
from pdle.pencils.pencil import Pencil
from pdle.pencils.structures import solvable_pencil
from pdle.runtime.tracker import Monitor, Tracker


class Model:
    """M x' = A x + B u, y = C x + D u, with constant matrices. Every method is collective.

    `A`, `M`, `B` and `C` are distributed copies of the data, which pdle takes wherever it takes a
    matrix, or None if not given. `numpy.asarray` gathers `B` and `C`, and `.whole()` gathers `A`
    and `M` as SciPy matrices. `D` is a NumPy array, zero by default. For a model from files,
    `origin` says which variable was taken for which matrix.

    `fixed` names Dirichlet unknowns, by indices or a mask, beside those that pdle recognises. They
    are held at zero, whatever the matrices, the inputs and X0 have in their rows and columns.
    """

    def __init__(
        self,
        A: Any,
        B: Any = None,
        C: Any = None,
        D: Any = None,
        *,
        M: Any = None,
        fixed: Any = None,
        comm: Any = None,
    ) -> None:
        self.comm = inputs.home(comm, A=A, B=B, C=C, D=D, M=M, fixed=fixed)
        if any(map(is_function, (A, B, C, D, M))):
            raise InputError("a Model has constant matrices; for functions of t use a Lyapunov")
        self._side = Side.of(A, M, self.comm)
        self.A, self.M = self._side.A, None if M is None else self._side.M
        self.B = None if B is None else _matrix(inputs.columns(B, "B", self.comm, self._side.named))
        self.C = None if C is None else Wide(inputs.adjoint_columns(C, "C", self._side.named))
        self.D = self._checked_D(D)
        self._fixed = named_rows(fixed, self._side)
        self.origin: dict[str, str] = {}

    @classmethod
    def second_order(
        cls,
        M: Any,
        D: Any,
        K: Any,
        B: Any = None,
        Cq: Any = None,
        Cv: Any = None,
        *,
        fixed: Any = None,
        comm: Any = None,
    ) -> "Model":
        """Return the model of M q'' + D q' + K q = B u, y = Cq q + Cv q'. D may be None.

        Its state is x = [q; q'], so that its `M` is diag(I, M) and its `A` is [0 I; −K −D]. In its
        Gramians, the blocks of q and of q' each keep `tol` against their largest norm since t0.
        `fixed` names unknowns of q.
        """
        return cls(**first_order(comm, M=M, D=D, K=K, B=B, Cq=Cq, Cv=Cv, fixed=fixed))

    @classmethod
    def _with_feedthrough(cls, feedthrough: Any = None, **arguments: Any) -> "Model":
        """Return the model of `second_order`, with this times u added to y."""
        model = cls.second_order(**arguments)
        model.D = model._checked_D(feedthrough)
        return model

    @classmethod
    def from_system(cls, system: Any) -> "Model":
        """Return the model of a python-control, `scipy.signal` or pyMOR state-space object."""
        matrices = matrices_of(system)
        return cls._with_feedthrough(**matrices) if "K" in matrices else cls(**matrices)

    @property
    def n(self) -> int:
        """The number of unknowns."""
        return self.A.layout.n

    def __repr__(self) -> str:
        sizes = zip((self.n, *self.D.shape), ("unknown", "output", "input"), strict=True)
        n, p, m = (f"{count} {noun}{'s' * (count != 1)}" for count, noun in sizes)
        return f"<Model with {n}, {m} and {p}>"

    def controllability(self, **keywords: Any) -> Lyapunov:
        """Return the `Lyapunov` of A, B and M. The keywords, such as `X0`, go on to it."""
        if self.B is None:
            raise InputError("the model has no B, so it has no controllability Gramian; give it B")
        require_low_rank(self.B, "B")
        equation = _gramian(self._side.fixing(self._fixed), self.B, self._fixed, keywords)
        equation.has_inputs = True
        equation.outputs = None if self.C is None or isinstance(self.C.H, Unformed) else self.C
        return equation

    def observability(self, **keywords: Any) -> Lyapunov:
        """Return the `Lyapunov` of Aᴴ, Cᴴ and Mᴴ. The keywords, such as `X0`, go on to it."""
        if self.C is None:
            raise InputError("the model has no C, so it has no observability Gramian; give it C")
        require_low_rank(self.C.H, "C")
        driven, measured = self._driven, self.C.H.local.any(axis=1) & ~self._fixed
        side = self._side.fixing(self._fixed)
        check_loads(side, driven)
        unobserved = unobserved_rows(side, driven, measured)
        side = side.fixing(unobserved).adjoint()
        B = self.C.H
        equation = _gramian(side, B, self._fixed | unobserved, keywords)
        equation.unfixed = lambda: Lyapunov(self.A.H, B=B, M=self._side.M.H, **keywords)
        return equation

    def frequency_response(
        self, omega: Any, *, tol: float = 1e-8, monitor: Monitor | None = None
    ) -> Matrix:
        """Return G(iω) = C (iωM − A)⁻¹ B + D, in an array of shape (len(omega), p, m).

        Like the other two responses, it keeps `tol` against its largest 2-norm over these points.
        """
        from pdle.control.responses import frequency_response

        return frequency_response(self, omega, tol, monitor)

    def impulse_response(
        self, times: Any, *, tol: float = 1e-8, monitor: Monitor | None = None
    ) -> Matrix:
        """Return y(t) after an impulse in each input, less the feed-through, as (times, p, m)."""
        from pdle.control.responses import time_response

        return time_response(self, times, tol, monitor, step=False)

    def step_response(
        self, times: Any, *, tol: float = 1e-8, monitor: Monitor | None = None
    ) -> Matrix:
        """Return y(t) after a unit step in each input, as (times, p, m). It takes `inf`."""
        from pdle.control.responses import time_response

        return time_response(self, times, tol, monitor, step=True)

    @one_thread
    def feedback(self, K: Any) -> "Model":
        """Return the model under u = −K x + w, from w to y: it has A − B K and C − D K.

        K has a row for each input, and may be given in any form that C may. B K is never formed.
        """
        inputs.home(self.comm, K=K)
        if self.B is None:
            raise InputError("the model has no B, so it has no input to feed back to; give it B")
        if is_function(K):
            raise InputError(
                "a Model has constant matrices; for a gain that varies, give a Lyapunov the "
                "function A = lambda t: SparsePlusLowRank(A, -B, K(t).conj().T)"
            )
        gain = inputs.adjoint_columns(K, "K", self._side.named)
        if gain.shape[1] != self.B.shape[1]:
            raise InputError(
                f"K has {gain.shape[1]} rows but B has {self.B.shape[1]} columns; K must be "
                f"{inputs.size(self.B.shape[::-1])}, with a row for each input"
            )
        closed = copy.copy(self)
        closed.A = Updated(self.A, *factors(self.B, -1.0, gain, "A"))
        closed._side = replace(self._side, A=closed.A)
        closed.D, closed.origin = self.D.copy(), {}
        if self.C is not None and self.D.any():
            closed.C = Wide(Block(self.C.H.local - gain.local @ adjoint(self.D), gain.layout))
        return closed

    @one_thread
    def check_mass(self) -> None:
        """Refuse now, as any solve would later, a singular M of no structure that pdle takes."""
        self._pencil().close()

    @property
    @one_thread
    def feedthrough(self) -> Matrix:
        """G(∞): D, and what the algebraic equations pass on. An improper G is refused."""
        if self.M is None or self.B is None or self.C is None:
            return self.D.copy()
        with self._pencil() as pencil:
            return self._feedthrough_by(pencil)

    def _feedthrough_by(self, pencil: Pencil) -> Matrix:
        if not pencil.has_constraints or self.B is None or self.C is None:
            return self.D.copy()
        B, C = (_cleared(X, self._fixed).local for X in (self.B, self.C.H))
        return self.D + passed_on(pencil, B, C)

    def _pencil(self) -> Pencil:
        side = self._side.fixing(self._fixed).with_rows_fixed(self._driven)
        return solvable_pencil(side.A, side.M, "pdle_", Tracker(self.comm))

    @property
    def _driven(self) -> Vector:
        """Which local rows have an input."""
        if isinstance(self.B, Unformed):
            return (np.diff(self.B.sparse.indptr) > 0) & ~self._fixed
        rows = False if self.B is None else self.B.local.any(axis=1)
        return rows & ~self._fixed

    def _condensed(self, rows: Vector, outputs: bool) -> "Model":
        """Return the model with these rows and the named ones cut out of A, M, B and maybe C."""
        model, rows = copy.copy(self), rows | self._fixed
        model._side, model._fixed = self._side.fixing(rows), rows
        model.A, model.M = model._side.A, self.M and model._side.M
        model.B = self.B and _cleared(self.B, rows)
        model.C = self.C and Wide(_cleared(self.C.H, rows)) if outputs else None
        return model

    def _checked_D(self, D: Any) -> Matrix:
        shape = (0 if self.C is None else self.C.shape[0], 0 if self.B is None else self.B.shape[1])
        if D is None:
            return np.zeros(shape)
        D = inputs.small([D] if np.isscalar(D) else D, "D", self.comm)
        if D.size <= 1 and not D.any():  # MATLAB's D = 0 and D = [] stand for zero of any size
            return np.zeros(shape)
        if D.ndim == 1 and 1 in shape and D.size == np.prod(shape):
            return D.reshape(shape)
        if D.shape != shape:
            raise InputError(
                f"D is {inputs.size(D.shape)} but C has {shape[0]} rows and B has {shape[1]} "
                f"columns; D must be {inputs.size(shape)}"
            )
        return D


def _gramian(side: Side, B: Block, fixed: Vector, keywords: dict[str, Any]) -> Lyapunov:
    """Return the equation of a side whose `fixed` rows are cut loose, with no load on them."""
    equation = Lyapunov(side.A, B=_cleared(B, fixed), M=side.M, **keywords)
    if not side.layout.all(not fixed.any()):
        equation.initial = without_rows(equation.initial, [fixed])
    return equation


def _cleared(block: Block, rows: Vector) -> Block:
    return Block(block.local * ~rows[:, None], block.layout) if rows.any() else block


def _matrix(block: Block) -> Block:
    """Return a vector as a matrix of one column."""
    return Block(block.local[:, None], block.layout) if len(block.shape) == 1 else block
