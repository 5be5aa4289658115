"""The eigenvector formula, in the coordinates in which it acts entry by entry."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pdle.dense.arrays import Matrix, Vector, adjoint, hermitian_part, largest


@dataclass(frozen=True, eq=False)
class Modal:
    """The solution of Y' = diag(α) Y + Y diag(β) + C with Y(0) = D, where None is zero."""

    alpha: Vector
    beta: Vector
    C: Matrix
    D: Matrix | None = None

    def __reduce__(self) -> tuple[type, tuple[Matrix | None, ...]]:
        """Send only the equation to other ranks."""
        return Modal, (self.alpha, self.beta, self.C, self.D)

    @cached_property
    def _rates(self) -> Matrix:
        return self.alpha[:, None] + self.beta

    def at(self, t: float) -> Matrix:
        """Return Y(t). An infinite t presumes that every mode decays."""
        if self.D is None or t == np.inf:
            return self.forced(t)
        with np.errstate(all="ignore"):
            return self.forced(t) + self.D * np.exp(t * self._rates)

    def forced(self, t: float) -> Matrix:
        """Return the part of Y(t) that is owed to C."""
        with np.errstate(all="ignore"):
            return self.C * integral_of_exp(self._rates, t)


def integral_of_exp(rates: Matrix, t: float) -> Matrix:
    """Return ∫₀ᵗ exp(s · rate) ds for each rate, zero included."""
    if t == np.inf:
        return -1 / rates
    z = t * rates
    # expm1 keeps the digits that exp(z) - 1 loses for slow modes.
    if z.all():
        return np.divide(np.expm1(z, out=z), rates, out=z)
    return np.divide(np.expm1(z), rates, out=np.full_like(z, t), where=z != 0)


def graded_eigh(H: Matrix) -> tuple[Vector, Matrix]:
    """Return the eigenpairs of a Hermitian H, the small ones as exactly as its entries allow.

    LAPACK errs by ε‖H‖ in every eigenvalue, which a long horizon multiplies. Projecting again on
    the slow eigenvectors leaves them the error of a far smaller matrix.
    """
    values, U = np.linalg.eigh(H)
    slow = np.abs(values) < 1e-2 * largest(values)
    if not slow.any():
        return values, U
    S, F = U[:, slow], U[:, ~slow]
    HS = H @ S
    # One Newton step takes the fast modes out of the slow ones. Neighbours may stay mixed.
    gaps = values[~slow, None] - values[slow]
    gaps[np.abs(gaps) < 1e-3 * np.abs(values[slow])] = np.inf
    angles = adjoint(F) @ (HS - S * values[slow]) / gaps
    values[slow], rotation = graded_eigh(hermitian_part(adjoint(S) @ HS))
    U[:, slow], U[:, ~slow] = (S - F @ angles) @ rotation, F + S @ adjoint(angles)
    return values, U
