"""Projections go on from a checkpoint, on another number of ranks."""

from math import inf

import pytest
from mpi4py import MPI
from oracles import TensorGrid

import pdle
from pdle.parallel.collective import together

TIMES, TOL = [0.01, inf], 1e-6


class Killed(Exception):
    pass


def solve(name, method, comm, path=None, steps=inf):
    """Return the solution, or None if it takes more than `steps`, and the dimensions on the way."""
    seen = []

    def monitor(progress):
        seen.append(progress.dimension)
        if len(seen) > steps:
            raise Killed

    equation = pdle.load_model(name, comm=comm).controllability()
    hooks = {"monitor": monitor, "checkpoint": path, "checkpoint_every": 0}
    try:
        return pdle.solve(equation, TIMES, method, tol=TOL, **hooks), seen
    except Killed:
        return None, seen


@pytest.mark.parametrize("first_alone", [True, False])
@pytest.mark.parametrize(
    "name, method",
    [
        ("heat2d:24", "galerkin"),
        ("convection2d:24", "galerkin"),
        ("heat2d:20", "columnwise"),
        ("heat2d:20", pdle.Columnwise(algebraic="extended")),
    ],
    ids=["heat", "convection", "rational", "extended"],
)
def test_a_killed_run_goes_on_where_it_was(comm, shared_tmp, name, method, first_alone):
    def run(alone, steps):
        ranks, found = MPI.COMM_SELF if alone else comm, None
        with together(comm):
            if not alone or comm.rank == 0:
                solution, seen = solve(name, method, ranks, shared_tmp / "state.h5", steps)
                exact = TensorGrid.gallery(name)
                found = seen, solution and max(exact.error(solution(t), t, ranks) for t in TIMES)
        return comm.bcast(found)

    before, unfinished = run(first_alone, 2)
    after, error = run(not first_alone, inf)
    assert unfinished is None and error <= TOL
    assert after[0] >= before[-2] > before[0]
    assert after[-1] <= 1.4 * solve(name, method, comm)[1][-1]
    assert not (shared_tmp / "state.h5").exists()
