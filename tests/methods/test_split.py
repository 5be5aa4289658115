import numpy as np
import pytest
import scipy.sparse as sp
from oracles import TensorGrid, kronecker, relative_error

import pdle
from pdle import gallery


def test_short_times_do_not_cancel_against_the_steady_state():
    A, B, C = [[-1, 1], [0, -2]], [[-3, 0, 1], [1, -1, 0], [0, 2, -2]], np.arange(6).reshape(2, 3)
    solution = pdle.solve(pdle.Sylvester(A, B, C), [1e-200, 1e-17, 1, np.inf], "split", tol=1e-12)
    for t in solution.times:
        assert relative_error(solution(t), kronecker(A, B, C, t)) <= 1e-12


def test_a_stiff_model_with_convection():
    name = "convection2d:9"
    solution = pdle.solve(gallery.build(name).observability(), [1e-8, 1e-2, 1e6], "split")
    reference = TensorGrid.gallery(name, observability=True)
    assert max(reference.error(solution(t), t) for t in solution.times) <= 1e-12


def test_without_a_source_the_operator_may_be_singular():
    equation = pdle.Lyapunov([[0, 1], [-1, 0]], X0=np.diag([1, 0]))
    X = pdle.solve(equation, np.pi / 2, "split")(np.pi / 2)
    assert X.dense() == pytest.approx(np.diag([0, 1]), abs=1e-14)


@pytest.mark.parametrize("seed", range(10))
def test_a_singular_operator_in_disguise_is_refused_or_solved(seed):
    rng = np.random.default_rng(seed)
    W, C = rng.normal(size=(3, 3)), rng.normal(size=(3, 2))
    A, B = W @ (np.eye(3) + seed % 2 * np.eye(3, k=1)) @ np.linalg.inv(W), np.diag([-1, -2])
    try:
        solution = pdle.solve(pdle.Sylvester(A, B, C), 4.0, "split")
    except pdle.Error as error:
        assert "galerkin" in str(error)
    else:
        assert relative_error(solution(4.0), kronecker(A, B, C, 4.0)) <= 1e-8


def test_a_nearly_singular_operator_is_named_as_the_cause():
    with pytest.raises(pdle.InputError, match="singular"):
        pdle.solve(pdle.Sylvester([[1]], [[1e-12 - 1]], [[1]]), 3.0, "split")


def test_a_large_equation_is_refused():
    with pytest.raises(pdle.InputError, match="galerkin"):
        pdle.solve(pdle.Lyapunov(-sp.eye_array(10**4), B=np.ones(10**4)), 1.0, "split")
