"""The Sylvester operator, and the inner product in which it is normal."""

from functools import cached_property
from typing import Any

import numpy as np

from pdle.dense.arguments import checked_array, checked_finite, checked_square, checked_time
from pdle.dense.arrays import Matrix, adjoint, largest
from pdle.dense.eigenbasis import Eigenbasis, trusted_eigenvalues
from pdle.dense.schur import SchurOperator
from pdle.errors import InputError


class SylvesterOperator:
    """S(X) = A X + X B, for small square A and B. No call is collective.

    With A = U diag(α) U⁻¹ and Bᴴ = V diag(β̄) V⁻¹, S is normal in the inner product
    ⟨X, Y⟩ = ⟨U⁻¹ X V⁻ᴴ, U⁻¹ Y V⁻ᴴ⟩_F. The columns of U and V are taken orthonormal within each
    eigenspace, which makes it unique, and the Frobenius product for normal A and B. Only `inner`,
    `adjoint` and `norm` need eigenvectors.
    """

    def __init__(self, A: Any, B: Any) -> None:
        self._A, self._B = checked_square(A, "A"), checked_square(B, "B")
        self._shape = len(self._A), len(self._B)

    def __repr__(self) -> str:
        return "<SylvesterOperator on matrices of {} × {}>".format(*self._shape)

    def __call__(self, X: Any) -> Matrix:
        """Return A X + X B."""
        X = self._operand(X)
        return self._A @ X + X @ self._B

    @cached_property
    def eigenvalues(self) -> Matrix:
        """The n × m array of αᵢ + βⱼ, read-only."""
        values = np.add.outer(trusted_eigenvalues(self._A, "A"), trusted_eigenvalues(self._B, "B"))
        values.flags.writeable = False
        return values

    def inner(self, X: Any, Y: Any) -> float | complex:
        """Return ⟨X, Y⟩, which is linear in X and conjugate linear in Y."""
        X, Y, (U, V) = self._operand(X), self._operand(Y, "Y"), self._bases
        x, y = (U.inverse @ Z @ adjoint(V.inverse) for Z in (X, Y))
        return self._real_like(np.vdot(y, x), X, Y).item()

    def adjoint(self, X: Any) -> Matrix:
        """Return S*(X), for which ⟨S(X), Y⟩ = ⟨X, S*(Y)⟩."""
        X, (U, V) = self._operand(X), self._bases
        return self._real_like(U.conjugated @ X + X @ adjoint(V.conjugated), X)

    def norm(self) -> float:
        """Return the norm that the inner product induces: the largest |αᵢ + βⱼ|."""
        U, V = self._bases
        return largest(np.add.outer(U.values, V.values.conj()))

    def inverse(self, X: Any) -> Matrix:
        """Return the Y with A Y + Y B = X, or refuse an operator that is singular."""
        X = self._operand(X)
        if self._schur.is_singular:
            alpha, beta = self._schur.nearest_to_zero()
            raise InputError(
                f"the operator is singular to working precision, so it has no inverse: A has the "
                f"eigenvalue {alpha:.6g} and B has {beta:.6g}, and rounding cannot tell a sum of "
                'eigenvalues from zero; solve(..., method="dense") needs no inverse'
            )
        return checked_finite(self._schur.inverse(X), "the inverse", "scale X down")

    def exp(self, t: float, X: Any) -> Matrix:
        """Return e^{tS}(X) = e^{tA} X e^{tB}, for any real t."""
        t, X = checked_time(t, "t", ", as in exp(t, X)"), self._operand(X)
        with np.errstate(all="ignore"):
            L, R = self._schur.exponentials(t)
            Y = adjoint(R.times(adjoint(L.times(X))))
        return checked_finite(Y, f"the exponential at t = {t:g}", "take a shorter time")

    @cached_property
    def _bases(self) -> tuple[Eigenbasis, Eigenbasis]:
        return Eigenbasis(self._A, "A"), Eigenbasis(adjoint(self._B), "B")

    @cached_property
    def _schur(self) -> SchurOperator:
        return SchurOperator(self._A, self._B)

    def _operand(self, X: Any, name: str = "X") -> Matrix:
        X = checked_array(X, name)
        if X.ndim == 1 and 1 in self._shape and X.size == max(self._shape):
            return X.reshape(self._shape)
        if X.shape != self._shape:
            hint = "; pass its transpose" if X.shape == self._shape[::-1] else ""
            raise InputError(
                f"{name} has the shape {X.shape}, but A and B act on {self._shape}{hint}"
            )
        return X

    def _real_like(self, result: Any, *operands: Matrix) -> Any:
        """Return the real part of a result if all that it was made from is real."""
        return result if any(map(np.iscomplexobj, (self._A, self._B, *operands))) else result.real
