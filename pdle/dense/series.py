"""The terms of an exponential series, and how long a step they can bear."""

import math
from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from pdle.dense.arrays import EPS, Matrix, Vector, adjoint

Linear = Callable[[Matrix], Matrix]


def sylvester(A: Matrix, B: Matrix | None, X: Matrix) -> Matrix:
    """Return A X + X B, where B = None is Aᴴ, for a Hermitian X."""
    AX = A @ X
    return AX + (adjoint(AX) if B is None else X @ B)


def terms_of_exp(F: Linear, Z: Matrix, h: float, count: int) -> Iterator[Matrix]:
    """Yield (hF)ᵏ Z / k! for k from 0 to count − 1."""
    yield Z
    for k in range(1, count):
        Z = F(Z) * (h / k)
        yield Z


def terms_needed(reach: float) -> int:
    """Return how many terms give e^{hF} to working precision, for h · growth(F) ≤ `reach`.

    The count does not follow the data, in which a mode that is yet too faint to see may be growing.
    """
    count, term = 1, 1.0
    while term > EPS / 100 or count < 22:
        term *= reach / count
        count += 1
    return count


def growth(F: Linear, probe: Matrix, size: Callable[[Matrix], float]) -> float:
    """Return the factor by which the late powers of F grow, from a random `probe`.

    That governs the series. ‖F‖ would too, but the units of the unknowns can make it far larger.
    """
    logs = []
    for _ in range(30):
        probe = F(probe)
        factor = size(probe)
        if factor == 0:
            break
        if not factor < np.inf:
            return np.inf
        probe = probe / factor
        logs.append(math.log(factor))
    windows = [logs[first : first + 10] for first in (10, 20) if len(logs) >= first + 10]
    return 1.1 * max((math.exp(sum(window) / 10) for window in windows), default=0.0)


def gauss_rule(sizes: Vector, accuracy: float) -> tuple[Vector, Vector, float]:
    """Return nodes and weights on [0, 1] for a polynomial with coefficients of these `sizes`.

    They are the fewest for which the bound on the error, which comes last, is below `accuracy`.
    """
    for count in range(1, len(sizes) // 2 + 2):
        nodes, weights, misses = _legendre(count, len(sizes))
        bound = float(misses @ sizes)
        if bound <= accuracy:
            break
    return nodes, weights, bound


@cache
def _legendre(count: int, powers: int) -> tuple[Vector, Vector, Vector]:
    """Return a Gauss rule on [0, 1], and by how much it misses the integral of each power."""
    x, w = np.polynomial.legendre.leggauss(count)
    nodes, weights, k = (x + 1) / 2, w / 2, np.arange(powers)
    misses = np.abs(weights @ nodes[:, None] ** k - 1 / (k + 1))
    return nodes, weights, np.where(k < 2 * count, 0.0, misses)
