"""The early times of a second-order model, on a space of their own. All is collective.

The block of q grows like t³, and each column of a basis mixes q and q'. So a space that holds the
slow modes of the late times buries the early q in the rounding errors of q'. One for the early
times alone holds no such modes, and is small.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from pdle.dense.arrays import Matrix, Vector
from pdle.dense.flow import Samples
from pdle.equations.trajectory import Trajectory
from pdle.krylov.loop import Obstacle
from pdle.methods.default import Solver
from pdle.methods.task import Task
from pdle.parallel.block import Basis
from pdle.parallel.collective import decide
from pdle.parallel.memory import memory_per_rank

EARLY = 1 / 8
"""An error that is largest after this share of the horizon is not put down to its length."""


def solve_in_stretches(solver: Solver, task: Task) -> Trajectory:
    """Return the result of a solver, or if that fails early on, one result a stretch of times."""
    whole = solver(task)
    with task.tracker.unsaved():
        stretches = _stretches(solver, task, whole)
    if len(stretches) < 2:
        return whole
    width = sum(path.left.shape[1] for path in stretches)
    entries = 2 * width * (len(task.times) * width + whole.left.layout.n // task.equation.comm.size)
    if entries * task.equation.dtype.itemsize > memory_per_rank(task.equation.comm):
        return whole
    return _joined(stretches)


def _stretches(solver: Solver, task: Task, path: Trajectory) -> list[Trajectory]:
    """Return results that are within `tol` on successive times, or none if some time has none."""
    times = task.times
    is_met = path.errors <= task.tol
    if is_met.all():
        return [path]
    finite = times[(times > 0) & (times < np.inf)]
    is_rounding = path.obstacle == Obstacle.ROUNDING.value and path.errors.max() < np.inf
    if not (is_rounding and 0 < times[path.errors.argmax()] < EARLY * times[-1]):
        return []
    is_early = times <= max(np.sqrt(finite[0]) * np.sqrt(finite[-1]), finite[0])

    def apart(chosen: Vector) -> list[Trajectory]:
        if is_met[chosen].all():
            return [replace(path, durations=times[chosen], errors=path.errors[chosen])]
        part = replace(task, times=times[chosen])
        return _stretches(solver, part, solver(part))

    early = apart(is_early)
    late = early and apart(~is_early)
    return late and early + late


def _joined(paths: list[Trajectory]) -> Trajectory:
    """Return the values at the requested times, on the bases side by side."""
    distinct = list({id(path.left): path for path in paths}.values())
    zeros, layout = [np.zeros((p.left.shape[1],) * 2) for p in distinct], paths[0].left.layout

    def core(path: Trajectory, t: float) -> Matrix:
        pairs = zip(distinct, zeros, strict=True)
        return block_diag(*(path.flow.at(t) if p.left is path.left else O for p, O in pairs))

    cores = decide(layout.comm, lambda: np.array([core(p, t) for p in paths for t in p.durations]))
    times = np.concatenate([path.durations for path in paths])
    errors = np.concatenate([path.errors for path in paths])
    V = Basis(np.hstack([path.left.local for path in distinct]), layout)
    certified = all(path.certified for path in paths)
    return Trajectory(V, V, Samples(times, cores), times, errors, certified=certified)
