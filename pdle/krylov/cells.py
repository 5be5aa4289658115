"""The time axis in cells, with the projected motion e^{sH} β on them. Nothing here communicates.

The cells double in width, so that a few dozen span all time scales, until they are as long as the
system takes to grow by e. The error is checked on the intervals between their edges.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from pdle.dense.accuracy import Accuracy
from pdle.dense.arrays import (
    Matrix,
    Vector,
    adjoint,
    binary_unit,
    estimate_norm,
    largest,
    lengths,
    norm_bound,
    ratio,
)
from pdle.dense.doubling import MOST_LEVELS, Doubling, Exponential
from pdle.dense.modal import Modal
from pdle.krylov.projected import ProjectedEquation

SOURCE, INITIAL = 0, 1
"""The two terms of the data."""

Step = tuple[float, Matrix]
Norms = list[Matrix]
"""The norms of a residual times those small matrices that a bound is linear in."""

# The rows of a Gaussian sketch, and its margin. The first is within a third of a norm 49 times in
# 50. The second is below a norm with a probability under 1e-9, by the Chernoff bound.
ROUGH, SURE = (24, 1.0), (128, 1.6)

GAP = 1 / 8
"""The share of the horizon that the gap after t = 0 takes at most."""

DECAYED = 1e-40
OVERFLOWED = 350.0
"""Past this exponent in each factor, X leaves double precision."""


@dataclass(frozen=True)
class Hypotheses:
    """What is assumed of one side, in the norm of its basis, where ‖x‖₂ ≤ `stretch` ‖x‖.

    No motion grows faster than at the rate `abscissa`, and none but the first `locked` modes
    faster than at `unlocked`. `fastest` is about ‖F‖. Unless that `is_proved`, a motion may first
    grow by a factor, of which `transient` is an estimate.
    """

    abscissa: float
    unlocked: float
    locked: int
    is_proved: bool
    is_mass: bool
    stretch: float
    fastest: float
    transient: float


class Motion:
    """One side with F − `shift` for F. At the start of cell i, e^{sH} is `exponentials[i]`.

    A diagonal H, and its exponentials, are vectors.
    """

    def __init__(self, H: Matrix, beta: Matrix, known: Hypotheses, shift: float) -> None:
        self.H = H - shift * (np.eye(len(H)) if H.ndim == 2 else 1)
        self.beta, self.known, self._shift = beta, known, shift
        self.abscissa, self.unlocked = known.abscissa - shift, known.unlocked - shift
        self.fastest = max(known.fastest, (norm_bound if H.ndim == 2 else largest)(self.H))
        self.exponentials: list[Matrix] = []

    @cached_property
    def states(self) -> Matrix:
        """e^{sH} β at the start of each cell."""
        beta = self.beta
        return np.array([E @ beta if E.ndim == 2 else E[:, None] * beta for E in self.exponentials])

    @cached_property
    def norms(self) -> Vector:
        """About ‖e^{sH}‖ at the start of each cell, but for the locked modes."""
        if self.H.ndim == 1:
            return np.array([*map(largest, self.exponentials)])
        free = slice(self.known.locked, None)
        return np.array([estimate_norm([(None, E[free, free], None)]) for E in self.exponentials])

    def walk(self, h: float, growth: float, flow: Modal | Doubling, side: int) -> Iterator[Step]:
        """Yield s and e^{sH} for s = 0, h, 2h, 4h, …, in steps of at most 1 / growth.

        The `flow` of the projected equation has most of them.
        """

        def known(h: float) -> Exponential | None:
            return None if self._shift or isinstance(flow, Modal) else flow.exponential(side, h)

        H = self.H
        s, E = 0.0, np.ones(len(H)) if H.ndim == 1 else np.eye(len(H))
        step = None if H.ndim == 1 else known(h) or Exponential.of(h * H)
        while True:
            yield s, E
            s += h
            if s == 2 * h and s * growth <= 1:
                h, step = s, step and (known(s) or step.squared())
            if step is None:
                E = np.exp(s * H)
            else:
                E = step.rest + np.diag(step.ones) if s == h else step.times(E)

    def frequencies(self, residual: Matrix) -> Vector:
        """Return about how fast R e^{sH} β changes in each cell, with the sense of its rotation."""
        if self.H.ndim == 1:
            return np.zeros(len(self.exponentials))
        R = residual[:, : len(self.H)] / (largest(residual[:, : len(self.H)]) or 1)
        r, slope = ((X @ self.states).reshape(len(self.states), -1) for X in (R, R @ self.H))
        # A cell's two ends together are less likely to fall on a zero than either.
        r, slope = (np.hstack([X, np.vstack([X[1:], X[-1:]])]) for X in (r, slope))
        units = lengths(r, 1).clip(1e-300)[:, None]
        sense = np.where(np.sum((r / units).conj() * slope, axis=1).imag < 0, -1, 1)
        return sense * np.nan_to_num(lengths(slope / units, 1)).clip(max=norm_bound(self.H))

    def sketched(self, rows: int, margin: float, scales: Vector | None = None) -> list[Matrix]:
        """Return each diag(scales) e^{sH}, or if it is large, a sketch of it with a `margin`."""
        if self.H.ndim == 1 or len(self.H) <= 3 * rows:
            return [E if scales is None else (E.T * scales).T for E in self.exponentials]
        S = np.random.default_rng(0).standard_normal((rows, len(self.H))) / np.sqrt(rows)
        S = S if scales is None else S * scales
        return [margin * (S @ E) for E in self.exponentials]


def table(Z: Matrix, exponentials: list[Matrix]) -> Matrix:
    """Return ‖Z[i] Eⱼᴴ‖_F for every i and j."""
    units = np.abs(Z).max(axis=(1, 2), initial=1e-300)
    Z = Z / units[:, None, None]
    columns = (np.abs(Z) ** 2).sum(axis=1)
    norms = np.zeros((len(Z), len(exponentials)))
    for j, E in enumerate(exponentials):
        if unit := largest(E):
            if E.ndim == 1:
                squares = columns @ (E / unit) ** 2
            else:
                image = (Z.reshape(-1, Z.shape[2]) @ adjoint(E / unit)).reshape(len(Z), -1)
                squares = np.einsum("ij,ij->i", image, image.conj()).real
            norms[:, j] = np.sqrt(squares) * units * unit
    return norms


class Cells:
    """The cells up to the last of the ascending `times`, unless X overflows before.

    Errors come by interval: the m-th reaches from `checks[m − 1]` to `checks[m]`. The first of the
    times, and infinity, stand alone. `floor` is ‖X0‖. Unless they are to be `is_bound`, the errors
    only guide the poles.

    Blocks of X, as of q and q', each count against their own largest norm so far. These vanish at
    different rates as t → 0, so from t = 0 the errors are checked only after a gap.
    """

    def __init__(
        self,
        equation: ProjectedEquation,
        sides: list[Hypotheses],
        times: Vector,
        floor: float,
        is_bound: bool,
    ) -> None:
        self.equation, self._floor, self.is_bound = equation, floor, is_bound
        # F − c on the left and F + c on the right leave X as it is, and have one abscissa.
        c = (sides[0].abscissa - sides[-1].abscissa) / 2
        self.motions = [
            Motion(pencil.generator, pencil.beta, known, shift)
            for pencil, known, shift in zip(equation.sides, sides, (c, -c), strict=False)
        ]
        self.growth = max(self.motions[0].abscissa, 0.0)
        edges = np.array(self._walk(float(times[-1])))
        self.starts, self.ends, self.widths = edges[:-1], edges[1:], np.diff(edges).clip(max=1e300)
        last = times[np.isfinite(times)].max(initial=times[0])
        self._first = first = times[0]
        if equation.left.blocks and not first and last:
            self._first = first = min(times[1], last * GAP)
        between = edges[(edges > first) & (edges < last)]
        self.checks = checks = np.unique([times[0], first, *between, last, times[-1]])
        # Y comes for free at the edges. Unless X may overflow, the edge before stands for a time.
        before = edges[np.searchsorted(edges, checks, "right") - 1]
        samples = np.where((before > 0) & (self.growth * last < 1), before, checks)
        norms = [self._norm(t) if t <= edges[-1] else np.inf for t in samples]
        self.overflows = ~(np.array(norms) < 1e300)
        pairs = [(b if b in (first, np.inf) else a, b) for a, b in pairwise([times[0], *checks])]
        self.intervals = [(m, pair) for m, pair in enumerate(pairs) if not self.overflows[m]]
        # A chance zero of X must not count here. `Accuracy` minds it where X is asked for.
        highest = np.maximum.accumulate(np.maximum(norms, floor))
        self._highest = np.where(checks < np.inf, highest, norms)
        # In the first cell X and its error both grow as t does, X to within a factor of 2.
        earlier = np.where(checks <= edges[1], highest / 2, np.r_[highest[0], highest[:-1]])
        self._scales = np.where([a == b for a, b in pairs], self._highest, earlier)
        if equation.left.blocks:
            earliest = 0.0 if equation.signs[INITIAL].size else first  # X0 may peak at any time
            alone = checks[np.isin(checks, (first, np.inf)) & ~self.overflows]
            samples = np.union1d(edges[(edges >= earliest) & (edges < last)], alone)
            self._scales = np.minimum(self._scales, self._block_scales(samples, pairs))

    def products(self, side: int, rho: Matrix, with_initial: bool) -> Matrix:
        """Return R Y(s) + e₀ βᴴ at the start of each cell, from a sketch `rho` of [R, e₀]."""
        equation, own, other = self.equation, self.motions[side], self.motions[-1 - side]
        (source, initial), (signs, initial_signs) = equation.columns, equation.signs
        R, missed = np.hsplit(rho, [len(own.H)])
        cores = map(equation.forced, self.starts)
        products = np.array([R @ (adjoint(Y) if side else Y) for Y in cores])
        if initial_signs.size and with_initial:
            z, y = own.states[:, :, initial], other.states[:, :, initial]
            products = products + (R @ z * initial_signs) @ y.conj().swapaxes(1, 2)
        return products + (missed[:, source] * signs) @ adjoint(other.beta[:, source])

    def weights(self, a: float, b: float, omega: float) -> Matrix:
        """Bound ∫ e^{ωτ} dτ over the τ in cell j that have t − τ in cell i, for t from a to b."""
        starts, ends, h = self.starts, self.ends, self.widths
        meet = (starts[:, None] + starts < b) & (ends[:, None] + ends > a * (1 - 1e-15))
        if b == np.inf:
            meet = (ends == np.inf)[:, None] & (ends < np.inf)
        highest = np.exp(omega * (ends.clip(max=b) if omega > 0 else starts))
        return meet * np.minimum(np.minimum.outer(h, h), b) * highest

    def no_shares(self) -> Matrix:
        """Return zeros by interval, for the source and for X0, and by cell."""
        return np.zeros((len(self.checks), 2, len(self.starts)))

    def relative(self, errors: Matrix) -> Matrix:
        """Return errors that are given by interval on the scale of `tol`."""
        return ratio(np.where(self.overflows, 0.0, errors.T), self._scales).T

    def accuracy(self, errors: Vector, is_monotone: bool) -> Accuracy:
        """Return the accuracy that these relative errors stand for."""
        errors = errors / (1 - errors.clip(max=0.5))  # the scales are norms of X̂, not of X
        errors = np.where(self.overflows, np.inf, errors)
        times, scales = self.checks, self._highest
        if self._first > times[0]:
            times, errors = np.insert(times, 1, self._first / 2), np.insert(errors, 1, np.inf)
            scales = np.insert(scales, 1, scales[1])
        return Accuracy(times, errors, scales, self._floor, is_monotone)

    def _block_scales(self, samples: Vector, pairs: list[tuple[float, float]]) -> Vector:
        """Gauge the blocks to one size, and return by interval the least of their peaks so far."""
        side, motion = self.equation.left, self.motions[0]
        norms = [[estimate_norm([(R, Y, R)]) for R in side.blocks] for Y in map(self.core, samples)]
        peaks = np.maximum.accumulate([[0.0] * len(side.blocks), *norms])
        squares = np.nan_to_num(peaks[-1].max() / peaks[-1], nan=1, posinf=1)
        motion.known = replace(motion.known, stretch=side.gauge(np.sqrt(squares)))
        starts, ends = np.transpose(pairs)
        least = (peaks * squares).min(axis=1)[np.searchsorted(samples, starts, "right")]
        return np.where(ends > 0, least, np.inf)

    def core(self, t: float) -> Matrix:
        """Return Y(t). At the start of a cell, the states give the part of X0 at less cost."""
        equation, i = self.equation, np.searchsorted(self.starts, t)
        if not equation.signs[INITIAL].size or t not in self.starts:
            return equation.core(t)
        z, y = (self.motions[side].states[i][:, equation.columns[INITIAL]] for side in (0, -1))
        return equation.forced(t) + (z * equation.signs[INITIAL]) @ adjoint(y)

    def _norm(self, t: float) -> float:
        return self.equation.norm(self.core(t)) if t in self.starts else self.equation.norm_at(t)

    def _walk(self, horizon: float) -> list[float]:
        """Fill in the exponentials, and return the edges. The last cell starts when all is gone."""
        fastest = max(self.growth, *(m.fastest for m in self.motions))
        h = binary_unit(min(1 / (4 * fastest), horizon) if fastest else horizon)
        edges, flow = [], self.equation.flow
        walks = [m.walk(h, self.growth, flow, side) for side, m in enumerate(self.motions)]
        for steps in zip(*walks, strict=True):
            edges.append(s := steps[0][0])
            size = max(largest(E) for _, E in steps)
            is_lost = self.growth * s > OVERFLOWED or not size < np.exp(OVERFLOWED)
            if s >= horizon or is_lost or (horizon == np.inf and len(edges) > MOST_LEVELS):
                return edges
            for motion, (_, E) in zip(self.motions, steps, strict=True):
                motion.exponentials.append(E * (size >= DECAYED))
            if size < DECAYED:
                break
        return [*edges, horizon]
