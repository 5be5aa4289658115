"""Regulators, against closed forms, SciPy's algebraic solver and simulations of the loop."""

import json
import math

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from hamiltonian import error, riccati, rod, standard
from scipy.integrate import solve_ivp

import pdle


def integrator():
    return pdle.Model([[0, 1], [0, 0]], [0, 1], [2, 1.1])


def test_a_terminal_weight():
    regulator = pdle.lqr(pdle.Model([[0]], [1], [1]), 3.0, terminal=[[2]], tol=1e-12)
    for t in (0.0, 0.4, 2.5, 2.999, 3.0):
        exact = (2 + math.tanh(3 - t)) / (1 + 2 * math.tanh(3 - t))
        assert np.asarray(regulator.gain(t)).item() == pytest.approx(exact, rel=1e-12)


def test_a_weight_that_rounding_makes_indefinite():
    P = pdle.lqr(integrator(), Q=np.outer([2, 1.1], [2, 1.1])).solution(math.inf).dense()
    assert pytest.approx(np.array([[2.3650848842, 2], [2, 2.2825424421]]), rel=1e-10) == P


@pytest.mark.parallel
def test_a_mode_that_cannot_be_stabilised_is_named():
    with pytest.raises(pdle.InputError, match="is undamped, and the cost does not weigh it"):
        pdle.lqr(integrator(), Q=np.diag([0, 1]))
    message = "eigenvalue 2 cannot be stabilised, as no input"
    with pytest.raises(pdle.InputError, match=message), pytest.warns(match="fixed="):
        pdle.lqr(pdle.Model([[2, 0], [1, -1]], [0, 1], [1, 1]))


def test_a_real_state_that_looks_like_a_dirichlet_row_has_its_gain():
    A = [[-1, 1], [0, -2]]
    K = np.asarray(pdle.lqr(pdle.Model(A, [1, 0], [1, 0])).gain())
    root = math.sqrt(2)
    assert K.ravel() == pytest.approx([root - 1, (root - 1) / (2 + root)])
    K = np.asarray(pdle.lqr(pdle.Model(A, [1, 0], [1, 1], fixed=[1])).gain())
    assert K.ravel() == pytest.approx([root - 1, 0])


@pytest.mark.parallel
@pytest.mark.parametrize("dtype", [float, complex])
def test_the_steady_gain_with_cross_terms_and_feedthrough(dtype):
    A, M, B, C = rod(6, growth=3.0, dtype=dtype)
    D, R, N = np.array([[1, 2], [0, 0.5]]), np.array([[2, 0.5], [0.5, 1]]), 0.002 * B[::-1]
    model, CH = pdle.Model(A, B, C, D, M=M), C.conj().T
    F, b = (np.linalg.solve(M.toarray(), X) for X in (A.toarray(), B))
    for given, (Q, S, W) in [
        ({}, (CH @ C, CH @ D, R + D.T @ D)),
        ({"N": N}, (CH @ C, CH @ D + N, R + D.T @ D)),
        ({"N": N, "Q": np.eye(6)}, (np.eye(6), N, R)),
    ]:
        X = scipy.linalg.solve_continuous_are(F, b, Q, W, s=S)
        K = pdle.lqr(model, R=R, **given).gain()
        assert error(K, np.linalg.solve(W, b.conj().T @ X + S.conj().T)) < 1e-9
    closed = model.feedback(K)
    assert scipy.linalg.eigvals(closed.A.whole().toarray(), M.toarray()).real.max() < 0


@pytest.mark.slow(but=["8"])
@pytest.mark.parametrize("n", [8, 240])
def test_the_closed_loop_costs_what_is_said_and_another_gain_more(n):
    A, M, B, C = rod(n, growth=3.0)
    x0, z, T, r = np.cos(np.arange(n)), np.sin(np.arange(n)), 1.5, 0.5
    model, inverse = pdle.Model(A, B, C, M=M), np.linalg.inv(M.toarray())
    regulator = pdle.lqr(model, T, R=r, terminal=pdle.LowRank(z))

    def cost(factor):
        def slope(t, y):
            x, u = y[:-1], -factor * np.asarray(regulator.gain(t)) @ y[:-1]
            return np.r_[inverse @ (A @ x + B @ u), (C @ x) @ (C @ x) + r * u @ u]

        end = solve_ivp(slope, (0, T), np.r_[x0, 0], "DOP853", rtol=1e-8, atol=1e-10).y[:, -1]
        return end[-1] + (z @ end[:-1]) ** 2

    assert cost(1.0) == pytest.approx(regulator.cost(x0), rel=1e-6)
    assert cost(1.05) > (1 + 1e-5) * regulator.cost(x0)


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize(("dtype", "coupling"), [(float, 0.0), (complex, 0.05j)])
def test_the_gain_of_a_large_model_keeps_tol_over_the_horizon(dtype, coupling):
    A, M, B, C = rod(260, growth=3.0, dtype=dtype)
    R, BH = np.array([[0.1, coupling], [-coupling, 0.1]]), B.conj().T
    regulator = pdle.lqr(pdle.Model(A, B, C, M=M), 3.0, R=R, tol=1e-6)
    exact = standard(A.T, BH, C.conj().T @ C, R, M.T)
    times = 0.0, 2.1, 2.11, 2.993  # two of them share a piece of the interpolant
    gains = {t: np.linalg.solve(R, BH @ riccati(*exact, 3 - t) @ M) for t in times}
    assert regulator.solution.report.dimension < 130
    floor = np.linalg.norm(gains[0.0], 2)
    assert max(error(regulator.gain(t), gains[t], floor) for t in (*times, 2.1)) < 1e-6


def test_the_gain_of_a_cost_that_is_not_convex_until_just_before_it_escapes():
    regulator = pdle.lqr(pdle.Model([[0]], [1], [1]), 1.5, Q=[[-1]], tol=1e-10)
    for t in (0.0, 0.013, 0.4, 1.23):
        assert np.asarray(regulator.gain(t)).item() == pytest.approx(-math.tan(1.5 - t), abs=2e-9)


@pytest.mark.slow(but=["6"])
@pytest.mark.parametrize("n", [6, 230])
def test_a_model_of_index_1_has_the_gain_of_its_ordinary_form(n):
    A, M, B, C = rod(n, growth=3.0)
    left, right = np.eye(n, 2), np.eye(2, n, 3)  # 0 = right x − 2 z + u, and y has z in it
    whole = sp.block_array([[A, sp.csr_array(left)], [sp.csr_array(right), -2 * sp.eye_array(2)]])
    mass, B2, C2 = sp.block_diag([M, sp.csr_array((2, 2))]), np.eye(2), np.array([[1, 0], [2, 1]])
    model = pdle.Model(whole, np.vstack([B, B2]), np.hstack([C, C2]), M=mass)
    plain = pdle.Model(A + left @ right / 2, B + left / 2, C + C2 @ right / 2, C2 / 2, M=M)
    for T in (1.0, math.inf):
        K = np.asarray(pdle.lqr(model, T).gain())
        assert error(K[:, :n], np.asarray(pdle.lqr(plain, T).gain())) < 2e-8
        assert not K[:, n:].any()
    L = np.asarray(pdle.kalman(model, 1.0).gain())
    assert error(L[:n], np.asarray(pdle.kalman(plain, 1.0).gain())) < 2e-8
    assert not L[n:].any()


@pytest.mark.slow(but=["3"])
@pytest.mark.parametrize("n", [3, 120])
def test_a_second_order_model_has_the_gain_of_its_first_order_form(n):
    A, M, B, C = rod(n, drift=0.0)
    model = pdle.Model.second_order(M, M - A / 2, -A, B, Cq=C)
    F, E = model.A.whole().toarray(), model.M.whole().toarray()
    B, C = np.asarray(model.B), np.asarray(model.C)
    for T in (2.0, math.inf):
        exact = B.T @ riccati(*standard(F.T, B.T, C.T @ C, None, E.T), T) @ E
        assert error(pdle.lqr(model, T).gain(), exact) < 1e-8


@pytest.mark.slow
def test_an_unstable_stokes_flow_has_the_gain_of_its_divergence_free_form():
    n, (A, M, B, C) = 240, rod(240, growth=5.0)
    G = sp.csr_array(np.kron(np.eye(n // 4), [[1], [-2], [0.5], [1]]))
    mass, pad = sp.block_diag([M, sp.csr_array((n // 4, n // 4))]), ((0, n // 4), (0, 0))
    whole = sp.block_array([[A, G], [G.T, None]])
    model = pdle.Model(whole, np.pad(B, pad), np.pad(C.T, pad).T, M=mass)
    Z = scipy.linalg.null_space(G.T.toarray())
    F, E, b, c = Z.T @ A @ Z, Z.T @ M @ Z, Z.T @ B, C @ Z
    assert scipy.linalg.eigvals(F, E).real.max() > 0.5
    for T in (5.0, math.inf):
        regulator = pdle.lqr(model, T)
        exact = b.T @ riccati(*standard(F.T, b.T, c.T @ c, None, E.T), T) @ E
        assert error(np.asarray(regulator.gain())[:, :n] @ Z, exact) < 1e-8
        assert regulator.solution.report.dimension < n / 2


@pytest.mark.slow
def test_iterative_solves_give_the_gain_of_direct_ones(options):
    model = pdle.load_model("heat2d:16")
    direct = np.asarray(pdle.lqr(model, 0.1, R=1e-4, tol=1e-7).gain())
    options(solver="iterative")
    regulator = pdle.lqr(model, 0.1, R=1e-4, tol=1e-6)
    assert regulator.solution.report.factorizations == 0
    assert error(regulator.gain(), direct) < 1.1e-6


@pytest.mark.slow
@pytest.mark.parametrize("index", [0, 1, pytest.param(2, marks=pytest.mark.long)])
def test_the_regulator_of_the_unstable_flow(data, index):
    folder = data / "descriptor"
    expected = json.loads((folder / "expected.json").read_text())
    exact = next(found["regulator"] for found in expected.values() if "regulator" in found)
    A, B, C, G, M = (
        sp.csr_array(scipy.io.mmread(folder / "karman" / f"NSE_RE_{Re}_lvl1_{name}.mtx"))
        for name, Re in zip("ABCGM", (500, 500, 100, 100, 100), strict=True)
    )
    zero = sp.csr_array((G.shape[1],) * 2)
    B, C = (np.pad(X.toarray(), ((0, G.shape[1]), (0, 0))) for X in (B, C.T))
    model = pdle.Model(sp.block_array([[A, G], [G.T, None]]), B, C.T, M=sp.block_diag([M, zero]))
    K = np.asarray(pdle.lqr(model, float(exact["horizon"][index])).gain())[:, : A.shape[0]]
    solve = sp.linalg.splu(sp.csc_array(G.T @ G)).solve
    divergence_free = K.T - G @ solve(G.T @ K.T)
    assert np.linalg.norm(divergence_free) == pytest.approx(exact["gain"][index], rel=1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"R": -1}, "R must be positive definite"),
        ({"R": 0}, "R is singular"),
        ({"R": np.eye(2)}, "must be 1 × 1, with a row for each input"),
        ({"Q": np.eye(3)}, "Q is 3 × 3 but must be 2 × 2"),
        ({"N": np.eye(2)}, "N must be 2 × 1"),
        ({"terminal": [[1, 2], [0, 1]]}, "terminal is not"),
        ({"horizon": 0}, "horizon must be a positive time"),
        ({"tol": 2}, "tol must be"),
    ],
)
def test_bad_arguments_are_refused(keywords, message):
    with pytest.raises(pdle.InputError, match=message):
        pdle.lqr(integrator(), **({"horizon": 1.0} | keywords))


@pytest.mark.parametrize("t", [-0.1, 1.1, math.inf])
def test_a_time_outside_the_horizon_is_refused(t):
    with pytest.raises(pdle.InputError, match="outside the horizon"):
        pdle.lqr(integrator(), 1.0).gain(t)
