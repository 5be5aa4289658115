"""The rounding errors of solving algebraic constraints count in what is promised."""

import numpy as np
import pytest
from descriptors import Eliminated, stokes
from doubled import Doubled
from oracles import array, relative_error
from samples import random

import pdle


def off_the_constraints(share):
    """Return A and M of a flow, and a state of which the jump leaves about this `share`."""
    A, M = map(array, stokes(12))
    velocity = np.linalg.solve(M[:8, :8], A[:8, 8:] @ random(0, 4, 1))
    return A, M, np.pad(velocity, [(0, 4), (0, 0)]) + share * random(1, 12, 1)


@pytest.mark.parallel(only=["lyapunov"])
@pytest.mark.parametrize("side", ["lyapunov", "left", "right"])
def test_a_start_that_the_jump_all_but_removes(side):
    A, M, Z = off_the_constraints(1e-11)
    x, one = Eliminated(A, M).jumped(Z), np.ones((1, 1))
    if side == "lyapunov":
        equation, exact = pdle.Lyapunov(A, M=M, X0=pdle.LowRank(Z)), x @ x.T
    elif side == "left":
        equation, exact = pdle.Sylvester(A, -one, M=M, X0=pdle.LowRank(Z, right=one)), x
    else:
        equation, exact = pdle.Sylvester(-one, A.T, N=M.T, X0=pdle.LowRank(one, right=Z)), x.T
    with pytest.raises(pdle.ConvergenceError, match="after its jump") as caught:
        pdle.solve(equation, [0.0, 0.01])
    best = caught.value.solution
    assert 1e-8 < relative_error(best(0.0).dense(), exact) < best.error_estimates[0] < 1e-2


@pytest.mark.parallel
def test_a_start_that_is_given_by_its_entries_loses_twice_the_digits():
    A, M, Z = off_the_constraints(1e-6)
    exact, X0 = Eliminated(A, M), Z @ Z.T
    jump = exact.E @ exact.T @ exact.M
    with pytest.raises(pdle.ConvergenceError, match="after its jump") as caught:
        pdle.solve(pdle.Lyapunov(A, M=M, X0=X0), 0.0)
    best = caught.value.solution
    error = relative_error(best(0.0).dense(), (jump @ Doubled(X0) @ jump.H).high)
    assert error < best.error_estimates[0] < 1e-2
    X, x = pdle.solve(pdle.Lyapunov(A, M=M, X0=pdle.LowRank(Z)), 0.0)(0.0), exact.jumped(Z)
    assert relative_error(X.dense(), x @ x.T) < 1e-8


def test_a_start_that_the_jump_removes_is_zero():
    A, M, Z = off_the_constraints(0.0)
    B = random(2, 12, 1)
    solution = pdle.solve(pdle.Lyapunov(A, B=B, M=M, X0=pdle.LowRank(Z)), [0.0, 1.0])
    assert not solution(0.0).dense().any()
    assert relative_error(solution(1.0).dense(), Eliminated(A, M).gramian(B, 1.0)) < 1e-8


@pytest.mark.parallel(only=["step_response"])
@pytest.mark.parametrize("response", ["frequency_response", "step_response", "impulse_response"])
def test_responses_through_algebraic_equations_that_are_nearly_dependent(response):
    A22 = -np.array([[0.3, 0.7], [0.9, 2.1 + 1e-10]])
    A = np.block([[-np.ones((1, 1)), np.array([[0.3, 0.7]])], [np.ones((2, 1)), A22]])
    model = pdle.Model(A, B=[0, 1, 0], C=[0, 1, 0], M=np.diag([1, 0, 0]))
    point = [1e9 if response == "frequency_response" else 0.0]
    with pytest.raises(pdle.ConvergenceError, match="did not reach tol"):
        getattr(model, response)(point)
    # To leading order, the output is the first unknown of −A₂₂⁻¹ (A₂₁ x + B₂ u), and x jumps by 1.
    expected = 1.4 / 0.3e-10 if response == "impulse_response" else 2.1 / 0.3e-10
    assert getattr(model, response)(point, tol=1e-2).item() == pytest.approx(expected, rel=1e-2)


@pytest.mark.parametrize("order", [[0, 1, 2], [2, 1, 0]])
def test_a_constraint_on_the_diagonal_is_no_dirichlet_row(order):
    """A source holds x₀, which drives x₁' = x₀ − 2 x₁, so its equation is observed through x₁."""
    A, M = np.array([[-1, 1, -1], [1, -2, 0], [1, 0, 0]])[order], np.diag([1, 1, 0])[order]
    model = pdle.Model(A, B=[0, 1, 0], C=[0, 1, 0], M=M)
    z = np.array([0, 1, -1])[order]  # the adjoint's impulse response is z e^{−2t}
    found = pdle.solve(model.observability(), np.inf)(np.inf)
    assert found.dense() == pytest.approx(np.outer(z, z) / 4, abs=1e-12)
