"""Eigenpairs and square roots of a Hermitian X = L D Lᴴ. All is collective."""

from collections.abc import Callable

import numpy as np

from pdle.dense.arrays import EPS, Matrix, Vector, adjoint, frobenius, largest, lengths
from pdle.dense.doubling import GRADED_SIZE
from pdle.errors import InputError
from pdle.parallel.block import Basis, qr
from pdle.parallel.collective import decide
from pdle.parallel.layout import Layout


def eigenpairs(
    L: Basis, D: Matrix, choose: Callable[[Vector], Vector | slice]
) -> tuple[Vector, Matrix]:
    """Return the chosen ones of the descending eigenvalues, and the local rows of their vectors."""
    Q, R = qr(L.local, L.layout)
    values, U = decide(L.layout.comm, _eigh, R, D)
    values, U = values[::-1], U[:, ::-1]
    chosen = choose(values)
    return values[chosen], Q @ U[:, chosen]


def graded_roots(L: Basis, D: Matrix) -> tuple[Matrix, Matrix] | None:
    """Return the local rows of U Λ^½ and U, right in each variance, if X is small and whole."""
    layout = L.layout
    if len(D) == layout.n <= GRADED_SIZE and layout.all(np.array_equal(L.local, layout.identity())):
        roots = decide(layout.comm, _graded_roots, D)
        return roots and (roots[0][layout.mine], roots[1][layout.mine])
    return None


def roots_of_core(L: Basis, D: Matrix, tol: float) -> tuple[Matrix, Matrix] | None:
    """Return the local rows of U Λ^½ and U from a root of D, if that is semidefinite within `tol`.

    The columns of a solver's L suit the units of the states. So rows in a small unit keep their
    digits, which an eigendecomposition of X would lose to the large ones.
    """
    layout, k = L.layout, len(D)
    if (found := decide(layout.comm, _root, L.triangle, D, k == layout.n, tol)) is None:
        return None
    Z, sizes = L.local @ found[0], lengths(L.local * found[1], 1)
    Q, R = qr(Z, layout)
    U, values, rotation = decide(layout.comm, np.linalg.svd, R, False)
    Z = Z @ adjoint(rotation)
    # A column that is rounding beside the largest still stays if some row needs it.
    rounding = max(k, 16) * EPS
    needs = np.abs(Z) > np.sqrt(max(tol / k, rounding)) * sizes[:, None]
    kept = (values > np.sqrt(rounding) * values[0]) | (layout.sum(needs.sum(axis=0)) > 0)
    return Z[:, kept], Q @ U[:, kept]


def white_noise(layout: Layout, count: int, seed: int, is_complex: bool) -> Matrix:
    """Return the local rows of `count` standard normal columns. Not collective."""
    noise = layout.random(count * (1 + is_complex), seed)
    return np.ascontiguousarray(noise).view(complex) / np.sqrt(2) if is_complex else noise


def _eigh(R: Matrix, core: Matrix) -> tuple[Vector, Matrix]:
    with np.errstate(all="ignore"):
        small = R @ core @ adjoint(R)
    if not np.isfinite(small).all():
        raise InputError("X overflows double precision; scale its factors or its core down")
    return np.linalg.eigh(small)


def _scaled_eigh(X: Matrix, sizes: Vector) -> tuple[Vector, Matrix] | None:
    """Return the eigenpairs of X with rows and columns over their `sizes`, if that is finite."""
    with np.errstate(all="ignore"):
        scaled = np.where(X == 0, 0, X / sizes[:, None] / sizes)
    return np.linalg.eigh(scaled) if np.isfinite(scaled).all() else None


def _root(R: Matrix, D: Matrix, is_whole: bool, tol: float) -> tuple[Matrix, Vector] | None:
    """Return a G with R (D − G Gᴴ) Rᴴ within `tol`, and the sizes that G's rows are right to.

    A core of the whole space is itself in the units of the states, and is first equilibrated.
    """
    deviations = np.sqrt(np.abs(D.diagonal()))
    with np.errstate(all="ignore"):
        for sizes in [deviations] * is_whole + [np.full(len(D), largest(deviations))]:
            if (pairs := _scaled_eigh(D, sizes)) is None:
                continue
            values, vectors = pairs
            G = sizes[:, None] * vectors * np.sqrt(np.abs(values))
            kept, dropped = G[:, values > 0], G[:, values < 0]
            limit = np.sqrt(tol) * largest(lengths(R @ kept))
            if values.min(initial=0) >= -tol and frobenius(R @ dropped) <= limit < 1e150 and limit:
                return kept, sizes
    return None


def _graded_roots(X: Matrix) -> tuple[Matrix, Matrix] | None:
    """Return U Λ^½ and U from the correlation matrix, so that each variance keeps its digits.

    If that is not semidefinite to rounding, the small entries of X are errors, and it is None.
    """
    with np.errstate(all="ignore"):
        deviations = np.sqrt(X.diagonal().real)
    if not X.any() or (pairs := _scaled_eigh(X, deviations)) is None:
        return None
    values, vectors = pairs
    if values[0] < -16 * EPS * values[-1]:
        return None
    kept = values > 16 * EPS * values[-1]
    Z = deviations[:, None] * vectors[:, kept] * np.sqrt(values[kept])
    U, _, rotation = np.linalg.svd(Z, full_matrices=False)
    return Z @ adjoint(rotation), U  # not U Σ, whose small rows have the errors of the large ones
