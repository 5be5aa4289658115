import numpy as np
import pytest
import scipy.linalg
from scipy.integrate import solve_ivp

from pdle.dense.collocation import ELIMINATION_PAYS, Instant, hazards, step

pytestmark = pytest.mark.serial


@pytest.mark.parametrize("n", [3, ELIMINATION_PAYS])
@pytest.mark.parametrize("unit", [1, 1j])
def test_a_step_with_matrices_that_do_not_commute(n, unit):
    P, Q = np.random.default_rng(0).standard_normal((2, n, n)) / np.sqrt(n)
    none = np.zeros((n, 0))

    def F(t):
        return P + unit * np.sin(3 * t) * Q

    def slope(t, Phi):
        return (F(t) @ Phi.reshape(n, n)).ravel()

    exact = solve_ivp(slope, (0, 0.1), np.eye(n).ravel() + 0j, "DOP853", rtol=1e-13, atol=1e-15)
    (Phi,) = step(lambda t: Instant((F(t),), none, np.zeros(0), none), 0, 0.1, 6).Phi
    assert np.abs(Phi.ravel() - exact.y[:, -1]).max() < 1e-12


@pytest.mark.parametrize("stages", [6, 10])
@pytest.mark.parametrize("turn", [0, 1j])
def test_elimination_keeps_the_digits_of_a_solve_with_pivoting(monkeypatch, stages, turn):
    n, rng = ELIMINATION_PAYS, np.random.default_rng(0)
    rates = np.geomspace(1e-3, 1e6, n) * (turn or -1)
    P, U = rng.standard_normal((n, n)) / np.sqrt(n), rng.standard_normal((n, 2))

    def sample(t):
        return Instant((np.diag((1 + t) * rates) + t * (P - P.T),), t * U, np.array([1, -2]), t * U)

    found = step(sample, 0, 1, stages)
    monkeypatch.setattr("pdle.dense.collocation.ELIMINATION_PAYS", n + 1)
    for X, exact in zip(found, step(sample, 0, 1, stages), strict=True):
        assert np.abs(np.subtract(X, exact)).max() < 1e-13 * np.abs(exact).max()


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        (-9, (False, False)),
        (-9 + 19j, (False, False)),
        (-9 + 21j, (False, True)),
        (5, (True, True)),
    ],
)
def test_hazards_follow_the_eigenvalues(rate, expected):
    a, b = np.real(rate), np.imag(rate)
    for block in ([[rate]], [[np.conj(rate)]], [[a, b], [-b, a]], [[rate, 1e3], [0, -50]]):
        assert hazards(scipy.linalg.block_diag(block, -100), 1.0) == expected
