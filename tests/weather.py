"""A large time-varying model whose solution is known without pdle's solvers."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.integrate import odeint

import pdle
from pdle.gallery import axes


class Weather:
    """Convection and diffusion on a square grid, with conductivities and a wind that change.

    A(t) = A₁(t) ⊗ M₂ + M₁ ⊗ A₂(t), so Φ is a Kronecker product of two small transition matrices.
    SciPy's LSODA gives those, and Gauss panels that are graded towards s = t the integral.
    """

    def __init__(self, points):
        self._heat, moving = axes(f"heat2d:{points}"), axes(f"convection2d:{points}")
        self._wind = [(a.A - b.A) / 4 for a, b in zip(moving, self._heat, strict=True)]

    @staticmethod
    def _strengths(axis, t):
        return 1 + 0.5 * np.sin((5 + 2 * axis) * t), np.cos(3 * t + axis)

    def equation(self):
        """Return the Lyapunov equation, with two heaters that fade in and out."""
        first, second = self._heat
        terms = [sp.kron(K, second.M, "csr") for K in (first.A, self._wind[0])]
        terms += [sp.kron(first.M, K, "csr") for K in (second.A, self._wind[1])]
        B = scipy.linalg.khatri_rao(first.B, second.B)

        def A(t):
            strengths = *self._strengths(0, t), *self._strengths(1, t)
            return sum(c * K for c, K in zip(strengths, terms, strict=True))

        return pdle.Lyapunov(A, B=lambda t: B * _heating(t), M=sp.kron(first.M, second.M))

    def factor(self, t):
        """Return Z with X(t) = Z Zᵀ."""
        ends = np.r_[0, t * 2.0 ** np.arange(-24, -2), t * np.linspace(0.25, 1, 4)]
        x, w = np.polynomial.legendre.leggauss(12)
        halves = np.diff(ends)[:, None] / 2
        ages, weights = (ends[:-1, None] + halves * (x + 1)).ravel(), (halves * w).ravel()
        scales = np.sqrt(weights)[:, None] * [_heating(t - age) for age in ages]
        columns = [self._responses(axis, t, ages) for axis in (0, 1)]
        return scipy.linalg.khatri_rao(*columns) * scales.ravel()

    def error(self, X, t):
        """Return ‖X − X(t)‖₂ / ‖X(t)‖₂. Collective."""
        exact = pdle.LowRank(X.layout.comm.bcast(self.factor(t) if X.layout.comm.rank == 0 else 0))
        return (X - exact).norm() / exact.norm()

    def _responses(self, axis, t, ages):
        """Return Φ(t, t − age) M⁻¹B along one axis, for all ages side by side."""
        heat = self._heat[axis]
        rates, U = scipy.linalg.eigh(heat.A.toarray(), heat.M.toarray())
        wind, n = U.T @ self._wind[axis] @ U, len(U)

        def slope(z, s, born):
            conductivity, speed = self._strengths(axis, born + s)
            return conductivity * rates * z + speed * (wind @ z)

        def jacobian(z, s, born):
            conductivity, speed = self._strengths(axis, born + s)
            return np.diag(conductivity * rates) + speed * wind

        def response(z, age):
            limits = {"rtol": 1e-11, "atol": 1e-13 * np.abs(z).max(), "mxstep": 10**6}
            return odeint(slope, z, (0, age), (t - age,), jacobian, **limits)[-1]

        columns = [response(z, age) for age in ages for z in heat.B.T @ U]
        return U @ np.reshape(columns, (-1, n)).T


def _heating(t):
    return np.array([1 + np.sin(4 * t), np.cos(2 * t)])
