"""The small Riccati equation Y' = A Y + Y Aᴴ + B S Bᴴ − Y Cᴴ J C Y, exact in time.

Over any span h its flow is Y → Q + E Y (I + G Y)⁻¹ Eᴴ, and with W = (I + Q G)⁻¹ that over 2h has

    Q ← Q + E W Q Eᴴ,    G ← G + Eᴴ G W E,    E ← E W E.

That is the doubling algorithm of Anderson and Moore, "Optimal Filtering". E is the closed loop's
transition matrix along the solution from zero. Where that grows, doubling loses digits. Then the
flow is written about the present Y instead, or else is taken in equal steps.
"""

import math
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pdle.dense.arrays import (
    Matrix,
    Vector,
    adjoint,
    binary_unit,
    estimate_norm,
    frobenius,
    hermitian_part,
    norm_bound,
    solved,
)
from pdle.dense.doubling import GRADED_SIZE, Exponential, depth_of

# The shortest step is at most an eighth of the time for which a solution is sure to live. So its
# Taylor series gains a digit a term.
TERMS = 16

GROWTH = 16.0
"""A step is not doubled if E would grow by more than this factor."""

MOST_STEPS = 4000


class Step(NamedTuple):
    """The `end` of a step from Y by a `level`, with P = Y (I + G Y)⁻¹ and E P."""

    end: Matrix
    level: "Level"
    P: Matrix
    EP: Matrix

    def transition(self) -> Exponential:
        """Return the closed loop's transition matrix over the step."""
        E = self.level.E
        return Exponential(E.ones, E.rest - self.EP @ self.level.G) if self.P.any() else E


class Level(NamedTuple):
    """The flow over one span, for the difference of Y from a `centre`, where None is zero."""

    E: Exponential
    Q: Matrix
    G: Matrix
    centre: Matrix | None = None

    def step(self, Y: Matrix) -> Step:
        """Return the step from Y."""
        if self.centre is None:
            return self.step_of_difference(Y)
        step = self.step_of_difference(Y - self.centre)
        return step._replace(end=self.centre + step.end)

    def step_of_difference(self, Y: Matrix) -> Step:
        """Return the step from the centre plus Y, with its end measured from the centre."""
        if not Y.any():
            return Step(self.Q, self, Y, Y)
        P = hermitian_part(solved(np.eye(len(Y)) + Y @ self.G, Y))
        EP = self.E.times(P)
        end = self.Q + hermitian_part(self.E.times(adjoint(EP)))
        return Step(end, self, P, EP)

    def end_times(self, Y: Matrix, X: Matrix) -> Matrix:
        """Return the end of the step from Y times a narrow X, at a quarter of the step's cost."""
        own = self.Q @ X
        if self.centre is not None:
            Y, own = Y - self.centre, own + self.centre @ X
        EX = adjoint(self.E.rest) @ X + self.E.ones[:, None] * X
        return own + self.E.times(solved(np.eye(len(Y)) + Y @ self.G, Y @ EX))

    def doubled(self, second: Step, transition: Exponential) -> "Level":
        """Return the level of twice the span, given the step from Q and its transition."""
        E = self.E.whole
        GE = self.G @ E
        G = self.G + hermitian_part(adjoint(GE) @ (E - second.P @ GE))
        return Level(_product(transition, self.E), second.end, G, self.centre)

    def about(self, Y: Matrix) -> "Level":
        """Return the same flow with Y as its centre."""
        step = self.step(Y)
        G = hermitian_part(self.G - self.G @ step.P @ self.G)
        return Level(step.transition(), step.end - Y, G, Y)

    def is_regular(self, Y: Matrix) -> bool:
        """Tell whether I + Y G is well away from singular, where the solution from Y escapes."""
        YG = (Y if self.centre is None else Y - self.centre) @ self.G
        if not np.isfinite(YG).all():
            return False
        return norm_bound(YG) < 0.5 or np.linalg.eigvals(YG).real.min() > -0.5

    @property
    def radius(self) -> float:
        """About the spectral radius of E, in any units of the states, or 1 if that is more."""
        E = np.abs(self.E.whole)
        return float(np.sqrt((E * E.T).sum(axis=1).max(initial=1.0)))


@dataclass(frozen=True, eq=False)
class RiccatiFlow:
    """The solution from Y(0) = Z diag(`Z_signs`) Zᴴ. S and J are vectors of signs too.

    `steady` is the stabilising solution, if that was asked for.
    """

    A: Matrix
    B: Matrix
    S: Vector
    C: Matrix
    J: Vector
    Z: Matrix
    Z_signs: Vector
    steady: Matrix | None = None

    def __reduce__(self) -> tuple[type, tuple[Matrix | None, ...]]:
        """Send only the equation to other ranks. The path stays where it was followed."""
        return RiccatiFlow, tuple(getattr(self, field.name) for field in fields(self))

    def at(self, t: float) -> Matrix:
        """Return Y(t), which is not finite if it has overflowed or escaped."""
        if t == np.inf:
            return self.A * np.nan if self.steady is None else self.steady
        with np.errstate(all="ignore"):
            return self.path.at(float(t))

    def gain(self, Y: Matrix) -> Matrix:
        """Return Y Cᴴ J."""
        return Y @ adjoint(self.C) * self.J

    def closed_loop(self, Y: Matrix) -> Matrix:
        """Return A − Y Cᴴ J C."""
        return self.A - self.gain(Y) @ self.C

    def slope(self, Y: Matrix) -> Matrix:
        """Return Y', which is the residual of the algebraic equation."""
        half = self.A @ Y - self.gain(Y) @ (self.C @ Y) / 2
        return half + adjoint(half) + hermitian_part(self.B * self.S @ adjoint(self.B))

    @property
    def cannot_escape(self) -> bool:
        """Whether the signs keep the solution semidefinite, and below that without C."""
        return len({*self.S, *self.J, *self.Z_signs}) < 2 or not self.J.size

    @cached_property
    def path(self) -> "Path":
        """The solution as far as it has been followed."""
        return Path(self)


class Path:
    """The `values` of Y at the `edges`, and the closed loop's `transitions` from each to the next.

    The steps are powers of two, and double where they can. If the solution does not go on for ever,
    it is known up to the time `end`, where it may have `escaped`.
    """

    def __init__(self, flow: RiccatiFlow) -> None:
        self._flow, self._is_safe = flow, flow.cannot_escape
        # A state that the data never reach stays zero, however fast it would grow.
        reached = _reached(flow.A, flow.B.any(axis=1) | flow.Z.any(axis=1))
        self._A, self._C = flow.A * reached, flow.C * reached
        self.shortest = binary_unit(1 / (8 * max(_rate(self._A, flow.B, self._C), 1e-300)))
        self._levels: dict[float, Level] = {}
        self._width, self._is_settled = self.shortest, False
        self.edges, self.values = [0.0], [hermitian_part(flow.Z * flow.Z_signs @ adjoint(flow.Z))]
        self.transitions: list[Exponential] = []
        self.end, self.escaped = np.inf, False

    def at(self, t: float) -> Matrix:
        """Return Y(t)."""
        while self.edges[-1] + self._width <= t < self.end and not self._is_settled:
            self._extend()
        i = bisect_right(self.edges, t) - 1
        if self._is_settled and i == len(self.edges) - 1:
            return self.values[i]
        return self.advanced(self.values[i], self.edges[i], t)

    def advanced(self, Y: Matrix, start: float, t: float) -> Matrix:
        """Return Y(t) from Y(`start`), by the binary digits of the span."""
        if t < self.end:
            for _, step in self._steps(Y, start, t - start):
                Y = step.end
        return Y if t < self.end else Y * np.nan

    def gain_after(self, Y: Matrix, start: float, t: float) -> Matrix:
        """Return the gain at t from Y(`start`), without Y(t) if one step surely leads there."""
        flow, level = self._flow, self._levels.get(t - start)
        if level is not None and self._is_safe and t < self.end:
            return level.end_times(Y, adjoint(flow.C) * flow.J)
        return flow.gain(self.advanced(Y, start, t))

    def transition_from(self, Y: Matrix) -> Exponential:
        """Return the closed loop's transition matrix over the shortest step from Y."""
        return self._level(self.shortest).step(Y).transition()

    def _extend(self) -> None:
        """Add an edge, and double the step if the edge is a multiple of the double."""
        Y, start = self.values[-1], self.edges[-1]
        width, step = next(self._steps(Y, start, self._width), (0.0, None))
        if step is None or not np.isfinite(step.end).all() or len(self.edges) > MOST_STEPS:
            self.end = min(self.end, math.nextafter(start, np.inf))
            return
        self.edges.append(start + width)
        self.values.append(step.end)
        self.transitions.append(step.transition())
        level, self._width = self._level(width), width
        self._is_settled = level.E.size < 1e-40
        if self._is_settled or self.edges[-1] % (2 * width):
            return
        if 2 * width > self.shortest and not self._fits(self._levels.get(2 * width), step.end):
            longer = self._doubled(level, (step, self.transitions[-1]) if Y is level.Q else None)
            if not self._fits(longer, step.end):
                longer = self._doubled(level.about(step.end), None)
            if longer is None:
                return
            self._levels[2 * width] = longer
        self._width = 2 * width

    def _doubled(self, level: Level, second: tuple[Step, Exponential] | None) -> Level | None:
        if not self._fits(level._replace(centre=None), level.Q):
            return None
        if second is None:
            step = level.step_of_difference(level.Q)
            second = step, step.transition()
        longer = level.doubled(*second)
        return longer if longer.radius <= GROWTH * level.radius else None

    def _fits(self, level: Level | None, Y: Matrix) -> bool:
        return level is not None and (self._is_safe or level.is_regular(Y))

    def _steps(self, Y: Matrix, start: float, span: float) -> Iterator[tuple[float, Step]]:
        """Yield the steps over a span, with their widths. They halve as an escape comes near."""
        while span > 0:
            width = min(binary_unit(span), max(self._levels, default=self.shortest))
            width = span if span < self.shortest else max(width, self.shortest)
            # I + Y G may turn singular and back within a step, so shorter ones are tested too.
            while not self._is_safe and not all(
                self._level(width / parts).is_regular(Y) for parts in (1, 2, 4)
            ):
                if (width := binary_unit(width) / 2) <= 1e-13 * start or not np.isfinite(Y).all():
                    self.end, self.escaped = start, bool(np.isfinite(Y).all())
                    return
            step = self._level(width).step(Y)
            yield width, step
            Y, start, span = step.end, start + width, span - width

    def _level(self, width: float) -> Level:
        if width in self._levels:
            return self._levels[width]
        level = _short_level(self._A, self._flow.B, self._flow.S, self._C, self._flow.J, width)
        if width == binary_unit(width):
            self._levels[width] = level
        return level


def _rate(A: Matrix, B: Matrix, C: Matrix) -> float:
    """Return a rate ρ such that the solution from zero lives for 1/ρ, in complex time too.

    It does while ∫ ‖C e^{sA} B‖ ds < 1, which holds if each term of that series is below 2⁻ⁿ.
    Cruder norms serve a small A, but would cost a large one several doublings.
    """
    if len(A) <= GRADED_SIZE:
        return float(norm_bound(A) + np.linalg.norm(B) * np.linalg.norm(C))
    size, term, loop = estimate_norm([(None, A, None)]), B, 0.0
    if not size:
        return frobenius(C @ B)
    for n in range(1, TERMS):
        loop = max(loop, size * (frobenius(C @ term) / size) ** (1 / n))
        term = A @ term / (size * (n + 1))
    return size + 2 * loop


def _short_level(A: Matrix, B: Matrix, S: Vector, C: Matrix, J: Vector, h: float) -> Level:
    """Return the flow over a short span, by the Taylor series of

    E' = (A − Q Cᴴ J C) E,    Q' = E B S Bᴴ Eᴴ,    G' = Eᴴ Cᴴ J C E.

    The lists hold the terms of E B, (C E)ᴴ and Q Cᴴ J, which are narrow.
    """
    A, B, C = h * A, math.sqrt(h) * B, math.sqrt(h) * C
    EB, CE, K = [B], [adjoint(C)], [0 * adjoint(C)]
    term, rest = A, A
    for n in range(1, TERMS + 2 * min(depth_of(A), 8)):
        EB.append(term @ B)
        CE.append(adjoint(C @ term))
        K.append(
            np.hstack(EB[:n]) * np.tile(S, n) @ adjoint(C @ np.hstack(EB[n - 1 :: -1])) * J / n
        )
        term = (A @ term - np.hstack(K) @ adjoint(np.hstack(CE[::-1]))) / (n + 1)
        rest = rest + term
    return Level(Exponential(np.ones(len(A)), rest), _integral(EB, S), _integral(CE, J))


def _integral(terms: list[Matrix], signs: Vector) -> Matrix:
    """Return ∫₀¹ L diag(signs) Lᴴ ds for the polynomial L(s) with these coefficients."""
    powers = np.arange(len(terms))
    mixed = np.tensordot(1 / (powers[:, None] + powers + 1), np.array(terms), 1)
    return hermitian_part(
        np.hstack(terms) * np.tile(signs, len(terms)) @ adjoint(np.hstack([*mixed]))
    )


def _product(left: Exponential, right: Exponential) -> Exponential:
    """Return the product of two transitions that have the same `ones`, as `squared` does."""
    return left.recentred(left.times(right.rest) + left.rest * right.ones)


def _reached(A: Matrix, reached: Vector) -> Vector:
    while (more := reached | A[:, reached].any(axis=1)).sum() > reached.sum():
        reached = more
    return reached
