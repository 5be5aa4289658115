"""The transition-matrix theorem from one requested time to the next, on panels that adapt.

Each panel is stepped whole and in two parts. The transition matrices Ψ from there to the end carry
the difference along, so a panel is split only for what it does to the result: stiff modes are
resolved just before the end and nowhere else, and growth or cancellation is allowed for.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pdle.dense.arrays import (
    EPS,
    Matrix,
    adjoint,
    estimate_norm,
    frobenius,
    hermitian_part,
    norm_bound,
)
from pdle.dense.collocation import Sampler, Step, hazards, sandwich, step

MOST_PANELS = 10_000
"""An output interval is given up after this many panels."""

LEAST_PANELS = 8
"""No panel is longer than the whole span of time over this, so that the data are sampled."""

SAFETY = 8.0
"""At a jump in the data, the parts may err by several times their distance from the whole."""

GRADING = 4.0
"""At first, the panels before an end shrink by this factor, or by less."""

_CUT = 15 / 32  # off the middle, so that symmetric or periodic data cannot cancel the estimate
_MOST_BYTES = 5e8


class Mark(NamedTuple):
    """X at a time t inside a panel of length h, and the transition matrices from t to the end."""

    t: float
    h: float
    X: Matrix
    Psi: tuple[Matrix, ...]


class OutputInterval(NamedTuple):
    """X at t0 + `end`, with a bound of its `error`, and the `drift` that later intervals inherit.

    The error is infinite if the panels ran out, and X is not finite if it overflows.
    """

    end: float
    X: Matrix
    drift: Matrix
    error: float = 0.0
    panels: int = 0


def stages_for(size: int) -> int:
    """Return the stages of a step: many while sampling the data costs more than the solve."""
    return 10 if size <= 24 else 6


def grading_for(tol: float, stages: int) -> float:
    """Return the ratio of ages in a panel that should keep `tol` without a split.

    On the ages from 1 to r, polynomials approach any exp(−λs) by ρ = (√r − 1)/(√r + 1) a degree.
    """
    rho = tol ** (1 / (2 * stages - 2))
    return min(max(((1 + rho) / (1 - rho)) ** 2, 2.0), GRADING)


@dataclass
class IntegratorState:
    """Within an output interval: the time `reached`, and the `ends` ahead, nearest last.

    `steps` are those known on the stretch in hand, and `marks` those of the stretches behind.
    """

    reached: OutputInterval
    ends: list[float]
    steps: dict[tuple[float, float], Step] = field(default_factory=dict)
    marks: list[Mark] = field(default_factory=list)

    @classmethod
    def between(cls, start: OutputInterval, end: float) -> "IntegratorState":
        """Return the state before the first step from `start` to t0 + `end`."""
        return cls(start._replace(panels=0), [end])


@dataclass
class Integrator:
    """Integrates each output interval to `tol` · max(‖X‖, `floor`), in a `span` of time from t0.

    Marks are made only if they are to be `kept`. With a `pause`, the state keeps its steps
    too, and that is called after each: a copy of the state can be advanced from there.
    """

    sample: Sampler
    t0: float
    span: float
    tol: float
    floor: float
    stages: int
    grading: float = GRADING
    kept: bool = False
    pause: Callable[[], None] | None = None

    def integrate(self, start: OutputInterval, end: float) -> OutputInterval:
        """Return the result of the interval from `start` to t0 + `end`."""
        return self.advance(IntegratorState.between(start, end), MOST_PANELS).reached

    def advance(self, state: IntegratorState, most: int) -> IntegratorState:
        """Finish an interval in `most` panels. A stretch with too many to hold is halved."""
        room = max(64, int(_MOST_BYTES / (100 * max(1, *state.reached.X.shape) ** 2)))
        while state.ends:
            start, end = state.reached, state.ends[-1]
            spare = most - start.panels - room * (len(state.ends) - 1)
            interval = start._replace(end=end, panels=0)
            if end != start.end and start.error < np.inf:
                with np.errstate(all="ignore"):
                    interval = _Mesh(self, state, min(room, spare)).refined()
            state.steps.clear()
            if room < interval.panels <= spare and np.isfinite(interval.X).all():
                state.ends.append((start.end + end) / 2)
            else:
                state.reached = interval._replace(panels=start.panels + interval.panels)
                state.ends.pop()
        return state


class _Panel:
    """The step from a to b, `whole` and in two `parts`, and what it may have failed to see."""

    def __init__(
        self, mesh: "_Mesh", a: float, b: float, whole: Step | None = None, before: float = np.inf
    ) -> None:
        self.a, self.cut, self.b, self.before = a, a + _CUT * (b - a), b, before
        self.whole = whole or mesh.step(a, b)
        self.parts = mesh.step(a, self.cut), mesh.step(self.cut, b)
        h, now = b - a, mesh.sample(self.cut)
        self.grows, self.turns = np.any([hazards(F, h / 2) for F in now.F], axis=0)
        self.stiffness = h * sum(map(frobenius, now.F))
        self.load = h * frobenius((now.U * now.weights) @ adjoint(now.V))


class _Mesh:
    """The panels of the next stretch of an output interval."""

    def __init__(self, integrator: Integrator, state: IntegratorState, most: int) -> None:
        self.integrator, self.state, self.most = integrator, state, most
        self.start, self.end = state.reached, state.ends[-1]
        # The data are read just inside, for a pulse may be closed or open at a requested time.
        t0 = integrator.t0
        low, high = (t0 + s for s in (self.start.end, self.end))
        sizes = [max(abs(t0), abs(t), EPS * (high - low)) for t in (low, high)]
        gaps = [min(4 * math.ulp(size), (high - low) / 2) for size in sizes]
        self.inside = lambda s: float(min(max(t0 + s, low + gaps[0]), high - gaps[1]))
        inside, sample = self.inside, integrator.sample
        self.sample = lru_cache(3 * integrator.stages)(lambda s: sample(inside(s)))
        self.panels = [_Panel(self, a, b) for a, b in pairwise(self._first_ends())]

    def step(self, a: float, b: float) -> Step:
        integrator, known = self.integrator, self.state.steps
        if integrator.pause is None:
            return step(self.sample, a, b, integrator.stages)
        if (a, b) not in known:
            known[a, b] = step(self.sample, a, b, integrator.stages)
            integrator.pause()
        return known[a, b]

    def refined(self) -> OutputInterval:
        """Split panels until their errors fit the tolerance or no split helps."""
        while True:
            count, states = len(self.panels), self._forwards()
            weighed = self._backwards(states)
            X = states[-1]
            if weighed is None:
                return OutputInterval(self.end, X * np.nan, X, np.inf, count)
            if len(self.panels) > self.most:
                return OutputInterval(self.end, X, X, np.inf, len(self.panels))
            if len(self.panels) == count:
                break
        error, drift, Psi, marks = weighed
        self.state.marks += marks
        inherited = sandwich(Psi, self.start.drift)
        error += estimate_norm([(None, inherited, None)])
        X = hermitian_part(X) if len(Psi) == 1 else X
        return OutputInterval(self.end, X, drift + inherited, SAFETY * error, count)

    def _first_ends(self) -> list[float]:
        """Return equal panels, with the last graded down to the fastest time scale."""
        length = self.end - self.start.end
        count = math.ceil(LEAST_PANELS * length / self.integrator.span)
        ends = list(np.linspace(self.start.end, self.end, count + 1)[:-1])
        norm = max(np.abs(F).sum(axis=1).max(initial=0) for F in self.sample(self.end).F)
        while (h := self.end - ends[-1]) * norm > 16 and h > 64 * math.ulp(self.end):
            ends.append(self.end - h / self.integrator.grading)
        return [*ends, self.end]

    def _forwards(self) -> list[Matrix]:
        states = [self.start.X]
        for panel in self.panels:
            states.append(panel.parts[1].advance(panel.parts[0].advance(states[-1])))
        return states

    def _backwards(
        self, states: list[Matrix]
    ) -> tuple[float, Matrix, tuple[Matrix, ...], list[Mark]] | None:
        """Weigh the panels from the last to the first, and split each until it passes.

        The result is the error, its matrix, Ψ over the interval and the marks, or None on overflow.
        """
        integrator, sizes = self.integrator, np.maximum.accumulate([frobenius(X) for X in states])
        scale = estimate_norm([(None, states[-1], None)])
        scale = max(scale if scale < np.inf else 0.0, integrator.floor)
        Psi = tuple(np.eye(len(Phi)) for Phi in self.panels[0].whole.Phi)
        waiting = list(zip(self.panels, states, sizes, strict=False))
        total, drift, marks, self.panels = 0.0, np.zeros_like(states[-1]), [], []
        while waiting:
            panel, X, peak = waiting.pop()
            middle = panel.parts[0].advance(X)
            last, inner = panel.parts[1].advance(middle), _product(Psi, panel.parts[1].Phi)
            change = sandwich(Psi, panel.whole.advance(X) - last)
            reach = [frobenius(P) for P in Psi]
            # Modes that still count at the end, and that both steps kill, show in no difference.
            stake = panel.load + (peak if panel.turns else 0.0)
            unseen = sum(
                _unseen(*pair) for pair in ((Psi, panel.parts[1]), (inner, panel.parts[0]))
            )
            error = frobenius(change) + stake * unseen
            if not error < np.inf:
                return None
            if panel.before < np.inf:  # X may be far larger than the last pass found it
                scale = max(scale, _finite(frobenius(sandwich(Psi, last)) / (1 + len(X))))
            count = len(waiting) + len(self.panels) + 1
            noise = 16 * EPS * reach[0] * reach[-1] * max(frobenius(X), frobenius(last))
            futile = error <= noise * (1 + panel.stiffness) and error > panel.before / 16
            passes = SAFETY * error * count <= integrator.tol * scale or futile
            can_split = count <= self.most and panel.b - panel.a > 8 * math.ulp(panel.b)
            if (panel.grows or not passes) and can_split:
                waiting += self._split(panel, X, middle, peak, error)
                continue
            self.panels.append(panel)
            total, drift = total + (np.inf if panel.grows else error), drift + change
            if integrator.kept:
                marks.append(Mark(self.inside(panel.cut), panel.b - panel.a, middle, inner))
            Psi = _product(inner, panel.parts[0].Phi)
        self.panels.reverse()
        return total, drift, Psi, marks

    def _split(
        self, panel: _Panel, X: Matrix, middle: Matrix, peak: float, error: float
    ) -> Iterator[tuple[_Panel, Matrix, float]]:
        yield _Panel(self, panel.a, panel.cut, panel.parts[0], error), X, peak
        yield _Panel(self, panel.cut, panel.b, panel.parts[1], error), middle, peak


def _finite(size: float) -> float:
    return size if size < np.inf else 0.0


def _product(Psi: tuple[Matrix, ...], Phi: tuple[Matrix, ...]) -> tuple[Matrix, ...]:
    """Return Ψ Φ by side, in balance: one side may grow past overflow while the other decays."""
    products = tuple(P @ Q for P, Q in zip(Psi, Phi, strict=True))
    if len(products) == 1:
        return products
    left, right = (math.frexp(frobenius(P))[1] for P in products)
    balance = 2.0 ** ((right - left) // 2)
    return products[0] * balance, products[1] / balance


def _unseen(Psi: tuple[Matrix, ...], part: Step) -> float:
    """Return the weight at the end of the modes that are too fast for a step."""
    sides = zip(Psi, part.blind, reversed(Psi), strict=True)
    return sum(frobenius(P @ blind) * _norm(other) for P, blind, other in sides)


def _norm(P: Matrix) -> float:
    """Return a bound of the 2-norm that is sharp for the identity."""
    return min(frobenius(P), norm_bound(P))
