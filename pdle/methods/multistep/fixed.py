"""BDF with equal steps: the paper's scheme. All is collective."""

import math
from dataclasses import replace

import numpy as np

from pdle.dense.arrays import EPS, Matrix
from pdle.equations.solution import Trajectory
from pdle.errors import InputError
from pdle.methods.multistep.frame import padded
from pdle.methods.multistep.history import History, lagrange
from pdle.methods.multistep.march import STAGE, March
from pdle.methods.task import Task

MOST_STEPS = 1_000_000
"""More equal steps than this are refused, unless -bdf_max_steps says otherwise."""

SLACK = 1e-2
"""The share of the march's `tol` that ADI and compression may lose in a step."""


def run_evenly(task: Task, order: int, step: float) -> Trajectory:
    """Return the formula's values, whose errors are yet to be measured."""
    # The formula may well beat `tol`, and what it reaches is to show in the result.
    with March(replace(task, tol=task.tol / 10_000), task.tracker.resume(STAGE)) as march:
        _require_workable(march, step)
        _march(march, order, step)
    return march.snapshots.trajectory()


def _march(march: March, order: int, step: float) -> None:
    """Deliver all requested times. If the coefficients vary, each leg is a run of its own."""
    varies = march.task.equation.varies
    march.deliver(order)
    while not march.is_done:
        begin, end = march.leg
        h = (end - begin) / math.ceil((end - begin) / step * (1 - 1e-12)) if varies else step
        t = begin + (round((march.t - begin) / h) + 1) * h
        t = end if abs(t - end) < 1e-6 * h else t
        if len(march.history) >= order:
            core = _step(march, march.history, t, order)
        else:
            while not march.is_done and march.due < t * (1 - 4 * EPS):
                march.keep(_extrapolate(march, march.due, order))
            if march.is_done:
                return
            core = _extrapolate(march, t, order)
        march.accept(t, core, order + 1, _share(march) * march.scale)
        march.deliver(order)
        if t == end:
            march.history.forget()
        march.report(math.nan, dict)


def _extrapolate(march: March, t: float, order: int) -> Matrix:
    """Return X(t) from the present X alone, with an error of a higher order than BDF leaves.

    Implicit Euler in 1, 2, ... parts is extrapolated to parts of length zero.
    """
    counts, ends = np.arange(1, order + 1), []
    for count in counts:
        parts = History([march.t], march.history.cores[:1])
        for s in np.linspace(march.t, t, count + 1)[1:]:
            parts.push(s, _step(march, parts, s, 1, 2.0**-order), 3)
        ends.append(parts.cores[0])
    ends = [padded(core, march.frame.dimension) for core in ends]
    changes = np.array(ends) - ends[-1]
    return ends[-1] + np.tensordot(lagrange(1 / counts, 0.0), changes, 1)


def _step(march: March, history: History, t: float, order: int, care: float = 1.0) -> Matrix:
    field = march.field(t)
    scale = max(march.scale, march.source_scale(field, t - march.t))
    core = march.solve(field, history, t, order, max(care * _share(march), EPS) * scale)
    if core is None:
        raise march.halt(
            "ADI does not converge, as when X grows too fast for the step",
            "take a smaller step, or leave it out",
        )
    return core


def _share(march: March) -> float:
    return max(SLACK * march.task.tol, 4 * EPS)


def _require_workable(march: March, step: float) -> None:
    span, most = march.task.times[-1], march.step_limit(MOST_STEPS)
    if span > most * step:
        raise InputError(
            f"step = {step:g} would take {span / step:.3g} steps, and the limit is {most}; take a "
            f"larger step, leave it out, or raise -{march.task.prefix}bdf_max_steps"
        )
    if march.task.equation.varies:
        return
    rate = march.fastest_growth(march.field(0.0))
    if rate * min(step, span) > 0.9:
        raise InputError(
            f"X may grow at the rate {rate:.3g}, which step = {step:g} cannot follow; take a step "
            f"below {0.9 / rate:.3g}, or leave it out"
        )
