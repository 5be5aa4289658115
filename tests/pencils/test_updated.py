"""A + U Vᴴ, against the same matrix formed whole."""

from fractions import Fraction
from math import inf

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import Extended, adjoint, relative_error
from petsc4py import PETSc
from samples import as_mat, drift, heat, random
from scipy.sparse.linalg import aslinearoperator

import pdle
from pdle import SparsePlusLowRank
from pdle.parallel.startup import default_options
from pdle.pencils.structures import pencil_of
from pdle.runtime.tracker import Tracker


def pencil(A, U, V, M=None):
    side = pdle.Model(SparsePlusLowRank(A, U, V), M=M)._side
    return pencil_of(side.A, side.M, "pdle_", Tracker(side.layout.comm))


def solved(pencil, shift, W):
    return pencil.layout.gather(pencil.solve([shift], [W[pencil.layout.mine]])[0])


def closed_loop(n, is_complex=False):
    """Return a stable, nonsymmetric A + U Vᴴ, the same formed, M and B."""
    A, M, B = drift(n, is_complex)
    U, V = (random(seed, n, 2, is_complex=is_complex) * 2 / np.sqrt(n) for seed in (1, 2))
    return SparsePlusLowRank(A, U, V - U), A + U @ adjoint(V - U), M, B


def insulated(n):
    """Return the second difference with Neumann ends, which is singular."""
    difference = sp.diags_array([-1.0, 1.0], offsets=(0, 1), shape=(n - 1, n))
    return -(difference.T @ difference).tocsr()


def steady_state(A, B):
    return scipy.linalg.solve_continuous_lyapunov(A, -B @ adjoint(B))


@settings(max_examples=25)
@given(st.integers(1, 12), st.integers(0, 3), st.booleans(), st.booleans(), st.integers(0, 99))
def test_solves_and_their_adjoints(n, k, complex_A, complex_update, seed):
    A, M = (random(seed + i, n, n, is_complex=complex_A) for i in (0, 1))
    U, V = (random(seed + i, n, k, is_complex=complex_update) for i in (2, 3))
    W, whole = random(seed, n, 2), A + U @ adjoint(V)
    with pencil(A, U, V, M) as forward:
        for shift in (0.7, 1 + 2j):
            for K, own in (
                (shift * M - whole, forward),
                (shift * adjoint(M) - adjoint(whole), forward.adjoint()),
            ):
                X = solved(own, shift, W)
                assert np.abs(K @ X - W).max() <= 1e-13 * np.abs(K).max() * np.abs(X).max()


@pytest.mark.parallel(only=["3-0.0"])
@pytest.mark.parametrize("shift", [0.0, 1e-17, 1e-14, 1e-11, 1e-7, 1e-3])
@pytest.mark.parametrize("A", [insulated(9), np.eye(3, k=1), np.zeros((1, 1))], ids=["9", "3", "1"])
def test_a_shift_at_or_near_an_eigenvalue_of_the_sparse_part(A, shift):
    n = A.shape[0]
    U, V, W = np.eye(n)[:, -1:], -1 - random(0, n, 1) ** 2, random(1, n, 2)
    K = shift * np.eye(n) - A - U @ V.T
    with pencil(A, U, V) as forward:
        assert not forward.is_singular(shift)
        assert relative_error(solved(forward, shift, W), np.linalg.solve(K, W)) < 1e-13
        assert relative_error(solved(forward.adjoint(), shift, W), np.linalg.solve(K.T, W)) < 1e-13


@settings(max_examples=25)
@given(st.integers(3, 12), st.sampled_from([-1, 1, None]), st.booleans(), st.integers(0, 99))
def test_the_bound_is_the_numerical_abscissa(n, sign, is_complex, seed):
    A, M, _ = heat(n)
    A = A + seed % 3 * 20 * M + (0 if sign else sp.eye_array(n, k=1))
    U, V = (random(seed + i, n, 2, is_complex=is_complex) for i in (0, 1))
    V = sign * 3 * U if sign else V / 3
    whole = A + U @ adjoint(V)
    highest = scipy.linalg.eigvalsh((whole + adjoint(whole)) / 2, M.toarray())[-1]
    with pencil(A, U, V, M) as updated:
        assert updated.is_hermitian == bool(sign)
        assert updated.is_bounded_by(highest + 1e-2)
        assert not updated.is_bounded_by(highest - 1e-2)


@pytest.mark.slow(but=["galerkin-False", "galerkin-True", "dense-False", "taylor-False"])
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(
    "method", ["galerkin", "columnwise", "dense", "spectral", "split", "taylor", "bdf"]
)
def test_every_method(method, is_complex):
    A, whole, M, B = closed_loop(60, is_complex)
    t, tol = (0.01, 1e-4) if method == "bdf" else (0.1, 1e-8)
    X = pdle.solve(pdle.Lyapunov(A, B=B, M=M), t, method, tol=tol)(t)
    exact = Extended.lyapunov(whole, B @ adjoint(B), M=M).at(t)
    assert relative_error(X.dense(), exact) <= tol


@pytest.mark.slow(but=["singular-adi"])
@pytest.mark.parametrize("method", ["galerkin", "rational", "extended", "adi"])
@pytest.mark.parametrize("kind", ["singular", "unstable", "hermitian"])
def test_a_plant_that_only_the_feedback_makes_stable(kind, method):
    n = 450
    A, B = insulated(n) * n**2 + (kind != "singular") * sp.eye_array(n), np.ones((n, 1)) / n**0.5
    B[: n // 2] *= 1.5
    K = 5 * B.T if kind == "hermitian" else np.full((1, n), 5 / n**0.5)
    equation = pdle.Model(A, B).feedback(K).controllability()
    if method == "galerkin":
        X = pdle.solve(equation, inf, method, tol=1e-7)(inf)
    else:
        X = pdle.solve_algebraic(equation, method, tol=1e-8)
    assert relative_error(X.dense(), steady_state(A - B @ K, B)) <= 1e-7


@pytest.mark.slow(but=["leja-0"])
@pytest.mark.parametrize("growth", [0, 30])
@pytest.mark.parametrize("method", ["leja", "galerkin"])
def test_a_hermitian_update_that_is_faster_than_its_sparse_part(method, growth):
    A, M, B = heat(50)
    A, U = A + growth * M, np.c_[np.ones(50), 5 * np.cos(3 * np.arange(50))]
    solution = pdle.solve(pdle.Lyapunov(SparsePlusLowRank(A, -U, U), B=B, M=M), [0.25, inf], method)
    exact = Extended.lyapunov(A - U @ U.T, B @ B.T, M=M)
    assert all(relative_error(solution(t).dense(), exact.at(t)) <= 1e-8 for t in solution.times)
    assert solution.report.certified


@pytest.mark.slow(but=["1.0"])
@pytest.mark.parametrize("skew", [1.0, 0.0])
def test_a_feedback_that_makes_an_unexcited_mode_unstable_is_seen(skew):
    A, M, _ = heat(450)
    even, odd = np.ones(450), np.linspace(-1, 1, 450)
    model = pdle.Model(SparsePlusLowRank(A, M @ odd, M @ (500 * odd + skew * even)), even, M=M)
    with pytest.raises(pdle.InputError, match="not stable"):
        pdle.solve(model.controllability(), inf, "galerkin")


def test_both_sides_of_a_sylvester_equation():
    (A, whole_A, M, F), (B, whole_B, N, G) = closed_loop(70), closed_loop(50, True)
    equation = pdle.Sylvester(A, B, pdle.LowRank(F, None, G), M=M, N=N)
    exact = Extended(whole_A, whole_B, F @ adjoint(G), M=M, N=N).at(0.1)
    assert relative_error(pdle.solve(equation, 0.1, "galerkin")(0.1).dense(), exact) <= 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("way", ["iterative", "matrix-free"])
def test_an_iteration_takes_the_sum_as_it_stands(way):
    A, whole, _, B = closed_loop(510)
    if way == "matrix-free":
        A = SparsePlusLowRank(pdle.MatrixFree(aslinearoperator(A.A), A.A), A.U, A.V)
    with default_options("pdle_", {"solver": "iterative"}):
        X = pdle.solve(pdle.Lyapunov(A, B=B), inf, tol=1e-6)(inf)
    assert relative_error(X.dense(), steady_state(whole, B)) <= 1e-6


@pytest.mark.slow(but=["130-projection"])
@pytest.mark.parametrize("n, method", [(130, "projection"), (8, "dense"), (20, "bdf")])
def test_an_update_that_varies(n, method):
    """A rotation R(t) in a plane turns x' = −x + b u into z' = (−1 + R' Rᵀ) z + R b u."""
    t = 0.8
    P = np.linalg.qr(random(0, n, 2, is_complex=True))[0]
    J, b = np.array([[0, -1], [1, 0]]), random(1, n, 1)

    def turned(s):
        return b + P @ (scipy.linalg.expm(s**2 * J) - np.eye(2)) @ adjoint(P) @ b

    def A(s):
        return SparsePlusLowRank(-sp.eye_array(n), P @ J * s, 2 * P) if s else -sp.eye_array(n)

    solution = pdle.solve(
        pdle.Lyapunov(A, B=turned), t, "bdf" if method == "bdf" else None, tol=1e-5
    )
    assert solution.report.method == method
    exact = -np.expm1(-2 * t) / 2 * turned(t) @ adjoint(turned(t))
    assert relative_error(solution(t).dense(), exact) <= 1e-5


@pytest.mark.parallel
@pytest.mark.parametrize("layout", ["uneven", "last only"])
def test_petsc_parts_and_a_matlrc(comm, layout):
    given, whole, M, _ = closed_loop(9)
    A, U, V = (
        as_mat(given.A, comm, layout),
        *(as_mat(X, comm, layout, "dense") for X in (given.U, given.V)),
    )
    c = PETSc.Vec().createWithArray(np.array([2, -3], PETSc.ScalarType), comm=PETSc.COMM_SELF)
    for value, exact in (
        (SparsePlusLowRank(A, U, given.V), whole),
        (SparsePlusLowRank(given, -given.U, V), given.A.toarray()),
        (PETSc.Mat().createLRC(A, U, None, V), whole),
        (PETSc.Mat().createLRC(None, U, c, None), given.U * [2, -3] @ given.U.T),
    ):
        found = pdle.Model(value, M=M).A
        assert found.U.shape[1] in (2, 4)
        assert relative_error(found.whole(), exact) < 1e-14
        with pencil_of(found, pdle.Model(value, M=M).M, "pdle_", Tracker(comm)) as updated:
            W = random(0, 9, 1)
            assert relative_error((2 * M - exact) @ solved(updated, 2.0, W), W) < 1e-12


def test_the_small_solvers_take_it():
    A, whole, _, _ = closed_loop(5)
    assert relative_error(pdle.transition_matrix(A, 0.01), scipy.linalg.expm(0.01 * whole)) < 1e-8


@pytest.mark.parametrize(
    "U, V, message",
    [
        (np.ones((4, 2)), np.ones((4, 1)), "2 columns but its V has 1"),
        (np.ones((4, 2)), np.ones((2, 4)), "V of A.*pass its transpose"),
        (np.full(4, np.nan), np.ones(4), "U of A holds NaN"),
        (None, np.ones(4), "U of A must hold numbers"),
    ],
)
def test_factors_that_do_not_fit_are_refused(U, V, message):
    with pytest.raises(pdle.InputError, match=message):
        pdle.Lyapunov(SparsePlusLowRank(-np.eye(4), U, V))


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["dense", "spectral"])
@pytest.mark.parametrize("system", [drift, heat])
def test_an_update_that_cancels_eleven_digits_keeps_tol(comm, system, method):
    """For heat both parts are Hermitian to their own rounding, but the sum is not to its."""
    A, M, B = system(6)
    V = random(1, 6, 2)
    U = -1e11 * (V if system is heat else random(2, 6, 2))
    large = A.toarray() - U @ V.T
    a, u, v = map(np.vectorize(Fraction, otypes=[object]), (large, U, V))
    exact = Extended.lyapunov((a + u @ v.T).astype(float), (B, B.T), M=M).at(0.1)
    given = SparsePlusLowRank(as_mat(large, comm, "last only"), U, V)
    X = pdle.solve(pdle.Lyapunov(given, B=B, M=M), 0.1, method, tol=1e-11)(0.1)
    assert relative_error(X.dense(), exact) <= 1e-11
