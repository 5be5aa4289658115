"""Second-order models: their form, and the promise for the blocks of q and of q'."""

import pickle

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import eigh, expm
from scipy.sparse.linalg import spsolve
from structures import block_errors, chain, exact, first_order

import pdle
from pdle.files.load import load_matrix


def tip(n):
    return np.eye(n)[:, -1:]


@pytest.mark.parallel
def test_the_model_is_the_first_order_form(comm):
    (M, D, K), rng = chain(5, "nonsymmetric"), np.random.default_rng(0)
    B, Cq, Cv = rng.random((5, 2)), rng.random((3, 5)), 1j * rng.random((3, 5))
    model = pdle.Model.second_order(M, D, K, B, Cq, Cv)
    A, E = first_order(M, D, K)
    assert_array_equal(model.A.whole().toarray(), A)
    assert_array_equal(model.M.whole().toarray(), E)
    assert_array_equal(np.asarray(model.B), np.vstack([0 * B, B]))
    assert_array_equal(np.asarray(model.C), np.hstack([Cq, Cv]))
    assert_array_equal(model.D, np.zeros((3, 2)))
    assert np.ptp(comm.allgather(len(model.B.rows))) <= 1


@pytest.mark.serial
def test_a_pickled_matrix_is_still_of_second_order():
    model = pdle.Model.second_order(*chain(3))
    A, M = pickle.loads(pickle.dumps((model.A, model.M)))
    assert A.belongs_to(M)


def test_position_and_velocity():
    X = pdle.solve(pdle.Model.second_order(2, 3, 5, [1]).controllability(), np.inf)(np.inf)
    assert_allclose(X.dense(), np.diag([1 / 30, 1 / 12]), atol=1e-14)


@pytest.mark.parallel
@pytest.mark.parametrize("method", [None, "galerkin"])
def test_a_free_structure(method, request):
    if method:
        request.getfixturevalue("as_if_large")
    model = pdle.Model.second_order(np.eye(2), None, [[2, -2], [-2, 2]], [1, 0])
    Y = pdle.solve(model.controllability(), 3.0, method)(3.0).observe([[1, 1, 0, 0], [1, -1, 0, 0]])
    assert_allclose(Y.diagonal(), [9, 3 / 8 - np.sin(12) / 32], rtol=1e-8)


CASES = [
    ("rayleigh", 1e6, True),
    ("dashpots", 1e-4, True),
    ("free", 1e3, True),
    ("gyroscopic", 1.0, True),
    ("undamped", 1e2, True),
    ("complex", 1e2, True),
    ("buckled", 1e2, False),
    ("nonsymmetric", 1e3, False),
]


@pytest.mark.slow(but=["rayleigh-1000000.0-True-controllability"])
@pytest.mark.parametrize("gramian", ["controllability", "observability"])
@pytest.mark.parametrize(("kind", "frequency", "certified"), CASES)
def test_each_block_keeps_tol(kind, frequency, certified, gramian, as_if_large):
    n, tol = 30, 1e-6
    matrices, times = chain(n, kind, frequency), np.array([0, 0.5, 8]) / frequency
    model = pdle.Model.second_order(*matrices, tip(n), tip(n).T)
    solution = pdle.solve(getattr(model, gramian)(), times, tol=tol)
    (A, E), B = first_order(*matrices), np.asarray(model.B)
    if gramian == "observability":
        A, E, B = A.conj().T, E.conj().T, np.asarray(model.C).T
    assert block_errors(solution, exact(A, E, B)).max() <= tol
    assert solution.report.certified == certified


@pytest.mark.parametrize("frequency", [1e-5, 1e5])
def test_the_blocks_keep_tol_on_the_whole_space_from_the_earliest_times(frequency):
    matrices, times = chain(4, "nonsymmetric", frequency), np.array([1e-7, 1, np.inf]) / frequency
    model = pdle.Model.second_order(*matrices, tip(4))
    solution = pdle.solve(model.controllability(), times, tol=1e-11)
    X = exact(*first_order(*matrices), np.asarray(model.B))
    assert block_errors(solution, X).max() <= 1e-11


@pytest.mark.parallel
def test_times_far_below_the_last_get_a_space_of_their_own(as_if_large, shared_tmp):
    matrices, times = chain(12, frequency=100.0), np.array([0, 2.0**-32, 2.0**-30, 0.25, np.inf])
    model, checkpoint = pdle.Model.second_order(*matrices, tip(12)), shared_tmp / "checkpoint.h5"
    solution = pdle.solve(model.controllability(), times, checkpoint=checkpoint)
    solution.save(shared_tmp / "X.h5")
    X = exact(*first_order(*matrices), np.asarray(model.B))
    for found in (solution, pdle.load(shared_tmp / "X.h5")):
        assert found.report.certified and block_errors(found, X).max() <= 1e-8
    with pytest.raises(pdle.InputError, match="add it to times"):
        solution(0.1)


@pytest.mark.slow
@pytest.mark.parametrize("row", [29, 59], ids=["displaced", "struck"])
def test_an_initial_value_in_one_block(row, as_if_large):
    matrices, times, x0 = chain(30, "dashpots", 500.0), [0, 0.004, 0.016], np.eye(60)[:, [row]]
    model = pdle.Model.second_order(*matrices, 0 * tip(30))
    solution = pdle.solve(model.controllability(X0=pdle.LowRank(x0)), times, tol=1e-7)
    X = exact(*first_order(*matrices), 0 * x0, x0 @ x0.T)
    assert block_errors(solution, X, 0.016 / 2.0 ** np.arange(16)).max() <= 1e-7
    assert_allclose(solution(0).dense(), X(0), atol=1e-7)


def test_the_steady_state_is_certified_and_saved(as_if_large, shared_tmp):
    matrices = chain(12, "dashpots", 1e3)
    model = pdle.Model.second_order(*matrices, tip(12))
    pdle.solve(model.controllability(), np.inf).save(shared_tmp / "X.h5")
    solution, X = (
        pdle.load(shared_tmp / "X.h5"),
        exact(*first_order(*matrices), np.asarray(model.B)),
    )
    assert solution.report.certified and block_errors(solution, X).max() <= 1e-8


def test_a_checkpoint_is_resumed_by_the_second_order_model_alone(as_if_large, shared_tmp):
    matrices, path = chain(12, frequency=10.0), shared_tmp / "checkpoint.h5"
    model, keywords = pdle.Model.second_order(*matrices, tip(12)), {"checkpoint": path, "tol": 1e-6}

    def stop(progress):
        if progress.dimension > 6:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        pdle.solve(model.controllability(), 1.0, monitor=stop, checkpoint_every=0, **keywords)
    with pytest.raises(pdle.InputError, match="checkpoint"):
        pdle.solve(pdle.Lyapunov(model.A.whole(), B=model.B, M=model.M), 1.0, **keywords)
    solution = pdle.solve(model.controllability(), 1.0, **keywords)
    assert block_errors(solution, exact(*first_order(*matrices), np.asarray(model.B))).max() <= 1e-6


def test_a_mass_is_steered_with_the_least_energy():
    """For q'' = u, from rest to rest at q = 1 in the time 1, that is ∫ (6 − 12t)² dt."""
    steering = pdle.minimum_energy(pdle.Model.second_order(1, None, 0, [1]), [1, 0], 1.0)
    assert steering.energy == pytest.approx(12)


@pytest.mark.slow
def test_a_reduced_beam_keeps_its_bound(as_if_large):
    model = pdle.load_model("beam:2")
    reduced, A, M = (
        pdle.balanced_truncation(model, order=6, tol=1e-8),
        model.A.whole(),
        model.M.whole(),
    )
    for s in 1j * np.array([0, 550, 3300, 2e4]):
        full = np.asarray(model.C) @ spsolve(s * M - A, np.asarray(model.B))
        small = reduced.C @ np.linalg.solve(s * np.eye(6) - reduced.A, reduced.B)
        assert abs(full - small).item() <= reduced.error_bound < 1e-9


def test_a_time_too_near_the_start_is_not_made_up(as_if_large):
    model = pdle.Model.second_order(*chain(12), tip(12))
    solution = pdle.solve(model.controllability(), [0, 4], tol=1e-6)
    assert solution(0).norm() == 0 < solution(1).norm()
    with pytest.raises(pdle.ConvergenceError, match="add t to times"):
        solution(1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize("how", ["rows", "rows and columns", "no mass", "named"])
def test_dirichlet_unknowns_stay_at_rest(how):
    M, D, K = (X.toarray() for X in chain(5, "dashpots", 1e3))
    inner = pdle.Model.second_order(M[1:, 1:], D[1:, 1:], K[1:, 1:], tip(4), tip(4).T)
    for X, entry in ((M, how != "no mass"), (D, 0), (K, 1)) if how != "named" else ():
        X[0], X[0, 0] = 0, entry
        X[1:, 0] *= how == "rows"
    model = pdle.Model.second_order(M, D, K, tip(5), tip(5).T, fixed=[0] * (how == "named"))
    for gramian in ("controllability", "observability"):
        X, Y = (pdle.solve(getattr(m, gramian)(), np.inf)(np.inf).dense() for m in (model, inner))
        assert_allclose(X.diagonal(), np.insert(Y.diagonal(), [0, 4], 0), rtol=1e-8)
    assert_allclose(pdle.hankel_values(model)[:4], pdle.hankel_values(inner)[:4], rtol=1e-8)


@pytest.mark.parametrize("method", ["bdf", "taylor", "columnwise", "spectral"])
def test_a_method_that_cannot_keep_the_blocks_names_one_that_can(method):
    with pytest.raises(pdle.InputError, match="galerkin"):
        pdle.solve(pdle.Model.second_order(2, 3, 5, [1]).controllability(), 1.0, method)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"D": np.eye(2)}, "D is 2 × 2 but M is 3 × 3"),
        ({"K": None}, "needs M and K"),
        ({"K": lambda t: np.eye(3)}, "constant"),
        ({"B": np.ones(6)}, "B has 6 entries but M is 3 × 3"),
        ({"Cq": np.ones((2, 3)), "Cv": np.ones(3)}, "Cq has 2 rows but Cv has 1"),
        ({"M": np.full((3, 3), np.nan)}, "M holds NaN"),
    ],
)
def test_bad_input_is_named(changes, cause):
    with pytest.raises(pdle.InputError, match=cause):
        pdle.Model.second_order(**dict(zip("MDK", chain(3), strict=True)) | changes)


@pytest.mark.slow
def test_an_output_of_full_rank_stays_sparse():
    I = sp.eye_array(6000)
    model = pdle.Model.second_order(I, I, I, np.ones(6000), I)
    assert model.C.shape == (6000, 12000)
    with pytest.raises(pdle.InputError, match="rank"):
        model.observability()


def test_the_hospital_has_its_published_hankel_values(data):
    file = scipy.io.loadmat(data / "second-order" / "hospital_KD.mat")
    published = np.asarray(load_matrix(f"{data}/slicot/building.mat:hsv")[0]).ravel()
    first = np.eye(24)[0]
    B = 0.013696753869332967 * first
    model = pdle.Model.second_order(np.eye(24), file["D"], file["K"], B, Cv=first)
    assert_allclose(pdle.hankel_values(model), published, atol=1e-8 * published[0])


@pytest.mark.slow
@pytest.mark.parametrize("projected", [False, True])
def test_a_released_beam_is_followed_until_it_has_come_to_rest(projected, request):
    """‖X‖ rises to 3e5 ‖X0‖ and falls back. Rayleigh damping leaves each mode on its own."""
    if projected:
        request.getfixturevalue("as_if_large")
    beam = pdle.load_model("beam:2")
    A, n = beam.A.whole().toarray(), beam.n // 2
    M, D, K = beam.M.whole().toarray()[n:, n:], -A[n:, n:], -A[n:, :n]
    q, modes = np.linalg.solve(K, np.asarray(beam.B)[n:, 0]), eigh(K, M)[1]
    long = modes.astype(np.longdouble)  # Rayleigh quotients give the slow modes their digits
    m, d, k = ((long * (X @ long)).sum(axis=0).astype(float) for X in (M, D, K))
    equation = pdle.Lyapunov(beam.A, M=beam.M, X0=pdle.LowRank(np.r_[q, 0 * q]))
    solution = pdle.solve(equation, [0, 0.003, 0.3, 1])
    for t, estimate in zip(solution.times, solution.error_estimates, strict=True):
        motions = [expm(t * np.array([[0, 1], row]))[:, 0] for row in -np.c_[k / m, d / m]]
        x = (modes @ (np.array(motions) * (modes.T @ M @ q)[:, None])).T.ravel()
        error = np.linalg.norm(solution(t).dense() - np.outer(x, x), 2) / max(x @ x, q @ q)
        assert max(error, estimate) <= 1e-8
