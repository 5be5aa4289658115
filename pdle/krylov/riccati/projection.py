"""X(t) ≈ V Y(t) Vᴴ for a Riccati equation, as a problem of the projection loop.

X lies in the Krylov space of the Lyapunov equation, with the unstable modes beside it. The error
has two parts: what the residual does in the closed loop, and rounding. See docs/riccati.md.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pdle.dense.arrays import EPS, Matrix, Vector, adjoint, largest
from pdle.dense.riccati import RiccatiFlow
from pdle.dense.riccati_checks import Checks, GainView, Viewed
from pdle.dense.riccati_steady import NotStabilisable, hidden_mode, with_steady_state
from pdle.dense.rounding import Jitter
from pdle.equations.riccati import Riccati
from pdle.equations.trajectory import Trajectory
from pdle.errors import ConvergenceError
from pdle.krylov import poles
from pdle.krylov.basis import Sketch
from pdle.krylov.forecast import Places
from pdle.krylov.loop import Estimate, Limits, converge
from pdle.krylov.modes import NOT_ROUND
from pdle.krylov.projected import ProjectedPencil
from pdle.krylov.projection import NEAR, Projection
from pdle.krylov.riccati.modes import growing_modes
from pdle.krylov.riccati.readings import Readings
from pdle.krylov.riccati.residual import Beyond, Effect, Residual, effect_of
from pdle.krylov.rounding import SAFETY, noise, perturbed
from pdle.krylov.stability import Growth, with_decay
from pdle.pencils.pencil import Pencil
from pdle.runtime import stages

# A small equation of the dimension k takes about as long as k³ / (PRICE · n) solves. So many may go
# to measuring the readings, which spares columns. The estimate does not rest on it.
PRICE, MOST_SWEEPS = 16, 16

# A mode's eigenvector is found to some ε, so a share of B or C that is below this may be none.
FAINTEST = 1e-12


class _Solved(NamedTuple):
    """The small equation and its solution."""

    pencil: ProjectedPencil
    checks: Checks


class RiccatiProjection(Projection):
    """The projection for the ascending `times`, counted from t0. Every method is collective.

    Its space stops at the dimension `most`.
    """

    phase, stage = "projection", stages.RICCATI
    _measures = True
    """Whether the effect of the residual decides, and does not only guide the poles."""

    def __init__(
        self, equation: Riccati, pencil: Pencil, times: Vector, most: float = np.inf
    ) -> None:
        super().__init__(equation, (pencil, pencil), float(times[-1]))
        self.space, self.times, self._most = self.spaces[0], times, most
        self._riccati, self._floor = equation, equation.start.norm()
        self._outputs, layout = equation.quadratic.left.local, pencil.layout
        self._solved: _Solved | None = None  # on rank 0
        self._readings: Readings | None = None
        self._transient, self._least = 1.0, 0
        self._errors, self._is_complete, self._missed = np.zeros(0), False, 0.0
        self._failure: NotStabilisable | None = None
        # The gain is measured by a sketch of its rows.
        width = 0 if equation._gain_offset is None else 32 + 2 * self._outputs.shape[1]
        S = layout.random(width, seed=5) / np.sqrt(max(width, 1))
        self._probes, self._offset, self._weighted = self._outputs, np.zeros((0, 0)), None
        if equation._gain_offset is not None:
            self._probes = np.hstack([self._outputs, pencil.adjoint().apply_M(S)])
            self._offset = layout.inner(S, equation._gain_offset)
            self._weighted = self._outputs * equation.weight.signs @ adjoint(equation.weight.L)

    def limits(self) -> Limits:
        """Return how far the space may grow."""
        patient, useful, affordable = super().limits()
        return Limits(min(patient, self._most / 2), min(useful, self._most), affordable)

    def seed(self) -> None:
        """Put the data in the space, after the unstable modes, excited or not."""
        space, basis = self.space, self.space.basis
        if not basis.locked:
            self._lock()
        if not basis.states.shape[1]:
            basis.extend(space.pencil.lift(basis.layout.random(int(not basis.locked), seed=6)), 0.0)
            return self.offer()
        return super().seed()

    def estimate(self, tol: float) -> Estimate:
        """Solve the small equation, estimate its error, and plan the next solves."""
        sketch, seen = self._project()
        self._missed = self.space.basis.missed(slice(len(self._signs[0]), None))
        try:
            self.on_root(self._solve, seen)
        except NotStabilisable as failure:
            return self._doubt(failure)
        found = self._truncation(sketch, tol)
        self._errors, self._is_complete, self._failure = found.errors, False, None
        error, is_rounding = self._judged(found, tol)
        if error > tol:
            self._plan_step(found.urgency, error, tol)
        return Estimate(error, is_rounding or (self._inexact > 0 and error < NEAR * tol))

    def extend(self) -> bool:
        """Extend the space as forecast, but not to less than the step's least dimension."""
        has_grown = is_growing = super().extend()
        while is_growing and self.dimension < self._least:
            self._choose(self.on_root(lambda: self._forecast.places.sizes(self._g)))
            is_growing = super().extend()
        return has_grown

    def restart(self) -> None:
        """Seed the space again, and forget what was found on it."""
        self._solved = self._readings = None
        self._least = 0
        self.history.clear()
        super().restart()

    def solve(self, tol: float) -> Trajectory:
        """Return the trajectory within `tol`, or the best to be had. That ends the space's use."""
        if not self.resume():
            self.seed()
        obstacle = converge(self, tol)
        if self._failure is not None:
            raise self._failure
        if not self._is_complete:
            self._complete(tol)

        def result() -> tuple:
            pencil, checks = self._small_solution
            found = checks.accuracy(self._errors)
            return pencil.mix, checks.own.flow, *found, checks.cause(self.equation.t0)

        mix, flow, accuracy, errors, cause = self.on_root(result)
        V = self.bases([mix])[0]
        if obstacle:  # on a space that falls short, an end of the small solution proves nothing
            return Trajectory(V, V, flow, self.times, errors, accuracy, obstacle=obstacle.value)
        return Trajectory(V, V, flow, self.times, errors, accuracy, cause=cause)

    # The modes that grow

    def _require_steady_state(self) -> None:
        """Pass, for the feedback may give one."""

    def _lock(self) -> None:
        """Start the basis with the modes that grow, and count the poles from the others."""
        space, basis, pencil = self.space, self.space.basis, self.space.pencil
        is_steady = self.horizon == np.inf
        if not space.origin > NOT_ROUND / self.horizon:
            if is_steady:
                space.growth = with_decay(pencil, space.growth, basis.fastest)
            return
        line = -np.sqrt(EPS) * basis.fastest if is_steady else NOT_ROUND / self.horizon
        modes = None
        with self.tracker.phase("stability"), suppress(ConvergenceError):
            modes = growing_modes(pencil, line)
        if modes is None and is_steady:
            raise ConvergenceError(
                "the stabilising solution needs all modes that do not decay, and they are too many "
                "to find, or lie among too many that are barely damped; ask for finite times, or "
                "add damping"
            )
        if modes is None:
            return
        has_left = basis.inner.is_mass or basis.inner.is_diagonal
        if has_left and modes.left.shape[1]:
            basis.lock(modes.left, modes.right)
        else:
            basis.lock_right(modes.right)
        abscissa = modes.abscissa if is_steady else line
        # An iteration needs its poles right of the whole spectrum.
        space.growth = Growth(max(line, 0) if pencil.is_exact else space.origin, abscissa, False)
        if is_steady and basis.locked:
            self._require_visible(has_left)

    def _require_visible(self, has_left: bool) -> None:
        """Refuse a locked mode that C does not see, or an undamped one that the source misses."""
        basis, layout, p = self.space.basis, self.space.basis.layout, len(self._signs[0])
        C = layout.inner(self._outputs / layout.norms(self._outputs).clip(1e-300), basis.V)
        b = basis.states[:, :p]
        sizes = np.sqrt(np.abs(layout.inner(b, basis.inner.weight(b)).diagonal())).clip(1e-300)
        B = basis.coordinates[:, :p] / sizes if has_left else np.eye(basis.dimension)

        def require() -> None:
            values = np.linalg.eigvals(basis.H[: basis.locked, : basis.locked])
            unit = np.sqrt(largest(basis.gram))
            share, fault = hidden_mode(basis.H, values, B, C / unit, basis.fastest, 64 * EPS)
            if share < FAINTEST:
                raise fault

        self.on_root(require)

    # The small equation and its error

    def _project(self) -> tuple[Sketch, Matrix]:
        """Set up the small pencil, and return the sketches of its residual and of C V and M V."""
        space, basis, growth = self.space, self.space.basis, self.space.growth
        if not basis.locked:
            self.project()
            if space.growth != growth:  # the data have shown a growing mode that the search missed
                basis.truncate()
                self.restart()
        with self.tracker.phase("project"):
            seen = basis.layout.inner(self._probes, basis.V)
        return self._set_up(is_bound=True)[0], seen

    @property
    def _small_solution(self) -> _Solved:
        assert self._solved is not None
        return self._solved

    def _solve(self, seen: Matrix) -> None:
        """Solve the small equation. For rank 0."""
        pencil, p = self.small.left, len(self._signs[0])
        guess, self._solved = self._guess(pencil), None
        C, MV = np.vsplit(seen @ _mix(pencil), [self._outputs.shape[1]])
        B, Z = np.hsplit(pencil.beta, [p])
        weight, A = self._riccati.weight, pencil.H.astype(self.equation.dtype)
        flow = RiccatiFlow(A, B, self._signs[0], C, weight.signs, Z, self._signs[1])
        if self.horizon == np.inf:
            flow = with_steady_state(flow, guess)
        gain = GainView(MV, adjoint(weight.L), self._offset) if len(MV) else None
        checks = Checks(Viewed(flow, pencil.view, gain, pencil.blocks), self.times, self._floor)
        self._solved = _Solved(pencil, checks)

    def _guess(self, pencil: ProjectedPencil) -> Matrix | None:
        """Return the steady state of the last space, in the coordinates of this one."""
        if self._solved is None or self.horizon < np.inf:
            return None
        smaller, checks = self._solved
        T = adjoint(_mix(pencil)[: len(smaller.H)]) @ _mix(smaller)
        return T @ checks.cores[-1] @ adjoint(T)

    @property
    def _price(self) -> int:
        """How many solves take about as long as the small equation."""
        return self.dimension**3 // (PRICE * self.equation.shape[0])

    def _truncation(self, sketch: Sketch, tol: float) -> Effect:
        """Return the effect of the residual, after such measurements as are worth their solves."""
        if self._readings is None:
            self._readings = Readings(self.space, self._outputs, self._weighted, self.horizon)
        readings = self._readings

        def verdict() -> Effect:
            found = self.on_root(self._verdict, sketch, readings.sketches(), readings.beyond, tol)
            self._transient = found.transient
            return found

        self._measure(readings, self._price // readings.solves_a_sweep)
        found, most = verdict(), 1
        # An error that is mostly rounding falls by no other means.
        while found.is_rounding and found.worst > tol / 1.5 and most <= MOST_SWEEPS:
            found, most = verdict() if self._measure(readings, most) else found, 4 * most
        return found

    def _measure(self, readings: Readings, most: int) -> bool:
        """Sweep while it is of use, up to `most` times in all, and tell whether it was."""

        def is_done(sketches: list[Sketch], beyond: Beyond) -> bool:
            found = list(map(self.small.left.residual, sketches))
            return bool(found) and beyond.is_measured(found, self._transient)

        before = readings.sweeps
        while self._measures and readings.sweeps < most:
            if self.on_root(is_done, readings.sketches(), readings.beyond):
                break
            readings.sweep(min(most - readings.sweeps, readings.sweeps // 4 + 1))
        return readings.sweeps > before

    def _verdict(
        self, sketch: Sketch, sketches: list[Sketch], beyond: Beyond, tol: float
    ) -> Effect:
        (pencil, checks), k = self._small_solution, self.dimension
        R, *measured = map(pencil.residual, [sketch, *sketches])
        rest = measured[-1] if measured else None
        _, rows, has_low_rank = pencil.split(R[:, :k], gap=30)
        if rest is not None and has_low_rank and self.space.pencil.is_exact:
            rest = np.hstack([rest[:, :k] @ adjoint(rows) @ rows, 0 * rest[:, k:]])
        residual = Residual(*noise(pencil, self.space.basis, R), measured, rest)
        found = effect_of(checks, residual, beyond, tol if self._measures else 0.0)
        found.errors[checks.grid == 0] += 2 * self._missed
        return found._replace(worst=float(found.errors[checks.counts].max()))

    def _judged(self, found: Effect, tol: float) -> tuple[float, bool]:
        """Return the error that the loop goes by, and whether it is mostly rounding."""
        if found.worst > tol:
            return found.worst, found.is_rounding
        worst = self._complete(tol)
        return worst, found.is_rounding or worst > 2 * found.worst

    def _complete(self, tol: float) -> float:
        """Add the rounding errors, and return the worst error that counts."""
        basis, p = self.space.basis, len(self._signs[0])
        weighted, rows = np.abs(basis.inner.weight(basis.states)), np.abs(self._outputs)
        sums = np.vstack(
            [basis.layout.inner(np.abs(V), np.hstack([weighted, rows])) for V in _by_parts(basis.V)]
        )
        sums[: 2 * basis.locked, weighted.shape[1] :] += np.outer(
            np.sqrt(basis.gram.diagonal().real[: 2 * basis.locked]), basis.layout.norms(rows)
        )

        drift = basis.drift()

        def compute() -> tuple[Vector, float]:
            pencil, checks = self._small_solution
            flow, mix, m = checks.own.flow, _mix(pencil), basis.locked

            def perturbed_flow(perturb: Jitter) -> RiccatiFlow:
                change = perturbed(basis.H, basis, perturb) - basis.H
                if basis.inner.is_mass or basis.inner.is_diagonal:
                    change[:m, m:] -= basis.H[:m, m:]  # all that feeds a locked mode is rounding
                B, Z, C = np.hsplit(adjoint(mix) @ (perturb(sums) - sums), [p, weighted.shape[1]])
                A = perturb(flow.A) + adjoint(mix) @ change @ mix
                return replace(flow, A=A, B=flow.B + B, Z=flow.Z + Z, C=flow.C + adjoint(C))

            # Trials go on until they are within a sixteenth of this, or a half where they are dear.
            spare = max(tol - self._errors[checks.counts].max(), tol / 16)
            errors = self._errors + checks.rounding(
                perturbed_flow, spare * (8 if len(mix) > 200 else 1)
            )
            if drift is not None:  # V lies off the constraints by ΔV, and X by ΔV Y Vᴴ
                errors += 2 * SAFETY * checks.sizes(pencil.view_of(drift))
            between = errors[checks.counts] / (1 - errors[checks.counts].clip(max=0.5))
            at_times = checks.accuracy(errors)[1][self.times <= checks.grid[checks.counts][-1]]
            return errors, float(max(between.max(), at_times.max(initial=0)))

        (self._errors, worst), self._is_complete = self.on_root(compute), True
        return worst

    def _doubt(self, failure: NotStabilisable) -> Estimate:
        """Go on without a small steady state, until a larger space blames the same mode."""
        last, self._failure = self._failure, failure
        if last is not None and abs(failure.mode - last.mode) <= 1e-3 * abs(last.mode):
            raise failure
        fastest = self.space.basis.fastest
        scales = np.geomspace(np.sqrt(EPS) * fastest, fastest, 14)
        self._plan(np.c_[1 / scales, scales, np.full((14, 2), np.nan)], 1e3)
        return Estimate(1.0, False)

    def _plan(self, found: Matrix, excess: float) -> None:
        """Plan solves against the shares that stand out from rounding, or else against all."""
        terms = [term for term, signs in enumerate(self._signs) if signs.size]
        times, frequencies, whole, clear = np.nan_to_num(found, nan=1.0, posinf=1e300).T
        shares = clear if clear.any() else whole
        if not terms or not shares.any():
            return
        excess = min(excess, 1e300)
        shares = shares / shares.sum() * excess
        kept = shares > poles.SLIGHT * min(1, shares.max())
        points = poles.points_for(times[kept], frequencies[kept], self.horizon)
        by_term = np.repeat(terms, len(points))
        places = Places(0 * by_term, by_term, np.tile(points, len(terms)))
        self.plan(places, np.tile(shares[kept] / len(terms), len(terms)), excess)

    def _plan_step(self, urgency: Matrix, error: float, tol: float) -> None:
        """Plan no further than to tol / 8, if the error falls as in the last step.

        Where an estimate costs far more than columns, a step that falls short is the greater waste,
        so it has a least length.
        """
        k, (before, higher) = self.dimension, self.history[-1] if self.history else (0, 0.0)
        self._least = int(k + min(k * min(np.log10(error / tol) / 8, 1 / 3), self._price / 32))
        self._plan(urgency, error / tol)
        if 2 * error < higher < np.inf:
            columns = (k - before) * np.log(8 * error / tol) / np.log(higher / error)
            self._target = min(self._target, int(k + columns) + self._signs[0].size)
        self._target = max(self._target, self._least)


def _mix(pencil: ProjectedPencil) -> Matrix:
    return np.eye(len(pencil.H)) if pencil.mix is None else pencil.mix


def _by_parts(V: Matrix) -> list[Matrix]:
    return [V[:, first : first + 64] for first in range(0, V.shape[1], 64)]
