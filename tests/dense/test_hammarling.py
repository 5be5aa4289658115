"""The factored steady state keeps its small singular values."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import random

from pdle.dense.hammarling import lyapunov_factor

pytestmark = pytest.mark.serial


def test_solves_a_complex_triangular_equation():
    T = np.triu(random(0, 7, 7, is_complex=True)) - 4 * np.eye(7)
    B = random(1, 7, 2, is_complex=True)
    Z = lyapunov_factor(T, B)
    R = T @ Z @ Z.conj().T
    assert_allclose(R + R.conj().T, -B @ B.conj().T, atol=1e-13)


def test_factor_of_the_hilbert_matrix_has_singular_values_below_the_root_of_epsilon():
    Z = lyapunov_factor(-0.5 - np.arange(16), np.ones((16, 1)))
    with mpmath.workdps(60):
        exact = sorted(float(mpmath.sqrt(x)) for x in mpmath.eigsy(mpmath.hilbert(16))[0])
    assert exact[0] < 1e-10
    assert_allclose(np.linalg.svd(Z, compute_uv=False)[::-1], exact, rtol=1e-4)
