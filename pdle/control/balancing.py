"""Hankel values and balanced truncation, by the square-root method on the Gramians' factors.

With P = Z Zᴴ and Q = L Lᴴ, the Hankel values are the singular values in Lᴴ M Z = U Σ Vᴴ, and the
model is projected from the right on Z V Σ^-½ and from the left on L U Σ^-½.
"""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from pdle.control.reduced import ReducedModel
from pdle.control.system import Projected, checked_model, checked_window, model_pencil, project
from pdle.dense.arrays import EPS, Matrix, Vector, adjoint, estimate_norm, largest, ratio
from pdle.equations.model import Model
from pdle.equations.settings import checked_tolerance
from pdle.errors import ConvergenceError, InputError
from pdle.parallel.collective import decide, require_same, together
from pdle.parallel.pencil import Pencil
from pdle.parallel.startup import one_thread
from pdle.parallel.tracker import Monitor


@one_thread
def hankel_values(model: Model, horizon: Any = np.inf, *, tol: float = 1e-10) -> Vector:
    """Return the Hankel singular values, descending. Collective.

    `horizon` is a time T, infinity, or a window (t1, t2), and `tol` is the Gramians' tolerance.
    """
    model = checked_model(model, "hankel_values", outputs=True)
    window = checked_window(horizon, model)
    with model_pencil(model) as pencil:
        balance = _balance(model, pencil, window, tol)
    return balance.delivered(balance.values)


@one_thread
def balanced_truncation(
    model: Model,
    horizon: Any = np.inf,
    *,
    order: int | None = None,
    cutoff: float | None = None,
    tol: float = 1e-10,
    monitor: Monitor | None = None,
) -> ReducedModel:
    """Return the model reduced to the states that matter most over the `horizon`. Collective.

    Give the `order`, or a `cutoff` for the Hankel values relative to the largest. A finite horizon
    takes an unstable model, and may give an unstable one for a stable one.
    """
    model = checked_model(model, "balanced_truncation", outputs=True)
    window = checked_window(horizon, model)
    _check_size(model, order, cutoff)
    with model_pencil(model, monitor) as pencil:
        balance = _balance(model, pencil, window, tol)
        r = _order(balance.values, order, cutoff)
        scale = 1 / np.sqrt(balance.values[:r])
        T = balance.inputs.V.local @ (balance.right[:, :r] * scale)
        W = balance.outputs.V.local @ (balance.left[:, :r] * scale)
        inner = pencil.layout.inner
        E, A = inner(W, pencil.M @ T), inner(W, pencil.A @ T)
    assert model.B is not None and model.C is not None
    # E is the identity but for rounding, which the small Hankel values magnify.
    A, B = np.hsplit(
        decide(model.comm, np.linalg.solve, E, np.hstack([A, inner(W, model.B.local)])), [r]
    )
    stable = bool(decide(model.comm, np.linalg.eigvals, A).real.max() < 0)
    bound = None
    if window == (0, np.inf):
        bound = 2 * float(balance.values[r:].sum() + max(tol, balance.error) * balance.values[0])
    C = inner(model.C.H.local, T)
    reduced = ReducedModel(A, B, C, model.D.copy(), balance.values, stable, bound, _comm=model.comm)
    return balance.delivered(reduced)


@dataclass(frozen=True, eq=False)
class _Balance:
    """The Hankel `values`, with L U as `left` and Z V as `right` in the bases of the two systems."""

    inputs: Projected
    outputs: Projected
    left: Matrix
    values: Vector
    right: Matrix
    error: float
    tol: float

    def delivered(self, result: Any) -> Any:
        """Return the result, or raise it if the Gramians missed the tolerance."""
        if self.error > self.tol:
            raise ConvergenceError(
                f"the Gramians reached an error of {self.error:.1e}, not tol = {self.tol:.1e}; "
                "raise tol, or take the error's .solution as it is",
                result,
            )
        return result


def _balance(model: Model, pencil: Pencil, window: tuple[float, float], tol: float) -> _Balance:
    with together(model.comm):
        tol = checked_tolerance(tol)
    require_same(model.comm, "tol", tol)
    assert model.B is not None and model.C is not None
    # A fixed row is never driven, so what the outputs would see of it makes no difference.
    seen = model.C.H.local * ~(model._side.lone_rows & ~model._driven)[:, None]
    inputs, Z, first = _gramian(pencil, model.B.local, window, tol)
    outputs, L, second = _gramian(pencil.adjoint(), seen, window, tol)
    M = pencil.layout.inner(outputs.V.local, pencil.M @ inputs.V.local)

    def decompose() -> tuple[Matrix, Vector, Matrix]:
        U, values, V = np.linalg.svd(adjoint(L) @ M @ Z, full_matrices=False)
        return L @ U, values, Z @ adjoint(V)

    return _Balance(inputs, outputs, *decide(model.comm, decompose), max(first, second), tol)


def _gramian(
    pencil: Pencil, B: Matrix, window: tuple[float, float], tol: float
) -> tuple[Projected, Matrix, float]:
    """Return a small system, the factor of its Gramian over the window, and the error of that.

    A window's Gramian is a difference, whose error counts against the one from time zero on. If it
    is much smaller, the system is projected again as much more exactly as rounding allows.
    """
    times, comm, aim = np.array([t for t in window if t]), pencil.layout.comm, tol
    while True:
        system = project(pencil, B, times, aim)
        if not np.isfinite(system.errors).all():
            raise ConvergenceError(
                f"the Gramian at t = {window[1]:g} overflows double precision; shorten the horizon"
            )
        Z, error = decide(comm, system.factor, *window), float(system.errors.sum())
        if not window[0]:
            return system, Z, error
        R = system.V.triangle
        share = decide(comm, _share, R, Z, decide(comm, system.factor, 0.0, window[1]))
        if error <= tol * share or aim < tol or system.V.shape[1] == pencil.layout.n:
            return system, Z, float(system.errors.max())
        aim = max(tol * share / 2, min(tol / 2, 1e-13))


def _share(R: Matrix, part: Matrix, whole: Matrix) -> float:
    """Return the ratio of the norms of two Gramians, from their factors."""
    return float(ratio(*(estimate_norm([(R, Z, None)]) for Z in (part, whole))) ** 2)


def _check_size(model: Model, order: Any, cutoff: Any) -> None:
    with together(model.comm):
        if (order is None) == (cutoff is None):
            raise InputError(
                "give either order, the number of states to keep, or cutoff, the smallest Hankel "
                "value to keep relative to the largest"
            )
        if cutoff is not None:
            checked_tolerance(cutoff, "cutoff")
        elif (
            isinstance(order, bool)
            or not isinstance(order, Integral)
            or not 0 < int(order) <= model.n
        ):
            raise InputError(f"order must be a whole number from 1 to {model.n}, not {order!r}")
    require_same(model.comm, "order or cutoff", (order and int(order), cutoff and float(cutoff)))


def _order(values: Vector, order: int | None, cutoff: float | None) -> int:
    most = int((values > 64 * EPS * largest(values)).sum())
    if not most:
        raise InputError(
            "no input reaches an output over this horizon, so no state is left to keep"
        )
    if order is None:
        return min(most, int((values >= (cutoff or 0) * values[0]).sum()))
    if order > most:
        raise InputError(
            f"only {most} Hankel values stand out from the rounding errors, so order {order} "
            f"would keep noise; take an order of at most {most}, or give cutoff"
        )
    return int(order)
