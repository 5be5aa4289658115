"""Galerkin projection on rational Krylov spaces that grow where the error is."""

from collections import ChainMap
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from pdle.algebraic.arm import Arm
from pdle.algebraic.ritz import Ritz
from pdle.algebraic.small import SmallEquation
from pdle.algebraic.stability import Growth, examine, growths, no_steady_state
from pdle.algebraic.survey import Survey, Sweep
from pdle.dense.accuracy import Accuracy, check_times
from pdle.dense.arrays import Vector, adjoint
from pdle.equations.equation import Equation
from pdle.equations.solution import Trajectory
from pdle.parallel.collective import decide
from pdle.parallel.memory import machine_memory
from pdle.parallel.pencil import Pencil
from pdle.parallel.tracker import State

MOST_COLUMNS = {True: 4000, False: 1600}
"""The largest space for a Hermitian pencil and for another, whose small equation costs more."""

WHOLE_SIDE = 200
"""A side of a Sylvester equation that is no larger than this is not reduced."""

_SIDES = ("left", "right")


@dataclass(frozen=True)
class Assessment:
    """The errors of the present spaces. `worst` leaves out the times at which X overflows.

    `reducible` is the part of it that stands clear of the rounding errors in the residual, and
    `floor` is what the last digits of the data cause.
    """

    accuracy: Accuracy
    worst: float
    reducible: float
    floor: float


class Projection:
    """X(t) ≈ V Y(t) Wᴴ at the ascending `times`, counted from t0, and between them.

    `stable` says that the pencils are known to be, and asks for a small equation that is too.
    Every method is collective. The small matrices are worked on by rank 0 alone, so that all
    ranks follow the same decisions.
    """

    def __init__(
        self,
        equation: Equation,
        pencils: tuple[Pencil, Pencil],
        times: Vector,
        stable: bool = False,
    ) -> None:
        self.equation, self.times = equation, times
        self.comm, self.tracker = equation.comm, pencils[0].tracker
        self._margin = 1 / times[-1]
        self._fastest = pencils[0].rate + pencils[1].rate or self._margin
        self._floor, self._monotone = equation.start.norm(), equation.is_monotone
        self._weights = equation.forcing.core.diagonal(), equation.start.core.diagonal()
        last_finite = times[np.isfinite(times)].max(initial=times[0])
        self._strict = np.unique([times[0], last_finite, times[-1]])
        self._stable, self._examinations = stable, 12
        bounds = (Growth(0.0),) * 2 if stable else growths(*pencils, times[-1])
        self._require_steady_state((bounds[0].rate, bounds[-1].rate))
        forcing, start = equation.forcing, equation.start
        factors = (forcing.left, start.left), (forcing.right, start.right)
        self.arms = []
        for pencil, bound, (G, Z) in zip(dict.fromkeys(pencils), bounds, factors, strict=False):
            states = np.hstack([pencil.solve_mass(G.local), Z.local])
            self.arms.append(Arm(pencil, states, equation.dtype, bound, self._margin))
        self._small: SmallEquation | None = None  # these four live on rank 0
        self._coarser: SmallEquation | None = None
        self._last: tuple[SmallEquation, float] | None = None
        self._surveys: list[Survey] = []

    @property
    def dimension(self) -> int:
        """The dimension of the larger space."""
        return max(arm.space.dimension for arm in self.arms)

    @property
    def is_full(self) -> bool:
        """Whether a space has reached what the small equation, or the memory, can bear."""
        most = MOST_COLUMNS[all(arm.hermitian for arm in self.arms)]
        rows = sum(arm.space.layout.count for arm in self.arms)
        needed = 1.5 * rows * self.dimension * self.equation.dtype.itemsize
        return not self.arms[0].space.layout.all(
            self.dimension < most and needed < machine_memory()
        )

    @property
    def small(self) -> SmallEquation:
        """The projected equation, on rank 0."""
        assert self._small is not None
        return self._small

    def seed(self) -> None:
        """Put the data in the spaces, and the slowest modes that they excite."""
        for arm in self.arms:
            layout = arm.space.layout
            if len(self.arms) == 2 and layout.n <= WHOLE_SIDE:
                arm.space.extend(np.eye(layout.n)[layout.mine], 1e-14)
            arm.seed()

    def offer(self, stage: str) -> None:
        """Let a checkpoint save the spaces, under the name of a stage."""

        def state() -> State:
            parts = (arm.state(name) for arm, name in zip(self.arms, _SIDES, strict=False))
            return dict(ChainMap(*parts))

        self.tracker.offer(stage, state)

    def resume(self, stage: str) -> bool:
        """Take up the spaces that a checkpoint holds for a stage, and tell whether it has any."""
        if (state := self.tracker.resume(stage)) is not None:
            for arm, name in zip(self.arms, _SIDES, strict=False):
                arm.restore(state, name)
        return state is not None

    def reduce(self) -> None:
        """Set up the projected equation for the present spaces."""
        margin = 0.0 if self._stable else self._margin

        def build() -> list[tuple[float, bool]]:
            sides = [Ritz(arm.space, arm.hermitian, arm.rate, margin) for arm in self.arms]
            grid = np.union1d(check_times(self.times, 1 / self._fastest), self._strict)
            checked = grid[grid >= self.times[0]]
            self._small = SmallEquation(
                sides[0], sides[-1], self._weights, grid, checked, self._strict, self._floor
            )
            return [(side.rate, side.is_in_doubt) for side in sides]

        with self.tracker.phase("small problem"):
            rates, doubts = zip(*decide(self.comm, build), strict=True)
        if any(doubts) and self._examinations:
            self._examinations -= 1
            for arm, rate in compress(zip(self.arms, rates, strict=True), doubts):
                examine(arm.space, rate + margin, rounds=2)
            self.reduce()
            return
        self._require_steady_state((rates[0], rates[-1]))
        for arm, rate in zip(self.arms, rates, strict=True):
            arm.rate = rate

    def correct(self, tol: float) -> None:
        """Do the solves that would bring the error down to `tol`, for `grow` to add."""
        with self.tracker.phase("small problem"):
            sweeps = decide(self.comm, lambda: self._plan(tol))
        for arm, sweep in zip(self.arms, sweeps, strict=True):
            arm.correct(sweep, tol)

    def assess(self, tol: float) -> Assessment:
        """Reduce and correct, and return the error that this shows in the present spaces."""
        self.reduce()
        self.correct(tol)
        with self.tracker.phase("small problem"):
            return decide(self.comm, lambda: self._estimate(tol))

    def grow(self) -> bool:
        """Extend the spaces as the last assessment found best, and tell whether they grew."""
        return sum(arm.grow() for arm in self.arms) > 0

    def polish(self) -> None:
        """Sort the bases from fast to slow and project again, to lessen the rounding errors.

        Where all columns of V mix fast and slow modes, H holds the slow rates only as small
        differences of large entries. In the singular vectors of H they have entries of their own.
        """
        for arm in self.arms:
            arm.space.rotate(adjoint(decide(self.comm, np.linalg.svd, arm.space.H).Vh))
        self._small = self._coarser = self._last = None

    def errors(self, accuracy: Accuracy) -> Vector:
        """Return the estimated error at each of the times."""

        def norm(t: float) -> float:
            return self.small.norm(self.small.flow.at(t))

        with self.tracker.phase("small problem"):
            return decide(self.comm, lambda: np.array([accuracy.at(t, norm) for t in self.times]))

    def insist(self, times: Vector) -> bool:
        """Check these times themselves from now on, and tell whether any of them is new."""
        new = np.setdiff1d(times, self._strict)
        self._strict = np.union1d(self._strict, new)
        return bool(new.size)

    def trajectory(self, accuracy: Accuracy | None, errors: Vector) -> Trajectory:
        """Return the result of the last assessment. That ends this projection's use."""
        flow = decide(self.comm, lambda: replace(self.small.flow))  # without its caches
        mixes = decide(self.comm, lambda: (self.small.left.mix, self.small.right.mix))
        bases = [arm.space.basis(mix) for arm, mix in zip(self.arms, mixes, strict=False)]
        return Trajectory(bases[0], bases[-1], flow, self.times, errors, accuracy)

    def _require_steady_state(self, rates: tuple[float, float]) -> None:
        if (self._stable or self.times[-1] == np.inf) and sum(rates) > 0:
            raise no_steady_state(sum(rates), self.equation.is_lyapunov)

    def _plan(self, tol: float) -> list[Sweep | None]:
        small, sweeps = self.small, []
        if not small.cores:
            self._surveys = []
            return [None for _ in self.arms]
        first = self.times[self.times > 0][0] if self.times[0] else 0.0
        fastest = min(8 / first, self._fastest) if first else self._fastest
        pairs = (small.left, small.right), (small.right, small.left)
        self._surveys = [
            small.survey(*pair, self._margin, fastest) for pair in pairs[: len(self.arms)]
        ]
        for arm, survey in zip(self.arms, self._surveys, strict=True):
            # Only in a Hermitian pencil is a fast part of the residual sure to die out fast.
            gains = survey.gains(arm.responses if arm.hermitian else {})
            sweeps.append(survey.sweep(list(arm.known_poles), gains, tol, arm.states.shape[1]))
        return sweeps

    def _estimate(self, tol: float) -> Assessment:
        small = self.small
        errors, reducible = small.data_error(), 0.0
        floor = float(errors[~small.overflows].max(initial=0))
        # Rounding noise is rough and dies out, unless a mode grows.
        noise = 0 if sum(arm.rate for arm in self.arms) > 0 else 30
        for arm, survey in zip(self.arms, self._surveys, strict=False):
            if not arm.hermitian and arm.space.dimension == arm.space.layout.n:
                continue  # its residual is rounding alone, which is measured below
            gains = survey.gains(arm.responses)
            bound = gains if arm.hermitian else 1.0
            errors += np.maximum(survey.errors(gains), survey.errors(bound, noise))
            reducible += survey.errors(bound, noise=100).max()
        if not all(arm.hermitian for arm in self.arms):
            # Far from normal, F may amplify a residual beyond the survey's reckoning. The change
            # since a space with a clearly larger residual shows that.
            last, self._last = self._last, (small, reducible)
            if last is not None and (last[1] >= 4 * reducible or self._coarser is None):
                self._coarser = last[0]
            if self._coarser is not None:
                errors = np.maximum(errors, small.change(self._coarser))
            elif errors.max() <= tol:
                errors, reducible = errors + np.inf, np.inf
        if errors.max() <= tol or reducible <= max(tol, errors.max() / 30):
            errors += small.rounding(tol)
        worst = float(errors[~small.overflows].max(initial=0))
        errors[small.overflows] = np.inf
        accuracy = Accuracy(small.checked, errors, small.scales, self._floor, self._monotone)
        return Assessment(accuracy, worst, reducible, floor)
