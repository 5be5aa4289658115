"""The control of least energy that steers a model to a target.

With the Gramian X = X(T) and the distance d that the free motion leaves, the control is
u(t) = Bᴴ M⁻ᴴ e^{(T−t)Fᴴ} η for X η = d, and its energy is ηᴴ X η. Most states of a PDE are out of
reach, so η is taken from the eigenvectors of X that can be trusted, and the rest is the miss.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pdle.control.system import (
    checked_model,
    checked_window,
    exponential_flow,
    model_pencil,
    project,
)
from pdle.dense.arrays import EPS, Matrix, Vector, adjoint, ratio
from pdle.dense.flow import Flow
from pdle.equations.model import Model
from pdle.equations.sylvester import Sylvester
from pdle.errors import ConvergenceError, InputError
from pdle.methods.solve import solve
from pdle.parallel import inputs
from pdle.parallel.block import Block, qr
from pdle.parallel.collective import decide
from pdle.parallel.lowrank import LowRank
from pdle.parallel.startup import one_thread

AIM = 1e-12
"""The tolerance that the Gramian is solved to. The error that it does reach enters the miss."""


@dataclass(frozen=True, eq=False, repr=False)
class Steering:
    """A control over [0, `horizon`], with its `energy` ∫‖u‖² dt.

    `miss` bounds the distance that it leaves to the target, relative to the target's length, or
    to the start's if the target is zero.
    """

    energy: float
    miss: float
    horizon: float
    _costate: Flow = field(kw_only=True)
    _b: Matrix = field(kw_only=True)

    def __repr__(self) -> str:
        return f"<Steering with energy {self.energy:.6g} and miss {self.miss:.2g}>"

    @one_thread
    def control(self, t: Any) -> Matrix:
        """Return u(t), or a row of inputs for each of several times. Not collective."""
        times, T = np.asarray(t), self.horizon
        if times.dtype.kind not in "iuf" or not (np.abs(times - T / 2) <= T / 2 * (1 + 1e-9)).all():
            raise InputError(f"the control is defined from t = 0 to {T:g}, not at t = {t!r}")
        rows = [adjoint(self._b) @ self._costate.at(max(T - s, 0.0))[:, 0] for s in times.flat]
        return np.reshape(rows, (*times.shape, self._b.shape[1]))


@one_thread
def minimum_energy(model: Model, target: Any, horizon: float, *, start: Any = None) -> Steering:
    """Return the cheapest control from `start`, or zero, to `target` in the time `horizon`.

    If the target is out of reach, the control goes as near as can be vouched for. Collective.
    """
    model = checked_model(model, "minimum_energy", outputs=False)
    begin, T = checked_window(horizon, model)
    if begin or np.inf == T:
        raise InputError(f"minimum_energy needs one finite time as its horizon, not {horizon!r}")
    assert model.B is not None
    layout = model.A.layout
    inputs.home(model.comm, target=target, start=start)
    goal = _state(target, "target", model)
    origin = 0 * goal if start is None else _state(start, "start", model)
    drift, drift_error = _free_motion(model, origin, T)
    with model_pencil(model) as pencil:
        system = project(pencil, model.B.local, np.array([T]), AIM)
    if not np.isfinite(system.errors[0] + drift_error):
        raise ConvergenceError(f"the motion up to t = {T:g} overflows; shorten the horizon")
    Q, R = qr(system.V.local, layout)
    inside = layout.inner(Q, goal - drift)
    outside = float(layout.norms(goal - drift - Q @ inside)[0])

    def aim() -> tuple[Matrix, float, float]:
        error = max(float(system.errors[0]), 4 * EPS)
        return _costate(R, system.factor(0.0, T), inside[:, 0], outside, error)

    eta, energy, distance = decide(model.comm, aim)
    length = float(layout.norms(goal)[0] or layout.norms(origin)[0])
    H = system.H.conj() if system.H.ndim == 1 else adjoint(system.H)
    miss = float(ratio(distance + drift_error, length))
    return Steering(energy, miss, T, _costate=exponential_flow(H, eta), _b=system.b)


def _costate(
    R: Matrix, Z: Matrix, d: Vector, outside: float, error: float
) -> tuple[Matrix, float, float]:
    """Return Vᴴη, the energy and a bound on the distance left, for X = Q R Z (Q R Z)ᴴ.

    d and `outside` are the distance to cover, inside the span of Q and at right angles to it. Each
    eigenvector that is used takes its share off the distance, but lengthens η, and with that the
    doubt, `error` · ‖X‖ ‖η‖, of where the model really ends.
    """
    U, S, _ = np.linalg.svd(R @ Z)
    shares, usable = adjoint(U) @ d, int((1e-10 * S[0] < S).sum())
    weights = shares[:usable] / (S[:usable] / S[0]) ** 2 if usable else shares[:0]
    doubt = error * np.sqrt(np.r_[0, np.cumsum(np.abs(weights) ** 2)])
    left = np.sqrt(outside**2 + np.r_[np.cumsum(np.abs(shares[::-1]) ** 2)[::-1], 0][: usable + 1])
    # The margin leaves room for the errors of whoever applies the control.
    r = int(np.argmin(left + 100 * doubt))
    eta = adjoint(R) @ (U[:, :r] @ (shares[:r] / S[:r] ** 2))
    energy = float(np.sum(np.abs(shares[:r] / S[:r]) ** 2))
    return eta[:, None], energy, float(left[r] * (1 + 1e-9) + 10 * doubt[r])


def _state(value: Any, name: str, model: Model) -> Matrix:
    """Return a state as one local column."""
    block = inputs.columns(value, name, model.comm, model._side.named)
    if block.shape[1:] not in ((), (1,)):
        raise InputError(f"{name} must be one state vector, not {inputs.size(block.shape)}")
    return block.local.reshape(block.layout.count, 1)


def _free_motion(model: Model, start: Matrix, T: float) -> tuple[Matrix, float]:
    """Return e^{TF} start and a bound on its error, from M x' = A x as a Sylvester equation."""
    layout = model.A.layout
    length = float(layout.norms(start)[0])
    if not length:
        return start, 0.0
    X0 = LowRank(Block(start, layout), right=[1.0])
    try:
        solution = solve(Sylvester(model.A, [[0.0]], M=model.M, X0=X0), T, tol=AIM)
    except ConvergenceError as shortfall:
        if shortfall.solution is None:
            raise
        solution = shortfall.solution
    end = (solution(T) @ [[1.0]]).local
    return end, float(solution.error_estimates[0]) * max(length, float(layout.norms(end)[0]))
