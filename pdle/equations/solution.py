"""The result of a solve."""

import os
from typing import Any

import numpy as np

from pdle.dense.arguments import as_real
from pdle.dense.arrays import Matrix, Vector, estimate_norm
from pdle.equations.trajectory import Report, Trajectory
from pdle.errors import ConvergenceError, InputError
from pdle.parallel import inputs
from pdle.parallel.block import Wide
from pdle.parallel.collective import decide, require_same, together
from pdle.parallel.lowrank import LowRank
from pdle.parallel.startup import one_thread


class Solution:
    """X(t) at the requested `times`, with the `error_estimates` there on the scale of `tol`."""

    _outputs: Wide | None = None
    """The C of the model whose covariance this is."""

    def __init__(
        self,
        trajectory: Trajectory,
        times: Vector,
        t0: float,
        tol: float,
        initial_norm: float,
        report: Report,
    ) -> None:
        self._trajectory, self._initial_norm = trajectory, initial_norm
        self.times, self.t0, self.tol, self.report = times, t0, tol, report
        self.error_estimates = trajectory.errors[np.searchsorted(trajectory.durations, times - t0)]
        self.times.flags.writeable = self.error_estimates.flags.writeable = False

    def __repr__(self) -> str:
        warning = f"; {self._shortfall}" if self._shortfall else ""
        count = len(self.times)
        return f"<Solution by {self.report.method} at {count} time{'s' * (count > 1)}{warning}>"

    def __call__(self, t: float) -> LowRank:
        """Return X(t), for a requested t or, where the method allows, one between. Collective."""
        return self._evaluate(t)[0]

    def trace(self) -> Vector:
        """Return the trace of X at each of the `times`. Collective."""
        return np.array([self(t).trace() for t in self.times])

    @one_thread
    def observe(self, C: Any) -> Matrix:
        """Return C X Cᴴ at each of the `times`, in an array of shape (times, p, p). Collective."""
        observed = self(self.times[0])._observer(C)
        return np.array([observed(self(t)) for t in self.times])

    @one_thread
    def plot(self, C: Any = None) -> Any:
        """Return a Matplotlib figure on the first rank, and None on the others. Collective.

        It shows the variances of C x too. For `model.controllability()`, C defaults to the model's.
        """
        from pdle.equations.summary import summarise

        left, outputs = self._trajectory.left, self._outputs
        comm = inputs.home(None, X=left, C=C)
        if C is not None and self._trajectory.right is not left:
            raise InputError("only the solution of a Lyapunov equation has variances; leave C out")
        if C is not None:
            outputs = Wide(inputs.adjoint_columns(C, "C", ("X", left.layout)))
        summary, picture = summarise(self, self.times, outputs=outputs), None
        with together(comm):
            if comm.rank == 0:
                from pdle.plots.solution import figure  # Matplotlib is slow to import

                picture = figure(
                    summary, f"X(t), {inputs.size(summary.shape)}, by {self.report.method}"
                )
        return picture

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one HDF5 file, which `pdle.load` reads on any number of ranks. Collective.

        An earlier file at `path` is replaced only by a whole new one.
        """
        from pdle.equations import archive  # h5py is slow to import

        parts = self._trajectory, self.times, self.t0, self.tol, self._initial_norm, self.report
        archive.write(path, archive.Contents(*parts), self.error_estimates)

    def _with(self, trajectory: Trajectory) -> "Solution":
        """Return the solution of the same call that has another trajectory."""
        return Solution(trajectory, self.times, self.t0, self.tol, self._initial_norm, self.report)

    @property
    def _shortfall(self) -> str | None:
        """What to say of a result whose estimates are not all within `tol`."""
        missed = np.count_nonzero(~(self.error_estimates <= self.tol))
        if not missed:
            return None
        return (
            f"the tolerance {self.tol:g} was not reached at {missed} of {len(self.times)} times, "
            f"with estimated errors up to {self.error_estimates.max():.1e}"
        )

    @one_thread
    def _evaluate(self, t: float) -> tuple[LowRank, float]:
        """Return X(t) and its estimated error. Collective."""
        path = self._trajectory
        comm = path.left.layout.comm
        t = t[()] if isinstance(t, np.ndarray) else t
        require_same(comm, "t", as_real(t))
        if np.isnan(as_real(t)):
            raise InputError(f"a solution takes one real time, not {t!r}")
        index = self._index(float(t))
        duration = float(t if index is None else self.times[index]) - self.t0
        if index is None:
            self._require_between(float(t))
        error = self.tol if index is None else self.error_estimates[index]
        floor = self._initial_norm if duration < np.inf else 0.0
        X = path.at(duration, (max(self.tol, error), floor))
        if X is None:
            raise ConvergenceError(f"X({t:g}) overflows double precision; ask for an earlier time")
        return X, float(self._error_between(float(t), X) if index is None else error)

    def _index(self, t: float) -> int | None:
        """Return the place of t among the requested times, if it is one to twelve digits."""
        exact = np.flatnonzero(self.times == t)
        if exact.size or not np.isfinite(t):
            return int(exact[0]) if exact.size else None
        nearest = int(np.abs(self.times - t).argmin())
        gap = abs(self.times[nearest] - t)
        # With a large t0, twelve digits can span other times, which the flow can tell apart.
        is_other = gap > max(1e-12 * (t - self.t0), 4 * np.spacing(abs(t)))
        if is_other and self._trajectory.between is not None and self._is_inside(t):
            return None
        return nearest if gap <= 1e-12 * abs(t) else None

    def _is_inside(self, t: float) -> bool:
        finite = self.times[np.isfinite(self.times)]
        return bool(finite.size) and finite.min() < t < finite.max()

    def _require_between(self, t: float) -> None:
        if self._trajectory.between is None:
            raise InputError(
                f"t = {t:g} was not requested, and this {self.report.method} solution holds the "
                "requested times only; add it to times"
            )
        if not self._is_inside(t):
            raise InputError(
                f"t = {t:g} is not between the finite times that were requested; add it to times"
            )

    def _error_between(self, t: float, X: LowRank) -> float:
        path = self._trajectory
        assert path.between is not None

        def norm(_: float) -> float:
            product = (path.left.triangle, X.core, path.right.triangle)
            return decide(path.left.layout.comm, lambda: estimate_norm([product]))

        error = path.between.at(t - self.t0, norm)
        if error > self.tol:
            raise ConvergenceError(
                f"between the requested times, at t = {t:g}, the estimated error is {error:.1e} "
                f"and tol is {self.tol:.1e}; add t to times and solve again",
                self,
            )
        return error


def load(path: Any, *, comm: Any = None) -> Solution:
    """Return the solution that `Solution.save` wrote, on any number of ranks. Collective."""
    from pdle.equations import archive  # h5py is slow to import

    return Solution(*archive.read(path, comm))
