"""What regulators and filters share: the gain M X Cᴴ R⁻¹ + O. All is collective."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from pdle.dense.arguments import as_real
from pdle.dense.arrays import Matrix, Vector, adjoint
from pdle.dense.riccati import RiccatiFlow
from pdle.dense.riccati_checks import GainView, Viewed
from pdle.dense.riccati_gain import GainInterpolant
from pdle.dense.riccati_steady import NotStabilisable
from pdle.equations.riccati import Riccati, Weight, checked_weight
from pdle.equations.solution import Solution
from pdle.errors import ConvergenceError, InputError
from pdle.methods.solve import solve
from pdle.parallel.block import Block
from pdle.parallel.collective import decide, require_same
from pdle.storage.arrays import SUFFIXES, write_arrays
from pdle.storage.atomic import as_path

T = TypeVar("T")

INTERPOLATION = 1 / 8
"""The share of `tol` that interpolating the gain in time may take."""


class Gain:
    """The gain of an `equation` that was solved from 0 on, so that its gain keeps `tol`."""

    def __init__(self, equation: Riccati, solution: Solution) -> None:
        assert equation._gain_offset is not None
        self._M, self._offset, self._path = (
            equation.left.M,
            equation._gain_offset,
            solution._trajectory,
        )
        self._right, self._tol = adjoint(equation.weight.L), solution.tol
        self._end = float(solution.times[solution.times < np.inf].max(initial=0))
        self._C = equation.quadratic.left.local * equation.weight.signs
        self._terms = self._lifted = np.zeros(0)

    def at(self, s: float) -> Block:
        """Return the gain at a time of the equation."""
        V, flow = self._path.left, self._path.flow
        if isinstance(flow, RiccatiFlow) and s < np.inf:
            terms, weights = decide(V.layout.comm, self._interpolant, s)
        else:
            small = decide(V.layout.comm, flow.at, s) @ V.layout.inner(V.local, self._C)
            terms, weights = small[..., None], np.ones(1)
        if not np.isfinite(terms).all():
            raise ConvergenceError("the gain overflows double precision there; shorten the horizon")
        if len(self._right) * len(weights) >= len(terms):
            terms, weights = (terms @ weights)[..., None], np.ones(1)
        # A piece that is narrower than V is lifted once, for all times that follow in it.
        if not np.array_equal(terms, self._terms):
            rows = np.vstack([*self._right.T @ terms.T]) @ V.local.T  # V is stored by columns
            self._terms, self._lifted = terms, (self._M @ rows.T).T.reshape(len(weights), -1)
        gain = (weights @ self._lifted).reshape(self._offset.T.shape).T
        return Block(gain + self._offset, V.layout)

    @cached_property
    def _interpolant(self) -> Callable[[float], tuple[Matrix, Vector]]:
        """A function for rank 0, which measures the gain by a sketch of its rows."""
        V, flow, width = self._path.left, self._path.flow, 32 + 2 * len(self._right)
        assert isinstance(flow, RiccatiFlow)
        S = V.layout.random(width, seed=5)
        rows = V.layout.inner(self._M.H @ S, V.local), self._right, V.layout.inner(S, self._offset)
        viewed, made = Viewed(flow, rows[0], GainView(*rows), []), []

        def make() -> None:
            made.append(GainInterpolant(viewed, self._end, INTERPOLATION * self._tol))

        decide(V.layout.comm, make)
        return lambda s: made[0].at(s)


def solved(
    equation: Riccati,
    times: Vector,
    result: Callable[[Solution], T],
    words: tuple[str, str],
    **settings: Any,
) -> T:
    """Return the `result` of solving, which a `ConvergenceError` carries if it falls short.

    The `words` say why a mode cannot be stabilised, or stays undamped.
    """
    try:
        solution = solve(equation, times, **settings)
        if not (worst := worst_error(solution)) <= solution.tol:
            raise ConvergenceError(
                f"between the times, the estimated error is {worst:.1e} and tol is "
                f"{solution.tol:.1e}; raise tol, or take the error's .solution as it is",
                solution,
            )
        return result(solution)
    except NotStabilisable as failure:
        raise NotStabilisable(failure.mode, failure.fault, words) from None
    except ConvergenceError as shortfall:
        if isinstance(shortfall.solution, Solution):
            shortfall.solution = result(shortfall.solution)
        raise


def worst_error(solution: Solution) -> float:
    """Return the largest estimated error from the first of the times to the last."""
    between, worst = solution._trajectory.between, float(solution.error_estimates.max())
    if between is None:
        return worst
    return float(between.errors[between.times >= solution.times.min()].max(initial=worst))


def definite_weight(value: Any, name: str, count: tuple[int, str], comm: Any) -> Weight:
    """Return a `checked_weight` that is positive definite."""
    weight = checked_weight(value, name, count, comm)
    if (weight.signs < 0).any():
        raise InputError(
            f"{name} must be positive definite, and has a negative eigenvalue; mind its sign, or "
            "for a game or an H∞ problem solve a Riccati, which takes an indefinite R"
        )
    return weight


def checked_time(t: Any, comm: Any) -> float:
    """Return a real time that is the same on every rank."""
    value = as_real(t[()] if isinstance(t, np.ndarray) else t)
    require_same(comm, "t", value)
    if np.isnan(value):
        raise InputError(f"t must be one real number, not {t!r}")
    return float(value)


def save_gains(
    path: Any, name: str, times: Vector, gain: Callable[[float], Any], comm: Any
) -> None:
    """Write the `times` and the gains, one for each along the first axis, to .mat or .npz."""
    gains: list[Matrix] = []
    for t in times:
        whole = np.asarray(gain(t))
        gains += [whole] * (comm.rank == 0)

    def write() -> None:
        destination = as_path(path)
        if destination.suffix.lower() not in SUFFIXES:
            raise InputError(
                f"gains are saved as {' or '.join(SUFFIXES)}, not as {destination.name}"
            )
        write_arrays(destination, {"times": times, name: np.array(gains)})

    decide(comm, write)
