"""X(t) ≈ V Y(t) Wᴴ at some times and between them, as a problem of the projection loop."""

from dataclasses import replace

import numpy as np

from pdle.dense.arrays import Vector
from pdle.equations.equation import Equation
from pdle.equations.trajectory import Trajectory
from pdle.errors import InputError
from pdle.krylov import poles
from pdle.krylov.cells import Motion
from pdle.krylov.estimator import Errors, Estimator
from pdle.krylov.forecast import Places
from pdle.krylov.loop import Estimate, Limits, Obstacle, converge
from pdle.krylov.projection import NEAR, PLAIN, Projection, Variant
from pdle.krylov.stability import with_decay
from pdle.parallel.collective import decide
from pdle.pencils.pencil import Pencil
from pdle.runtime import stages

# A basis holds the data to ε, so a growing mode with less than this share of them is locked at
# once. One with more is locked only if rounding turns out to stand in the way.
WEAK = 1e-4


class DifferentialProjection(Projection):
    """The projection for the ascending `times`, counted from t0. Every method is collective.

    Its spaces stop at the dimension `most`. Before the time `early`, an error counts against the
    norm that X has then.
    """

    phase, stage = "projection", stages.PROJECTION

    def __init__(
        self,
        equation: Equation,
        pencils: tuple[Pencil, Pencil],
        times: Vector,
        most: float = np.inf,
        early: float = 0.0,
        variant: Variant = PLAIN,
    ) -> None:
        horizon = float(times[-1])
        if horizon < np.inf and not 1e-307 < horizon * max(pencils[0].rate, 1) < 1e307:
            raise InputError(
                "the times are so long or so short, beside the system's own, that their rates "
                "leave double precision; ask for times nearer to 1, or for inf"
            )
        super().__init__(equation, pencils, horizon, variant)
        for space in self.spaces if horizon == np.inf else ():
            space.growth = with_decay(space.pencil, space.growth, space.basis.fastest)
        self.times, self._most, self._estimator = times, most, Estimator(self, times, early)
        self._is_near, self._enough, self._of_small = False, 0.0, np.zeros(0)
        # By how much the intervals must beat tol, where X is small at a time.
        self._tightening = 1.0
        self._excess, self._is_complete, self._errors = np.inf, False, np.zeros(0)

    @property
    def systematic_error(self) -> float:
        """What a repetition might share of the error: truncation, and that of locked modes."""
        has_locked = any(space.basis.locked for space in self.spaces)
        return self._estimator.truncation + has_locked * float(self._of_small.max(initial=0))

    def limits(self) -> Limits:
        """Return how far the spaces may grow."""
        patient, useful, affordable = super().limits()
        return Limits(min(patient, self._most / 4), min(useful, self._most), affordable)

    def seed(self) -> None:
        """Put the data in the spaces, after the growing modes that they barely excite."""
        for space in self.spaces:
            if space.origin > 1 / self.horizon and not space.basis.dimension:
                space.lock(self.horizon, WEAK)
        super().seed()

    def estimate(self, tol: float) -> Estimate:
        """Bound the error, add what rounding does once that matters, and plan the next solves."""
        aim = tol * self._tightening
        # Far from tol a narrow sketch will do, for it only guides the poles.
        is_near = self._is_near or self.forecast < 1
        if self.equation.blocks and self.forecast < 1 and self._estimator.truncation > aim / 2:
            # A structure's damping is far below its fastest rate, and ungraded, H would lose it.
            self.spaces[0].basis.regrade()
        for is_bound in (True,) if is_near else (False, True):
            growths = [space.growth for space in self.spaces]
            self.project(is_bound)
            if growths != [space.growth for space in self.spaces]:
                self._estimator.truncation = np.inf
            found = self._estimator.estimate(aim, is_bound)
            if found.errors.max() > aim and not (found.is_rounding or found.is_worth_measuring):
                break
        self._is_near = is_bound
        self._errors, self._is_complete = found.errors, False
        if found.errors.max() <= aim:
            self._complete(aim)
        error = float(self._errors.max()) / self._tightening
        if error <= tol:
            errors = self._estimator.accuracy(self._errors)[1]
            if (worst := float(errors[np.isfinite(errors)].max(initial=0))) > tol:
                self._tightening, error = self._errors.max() / worst, worst
                self.history.clear()
        if error > tol and found.is_rounding and self._concede():
            return self.estimate(tol)
        self._excess = error / tol
        if error > tol:
            self._plan(found, aim, self._excess)
        return Estimate(error, found.is_rounding or (self._inexact > 0 and self._excess < NEAR))

    def refine(self) -> bool:
        """Regrade, and after that start again, once, with every direct solve corrected.

        The modes that magnify rounding are locked first. Without any, a new start is made only if
        the residual is what fails, and by little.
        """
        if self._concede() or super().refine():
            return True
        if self.spaces[0].is_careful or self._errors.max() <= self._enough:
            return False
        free = [space for space in self.spaces if not space.basis.locked]
        has_news = sum(space.lock(self.horizon) for space in free) > 0
        is_exact = any(space.pencil.is_exact for space in self.spaces)
        is_worth_care = is_exact and self._excess < NEAR and not (has_news or self._is_complete)
        if not (is_worth_care or any(space.basis.locked for space in free)):
            return has_news  # only the abscissa can have moved
        for space in self.spaces:
            space.is_careful = True
        self.restart()
        return True

    def restart(self) -> None:
        """Seed the spaces again, and forget what was known of their errors."""
        self._estimator.truncation, self._is_near = np.inf, False
        super().restart()

    def solve(self, tol: float, enough: float = 0.0) -> Trajectory:
        """Return the trajectory within `tol`, or the best to be had. That ends the spaces' use.

        An error that is good `enough` is not worth starting again for.
        """
        self._enough = enough
        obstacle = converge(self, tol)
        accuracy, errors = self._estimator.accuracy(self._errors)
        # The last estimate may have been rough. That will not do for a result that may be accepted.
        if not self._is_complete and (
            obstacle is Obstacle.ROUNDING or errors.max() <= max(tol, enough)
        ):
            if not self._is_near:
                self._is_near = True
                self.estimate(tol)
            self._complete(tol)
            accuracy, errors = self._estimator.accuracy(self._errors)
        flow = decide(self.comm, lambda: self.small.flow)
        bases = self.bases(decide(self.comm, lambda: [side.mix for side in self.small.sides]))
        why, certified = obstacle.value if obstacle else None, self.is_certified and self._is_near
        path = Trajectory(bases[0], bases[-1], flow, self.times, errors, accuracy, certified, why)
        return replace(path, scales=self.spaces[0].basis.inner.scales)

    def state(self) -> stages.Projection:
        """Return what a checkpoint must keep."""
        own = stages.Estimation(
            may_lock=not self.spaces[0].is_careful,
            demand=self._tightening,
            truncation=self._estimator.truncation,
            steady_floor=self._estimator.steady_floor,
        )
        return replace(super().state(), estimation=own)

    def restore(self, saved: stages.Projection) -> None:
        """Go on from what a checkpoint holds."""
        super().restore(saved)
        if (own := saved.estimation) is not None:
            self._tightening, self._estimator.truncation = own.demand, own.truncation
            self._estimator.steady_floor = own.steady_floor or 0.0
            for space in self.spaces:
                space.is_careful = not own.may_lock

    def _complete(self, tol: float) -> None:
        self._of_small, self._is_complete = self._estimator.of_small_equation(tol), True
        self._errors = self._errors + self._of_small

    def _concede(self) -> bool:
        """Count the error at infinity as the promise does, and tell whether that changes anything.

        X0 has no part in X∞, which is sought to `tol` of its own norm until rounding is in the way.
        """
        if self.horizon < np.inf or self._estimator.steady_floor:
            return False
        if not (floor := self.equation.steady_floor()):
            return False
        if self.on_root(lambda: self.small.norm_at(np.inf)) >= floor:
            return False
        self._estimator.steady_floor = floor
        self.history.clear()
        return True

    def _time_scales(self) -> tuple[Vector, Vector]:
        """Return the end of each cell, and by side the frequency of the residual there."""
        cells = self._estimator.cells
        ends = cells.ends.clip(max=cells.ends[cells.ends < np.inf][-1])
        return ends, np.array([*map(Motion.frequencies, cells.motions, self.residuals)])

    def _plan(self, found: Errors, aim: float, excess: float) -> None:
        sides, terms, cells = places = np.nonzero(
            found.shares > poles.SLIGHT * min(aim, found.shares.max())
        )
        ends, frequencies = self.on_root(self._time_scales)
        points = poles.points_for(ends[cells], frequencies[sides, cells], self.horizon)
        shares = (found.shares[places] / aim).clip(max=1e300)
        filtered, pairs = found.filtered, zip(sides, cells, strict=True)
        rows = [filtered[side][cell] for side, cell in pairs] if filtered else []
        self.plan(Places(sides, terms, points), shares, excess, None if filtered is None else rows)
