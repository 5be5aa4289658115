"""The motion of a model, such as e^{tF} Y for F = M⁻¹A. All is collective."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from pdle.dense.arrays import Matrix, Vector, adjoint, binary_unit, largest
from pdle.equations.constraints import lift_error, require_met
from pdle.equations.equation import Equation
from pdle.equations.model import Model
from pdle.equations.sylvester import Sylvester
from pdle.equations.trajectory import Trajectory
from pdle.errors import ConvergenceError, InputError
from pdle.krylov.stability import known_growth, no_steady_state
from pdle.methods.default import solve_fastest
from pdle.methods.task import Task
from pdle.parallel.block import Basis, Block
from pdle.parallel.collective import decide
from pdle.parallel.layout import Layout
from pdle.parallel.lowrank import LowRank
from pdle.pencils.pencil import Pencil
from pdle.pencils.structures import pencil_of, solvable_pencil
from pdle.runtime.tracker import Monitor, Tracker

FINEST = 1e-13
"""Below this error, rounding takes back what a larger space would gain."""

ENOUGH = 1e-10
"""A solve that aims lower settles for this error, rather than take the whole space."""

FAINTEST = 1e-140
"""A motion that decays by more than this has a Gramian near the end of double precision."""


@contextmanager
def model_pencil(model: Model, monitor: Monitor | None = None) -> Iterator[Pencil]:
    """Lend the pencil of a model that is `condensed`."""
    side = model._side
    with solvable_pencil(side.A, side.M, "pdle_", Tracker(model.comm, monitor)) as pencil:
        if pencil.has_constraints and model.B is not None:
            require_met(pencil, model.B.local)
        yield pencil


def free_motion(
    pencil: Pencil, Y: Matrix, times: Vector, tol: float, aim: float, lift: float = 0.0
) -> tuple[Matrix, list[Matrix], float]:
    """Return V, a G for each time with e^{t(F + lift)} Y = V G, and the largest error.

    The error is relative to the larger of Y and its image. Y is consistent, and not zero.
    """
    identity = np.eye(Y.shape[1])
    start = LowRank(Block(Y, pencil.layout), right=identity)
    return _solved(pencil, lift * identity, times, tol, aim, X0=start)


def motion(
    pencil: Pencil,
    B: Matrix,
    times: Vector,
    tol: float,
    aim: float,
    step: bool = False,
    rows: Vector | None = None,
) -> tuple[Matrix, Matrix, Matrix, float]:
    """Return V and a G for each ascending time, with x = V G after an impulse B or a `step`.

    Then come two rows, of ‖x(0)‖₂ and of ‖x‖₂, and the largest error relative to the greater.
    The norms may be those of some `rows`.
    """
    layout, m = pencil.layout, B.shape[1]
    B, unit = in_own_unit(B, layout)
    Y = pencil.lift(B)
    if not times[-1] or layout.all(not Y.any()):
        V, cores, error = Y, [np.eye(m) * (not step)] * len(times), 0.0
    elif step:
        source = LowRank(Block(B, layout), right=np.eye(m))
        try:
            V, cores, error = _solved(pencil, np.zeros((m, m)), times, tol, aim, C=source)
        except InputError:  # name an instability in the model's terms, which have no second side
            if times[-1] == np.inf and (rate := known_growth(pencil, "left").rate) > 0:
                raise no_steady_state(2 * rate, lyapunov=True) from None
            raise
    else:
        V, cores, error = free_motion(pencil, Y, times, tol, aim)
    error += 0.0 if step else lift_error(pencil, B)
    R, start = (
        Basis(X if rows is None else X * rows[:, None], layout).triangle
        for X in (V, Y * (not step))
    )
    G = unit * np.array(cores)

    def norms() -> Matrix:
        first = np.full(len(G), unit * np.linalg.norm(start, 2))
        return np.array([first, np.linalg.norm(R @ G, 2, axis=(1, 2))])

    return V, G, decide(layout.comm, norms), error


def _solved(
    pencil: Pencil, S: Matrix, times: Vector, tol: float, aim: float, **terms: LowRank
) -> tuple[Matrix, list[Matrix], float]:
    """Return V, the G and the largest error of X = V G, where M X' = A X + M X S + C."""
    A, M = pencil.matrices
    equation: Equation = Sylvester(A, S, terms.get("C"), M=M, X0=terms.get("X0"))
    with pencil_of(equation.right.A, equation.right.M, pencil.prefix, pencil.tracker) as columns:
        pencils = pencil, columns
        if "C" in terms:
            equation = equation.consistent(pencils)
        if not (equation.forcing.core.size or equation.start.core.size):
            return np.zeros((pencil.layout.count, 1)), [np.zeros((1, len(S)))] * len(times), 0.0
        path = solve_fastest(
            Task(equation, pencils, times, tol, pencil.tracker, pencil.prefix), aim
        )
    require_finite(path, times[-1])
    W = adjoint(np.asarray(path.right))
    cores = decide(pencil.layout.comm, lambda: [path.flow.at(t) @ W for t in times])
    return path.left.local, cores, float(path.errors.max())


def delayed_inputs(
    pencil: Pencil, B: Matrix, t: float, tol: float, aim: float
) -> tuple[Matrix, float, float]:
    """Return B̃, c and the relative error in M⁻¹B̃ c = e^{tF} M⁻¹B.

    The solver's error counts against the start, beside which a late state is tiny. So the decay is
    taken out, by a lift of the spectrum that makes the end as long as the start.
    """
    layout = pencil.layout
    if not t or layout.all(not (Y := pencil.lift(B)).any()):
        return B, 1.0, 0.0
    unit = layout.max(largest(Y))
    Y, lift, tries = Y / unit, 0.0, []
    for _ in range(4):
        V, (G,), error = free_motion(pencil, Y, np.array([t]), tol, aim, lift)
        end, decay = V @ G, np.exp(-lift * t)
        share = largest(layout.norms(end)) / largest(layout.norms(Y))
        if share * decay < FAINTEST:
            raise ConvergenceError(
                f"by t = {t:g} the motion has decayed so far that its Gramian underflows double "
                "precision; take an earlier window"
            )
        tries.append((error / min(share, 1), end / share, unit * share * decay))
        if tries[-1][0] <= tol or share > 0.3:
            break
        lift -= np.log(share) / t
    error, end, scale = min(tries, key=lambda entry: entry[0])
    return pencil.apply_M(end), scale, error


def in_own_unit(B: Matrix, layout: Layout) -> tuple[Matrix, float]:
    """Return B / c and a power of two c, so that BBᴴ stays within double precision. Collective."""
    unit = binary_unit(layout.max(largest(B)))
    return B / unit, unit


def require_finite(path: Trajectory, end: float) -> None:
    """Refuse a solution that has left the range of double precision."""
    if not np.isfinite(path.errors).all():
        raise ConvergenceError(
            f"the motion up to t = {end:g} overflows double precision, or its error "
            "cannot be bounded; shorten the horizon"
        )
