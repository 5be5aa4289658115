"""Sources and initial values: from what the user gives to a `LowRank`. All is collective."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from pdle.dense.arrays import EPS, Matrix, Vector, adjoint, hermitian_part, is_diagonal, largest
from pdle.errors import InputError
from pdle.parallel import inputs
from pdle.parallel.block import Basis
from pdle.parallel.collective import decide
from pdle.parallel.layout import Layout
from pdle.parallel.lowrank import EXACT, LowRank

MOST_RANK = 3000
"""The highest rank of a source or an initial value that is given as a whole matrix."""

Named = tuple[str, Layout]


def hermitian_term(value: Any, name: str, rows: Named) -> LowRank:
    """Return a Hermitian term with one factor, in the layout of `rows`. None is zero."""
    X = general_term(value, name, rows, rows, hermitian=True)
    X = X._with_one_factor("a Lyapunov equation", name)
    return LowRank._of(X.left, hermitian_part(X.core), X.left, X._allowed)


def general_term(
    value: Any, name: str, rows: Named, columns: Named, hermitian: bool = False
) -> LowRank:
    """Return a term whose factors have the layouts of `rows` and `columns`. None is zero."""
    comm, shape = rows[1].comm, (rows[1].n, columns[1].n)
    if value is None:
        left, right = (Basis(np.zeros((side.count, 0)), side) for _, side in (rows, columns))
        return LowRank._of(left, np.zeros((0, 0)), left if hermitian else right)
    term: Any = value if isinstance(value, LowRank) else inputs.whole(value, name, comm)
    if len(term.shape) == 1 and 1 in shape and term.shape[0] == max(shape):
        term = term.reshape(shape)
    if term.shape != shape:
        remedy = f"for a product F Gᴴ pass {name}=LowRank(F, right=G)"
        if term.shape == shape[::-1]:
            remedy = "pass its transpose"
        elif hermitian and term.shape[0] == shape[0]:
            remedy = f"for a product Z Zᴴ pass {name}=LowRank(Z)"
        raise InputError(
            f"{name} is {inputs.size(term.shape)} but must be {inputs.size(shape)}; {remedy}"
        )
    if isinstance(term, LowRank):
        left = _moved(term.left, rows[1])
        shared = hermitian and term.right is term.left
        right = left if shared else _moved(term.right, columns[1])
        return LowRank._of(left, term.core, right, term._allowed)
    U, core, V = decide(comm, lambda: _factors(term, name, hermitian))
    left = _own_rows(U, rows[1])
    return LowRank._of(left, core, left if hermitian else _own_rows(V, columns[1]))


def diagonal_form(X: LowRank) -> LowRank:
    """Return X with a real diagonal core and unit columns, less those that are zero or noise."""
    shared = X.right is X.left
    left, weights, right = X.left.local, X.core.diagonal(), X.right.local
    # A diagonal core is not rounded, so its smallest weight is data, and may reach a slow mode.
    if not is_diagonal(X.core) or X.core.imag.any():
        U, weights, V = decide(X.layout.comm, _decompose, X.core, shared, X._allowed == EXACT)
        left, right = left @ U, right @ V
    left_lengths, right_lengths = X.left.layout.norms(left), X.right.layout.norms(right)
    weights = left_lengths * weights.real * right_lengths
    kept = weights != 0
    basis = Basis(left[:, kept] / left_lengths[kept], X.left.layout)
    other = basis if shared else Basis(right[:, kept] / right_lengths[kept], X.right.layout)
    return LowRank._of(basis, np.diag(weights[kept]), other)


def _decompose(core: Matrix, hermitian: bool, exact: bool) -> tuple[Matrix, Vector, Matrix]:
    """Return U, w, V with core = U diag(w) Vᴴ, but for rounding errors.

    In `exact` data a small row may just be in a small unit. In a solver's result it is noise.
    """
    rows, columns = _units(core) if exact else map(np.ones, core.shape)
    columns = rows if hermitian else columns
    core = core / rows[:, None] / columns
    if hermitian:
        weights, U = np.linalg.eigh(core)
        V = U
    else:
        U, weights, V = np.linalg.svd(core, full_matrices=False)
        V = adjoint(V)
    kept = np.abs(weights) > 8 * EPS * largest(weights)
    return rows[:, None] * U[:, kept], weights[kept], columns[:, None] * V[:, kept]


def _units(X: inputs.Whole) -> tuple[Vector, Vector]:
    """Return powers of two for the rows and columns, in which the largest entry of each is near 1.

    This is Ruiz's iteration. Compression in these units loses no row's digits.
    """
    rows, columns, moduli = np.ones(X.shape[0]), np.ones(X.shape[1]), abs(X)
    for _ in range(12 if min(X.shape) else 0):
        scaled = _in_units(moduli, rows, columns)
        steps = [2.0 ** (np.frexp(_row_maxima(S))[1] // 2) for S in (scaled, scaled.T)]
        if all((step == 1).all() for step in steps):
            break
        rows, columns = rows * steps[0], columns * steps[1]
    return rows, columns


def _in_units(X: inputs.Whole, rows: Vector, columns: Vector) -> inputs.Whole:
    if sp.issparse(X):
        return sp.diags_array(1 / rows) @ X @ sp.diags_array(1 / columns)
    return X / rows[:, None] / columns


def _moved(basis: Basis, layout: Layout) -> Basis:
    if basis.layout == layout:
        return basis
    return Basis(layout.adopt(basis.local, basis.layout), layout)


def _own_rows(factor: inputs.Whole, layout: Layout) -> Basis:
    rows = factor[layout.mine]
    return Basis(rows.toarray() if sp.issparse(rows) else rows.copy(), layout)


def _factors(X: inputs.Whole, name: str, hermitian: bool) -> tuple[Any, Matrix, Any]:
    """Return U, S, V with X = U S Vᴴ, for a whole matrix. Not collective."""
    if hermitian and largest(_row_maxima(X - adjoint(X))) > 1e-13 * largest(_row_maxima(X)):
        raise InputError(
            f"a Lyapunov equation needs a Hermitian matrix, and {name} is not; use "
            f"({name} + {name}ᴴ) / 2 if that is what you mean, or a Sylvester equation"
        )
    rows = np.flatnonzero(_row_maxima(X))
    columns = rows if hermitian else np.flatnonzero(_row_maxima(X.T))
    S = X[rows][:, columns]
    row_units, column_units = _units(S)
    column_units = row_units if hermitian else column_units
    S = _in_units(S, row_units, column_units)
    U, V = _selection(rows, row_units, X.shape[0]), _selection(columns, column_units, X.shape[1])
    fits = max(X.shape) * min(S.shape) <= 10 * MOST_RANK**2
    if max(S.shape) <= MOST_RANK and fits and max(X.shape) * max(S.shape) <= 10 * MOST_RANK**2:
        return sp.csr_array(U), _array(S), sp.csr_array(V)
    if not hermitian and min(S.shape) <= MOST_RANK and fits:
        if S.shape[1] <= S.shape[0]:
            return _array(U @ S), np.eye(S.shape[1]), sp.csr_array(V)
        return sp.csr_array(U), np.eye(S.shape[0]), _array(V @ adjoint(S))
    Q = _range(S, name, most=min(MOST_RANK // 3, 10 * MOST_RANK**2 // max(X.shape)))
    rest = adjoint(S) @ Q
    return (U @ Q, adjoint(rest) @ Q, None) if hermitian else (U @ Q, np.eye(Q.shape[1]), V @ rest)


def _array(X: inputs.Whole) -> Matrix:
    return X.toarray() if sp.issparse(X) else np.asarray(X)


def _row_maxima(X: inputs.Whole) -> Vector:
    return _array(abs(X).max(axis=1)).ravel()


def _selection(rows: Vector, units: Vector, n: int) -> sp.csc_array:
    """Return the unit vectors of some rows, each times its unit."""
    return sp.csc_array((units, rows, np.arange(rows.size + 1)), (n, rows.size))


def _range(S: inputs.Whole, name: str, most: int) -> Matrix:
    """Return an orthonormal basis of the range of a large S, or refuse a rank past `most`."""
    at_least = S.shape[0] // np.diff(sp.csc_array(S).indptr).max() if sp.issparse(S) else 1
    rng, width = np.random.default_rng(0), 32
    while max(at_least, width // 2) <= most:
        U, values, _ = np.linalg.svd(S @ rng.standard_normal((S.shape[1], width)), False)
        rank = int((values > 64 * EPS * values[0]).sum())
        if rank <= width - 10 or width >= min(S.shape):
            return np.linalg.qr(S @ np.linalg.qr(adjoint(S) @ U[:, :rank])[0])[0]
        width *= 2
    raise InputError(
        f"{name} has a rank above {most}, which is too high to store at this size, as the "
        f"solution's would be; pass a low-rank approximation, {name}=LowRank(Z)"
    )
