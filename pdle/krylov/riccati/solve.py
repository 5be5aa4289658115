"""The choice between the whole space and a projection. All is collective."""

from contextlib import suppress
from functools import partial

import numpy as np

from pdle.dense.arrays import Vector
from pdle.equations.penalty import penalty_rows
from pdle.equations.riccati import Riccati
from pdle.equations.trajectory import Trajectory
from pdle.errors import ConvergenceError, InputError
from pdle.krylov.riccati.projection import RiccatiProjection
from pdle.krylov.riccati.whole import MOST_UNKNOWNS, solve_whole
from pdle.pencils.pencil import Pencil

WHOLE_IS_FASTER = 200


def solve_riccati(
    equation: Riccati,
    pencil: Pencil,
    times: Vector,
    tol: float,
    kind: type[RiccatiProjection] = RiccatiProjection,
    enough: float = 0.0,
) -> Trajectory:
    """Project, and if that falls short, take the whole space where it fits.

    An error that is good `enough` is not worth that.
    """
    n, side = equation.shape[0], equation.sides[0]
    whole, fits_whole = partial(solve_whole, equation, pencil, times, tol), n <= MOST_UNKNOWNS
    rank = len(equation.forcing.core) + len(equation.start.core)
    has_penalties = not side.layout.all(not penalty_rows(side).any())
    if fits_whole and (4 * rank >= n or has_penalties):
        return whole()
    if has_penalties:
        raise InputError(
            "some rows of A look like Dirichlet conditions by a penalty, which a large Riccati "
            "equation does not take; eliminate them, or name them in Model(..., fixed=)"
        )
    if not fits_whole:
        return kind(equation, pencil, times).solve(tol)
    first = None
    with suppress(ConvergenceError):
        first = kind(equation, pencil, times, n // 2).solve(tol)
    if first is not None and (first.errors.max() <= max(tol, enough) or _has_ended(first)):
        return first
    second = whole()
    return first if first is not None and first.errors.max() < second.errors.max() else second


def _has_ended(path: Trajectory) -> bool:
    """Tell whether the solution escapes or overflows, as it would on any space."""
    return path.errors.max() == np.inf and path.cause is not None
