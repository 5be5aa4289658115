"""The times at which a small Riccati solution is checked, and its distance there from another."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pdle.dense.accuracy import Accuracy, promised_scales
from pdle.dense.arrays import EPS, Matrix, Vector, estimate_norm, ratio
from pdle.dense.riccati import MOST_STEPS, RiccatiFlow
from pdle.dense.riccati_steady import newton_step
from pdle.dense.rounding import Jitter, rounding_error

# Two solutions that have come this far apart may meet again at a steady state that the true one
# has not reached, as when rounding errors alone feed an unstable mode.
ASTRAY = 0.1

GAP = 1 / 8


class GainView(NamedTuple):
    """`left` · Y Cᴴ J · `right` + `offset` is the gain, or a sketch of its rows."""

    left: Matrix
    right: Matrix
    offset: Matrix


class Viewed(NamedTuple):
    """A flow whose X has the norm of `view` · Y · `view`ᴴ.

    The `gain`, and the diagonal `blocks` of X with these views, must each keep tol as well.
    """

    flow: RiccatiFlow
    view: Matrix
    gain: GainView | None
    blocks: list[Matrix]

    def gain_of(self, Y: Matrix) -> Matrix:
        """Return the gain as it is viewed."""
        assert self.gain is not None
        return self.gain.left @ self.flow.gain(Y) @ self.gain.right + self.gain.offset


class Checks:
    """The `cores` at the `grid` of the flow's edges and the ends of the ascending `times`.

    Errors come as vectors on the grid, on the scale of tol, for which `floor` is ‖X0‖. Those at the
    `wanted` places count, and past the flow's end they are infinite.
    """

    def __init__(self, own: Viewed, times: Vector, floor: float) -> None:
        self.own, self._times, self._floor, flow = own, times, floor, own.flow
        finite = times[times < np.inf]
        strict = times if len(times) * len(flow.A) <= 1000 else np.r_[finite[:1], finite[-1:]]
        at_times = {t: flow.at(t) for t in np.union1d(strict, times[-1:])[::-1]}
        edges = np.array(flow.path.edges if finite.size else [])
        self.grid = np.union1d(edges[edges < finite.max(initial=0)], list(at_times))
        self.cores = [at_times[t] if t in at_times else flow.at(t) for t in self.grid]
        self.wanted = self.grid >= times[0]
        norms = np.array([self._norm(Y) for Y in self.cores])
        self.is_finite = norms < 1e300
        self.scales = promised_scales(self.grid, norms, floor, strict)
        # The blocks vanish at different rates as t → 0, so they count only after a gap.
        gap = min(times[times > 0][0], GAP * finite.max(initial=0) or np.inf)
        peaks = [[estimate_norm([(R, Y, R)]) for Y in self.cores] for R in own.blocks]
        self.peaks = [np.where(self.grid < gap, np.inf, np.maximum.accumulate(X)) for X in peaks]
        self._is_monotone = not flow.Z.size and len(set(flow.S)) < 2

    @cached_property
    def gain_scales(self) -> Vector:
        """The largest norm of the gain at finite times, and its own at infinity."""
        pairs = zip(self.cores, self.is_finite, strict=True)
        norms = np.array([np.linalg.norm(self.own.gain_of(Y), 2) if ok else 0 for Y, ok in pairs])
        is_steady = self.grid == np.inf
        return np.where(is_steady, norms, norms[self.wanted & ~is_steady].max(initial=0))

    @property
    def counts(self) -> Vector:
        """Where the errors must be small: if the solution ends, up to just before that."""
        if self.is_finite.all():
            return self.wanted
        last = self.grid[self.is_finite & (self.grid < np.inf)].max(initial=0)
        return self.grid <= 0.99 * last

    def cause(self, t0: float) -> str | None:
        """Return why the solution ends before the last of the times, if it does."""
        if self.is_finite.all():
            return None
        path = self.own.flow.path
        if path.escaped:
            return f"the solution escapes to infinity at t = {t0 + path.end:.8g}"
        if len(path.edges) > MOST_STEPS:
            return (
                f"the solution is lost after t = {t0 + path.end:.6g}, as a faint mode keeps growing"
            )
        return "the solution overflows double precision"

    def distances(self, other: RiccatiFlow) -> Vector:
        """Return how far another solution lies."""
        own, errors = self.own, np.zeros(len(self.grid))
        scales = np.array([self.scales, *self.peaks, *([self.gain_scales] if own.gain else [])])
        for i in np.flatnonzero(self.is_finite):
            Y, Z = self.cores[i], other.at(self.grid[i])
            found = [estimate_norm([(R, Y - Z, R)]) for R in (own.view, *own.blocks)]
            if own.gain:
                change = own.gain_of(Y) - own._replace(flow=other).gain_of(Z)
                found.append(float(np.linalg.norm(change, 2)) if found[0] < np.inf else np.inf)
            errors[i] = ratio(np.array(found), scales[:, i]).max()
        return errors

    def sizes(self, left: Matrix) -> Vector:
        """Return the relative norms of `left` · Y · `view`ᴴ."""
        norms = [estimate_norm([(left, Y, self.own.view)]) for Y in self.cores]
        return ratio(np.array(norms), self.scales)

    def rounding(self, perturbed: Callable[[Jitter], RiccatiFlow], tol: float) -> Vector:
        """Return the rounding errors, from solutions for data whose last digits are `perturbed`."""
        steady = self.own.flow.steady

        def deviation(perturb: Jitter) -> Vector:
            other = perturbed(perturb)
            other = replace(other, steady=None if steady is None else newton_step(other, steady))
            return self.distances(other)

        errors = rounding_error(deviation, tol, len(self.own.flow.A))
        errors[~self.is_finite] = np.inf
        return np.where(self._is_astray(errors), np.maximum(errors, 1), errors)

    def accuracy(self, errors: Vector) -> tuple[Accuracy, Vector]:
        """Return the accuracy that errors on the grid stand for, and the errors at the times."""
        errors = np.where(self.is_finite, errors / (1 - errors.clip(max=0.5)), np.inf)
        found = Accuracy(self.grid, errors, self.scales, self._floor, self._is_monotone)
        at_times = [found.at(t, self._norm_at) for t in self._times]
        return found, np.array(at_times)

    def _is_astray(self, errors: Vector) -> Vector:
        """Tell where an earlier error, growing on at its own rate, may have come to match X."""
        spans, last = np.diff(self.grid), errors[1:-1]
        ahead = last * (last / errors[:-2]).clip(1) ** (spans[1:] / spans[:-1]).clip(max=2)
        has_strayed = np.r_[False, False, (ahead > ASTRAY) & (last > np.sqrt(EPS) / 100)]
        return np.logical_or.accumulate(has_strayed[: len(errors)]) & (self.grid < np.inf)

    def _norm(self, Y: Matrix) -> float:
        return estimate_norm([(self.own.view, Y, self.own.view)])

    def _norm_at(self, t: float) -> float:
        if self._floor >= self.scales[self.grid < np.inf].max(initial=0) and t < np.inf:
            return self._floor  # which spares evaluating Y
        return self._norm(self.own.flow.at(t))
