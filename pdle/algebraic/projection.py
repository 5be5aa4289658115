"""Galerkin projection on rational Krylov spaces that grow where the error is."""

from dataclasses import replace
from itertools import compress

import numpy as np

from pdle.algebraic.arm import Arm
from pdle.algebraic.assessor import Assessment, Assessor
from pdle.algebraic.small import SmallEquation
from pdle.algebraic.stability import Growth, examine, growths, no_steady_state
from pdle.algebraic.survey import Sweep
from pdle.dense.accuracy import Accuracy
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

History = list[tuple[int, float]]
"""The dimension and the error after each step."""

_SIDES = ("left", "right")


class Projection:
    """X(t) ≈ V Y(t) Wᴴ at the ascending `times`, counted from t0, and between them.

    `stable` says that the pencils are known to be, and asks for a small equation that is too.
    Checkpoints save it as a `stage`, with the `history` of dimensions and errors that its user
    keeps. Every method is collective. The small matrices are worked on by rank 0 alone, so that
    all ranks follow the same decisions.
    """

    def __init__(
        self,
        equation: Equation,
        pencils: tuple[Pencil, Pencil],
        times: Vector,
        stage: str = "projection",
        stable: bool = False,
    ) -> None:
        self.equation, self.times = equation, times
        self.comm, self.tracker = equation.comm, pencils[0].tracker
        self.history: History = []
        self.is_polished = False
        self._stage, self._stable, self._examinations = stage, stable, 12
        self._sweeps: list[Sweep | None] = []  # those in hand
        self._is_midway = False  # through sweeps that an earlier run planned
        bounds = (Growth(0.0),) * 2 if stable else growths(*pencils, float(times[-1]))
        self._require_steady_state((bounds[0].rate, bounds[-1].rate))
        forcing, start = equation.forcing, equation.start
        factors = (forcing.left, start.left), (forcing.right, start.right)
        self.arms, slowest = [], 1 / float(times[-1])
        for pencil, bound, (G, Z) in zip(dict.fromkeys(pencils), bounds, factors, strict=False):
            states = np.hstack([pencil.solve_mass(G.local), Z.local])
            self.arms.append(Arm(pencil, states, equation.dtype, bound, slowest))
        self._margin = 0.0 if stable else slowest
        fastest = pencils[0].rate + pencils[1].rate or slowest
        self._assessor = Assessor(equation, self.arms, times, fastest, self._margin)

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
        return self._assessor.small

    def seed(self) -> None:
        """Put the data in the spaces, and the slowest modes that they excite."""
        for arm in self.arms:
            layout = arm.space.layout
            if len(self.arms) == 2 and layout.n <= WHOLE_SIDE:
                arm.space.extend(layout.identity(), 1e-14)
            arm.seed()
        self.offer()

    def offer(self) -> None:
        """Let a checkpoint save the spaces, and the solves that are done but not yet added."""
        self.tracker.offer(self._stage, self._state)

    def resume(self) -> bool:
        """Take up what a checkpoint holds of this stage, and tell whether it has any."""
        if (state := self.tracker.resume(self._stage)) is None:
            return False
        for arm, name in zip(self.arms, _SIDES, strict=False):
            arm.restore(state, name)
        self.history = [(int(k), float(error)) for k, error in state.get("history", ())]
        self.is_polished = state.get("polished", False)
        self._examinations = state.get("examinations", self._examinations)
        self.insist(state.get("strict", self._assessor.strict))
        decide(self.comm, self._assessor.restore, state)
        sweeps = [state.get(f"{name}_sweep") for name in _SIDES[: len(self.arms)]]
        self._sweeps = [None if sweep is None else Sweep.restored(sweep) for sweep in sweeps]
        self._is_midway = any(self._sweeps)
        return True

    def reduce(self) -> None:
        """Set up the projected equation for the present spaces."""
        with self.tracker.phase("small problem"):
            rates, doubts = zip(*decide(self.comm, self._assessor.reduce), strict=True)
        if any(doubts) and self._examinations:
            self._examinations -= 1
            self._sweeps, self._is_midway = [], False
            for arm, rate in compress(zip(self.arms, rates, strict=True), doubts):
                examine(arm.space, rate + self._margin, rounds=2, pause=self.offer)
            self.reduce()
            return
        self._require_steady_state((rates[0], rates[-1]))
        for arm, rate in zip(self.arms, rates, strict=True):
            arm.rate = rate

    def correct(self, tol: float) -> None:
        """Do the solves that would bring the error down to `tol`, for `grow` to add."""
        with self.tracker.phase("small problem"):
            planned = decide(self.comm, self._assessor.plan, tol)
        if not self._is_midway:
            self._sweeps = planned
            for arm in self.arms:
                arm.corrections = []
        work = [(arm, sweep) for arm, sweep in zip(self.arms, self._sweeps, strict=True) if sweep]
        for arm, sweep in work:
            arm.correct(sweep, tol, self.offer)
        self._sweeps, self._is_midway = [], False
        for arm, sweep in work:
            arm.sift(sweep, tol)

    def assess(self, tol: float) -> Assessment:
        """Reduce and correct, and return the error that this shows in the present spaces."""
        self.reduce()
        self.correct(tol)
        with self.tracker.phase("small problem"):
            return decide(self.comm, self._assessor.assessment, tol)

    def final(self, last: Assessment, tol: float) -> Accuracy:
        """Return the accuracy to report if the `last` assessment is to remain the last."""
        with self.tracker.phase("small problem"):
            return decide(self.comm, self._assessor.final, last, tol)

    def grow(self) -> bool:
        """Extend the spaces as the last assessment found best, and tell whether they grew."""
        before = [arm.space.dimension for arm in self.arms]
        grown = sum(arm.grow() for arm in self.arms)
        for arm, dimension in zip(self.arms, before, strict=True):
            arm.pad(dimension, self.offer)
        return grown > 0

    def polish(self) -> None:
        """Sort the bases from fast to slow and project again, to lessen the rounding errors.

        Where all columns of V mix fast and slow modes, H holds the slow rates only as small
        differences of large entries. In the singular vectors of H they have entries of their own.
        """
        for arm in self.arms:
            arm.space.rotate(adjoint(decide(self.comm, np.linalg.svd, arm.space.H).Vh))
        self._assessor.forget()
        self.history.clear()
        self.is_polished = True
        self._sweeps, self._is_midway = [], False

    def errors(self, accuracy: Accuracy) -> Vector:
        """Return the estimated error at each of the times."""

        def norm(t: float) -> float:
            return self.small.norm(self.small.flow.at(t))

        with self.tracker.phase("small problem"):
            return decide(self.comm, lambda: np.array([accuracy.at(t, norm) for t in self.times]))

    def insist(self, times: Vector) -> bool:
        """Check these times themselves from now on, and tell whether any of them is new."""
        new = np.setdiff1d(times, self._assessor.strict)
        self._assessor.strict = np.union1d(self._assessor.strict, new)
        return bool(new.size)

    def trajectory(self, accuracy: Accuracy | None, errors: Vector) -> Trajectory:
        """Return the result of the last assessment. That ends this projection's use."""
        flow = decide(self.comm, lambda: replace(self.small.flow))  # without its caches
        mixes = decide(self.comm, lambda: (self.small.left.mix, self.small.right.mix))
        bases = [arm.space.basis(mix) for arm, mix in zip(self.arms, mixes, strict=False)]
        return Trajectory(bases[0], bases[-1], flow, self.times, errors, accuracy)

    def _state(self) -> State:
        state = self._assessor.state() | {
            "history": np.reshape(self.history, (-1, 2)),
            "polished": self.is_polished,
            "examinations": self._examinations,
            "strict": self._assessor.strict,
        }
        for arm, name in zip(self.arms, _SIDES, strict=False):
            state |= arm.state(name)
        sweeps = zip(_SIDES, self._sweeps, strict=False)
        return state | {f"{name}_sweep": sweep.state() for name, sweep in sweeps if sweep}

    def _require_steady_state(self, rates: tuple[float, float]) -> None:
        if (self._stable or self.times[-1] == np.inf) and sum(rates) > 0:
            raise no_steady_state(sum(rates), self.equation.is_lyapunov)
