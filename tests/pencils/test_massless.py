"""Second-order models with unknowns that have no mass, against their elimination by hand."""

import numpy as np
import pytest
from descriptors import Eliminated
from numpy.testing import assert_allclose
from structures import block_errors, chain, exact, first_order

import pdle

FREQUENCY = 50.0


def lumped(n, kind):
    """Return M, D and K, where each odd unknown is without mass, and damped or static."""
    M, _, K = (X.toarray() for X in chain(n, frequency=FREQUENCY))
    index = np.arange(n)
    damped = {"damped": index >= 0, "static": index % 2 == 0, "both": index % 4 != 3}[kind]
    D = np.diag(damped * (20 + K.diagonal() / 1e4))
    return np.diag(M.diagonal() * (index % 2 == 0)), D, K


def eliminated(M, D, K):
    """Return F and T with z' = F z and x = T z, for z = [q with mass or damping; v with mass]."""
    m, d, n = M.diagonal() > 0, D.diagonal() > 0, len(M)
    q = np.eye(n)[:, d]
    q[~d] = -np.linalg.solve(K[~d][:, ~d], K[~d][:, d])
    forces = -(K @ q)
    rates = np.hstack(
        [forces * ~m[:, None] / np.where(d, D.diagonal(), 1)[:, None], np.eye(n)[:, m]]
    )[d]
    accelerations = np.hstack([forces, -D[:, m]])[m] / M.diagonal()[m, None]
    T = np.vstack([np.hstack([q, np.zeros((n, m.sum()))]), q @ rates])
    return np.vstack([rates, accelerations]), T


@pytest.mark.parallel(only=["both-False"])
@pytest.mark.slow(but=["both-False", "static-False", "damped-False"])
@pytest.mark.parametrize("projected", [False, True])
@pytest.mark.parametrize("kind", ["damped", "static", "both"])
def test_the_gramian_is_that_of_the_eliminated_model(kind, projected, request):
    if projected:
        request.getfixturevalue("as_if_large")
    n = 24 if projected else 8
    (M, D, K), B = lumped(n, kind), np.eye(n)[:, [n - 2]]
    F, T = eliminated(M, D, K)
    Z = exact(F, None, np.eye(len(F))[:, -1:] / M[-2, -2])
    model = pdle.Model.second_order(M, D, K, B, B.T)
    for times in ([0.01, 0.1], [np.inf]):
        solution = pdle.solve(model.controllability(), times, tol=1e-7)
        assert block_errors(solution, lambda t: T @ Z(t) @ T.T).max() <= 1e-7
        assert solution.report.certified
    small = pdle.Model(F, np.eye(len(F))[:, -1:] / M[-2, -2], T[[n - 2]])
    assert_allclose(pdle.hankel_values(model)[:4], pdle.hankel_values(small)[:4], rtol=1e-6)


def slender(elements, kind):
    """Return M, D and K of an Euler–Bernoulli cantilever, whose rotations have no mass."""
    h, moves = 1 / elements, np.tile([1.0, 0], elements)
    ends = np.array([[3, 2 * h, -3, h], [3, h, -3, 2 * h]])  # they give the curvature at each end
    K, element = np.zeros((2 * elements + 2,) * 2), ends.T @ [[2, -1], [-1, 2]] @ ends
    for i in range(0, 2 * elements, 2):
        K[i : i + 4, i : i + 4] += 4e3 / 3 / h**3 * element
    M, K = np.diag(h * moves), (K + K.T)[2:, 2:] / 2
    bends = np.diff(np.eye(2 * elements + 4)[::2, 4:], 2, axis=0)
    return M, 5 * M + 1e-4 * (K if kind == "damped" else 2e3 / h**3 * bends.T @ bends), K


@pytest.mark.parallel(only=["damped-observability"])
@pytest.mark.slow(but=["damped-observability"])
@pytest.mark.parametrize("gramian", ["controllability", "observability"])
@pytest.mark.parametrize(("kind", "n"), [("damped", 30), ("static", 48)], ids=["damped", "static"])
def test_a_stiff_beam_keeps_its_digits(kind, n, gramian, as_if_large):
    """K has a condition number over 1e7, and a plain product K q would lose seven digits."""
    matrices, tip = slender(n, kind), np.eye(2 * n)[[-2]]
    model = pdle.Model.second_order(*matrices, tip.T, tip)
    solution = pdle.solve(getattr(model, gramian)(), 0.25)
    (A, E), B = first_order(*matrices), np.asarray(model.B)
    if gramian == "observability":
        A, E, B = A.T, E.T, np.asarray(model.C).T
    assert block_errors(solution, Eliminated(A, E).solution((B, np.ones(1)))).max() <= 1e-8


@pytest.mark.parametrize("kind", ["static", "both"])
def test_a_load_on_a_static_unknown_moves_it_at_once(kind):
    (M, D, K), B = lumped(8, kind), np.eye(8)[3]
    assert pdle.Model.second_order(M, D, K, B, B).feedthrough.item() == pytest.approx(1 / K[3, 3])
    with pytest.raises(pdle.InputError, match="improper"):
        pdle.hankel_values(pdle.Model.second_order(M, D, K, B, Cv=B))


@pytest.mark.parametrize("kind", ["damped", "static", "both"])
def test_the_algebraic_solution_and_a_feedback(kind):
    (M, D, K), B = lumped(8, kind), np.eye(8)[:, [6]]
    closed = pdle.Model.second_order(M, D, K, B).feedback(np.hstack([0 * B.T, 30 * B.T]))
    F, T = eliminated(M, D + 30 * B @ B.T, K)
    X = T @ exact(F, None, np.eye(len(F))[:, -1:] / M[6, 6])(np.inf) @ T.T
    found = pdle.solve_algebraic(closed.controllability())
    assert_allclose(found.dense().diagonal(), X.diagonal(), rtol=1e-6)
    assert closed.controllability().residual(found) < 1e-8


def test_a_floating_dashpot_is_refused_with_a_remedy_that_works():
    """A spring, a dashpot and a spring in a row give 1 / G(s) = s² + 1 + s / (2s + 1)."""
    M, b = np.diag([1.0, 0, 0]), np.eye(3)[0]
    D, K = np.outer([0, 1, -1], [0, 1, -1]), np.array([[2, -1, 0], [-1, 1, 0], [0, 0, 1]])
    with pytest.raises(pdle.InputError, match="stretch as an unknown"):
        pdle.hankel_values(pdle.Model.second_order(M, D, K, b, b))
    T = np.array([[1, 0, 0], [0, 1, 1], [0, 0, 1]])
    model = pdle.Model.second_order(M, T.T @ D @ T, T.T @ K @ T, b, b)
    assert model.frequency_response([2]).item() == pytest.approx(1 / (-3 + 2j / (4j + 1)))
