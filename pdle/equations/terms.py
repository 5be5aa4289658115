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
from pdle.parallel.lowrank import LowRank

MOST_RANK = 3000
"""The highest rank of a source or an initial value that is given as a whole matrix."""

Named = tuple[str, Layout]


def hermitian_term(value: Any, name: str, rows: Named) -> LowRank:
    """Return a Hermitian term with one factor, in the layout of `rows`. None is zero."""
    X = general_term(value, name, rows, rows, hermitian=True)
    X = X._with_one_factor("a Lyapunov equation", name)
    return LowRank._of(X.left, hermitian_part(X.core), X.left)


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
        return LowRank._of(left, term.core, left if shared else _moved(term.right, columns[1]))
    U, core, V = decide(comm, lambda: _factors(term, name, hermitian))
    left = _own_rows(U, rows[1])
    return LowRank._of(left, core, left if hermitian else _own_rows(V, columns[1]))


def diagonal_form(X: LowRank) -> LowRank:
    """Return X with a real diagonal core and unit columns, less those that are zero or noise."""
    comm, shared = X.layout.comm, X.right is X.left
    left, left_lengths = _unit_columns(X.left.local, X.left.layout)
    right, right_lengths = _unit_columns(X.right.local, X.right.layout)
    core = left_lengths[:, None] * X.core * right_lengths
    if is_diagonal(core) and not core.imag.any():
        # Nothing was rounded, so even the smallest weight is data, and may reach a slow mode.
        kept = core.diagonal() != 0
        left, weights, right = left[:, kept], core.diagonal().real[kept], right[:, kept]
    else:
        U, weights, V = decide(comm, lambda: _decompose(core, shared))
        left, right = left @ U, right @ V
    basis = Basis(left, X.left.layout)
    return LowRank._of(basis, np.diag(weights), basis if shared else Basis(right, X.right.layout))


def _unit_columns(local: Matrix, layout: Layout) -> tuple[Matrix, Vector]:
    lengths = layout.norms(local)
    return local / np.where(lengths > 0, lengths, 1), lengths


def _decompose(core: Matrix, hermitian: bool) -> tuple[Matrix, Vector, Matrix]:
    if hermitian:
        weights, U = np.linalg.eigh(core)
        V = U
    else:
        U, weights, V = np.linalg.svd(core, full_matrices=False)
        V = adjoint(V)
    kept = np.abs(weights) > 8 * EPS * largest(weights)
    return U[:, kept], weights[kept], V[:, kept]


def _moved(basis: Basis, layout: Layout) -> Basis:
    if basis.layout == layout:
        return basis
    return Basis(layout.adopt(basis.local, basis.layout), layout)


def _own_rows(factor: inputs.Whole, layout: Layout) -> Basis:
    rows = factor[layout.mine]
    return Basis(rows.toarray() if sp.issparse(rows) else rows.copy(), layout)


def _factors(X: inputs.Whole, name: str, hermitian: bool) -> tuple[Any, Matrix, Any]:
    """Return U, S, V with X = U S Vᴴ, for a whole matrix. Not collective."""
    (rows, U), (columns, V) = _support(X), _support(X.T)
    if hermitian:
        if largest(_row_maxima(X - adjoint(X))) > 1e-13 * largest(_row_maxima(X)):
            raise InputError(
                f"a Lyapunov equation needs a Hermitian matrix, and {name} is not; use "
                f"({name} + {name}ᴴ) / 2 if that is what you mean, or a Sylvester equation"
            )
        columns, V = rows, U
    # In these units the entries are of one size, so compression loses no row's digits.
    S = X[rows][:, columns]
    S = sp.diags_array(1 / U.data) @ S @ sp.diags_array(1 / V.data) if rows.size else S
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


def _support(X: inputs.Whole) -> tuple[Vector, sp.csc_array]:
    """Return the rows that are not zero, and their unit vectors, each times a power of two."""
    maxima = _row_maxima(X)
    rows = np.flatnonzero(maxima)
    # For X = Z Zᴴ a row's largest entry is about its own unit times the largest unit.
    units = 2.0 ** np.round(np.log2(maxima[rows]) - np.log2(largest(maxima) or 1) / 2)
    units = units.clip(2.0**-400)
    return rows, sp.csc_array((units, rows, np.arange(rows.size + 1)), (X.shape[0], rows.size))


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
