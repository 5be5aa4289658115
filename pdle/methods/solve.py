"""`solve`, and its choice of method."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pdle.dense.accuracy import Accuracy
from pdle.dense.arrays import Vector
from pdle.dense.modal import Modal
from pdle.equations.equation import Equation
from pdle.equations.settings import (
    checked_equation,
    checked_hooks,
    checked_times,
    checked_tolerance,
    named_method,
)
from pdle.equations.solution import Report, Solution, Trajectory
from pdle.errors import ConvergenceError, InputError
from pdle.methods.bdf import BDF
from pdle.methods.columnwise import Columnwise
from pdle.methods.dense import Dense, solve_dense
from pdle.methods.galerkin import Galerkin
from pdle.methods.spectral import Spectral
from pdle.methods.split import Split
from pdle.methods.task import Task
from pdle.methods.taylor import Taylor
from pdle.parallel.collective import require_same, together
from pdle.parallel.startup import one_thread
from pdle.parallel.tracker import Monitor, Tracker

Method = BDF | Columnwise | Dense | Galerkin | Spectral | Split | Taylor

METHODS: Mapping[str, type[Method]] = {
    "galerkin": Galerkin,
    "dense": Dense,
    "columnwise": Columnwise,
    "spectral": Spectral,
    "split": Split,
    "taylor": Taylor,
    "bdf": BDF,
}

DENSE_IS_FASTER = 200
"""Up to this size the default is to solve an equation whole."""


@one_thread
def solve(
    equation: Equation,
    times: Any,
    method: Method | str | None = None,
    *,
    tol: float = 1e-8,
    monitor: Monitor | None = None,
    options_prefix: str = "pdle_",
) -> Solution:
    """Return X(t) at the `times`, with ‖X̂(t) − X(t)‖₂ ≤ tol · max(‖X(t)‖₂, ‖X0‖₂). Collective.

    `inf` among the times asks for the steady state. `method` is a name or a settings object, and
    None picks the fastest that keeps this promise. If it cannot be kept, the `ConvergenceError`
    carries the best result. `monitor(progress)` is called on every rank as the work goes on.
    """
    equation = checked_equation(equation)
    with together(equation.comm):
        settings = None if method is None else named_method(method, METHODS, "solve")
        times, tol = checked_times(times, equation.t0), checked_tolerance(tol)
        checked_hooks(monitor, options_prefix)
    require_same(equation.comm, "the times, method or tol", (times.tobytes(), settings, tol))
    if equation.varies:
        _require_fit_for_varying(equation, settings, times)
    tracker = Tracker(equation.comm, monitor)
    with equation.pencils(options_prefix, tracker) as pencils:
        task = Task(equation, pencils, np.unique(times - equation.t0), tol, tracker, options_prefix)
        name, trajectory = _run(settings, task)
    report = _report(name, trajectory, tracker)
    solution = Solution(trajectory, times, equation.t0, tol, equation.start.norm(), report)
    if not solution.error_estimates.max() <= tol and not getattr(settings, "_fixes_work", False):
        raise _shortfall(solution)
    return solution


def _require_fit_for_varying(equation: Equation, settings: Method | None, times: Vector) -> None:
    if times.max() == np.inf:
        equation.require_constant("an infinite time")
    able = (Dense, BDF) if equation.is_lyapunov else (Dense,)
    if settings is not None and not isinstance(settings, able):
        names = " or ".join(f'"{method.name}"' for method in able)
        raise InputError(
            f"{settings.name} needs constant coefficients for this equation, and one is a "
            f"function of t; leave the method out, or use {names}"
        )


def _run(settings: Method | None, task: Task) -> tuple[str, Trajectory]:
    equation = task.equation
    small = settings is None and max(equation.shape) <= DENSE_IS_FASTER
    settings = Dense() if small else settings or Galerkin()
    has_data = equation.varies or equation.forcing.core.size or equation.start.core.size
    if task.times[-1] == 0 or not has_data:
        return settings.name, _constant(task)
    if equation.varies and not isinstance(settings, BDF):
        return BDF.name, BDF()._solve(task)
    if small:  # held to the general promise, not to the stricter one of method="dense"
        return settings.name, solve_dense(task, equation.start.norm())
    return settings.name, settings._solve(task)


def _constant(task: Task) -> Trajectory:
    """Return X0 for all time: for t0 alone, or for an equation whose data are zero."""
    X0, errors = task.equation.start, np.zeros(len(task.times))
    rates = np.zeros(len(X0.core))
    flow = Modal(rates, rates, 0 * X0.core, X0.core)
    between = Accuracy(task.times, errors, errors, 0.0, monotone=True)
    return Trajectory(X0.left, X0.right, flow, task.times, errors, between)


def _report(name: str, trajectory: Trajectory, tracker: Tracker) -> Report:
    dimension = max(trajectory.left.shape[1], trajectory.right.shape[1])
    counts = tracker.factorizations, tracker.solves, tracker.steps
    report = Report(name, dimension, tracker.seconds(), dict(tracker.phases), *counts)
    return tracker.comm.bcast(report)


def _shortfall(solution: Solution) -> ConvergenceError:
    errors, report = solution.error_estimates, solution.report
    worst = int(errors.argmax())
    where = f"at t = {solution.times[worst]:g}"
    try:
        solution(solution.times[worst])
    except ConvergenceError as overflow:
        return ConvergenceError(str(overflow), solution)
    remedy = "raise tol" if report.method in ("galerkin", "dense") else 'try method="galerkin"'
    return ConvergenceError(
        f"{report.method} did not reach tol = {solution.tol:.1e}: {where} the estimated error is "
        f"{errors[worst]:.1e}, with a space of dimension {report.dimension}; {remedy}, or take "
        "the error's .solution as it is",
        solution,
    )
