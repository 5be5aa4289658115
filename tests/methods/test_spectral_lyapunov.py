"""The eigenvector formula for sparse pencils."""

import math

import pytest
from oracles import TensorGrid

import pdle


@pytest.mark.parametrize(("name", "tol"), [("heat2d:15", 1e-11), ("convection1d:6", 1e-10)])
def test_agrees_with_the_tensor_grid(name, tol):
    equation, exact = pdle.load_model(name).observability(), TensorGrid.gallery(name, None, True)
    solution = pdle.solve(equation, [1e-12, 0.01, math.inf], "spectral", tol=tol)
    assert all(exact.error(solution(t), t) <= tol for t in solution.times)


def test_ill_conditioned_eigenvectors_are_refused():
    jordan = pdle.Lyapunov([[-1, 1], [0, -1]], B=[0, 1])
    for equation in (jordan, pdle.load_model("convection1d:60").controllability()):
        with pytest.raises(pdle.InputError, match=r"condition.*dense"):
            pdle.solve(equation, 1.0, "spectral")


def test_a_large_pencil_is_refused_with_the_memory_that_it_would_need(monkeypatch):
    monkeypatch.setattr("pdle.parallel.memory.memory_per_rank", lambda comm: 10**8)
    with pytest.raises(pdle.InputError, match=r"GB.*galerkin"):
        pdle.solve(pdle.load_model("heat2d:150").controllability(), 1.0, "spectral")


@pytest.mark.filterwarnings("error")
def test_units_beyond_the_range_of_integers_are_balanced_without_a_warning():
    equation = pdle.Lyapunov([[-1, 1e-30, 0], [1e30, -2, 1e-30], [0, 1e30, -3]], B=[1, 0, 0])
    with pytest.raises(pdle.InputError, match="condition number"):
        pdle.solve(equation, 1.0, "spectral")
