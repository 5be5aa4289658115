"""X(t) ≈ V Y(t) Vᴴ for a Riccati equation, as a problem of the projection loop.

X lies in the Krylov space of the Lyapunov equation, with the unstable modes beside it. The error
has three parts: what the residual does in modes that V has not seen, what the feedback makes of it,
which is measured against the last smaller space, and rounding. docs/riccati.md derives them.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pdle.dense.arrays import EPS, Matrix, Vector, adjoint, largest, ratio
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
from pdle.krylov.projected import ProjectedPencil
from pdle.krylov.projection import Projection
from pdle.krylov.riccati.modes import growing_modes
from pdle.krylov.riccati.residual import Beyond, Effect, effect_of
from pdle.krylov.rounding import SAFETY, noise, perturbed
from pdle.krylov.stability import Growth, margin_of, with_decay
from pdle.parallel.collective import decide
from pdle.pencils.pencil import Pencil
from pdle.runtime import stages

T = TypeVar("T")

# From one space to the next, the error is taken to fall at most this many times less than the
# effect of the residual does.
SWING = 30.0

# A mode's eigenvector is found to some ε, so a share of B or C that is below this may be none.
FAINTEST = 1e-12


class _Solved(NamedTuple):
    """The small equation on the first columns of V."""

    pencil: ProjectedPencil
    checks: Checks


class Verdict(NamedTuple):
    """The relative `errors` at the checks but for rounding, and the worst of those that count."""

    errors: Vector
    worst: float
    is_rounding: bool
    urgency: Matrix


class RiccatiProjection(Projection):
    """The projection for the ascending `times`, counted from t0. Every method is collective.

    Its space stops at the dimension `most`.
    """

    phase, stage = "projection", stages.RICCATI

    def __init__(
        self, equation: Riccati, pencil: Pencil, times: Vector, most: float = np.inf
    ) -> None:
        super().__init__(equation, (pencil, pencil), float(times[-1]))
        self.space, self.times, self._most = self.spaces[0], times, most
        self._riccati, self._floor = equation, equation.start.norm()
        self._outputs, layout = equation.quadratic.left.local, pencil.layout
        self._solved: dict[int, _Solved] = {}  # on rank 0, by dimension
        self._errors, self._is_complete, self._missed = np.zeros(0), False, 0.0
        self._failure: NotStabilisable | None = None
        # The gain is measured by a sketch of its rows.
        width = 0 if equation._gain_offset is None else 32 + 2 * self._outputs.shape[1]
        S = layout.random(width, seed=5) / np.sqrt(max(width, 1))
        self._probes, self._offset, self._gain = self._outputs, np.zeros((0, 0)), 0.0
        if equation._gain_offset is not None:
            self._probes = np.hstack([self._outputs, pencil.adjoint().apply_M(S)])
            self._offset = layout.inner(S, equation._gain_offset)
            weighted = self._outputs * equation.weight.signs @ adjoint(equation.weight.L)
            mass = layout.max(largest(pencil.matrices[1].row_sums))
            self._gain = mass * float(np.linalg.norm(layout.norms(weighted)))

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
            found = self._on_root(self._verdict, sketch, seen, self._beyond(), tol)
        except NotStabilisable as failure:
            return self._doubt(failure)
        self._errors, self._is_complete, self._failure = found.errors, False, None
        error, is_rounding = self._judged(found, tol)
        if error > tol:
            self._plan(found.urgency, error / tol)
        return Estimate(error, is_rounding or (self._inexact > 0 and error < 1e3 * tol))

    def refine(self) -> bool:
        """Start again with exact solves. To regrade the basis would lose the smaller spaces."""
        return bool(self._inexact) and super().refine()

    def restart(self) -> None:
        """Seed the space again, and forget the smaller ones."""
        self._solved.clear()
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
            pencil, checks = self._solved[self.dimension]
            found = checks.accuracy(self._errors)
            return pencil.mix, replace(checks.own.flow), *found, checks.cause(self.equation.t0)

        mix, flow, accuracy, errors, cause = self._on_root(result)
        V, cause = self.bases([mix])[0], obstacle.value if obstacle else cause
        return Trajectory(V, V, flow, self.times, errors, accuracy, False, cause)

    # The modes that grow

    def _require_steady_state(self) -> None:
        """Pass, for the feedback may give one."""

    def _lock(self) -> None:
        """Start the basis with the modes that grow, and count the poles from the others."""
        space, basis, pencil = self.space, self.space.basis, self.space.pencil
        is_steady = self.horizon == np.inf
        if not space.origin > 1 / self.horizon:
            if is_steady:
                space.growth = with_decay(pencil, space.growth, basis.fastest)
            return
        line = -np.sqrt(EPS) * basis.fastest if is_steady else 1 / self.horizon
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

        self._on_root(require)

    def _beyond(self) -> Beyond:
        space, basis = self.space, self.space.basis
        is_proved = space.growth.is_proved or space.pencil.is_hermitian
        transient = 1.0 if basis.locked or is_proved else space.hypotheses.transient
        known = space.growth.abscissa, transient, is_proved, basis.locked
        return Beyond(*known, basis.inner.stretch, self._gain)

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

    def _solution(self, k: int, seen: Matrix) -> _Solved:
        """Return the solution on the first k columns. For rank 0."""
        if k in self._solved:
            return self._solved[k]
        pencil, (p, origin) = self.small.left, (len(self._signs[0]), self.space.origin)
        if k < self.dimension:
            pencil = ProjectedPencil(
                self.space.basis.leading(k), origin, origin + margin_of(self.horizon)
            )
        C, MV = np.vsplit(seen[:, :k] @ _mix(pencil), [self._outputs.shape[1]])
        B, Z = np.hsplit(pencil.beta, [p])
        weight, A = self._riccati.weight, pencil.H.astype(self.equation.dtype)
        flow = RiccatiFlow(A, B, self._signs[0], C, weight.signs, Z, self._signs[1])
        if self.horizon == np.inf:
            flow = with_steady_state(flow, self._guess(pencil))
        gain = GainView(MV, adjoint(weight.L), self._offset) if len(MV) else None
        checks = Checks(Viewed(flow, pencil.view, gain, pencil.blocks), self.times, self._floor)
        self._solved[k] = _Solved(pencil, checks)
        return self._solved[k]

    def _guess(self, pencil: ProjectedPencil) -> Matrix | None:
        """Return the steady state of a smaller space, in the coordinates of this one."""
        for k, (smaller, checks) in self._solved.items():
            if k < len(pencil.H):
                T = adjoint(_mix(pencil)[:k]) @ _mix(smaller)
                return T @ checks.cores[-1] @ adjoint(T)
        return None

    def _effect(self, solved: _Solved, sketch: Sketch, beyond: Beyond) -> Effect:
        k, (pencil, checks) = len(solved.pencil.H), solved
        rho = pencil.residual(Sketch(sketch.AV[:, :k], sketch.MV[:, :k], sketch.Mb))
        return effect_of(
            checks, checks.counts, *noise(pencil, self.space.basis.leading(k), rho), beyond
        )

    def _verdict(self, sketch: Sketch, seen: Matrix, beyond: Beyond, tol: float) -> Verdict:
        """Return the errors of truncation. For rank 0."""
        k = self.dimension
        j = max((size for size, _ in self.history if size < k), default=0)
        self._solved = {size: known for size, known in self._solved.items() if size in (j, k)}
        own = self._solution(k, seen)
        effect, counts = self._effect(own, sketch, beyond), own.checks.counts
        errors, whole = effect.clear, effect.whole[counts].max()
        is_rounding = not errors[counts].max() > whole / SWING
        if errors[counts].max() <= tol and not j and not is_rounding:
            errors = errors + 2 * tol  # there is nothing yet to measure the feedback against
        elif errors[counts].max() <= tol and j:
            errors = errors + self._feedback(own, whole, j, sketch, seen, beyond, is_rounding)
        errors[own.checks.grid == 0] += 2 * self._missed
        return Verdict(errors, float(errors[counts].max()), is_rounding, effect.urgency)

    def _feedback(
        self,
        own: _Solved,
        effect: float,
        j: int,
        sketch: Sketch,
        seen: Matrix,
        beyond: Beyond,
        is_rounding: bool,
    ) -> Vector:
        """Return e ≤ d q / (1 − q), if e is q times the error of the first j columns, d away."""
        try:
            smaller = self._solution(j, seen)
        except NotStabilisable:
            return np.ones(len(own.checks.grid))
        before = self._effect(smaller, sketch, beyond).whole[smaller.checks.counts].max()
        fall = float(ratio(effect, before))
        q = min(SWING * fall, 1 / 2 if is_rounding else np.clip(fall, 1 / 2, 0.9))
        embedding = adjoint(_mix(own.pencil)[:j]) @ _mix(smaller.pencil)
        distances = own.checks.distances(smaller.checks.own, embedding)
        return np.where(distances < np.inf, distances * q / (1 - q), 1.0)

    def _judged(self, found: Verdict, tol: float) -> tuple[float, bool]:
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
            pencil, checks = self._solved[self.dimension]
            flow, mix, m = checks.own.flow, _mix(pencil), basis.locked

            def twin(shake: Jitter) -> RiccatiFlow:
                change = perturbed(basis.H, basis, shake) - basis.H
                if basis.inner.is_mass or basis.inner.is_diagonal:
                    change[:m, m:] -= basis.H[:m, m:]  # all that feeds a locked mode is rounding
                B, Z, C = np.hsplit(adjoint(mix) @ (shake(sums) - sums), [p, weighted.shape[1]])
                A = shake(flow.A) + adjoint(mix) @ change @ mix
                return replace(flow, A=A, B=flow.B + B, Z=flow.Z + Z, C=flow.C + adjoint(C))

            spare = max(tol - self._errors[checks.counts].max(), tol / 16)
            errors = self._errors + checks.rounding(twin, spare)
            if drift is not None:  # V lies off the constraints by ΔV, and X by ΔV Y Vᴴ
                errors += 2 * SAFETY * checks.sizes(pencil.view_of(drift))
            between = errors[checks.counts] / (1 - errors[checks.counts].clip(max=0.5))
            at_times = checks.accuracy(errors)[1][self.times <= checks.grid[checks.counts][-1]]
            return errors, float(max(between.max(), at_times.max(initial=0)))

        (self._errors, worst), self._is_complete = self._on_root(compute), True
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

    def _on_root(self, compute: Callable[..., T], *arguments: Any) -> T:
        with self.tracker.phase("small problem"), np.errstate(all="ignore"):
            return decide(self.comm, compute, *arguments)


def _mix(pencil: ProjectedPencil) -> Matrix:
    return np.eye(len(pencil.H)) if pencil.mix is None else pencil.mix


def _by_parts(V: Matrix) -> list[Matrix]:
    return [V[:, first : first + 64] for first in range(0, V.shape[1], 64)]
