"""`output_covariance`, against dense solutions and closed forms."""

import descriptors
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from samples import as_mat, drift, heat, random
from statespace import ordinary, random_model
from structures import chain

import pdle


def sparse(matrices, is_complex=False):
    A, M, _ = matrices
    return pdle.Model(A, random(1, 240, 2), random(2, 3, 240, is_complex=is_complex), M=M)


MODELS = {
    "small": lambda: random_model(1, kind=complex),
    "two unknowns": lambda: random_model(2, n=2),
    "small index 1": lambda: descriptors.model("index 1", 9),
    "small Stokes": lambda: descriptors.model("complex Stokes", 9),
    "heat": lambda: pdle.load_model("heat2d:18"),
    "drift": lambda: sparse(drift(240)),
    "complex": lambda: sparse(drift(240, True), True),
    "index 1": lambda: descriptors.model("index 1", 240),
    "Stokes": lambda: descriptors.model("symmetric Stokes", 240),
    "structure": lambda: pdle.Model.second_order(
        *chain(105, "dashpots"), B=np.ones(105), Cq=np.eye(105)[[-1, 50]]
    ),
}


def dense(model, times, Q, X0):
    """Return C X(t) Cᴴ from X∞ + e^{tF} (X0 − X∞) e^{tFᴴ}."""
    F, L, C, _ = ordinary(model, np.eye(model.n))
    steady = scipy.linalg.solve_continuous_lyapunov(F, -L @ Q @ L.conj().T)
    jump, found = L @ model.M.whole(), []
    for t in times:
        E = 0 * F if t == np.inf else scipy.linalg.expm(t * F)
        found.append(
            C @ (steady + E @ (jump @ X0 @ jump.conj().T - steady) @ E.conj().T) @ C.conj().T
        )
    return np.array(found)


def assert_each_within(found, exact, tol=1e-8):
    errors, sizes = (np.linalg.norm(X, 2, axis=(1, 2)) for X in (found - exact, exact))
    assert found.shape == exact.shape and (errors <= tol * sizes).all()


@pytest.mark.slow(but=["small", "two unknowns", "small index 1"])
@pytest.mark.parallel(only=["two unknowns"])
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", MODELS)
def test_noise_and_a_start_of_full_rank_give_the_dense_solution(comm, name):
    model, times = MODELS[name](), [0.3, np.inf, 0, 0.02]
    M, X0 = model.M.whole(), sp.diags_array(1 + np.arange(model.n) % 4 / 2)
    Q = M if name == "heat" else M @ M.conj().T
    found = pdle.output_covariance(model, times, Q=Q, X0=as_mat(X0, comm))
    assert found.dtype == np.result_type(model.A.dtype, np.asarray(model.C))
    assert_each_within(found, dense(model, times, Q.toarray(), X0.toarray()))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["heat", "drift"])
def test_without_a_start_each_time_keeps_its_own_tolerance(name):
    model, times = MODELS[name](), [1e-4, 0.1, np.inf]
    M, B, zero = model.M.whole(), np.asarray(model.B), np.zeros((model.n, model.n))
    Q = (M + M.T) / 2
    found = pdle.output_covariance(model, times, Q=Q, tol=1e-9)
    assert_each_within(found, dense(model, times, Q.toarray(), zero), 1e-9)
    for given in (None, pdle.LowRank(B)):
        found = pdle.output_covariance(model, times[1:], Q=given)
        assert_each_within(found, dense(model, times[1:], B @ B.T, zero))


@pytest.mark.slow
def test_an_input_at_every_one_of_many_unknowns_stays_sparse():
    n, times = 10_000, np.array([0, 0.1, 10])
    rates, c = np.geomspace(1, 1e4, n), random(0, n)
    model = pdle.Model(sp.diags_array(-rates), 2 * sp.eye_array(n), c)
    exact = -np.expm1(-2 * np.outer(times, rates)) @ (2 * c**2 / rates)
    assert pdle.output_covariance(model, times)[:, 0, 0] == pytest.approx(exact, rel=1e-8)


def test_noise_moves_a_lone_state_unless_it_is_fixed():
    A, C = [[-1, 1], [0, -2]], [1, 0]
    free, held = (pdle.Model(A, C=C, fixed=fixed) for fixed in (None, [1]))
    assert pdle.output_covariance(free, np.inf, Q=np.eye(2)) == pytest.approx(1 / 2 + 1 / 12)
    assert pdle.output_covariance(held, np.inf, Q=np.eye(2)) == pytest.approx(1 / 2)
    assert pdle.output_covariance(held, 1, X0=np.ones((2, 2))) == pytest.approx(np.exp(-2))


@pytest.mark.slow
def test_outputs_that_nothing_has_reached_are_within_the_floor_and_say_so():
    A, M, _ = heat(240)
    model = pdle.Model(A / abs(A).max(), np.eye(240)[0], np.eye(240)[-1], M=M / abs(M).max())
    with pytest.warns(UserWarning, match="next to nothing"):
        assert abs(pdle.output_covariance(model, 1.0)) < 1e-12


def test_bad_arguments_are_refused():
    model = random_model(0)
    for keywords, cause in [
        ({"Q": np.triu(np.ones((6, 6)))}, "Hermitian"),
        ({"X0": np.eye(5)}, "same size"),
        ({"Q": lambda t: np.eye(6)}, "function"),
        ({"times": -1}, "negative"),
        ({"model": model.controllability()}, "needs a pdle.Model"),
        ({"model": pdle.Model([[-1]], [1])}, "give it C"),
        ({"model": pdle.Model([[-1]], C=[1])}, "give it B"),
        ({"model": random_model(0, shift=1.0), "times": np.inf}, "steady state"),
    ]:
        with pytest.raises(pdle.InputError, match=cause):
            pdle.output_covariance(**{"model": model, "times": 1, **keywords})


@pytest.mark.slow(but=["slow"])
@pytest.mark.parallel(only=["slow"])
@pytest.mark.parametrize("rate", [1e-13, 1e13], ids=["slow", "fast"])
def test_a_structure_s_covariance_knows_no_unit_of_time(rate):
    (M, D, K), ends = chain(200), np.eye(200)[[-1, 100]]
    plain = pdle.Model.second_order(M, D, K, B=ends[0], Cq=ends)
    model = pdle.Model.second_order(M / rate**2, D / rate, K, B=ends[0], Cq=ends)
    B = np.asarray(plain.B)
    exact = dense(plain, [0.5], B @ B.T, np.zeros((400, 400)))[0]
    found = pdle.output_covariance(model, 0.5 / rate, tol=1e-6)[0] / rate
    assert np.linalg.norm(found - exact, 2) <= 1e-6 * np.linalg.norm(exact, 2)
