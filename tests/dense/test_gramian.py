import math

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import kronecker_lyapunov, relative_error

from pdle.dense.gramian import gramian_factor

pytestmark = pytest.mark.serial


@given(st.integers(0, 999), st.integers(1, 6), st.sampled_from([1e-9, 0.01, 2.0]), st.booleans())
def test_the_factor_gives_the_gramian_of_any_system(seed, n, T, is_complex):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, n, n + 2))
    A, B = np.hsplit(real + 1j * imaginary if is_complex else real, [n])
    Z = gramian_factor(A, B, T)
    assert Z.shape[1] <= n and Z.dtype == A.dtype
    assert relative_error(Z @ Z.conj().T, kronecker_lyapunov(A, B @ B.conj().T, T)) < 1e-12


@pytest.mark.parametrize("T", [math.inf, 1e3, 1e308])
def test_singular_values_far_below_the_root_of_eps_are_kept(T):
    n = 16
    Z = gramian_factor(-np.diag(np.arange(n) + 0.5), np.ones((n, 1)), T)
    with mpmath.workdps(50):
        exact = [float(mpmath.sqrt(value)) for value in mpmath.eigsy(mpmath.hilbert(n))[0]]
    assert exact[0] < 1e-11
    assert np.linalg.svd(Z, compute_uv=False)[::-1] == pytest.approx(exact, rel=1e-4, abs=0)


def test_a_pure_integrator_gains_linearly():
    Z = gramian_factor(np.zeros((1, 1)), np.array([[2.0]]), 5.0)
    assert Z[0, 0] ** 2 == pytest.approx(20, rel=1e-14)


def test_a_stiff_system_keeps_its_slow_mode():
    Z = gramian_factor(np.diag([-1e-6, -1e9]), np.ones((2, 1)), 1e6)
    assert (Z @ Z.T)[0] == pytest.approx([-math.expm1(-2) / 2e-6, 1e-9], rel=1e-12, abs=0)
