"""A projection's rounding errors, measured by projecting again. All is collective.

The estimate from the residual takes every rounding error to be in resonance, and may be a thousand
times too large. A second projection, with other poles and other last digits in the data, has
rounding errors of its own. So its distance shows those of the first, as for a dense formula.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import count

import numpy as np

from pdle.dense.accuracy import Accuracy
from pdle.dense.arrays import EPS, Matrix, Vector, estimate_norm, gram_root, ratio
from pdle.dense.rounding import Jitter, rounding_error
from pdle.equations.trajectory import Trajectory
from pdle.errors import ConvergenceError
from pdle.krylov.differential import DifferentialProjection
from pdle.krylov.projection import Variant
from pdle.methods.task import Task
from pdle.parallel.collective import decide

MOST_EXCESS = 1e3**2
"""Past this many times `tol`, not even the second-order term can be that far overstated."""

PROBES = 16
"""So many Gaussian probes show under a third of a norm less than once in 10⁵ times."""


def repeated(task: Task, path: Trajectory, common: float) -> Trajectory:
    """Return a result that rounding kept from `tol`, with lower errors if repetitions show them.

    `common` bounds the errors that all repetitions might share.
    """
    known, equation, tol = path.between, task.equation, task.tol
    is_near = 100 * EPS < tol < path.errors.max() <= MOST_EXCESS * tol and common <= tol / 2
    if known is None or equation.blocks or not is_near:
        return path
    at_times, trials = _at_times(path), count(1)

    def deviation(perturb: Jitter) -> Vector:
        variant = Variant(perturb, 1 + next(trials) / 8)
        errors = np.full(len(known.errors), np.inf)
        with task.tracker.unsaved(), suppress(ConvergenceError):  # the first result must survive
            projection = DifferentialProjection(equation, task.pencils, task.times, variant=variant)
            projection.seed()
            errors = _distances(path, projection.solve(tol), known)
        errors = np.r_[errors, at_times(replace(known, errors=errors))]
        # Every trial counts at least 4 times, so more of them would not help.
        return errors if errors.max() <= tol / 8 else errors + np.inf

    found = rounding_error(deviation, tol, max(equation.shape))[: len(known.errors)]
    between = replace(known, errors=np.minimum(known.errors, common + found))
    errors = np.minimum(path.errors, at_times(between))
    # Both may have missed a mode that is fed at the level of rounding, so this certifies nothing.
    lowered = replace(path, errors=errors, between=between, certified=False)
    return lowered if errors.max() <= tol else path


def _at_times(path: Trajectory) -> Callable[[Accuracy], Vector]:
    """Return the function that gives the errors at the requested times from an accuracy."""
    L, R, comm = gram_root(path.left.gram), gram_root(path.right.gram), path.left.layout.comm
    norm = cache(lambda t: estimate_norm([(L, path.flow.at(t), R)]))
    return lambda accuracy: decide(
        comm, lambda: np.array([accuracy.at(t, norm) for t in path.durations])
    )


def _distances(first: Trajectory, second: Trajectory, known: Accuracy) -> Vector:
    """Estimate the 2-norm of the difference at the `known` times, relative to their scales."""
    layout, S = first.left.layout, first.right.layout.random(PROBES, seed=11) / np.sqrt(PROBES)
    seen = {path: path.right.layout.inner(path.right.local, S) for path in (first, second)}

    def image(path: Trajectory, t: float) -> Matrix:
        return path.left.local @ decide(layout.comm, lambda: path.flow.at(t) @ seen[path])

    distances = []
    for t, scale in zip(known.times, known.scales, strict=True):
        with np.errstate(all="ignore"):
            D = (image(first, t) - image(second, t)) / (scale or 1)
            distances.append(np.sqrt(estimate_norm([(None, layout.inner(D, D), None)])))
    return layout.comm.bcast(ratio(np.array(distances), known.scales > 0))
