"""The inverse and the exponential of S(X) = A X + X B, without eigenvectors."""

import math
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pdle.dense.arrays import (
    Matrix,
    Vector,
    adjoint,
    binary_unit,
    frobenius,
    hermitian_part,
    largest,
    ratio,
)
from pdle.dense.doubling import Exponential
from pdle.dense.rounding import jitter
from pdle.dense.series import terms_of_exp

MOST_DOUBT = 1e-5
"""An operator counts as singular if the last digits of A and B move its inverse by this much."""

_BLOCK = 48


class Triangular(NamedTuple):
    """A = diag(units) Q T Qᴴ diag(units)⁻¹, with Q unitary and T upper triangular."""

    units: Vector
    Q: Matrix
    T: Matrix

    @classmethod
    def of(cls, A: Matrix) -> "Triangular":
        """Balance A, so that the units of its unknowns cost no digits, and take its Schur form."""
        F, units = balanced(A)
        T, Q = triangular_schur(*scipy.linalg.schur(F))
        return cls(units, Q, T)


def balanced(A: Matrix) -> tuple[Matrix, Vector]:
    """Return U⁻¹ A U, whose rows weigh about what its columns do, and the diagonal of U."""
    with np.errstate(invalid="ignore"):  # SciPy casts the units to integers, for a permutation
        F, (units, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    return F, units


def triangular_schur(T: Matrix, Q: Matrix) -> tuple[Matrix, Matrix]:
    """Return a Schur form Q T Qᴴ with a triangular T, which is complex if it must be."""
    if not T.diagonal(-1).any():
        return T, Q
    # SciPy squares the entries, and its rotations are zero or NaN if that leaves the range.
    unit = binary_unit(largest(T))
    T, Q = scipy.linalg.rsf2csf(T / unit, Q, check_finite=False)
    return T * unit, Q


class SchurOperator:
    """S(X) = A X + X B, with the Schur forms of A and Bᴴ. B = None is Aᴴ, for Hermitian X."""

    def __init__(self, A: Matrix, B: Matrix | None) -> None:
        self.A, self.B, self.hermitian = A, adjoint(A) if B is None else B, B is None
        self.left = Triangular.of(A)
        self.right = self.left if B is None else Triangular.of(adjoint(B))
        self.alpha, self.beta = self.left.T.diagonal(), self.right.T.diagonal().conj()

    @cached_property
    def is_singular(self) -> bool:
        """Whether the inverse hangs on the last digits of A and B.

        The eigenvalues do not say: a defective pair that sums to zero is computed far apart.
        """
        probe = np.random.default_rng(0).standard_normal((len(self.A), len(self.B)))
        probe = (largest(self.A) + largest(self.B)) * (probe + probe.T if self.hermitian else probe)
        Y, perturb = self.inverse(probe), jitter(1)
        others = (SchurOperator(perturb(self.A), perturb(self.B)).inverse(probe) for _ in range(2))
        return any(ratio(frobenius(other - Y), frobenius(Y)) > MOST_DOUBT for other in others)

    def nearest_to_zero(self) -> tuple[complex, complex]:
        """Return the eigenvalues of A and of B whose sum is the least."""
        sums = np.abs(self.alpha[:, None] + self.beta)
        i, j = np.unravel_index(sums.argmin(), sums.shape)
        return np.real_if_close(self.alpha[i]).item(), np.real_if_close(self.beta[j]).item()

    def inverse(self, C: Matrix, refinements: int = 1) -> Matrix:
        """Return S⁻¹(C), which is not finite if S is singular to working precision."""
        with np.errstate(all="ignore"):
            X = self._substitute(C)
            for _ in range(refinements):
                X = X + self._substitute(C - self.A @ X - X @ self.B)
        return X

    def exponentials(self, t: float) -> tuple[Exponential, Exponential]:
        """Return L and R with e^{tS}(X) = L X Rᴴ."""
        if self.hermitian:
            return (_exponential(t * self.A),) * 2
        # Only the product counts, and one side alone may overflow while the other decays.
        shift = ((t * self.alpha).real.max() - (t * self.beta).real.max()) / 2
        left = _exponential(t * self.A - shift * np.eye(len(self.A)))
        return left, _exponential(t * adjoint(self.B) + shift * np.eye(len(self.B)))

    def _substitute(self, C: Matrix) -> Matrix:
        """Solve S(X) = C by the method of Bartels and Stewart."""
        (u, Q, T), (v, P, R) = self.left, self.right
        units = np.outer(u, v)
        X = units * (Q @ _triangular_solve(T, R, adjoint(Q) @ (C / units) @ P) @ adjoint(P))
        X = hermitian_part(X) if self.hermitian else X
        return X if any(map(np.iscomplexobj, (self.A, self.B, C))) else X.real


def _triangular_solve(T: Matrix, R: Matrix, C: Matrix) -> Matrix:
    """Solve T Y + Y Rᴴ = C by halves, for LAPACK's own solver does not work in blocks."""
    n, m = C.shape
    if max(n, m) <= _BLOCK:
        Y, scale, singular = scipy.linalg.get_lapack_funcs("trsyl", (T, R, C))(T, R, C, tranb="C")
        return Y * np.nan if singular else Y / scale
    if m > n:
        return adjoint(_triangular_solve(R, T, adjoint(C)))
    top, bottom = slice(n // 2), slice(n // 2, None)
    lower = _triangular_solve(T[bottom, bottom], R, C[bottom])
    return np.vstack([_triangular_solve(T[top, top], R, C[top] - T[top, bottom] @ lower), lower])


def _exponential(F: Matrix) -> Exponential:
    """Return e^F by scaling and squaring, in the form that keeps the digits of e^F − I."""
    squarings = max(math.frexp(largest(np.abs(F).sum(axis=0)))[1] + 3, 0)
    small = F * 0.5**squarings  # of a norm below 1/8, so that ten terms leave less than ε
    terms = terms_of_exp(partial(np.matmul, small), small, 1.0, 10)
    rest = sum((term / k for k, term in enumerate(terms, 1)), np.zeros_like(F))
    exponential = Exponential(np.ones(len(F)), rest)
    for _ in range(squarings):
        exponential = exponential.squared()
    return exponential
