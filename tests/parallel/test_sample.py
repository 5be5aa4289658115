import numpy as np
import pytest
from mpi4py import MPI

import pdle


def factor(n, kind=float):
    real, imaginary = np.random.default_rng(n).standard_normal((2, n, 3))
    return real + 1j * imaginary if kind is complex else real


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("n", [2, 9000])
def test_a_seed_gives_the_samples_of_one_rank(n, kind):
    Z = factor(n, kind)
    shared = np.asarray(pdle.LowRank(Z).sample(4, seed=7))
    alone = np.asarray(pdle.LowRank(Z, comm=MPI.COMM_SELF).sample(4, seed=7))
    assert shared.shape == (n, 4) and shared.dtype == Z.dtype
    assert shared == pytest.approx(alone, abs=1e-11)


def test_samples_of_a_solution_depend_on_neither_ranks_nor_method():
    def draw(comm, method):
        equation = pdle.load_model("heat2d:16", comm=comm).controllability()
        return np.asarray(pdle.solve(equation, 0.1, method, tol=1e-10)(0.1).sample(5, seed=1))

    exact = draw(MPI.COMM_SELF, "dense")
    assert draw(None, "galerkin") == pytest.approx(exact, abs=1e-5 * np.abs(exact).max())


@pytest.mark.parametrize("kind", [float, complex])
def test_samples_have_the_covariance(kind):
    Z, core, count = factor(5, kind), np.array([[2, 1, 0], [1, 2, 0], [0, 0, 0.1]]), 40_000
    exact = Z @ core @ Z.conj().T
    S = np.asarray(pdle.LowRank(Z, core).sample(count, seed=0))
    margin = 6 * np.abs(exact).max() / np.sqrt(count)
    assert S @ S.conj().T / count == pytest.approx(exact, abs=margin)
    assert S @ S.T / count == pytest.approx(0 * exact if kind is complex else exact, abs=margin)
    assert np.abs(S.mean(axis=1)).max() < margin


def test_without_a_seed_every_draw_is_new_and_lies_in_the_range():
    z = np.arange(1.0, 8.0)
    first, second = (np.asarray(pdle.LowRank(z).sample(1))[:, 0] for _ in range(2))
    assert first[0] != second[0]
    assert first == pytest.approx(first[0] * z, rel=1e-10)


def test_no_samples_and_samples_of_zero():
    assert pdle.LowRank(factor(4, complex)).sample(0, seed=1).shape == (4, 0)
    assert not np.asarray(pdle.LowRank(np.zeros(4)).sample(3, seed=1)).any()


@pytest.mark.parametrize(
    ("count", "seed", "words"),
    [(-1, 0, "count"), (1.5, 0, "count"), (1, -1, "seed"), (1, "a", "seed"), (10**14, 0, "fewer")],
)
def test_bad_arguments_are_refused(count, seed, words):
    with pytest.raises(pdle.InputError, match=words):
        pdle.LowRank(factor(4)).sample(count, seed)


def test_an_indefinite_matrix_is_no_covariance():
    with pytest.raises(pdle.InputError, match="semidefinite"):
        pdle.LowRank(np.eye(2), np.diag([1, -1])).sample(1)


def test_the_ranks_must_agree_on_the_seed(comm):
    if comm.size == 1:
        pytest.skip("needs several ranks")
    with pytest.raises(pdle.InputError, match="different values of seed"):
        pdle.LowRank(factor(4)).sample(1, seed=comm.rank)
