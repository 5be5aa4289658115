"""What is made from a factor of X, where the states have very unlike units."""

import numpy as np
import pytest
import scipy.linalg
from statespace import ordinary
from structures import chain

import pdle

SIZES = [3, pytest.param(150, marks=pytest.mark.slow)]


def structure(n, rate):
    """Return a chain that moves `rate` times as fast as usual, with the same gains."""
    M, D, K = chain(n)
    return pdle.Model.second_order(M / rate**2, D / rate, K, B=np.ones(n), Cq=np.ones(n) / n)


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["dense", "galerkin"])
@pytest.mark.parametrize("rate", [1e-8, 1e8])
@pytest.mark.parametrize("n", SIZES)
def test_a_factor_and_samples_hold_positions_and_velocities(n, rate, method):
    X = pdle.solve(structure(n, rate).controllability(), 2 / rate, method)(2 / rate)
    whole, Z, samples = X.dense(), np.asarray(X.factor()), np.asarray(X.sample(2000, seed=1))
    for rows in slice(n), slice(n, None):
        block = whole[rows, rows]
        assert np.linalg.norm(Z[rows] @ Z[rows].T - block, 2) <= 1e-8 * np.linalg.norm(block, 2)
        assert (samples[rows] ** 2).sum() / 2000 == pytest.approx(block.trace(), rel=0.15, abs=0)


def lqg_values(A, B, C):
    P = scipy.linalg.solve_continuous_are(A.T, C.T, B @ B.T, np.eye(len(C)))
    Q = scipy.linalg.solve_continuous_are(A, B, C.T @ C, np.eye(B.shape[1]))
    return np.sqrt(np.sort(np.abs(np.linalg.eigvals(P @ Q)))[::-1])


@pytest.mark.parallel
@pytest.mark.parametrize("n", SIZES)
def test_the_lqg_values_of_a_structure_know_no_unit_of_time(n):
    A, B, C, _ = ordinary(structure(n, 1.0))
    exact = lqg_values(A, B, C)[:2]
    reduced = pdle.balanced_truncation(structure(n, 1e8), order=2, kind="lqg")
    assert reduced.hankel_values[:2] == pytest.approx(exact, rel=1e-7)


def test_the_lqg_values_know_no_unit_of_a_state():
    A, B, C = np.diag([-1.0, -3]), np.ones((2, 1)), np.array([[1.0, 5]])
    units = np.array([1, 1e8])
    model = pdle.Model(A, B * units[:, None], C / units)
    reduced = pdle.balanced_truncation(model, order=2, kind="lqg")
    assert reduced.hankel_values == pytest.approx(lqg_values(A, B, C), rel=1e-8)
