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

from pdle.dense.accuracy import Accuracy, check_times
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
    if known is None or not is_near or (equation.blocks and not equation.start.core.size):
        return path
    at_times, as_requested = _at_times(task, path), _as_requested(task, path)
    checks = len(known.times)

    def on_the_grid_too(second: Trajectory) -> Vector:
        errors = _distances(path, second, known.times, known.scales)
        near = at_times(replace(known, errors=errors))
        return np.r_[errors, np.maximum(near, as_requested(second))]

    if equation.blocks:  # q' may pass through zero at every time of the grid
        between, found = known, _measured(task, as_requested, len(path.errors))
    else:
        on_grid, found = np.split(
            _measured(task, on_the_grid_too, checks + len(path.errors)), [checks]
        )
        between = replace(known, errors=np.minimum(known.errors, common + on_grid))
    errors = at_times(replace(known, errors=np.full(checks, common))) + found
    # Both may have missed a mode that is fed at the level of rounding, so this certifies nothing.
    lowered = replace(
        path, errors=np.minimum(path.errors, errors), between=between, certified=False
    )
    return lowered if lowered.errors.max() <= tol else path


def _measured(task: Task, distances: Callable[[Trajectory], Vector], size: int) -> Vector:
    """Return the errors that so many `distances` to other projections stand for."""
    equation, tol, trials = task.equation, task.tol, count(1)

    def deviation(perturb: Jitter) -> Vector:
        variant, errors = Variant(perturb, 1 + next(trials) / 8), np.full(size, np.inf)
        with task.tracker.unsaved(), suppress(ConvergenceError):  # the first result must survive
            projection = DifferentialProjection(equation, task.pencils, task.times, variant=variant)
            projection.seed()
            errors = distances(projection.solve(tol))
        # Every trial counts at least 4 times, so more of them would not help.
        return errors if errors.max() <= tol / 8 else errors + np.inf

    return rounding_error(deviation, tol, max(equation.shape))


def _as_requested(task: Task, first: Trajectory) -> Callable[[Trajectory], Vector]:
    """Return the function that gives a distance at the requested times, in X and in its blocks."""
    layout, times, V = first.left.layout, first.durations, first.left.local
    masks = task.equation.blocks
    roots = [(gram_root(first.left.gram), gram_root(first.right.gram))]
    roots += [(gram_root(layout.inner(V, V * rows[:, None])),) * 2 for rows in masks]
    grid = times
    if masks:  # a block counts against its largest norm so far
        grid = np.union1d([0, *times], check_times(times, 1 / (task.pencils[0].rate or 1)))
    floors = np.where(times < np.inf, task.equation.start.norm(), task.equation.steady_floor())

    def scales() -> Matrix:
        cores = map(first.flow.at, grid)
        norms = np.array([[estimate_norm([(L, Y, R)]) for L, R in roots] for Y in cores])
        places = np.searchsorted(grid, times)
        peaks = np.maximum.accumulate(norms)[places]
        peaks[times == 0] = np.inf  # a block of X0 may be zero
        return np.c_[np.maximum(norms[places, 0], floors), peaks[:, 1:]].T

    sizes = decide(layout.comm, scales)

    def distances(second: Trajectory) -> Vector:
        parts = zip(sizes, [None, *masks], strict=True)
        return np.max([_distances(first, second, times, *part) for part in parts], axis=0)

    return distances


def _at_times(task: Task, path: Trajectory) -> Callable[[Accuracy], Vector]:
    """Return the function that gives the errors at the requested times from an accuracy."""
    L, R, comm = gram_root(path.left.gram), gram_root(path.right.gram), path.left.layout.comm
    norm = cache(lambda t: estimate_norm([(L, path.flow.at(t), R)]))
    floor = task.equation.steady_floor()
    return lambda accuracy: decide(
        comm, lambda: np.array([accuracy.at(t, norm, floor) for t in path.durations])
    )


def _distances(
    first: Trajectory, second: Trajectory, times: Vector, scales: Vector, rows: Vector | None = None
) -> Vector:
    """Estimate the difference's 2-norm over the `scales`, in the diagonal block of any `rows`."""
    layout, mask = first.left.layout, 1 if rows is None else rows[:, None]
    S = mask * first.right.layout.random(PROBES, seed=11) / np.sqrt(PROBES)
    seen = {path: path.right.layout.inner(path.right.local, S) for path in (first, second)}

    def image(path: Trajectory, t: float) -> Matrix:
        return path.left.local @ decide(layout.comm, lambda: path.flow.at(t) @ seen[path])

    distances = []
    for t, scale in zip(times, scales, strict=True):
        with np.errstate(all="ignore"):
            D = mask * (image(first, t) - image(second, t)) / (scale or 1)
            distances.append(np.sqrt(estimate_norm([(None, layout.inner(D, D), None)])))
    return layout.comm.bcast(ratio(np.array(distances), scales > 0))
