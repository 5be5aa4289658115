"""However the ranks team up on the factorisations, the answer is the same."""

import math

import pytest
from oracles import TensorGrid, relative_error
from petsc4py import PETSc
from samples import as_mat, drift

import pdle
from pdle.pencils.direct import DirectSolver
from pdle.pencils.packages import has_package
from pdle.pencils.structures import pencil_of
from pdle.runtime.tracker import Tracker


@pytest.fixture(params=[1, 2, 64])
def prefix(request):
    if request.param > 1 and not has_package("mumps"):
        pytest.skip("a team of several ranks needs MUMPS")
    options = PETSc.Options("teams_")
    options["team_size"] = request.param
    yield "teams_"
    del options["team_size"]


@pytest.mark.parallel(only=["1-heat2d:14", "2-convection2d:15", "64-convection2d:15"])
@pytest.mark.parametrize("name", ["heat2d:14", "convection2d:15"])
def test_teams_of_any_size_keep_the_promise(prefix, name):
    equation, exact = pdle.load_model(name).controllability(), TensorGrid.gallery(name)
    solution = pdle.solve(equation, [1e-3, math.inf], "galerkin", tol=1e-5, options_prefix=prefix)
    assert solution.report.dimension < 100
    assert all(exact.error(solution(t), t) <= 1e-5 for t in solution.times)


@pytest.mark.parallel
def test_teams_of_any_size_find_the_edge_of_the_spectrum(prefix):
    model = pdle.load_model("heat2d:14")  # its slowest rate is a little above 2π²
    with pencil_of(model.A, model.M, prefix, Tracker(model.comm)) as pencil:
        assert [pencil.is_bounded_by(rate) for rate in (-19.0, -21.0)] == [True, False]


@pytest.mark.parallel
def test_a_team_is_sent_the_matrices_only_once_it_has_a_shift(comm):
    A, M, B = drift(30)
    model = pdle.Model(as_mat(A, comm, "last only"), M=M)
    solver, layout = DirectSolver(model.A, model.M, "pdle_", Tracker(model.comm)), model.A.layout
    for used, shift in enumerate([1.0, 2.0, 3.0], 1):
        X = layout.gather(solver.solve([shift], [B[layout.mine]], False, 0.0)[0])
        assert relative_error((shift * M - A) @ X, B) < 1e-13
        assert comm.allreduce(solver._A.rows.nnz) == min(used, comm.size) * A.nnz
    solver.release()
