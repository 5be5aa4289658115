"""Eigenpairs and square roots of a Hermitian X = L D Lᴴ. All is collective."""

from collections.abc import Callable

import numpy as np

from pdle.dense.arrays import EPS, Matrix, Vector, adjoint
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


def _graded_roots(X: Matrix) -> tuple[Matrix, Matrix] | None:
    """Return U Λ^½ and U from the correlation matrix, so that each variance keeps its digits.

    If that is not semidefinite to rounding, the small entries of X are errors, and it is None.
    """
    with np.errstate(all="ignore"):
        deviations = np.sqrt(X.diagonal().real)
        correlations = np.where(X == 0, 0, X / deviations[:, None] / deviations)
    if not np.isfinite(correlations).all() or not X.any():
        return None
    values, vectors = np.linalg.eigh(correlations)
    if values[0] < -16 * EPS * values[-1]:
        return None
    kept = values > 16 * EPS * values[-1]
    Z = deviations[:, None] * vectors[:, kept] * np.sqrt(values[kept])
    U, _, rotation = np.linalg.svd(Z, full_matrices=False)
    return Z @ adjoint(rotation), U  # not U Σ, whose small rows have the errors of the large ones
