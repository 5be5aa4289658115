"""A constant equation whose source has a weight in time: Y' = A Y + Y B + w(t) C.

For a polynomial w with the values w_q at the nodes of a step h, and K(τ) = e^{τA} C e^{τB},

    Y(h) = e^{hA} Y(0) e^{hB} + Σ w_q N_q(h),    N_q(h) = ∫₀ʰ ℓ_q(s/h) K(h − s) ds.

On each half of a step 2h, the Lagrange polynomial ℓ_q is a combination of those of that half. So
the moments N_q double as Y does, and a step is exact however stiff or oscillatory K is.
"""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache, partial

import numpy as np
from numpy.polynomial import chebyshev, legendre

from pdle.dense.arrays import Matrix, Vector, adjoint, largest, norm_bound
from pdle.dense.doubling import Doubling, Exponential, Level
from pdle.dense.modal import Modal
from pdle.dense.series import sylvester

NODES = (1 + chebyshev.chebpts2(12)) / 2
"""Chebyshev's points on [0, 1]. They include the ends, so that no jump can hide beside one."""

COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(2 * NODES - 1, len(NODES) - 1))
"""Takes values at the nodes to Chebyshev coefficients."""

_TERMS = 15  # of Taylor's series of K, which at τ (‖A‖ + ‖B‖) ≤ 1/2 leave less than ε

Propagator = Callable[[Matrix], Matrix]
"""Y ↦ e^{hA} Y e^{hB} for some h."""


def lagrange(x: Vector) -> Matrix:
    """Return the matrix that takes a polynomial's values at the nodes to those at x."""
    return chebyshev.chebvander(2 * x - 1, len(NODES) - 1) @ COEFFICIENTS


class Convolution:
    """Steps with the A, B and C of a `flow`, of a length up to `longest`."""

    def __init__(self, flow: Modal | Doubling, longest: float) -> None:
        self._h = h = first_step(flow, longest)
        series = [flow.C]
        for j in range(1, _TERMS):
            series.append(_operator(flow, series[-1]) * (h / j))
        self._series = np.array(series)
        x, weights = legendre.leggauss(_TERMS)
        self._moments = (lagrange((1 + x) / 2).T * weights / 2) @ np.vander(
            (1 - x) / 2, _TERMS, increasing=True
        )
        self._short = lru_cache(16)(lambda h: next(propagators(flow, h)))

        early, late = lagrange(NODES / 2).T, lagrange((1 + NODES) / 2).T
        self._levels: list[tuple[Propagator, Matrix]] = []
        N = h * np.tensordot(self._moments, self._series, 1)
        for j, propagate in enumerate(propagators(flow, h)):
            self._levels.append((propagate, N))
            if math.ldexp(h, j + 1) > longest:
                break
            N = np.array([*map(propagate, np.tensordot(early, N, 1))]) + np.tensordot(late, N, 1)

    def advance(self, Y: Matrix, length: float, w: Vector) -> Matrix:
        """Return Y(length) from Y(0), in steps that are the binary digits of the length."""
        steps, done = divmod(length, self._h)
        powers = (done / self._h) ** np.arange(_TERMS)
        mix = done * (lagrange(NODES * done / length) @ w) @ self._moments * powers
        Y = self._short(done)(Y) + np.tensordot(mix, self._series, 1)
        for j, (propagate, N) in enumerate(self._levels):
            if int(steps) >> j & 1:
                h = math.ldexp(self._h, j)
                Y = propagate(Y) + np.tensordot(lagrange((done + h * NODES) / length) @ w, N, 1)
                done += h
        return Y


def first_step(flow: Modal | Doubling, longest: float) -> float:
    """Return a power of two, up to `longest`, over which Taylor's series converges fast."""
    if isinstance(flow, Modal):
        norm = largest(flow.alpha) + largest(flow.beta)
    else:
        norm = norm_bound(flow.A) + norm_bound(flow.A if flow.B is None else flow.B)
    return 2.0 ** math.floor(-math.log2(max(2 * norm, 1 / longest)))


def propagators(flow: Modal | Doubling, h: float) -> Iterator[Propagator]:
    """Yield those of h, 2h, 4h, …, where h is at most the `first_step`."""
    if isinstance(flow, Modal):
        while True:
            yield partial(np.multiply, np.exp(h * (flow.alpha[:, None] + flow.beta)))
            h *= 2
    left = Exponential.of(h * flow.A)
    right = left if flow.B is None else Exponential.of(h * adjoint(flow.B))
    level = Level(left, right, np.zeros(flow.C.shape))
    while True:
        yield level.advance
        level = level.doubled()


def _operator(flow: Modal | Doubling, Y: Matrix) -> Matrix:
    """Return A Y + Y B."""
    if isinstance(flow, Modal):
        return (flow.alpha[:, None] + flow.beta) * Y
    return sylvester(flow.A, flow.B, Y)
