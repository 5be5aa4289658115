"""Problems that must not be refused, and hopeless ones that must be, with the reason."""

from math import inf

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse as sp

import pdle
from pdle.krylov import stability


def stencil(n, *entries):
    return sp.diags_array(entries, offsets=[-1, 0, 1], shape=(n, n), dtype=float)


def test_a_companion_form_in_a_large_model():
    omega, n = 2000 * np.pi, 4000
    a, b, c, _ = scipy.signal.tf2ss(*scipy.signal.butter(4, omega, analog=True))
    link = sp.csr_array(omega * np.eye(n, 1) @ c)
    A = sp.block_array([[sp.csr_array(a), None], [link, omega * stencil(n, 1, -2, 1)]])
    X = pdle.solve(pdle.Lyapunov(A, B=np.r_[b[:, 0], np.zeros(n)]), 1 / omega)(1 / omega)
    assert X.trace() == pytest.approx(0.245824027416, rel=1e-7)


@pytest.mark.parallel
def test_a_residual_that_is_large_only_in_the_user_s_units():
    a = np.sqrt(5) * 1e-4
    A, B = [[0, 1, 0], [0, 0, 1], [-(a**3), -3 * a**2, -3 * a]], [0, 0, np.sqrt(16 * a**5 / 3)]
    assert pdle.solve_algebraic(pdle.Lyapunov(A, B=B)).dense()[0, 0] == pytest.approx(1, rel=1e-10)


@pytest.mark.parametrize("n, t", [(600, 30), pytest.param(3200, 300, marks=pytest.mark.slow)])
def test_transport_takes_a_space_for_the_distance_travelled(as_if_large, n, t):
    b = np.exp(-(((np.arange(n) - 100) / 15) ** 2))
    solution = pdle.solve(pdle.Lyapunov(stencil(n, 0.5, 0, -0.5), B=b), [10, t])
    assert solution(t).trace() == pytest.approx(t * b @ b, rel=1e-7)  # the motion keeps its length
    assert solution.report.dimension < 2 * t + 40


@pytest.mark.parametrize("rate", [0.0, 1.0])
@pytest.mark.parametrize("is_left", [False, True])
def test_a_steady_state_where_one_side_makes_up_for_the_other(rate, is_left):
    n = 250
    A, b = stencil(n, 1.01, -2, 0.99) * n**2, np.ones((n, 1))
    equation = pdle.Sylvester([[rate]], A.T, b.T) if is_left else pdle.Sylvester(A, [[rate]], b)
    X = pdle.solve(equation, inf, "galerkin")(inf).dense().ravel()
    exact = -np.linalg.solve(A.toarray() + rate * np.eye(n), b).ravel()
    assert np.linalg.norm(X - exact) <= 1e-8 * np.linalg.norm(exact)


@pytest.mark.parametrize("gap", [1e-2, 1e-5, -1e-5])
@pytest.mark.parametrize("rate", [3.3, -3.3])
def test_a_steady_state_is_told_from_none_by_a_small_sum_of_rates(rate, gap):
    rates, other = rate - np.arange(250.0), -rate - gap
    equation = pdle.Sylvester(sp.diags_array(rates), [[other]], np.ones((250, 1)))
    if gap < 0:
        with pytest.raises(pdle.InputError, match="no steady state"):
            pdle.solve(equation, inf, "galerkin")
        return
    X = pdle.solve(equation, inf, "galerkin", tol=1e-6)(inf).dense().ravel()
    assert np.linalg.norm(X + 1 / (rates + other)) <= 1e-6 / gap


@pytest.mark.parametrize("is_left", [False, True])
def test_an_integrator_beside_a_zero_side_has_no_steady_state(is_left):
    A, b = sp.diags_array(-np.arange(250.0)) + 0.5 * sp.eye_array(250, k=1), np.ones((250, 1))
    equation = pdle.Sylvester([[0.0]], A, b.T) if is_left else pdle.Sylvester(A, [[0.0]], b)
    with pytest.raises(pdle.InputError, match="no steady state"):
        pdle.solve(equation, inf)


@pytest.mark.slow
def test_a_rod_that_is_driven_through_a_penalty_row():
    n, penalty = 250, 1e20
    A = sp.lil_array(stencil(n, 1, -2, 1) * n**2)
    A[0, 0] = -penalty
    model = pdle.Model(A.tocsr(), penalty * np.eye(n)[0], np.ones(n) / n)
    assert model.step_response(inf).item() == pytest.approx((n + 1) / (2 * n), rel=1e-8)


def test_the_other_side_makes_up_for_a_rate_that_was_found_too_low(monkeypatch):
    found = stability._spectral_abscissa
    monkeypatch.setattr(stability, "_spectral_abscissa", lambda *given: found(*given) - 1e-6)
    n, b = 250, np.ones((250, 1))
    A = sp.diags_array([3 - np.arange(n), np.full(n - 1, 0.1)], offsets=[0, 1], dtype=float)
    X = pdle.solve(pdle.Sylvester(A, [[-4.0]], b), inf, "galerkin")(inf).dense()
    exact = -np.linalg.solve(A.toarray() - 4 * np.eye(n), b)
    assert np.linalg.norm(X - exact) <= 1e-8 * np.linalg.norm(exact)


@pytest.mark.slow
def test_a_steady_state_that_rounding_hinders_counts_against_a_large_start():
    n, signs, tol = 500, np.diag([1.0, -1]), 1e-12
    A = stencil(n, 1.01, -2, 0.99) * n**2
    F, z = np.hsplit(np.random.default_rng(0).normal(size=(n, 3)), [2])
    equation = pdle.Lyapunov(A, Q=pdle.LowRank(F, signs), X0=pdle.LowRank(z))
    solution = pdle.solve(equation, inf, "galerkin", tol=tol)
    exact = scipy.linalg.solve_continuous_lyapunov(A.toarray(), -F @ signs @ F.T)
    assert np.linalg.norm(solution(inf).dense() - exact, 2) <= tol * (z**2).sum()
    assert solution.report.dimension < n / 2


@pytest.mark.slow
@pytest.mark.serial
def test_many_inputs_to_a_flow():
    T, n = stencil(60, 1.33, -2, 0.67) * 61**2, 3600
    A, B = sp.kronsum(T, T), np.eye(n)[:, np.random.default_rng(0).choice(n, 100, False)]
    X = pdle.solve(pdle.Lyapunov(A, B=B), [1e-3, 1])(1)
    # By t = 1 all has left the square, so the trace of the algebraic equation holds.
    balance = 2 * np.trace(X.core @ np.asarray(X.right).T @ (A @ np.asarray(X.left)))
    assert balance == pytest.approx(-100, rel=1e-6)


def test_columns_that_carry_little_are_not_solved_for_twice():
    equation = pdle.load_model("convection2d:40").controllability()
    report = pdle.solve(equation, [1e-4, 1], tol=1e-10).report
    assert report.certified
    assert report.solves < 1.3 * report.dimension


def wave(N):
    T = stencil(N, 1, -2, 1)
    A = sp.block_array([[None, sp.eye_array(N * N)], [sp.kronsum(T, T), None]])
    return pdle.Lyapunov(A, B=np.eye(2 * N * N)[N * N + N * N // 3 + N // 5])


def test_a_wave_of_no_low_rank_is_refused_with_the_reason(as_if_large, monkeypatch):
    monkeypatch.setattr("pdle.krylov.projection.PATIENT_DIMENSION", 60)
    with pytest.raises(pdle.ConvergenceError, match="not of low rank") as caught:
        pdle.solve(wave(14), 200)
    assert caught.value.solution.report.dimension < 100


def test_a_space_ends_with_the_memory(as_if_large, monkeypatch):
    monkeypatch.setattr("pdle.krylov.projection.memory_per_rank", lambda comm: 100_000)
    with pytest.raises(pdle.ConvergenceError, match="memory holds no larger space"):
        pdle.solve(pdle.load_model("heat2d:16").controllability(), 1.0)


@pytest.mark.parametrize("N", [10, 57, 60])
def test_an_insulated_plate_has_no_steady_state(N):
    D = sp.eye_array(N - 1, N, k=1) - sp.eye_array(N - 1, N)
    K, M = 0.37 * (N - 1) * D.T @ D, abs(D).T @ abs(D)
    M = (M + sp.diags_array(M.diagonal())) / (6 * (N - 1))
    A, b = -sp.kron(K, M) - sp.kron(M, K), 1.0 * (np.arange(N * N) < N)
    with pytest.raises(pdle.InputError, match="no steady state"):
        pdle.solve(pdle.Lyapunov(A, B=b, M=sp.kron(M, M)), inf)


@pytest.mark.parametrize(
    "kind",
    [pytest.param("scaled", marks=pytest.mark.parallel)]
    + [pytest.param(kind, marks=pytest.mark.slow) for kind in ("free", "complex", "gyroscopic")],
)
def test_the_observability_gramian_of_a_stiff_structure(as_if_large, kind):
    n, t = 120, 0.02
    K, M = stencil(n, -1, 2, -1).tolil() * 1e8, stencil(n, 1, 4, 1) / 6
    K[0, 0] = K[-1, -1] = 1e8 if kind == "free" else 2e8
    K = K + (3e3j * stencil(n, -1, 0, 1) if kind == "complex" else 0)
    D = 1e-3 * K + M + (kind == "gyroscopic") * stencil(n, -3, 0, 3)
    S = sp.diags_array(np.linspace(0.5, 2, n) if kind == "scaled" else np.ones(n))
    sensor = np.eye(2 * n)[n // 3]
    model = pdle.Model(sp.block_array([[None, S], [-K, -D]]), C=sensor, M=sp.block_diag([S, M]))
    solution = pdle.solve(model.observability(), t, "galerkin", tol=1e-7)
    exact = np.asarray(pdle.solve(model.observability(), t, "dense", tol=1e-9)(t))
    assert np.linalg.norm(np.asarray(solution(t)) - exact, 2) <= 1e-7 * np.linalg.norm(exact, 2)
    assert solution.report.dimension < n
