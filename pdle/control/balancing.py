"""Hankel values and balanced truncation, by the square-root method on the Gramians' factors.

With P = Z Zᴴ and Q = L Lᴴ, the Hankel values are the singular values in Lᴴ M Z = U Σ Vᴴ, and the
model is projected from the right on Z V Σ^-½ and from the left on L U Σ^-½. That is the method of
Tombs and Postlethwaite, as SLICOT documents it for AB09AD.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdle.control import lqg
from pdle.control.agreement import response_gap
from pdle.control.arguments import Window, check_size, checked_model, checked_window
from pdle.control.boundary import condensed
from pdle.control.motion import FINEST, delayed_inputs, model_pencil
from pdle.control.reduced import Origin, ReducedModel
from pdle.control.system import Projected, project
from pdle.dense.arrays import EPS, Matrix, Vector, adjoint, frobenius, largest, lengths, ratio
from pdle.equations.model import Model
from pdle.equations.settings import checked_hooks, checked_tolerance
from pdle.equations.warning import warn
from pdle.errors import ConvergenceError, InputError
from pdle.parallel.block import Basis
from pdle.parallel.collective import decide, require_same, together
from pdle.parallel.startup import one_thread
from pdle.pencils.pencil import Pencil
from pdle.runtime.tracker import Monitor

DEFAULT_TOLERANCE, HIGHEST_FLOOR = 1e-10, 1e-7
"""The default `tol`, and how far it gives way to rounding."""

PANEL = 128

NO_AGREEMENT = 1e-2
"""Responses that differ by more than this have no two digits in common."""


@one_thread
def hankel_values(model: Model, horizon: Any = np.inf, *, tol: float | None = None) -> Vector:
    """Return the Hankel singular values, descending. Collective.

    `horizon` is a time T, infinity, or a window (t1, t2). `tol` bounds the error of each Gramian,
    relative to its own 2-norm over that horizon. The default is 1e-10, or with a warning the floor
    that rounding sets, up to 1e-7.
    """
    model = checked_model(model, "hankel_values", outputs=True)
    window, aim = _checked(model, horizon, tol, None)
    model, neglected = condensed(model, window, aim)
    with model_pencil(model) as pencil:
        model._feedthrough_by(pencil)  # refuses an improper model
        balance = _balance(model, pencil, window, aim, neglected)
    balance, tol = _settled(balance, tol)
    return _delivered(balance.values, balance.fault(tol, window))


@one_thread
def balanced_truncation(
    model: Model,
    horizon: Any = np.inf,
    *,
    order: int | None = None,
    cutoff: float | None = None,
    tol: float | None = None,
    monitor: Monitor | None = None,
    kind: str = "lyapunov",
) -> ReducedModel:
    """Return the model reduced to the states that matter most over the `horizon`. Collective.

    Give the `order`, or a `cutoff` for the Hankel values relative to the largest. A finite horizon
    takes an unstable model, and may give an unstable one for a stable one. `tol` is as in
    `hankel_values`. The `kind` "lqg" balances the stabilising solutions of the regulator and the
    filter instead of the Gramians, and takes an unstable model over all time.
    """
    full = model = checked_model(model, "balanced_truncation", outputs=True)
    window, aim = _checked(model, horizon, tol, monitor)
    check_size(order, cutoff, model.n, model.comm)
    require_same(model.comm, "kind", kind)
    if not isinstance(kind, str) or kind not in ("lyapunov", "lqg"):
        raise InputError(f'kind must be "lyapunov" or "lqg", not {kind!r}')
    if kind == "lqg":
        return _lqg_truncation(model, window, order, cutoff, tol, monitor)
    model, neglected = condensed(model, window, aim)
    with model_pencil(model, monitor) as pencil:
        D = model._feedthrough_by(pencil)
        balance, tol = _settled(_balance(model, pencil, window, aim, neglected), tol)
        r = _order(balance.values, order, cutoff)
        scale = 1 / np.sqrt(balance.values[:r])
        T = _times(balance.inputs.V.local, balance.right[:, :r] * scale)
        L = _times(balance.outputs.V.local, balance.left[:, :r] * scale)
        A, B, C, V, W = _projected(model, T, L, pencil.apply_A(T))
    fault = balance.fault(tol, window)
    doubt = max(tol, balance.error, balance.doubt) * balance.values[0]
    origin = Origin(full, window, "lyapunov", doubt if window == (0, np.inf) else None)
    reduced = ReducedModel(A, B, C, D, balance.values, V, W, not fault, tol, origin)
    return _delivered(reduced, fault)


def _lqg_truncation(
    model: Model,
    window: Window,
    order: int | None,
    cutoff: float | None,
    tol: float | None,
    monitor: Monitor | None,
) -> ReducedModel:
    if window != (0, np.inf):
        raise InputError("LQG balancing is over all time; leave the horizon out")
    D = model.feedthrough
    left, values, right, error = lqg.balance(model, tol or DEFAULT_TOLERANCE, monitor)
    r, tol = _order(values, order, cutoff), _tolerance(error, tol)
    T, L = (X[:, :r] / np.sqrt(values[:r]) for X in (right, left))
    A, B, C, V, W = _projected(model, T, L, model.A @ T)
    origin = Origin(model, window, "lqg", None)
    reduced = ReducedModel(A, B, C, D, values, V, W, error <= tol, tol, origin)
    fault = f"the Riccati solutions reached an error of {error:.1e}, not tol = {tol:.1e}; raise tol"
    return _delivered(reduced, None if error <= tol else fault)


def _projected(
    model: Model, T: Matrix, L: Matrix, AT: Matrix
) -> tuple[Matrix, Matrix, Matrix, Basis, Basis]:
    """Return A, B and C on the range of T as L tests it, and the bases V and W."""
    assert model.B is not None and model.C is not None
    layout, inner = model.A.layout, model.A.layout.inner
    # E is the identity but for rounding, which the small Hankel values magnify.
    E, A = inner(L, model._side.M @ T), inner(L, AT)
    inverse, A = decide(model.comm, lambda: (np.linalg.inv(E), np.linalg.solve(E, A)))
    V, W = Basis(T, layout), Basis(L @ adjoint(inverse), layout)
    return A, inner(W.local, model.B.local), inner(model.C.H.local, T), V, W


@dataclass(frozen=True, eq=False)
class _Balance:
    """The Hankel `values`, with L U as `left` and Z V as `right` in the bases of the two systems.

    Each Gramian gives the L² norm of the impulse response, and `discord` is their relative
    difference. It is large if the outputs see only what is in the errors of the states. `gap` is
    the difference of the responses themselves, which shows that for a slow mode too. It
    far overstates the error of the values where all is well. `terms` is the norm that Lᴴ M Z would
    have if nothing cancelled in it, and `neglected` the error of fixing penalty rows.
    """

    inputs: Projected
    outputs: Projected
    left: Matrix
    values: Vector
    right: Matrix
    discord: float
    gap: float
    terms: float
    neglected: float = 0.0

    @property
    def error(self) -> float:
        """The larger of the Gramians' relative errors."""
        return max(self.inputs.error, self.outputs.error) + self.neglected

    @property
    def doubt(self) -> float:
        """How far the Gramians disagree, relative to the largest value."""
        return max(self.discord, self.gap)

    def fault(self, tol: float, window: Window) -> str | None:
        """Return why the values cannot be trusted, and the remedy, or None if they can."""
        if self.error > tol:
            return (
                f"the Gramians reached an error of {self.error:.1e}, not tol = {tol:.1e}; raise tol"
            )
        if self.doubt > np.sqrt(tol):
            remedy = "" if window[1] == np.inf else "lengthen the horizon, or "
            return (
                "the outputs see so faint a part of the motion over this horizon that it is lost "
                f"in the errors of the Gramians, which differ on it by {self.doubt:.1e}; "
                f"{remedy}give the states like units"
            )
        return None


def _tolerance(error: float, tol: float | None) -> float:
    """Return the tolerance that an error is held to. The default gives way to rounding."""
    if tol is None and DEFAULT_TOLERANCE < error <= HIGHEST_FLOOR:
        digit = 10.0 ** math.floor(math.log10(error) - 1)
        tol = min(float(f"{(error // digit + 1) * digit:.1e}"), HIGHEST_FLOOR)
        warn(
            f"rounding errors keep the Gramians from the default tolerance {DEFAULT_TOLERANCE:g}, "
            f"so tol is {tol:g}; give that tol or a higher one to do without this warning"
        )
    elif tol is None:
        tol = DEFAULT_TOLERANCE if error <= DEFAULT_TOLERANCE else HIGHEST_FLOOR
    return float(tol)


def _settled(balance: _Balance, tol: float | None) -> tuple[_Balance, float]:
    """Return the balance, zero if it is all noise, and the tolerance that it is held to."""
    tol, share = _tolerance(balance.error, tol), ratio(largest(balance.values), balance.terms)
    # The squares of the values are eigenvalues of a product of the Gramians, and share their error.
    is_noise = balance.doubt > NO_AGREEMENT and share <= np.sqrt(balance.error)
    if (is_noise or 0 < share <= 4 * EPS) and balance.error <= tol:
        if share > 64 * EPS:
            warn(
                "the paths from the inputs to the outputs cancel to within the errors of the "
                f"Gramians, so Hankel values up to {balance.values[0]:.1e} are taken for zero"
            )
        balance = replace(balance, values=0 * balance.values, discord=0.0, gap=0.0)
    return balance, tol


def _delivered(result: Any, fault: str | None) -> Any:
    if fault:
        raise ConvergenceError(f"{fault}, or take the error's .solution as it is", result)
    return result


def _balance(
    model: Model, pencil: Pencil, window: Window, tol: float, neglected: float
) -> _Balance:
    """Balance at `tol`, and again as finely as can be if the outputs need more than the states."""
    tol -= neglected
    balance = _balance_towards(tol, model, pencil, window, tol)
    is_faint = balance.discord > min(100 * tol, np.sqrt(tol)) or balance.gap > np.sqrt(tol) / 10
    if balance.error <= tol and is_faint:
        aim = max(tol * min(tol / balance.doubt, 0.1), FINEST)
        finer = _balance_towards(aim, model, pencil, window, tol)
        balance = finer if finer.error <= tol else balance
    return replace(balance, neglected=neglected)


def _balance_towards(
    aim: float, model: Model, pencil: Pencil, window: Window, tol: float
) -> _Balance:
    assert model.B is not None and model.C is not None
    B, seen, inner = model.B.local, model.C.H.local, pencil.layout.inner
    inputs = _over_window(pencil, B, window, tol, aim)
    outputs = _over_window(pencil.adjoint(), seen, window, tol, aim)
    V, Z, W, L = inputs.V.local, inputs.Z, outputs.V.local, outputs.Z
    # M V goes by panels, so that there is no second array as large as a basis.
    panels = np.array_split(V, -(-V.shape[1] // PANEL), axis=1)
    M = np.hstack([inner(W, pencil.apply_M(panel)) for panel in panels])
    CV, BW = inner(seen, V), inner(B, W)
    with np.errstate(all="ignore"):
        rows = _times(W, _sketch(L)), pencil.apply_M(_times(V, _sketch(Z)))
        terms = pencil.layout.sum(lengths(rows[0], 1) @ lengths(rows[1], 1))

    def decompose() -> tuple[Matrix, Vector, Matrix, float, float]:
        with np.errstate(all="ignore"):
            product = adjoint(L) @ M @ Z
        if not largest(product) < 1e300:
            raise ConvergenceError(
                "the Hankel operator overflows double precision; take earlier times, or scale "
                "B or C down"
            )
        left, values, right = np.linalg.svd(product, full_matrices=False)
        norms = frobenius(CV @ Z), frobenius(BW @ L)
        discord = float(ratio(abs(norms[0] - norms[1]), max(norms)))
        gap = response_gap(inputs, CV, outputs, BW, window[1] - window[0], largest(values))
        return L @ left, values, Z @ adjoint(right), discord, gap

    return _Balance(inputs, outputs, *decide(model.comm, decompose), float(terms))


def _times(V: Matrix, S: Matrix) -> Matrix:
    """Return V S in column order, which BLAS is quicker at for a V in that order."""
    return (S.T @ V.T).T


def _sketch(Z: Matrix, width: int = 16) -> Matrix:
    """Return few columns S for which the rows of any V S are about as long as those of V Z."""
    if Z.shape[1] <= width:
        return Z
    return Z @ np.random.default_rng(0).standard_normal((Z.shape[1], width)) / np.sqrt(width)


def _over_window(pencil: Pencil, B: Matrix, window: Window, tol: float, aim: float) -> Projected:
    """Return the small system for a window, which starts from the impulse response at its start.

    As the difference X(t2) − X(t1), a late window's Gramian would be lost in the errors of both.
    """
    start, end = window
    if not start:
        return project(pencil, B, end, tol, aim)
    B, scale, slip = delayed_inputs(pencil, B, start, tol / 4, max(aim / 100, FINEST))
    system = project(pencil, B, end - start, tol / 2, aim / 2)
    return replace(system, b=scale * system.b, Z=scale * system.Z, error=system.error + 2 * slip)


def _checked(model: Model, horizon: Any, tol: Any, monitor: Any) -> tuple[Window, float]:
    with together(model.comm):
        aim = DEFAULT_TOLERANCE if tol is None else checked_tolerance(tol)
        checked_hooks(monitor, "pdle_")
    require_same(model.comm, "tol", (aim, tol is None))
    return checked_window(horizon, model.comm), aim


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
            f"only {most} Hankel values stand out from the errors, so order {order} would keep "
            f"noise; take an order of at most {most}, or give cutoff"
        )
    return int(order)
