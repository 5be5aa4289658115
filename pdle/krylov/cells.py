"""The time axis in cells, with the projected motion e^{sH} β on them. Nothing here communicates.

The cells double in width, so that a few dozen span all time scales, until they are as long as the
system takes to grow by e. The error is checked on the intervals between their edges.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pdle.dense.arrays import (
    Matrix,
    Vector,
    adjoint,
    binary_unit,
    estimate_norm,
    largest,
    lengths,
    norm_bound,
)
from pdle.dense.doubling import MOST_LEVELS, Doubling, Exponential
from pdle.dense.modal import Modal
from pdle.krylov.intervals import Intervals
from pdle.krylov.projected import ProjectedEquation

SOURCE, INITIAL = 0, 1
"""The two terms of the data."""

Step = tuple[float, Matrix]
Norms = list[Matrix]
"""The norms of a residual times those small matrices that a bound is linear in."""

# The rows of a Gaussian sketch, and its margin. The first is within a third of a norm 49 times in
# 50. The second is below a norm with a probability under 1e-9, by the Chernoff bound.
ROUGH, SURE = (24, 1.0), (128, 1.6)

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
            elif s == h:
                E = step.whole
            else:
                E = step.times(E)

    def frequencies(self, residual: Matrix) -> Vector:
        """Return about how fast R e^{sH} β changes in each cell, with the sense of its rotation."""
        if self.H.ndim == 1:
            return np.zeros(len(self.exponentials))
        return cell_frequencies(residual[:, : len(self.H)], self.H, self.states)

    def sketched(self, rows: int, margin: float, scales: Vector | None = None) -> list[Matrix]:
        """Return each diag(scales) e^{sH}, or if it is large, a sketch of it with a `margin`."""
        if self.H.ndim == 1 or len(self.H) <= 3 * rows:
            return [E if scales is None else (E.T * scales).T for E in self.exponentials]
        S = np.random.default_rng(0).standard_normal((rows, len(self.H))) / np.sqrt(rows)
        S = S if scales is None else S * scales
        return [margin * (S @ E) for E in self.exponentials]


def cell_frequencies(R: Matrix, H: Matrix, states: Matrix) -> Vector:
    """Return ±‖R H z‖ / ‖R z‖ in each cell, for the `states` z at which the cells begin.

    That is about how fast R z changes if z' = H z. The sign is the sense of its rotation.
    """
    R = R / (largest(R) or 1)
    r, slope = ((X @ states).reshape(len(states), -1) for X in (R, R @ H))
    # A cell's two ends together are less likely to fall on a zero than either.
    r, slope = (np.hstack([X, np.vstack([X[1:], X[-1:]])]) for X in (r, slope))
    units = lengths(r, 1).clip(1e-300)[:, None]
    sense = np.where(np.sum((r / units).conj() * slope, axis=1).imag < 0, -1, 1)
    return sense * np.nan_to_num(lengths(slope / units, 1)).clip(max=norm_bound(H))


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

    Errors come by the `intervals` between their edges. Those take the `floors`. Unless they are
    to be `is_bound`, the errors only guide the poles.
    """

    def __init__(
        self,
        equation: ProjectedEquation,
        sides: list[Hypotheses],
        times: Vector,
        floors: tuple[float, float],
        is_bound: bool,
    ) -> None:
        self.equation, self.is_bound = equation, is_bound
        # F − c on the left and F + c on the right leave X as it is, and have one abscissa.
        c = (sides[0].abscissa - sides[-1].abscissa) / 2
        self.motions = [
            Motion(pencil.generator, pencil.beta, known, shift)
            for pencil, known, shift in zip(equation.sides, sides, (c, -c), strict=False)
        ]
        self.growth = max(self.motions[0].abscissa, 0.0)
        edges = np.array(self._walk(float(times[-1])))
        self.starts, self.ends, self.widths = edges[:-1], edges[1:], np.diff(edges).clip(max=1e300)
        left, has_initial = equation.left, bool(equation.signs[INITIAL].size)
        self.intervals = Intervals(edges, times, self._norm, floors, self.growth, bool(left.blocks))
        if left.blocks:
            stretch = left.gauge(self.intervals.count_by_blocks(edges, self._blocks, has_initial))
            self.motions[0].known = replace(self.motions[0].known, stretch=stretch)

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

    def products_at_ends(self, side: int, rho: Matrix) -> Matrix:
        """Return R Y(s) at the end of each cell, X0 included, from a sketch `rho` of [R, e₀]."""
        R, cores = rho[:, : len(self.motions[side].H)], map(self.core, self.ends)
        return np.array([R @ (adjoint(Y) if side else Y) for Y in cores])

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
        return np.zeros((len(self.intervals.checks), 2, len(self.starts)))

    def core(self, t: float) -> Matrix:
        """Return Y(t). At the start of a cell, the states give the part of X0 at less cost."""
        equation, i = self.equation, np.searchsorted(self.starts, t)
        if not equation.signs[INITIAL].size or t not in self.starts:
            return equation.core(t)
        z, y = (self.motions[side].states[i][:, equation.columns[INITIAL]] for side in (0, -1))
        return equation.forced(t) + (z * equation.signs[INITIAL]) @ adjoint(y)

    def _norm(self, t: float) -> float:
        return self.equation.norm(self.core(t))

    def _blocks(self, t: float) -> list[float]:
        Y = self.core(t)
        return [estimate_norm([(R, Y, R)]) for R in self.equation.left.blocks]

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
