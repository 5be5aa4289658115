"""The names and norms that all small-matrix code shares."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[Any]
Vector = NDArray[Any]
Product = tuple[Matrix | None, Matrix, Matrix | None]
"""(L, Y, R) stands for L Y Rᴴ, and None for the identity."""

EPS = float(np.finfo(float).eps)


def adjoint(X: Matrix) -> Matrix:
    """Return Xᴴ, without a copy if X is real."""
    return X.conj().T


def hermitian_part(X: Matrix) -> Matrix:
    """Return (X + Xᴴ) / 2."""
    return (X + adjoint(X)) / 2


def as_columns(X: Matrix) -> Matrix:
    """Return a vector as a matrix of one column, and a matrix as it is."""
    return X[:, None] if X.ndim == 1 else X


def solved(K: Matrix, B: Matrix) -> Matrix:
    """Return K⁻¹ B, which is not finite if K is singular."""
    try:
        return np.linalg.solve(K, B)
    except np.linalg.LinAlgError:
        return np.full(B.shape, np.nan, np.result_type(K, B))


def is_diagonal(X: Matrix) -> bool:
    """Tell whether X is square, with nothing off its diagonal."""
    return X.shape[0] == X.shape[1] and np.count_nonzero(X) == np.count_nonzero(X.diagonal())


def is_hermitian(X: Matrix) -> bool:
    """Tell whether X = Xᴴ, but for rounding errors of its largest entry."""
    return largest(X - adjoint(X)) <= 1e-13 * largest(X)


def largest(X: Matrix) -> float:
    """Return the largest modulus of an entry, and 0 if there is none."""
    if np.isrealobj(X):  # this spares a copy
        return abs(float(np.maximum(np.max(X, initial=0.0), -np.min(X, initial=0.0))))  # not −0
    return float(np.abs(X).max(initial=0.0))


def frobenius(X: Matrix) -> float:
    """Return the Frobenius norm, also where its square would overflow or underflow."""
    unit = largest(X)
    return unit * float(np.linalg.norm(np.abs(X) / unit)) if 0 < unit < np.inf else unit


def norm_bound(F: Matrix) -> float:
    """Return a bound on the 2-norm."""
    return float(max(np.abs(F).sum(axis).max(initial=0) for axis in (0, 1)))


def binary_unit(size: float) -> float:
    """Return a power of two near a size. Dividing by it rounds nothing."""
    return math.ldexp(0.5, math.frexp(size)[1])


def lengths(X: Matrix, axis: int = 0) -> Vector:
    """Return the 2-norms along an axis, also where their squares would overflow or underflow."""
    units = np.abs(X).max(axis, keepdims=True, initial=1e-300)
    with np.errstate(invalid="ignore"):
        return np.linalg.norm(X / units, axis=axis) * units.squeeze(axis)


def ratio(error: Any, scale: Any) -> Any:
    """Return error / scale, where no error is 0 on any scale and NaN counts as infinite."""
    with np.errstate(all="ignore"):
        quotient = np.where(error == 0, 0.0, np.divide(error, scale))
    return np.where(np.isnan(quotient), np.inf, quotient)[()]


def gram_root(gram: Matrix) -> Matrix:
    """Return a square R with Rᴴ R = `gram`, a Hermitian semidefinite matrix."""
    try:
        return adjoint(np.linalg.cholesky(gram))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(gram)
        return adjoint(vectors * np.sqrt(values.clip(0)))


def estimate_norm(terms: Sequence[Product]) -> float:
    """Estimate the 2-norm of a sum of products, from below and to some percent, in O(k²).

    The result is infinite if a term is not finite.
    """
    _, Y, R = terms[0]
    width = Y.shape[1] if R is None else R.shape[0]
    probe = np.random.default_rng(0).standard_normal((width, min(width, 6)))
    with np.errstate(all="ignore"):
        for half_step in (terms, [flipped(term) for term in terms], terms):
            Q = np.linalg.qr(probe)[0]
            probe = np.sum([apply(term, Q) for term in half_step], axis=0)
            if not np.isfinite(probe).all():
                return np.inf
    return float(np.linalg.norm(probe, 2)) if probe.size else 0.0


def flipped(term: Product) -> Product:
    """Return the adjoint of a product."""
    L, Y, R = term
    return R, adjoint(Y), L


def apply(term: Product, Q: Matrix) -> Matrix:
    """Return a product times Q."""
    L, Y, R = term
    image = Y @ (Q if R is None else adjoint(adjoint(Q) @ R))
    return image if L is None else L @ image
