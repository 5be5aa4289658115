"""The responses of a full and a reduced model, side by side. All is collective."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from pdle.control.arguments import Window
from pdle.dense.arrays import Matrix, Vector, solved
from pdle.equations.model import Model
from pdle.errors import ConvergenceError
from pdle.parallel.collective import decide
from pdle.plots.reduction import Responses

TIMES, FREQUENCIES, RESONANCES = 120, 80, 20
"""How many points are taken."""


def compare(
    model: Model, reduced: Model, window: Window, tol: float, gain: Matrix | None = None
) -> Responses:
    """Return the impulse responses over a window, or the frequency responses for all time.

    An LQG balanced model comes with the `gain` of its regulator, for it may have poles at zero.
    """
    A, B, C = reduced.A.whole().toarray(), np.asarray(reduced.B), np.asarray(reduced.C)
    if window == (0, np.inf):
        points = decide(model.comm, _frequencies, A, A if gain is None else A - B @ gain)
        small = np.array([C @ solved(1j * omega * np.eye(len(A)) - A, B) for omega in points])
        return Responses(
            False, points, _best(model.frequency_response, points, tol), small + reduced.D
        )
    start, end = window
    points = np.linspace(start, end if end < np.inf else 5 * start, TIMES + 1)[1:]
    with np.errstate(all="ignore"):  # the reduced model may be unstable
        small = C @ scipy.linalg.expm(points[:, None, None] * A) @ B
    return Responses(True, points, _best(model.impulse_response, points, tol), small)


def _frequencies(A: Matrix, loop: Matrix) -> Vector:
    """Return frequencies that span the poles of A, and hit its sharpest resonances.

    An integrator has no frequency of its own, so the poles of the closed `loop` stand in for it.
    """
    poles, closed = np.linalg.eigvals(A), np.linalg.eigvals(loop)
    # Rounding moves the poles of three integrators in a row by ε^⅓.
    if (is_integrator := np.abs(poles) < 1e-4 * np.abs(closed).min()).any():
        poles = np.r_[poles[~is_integrator], closed]
    sizes = np.abs(poles[poles != 0])
    ringing = poles[poles.imag > np.abs(poles.real)]
    peaks = ringing.imag[np.argsort(np.abs(ringing.real) / ringing.imag)[:RESONANCES]]
    return np.union1d(np.geomspace(sizes.min() / 10, sizes.max() * 10, FREQUENCIES), peaks)


def _best(response: Callable[..., Matrix], points: Vector, tol: float) -> Matrix:
    """Return a response within `tol`, or as near as it comes: a picture shows far fewer digits."""
    try:
        return response(points, tol=max(tol, 1e-9))
    except ConvergenceError as error:
        if error.solution is None:
            raise
        return error.solution
