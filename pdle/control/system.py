"""The small system whose Gramian is a model's."""

from dataclasses import dataclass

import numpy as np

from pdle.control.motion import in_own_unit, require_finite
from pdle.dense.arrays import Matrix, Vector
from pdle.dense.doubling import Doubling
from pdle.dense.gramian import gramian_factor
from pdle.dense.hammarling import lyapunov_factor
from pdle.dense.kronecker import KroneckerModal
from pdle.dense.modal import Modal
from pdle.equations.lyapunov import Lyapunov
from pdle.equations.trajectory import Trajectory
from pdle.methods.default import solve_fastest
from pdle.methods.task import Task
from pdle.parallel.block import Basis, Block, qr
from pdle.parallel.collective import decide
from pdle.pencils.pencil import Pencil


@dataclass(frozen=True, eq=False)
class Projected:
    """y' = H y + b u, with x ≈ V y. Its Gramian V Z Zᴴ Vᴴ has the relative `error`.

    H is the vector of its diagonal if it is diagonal.
    """

    V: Basis
    H: Matrix
    b: Matrix
    Z: Matrix
    error: float


def project(pencil: Pencil, B: Matrix, T: float, tol: float, aim: float) -> Projected:
    """Return the small system of M x' = A x + B u, for its Gramian at the time T. Collective."""
    layout = pencil.layout
    B, unit = in_own_unit(B, layout)
    if (system := small_system(pencil, B, np.array([T]), tol, aim)) is None:
        nothing = Basis(np.zeros((layout.count, 1)), layout)
        return Projected(nothing, -np.ones(1), np.zeros((1, B.shape[1])), np.zeros((1, 1)), 0.0)
    path, H, b = system
    if isinstance(flow := path.flow, KroneckerModal):
        shared = decide(layout.comm, _factor, flow.alpha, np.ones((len(flow.alpha), 1)), T)
        Z = np.kron(shared, np.diag(np.sqrt(flow.c)))
    else:
        Z = decide(layout.comm, _factor, H, b, T)
    return Projected(path.left, H, unit * b, unit * Z, float(path.errors[0]))


def small_system(
    pencil: Pencil, B: Matrix, times: Vector, tol: float, aim: float
) -> tuple[Trajectory, Matrix, Matrix] | None:
    """Return the Gramian at positive, ascending times, with its H and b. Collective.

    There is none if B drives no state.
    """
    layout, (A, M) = pencil.layout, pencil.matrices
    equation = Lyapunov(A, B=Block(B, layout), M=M).consistent((pencil, pencil))
    equation.require_in_range()
    if not equation.forcing.core.size:
        return None
    task = Task(equation, (pencil, pencil), times, tol, pencil.tracker, pencil.prefix)
    path = solve_fastest(task, aim)
    require_finite(path, times[-1])
    V, flow = path.left, path.flow
    if isinstance(flow, KroneckerModal):
        # Each input that is not zero has its own columns of V, and all share one small system.
        gains = np.sqrt(flow.c)[:, None] * np.eye(B.shape[1])[layout.norms(B) ** 2 > 0]
        return path, flow.alpha.repeat(len(gains)), np.tile(gains, (len(flow.alpha), 1))
    assert isinstance(flow, Modal | Doubling)
    # M⁻¹B lies in the span of V, so any projection gives its coordinates. In the user's units,
    # though, the rounding errors of large rows could hide the small ones.
    if pencil.is_hermitian and not pencil.has_constraints:
        both = layout.inner(V.local, pencil.apply_M(V.local)), layout.inner(V.local, B)
    else:
        scales = 1.0 if path.scales is None else path.scales[:, None]
        Q, R = qr(scales * V.local, layout)
        both = R, layout.inner(Q, scales * pencil.lift(B))
    H = flow.alpha if isinstance(flow, Modal) else flow.A
    return path, H, decide(layout.comm, np.linalg.solve, *both)


def _factor(H: Matrix, b: Matrix, T: float) -> Matrix:
    if H.ndim == 1 and np.inf == T:
        return lyapunov_factor(H, b)
    return gramian_factor(np.diag(H) if H.ndim == 1 else H, b, T)
