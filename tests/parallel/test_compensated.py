"""Compensated products, against exact ones."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

from pdle.parallel import inputs
from pdle.parallel.compensated import Compensated, rounded_sum


@pytest.mark.parallel
@pytest.mark.parametrize("unit", [1.0, 1e-100, 1e100j])
def test_a_product_that_cancels_keeps_its_digits(comm, unit):
    n = 200
    K = sp.diags_array([0.1, -0.4, 0.6, -0.4, 0.1], offsets=range(-2, 3), shape=(n, n)).toarray()
    x = np.sin(np.linspace(0.5, 2, n)) * abs(unit)
    exact = [
        float(sum(Fraction(a) * Fraction(b) for a, b in zip(k, x, strict=True) if a)) for k in K
    ]
    matrix = inputs.square(K, "K", comm, None)
    X, gather = (x * (unit / abs(unit)))[matrix.layout.mine, None], matrix.layout.gather
    error = abs(gather(Compensated(matrix) @ X)[:, 0] / (unit / abs(unit)) - exact)
    assert (error <= 1e-11 * np.abs(exact)).all()  # a plain product errs by 1e-7
    assert (error <= 1e-15 * gather(Compensated(matrix).roundoff(X))[:, 0]).all()


@pytest.mark.parametrize("size", [1.0, 1e4, 1e11, 1e30])
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_each_entry_of_a_sum_is_right_however_its_terms_cancel(size, imaginary):
    rng = np.random.default_rng(0)
    U, V = (rng.standard_normal((4, 3)) + imaginary * rng.standard_normal((4, 3)) for _ in "UV")
    U *= size
    A = rng.standard_normal((4, 4)) - U @ V.conj().T
    exact = np.vectorize(Fraction, otypes=[object])
    (a, b), (u, x), (v, y) = ((exact(X.real), exact(X.imag)) for X in (A, U, V))
    found = rounded_sum(A, U, V)
    for part, true in ((found.real, a + u @ v.T + x @ y.T), (found.imag, b + x @ v.T - u @ y.T)):
        np.testing.assert_allclose(part, true.astype(float), rtol=3 * np.finfo(float).eps)
