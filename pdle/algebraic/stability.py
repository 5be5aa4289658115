"""How fast the solutions of M x' = A x grow.

A Krylov space sees only the modes that the data excite. One that is excited too weakly to be seen
may still grow to dominate X, so the spectrum is examined apart from the data.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pdle.algebraic.metric import balanced_metric
from pdle.algebraic.ritz import converged_residual, ritz_pairs
from pdle.algebraic.space import Space
from pdle.dense.arrays import EPS, Matrix, Vector, largest, ratio
from pdle.errors import InputError
from pdle.parallel.block import Block
from pdle.parallel.collective import decide
from pdle.parallel.pencil import Pencil
from pdle.parallel.tracker import State, Tracker

SMALL = 400
"""Up to this size, all eigenvalues of a nonsymmetric pencil are computed."""

_STEPS = 96


class Growth(NamedTuple):
    """A `rate` that bounds a spectrum, and the `eigenvalues` found to set it, rightmost first."""

    rate: float
    eigenvalues: tuple[complex, ...] = ()


def growths(left: Pencil, right: Pencil, horizon: float) -> tuple[Growth, Growth]:
    """Return for each side a rate that its spectrum exceeds by less than 1 / horizon. Collective.

    X grows at the sum of the two, which is zero unless the equation is unstable. A stable side
    gets a negative rate only to make up for the other's growth.
    """
    first = known_growth(left, "left", 0.0, 1 / horizon)
    if right is left:
        return first, first
    second = known_growth(right, "right", -first.rate, 1 / horizon)
    if second.rate > 0 and not first.rate:
        first = known_growth(left, "left", -second.rate, 1 / horizon)
    return first, second


def no_steady_state(rate: float, lyapunov: bool) -> InputError:
    """Return the error for an infinite time, where X grows at `rate`."""
    cause = f"(A, M) has an eigenvalue with real part near {rate / 2:.3g}"
    if not lyapunov:
        cause = f"eigenvalues of (A, M) and (B, N) have a sum with real part near {rate:.3g}"
    return InputError(
        f"there is no steady state, for the system is not stable: {cause}; ask for finite times, "
        "at which the default method needs no stability"
    )


def known_growth(pencil: Pencil, side: str, floor: float = 0.0, margin: float = 0.0) -> Growth:
    """Return the `growth` of the pencil on a `side` of the equation, which checkpoints keep."""
    stage = f"growth {side} {float(floor)} {float(margin)}"

    def compute() -> State:
        rate, eigenvalues = growth(pencil, floor, margin, f"search for {stage}")
        return {"rate": rate, "eigenvalues": np.array(eigenvalues, complex)}

    found = pencil.tracker.recall(stage, compute)
    return Growth(found["rate"], tuple(map(complex, found["eigenvalues"])))


def growth(pencil: Pencil, floor: float = 0.0, margin: float = 0.0, stage: str = "") -> Growth:
    """Return the rate `floor` if all eigenvalues lie left of floor + margin. Collective.

    Otherwise the rate is a little more than their largest real part. Without a margin, an
    eigenvalue that rounding cannot tell from the floor counts as beyond it. A search for
    eigenvalues is checkpointed if its `stage` has a name.
    """
    blur = 16 * EPS * (pencil.rate or 1.0)
    with pencil.tracker.phase("stability"):
        if pencil.is_bounded_by(floor + margin) and (margin or not pencil.is_singular(floor)):
            return Growth(floor)
        if pencil.is_hermitian:
            return Growth(_bisect(pencil, floor, margin or blur, 2e-3 if margin else 5e-2))
        is_singular = not margin and pencil.is_singular(floor)
        values = _outer_eigenvalues(pencil, floor, blur if is_singular else margin, stage)
    if not margin and not is_singular:
        # The last digits cannot make it singular, so these are small rates in a graded matrix,
        # whose signs the eigensolver has lost. The solution's own error estimate will tell.
        values = values[np.abs(values - floor) > blur]
    reaches = values.real + 64 * EPS * np.abs(values)
    beyond = sorted(map(complex, values[reaches >= floor + margin]), key=lambda z: -z.real)
    if not beyond and not is_singular:
        return Growth(floor)
    return Growth(float(reaches.max(initial=floor)) + blur, tuple(beyond))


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


def _outer_eigenvalues(pencil: Pencil, floor: float, margin: float, stage: str) -> Vector:
    """Return eigenvalues, among which those past floor + margin should be."""
    if pencil.layout.n > SMALL:
        return _search(pencil, floor, margin, stage)
    A, M = pencil.A.whole(), pencil.M.whole()
    return decide(pencil.layout.comm, lambda: _eigenvalues(A.toarray(), M.toarray()))


def _eigenvalues(A: Matrix, M: Matrix) -> Vector:
    rows = np.abs(M).max(axis=1, keepdims=True)
    return np.linalg.eigvals(scipy.linalg.lu_solve(scipy.linalg.lu_factor(M / rows), A / rows))


def _search(pencil: Pencil, floor: float, margin: float, stage: str) -> Vector:
    """Return the eigenvalues near or past floor + margin that a random vector leads to.

    With poles to the right, each step of rational Krylov favours the unstable modes over all the
    stable ones. Inverse iteration then confirms or dismisses each suspect Ritz value.
    """
    layout, M = pencil.layout, pencil.M
    start = layout.random(1, seed=3)
    space = Space(pencil, start, pencil.dtype, balanced_metric(pencil))
    tracker = pencil.tracker if stage else Tracker(layout.comm)
    saved = tracker.resume(stage) or {"V": Block(start[:, :0], layout), "steps": 0}
    space.load(layout.adopt(saved["V"].local, saved["V"].layout))
    if not space.dimension:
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

    def offer(steps: int = _STEPS) -> None:
        tracker.offer(stage, lambda: {"V": Block(space.V, layout), "steps": steps})

    for step in range(saved["steps"], _STEPS):
        space.extend(pencil.solve([poles[step % count]], [M @ space.V[:, -1:]])[0], 1e-12)
        offer(step + 1)
    pencil.release(poles)
    values = examine(space, floor + margin, rounds=8, pause=offer)
    tracker.forget(stage)
    return values


def examine(space: Space, limit: float, rounds: int, pause: Callable[[], None]) -> Vector:
    """Return the eigenvalues that the space holds, after sharpening any near or past `limit`.

    Each round extends the space by inverse iteration at the likeliest Ritz values, and ends with
    a `pause` for a checkpoint. Collective.
    """
    pencil, found = space.pencil, np.zeros(0, complex)
    for remaining in range(rounds, -1, -1):
        new, shifts, G = decide(space.layout.comm, _suspects, space, limit, found)
        known = np.isclose(new[:, None], found, rtol=1e-6, atol=0).any(axis=1)
        found = np.r_[found, new[~known]]
        if not shifts or not remaining:
            break
        vectors = np.hsplit(space.combine(G), len(shifts))
        for _ in range(3):
            vectors = pencil.solve(shifts, [pencil.M @ x for x in vectors])
            space.extend(np.hstack(vectors), 1e-14)
        pencil.release(shifts)
        pause()
    return found


def _suspects(space: Space, limit: float, known: Vector) -> tuple[Vector, list[complex], Matrix]:
    """Return the converged Ritz values, and shifts and vectors to examine the likeliest others."""
    values, X, errors = ritz_pairs(space)
    converged = errors < converged_residual(space, values)
    limit = max(limit, np.r_[known, values[converged]].real.max(initial=-np.inf))
    excess = values.real - limit + 64 * EPS * largest(values)
    # A fast oscillation shows in a Ritz value long before its real part is right.
    ringing = (np.abs(values.imag) > 2 * np.abs(excess)) & (errors > -excess)
    open_ = ~converged & ((excess > 0) | ringing)
    open_ &= (values.imag >= 0) | np.iscomplexobj(space.H)
    doubt = np.where(excess > 0, ratio(errors, excess), 1 + ratio(errors, np.abs(values)))
    chosen = np.flatnonzero(open_)[np.argsort(doubt[open_])][:3]
    # Exactly at an eigenvalue the factorisation could fail.
    shifts = [complex(value + 1e-9 * abs(value)) for value in values[chosen]]
    return values[converged], shifts, X[:, chosen]
