"""What the residual of a projected Riccati equation does to X. Nothing here communicates.

With F V = V H + R, the closed loop has the same residual: (F − V K C) V = V H_c + R, where K = Y Cᴴ
is the small gain. Let Φ and Ψ be the transition matrices of the large loop and of H_c. Between two
readings a and b, the error has the two terms of a Lyapunov equation, from

    ∫ a Φ(τ) R Y(t − τ) Ψ(τ)ᴴ Vᴴ bᴴ dτ    and    a e = ∫ a Φ(t − s − τ) R Ψ(τ) [β, K(s)] dτ.

The large loop is the open one and the small one's answer to it:

    a Φ(τ) R = a e^{τF} R − ∫ a V Ψ(σ) K C e^{(τ − σ)F} R dσ.

docs/riccati.md derives them.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from pdle.dense.arrays import (
    Matrix,
    Vector,
    adjoint,
    binary_unit,
    estimate_norm,
    frobenius,
    lengths,
    norm_bound,
    ratio,
)
from pdle.dense.doubling import MOST_LEVELS, Exponential
from pdle.dense.riccati import Path
from pdle.dense.riccati_checks import Checks
from pdle.krylov.cells import ROUGH, cell_frequencies, table
from pdle.krylov.rounding import FILTER_WIDTH, SAFETY

PROBES, MARGIN = FILTER_WIDTH, SAFETY

NEAR = 1e6
"""Up to this many times `tol`, an error is worth the lags of its own time."""


class Beyond(NamedTuple):
    """‖e^{τF}‖ ≤ `transient` · e^{τ · `abscissa`} but for the first `locked` modes.

    Unless that `is_proved`, H may show a larger transient. The `Readings` have these `norms`, and
    are measured at the rate `discount`. The rows that the loop feeds back had these `sizes`.
    """

    abscissa: float
    transient: float
    is_proved: bool
    locked: int
    norms: Vector
    sizes: Vector
    discount: float

    @property
    def duration(self) -> float:
        """∫ e^{2τ (`abscissa` − `discount`)} dτ."""
        return 0.5 / (self.discount - self.abscissa)

    def is_measured(self, sketches: list[Matrix], transient: float) -> bool:
        """Tell whether further sweeps would not halve what the `Readings`' sketches show."""
        *seen, rest = map(frobenius, sketches)
        return bool((transient * self.duration**0.5 * rest * self.norms <= seen).all())


class Residual(NamedTuple):
    """Sketches of [R, e₀]: as it is, of its rounding errors, and those that `Readings` give.

    `rest` is the last of these without the rounding errors that its rank betrays.
    """

    rho: Matrix
    noise: Matrix
    measured: list[Matrix]
    rest: Matrix | None


class Lags(NamedTuple):
    """The closed loop's `transitions` over the lags τ at the `starts` of cells that double."""

    starts: Vector
    transitions: list[Matrix]

    @property
    def ends(self) -> Vector:
        """Where each cell ends."""
        return np.r_[self.starts[1:], 2 * self.starts[-1]]

    @classmethod
    def along(cls, path: Path) -> "Lags":
        """Let the transition from τ to 2τ stand for all of that length."""
        edges, steps = np.array(path.edges), [E.whole for E in path.transitions]
        starts, found, start = [0.0], [np.eye(len(path.values[0]))], path.shortest
        while len(found) == 1 or start <= edges[-1]:
            inside = [steps[i] for i in np.flatnonzero((edges >= start) & (edges < 2 * start))[::-1]
                      if i < len(steps)]  # fmt: skip
            found.append(reduce(np.matmul, inside if 2 * start <= edges[-1] else [found[-1]] * 2))
            starts.append(start)
            start *= 2
        return cls(np.array(starts), found)

    @classmethod
    def of(cls, H: Matrix) -> "Lags":
        """Follow a constant closed loop until it has decayed."""
        h = binary_unit(1 / (4 * norm_bound(H)))
        steps = [Exponential.of(h * H)]
        while steps[-1].size > 1e-20 and len(steps) < MOST_LEVELS:
            steps.append(steps[-1].squared())
        starts = np.r_[0, h * 2.0 ** np.arange(len(steps))]
        return cls(starts, [np.eye(len(H)), *(E.whole for E in steps)])

    def ending_at(self, t: float, last: Exponential) -> "Lags":
        """Take the lags below t / 2 from the loop at t, whose shortest step is the `last`."""
        found, step = list(self.transitions), last
        for j in np.flatnonzero(self.starts < t / 2)[1:]:
            step = step.squared() if j > 1 else step
            found[j] = step.whole
        return self._replace(transitions=found)


class Effect(NamedTuple):
    """The relative `errors` at each check, the `worst`, and whether they are mostly rounding.

    The rows of `urgency` are a time scale, the residual's frequency there, the share of the error
    that it causes, and that share as far as it is clear of rounding. `transient` is the growth that
    was assumed of F.
    """

    errors: Vector
    worst: float
    is_rounding: bool
    transient: float
    urgency: Matrix


def effect_of(checks: Checks, R: Residual, F: Beyond, tol: float) -> Effect:
    """Return the effect at the checks that count.

    One set of lags serves all finite times. A time that may just miss `tol` then gets its own.
    """
    flow, grid, counts = checks.own.flow, checks.grid, checks.counts & (checks.grid > 0)
    errors, urgency, transient = np.zeros((3, len(grid))), [np.zeros((0, 4))], F.transient
    for is_steady in (False, True):
        places = np.flatnonzero(checks.is_finite & ((grid == np.inf) == is_steady))
        if not (judged := places[counts[places]]).size:
            continue
        lags = Lags.of(flow.closed_loop(checks.cores[-1])) if is_steady else Lags.along(flow.path)
        terms = _Terms(checks, places, lags, R, F)
        shares, enough = {i: terms.shares(i) for i in judged}, tol / 2
        for i in sorted(judged, key=lambda i: -shares[i][0].sum()):
            if is_steady or not enough < shares[i][0].sum() < NEAR * tol:
                break
            own = lags.ending_at(grid[i], flow.path.transition_from(checks.cores[i]))
            closer = _Terms(checks, places[places <= i], own, R, F).shares(i)
            # Near an escape, the loop at t is far faster than it has been.
            shares[i] = min(shares[i], closer, key=lambda X: X[0].sum())
            enough = max(enough, shares[i][0].sum())
        found = np.stack(list(shares.values()), axis=1)
        errors[:, judged], transient = found[:3].sum(axis=2), max(transient, terms.transient)
        urgency.append(np.c_[lags.ends, terms.frequencies(R.rho), found[3:].max(axis=1).T])
    worst, clear, bound = errors.max(axis=1)
    is_rounding = bool(bound < np.inf and clear <= bound / 2)
    return Effect(errors[0], float(worst), is_rounding, transient, np.vstack(urgency))


class _Terms:
    """The two terms, from the checks at some `places`: 0 and later ones, or ∞ alone.

    The last two axes of a table are the cell of time and the cell of lags.
    """

    def __init__(self, checks: Checks, places: Vector, lags: Lags, R: Residual, F: Beyond) -> None:
        own, self._checks, self._lags, self._F = checks.own, checks, lags, F
        self._flow, self._times = own.flow, checks.grid[places]
        # A residual that turns through r directions costs Cauchy–Schwarz a factor √r, but is probed
        # r times as often. With the margin that this needs, √(r + 9) covers every r.
        self._spread = np.sqrt(len(R.rho) + 5) / MARGIN
        self._cores = [checks.cores[i] for i in places]
        views = [own.view, *own.blocks]
        self._pairs = [(a, a, X) for a, X in enumerate([checks.scales, *checks.peaks])]
        if own.gain:
            self._pairs.append((len(views), len(views) + 1, checks.gain_scales))
            views += [own.gain.left, adjoint(own.gain.right) * own.flow.J @ own.flow.C]
        self._viewed = [[view @ Psi for Psi in lags.transitions] for view in map(_thin, views)]

        gains = [own.flow.gain(Y) for Y in self._cores]
        self._sources = np.array([adjoint(np.hstack([own.flow.B, K])) for K in gains])
        fed = np.eye(len(own.flow.A), len(F.sizes) - len(own.flow.J))
        loop = np.array([adjoint(np.hstack([K, fed]) * F.sizes) for K in gains])
        self._answers = np.array([_by_cell(table(loop, viewed)) for viewed in self._viewed])

        free = [Psi[F.locked :, F.locked :] for Psi in lags.transitions if not F.is_proved]
        norms = np.array([estimate_norm([(None, Psi, None)]) for Psi in free if Psi.size])
        growth = norms * np.exp(-max(F.abscissa, 0) * lags.starts[: len(norms)])
        self.transient = float(growth.max(initial=F.transient))
        worst = self.transient * F.norms[:, None, None, None]
        found, rounded, *measured = map(self._norms, (R.rho, R.noise, *R.measured))
        self._bounds, self._clear = worst * found, (1 - ratio(rounded, found)).clip(0)
        self._measured = np.array(measured[:-1])
        if R.rest is not None:
            rest = np.concatenate([self._norms(R.rest)[:-2], measured[-1][-2:]])
            self._rest = worst * rest * np.sqrt(F.duration)
        # What outlasts a lag is caused by slower motions, and is for slower poles to remove.
        self._fading = np.ones_like(found)
        self._fading[..., :-1] = (1 - ratio(found[..., 1:], found[..., :-1])).clip(1 / 64)

    def shares(self, check: int) -> Matrix:
        """Return relative errors at a check, by the lag whose time scale is their cause.

        They are the estimate, the bound on what is clear of rounding, the bound on all, and the
        two kinds of urgency.
        """
        t, F, lags = self._checks.grid[check], self._F, self._lags
        # The ages t − s that each cell of time spans, and how far each cell of lags lies in them.
        ages = (t - self._times).clip(0) if t < np.inf else np.array([np.inf, 0.0])
        oldest, newest = ages[:-1, None], ages[1:, None]
        high = np.minimum(lags.ends, oldest)
        overlaps = (high - np.maximum(lags.starts, newest)).clip(0)
        spans = (high - lags.starts).clip(0)
        first = spans * (np.arange(len(spans)) == 0)[:, None] * (t < np.inf)

        def weighted(norms: Matrix, products: Matrix, motions: Matrix, initial: Matrix) -> Matrix:
            weights = np.array([*[products] * len(self._viewed), motions, initial])
            return np.where(weights > 0, norms * weights, 0)

        omega, alpha = F.abscissa, F.discount
        lasting = spans * np.sqrt(_integral(2 * omega, newest, oldest))
        bound = estimate = weighted(
            self._bounds, overlaps * _grown(omega, high), lasting, first * _grown(omega, t)
        )
        if self._measured.size:
            weights = (
                self._spread * np.sqrt(overlaps) * _grown(alpha, high),
                spans * _grown(alpha, oldest),
                self._spread * np.sqrt(first) * _grown(alpha, t),
            )
            seen, rest = (weighted(X, *weights) for X in (self._measured, self._rest))
            # Cauchy–Schwarz takes the cells of the first term all at once.
            seen[:, :-2], rest[:, :-2] = _in_squares(seen[:, :-2]), _in_squares(rest[:, :-2])
            bound = _lesser(bound, seen + rest)
            # To first order, rounding errors do what they are seen to do.
            estimate = _lesser(bound, bound * self._clear + seen)
            estimate[:, -2:] = bound[:, -2:]
        answers = (self._answers * overlaps).sum(axis=1).cumsum(axis=1)
        clear, fading = bound * self._clear, np.where(high < oldest, self._fading, 1.0)
        kinds = estimate, clear, bound, estimate * fading, clear * fading
        return np.array([self._closed(u, answers, check) for u in kinds])

    def _closed(self, u: Matrix, answers: Matrix, check: int) -> Vector:
        """Return the shares for the open loop's errors u, by reading and by table.

        `answers` are ∫ ‖a V Ψ K‖ up to each lag, by reading.
        """
        (fed, *own), count = u, len(self._lags.starts)
        ends = self._times[1:] if self._times[0] < np.inf else self._times
        causes = np.minimum(np.searchsorted(self._lags.ends, ends)[:, None], np.arange(count))
        found = []
        for a, b, scales in self._pairs:
            first = own[a][b] + answers[a] * fed[b] + own[b][a] + answers[b] * fed[a]
            left, right = (own[i][-2:] + answers[i, -1] * fed[-2:] for i in (a, b))
            second = (left * right.sum(axis=2, keepdims=True)).sum(axis=(0, 1))
            shares = np.bincount(causes.ravel(), first.ravel(), count) + second
            found.append(ratio(shares, scales[check]))
        return max(found, key=np.sum)

    def _norms(self, rho: Matrix) -> Matrix:
        """Return the tables of ‖R Y Ψᴴ Vᴴ bᴴ‖ for each reading b, ‖R Ψ [β, K]‖ and ‖R Ψ Z‖."""
        flow, shortest = self._flow, self._lags.ends[0]
        R, missed, missed_initial = np.hsplit(rho, np.cumsum(flow.B.shape))
        products = np.array([R @ Y for Y in self._cores]) + missed * flow.S @ adjoint(flow.B)
        moved = [R @ Psi for Psi in self._lags.transitions]
        motions = table(self._sources, moved)
        initial = np.tile([frobenius(X @ flow.Z) for X in moved], (len(motions), 1))
        for X, e0 in ((motions, missed), (initial, missed_initial)):
            X[:, :-1] = np.maximum(X[:, :-1], X[:, 1:])  # a residual sets in within a cell
            X[:, 0] += frobenius(e0) / shortest
        tables = *(table(products, viewed) for viewed in self._viewed), motions, initial
        return np.array(list(map(_by_cell, tables)))

    def frequencies(self, rho: Matrix) -> Vector:
        """Return about how fast R Ψ [β, Z] changes at each lag, with the sense of its rotation."""
        flow, R = self._flow, rho[:, : len(self._flow.A)]
        data = np.hstack([flow.B, flow.Z])
        states = np.array(
            [Psi @ (data / lengths(data).clip(1e-300)) for Psi in self._lags.transitions]
        )
        return cell_frequencies(R, flow.A, states)


def _integral(rate: float, low: Matrix, high: Matrix) -> Matrix:
    """Return ∫ e^{rate · s} ds from low to high."""
    return np.exp(rate * low) * np.expm1(rate * (high - low)) / rate if rate else high - low


def _grown(rate: float, t: Matrix) -> Matrix | float:
    """Return the largest e^{rate · s} up to t."""
    return np.exp(rate * t) if rate > 0 else 1.0


def _in_squares(X: Matrix) -> Matrix:
    """Return tables whose sum from each lag on is the Frobenius norm of these from there on."""
    columns = lengths(X, 2)
    tails = np.hypot.accumulate(columns[..., ::-1], axis=-1)[..., ::-1]
    shares = -np.diff(tails, append=0)
    return X * ratio(shares, X.sum(axis=2))[:, :, None]


def _lesser(X: Matrix, Y: Matrix) -> Matrix:
    """Return of each two tables the one with the smaller sum."""
    return np.where((Y.sum(axis=(2, 3)) < X.sum(axis=(2, 3)))[..., None, None], Y, X)


def _by_cell(X: Matrix) -> Matrix:
    """Return for each cell of time the larger of the rows at its ends."""
    return np.maximum(X[:-1], X[1:]) if len(X) > 1 else X


def _thin(view: Matrix) -> Matrix:
    """Return few rows whose products have about the Frobenius norms of the view's."""
    if len(view) <= 3 * (rows := ROUGH[0]):
        return view
    return np.random.default_rng(0).standard_normal((rows, len(view))) / np.sqrt(rows) @ view
