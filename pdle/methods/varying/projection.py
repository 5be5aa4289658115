"""A large time-varying equation, projected on one space a side for all times. All is collective.

A sweep solves the small equation by the transition-matrix theorem. Its residual at a time s,
carried to the next requested time, shows how large the error is and which directions the space
lacks. They come from (σM(s) − A(s))⁻¹, where 1/σ is about the time that is left, so this is a
rational Krylov space whose poles and matrices follow the solution.
"""

from dataclasses import replace

import numpy as np

from pdle.dense.arrays import Vector
from pdle.dense.flow import Samples
from pdle.equations.solution import Trajectory
from pdle.errors import ConvergenceError
from pdle.methods.task import Task
from pdle.methods.varying.instants import first_tolerance
from pdle.methods.varying.sweeps import Plan, Projected, Sweep
from pdle.parallel.block import Basis

FEW_TIMES = 4
"""The space is built for this many of the times first, since the others seldom need more."""


def solve_projected(task: Task) -> Trajectory:
    """Return X at the task's times, from spaces that grow until `tol` holds or rounding stops them.

    If anything else does, that is a `ConvergenceError`.
    """
    with task.equation.at(task.equation.t0 + task.times[-1]).pencils(task.prefix, task.tracker):
        pass  # refuses a mass matrix that has become singular, which its projection need not show
    projection, times = Projected(task), task.times
    if len(times) > 2 * FEW_TIMES and not projection.plan.is_rehearsed:
        chosen = np.linspace(int(times[0] == 0), len(times) - 1, FEW_TIMES).astype(int)
        _converge(projection, replace(task, times=times[chosen]))
        projection.plan, projection.last = Plan(is_rehearsed=True), None
    sweep, errors = _converge(projection, task)
    bases = [Basis(arm.V, arm.layout, gram=np.eye(arm.V.shape[1])) for arm in projection.arms]
    result = Trajectory(bases[0], bases[-1], Samples(times, np.array(sweep.cores)), times, errors)
    if errors.max() > task.tol and projection.is_full:
        raise ConvergenceError(
            f"the estimated error is {errors.max():.1e} with a space of dimension "
            f"{projection.dimension}, so X is not of low rank over all these times; raise tol, or "
            "solve over shorter times and go on with X0 and t0",
            result,
        )
    return result


def _converge(projection: Projected, task: Task) -> tuple[Sweep, Vector]:
    """Sweep until the errors are within `tol`, or the spaces or rounding allow no better."""
    tol, plan, history = task.tol, projection.plan, projection.plan.history
    while True:
        # A space that is still far off needs no accurate steps.
        aim = max(tol, projection.estimate / 1000)
        sweep = projection.sweep(task.times, first_tolerance(plan.share * aim, task.times), aim)
        if sweep is None:
            projection.last = None
            continue
        errors = sweep.stepping + projection.errors(sweep)
        task.tracker.progress("projection", projection.dimension, errors.max())
        if errors.max() <= tol:
            return sweep, errors
        if sweep.stepping.max() > aim / 2:
            plan.share = max(plan.share * aim / (10 * sweep.stepping.max()), 1e-15 / tol)
        history.append((sweep.residual + sweep.stepping).max())
        stalls = len(history) > 3 and min(history[-3:]) > min(history[:-3]) / 2
        if projection.is_full or (stalls and history[-1] < 1e-6):
            return sweep, errors
        grew = sum(arm.grow(tol / 100) for arm in projection.arms)
        if not grew and (stalls or history[-1] <= tol):
            return sweep, sweep.stepping + sweep.residual  # the spaces are invariant
        projection.last = sweep
