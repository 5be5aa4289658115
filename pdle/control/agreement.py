"""How far the two Gramians' small systems agree on the impulse response. Nothing communicates.

Each is accurate for its own Gramian, and may still lack a mode that is faint there and strong in
the other. A slow one has next to no share in the L² norm of the response h, but a large Hankel
value, of about t‖h(t)‖ at its own time t. So that is what is compared.
"""

import math
from collections.abc import Iterator

import numpy as np

from pdle.control.system import Projected
from pdle.dense.arrays import Matrix, adjoint, frobenius, largest, norm_bound, ratio
from pdle.dense.doubling import MOST_LEVELS, Exponential

STEPS = 8
"""The samples between a time and its double."""


def response_gap(
    inputs: Projected, CV: Matrix, outputs: Projected, BW: Matrix, T: float, scale: float
) -> float:
    """Return the largest t‖Δh(t)‖ up to T, over the largest t‖h(t)‖, or `scale` if that is more."""
    rate = max(1e-300, *(_rate(system.H) for system in (inputs, outputs)))
    if math.isinf(T):
        levels, h = MOST_LEVELS, 1 / (4 * rate)
    else:
        levels = max(1, math.ceil(math.log2(T) + math.log2(rate)))
        h = math.ldexp(T / STEPS, -levels)
    gap = 0.0
    motions = (_impulse(system, h, levels) for system in (inputs, outputs))
    for (t, x), (_, y) in zip(*motions, strict=True):
        if not (x.any() or y.any()):
            break
        first, second = CV @ x, adjoint(BW @ y)
        gap = max(gap, t * frobenius(first - second))
        scale = max(scale, t * frobenius(first), t * frobenius(second))
    return float(ratio(gap, scale))


def _rate(H: Matrix) -> float:
    return largest(H) if H.ndim == 1 else norm_bound(H)


def _impulse(system: Projected, h: float, levels: int) -> Iterator[tuple[float, Matrix]]:
    """Yield t and e^{tH} b up to t = STEPS · h · 2^levels, in steps that start at h and double."""
    H, x, t = system.H, system.b, 0.0
    step = None if H.ndim == 1 else Exponential.of(h * H)
    for level in range(levels):
        if level:
            h, step = 2 * h, None if step is None else step.squared()
        for _ in range(STEPS if level else 2 * STEPS):
            t, x = t + h, np.exp(h * H)[:, None] * x if step is None else step.times(x)
            yield t, x
