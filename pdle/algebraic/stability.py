"""How fast the solutions of M x' = A x grow.

A Krylov space sees only the modes that the data excite. One that is excited too weakly to be seen
may still grow to dominate X, so the spectrum is examined apart from the data.
"""

import numpy as np
import scipy.linalg

from pdle.algebraic.metric import balanced_metric
from pdle.algebraic.ritz import converged_residual, ritz_pairs
from pdle.algebraic.space import Space
from pdle.dense.arrays import EPS, Matrix, Vector, largest
from pdle.errors import InputError
from pdle.parallel.collective import decide
from pdle.parallel.pencil import Pencil

SMALL = 400
"""Up to this size, all eigenvalues of a nonsymmetric pencil are computed."""


def growth_rates(left: Pencil, right: Pencil, horizon: float) -> tuple[float, float]:
    """Return for each side a rate that its spectrum exceeds by less than 1 / horizon. Collective.

    X grows at the sum of the two, which is zero unless the equation is unstable. A stable side
    gets a negative rate only to make up for the other's growth.
    """
    first = abscissa(left, 0.0, 1 / horizon)
    if right is left:
        return first, first
    second = abscissa(right, -first, 1 / horizon)
    return (abscissa(left, -second, 1 / horizon) if second > 0 and not first else first), second


def no_steady_state(rate: float, lyapunov: bool) -> InputError:
    """Return the error for an infinite time, where X grows at `rate`."""
    cause = f"(A, M) has an eigenvalue with real part near {rate / 2:.3g}"
    if not lyapunov:
        cause = f"eigenvalues of (A, M) and (B, N) have a sum with real part near {rate:.3g}"
    return InputError(
        f"there is no steady state, for the system is not stable: {cause}; ask for finite times, "
        "at which the default method needs no stability"
    )


def abscissa(pencil: Pencil, floor: float, margin: float) -> float:
    """Return `floor` if all eigenvalues lie left of floor + margin. Collective.

    Otherwise return a little more than their largest real part. Without a margin, an eigenvalue
    that rounding cannot tell from the floor counts as beyond it.
    """
    blur = 16 * EPS * (pencil.rate or 1.0)
    with pencil.tracker.phase("stability"):
        if pencil.is_bounded_by(floor + margin) and (margin or not pencil.is_singular(floor)):
            return floor
        if pencil.is_hermitian:
            return _bisect(pencil, floor, margin or blur, 2e-3 if margin else 5e-2)
        if not margin and pencil.is_singular(floor):
            return max(floor, _rightmost(pencil, floor, blur)) + blur
        rightmost = _rightmost(pencil, floor, margin)
    return floor if rightmost < floor + margin else rightmost + blur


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


def _rightmost(pencil: Pencil, floor: float, margin: float) -> float:
    """Return the largest real part among the eigenvalues found, rounded up by its uncertainty."""
    if pencil.layout.n <= SMALL:
        A, M = pencil.A.whole(), pencil.M.whole()
        values = decide(pencil.layout.comm, lambda: _eigenvalues(A.toarray(), M.toarray()))
    else:
        values = _search(pencil, floor, margin)
    return float((values.real + 64 * EPS * np.abs(values)).max(initial=-np.inf))


def _eigenvalues(A: Matrix, M: Matrix) -> Vector:
    rows = np.abs(M).max(axis=1, keepdims=True)
    return np.linalg.eigvals(scipy.linalg.lu_solve(scipy.linalg.lu_factor(M / rows), A / rows))


def _search(pencil: Pencil, floor: float, margin: float) -> Vector:
    """Return the eigenvalues near or past floor + margin that a random vector leads to.

    With poles to the right, each step of rational Krylov favours the unstable modes over all the
    stable ones. Inverse iteration then confirms or dismisses each suspect Ritz value.
    """
    layout, M = pencil.layout, pencil.M
    start = layout.random(1, seed=3)
    space = Space(pencil, start, pencil.dtype, balanced_metric(pencil))
    space.extend(start, 1e-12)
    slowest = margin
    if not margin:
        x = pencil.solve([floor], [M @ start])[0]
        slowest = 0.1 * float(
            layout.norms(x)[0] / layout.norms(pencil.solve([floor], [M @ x])[0])[0]
        )
    fastest = max(pencil.rate, 2 * slowest)
    count = min(int(np.log10(fastest / slowest)) + 2, 12)
    poles = [floor + float(offset) for offset in np.geomspace(2 * slowest, fastest, count)]
    for step in range(96):
        space.extend(pencil.solve([poles[step % count]], [M @ space.V[:, -1:]])[0], 1e-12)
    pencil.release(poles)
    found = np.zeros(0, complex)
    for _ in range(8):
        new, shifts, G = decide(layout.comm, _suspects, space, floor + margin, found)
        found = np.r_[found, new]
        if not shifts:
            break
        vectors = np.hsplit(space.combine(G), len(shifts))
        for _ in range(3):
            vectors = pencil.solve(shifts, [M @ x for x in vectors])
            space.extend(np.hstack(vectors), 1e-14)
        pencil.release(shifts)
    return found


def _suspects(space: Space, limit: float, known: Vector) -> tuple[Vector, list[complex], Matrix]:
    """Return the converged Ritz values, and shifts and vectors to examine the likeliest others."""
    values, X, errors = ritz_pairs(space)
    converged = errors < converged_residual(space, values)
    limit = max(limit, np.r_[known, values[converged]].real.max(initial=-np.inf))
    excess = values.real - limit + 64 * EPS * largest(values)
    open_ = ~converged & (excess > 0) & ((values.imag >= 0) | np.iscomplexobj(space.H))
    chosen = np.flatnonzero(open_)[np.argsort(errors[open_] / excess[open_])][:3]
    # Exactly at an eigenvalue the factorisation could fail.
    shifts = [complex(value + 1e-9 * abs(value)) for value in values[chosen]]
    return values[converged], shifts, X[:, chosen]
