"""The projected equation of growing spaces, and the error that is left in them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from pdle.algebraic.arm import Arm
from pdle.algebraic.ritz import Ritz
from pdle.algebraic.small import SmallEquation
from pdle.algebraic.survey import Survey, Sweep
from pdle.dense.accuracy import Accuracy, check_times
from pdle.dense.arrays import Vector
from pdle.dense.doubling import Doubling
from pdle.equations.equation import Equation
from pdle.parallel.tracker import State


@dataclass(frozen=True)
class Assessment:
    """The errors of the present spaces. `worst` leaves out the times at which X overflows.

    `reducible` is the part of it that stands clear of the rounding errors in the residual, and
    `floor` is what the last digits of the data cause. While the spaces are far off at some time,
    the other rounding errors are not measured, and the assessment is not `complete`.
    """

    accuracy: Accuracy
    worst: float
    reducible: float
    floor: float
    complete: bool


class Assessor:
    """The small work of a projection, for rank 0. Only making one is collective.

    `fastest` is the largest rate in X, and Ritz values may lie `margin` beyond an arm's rate. The
    error is checked at the `strict` times themselves, and on a grid that stands for the others.
    """

    def __init__(
        self, equation: Equation, arms: list[Arm], times: Vector, fastest: float, margin: float
    ) -> None:
        self._arms, self._times, self._fastest, self._margin = arms, times, fastest, margin
        self._floor, self._monotone = equation.start.norm(), equation.is_monotone
        self._weights = equation.forcing.core.diagonal(), equation.start.core.diagonal()
        last_finite = times[np.isfinite(times)].max(initial=times[0])
        self.strict = np.unique([times[0], last_finite, times[-1]])
        self._surveys: list[Survey] = []
        self.forget()

    @property
    def small(self) -> SmallEquation:
        """The projected equation, as of the last `reduce`."""
        assert self._small is not None
        return self._small

    def forget(self) -> None:
        """Drop what is known of earlier spaces, for the bases have changed."""
        self._small: SmallEquation | None = None
        self._coarser: SmallEquation | None = None
        self._last: tuple[SmallEquation, float] | None = None
        self._last_worst = 0.0

    def reduce(self) -> list[tuple[float, bool]]:
        """Set up the projected equation, and return each side's rate and whether it is in doubt."""
        self._small = small = self._projected(arm.space.dimension for arm in self._arms)
        sides = (small.left, small.right)[: len(self._arms)]
        return [(side.rate, side.is_in_doubt) for side in sides]

    def plan(self, tol: float) -> list[Sweep | None]:
        """Survey each side, and return the solves that would bring its error down to `tol`."""
        small, times, sweeps = self.small, self._times, []
        if not small.cores:
            self._surveys = []
            return [None for _ in self._arms]
        first = float(times[times > 0][0]) if times[0] else 0.0
        fastest = min(8 / first, self._fastest) if first else self._fastest
        pairs = [(small.left, small.right), (small.right, small.left)][: len(self._arms)]
        self._surveys = [small.survey(*pair, 1 / float(times[-1]), fastest) for pair in pairs]
        for arm, survey in zip(self._arms, self._surveys, strict=True):
            # Only in a Hermitian pencil is a fast part of the residual sure to die out fast.
            gains = survey.gains(arm.responses if arm.hermitian else {})
            sweeps.append(survey.sweep(list(arm.known_poles), gains, tol, arm.states.shape[1]))
        return sweeps

    def assessment(self, tol: float) -> Assessment:
        """Return the errors that the surveys show, with the responses to their sweeps."""
        small = self.small
        errors, reducible = small.data_error(), 0.0
        floor = float(errors[~small.overflows].max(initial=0))
        # Rounding noise is rough and dies out, unless a mode grows.
        noise = 0 if sum(arm.rate for arm in self._arms) > 0 else 30
        for arm, survey in zip(self._arms, self._surveys, strict=False):
            if not arm.hermitian and arm.space.dimension == arm.space.layout.n:
                continue  # its residual is rounding alone, which is measured below
            gains = survey.gains(arm.responses)
            bound = gains if arm.hermitian else 1.0
            errors += np.maximum(survey.errors(gains), survey.errors(bound, noise))
            reducible += survey.errors(bound, noise=100).max()
        if not all(arm.hermitian for arm in self._arms):
            # Far from normal, F may amplify a residual beyond the survey's reckoning. The change
            # since a space with a clearly larger residual shows that.
            last, self._last = self._last, (small, reducible)
            if last is not None and (last[1] >= 4 * reducible or self._coarser is None):
                self._coarser = last[0]
            if self._coarser is not None:
                errors = np.maximum(errors, small.change(self._coarser))
            elif errors.max() <= tol:
                errors, reducible = errors + np.inf, np.inf
        if complete := bool(errors.max() <= tol or reducible <= max(tol, errors.max() / 30)):
            errors += small.rounding(tol)
        worst = float(errors[~small.overflows].max(initial=0))
        before, self._last_worst = self._last_worst, worst
        if isinstance(small.flow, Doubling) and 30 * reducible < worst < before < 4 * worst:
            # Each space draws its rounding errors anew, and one lucky estimate must not pass.
            errors, worst = errors * (before / worst), before
        errors[small.overflows] = np.inf
        accuracy = Accuracy(small.checked, errors, small.scales, self._floor, self._monotone)
        return Assessment(accuracy, worst, reducible, floor, complete)

    def final(self, last: Assessment, tol: float) -> Accuracy:
        """Return the accuracy of spaces that grow no further, with all their rounding errors."""
        if last.complete:
            return last.accuracy
        return replace(last.accuracy, errors=last.accuracy.errors + self.small.rounding(tol))

    def state(self) -> State:
        """Return the dimensions of the earlier spaces that the next one is compared with."""
        last, reducible = self._last or (None, 0.0)
        spaces = {"last": _dimensions(last), "coarser": _dimensions(self._coarser)}
        return spaces | {"reducible": reducible, "worst": self._last_worst}

    def restore(self, state: State) -> None:
        """Go on from a `state`, in spaces that start with the same columns."""
        self._last_worst = state.get("worst", 0.0)
        if len(state.get("last", ())):
            self._last = self._projected(state["last"]), state["reducible"]
        if len(state.get("coarser", ())):
            self._coarser = self._projected(state["coarser"])

    def _projected(self, dimensions: Iterable[int]) -> SmallEquation:
        sides = [
            Ritz(arm.space.leading(k), arm.hermitian, arm.rate, self._margin)
            for arm, k in zip(self._arms, dimensions, strict=False)
        ]
        grid = np.union1d(check_times(self._times, 1 / self._fastest), self.strict)
        checked = grid[grid >= self._times[0]]
        return SmallEquation(
            sides[0], sides[-1], self._weights, grid, checked, self.strict, self._floor
        )


def _dimensions(small: SmallEquation | None) -> Vector:
    return np.array([] if small is None else [len(small.left.H), len(small.right.H)], int)
