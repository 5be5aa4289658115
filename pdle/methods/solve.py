"""`solve`, and its choice of method."""

from dataclasses import replace
from functools import partial
from pkgutil import resolve_name
from typing import Any

import numpy as np

from pdle.dense.accuracy import Accuracy
from pdle.dense.arrays import Vector, is_diagonal
from pdle.dense.modal import Modal
from pdle.equations.condensation import Condensation
from pdle.equations.constraints import jump_error
from pdle.equations.equation import Equation
from pdle.equations.fingerprint import Identity
from pdle.equations.renumbering import Renumbering
from pdle.equations.riccati import Riccati
from pdle.equations.settings import (
    checked_equation,
    checked_hooks,
    checked_interval,
    checked_times,
    checked_tolerance,
    named_method,
)
from pdle.equations.solution import Solution
from pdle.equations.trajectory import Report, Trajectory
from pdle.errors import ConvergenceError, InputError
from pdle.krylov.stability import margin_of
from pdle.methods import METHODS, riccati
from pdle.methods.default import (
    DENSE_IS_FASTER,
    PROJECTION,
    Solver,
    constant_candidates,
    varying_candidates,
)
from pdle.methods.dense import Dense
from pdle.methods.galerkin import Galerkin
from pdle.methods.leja import Leja
from pdle.methods.method import Method
from pdle.methods.stretches import solve_in_stretches
from pdle.methods.task import Task
from pdle.parallel.collective import require_same, together
from pdle.parallel.startup import one_thread
from pdle.runtime.signature import signature
from pdle.runtime.tracker import Monitor, Tracker


@one_thread
def solve(
    equation: Equation,
    times: Any,
    method: Method | str | None = None,
    *,
    tol: float = 1e-8,
    monitor: Monitor | None = None,
    checkpoint: Any = None,
    checkpoint_every: float = 300.0,
    options_prefix: str = "pdle_",
) -> Solution:
    """Return X(t) at the `times`, with ‖X̂(t) − X(t)‖₂ ≤ tol · max(‖X(t)‖₂, ‖X0‖₂). Collective.

    `inf` among the times asks for the steady state. `method` is a name or a settings object, and
    None picks the fastest that keeps this promise. If it cannot be kept, the `ConvergenceError`
    carries the best result. `monitor(progress)` is called on every rank as the work goes on.
    `checkpoint` is a path: resumed from if it exists, saved every `checkpoint_every` seconds, and
    removed once the result is delivered.
    """
    equation = checked_equation(equation)
    with together(equation.comm):
        settings = checked_method(method)
        times, tol = checked_times(times, equation.t0), checked_tolerance(tol)
        every = checked_interval(checkpoint_every)
        checked_hooks(monitor, options_prefix)
    require_same(equation.comm, "the times, method or tol", (times.tobytes(), settings, tol))
    if times.max() == np.inf:
        equation.require_constant("an infinite time")
    durations = np.unique(times - equation.t0)
    whole = isinstance(settings or Dense(), Dense) and max(equation.shape) <= DENSE_IS_FASTER
    condensed = Condensation.of(equation, durations, tol, options_prefix, whole)
    equation = condensed.equation
    if isinstance(equation, Riccati):
        riccati.require_fit(settings, equation)
    elif settings is not None:
        _require_fit(settings, equation, durations)
    store = _open(checkpoint, every, condensed, times, signature(settings))
    projects = isinstance(settings or Galerkin(), Galerkin | Leja) and not equation.varies
    first_shift = margin_of(float(durations[-1])) if projects and durations[-1] else None
    constraints = (settings or Galerkin).takes_constraints and not equation.varies
    is_by_rows = projects or max(equation.shape) > (settings or Galerkin).most_whole
    order = Renumbering(equation, options_prefix, is_by_rows)
    equation, tracker = order.equation, Tracker(equation.comm, monitor, order.store(store))
    lent = equation.pencils(options_prefix, tracker, first_shift, constraints)
    with order.restoring_errors(), lent as pencils:
        given, equation = equation, equation.consistent(pencils)
        is_decomposed = not is_diagonal(given.initial.core)
        slip = jump_error(given.start, equation.initial, pencils, is_decomposed)
        task = Task(equation, pencils, durations, condensed.tol, tracker, options_prefix)
        solution = _first_to_finish(_candidates(settings, task), task, times)
    solution = order.restored(solution)  # a copy of the bases, so not before the factors are freed
    solution = condensed.restored(_after_jump(solution, slip) if slip else solution)
    solution._outputs = condensed.original.outputs
    if not solution.error_estimates.max() <= tol and not (settings and settings._fixes_work):
        raise _shortfall(solution, equation.varies)
    if store is not None and not callable(checkpoint):
        store.remove()
    return solution


def checked_method(method: Any) -> Method | None:
    """Return the settings of a method that is given as such or by name, and None for None."""
    if isinstance(method, str) and method == PROJECTION:
        raise InputError(
            f'"{PROJECTION}" is what a report calls the default for a large equation whose '
            "coefficients vary, and cannot be asked for; leave the method out, or with constant "
            'coefficients use method="galerkin"'
        )
    if method is None:
        return None
    kinds: dict[str, type[Method]] = {name: resolve_name(path) for name, path in METHODS.items()}
    return named_method(method, kinds, "solve")


def _open(checkpoint: Any, every: float, solved: Condensation, times: Vector, method: str) -> Any:
    """Return the store at a path, or the one that a function makes and its owner removes."""
    require_same(solved.equation.comm, "checkpoint", (checkpoint is None, callable(checkpoint)))
    if checkpoint is None:
        return None
    problem = Identity(solved.equation, times, solved.asked, method, solved.original)
    if callable(checkpoint):
        return checkpoint(every, problem)
    from pdle.runtime.checkpoint import Checkpoint  # h5py is slow to import

    return Checkpoint(checkpoint, every, problem)


def _require_fit(method: Method, equation: Equation, durations: Vector) -> None:
    refusal = method.refusal(equation, durations)
    if equation.blocks and not isinstance(method, Galerkin | Dense):
        refusal = (
            f"{method.name} measures its error against all of X, and so cannot keep tol for the "
            "positions and the velocities of a second-order model apart; leave the method out, or "
            'use "galerkin" or "dense"'
        )
    if refusal and (equation.varies or not _stays_at_start(equation, durations)):
        raise InputError(refusal)


def _stays_at_start(equation: Equation, durations: Vector) -> bool:
    # A source that varies may be zero at t0 only.
    has_data = equation.varies or equation.forcing.core.size or equation.start.core.size
    must_stabilise = isinstance(equation, Riccati) and durations[-1] == np.inf
    return durations[-1] == 0 or not (has_data or must_stabilise)


def _candidates(settings: Method | None, task: Task) -> list[tuple[str, Solver]]:
    """Return the methods to try in turn, by name."""
    equation = task.equation
    is_whole = equation.varies or max(equation.shape) <= DENSE_IS_FASTER
    name = (settings or (Dense if is_whole else Galerkin)).name
    if _stays_at_start(equation, task.times):
        return [(name, _constant)]
    if isinstance(equation, Riccati):
        return [riccati.candidate(settings, equation)]
    if equation.blocks and name == Galerkin.name:
        return [(name, partial(solve_in_stretches, (settings or Galerkin())._solve))]
    if settings is None:
        return varying_candidates(task) if equation.varies else constant_candidates(task, task.tol)
    return [(name, settings._solve)]


def _first_to_finish(candidates: list[tuple[str, Solver]], task: Task, times: Vector) -> Solution:
    """Return the result of the first method that does not give up, or raise the last one's error.

    A method that gives up may hand over its `Trajectory` so far, which becomes the best result.
    """
    (name, solver), *others = candidates
    try:
        return _solution(name, solver(task), task, times)
    except ConvergenceError as error:
        if not others and isinstance(error.solution, Trajectory):
            error.solution = _solution(name, error.solution, task, times)
        if not others:
            raise
    return _first_to_finish(others, task, times)


def _constant(task: Task) -> Trajectory:
    """Return X0 for all time: for t0 alone, or for an equation whose data are zero."""
    X0, errors = task.equation.start, np.zeros(len(task.times))
    rates = np.zeros(len(X0.core))
    flow = Modal(rates, rates, 0 * X0.core, X0.core)
    between = Accuracy(task.times, errors, errors, 0.0, monotone=True)
    return Trajectory(X0.left, X0.right, flow, task.times, errors, between, certified=True)


def _solution(name: str, trajectory: Trajectory, task: Task, times: Vector) -> Solution:
    equation, tracker = task.equation, task.tracker
    dimension = max(trajectory.left.shape[1], trajectory.right.shape[1])
    counts = tracker.factorizations, tracker.solves, tracker.steps, trajectory.certified
    report = Report(name, dimension, tracker.seconds(), dict(tracker.phases), *counts)
    report = tracker.comm.bcast(report)
    return Solution(trajectory, times, equation.t0, task.tol, equation.start.norm(), report)


def _after_jump(solution: Solution, slip: float) -> Solution:
    """Return a solution whose estimates count the relative error of making X0 consistent."""
    path = solution._trajectory
    between = path.between and replace(path.between, errors=path.between.errors + slip)
    blurred = "rounding errors blur what is left of X0 after its jump to the constraints"
    if slip > path.errors.max():
        path = replace(path, obstacle=blurred)
    return solution._with(replace(path, errors=path.errors + slip, between=between))


def _shortfall(solution: Solution, varies: bool) -> ConvergenceError:
    errors, report, path = solution.error_estimates, solution.report, solution._trajectory
    worst = int(errors.argmax())
    where = f"at t = {solution.times[worst]:g}"
    try:
        solution(solution.times[worst])
    except ConvergenceError as overflow:
        message = f"{path.cause}; ask for earlier times" if path.cause else str(overflow)
        return ConvergenceError(message, solution)
    is_best = varies or report.method in ("galerkin", "dense")
    remedy = "raise tol" if is_best else 'try method="galerkin"'
    cause = f", and {reason}" if (reason := path.obstacle or path.cause) else ""
    return ConvergenceError(
        f"{report.method} did not reach tol = {solution.tol:.1e}: {where} the estimated error is "
        f"{errors[worst]:.1e}, with a space of dimension {report.dimension}{cause}; {remedy}, "
        "or take the error's .solution as it is",
        solution,
    )
