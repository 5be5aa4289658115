"""A model in a scrambled order is solved in a better one, and answered in its own."""

import numpy as np
import pytest
import scipy.sparse as sp
from oracles import relative_error
from samples import random

import pdle
from pdle.parallel.layout import Layout
from pdle.parallel.partition import cut, partition_of
from pdle.parallel.sparse import Sparse
from pdle.parallel.startup import communicator
from pdle.pencils.packages import has_package
from pdle.pencils.structures import pencil_of
from pdle.runtime.tracker import Tracker

pytestmark = pytest.mark.parallel

NAME = "convection2d:24"
ORDER = np.random.default_rng(0).permutation(24**2)


@pytest.fixture(scope="module")
def scrambled(comm):
    if not 1 < comm.size <= 5 or not (has_package("parmetis") or has_package("ptscotch")):
        pytest.skip("needs a few ranks and a partitioner")
    model = pdle.load_model(NAME)
    A, M = (K.whole()[ORDER][:, ORDER] for K in (model.A, model.M))
    return A, M, np.asarray(model.B)[ORDER]


@pytest.mark.parametrize("kind", ["parmetis", "ptscotch"])
def test_the_cut_is_that_of_a_few_grid_lines(scrambled, options, kind):
    if not has_package(kind):
        pytest.skip(f"needs {kind}")
    options(mat_partitioning_type=kind)
    model = pdle.Model(scrambled[0], M=scrambled[1])
    partition = partition_of(model.A, model.M, "pdle_")
    assert cut(model.A) > 0.4 and cut(partition.matrix(model.A)) < 0.12
    X = model.A.layout.random(2, seed=0)
    moved = partition.matrix(model.A) @ partition.forward(X)
    np.testing.assert_allclose(partition.reverse(moved), model.A @ X, atol=1e-11)


def test_a_good_order_is_left_alone_and_so_is_any_on_request(scrambled, options):
    model = pdle.load_model("heat2d:60")
    assert partition_of(model.A, model.M, "pdle_") is None
    model = pdle.Model(scrambled[0], M=scrambled[1])
    options(mat_partitioning_type="current")
    assert partition_of(model.A, model.M, "pdle_") is None
    options(mat_partitioning_type="nonsense")
    with pytest.raises(pdle.InputError, match="pdle_mat_partitioning_type current"):
        partition_of(model.A, model.M, "pdle_")


def test_solves_are_in_the_users_order_though_a_rank_has_no_rows(comm, scrambled, options):
    options(solver="iterative")
    A, M = scrambled[0], scrambled[1] * (1 + 0.1j)
    ends = np.r_[0, np.linspace(0, len(ORDER), comm.size).astype(int)]
    layout = Layout(communicator(comm), tuple(map(int, ends)))
    if comm.size == 2:
        layout = Layout.even(layout.comm, layout.n)
    model, W = pdle.Model(Sparse(A[layout.mine], layout), M=M), random(0, layout.n, 1)
    K = 50 * M - A
    assert partition_of(model.A, model.M, "pdle_") is not None
    with pencil_of(model.A, model.M, "pdle_", Tracker(model.comm)) as pencil:
        for solver, matrix in ((pencil, K), (pencil.adjoint(), K.conj().T)):
            X = layout.gather(solver.solve([50.0], [W[layout.mine]], 1e-8)[0])
            assert relative_error(matrix @ X, W) < 1e-6


@pytest.mark.parametrize("kind", ["parmetis", "ptscotch"])
def test_a_rank_may_have_rows_that_touch_no_other(comm, scrambled, options, kind, capfd):
    if not has_package(kind):
        pytest.skip(f"needs {kind}")
    options(mat_partitioning_type=kind)
    A = pdle.Model(sp.block_diag([scrambled[0], -sp.eye_array(len(ORDER))])).A
    partition = partition_of(A, Sparse.identity(A.layout), "pdle_")
    assert comm.size == 2 or cut(partition.matrix(A)) < 0.12
    assert not capfd.readouterr().out


def test_a_dense_matrix_is_not_given_to_the_partitioner(scrambled, options):
    options(mat_partitioning_type="nonsense")
    A = pdle.Model(random(0, 500, 500)).A
    assert partition_of(A, A, "pdle_") is None
