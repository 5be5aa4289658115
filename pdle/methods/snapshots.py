"""Results that come one time after another, each with its own factors, merged into one."""

import numpy as np

from pdle.dense.arrays import EPS, Matrix, adjoint, hermitian_part, largest, ratio
from pdle.dense.flow import Samples
from pdle.equations.trajectory import Trajectory
from pdle.methods.task import Task
from pdle.parallel.block import Basis, Block
from pdle.parallel.collective import decide
from pdle.parallel.compression import compressed, widened
from pdle.parallel.lowrank import LowRank
from pdle.runtime import stages


class Snapshots:
    """X at the task's times so far, as a small core each in one orthonormal basis a side.

    `len` counts the times so far. Every other method is collective.
    """

    def __init__(self, task: Task) -> None:
        self._task = task
        layouts = [pencil.layout for pencil in task.pencils]
        self._layouts = layouts[:1] if task.equation.is_lyapunov else layouts
        self._bases = [np.zeros((layout.count, 0)) for layout in self._layouts]
        self._cores: list[Matrix] = []
        self._errors: list[float] = []

    def __len__(self) -> int:
        return len(self._cores)

    def add(self, X: LowRank, error: float) -> None:
        """Keep X for the next of the task's times, with its `error` on the scale of `tol`.

        Merging drops at most a hundredth of `tol`, or rounding errors, and adds that to the error.
        An X that is not finite is kept as an overflow.
        """
        task = self._task
        floor = task.equation.start.norm() if task.times[len(self)] < np.inf else 0.0
        share = max(task.tol / 300, 16 * EPS)
        X, lost = compressed(X, share * floor, share)
        if lost == np.inf:
            self._keep(np.full((1, 1), np.nan), np.inf)
            return
        weights = X.core.diagonal()
        scale = max(largest(weights), floor)
        factors, coordinates = (X.left.local, X.right.local), []
        for side, layout in enumerate(self._layouts):
            weighted = factors[side] * (weights / (scale or 1.0))
            self._bases[side], outside = widened(self._bases[side], weighted, layout, share)
            lost += outside * scale * 2 / len(self._layouts)
        for side in (0, -1):
            coordinates.append(self._layouts[side].inner(self._bases[side], factors[side]))
        core = decide(X.layout.comm, lambda: (coordinates[0] * weights) @ adjoint(coordinates[1]))
        core = hermitian_part(core) if task.equation.is_lyapunov else core
        self._keep(core, error + float(ratio(lost, scale)))

    def trajectory(self) -> Trajectory:
        """Return the result. Times that were never reached hold zero, with an infinite error."""
        times = self._task.times
        errors = np.full(len(times), np.inf)
        errors[: len(self)] = self._errors
        # An overflow needs an entry to stand in, even where all else is zero.
        bases = [
            Basis(Q if Q.shape[1] else np.eye(layout.count, 1, layout.mine.start), layout)
            for Q, layout in zip(self._bases, self._layouts, strict=True)
        ]
        return Trajectory(
            bases[0], bases[-1], Samples(times, self._stacked(len(times))), times, errors
        )

    def state(self) -> stages.Snapshots:
        """Return what a checkpoint must hold."""
        left, *others = map(Block, self._bases, self._layouts)
        right = others[0] if others else None
        cores, errors = self._stacked(len(self)), np.array(self._errors, float)
        return stages.Snapshots(left=left, right=right, cores=cores, errors=errors)

    def restore(self, saved: stages.Snapshots) -> None:
        """Go on from a `state()`, which may come in another layout."""
        pairs = zip(self._layouts, (saved.left, saved.right or saved.left), strict=False)
        self._bases = [layout.adopt(Q.local, Q.layout) for layout, Q in pairs]
        self._cores, self._errors = list(saved.cores), saved.errors.tolist()

    def _keep(self, core: Matrix, error: float) -> None:
        self._cores.append(core)
        self._errors.append(error)

    def _stacked(self, count: int) -> Matrix:
        """Return `count` cores, each padded with zeros for the columns that came after it."""
        widths = [max(self._bases[side].shape[1], 1) for side in (0, -1)]
        cores = np.zeros((count, *widths), np.result_type(float, *{Y.dtype for Y in self._cores}))
        for padded, Y in zip(cores, self._cores, strict=False):
            padded[: Y.shape[0], : Y.shape[1]] = Y
        return cores
