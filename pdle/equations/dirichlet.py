"""Telling Dirichlet rows from real states, and saying so where that is in doubt.

A Dirichlet row is lone: it has a diagonal entry in A or M, and no other. So has a real state that
nothing else drives. The column of M tells them apart, for assembly leaves it coupled, and the
derivative of a real state seldom enters other equations. Rows are local masks. All is collective.
"""

from typing import Any

import numpy as np

from pdle.dense.arrays import Vector
from pdle.equations.side import Side
from pdle.equations.warning import warn
from pdle.errors import InputError
from pdle.parallel import inputs
from pdle.parallel.collective import require_same, together
from pdle.parallel.layout import Layout
from pdle.parallel.matrixfree import Square
from pdle.parallel.sparse import Sparse
from pdle.parallel.startup import is_petsc
from pdle.parallel.updated import has_entries
from pdle.pencils.stokes import StokesPencil

NAME_IT = "name it in Model(..., fixed=)"


def named_rows(fixed: Any, side: Side) -> Vector:
    """Return the rows that a user names by indices, a mask, a PETSc `IS` or a distributed mask."""
    layout, comm = side.layout, side.layout.comm
    if inputs.is_distributed(fixed):
        if getattr(fixed, "shape", None) == (1, layout.n):
            fixed = inputs.adjoint_columns(fixed, "fixed", side.named)
        mask = inputs.columns(fixed, "fixed", comm, side.named)
        if mask.shape[1:] not in ((), (1,)):
            raise InputError(f"fixed must be a vector, not {inputs.size(mask.shape)}")
        return mask.local.ravel() != 0
    if is_petsc(fixed, "IS"):
        fixed = np.concatenate(comm.allgather(fixed.getIndices()))
    with together(comm):
        whole = _mask([] if fixed is None else fixed, layout.n)
    require_same(comm, "fixed", (whole.sum(), np.flatnonzero(whole).sum()))
    return whole[layout.mine]


def unobserved_rows(side: Side, driven: Vector, measured: Vector, warns: bool = True) -> Vector:
    """Return the Dirichlet rows that the observability equation must be told of."""
    layout, lone = side.layout, _candidates(side) & ~driven
    if layout.all(not lone.any()):
        return lone
    fixed, in_A = lone & _has_column(side.M), _has_column(side.A)
    # A corner with Dirichlet neighbours alone has no column left. It has their diagonal entries.
    entries = np.c_[side.A.main_diagonal, side.M.main_diagonal]
    first = layout.comm.allgather(entries[fixed][:1])
    for pair in np.concatenate(first)[:1]:
        fixed |= lone & ~in_A & (np.abs(entries - pair) <= 1e-14 * np.abs(pair)).all(axis=1)
    if _is_flow(side, lone):  # a pinned pressure has no column in M to show for it
        fixed |= lone & (side.M.row_sums == 0)
    doubtful = lone & ~fixed & (in_A | measured) & (_growth(side) > 0)
    if warns and (row := row_in_words(doubtful, layout)):
        warn(
            f"{row} looks like a Dirichlet row, but may be an unstable state that no input "
            f"reaches, and counts as one in the observability Gramian and in a gain; if it is "
            f"fixed, {NAME_IT}"
        )
    return fixed


def check_loads(side: Side, loaded: Vector) -> None:
    """Warn of a load on a Dirichlet row, which makes it a state or an algebraic equation."""
    layout, rows = side.layout, _candidates(side) & loaded
    if layout.all(not rows.any()):
        return
    remedy = f"set the source and X0 to zero there, or {NAME_IT}"
    if not has_entries(side.M):  # a matrix-free M need not know its transpose
        return
    rows &= _has_column(side.M)
    if _has_massless(side, rows):
        rows &= (side.M.row_sums > 0) | _has_column(side.A)
    if row := row_in_words(rows, layout):
        warn(f"{row} looks like a Dirichlet row, but has a load, and so is not fixed; {remedy}")


def check_columns(side: Side) -> None:
    """Warn of unstable Dirichlet rows that a transposition has turned into columns."""
    if has_entries(side.A) and has_entries(side.M) and not side.M.is_hermitian:
        columns = side.adjoint().lone_rows & ~side.M.lone_rows()[0] & (_growth(side) > 0)
        if row := row_in_words(columns, side.layout):
            warn(
                f"{row} of {' and '.join(side.names)} looks like a Dirichlet row whose column is "
                "left in, and in this equation counts as an unstable state; if it is fixed, clear "
                "its row and its column, or take model.observability()"
            )


def require_decay(side: Side, loaded: Vector) -> None:
    """Refuse the steady state of a Lyapunov equation with a loaded lone row that does not decay."""
    rows = side.lone_rows & loaded & (side.M.row_sums > 0) & (_growth(side) >= 0)
    if row := row_in_words(rows, side.layout):
        raise InputError(
            f"there is no steady state, for the system is not stable: {row} has a load and only a "
            "diagonal entry, with which it does not decay; if it is a Dirichlet row, set the "
            f"source and X0 to zero there, or {NAME_IT}; otherwise ask for finite times"
        )


def row_in_words(rows: Vector, layout: Layout) -> str | None:
    """Return how a message names the first of some rows, or None if there are none."""
    found = np.flatnonzero(rows) + layout.mine.start
    parts = [part for part in layout.comm.allgather((found[:1], len(found))) if part[1]]
    if not parts:
        return None
    others = sum(count for _, count in parts) - 1
    return f"row {parts[0][0][0]} (counting from 0{f', like {others} more' if others else ''})"


def _candidates(side: Side) -> Vector:
    """Return the lone rows, but for constraints of a Stokes form that fall on the diagonal."""
    lone, A, M = side.lone_rows, side.A, side.M
    if isinstance(M, Sparse) and _has_massless(side, lone) and StokesPencil.has_form(A, M):
        return lone & (M.row_sums > 0)
    return lone


def _is_flow(side: Side, lone: Vector) -> bool:
    """Tell whether some lone rows have no mass, and the rest is in Stokes form."""
    if not _has_massless(side, lone):
        return False
    rest = side.fixing(lone)
    return isinstance(rest.M, Sparse) and StokesPencil.has_form(rest.A, rest.M)


def _has_massless(side: Side, rows: Vector) -> bool:
    """Tell whether some of these rows have no mass, and A has entries to examine them by."""
    return has_entries(side.A) and not side.layout.all(side.M.row_sums[rows].all())


def _has_column(K: Square) -> Vector:
    return ~K.H.lone_rows()[0]


def _growth(side: Side) -> Vector:
    """Return the sign of the real part of each row's eigenvalue, were it lone. Not collective."""
    a, m = (K.main_diagonal for K in (side.A, side.M))
    return np.sign((a / np.abs(a).clip(1e-300) * m.conj()).real)


def _mask(fixed: Any, n: int) -> Vector:
    """Return the whole mask. Not collective."""
    try:
        given = np.asarray(sorted(fixed) if isinstance(fixed, set | frozenset) else fixed).ravel()
    except (TypeError, ValueError):
        given = np.array([None])
    if given.dtype.kind == "b" and len(given) == n:
        return given
    is_mask_of_numbers = len(given) == n > 2 and np.isin(given, (0, 1)).all()
    if given.size and (given.dtype.kind not in "iu" or is_mask_of_numbers):
        raise InputError(f"fixed must be indices, as integers, or a mask of {n} booleans")
    if given.size and not -n <= int(given.min()) <= int(given.max()) < n:
        outside = given.max() if given.max() >= n else given.min()
        raise InputError(f"fixed names row {outside}, but the rows count from 0 to {n - 1}")
    mask = np.zeros(n, bool)
    mask[given.astype(int)] = True
    return mask
