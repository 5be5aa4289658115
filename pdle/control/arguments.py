"""The checks of what the functions of a model are given."""

from typing import Any

import numpy as np
from mpi4py import MPI

from pdle.dense.arguments import as_real, is_whole
from pdle.dense.arrays import Vector
from pdle.equations.model import Model
from pdle.equations.settings import MOST_TIMES, checked_hooks, checked_tolerance, real_vector
from pdle.errors import InputError
from pdle.parallel.block import Wide
from pdle.parallel.collective import require_same, together
from pdle.parallel.unformed import require_low_rank

Window = tuple[float, float]


def checked_model(model: Any, user: str, outputs: bool, inputs: bool = True) -> Model:
    """Return a model that has the `inputs` and `outputs` that are needed, of low rank."""
    if not isinstance(model, Model):
        raise InputError(
            f"{user} needs a pdle.Model, not a {type(model).__name__}; "
            "make one with Model(A, B, C), load_model or Model.from_system"
        )
    for name, matrix in (("B", model.B), ("C", model.C))[1 - inputs : 1 + outputs]:
        if matrix is None:
            raise InputError(
                f"{user} needs the model's {name}, and this model has none; give it {name}"
            )
        require_low_rank(matrix.H if isinstance(matrix, Wide) else matrix, name)
    return model


def checked_points(
    comm: MPI.Intracomm, points: Any, name: str, tol: Any, monitor: Any
) -> tuple[Vector, Vector, float]:
    """Return the distinct times or frequencies, ascending, where each was given, and `tol`."""
    with together(comm):
        tol = checked_tolerance(tol)
        checked_hooks(monitor, "pdle_")
        values = real_vector(points)
        if not 0 < values.size <= MOST_TIMES or np.isnan(values).any():
            raise InputError(
                f"{name} must be one real number, or a flat list of 1 to {MOST_TIMES} without NaN"
            )
    require_same(comm, f"{name} or tol", (values.tobytes(), tol))
    return *np.unique(values, return_inverse=True), tol


def checked_window(horizon: Any, comm: MPI.Intracomm) -> Window:
    """Return the ends of a horizon, which is T or (t1, t2). Collective."""
    given = horizon.tolist() if isinstance(horizon, np.ndarray) else horizon
    pair = given if isinstance(given, list | tuple) else [0, given]
    ends = [np.nan if isinstance(t, bool) else as_real(t) for t in pair]
    require_same(comm, "horizon", ends)
    if len(ends) != 2 or not 0 <= ends[0] < ends[1]:
        raise InputError(
            f"horizon must be a positive time, inf, or a window (t1, t2) with 0 ≤ t1 < t2, "
            f"not {horizon!r}"
        )
    return ends[0], ends[1]


def check_size(order: Any, cutoff: Any, n: int, comm: MPI.Intracomm) -> None:
    """Refuse all but one of `order` and `cutoff`, for a model of n states. Collective."""
    with together(comm):
        if (order is None) == (cutoff is None):
            raise InputError(
                "give either order, the number of states to keep, or cutoff, the smallest Hankel "
                "value to keep relative to the largest"
            )
        if cutoff is not None:
            checked_tolerance(cutoff, "cutoff")
        elif not is_whole(order, 1, n):
            raise InputError(f"order must be a whole number from 1 to {n}, not {order!r}")
    require_same(comm, "order or cutoff", (order and int(order), cutoff and float(cutoff)))
