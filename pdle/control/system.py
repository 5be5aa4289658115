"""A model's two small systems, whose Gramians are the model's. All is collective."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from pdle.dense.arrays import Matrix, Vector
from pdle.dense.doubling import Doubling
from pdle.dense.gramian import gramian_factor
from pdle.dense.hammarling import lyapunov_factor
from pdle.dense.modal import Modal
from pdle.equations.lyapunov import Lyapunov
from pdle.equations.model import Model
from pdle.errors import InputError
from pdle.methods.galerkin import solve_fastest
from pdle.methods.task import Task
from pdle.parallel.block import Basis, Block, qr
from pdle.parallel.collective import decide, require_same
from pdle.parallel.pencil import Pencil
from pdle.parallel.tracker import Monitor, Tracker


@dataclass(frozen=True, eq=False)
class Projected:
    """y' = H y + b u, with x ≈ V y. Its Gramians at the times asked for err by `errors`.

    H is the vector of its diagonal if it is diagonal.
    """

    V: Basis
    H: Matrix
    b: Matrix
    errors: Vector

    def factor(self, start: float, end: float) -> Matrix:
        """Return the small Z with V Z Zᴴ Vᴴ = X(end) − X(start). Not collective."""
        b = self.evolve(self.b, start)
        if self.H.ndim == 1 and end == np.inf:
            return lyapunov_factor(self.H, b)
        return gramian_factor(np.diag(self.H) if self.H.ndim == 1 else self.H, b, end - start)

    def evolve(self, Y: Matrix, t: float) -> Matrix:
        """Return e^{tH} Y. Not collective."""
        return exponential_flow(self.H, Y).at(t) if t else Y


def exponential_flow(H: Matrix, Y: Matrix) -> Modal | Doubling:
    """Return the flow t ↦ e^{tH} Y, for a square H or the vector of a diagonal one."""
    if H.ndim == 1:
        return Modal(H, np.zeros(Y.shape[1]), np.zeros_like(Y), Y)
    return Doubling(H, np.zeros((Y.shape[1],) * 2), np.zeros_like(Y), Y)


def checked_model(model: Any, user: str, outputs: bool) -> Model:
    """Return a model that has inputs, and `outputs` if they are needed."""
    if not isinstance(model, Model):
        raise InputError(
            f"{user} needs a pdle.Model, not a {type(model).__name__}; "
            "make one with Model(A, B, C), load_model or Model.from_system"
        )
    for name, matrix in (("B", model.B), ("C", model.C))[: 1 + outputs]:
        if matrix is None:
            raise InputError(f"{user} needs the model's {name}, and this model has none")
    return model


def checked_window(horizon: Any, model: Model) -> tuple[float, float]:
    """Return the ends of a horizon, which is T or (t1, t2)."""
    ends = (
        list(horizon)
        if isinstance(horizon, list | tuple) or np.ndim(horizon) == 1
        else [0, horizon]
    )
    valid = len(ends) == 2 and all(isinstance(end, Real) for end in ends)
    require_same(model.comm, "horizon", valid and [float(end) for end in ends])
    if not valid or not 0 <= ends[0] < ends[1]:
        raise InputError(
            f"horizon must be a positive time, inf, or a window (t1, t2) with 0 ≤ t1 < t2, "
            f"not {horizon!r}"
        )
    return float(ends[0]), float(ends[1])


@contextmanager
def model_pencil(model: Model, monitor: Monitor | None = None) -> Iterator[Pencil]:
    """Lend the model's pencil, with its Dirichlet rows fixed."""
    side = model._side.with_rows_fixed(model._driven)
    with Pencil(side.A, side.M, "pdle_", Tracker(model.comm, monitor)) as pencil:
        pencil.require_regular_mass()
        yield pencil


def project(pencil: Pencil, B: Matrix, times: Vector, tol: float) -> Projected:
    """Return the small system of M x' = A x + B u, for its Gramians at the ascending times."""
    layout = pencil.layout
    equation = Lyapunov(pencil.A, B=Block(B, layout), M=pencil.M)
    if not equation.forcing.core.size:
        nothing = Basis(np.zeros((layout.count, 1)), layout)
        return Projected(nothing, -np.ones(1), np.zeros((1, B.shape[1])), 0 * np.ones(len(times)))
    path = solve_fastest(
        Task(equation, (pencil, pencil), times, tol, pencil.tracker, pencil.prefix)
    )
    V, flow = path.left, path.flow
    assert isinstance(flow, Modal | Doubling)
    # M⁻¹B lies in the span of V, so any projection gives its coordinates.
    if pencil.is_hermitian:
        both = layout.inner(V.local, pencil.M @ V.local), layout.inner(V.local, B)
    else:
        Q, R = qr(V.local, layout)
        both = R, layout.inner(Q, pencil.solve_mass(B))
    b = decide(layout.comm, np.linalg.solve, *both)
    return Projected(V, flow.alpha if isinstance(flow, Modal) else flow.A, b, path.errors)
