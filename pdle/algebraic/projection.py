"""Galerkin projection on rational Krylov spaces that grow where the error is."""

from dataclasses import dataclass, field, replace

import numpy as np

from pdle.algebraic.metric import best_metric
from pdle.algebraic.ritz import Ritz
from pdle.algebraic.small import SmallEquation
from pdle.algebraic.space import Space
from pdle.algebraic.stability import growth_rates, no_steady_state
from pdle.algebraic.survey import NEGLIGIBLE, PATIENCE, Survey, Sweep
from pdle.dense.accuracy import Accuracy, check_times
from pdle.dense.arrays import Matrix, Vector, adjoint
from pdle.equations.equation import Equation
from pdle.equations.solution import Trajectory
from pdle.parallel.block import Block
from pdle.parallel.collective import decide
from pdle.parallel.memory import machine_memory
from pdle.parallel.pencil import EXACT, Pencil
from pdle.parallel.tracker import State

MOST_COLUMNS = {True: 4000, False: 1600}
"""The largest space for a Hermitian pencil and for another, whose small equation costs more."""

DEFLATION = 1e-11
"""A correction that leaves the space by less than this share of its length adds nothing."""

PIVOT = 1e-2
"""One that the sweep's other poles supply but for this share waits for a later residual."""

WHOLE_SIDE = 200
"""A side of a Sylvester equation that is no larger than this is not reduced."""


@dataclass
class Arm:
    """The space of one side, and what its sweeps have learnt."""

    space: Space
    states: Matrix
    hermitian: bool
    rate: float
    responses: dict[complex, float] = field(default_factory=dict)
    corrections: list[Matrix] = field(default_factory=list)
    shifts: list[complex] = field(default_factory=list)  # those of the last sweep

    def known_poles(self) -> dict[complex, complex]:
        """Return the shifts that the pencil is ready for, by their offsets from the rate."""
        shifts = (shift for shift in self.space.pencil.shifts if shift.real > self.rate)
        return {complex(shift - self.rate): shift for shift in shifts}


@dataclass(frozen=True)
class Assessment:
    """The errors of the present spaces. `worst` leaves out the times at which X overflows.

    `reducible` is the part of it that stands clear of the rounding errors in the residual.
    """

    accuracy: Accuracy
    worst: float
    reducible: float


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
        self._strict = np.unique(
            [times[0], times[np.isfinite(times)].max(initial=times[0]), times[-1]]
        )
        self._stable = stable
        rates = (0.0, 0.0) if stable else growth_rates(*pencils, times[-1])
        self._require_steady_state(rates)
        forcing, start = equation.forcing, equation.start
        factors = (forcing.left, start.left), (forcing.right, start.right)
        self.arms = []
        for pencil, rate, (G, Z) in zip(dict.fromkeys(pencils), rates, factors, strict=False):
            states = np.hstack([pencil.solve_mass(G.local), Z.local])
            space = Space(pencil, states, equation.dtype, best_metric(pencil, rate, self._margin))
            self.arms.append(Arm(space, states, pencil.is_hermitian, rate))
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
            space, layout, pencil = arm.space, arm.space.layout, arm.space.pencil
            if len(self.arms) == 2 and layout.n <= WHOLE_SIDE:
                space.extend(np.eye(layout.n)[layout.mine], 1e-14)
            space.extend(arm.states, 1e-14)
            slowest = pencil.solve([arm.rate + self._margin], [pencil.M @ arm.states[:, :48]])
            space.extend(slowest[0], 1e-8)
            if self._margin:
                arm.responses[self._margin] = 1 / self._margin

    def offer(self, stage: str) -> None:
        """Let a checkpoint save the spaces, under the name of a stage."""

        def state() -> State:
            saved: State = {}
            for side, arm in enumerate(self.arms):
                blocks = [arm.space.V, *arm.corrections]
                saved |= {
                    f"block{side}_{i}": Block(X, arm.space.layout) for i, X in enumerate(blocks)
                }
                saved[f"responses{side}"] = np.array(list(arm.responses.items()), complex).reshape(
                    -1, 2
                )
            return saved

        self.tracker.offer(stage, state)

    def resume(self, stage: str) -> bool:
        """Take up the spaces that a checkpoint holds for a stage, and tell whether there were any."""
        saved = self.tracker.resume(stage)
        if saved is None:
            return False
        for side, arm in enumerate(self.arms):
            blocks = [saved[name] for name in sorted(saved) if name.startswith(f"block{side}")]
            V, *arm.corrections = (arm.space.layout.adopt(X.local, X.layout) for X in blocks)
            arm.space.load(V)
            arm.responses = {complex(pole): float(r.real) for pole, r in saved[f"responses{side}"]}
        return True

    def reduce(self) -> None:
        """Set up the projected equation for the present spaces."""

        def build() -> list[float]:
            margin = 0.0 if self._stable else self._margin
            sides = [Ritz(arm.space, arm.hermitian, arm.rate, margin) for arm in self.arms]
            grid = np.union1d(check_times(self.times, 1 / self._fastest), self._strict)
            checked = grid[grid >= self.times[0]]
            self._small = SmallEquation(
                sides[0], sides[-1], self._weights, grid, checked, self._strict, self._floor
            )
            return [side.rate for side in sides]

        with self.tracker.phase("small problem"):
            rates = decide(self.comm, build)
        self._require_steady_state((rates[0], rates[-1]))
        for arm, rate in zip(self.arms, rates, strict=True):
            arm.rate = rate

    def correct(self, tol: float) -> None:
        """Do the solves that would bring the error down to `tol`, for `grow` to add."""
        with self.tracker.phase("small problem"):
            sweeps = decide(self.comm, lambda: self._plan(tol))
        for arm, sweep in zip(self.arms, sweeps, strict=True):
            arm.corrections = [] if sweep is None else self._corrections(arm, sweep, tol)

    def assess(self, tol: float) -> Assessment:
        """Reduce and correct, and return the error that this shows in the present spaces."""
        self.reduce()
        self.correct(tol)
        with self.tracker.phase("small problem"):
            return decide(self.comm, lambda: self._estimate(tol))

    def grow(self) -> bool:
        """Extend the spaces as the last assessment found best, and tell whether they grew."""
        before = [arm.space.dimension for arm in self.arms]
        for arm, k in zip(self.arms, before, strict=True):
            space = arm.space
            if not arm.corrections:
                continue
            W, arm.corrections = np.ascontiguousarray(np.hstack(arm.corrections)), []
            grown = space.extend(W, DEFLATION, PIVOT)
            # The small equation of a nonsymmetric pencil costs more than many solves.
            while grown and not arm.hermitian and space.dimension < k + k // 6 - 8:
                R = space.continuation(min(arm.states.shape[1], 4))
                grown = space.extend(
                    np.hstack(space.pencil.solve(arm.shifts, [R] * len(arm.shifts))), 1e-6
                )
        return before != [arm.space.dimension for arm in self.arms]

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

    def trajectory(self, accuracy: Accuracy, errors: Vector) -> Trajectory:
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
            sweeps.append(survey.sweep(list(arm.known_poles()), gains, tol, arm.states.shape[1]))
        return sweeps

    def _corrections(self, arm: Arm, sweep: Sweep, tol: float) -> list[Matrix]:
        """Return the solutions that matter, and note by how much each pole shrinks a residual."""
        space, shifts = arm.space, arm.known_poles()
        with self.tracker.phase("residual"):
            R = space.residual(sweep.G, sweep.HG)
            residuals = [(mix.T @ R.T).T for mix in sweep.mixes]
        if space.dtype.kind != "c":
            residuals = [
                R if pole.imag else R.real for pole, R in zip(sweep.poles, residuals, strict=True)
            ]
        # A correction need be no more exact than its size asks for: the next residual is the true one.
        rtol = min(1e-2 * tol / sweep.error, 1e-3) if tol else EXACT
        arm.shifts = [shifts.get(pole, arm.rate + pole) for pole in sweep.poles]
        blocks = space.pencil.solve(arm.shifts, residuals, rtol)
        errors = []
        for pole, sizes, W in zip(sweep.poles, sweep.sizes, blocks, strict=True):
            with np.errstate(all="ignore"):
                lengths = np.nan_to_num(space.layout.norms(W), nan=np.inf, posinf=np.inf)
                arm.responses[pole] = np.linalg.norm(lengths) / np.linalg.norm(sizes)
            errors.append(2 * pole.real * lengths)
        if arm.hermitian and tol:
            threshold = min(
                max(NEGLIGIBLE * tol, PATIENCE * max(map(max, errors))), max(map(max, errors))
            )
            blocks = [W[:, error >= threshold] for W, error in zip(blocks, errors, strict=True)]
        if space.dtype.kind == "c":
            return blocks
        return [np.hstack([W.real, W.imag]) if np.iscomplexobj(W) else W for W in blocks]

    def _estimate(self, tol: float) -> Assessment:
        small = self.small
        errors, reducible = small.data_error(), 0.0
        for arm, survey in zip(self.arms, self._surveys, strict=False):
            if not arm.hermitian and arm.space.dimension == arm.space.layout.n:
                continue  # its residual is rounding alone, which is measured below
            gains = survey.gains(arm.responses)
            bound = gains if arm.hermitian else 1.0
            errors += np.maximum(survey.errors(gains), survey.errors(bound, noise=1))
            reducible += survey.errors(bound, noise=30).max()
        if not all(arm.hermitian for arm in self.arms):
            # Far from normal, F may amplify a residual beyond the survey's reckoning. The change
            # since a space with a clearly larger residual shows that.
            last, self._last = self._last, (small, reducible)
            if last is not None and (last[1] >= 4 * reducible or self._coarser is None):
                self._coarser = last[0]
            if errors.max() <= tol and self._coarser is None:
                errors, reducible = errors + np.inf, np.inf
            elif errors.max() <= tol and self._coarser is not None:
                errors = np.maximum(errors, small.change(self._coarser))
        if errors.max() <= tol or reducible <= tol:
            errors += small.rounding(tol)
        worst = float(errors[~small.overflows].max(initial=0))
        errors[small.overflows] = np.inf
        accuracy = Accuracy(small.checked, errors, small.scales, self._floor, self._monotone)
        return Assessment(accuracy, worst, reducible)
