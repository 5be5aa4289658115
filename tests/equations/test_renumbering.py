"""A model in a scrambled order is solved in a better one, and answered and saved in its own."""

from functools import cache

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from interrupted import chain, constant
from mpi4py import MPI
from oracles import relative_error
from samples import as_mat, random

import pdle
from pdle.parallel.collective import together
from pdle.parallel.layout import Layout
from pdle.parallel.partition import cut
from pdle.parallel.sparse import Sparse
from pdle.parallel.startup import communicator
from pdle.pencils.packages import has_package
from pdle.runtime.checkpoint import Checkpoint, Stopped

pytestmark = pytest.mark.parallel

N, T, TOL = 120, 0.05, 1e-6


@pytest.fixture(autouse=True)
def cuts(comm, monkeypatch, as_if_large):
    """The share of the entries in other ranks' columns, for each product on all ranks."""
    if not 2 < comm.size <= 5 or not (has_package("parmetis") or has_package("ptscotch")):
        pytest.skip("needs a few ranks and a partitioner")
    monkeypatch.setattr("pdle.parallel.partition.FEWEST_ROWS", 10)
    found, product = [], Sparse.__matmul__

    def watched(K, X):
        if K.layout.comm.size == comm.size:
            found.append(cut(K))
        return product(K, X)

    monkeypatch.setattr(Sparse, "__matmul__", watched)
    return found


@cache
def scrambled(n=N, drift=5.0, seed=0):
    """Return A, M and B of a chain, and M⁻¹A and M⁻¹B."""
    order = np.random.default_rng(seed).permutation(n)
    matrices = chain(n, 40 + drift, -90.0, 40 - drift), chain(n, 0.1, 1.0, 0.1 + drift / 50)
    A, M = (sp.csr_array(K)[order][:, order] for K in matrices)
    B = random(seed, n, 1)
    return A, M, B, *(np.linalg.solve(M.toarray(), X) for X in (A.toarray(), B))


@pytest.mark.parametrize(("method", "drift"), [("leja", 0.0), ("galerkin", 5.0)])
def test_every_product_has_a_small_halo(cuts, method, drift):
    A, M, B, F, b = scrambled(drift=drift)
    equation = pdle.Lyapunov(A, B=B, M=M)
    X = pdle.solve(equation, T, method, tol=TOL)(T)
    assert cut(equation.left.A) > 0.25 and max(cuts) < 0.1
    assert X.layout == equation.left.layout
    assert relative_error(X.dense(), constant(F, F.T, b @ b.T)(T)) <= TOL


def test_an_update_and_an_initial_value_on_ranks_without_rows(comm, cuts):
    (A, M, B, F, b), U, V, Z = scrambled(), *(random(i, N, 1) / 8 for i in (1, 2, 3))
    ends = np.linspace(0, N, comm.size).astype(int)
    layout = Layout(communicator(comm), (0, *map(int, ends)))
    given = pdle.SparsePlusLowRank(Sparse(A[layout.mine], layout), 1j * U, V)
    X = pdle.solve(pdle.Lyapunov(given, B=B, M=M, X0=Z @ Z.T), T, tol=TOL)(T)
    F = F + 1j * np.linalg.solve(M.toarray(), U) @ V.T
    z = scipy.linalg.expm(T * F) @ Z
    exact = constant(F, F.conj().T, b @ b.T + 0j)(T) + z @ z.conj().T
    assert max(cuts) < 0.1 and X.layout == layout
    assert relative_error(X.dense(), exact, Z @ Z.T) <= TOL


@pytest.mark.parametrize(("m", "seed", "gains"), [(N, 0, True), (N, 1, False), (90, 1, True)])
def test_the_two_sides_of_a_sylvester_equation(cuts, m, seed, gains):
    (A, M, B, F, b), (R, S, C, G, c) = scrambled(), scrambled(m, 2.0, seed)
    X = pdle.solve(pdle.Sylvester(A, R.T, B @ C.T, M=M, N=S.T), T, tol=TOL)(T)
    assert (cuts[-1] < 0.1) == gains
    assert relative_error(X.dense(), constant(F, G.T, b @ c.T)(T)) <= TOL


def test_steady_states(comm):
    (A, M, B, F, b), C = scrambled(), random(4, 1, N)
    X = pdle.solve_algebraic(pdle.Lyapunov(as_mat(A, comm), B=B, M=M), tol=1e-9)
    assert relative_error(X.dense(), constant(F, F.T, b @ b.T)(np.inf)) <= 1e-7
    X = pdle.solve_algebraic(pdle.Riccati(A, B=B, C=C, M=M), tol=1e-9)
    exact = scipy.linalg.solve_continuous_are(F.T, C.T, b @ b.T, np.eye(1))
    assert relative_error(X.dense(), exact) <= 1e-7


def test_the_best_result_of_a_refusal_is_in_the_users_order():
    A, M, B, F, b = scrambled()
    with pytest.raises(pdle.ConvergenceError) as refusal:
        pdle.solve(pdle.Lyapunov(A, B=B, M=M), T, "galerkin", tol=1e-15)
    assert relative_error(refusal.value.solution(T).dense(), constant(F, F.T, b @ b.T)(T)) < 1e-9


def test_a_warning_names_the_users_row():
    A, M, B, _, _ = scrambled()
    A, M = A.tolil(), M.tolil()
    A[77], M[77] = 0, 0
    A[77, 77], M[77, 77] = -1, 1
    with pytest.warns(UserWarning, match="row 77 "):
        pdle.solve(pdle.Lyapunov(A, B=B, M=M), T, tol=1e-2)


@pytest.mark.parametrize("alone", [True, False])
@pytest.mark.parametrize(("method", "drift"), [("leja", 0.0), ("galerkin", 5.0)])
def test_a_checkpoint_passes_between_the_orders(comm, shared_tmp, method, drift, alone):
    A, M, B, F, b = scrambled(drift=drift)

    def run(alone, stop):
        def store(every, problem):
            return Checkpoint(shared_tmp / "state.h5", every, problem, lambda: stop and bool(seen))

        seen, X = [], None
        with together(comm):
            if not alone or comm.rank == 0:
                equation = pdle.Lyapunov(A, B=B, M=M, comm=MPI.COMM_SELF if alone else comm)
                hooks = {"checkpoint": store, "monitor": seen.append}
                X = pdle.solve(equation, T, method, tol=TOL, **hooks)(T).dense()
        return comm.bcast((X, seen))

    with pytest.raises(Stopped):
        run(alone, stop=True)
    X, seen = run(not alone, stop=False)
    assert relative_error(X, constant(F, F.T, b @ b.T)(T)) <= TOL
    assert seen[-1].dimension < N / 2  # as it would not be with a basis in the wrong order
