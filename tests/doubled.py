"""Matrices in double-double arithmetic, real or complex, with products at the speed of BLAS.

A product cuts its factors into slices of so few bits that BLAS multiplies them without rounding
(Ozaki, Ogita, Oishi and Rump's error-free transformation). It is right to about 28 digits.
"""

import numpy as np
import scipy.linalg


class Doubled:
    """The unevaluated sum high + low."""

    def __init__(self, high, low=None):
        self.high, self.low = high, np.zeros_like(high) if low is None else low

    @property
    def H(self):
        """The conjugate transpose."""
        return Doubled(self.high.conj().T, self.low.conj().T)

    def __add__(self, other):
        high, error = _two_sum(self.high, other.high)
        return Doubled(*_two_sum(high, error + (self.low + other.low)))

    def __sub__(self, other):
        return self + Doubled(-other.high, -other.low)

    def __mul__(self, c):
        """Return the product with a real number."""
        (a1, a2), (c1, c2) = _halves(self.high), _halves(c)
        high = self.high * c
        error = a1 * c1 - high + a1 * c2 + a2 * c1 + a2 * c2
        return Doubled(*_two_sum(high, error + self.low * c))

    def __truediv__(self, c):
        """Return the quotient by a real number."""
        high = self.high / c
        return Doubled(*_two_sum(high, (self - Doubled(high) * float(c)).high / c))

    def __matmul__(self, other):
        # Slices are cut by the largest entry of a row, so first even out the inner index.
        inner = _power_above(self.high, 0), _power_above(other.high, 1).T
        scale = np.ldexp(1.0, (np.frexp(inner[1])[1] - np.frexp(inner[0])[1]) // 2)
        bits = (50 - len(other.high).bit_length()) // 2
        A1, A2, A3 = _slices(self.high * scale, self.low * scale, 1, bits)
        B1, B2, B3 = _slices(other.high / scale.T, other.low / scale.T, 0, bits)
        high, error = _two_sum(A1 @ B1, A1 @ B2 + A2 @ B1)
        rest = A1 @ B3 + A2 @ (B2 + B3) + A3 @ (other.high / scale.T)
        high, low = _two_sum(high, error + rest)
        negligible = np.abs(high) < 1e-120 * np.abs(high).max()  # subnormals are slow
        high[negligible] = low[negligible] = 0
        return Doubled(high, low)


def solve(M, Y):
    """Return M⁻¹ Y for a matrix M of doubles, by iterative refinement."""
    rows = _power_above(M, 1)
    factors = scipy.linalg.lu_factor(M / rows)
    X, residual = Doubled(np.zeros_like(Y.high)), Y
    for _ in range(8):
        step = scipy.linalg.lu_solve(factors, residual.high / rows)
        X = X + Doubled(step)
        if np.abs(step).max() <= 1e-24 * np.abs(X.high).max():
            break
        residual = Y - Doubled(M) @ X
    return X


def _two_sum(a, b):
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def _halves(a):
    spread = a * (2.0**27 + 1)
    high = spread - (spread - a)
    return high, a - high


def _power_above(X, axis):
    return np.ldexp(1.0, np.frexp(np.abs(X).max(axis, keepdims=True))[1])


def _slices(high, low, axis, bits):
    """Return two slices of `bits` bits, from the largest entry along `axis`, and the rest."""
    unit = 1 + 1j if np.iscomplexobj(high) else 1
    shift = _power_above(high, axis) * (1.5 * 2.0 ** (52 - bits) * unit)
    first = (high + shift) - shift
    rest, shift = high - first, shift * 2.0**-bits
    second = (rest + shift) - shift
    return first, second, (rest - second) + low
