"""How fast the solutions of M x' = A x can grow.

A Krylov space sees only the modes that the data excite. One that is excited too weakly to be seen
may still last, or grow, until it dominates X. So the spectrum is examined apart from the data.
Everything here is collective.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pdle.dense.arrays import EPS, Vector
from pdle.dense.equation import DenseSide
from pdle.errors import InputError
from pdle.krylov.modes import Cayley, eigenvalue_near
from pdle.parallel.collective import decide
from pdle.pencils.pencil import InnerProduct, Pencil, nearest_mode
from pdle.runtime import stages

SMALL = 400
"""Up to this size, all eigenvalues of a nonsymmetric pencil are computed."""


class Growth(NamedTuple):
    """No eigenvalue lies right of `abscissa`, and if `is_proved`, ‖e^{tF}‖_M ≤ e^{t · abscissa}.

    `rate` is the same to within what the horizon can tell, and zero for a stable pencil.
    """

    rate: float
    abscissa: float
    is_proved: bool

    def in_norm_of(self, inner: InnerProduct) -> "Growth":
        """Return what is proved in an inner product, which may have an abscissa of its own."""
        if not self.is_proved or inner.abscissa is None:
            return self
        return Growth(
            self.rate, min(self.abscissa, inner.abscissa), inner.abscissa <= self.abscissa
        )


def margin_of(horizon: float) -> float:
    """Return a rate of growth that is too slow to matter up to the horizon."""
    return 0.25 / horizon


def growths(left: Pencil, right: Pencil, horizon: float) -> tuple[Growth, Growth]:
    """Return the growth of each side.

    X grows at the sum of the two rates, which is zero unless the equation is unstable. A stable
    side gets a negative rate only to make up for the other's growth.
    """
    margin = margin_of(horizon)
    if right is left:
        return (known_growth(left, "left", 0.0, margin),) * 2
    # A zero side has no rates of its own, and its rounding must not outweigh the other's decay.
    unit = EPS * max(left.rate, right.rate) or 1.0
    of_left = cache(lambda floor: known_growth(left, "left", floor, margin, unit))
    of_right = cache(lambda floor: known_growth(right, "right", floor, margin, unit))
    first = of_left(0.0)
    second = of_right(-first.rate)
    if second.rate > 0 and not first.rate:
        first = of_left(-second.rate)
    # A rate is too high by a share of its distance from the floor. Where the sum decides whether
    # there is a steady state, each side in turn starts from the other's, while that pays.
    before = np.inf
    while not margin and 0 < (total := first.rate + second.rate) < before / 2:
        first, before = of_left(-second.rate), total
        if first.rate + second.rate > 0:
            second = of_right(-first.rate)
    return first, second


def no_steady_state(rate: float, lyapunov: bool) -> InputError:
    """Return the error for an infinite time, where X grows at `rate`."""
    cause = f"(A, M) has an eigenvalue with real part near {rate / 2:.3g}"
    if not lyapunov:
        cause = f"eigenvalues of (A, M) and (B, N) have a sum with real part near {rate:.3g}"
    return InputError(
        f"there is no steady state, for the system is not stable, to rounding at least: {cause}; "
        "ask for finite times, at which the default method needs no stability"
    )


def known_growth(
    pencil: Pencil, side: str, floor: float = 0.0, margin: float = 0.0, unit: float = 1.0
) -> Growth:
    """Return the `growth` of the pencil on a `side` of the equation, which checkpoints keep."""

    def compute() -> stages.Abscissa:
        found = growth(pencil, floor, margin, unit)
        return stages.Abscissa(rate=found.rate, abscissa=found.abscissa, is_proved=found.is_proved)

    found = pencil.tracker.recall(stages.abscissa(side, floor, margin), compute)
    return Growth(found.rate, found.abscissa, bool(found.is_proved))


def growth(pencil: Pencil, floor: float = 0.0, margin: float = 0.0, unit: float = 1.0) -> Growth:
    """Return the rate `floor` if all eigenvalues lie left of floor + margin, and else a higher one.

    Without a margin, an eigenvalue that rounding cannot tell from the floor counts as beyond it.
    If A is zero, `unit` stands for its rate.
    """
    line = floor + margin
    with pencil.tracker.phase("stability"):
        is_bounded = pencil.is_bounded_by(line)
        if is_bounded and (margin or not pencil.is_marginal(floor)):
            return Growth(floor, line, True)
        noise = 16 * EPS * (pencil.rate_in(pencil.units) or unit)
        if pencil.is_hermitian:
            rate = _bisect(pencil, floor, margin or noise, 2e-3 if margin else 5e-2)
            return Growth(rate, rate, True)
        if not margin and (is_bounded or pencil.is_singular(floor * (abs(floor) > noise))):
            rate = max(_spectral_abscissa(pencil, floor + noise, noise, noise), floor) + noise
        elif (rate := _spectral_abscissa(pencil, line, margin, noise)) < line:
            # Far from normal, a decay comes at the price of a huge K in ‖e^{tF}‖ ≤ K e^{ωt}.
            # So only an infinite horizon counts on one, and on half of it.
            return Growth(floor, line if margin else (rate + line) / 2, False)
        return Growth(rate, rate + margin, bool(margin) and pencil.is_bounded_by(rate + margin))


def with_decay(pencil: Pencil, found: Growth, fastest: float) -> Growth:
    """Return the growth for an infinite horizon, with as much decay as can be proved.

    If none can, it is the least that rounding can tell from none beside the `fastest` rate.
    """
    if found.abscissa < found.rate or (found.rate > 0 and not found.is_proved):
        return found
    if not found.is_proved:
        return found._replace(abscissa=found.rate - EPS * fastest)
    with pencil.tracker.phase("stability"):
        decay = nearest_mode(pencil, found.rate)[0] / 2
        while not pencil.is_bounded_by(found.rate - decay):
            pencil.release([found.rate - decay])
            decay /= 32
        pencil.release([found.rate - decay])
    return found._replace(abscissa=found.rate - decay)


def transient_growth(inner: InnerProduct, found: Growth, horizon: float) -> float:
    """Estimate the K of ‖e^{tF}‖ ≤ K e^{t · abscissa} in an inner product, whatever the data."""
    if found.is_proved:
        return 1.0
    with inner.pencil.tracker.phase("stability"):
        return _cayley(inner.pencil, found.abscissa, margin_of(horizon)).amplification(
            inner, horizon
        )


def _cayley(pencil: Pencil, line: float, margin: float) -> Cayley:
    return Cayley(pencil, line, 2 * margin or nearest_mode(pencil, line)[0])


def _bisect(pencil: Pencil, floor: float, resolution: float, relative: float) -> float:
    """Enclose the largest eigenvalue of a Hermitian pencil, by where Cholesky goes through."""

    def is_beyond(excess: float) -> bool:
        definite = pencil.is_bounded_by(floor + excess)
        pencil.release([floor + excess])
        return definite

    low = high = resolution
    while not is_beyond(high := 16 * high):
        low = high
    while high - low > max(resolution, relative * high):
        middle = float(np.sqrt(low * high))
        low, high = (low, middle) if is_beyond(middle) else (middle, high)
    return floor + high


def _spectral_abscissa(pencil: Pencil, line: float, margin: float, noise: float) -> float:
    """Return about the largest real part of an eigenvalue, from above."""
    if pencil.layout.n <= SMALL:
        values = decide(pencil.layout.comm, _eigenvalues, pencil.dense())
        rest = -np.inf
    else:
        T = _cayley(pencil, line, margin)
        if (radius := T.radius()) < 1:
            return T.abscissa(radius)
        Q, radius = T.dominant()
        if radius >= 1 and (guess := T.leading_pair(Q)) is not None:
            # Too many modes may lie beyond the line to converge. One of them moves the line.
            beyond = eigenvalue_near(pencil, *guess).real + noise
            if beyond > line + 2 * noise:
                step = max(margin, (beyond - line) / 2)
                return max(beyond, _spectral_abscissa(pencil, beyond + step, step, noise))
        values = T.eigenvalues(Q if radius < 1 else T.crowded())
        rest = T.abscissa(radius) if radius < 1 else line - noise / 16
    # The pencil is regular on the line, so an eigenvalue this near it is a small rate in a graded
    # matrix, whose sign the eigensolver has lost. The error bound will tell.
    is_lost = np.abs(values - line) < noise
    reaches = np.where(is_lost, line - noise / 16, values.real + 64 * EPS * np.abs(values))
    return float(reaches.max(initial=rest))


def _eigenvalues(side: DenseSide) -> Vector:
    A, M = side.A, side.M
    if M is None:
        return np.linalg.eigvals(A)
    rows = np.abs(M).max(axis=1, keepdims=True)
    return np.linalg.eigvals(scipy.linalg.lu_solve(scipy.linalg.lu_factor(M / rows), A / rows))
