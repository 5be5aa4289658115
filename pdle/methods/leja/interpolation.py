"""The course of a run: some cycles to size X up, as many as the bound asks for, and rounding."""

from collections.abc import Callable

import numpy as np

from pdle.dense.arrays import EPS, Matrix, Vector, largest
from pdle.dense.kronecker import KroneckerModal
from pdle.equations.trajectory import Trajectory
from pdle.errors import ConvergenceError
from pdle.krylov.loop import Obstacle
from pdle.methods.leja import formula, rounding
from pdle.methods.leja.bound import Bound, Grid, Loads, Motion, least_norms
from pdle.methods.leja.interval import Interval, intervals
from pdle.methods.leja.newton import NewtonBasis, columns_of
from pdle.methods.leja.points import LejaPoints
from pdle.methods.task import Task
from pdle.parallel.block import Basis
from pdle.parallel.collective import decide
from pdle.parallel.memory import gigabytes, memory_per_rank
from pdle.pencils.pencil import EXACT
from pdle.runtime import stages

PILOTS = (1e-4, 1e-7, 1e-11, 1e-16)
"""The δ at which the size of X is looked for, until it stands out from the error."""

INEXACT = 1e-3
"""The share of `tol` that an iterative solve may leave in its residual."""

LARGEST_EXPONENT = 700.0

REMEDY = 'leave the method out, or use "galerkin"'


class Interpolation:
    """The bases of an equation's distinct sides, for the source and X0. All is collective."""

    def __init__(self, task: Task) -> None:
        self.task, equation, T = task, task.equation, float(task.times[-1])
        saved = task.tracker.resume(stages.LEJA)
        self._ends = ends = (
            [Interval(*row) for row in saved.intervals] if saved else intervals(*task.pencils, T)
        )
        omega = (ends[0].highest + ends[-1].highest) / 2
        unit, fastest = max(-omega, 1 / T), max(end.highest - end.lowest for end in ends)
        last = task.times[task.times < np.inf].max(initial=0)
        if not (EPS * fastest < unit < np.inf and 2 * omega * last < LARGEST_EXPONENT):
            raise ConvergenceError(
                "leja cannot span these times, over which the modes grow or differ by more than "
                f"double precision holds; {REMEDY}"
            )
        floor, monotone = equation.start.norm(), equation.is_monotone
        grid = task.times, omega, unit, max(fastest, unit), floor, monotone
        self.grid = decide(equation.comm, Grid.of, *grid)
        if saved is None:
            self._begin(unit, max(fastest / unit, 1.0))
            return
        sides = zip(task.pencils, ends, saved.sides, strict=False)
        self.bases = [NewtonBasis.restored(p, end.highest, unit, side) for p, end, side in sides]
        self._loads = [Loads(int(inputs), *sizes) for inputs, *sizes in saved.loads]
        self._c, self._d = saved.c, saved.d

    def solve(self, tol: float) -> Trajectory:
        """Return the trajectory within `tol`, or as near as rounding allows."""
        tracker, grid, comm = self.task.tracker, self.grid, self.task.equation.comm
        bound, norms = self._pilot(tol)
        # Rounding mostly comes to a fiftieth of εR. More cycles cannot follow once it is measured.
        is_tight = EPS * max(basis.points.R for basis in self.bases) > 4 * tol
        cycles = decide(comm, self._cycles_for, (0.1 if is_tight else 0.75) * tol, bound, norms)
        self._extend(cycles, tol, lambda done: self._worst(bound.truncation(done), norms))

        with tracker.phase("interpolate"):
            U = [formula.to_lagrange(basis) for basis in self.bases]
        flow = formula.core(self.bases, cycles, self._c, self._d)
        with tracker.phase("rounding"):
            bounds = bound.truncation(cycles) + self._rounding(bound, U, flow)
        between, errors = decide(comm, grid.accuracy, bounds, norms)
        V = [Basis(columns_of(u), b.pencil.layout) for u, b in zip(U, self.bases, strict=True)]
        tracker.progress("leja", max(basis.shape[1] for basis in V), errors.max())
        obstacle = Obstacle.ROUNDING.value
        return Trajectory(V[0], V[-1], flow, grid.asked, errors, between, True, obstacle)

    def dimension(self, tol: float) -> int:
        """Return about the fewest columns that can keep `tol`. Not collective."""
        delta = tol if self.grid.times[0] < np.inf else np.sqrt(tol)
        return max(b.steps(b.points.cycles_for(delta)) for b in self.bases) * len(self._c)

    def release(self) -> None:
        """Free the factorisations at the poles."""
        for basis in self.bases:
            basis.release()

    def _begin(self, unit: float, widest: float) -> None:
        """Load the bases. The columns carry the roots of the weights, and U is of order one."""
        equation, ends = self.task.equation, self._ends
        c, d = (X.core.diagonal() for X in (equation.forcing, equation.start))
        gain = largest(c) * ends[0].stretch ** 2 * ends[-1].stretch ** 2
        self._c = np.r_[np.sign(c) * gain, 0 * d]
        self._d = np.r_[0 * c, np.sign(d) * largest(d)]
        self.bases, self._loads = [], []
        for pencil, end, side in zip(self.task.pencils, ends, ("left", "right"), strict=False):
            G = getattr(equation.forcing, side).local * np.sqrt(abs(c) / largest(c))
            Z = getattr(equation.start, side).local * np.sqrt(abs(d) / largest(d))
            MZ, R = pencil.apply_M(Z), max((end.highest - end.lowest) / unit, 1.0)
            points = decide(equation.comm, LejaPoints.on, R, widest, pencil.teams)
            B = np.hstack([G / end.stretch**2, MZ])
            self.bases.append(NewtonBasis(pencil, B, end.highest, unit, points))
            start = np.sqrt(abs(pencil.layout.sum(np.vdot(Z, MZ))))
            self._loads.append(Loads(len(c), start, end.stretch))

    def _state(self) -> stages.Leja:
        sides = [basis.state() for basis in self.bases]
        ends, loads = np.array(self._ends), np.array(self._loads)
        return stages.Leja(sides=sides, intervals=ends, loads=loads, c=self._c, d=self._d)

    def _pilot(self, tol: float) -> tuple[Bound, Vector]:
        """Return the bound, and lower bounds on ‖X‖₂, from as few cycles as tell them."""
        for delta in PILOTS:
            cycles = [basis.points.cycles_for(delta) for basis in self.bases]
            self._extend(cycles, tol, lambda _: np.inf)
            with self.task.tracker.phase("bound"):
                sides = zip(self.bases, cycles, self._loads, strict=True)
                motions = [Motion.of(*side, self.grid) for side in sides]
                bound = Bound(
                    self.grid, motions[0], motions[-1], (largest(self._c), largest(self._d))
                )
                errors = bound.truncation(cycles)
                flow = formula.core(self.bases, cycles, self._c, self._d)
                norms = np.fmax(least_norms(self.bases, flow, self.grid) - errors, 0)
            if self.task.equation.comm.bcast(self._worst(errors, norms) < 1):
                break
        return bound.given(norms), norms

    def _cycles_for(self, tol: float, bound: Bound, norms: Vector) -> list[int]:
        """Return the fewest cycles by side that keep `tol`, or all there are. Not collective."""
        for delta in np.sort(np.concatenate([b.points.delta[1:] for b in self.bases]))[::-1]:
            cycles = [max(b.points.cycles_for(delta), b.cycles) for b in self.bases]
            if not tol < self._worst(bound.truncation(cycles), norms) < np.inf:
                break
        return cycles

    def _extend(
        self, cycles: list[int], tol: float, estimate: Callable[[list[int]], float]
    ) -> None:
        tracker, pairs = self.task.tracker, list(zip(self.bases, cycles, strict=True))
        needed = sum(basis.steps(count) * basis.W.nbytes for basis, count in pairs)
        needed, room = tracker.comm.allreduce(needed, max), memory_per_rank(tracker.comm)
        if needed > room:
            raise ConvergenceError(
                f"leja's basis would need {gigabytes(needed)} on a rank, which the memory does "
                f"not hold; raise tol, add machines, or {REMEDY}"
            )
        for basis, count in pairs:
            basis.reserve(count, spare=3 * count if 8 * needed < room and not basis.cycles else 0)
        while behind := [basis for basis, count in pairs if basis.cycles < count]:
            with tracker.phase("interpolate"):
                for basis in behind:
                    # A cycle's errors reach X times δ, so its solves may be that much rougher.
                    rtol = INEXACT * tol / basis.points.delta[basis.cycles]
                    formula.add_cycle(basis, float(np.clip(rtol, EXACT, INEXACT)))
            done = [basis.cycles for basis in self.bases]
            dimension = max(basis.steps(basis.cycles) for basis in self.bases) * len(self._c)
            tracker.progress("leja", dimension, estimate(done))
            tracker.offer(stages.LEJA, self._state)

    def _rounding(self, bound: Bound, U: list[Matrix], flow: KroneckerModal) -> Vector:
        sides = list(zip(self.bases, U, strict=True))
        errors = [
            rounding.measured(basis, u, self._loads[0].inputs, self.grid) for basis, u in sides
        ]
        summing = rounding.of_summing(self.bases, U, flow, self.grid)
        return bound.of(errors[0], errors[-1]) + summing

    def _worst(self, bounds: Vector, norms: Vector) -> float:
        between, errors = self.grid.accuracy(bounds, norms)
        return float(max(between.errors.max(), errors.max()))
