"""The promise holds when nothing is factorised."""

from math import inf

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from oracles import TensorGrid, relative_error
from samples import as_mat, drift, heat, random

import pdle
from pdle.gallery import axes
from pdle.pencils.structures import pencil_of
from pdle.runtime.tracker import Tracker

TOL = 1e-7


@pytest.fixture(autouse=True)
def iterative(options):
    options(solver="iterative")


def require_promise(solution, exact):
    assert solution.report.factorizations == 0 < solution.report.solves
    for t in solution.times:
        assert exact.error(solution(t), t) <= TOL


def changed(name, change):
    """Return the equation of a 2-D model whose axes have change(A, M) for A, and its reference."""
    (A, M, B), (A2, M2, B2) = parts = [(change(a.A, a.M), a.M, a.B) for a in axes(name)]
    whole = sp.kron(A, M2) + sp.kron(M, A2)
    B = scipy.linalg.khatri_rao(B, B2)
    return pdle.Lyapunov(whole, B=B, M=sp.kron(M, M2)), TensorGrid(parts)


@pytest.mark.parallel(only=["heat3d:9-galerkin"])
@pytest.mark.parametrize(
    "name, method",
    [
        ("heat3d:9", "galerkin"),
        ("convection2d:22", "galerkin"),
        ("heat2d:20", "columnwise"),
    ],
)
def test_gallery_models_keep_the_promise(name, method):
    solution = pdle.solve(pdle.load_model(name).controllability(), [0.01, inf], method, tol=TOL)
    require_promise(solution, TensorGrid.gallery(name))


@pytest.mark.slow(but=["tiny", "singular"])
@pytest.mark.parametrize(
    "change",
    [
        pytest.param(lambda A, M: np.exp(0.7j) * A, id="complex"),
        pytest.param(lambda A, M: A + 30 * M, id="unstable"),
        pytest.param(lambda A, M: A - sp.diags_array(A.sum(axis=1)), id="singular"),
        pytest.param(lambda A, M: 1e-60 * A + 1e-59 * M, id="tiny"),
    ],
)
def test_other_spectra_keep_the_promise(change):
    equation, exact = changed("heat2d:22", change)
    require_promise(pdle.solve(equation, [0.01, 0.2], "galerkin", tol=TOL), exact)


def test_sylvester_keeps_the_promise():
    left, right = pdle.load_model("heat2d:18"), pdle.load_model("convection2d:16")
    source = pdle.LowRank(left.B, None, right.C.H)
    equation = pdle.Sylvester(left.A, right.A, source, M=left.M, N=right.M)
    exact = TensorGrid.gallery("heat2d:18", "convection2d:16")
    require_promise(pdle.solve(equation, [0.01, inf], tol=TOL), exact)


@pytest.mark.parametrize("method", ["rational", "extended", "adi"])
def test_steady_state_with_a_nonsymmetric_mass_and_ranks_without_rows(comm, method):
    A, M, B = drift(60)
    equation = pdle.Lyapunov(as_mat(A, comm, "last only"), B=B[:, 0], M=M)
    F, G = np.linalg.solve(M.toarray(), A.toarray()), np.linalg.solve(M.toarray(), B[:, :1])
    exact = scipy.linalg.solve_continuous_lyapunov(F, -G @ G.T)
    assert relative_error(pdle.solve_algebraic(equation, method).dense(), exact) < 1e-10


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("shift", [0.5, 2 + 30j, 1e5])
def test_solves_and_their_adjoints_are_exact_by_default(shift, is_complex, comm):
    A, M, B = drift(50, is_complex)
    model, K = pdle.Model(A, B, M=M), (shift * M - A).toarray()
    with pencil_of(model.A, model.M, "pdle_", Tracker(comm)) as pencil:
        X = pencil.layout.gather(pencil.solve([shift], [model.B.local])[0])
        Y = pencil.layout.gather(pencil.adjoint().solve([np.conj(shift)], [model.B.local])[0])
    assert relative_error(X, np.linalg.solve(K, B)) < 1e-13
    assert relative_error(Y, np.linalg.solve(K.conj().T, B)) < 1e-13


def test_convection_that_defeats_multigrid_is_still_solved(comm):
    equation, _ = changed("convection2d:24", lambda A, M: A + 20 * (A - A.T))
    A, M, b = equation.left.A, equation.left.M, random(0, 576, 1)
    with pencil_of(A, M, "pdle_", Tracker(comm)) as pencil:
        x = A.layout.gather(pencil.solve([1.0], [b[A.layout.mine]])[0])
    assert relative_error((M.whole() - A.whole()) @ x, b) < 1e-11


@pytest.mark.parametrize("preconditioner", [None, "gamg", "redundant"])
def test_the_edge_of_the_spectrum_is_found_with_any_preconditioner(options, comm, preconditioner):
    if preconditioner:
        options(shift_pc_type=preconditioner)
    model, axis = pdle.load_model("heat2d:20"), axes("heat2d:20")[0]
    edge = 2 * scipy.linalg.eigvalsh(axis.A.toarray(), axis.M.toarray())[-1]
    with pencil_of(model.A, model.M, "pdle_", Tracker(comm)) as pencil:
        found = [pencil.is_bounded_by(c * edge) for c in (0, 0.999, 1.001, 1.5, 2, 3, 10, 1000)]
    assert found == [True] * 2 + [False] * 6


@pytest.mark.parametrize(
    "change", [lambda A, M: A + 11 * M, lambda A, M: A - sp.diags_array(A.sum(axis=1))]
)
def test_there_is_no_steady_state_without_stability(change):
    with pytest.raises(pdle.InputError, match="no steady state"):
        pdle.solve(changed("heat2d:16", change)[0], inf)


def test_a_singular_mass_is_an_error(options):
    options(mass_ksp_max_it=100)
    A, _, B = heat(1100)
    with pytest.raises(pdle.Error, match="singular"):
        pdle.solve(pdle.Lyapunov(A, B=B, M=sp.diags_array(A.sum(axis=1)) - A), 1.0)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "values, error, message",
    [
        ({"shift_ksp_max_it": 1}, pdle.ConvergenceError, "-pdle_shift_pc_type.*solver direct"),
        ({"shift_ksp_type": "preonly"}, pdle.ConvergenceError, "true residual"),
        ({"shift_pc_type": "nonsense"}, pdle.InputError, "-pdle_shift_ options"),
        ({"solver": "lu"}, pdle.InputError, "auto, direct or iterative"),
        ({"solver": "direct", "team_size": "two"}, pdle.InputError, "-pdle_team_size must"),
    ],
)
def test_a_failed_inner_solve_is_one_error_on_all_ranks(options, comm, values, error, message):
    options(**values)
    with pytest.raises(error, match=message) as caught:
        pdle.solve(pdle.load_model("heat2d:20").controllability(), 1.0)
    assert len(set(comm.allgather(str(caught.value)))) == 1


@pytest.mark.parallel(only=["None", "gamg"])
@pytest.mark.parametrize("preconditioner", [None, "gamg", "asm", "sor"])
def test_any_preconditioner_can_replace_incomplete_cholesky(options, comm, preconditioner):
    if preconditioner:
        options(mass_pc_type=preconditioner)
    model = pdle.load_model("heat2d:12")
    with pencil_of(model.A, model.M, "pdle_", Tracker(comm)) as pencil:
        X = pencil.layout.gather(pencil.lift(model.B.local))
    assert relative_error(model.M.whole() @ X, np.asarray(model.B)) < 1e-13


@pytest.mark.parallel
def test_every_fallback_of_incomplete_cholesky_gets_the_whole_matrix(options, comm):
    options(shift_ksp_max_it=1)
    model = pdle.load_model("heat2d:12")
    failure = pytest.raises(pdle.ConvergenceError, match="gmres with jacobi")
    with pencil_of(model.A, model.M, "pdle_", Tracker(comm)) as pencil, failure:
        pencil.solve([1e3], [model.B.local])


def test_a_definite_mass_without_an_incomplete_factor_is_solved_with(comm):
    # Dropping the fill of this block leaves its last pivot negative.
    block = np.array([[3, -2, 0, 2], [-2, 3, -2, 0], [0, -2, 3, -2], [2, 0, -2, 3]])
    units = sp.diags_array(np.geomspace(1e-3, 1e3, 40))
    M, x = units @ sp.kron(sp.eye_array(10), sp.csr_array(block)) @ units, random(0, 40, 1)
    model = pdle.Model(-M, M @ x, M=M)
    with pencil_of(model.A, model.M, "pdle_", Tracker(comm)) as pencil:
        found = pencil.layout.gather(pencil.lift(model.B.local))
    assert relative_error(units @ found, units @ x) < 1e-12
