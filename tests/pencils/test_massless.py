"""Second-order models with unknowns that have no mass, against their elimination by hand."""

import numpy as np
import pytest
from descriptors import Eliminated
from numpy.testing import assert_allclose
from scipy.linalg import orth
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


def test_a_dashpot_between_two_springs():
    """A spring, a dashpot and a spring in a row give 1 / G(s) = s² + 1 + s / (2s + 1)."""
    M, b = np.diag([1.0, 0, 0]), np.eye(3)[0]
    D, K = np.outer([0, 1, -1], [0, 1, -1]), np.array([[2, -1, 0], [-1, 1, 0], [0, 0, 1]])
    model = pdle.Model.second_order(M, D, K, b, b)
    assert model.frequency_response([2]).item() == pytest.approx(1 / (-3 + 2j / (4j + 1)))


def mixed(kind):
    """Return M, D and K, with three masses, a damped unknown without, and dashpots among four."""
    e, root = np.eye(8), np.random.default_rng(0).standard_normal((8, 8))
    M, K = np.diag([1, 2, 1.5, 0, 0, 0, 0, 0]), e + root @ root.T / 8
    D, slant = 0.3 * M + np.outer(e[7] - e[0], e[7] - e[0]), [0.6, 0.8, -0.28, -0.96] @ e[3:7]
    if kind == "in a row":
        D = D + sum(c * np.outer(e[i] - e[4], e[i] - e[4]) for i, c in ((3, 0.7), (5, 0.1)))
    elif kind == "slanted":
        D = D + np.outer(slant, slant)
    elif kind == "nonsymmetric":
        D, K = D + np.outer(e[3] - 1j * e[4], e[3] + (0.2 + 0.9j) * e[4]), K + np.triu(root) / 10
    return M, D, K


class Deflated:
    """The finite eigenvalues' part of a small pencil of index 2: x = V y, y' = F y + T b."""

    def __init__(self, A, E):
        self.A, self.E, R = A, E, np.linalg.inv(E - A)
        self.V, W = (orth(X @ X, 1e-11) for X in (R @ E, (E @ R).conj().T))
        self.T = np.linalg.solve(W.conj().T @ E @ self.V, W.conj().T)
        self.F = self.T @ A @ self.V

    def solution(self, B, Z):
        z = self.T @ self.E @ Z
        Y = exact(self.F, None, self.T @ B, (z, np.eye(1), z.conj().T))
        return lambda t: self.V @ Y(t) @ self.V.conj().T

    @property
    def P0(self):
        return self.V @ np.linalg.solve(self.F, self.T) - np.linalg.inv(self.A)


@pytest.mark.parallel(only=["in a row-False-False", "in a row-True-True"])
@pytest.mark.parametrize(
    ("fed_back", "projected"), [(False, False), (False, True), (True, False), (True, True)]
)
@pytest.mark.parametrize("kind", ["none", "in a row", "slanted", "nonsymmetric"])
def test_both_gramians_of_a_mixed_index_from_states_that_jump(kind, fed_back, projected, request):
    if projected:
        request.getfixturevalue("as_if_large")
    matrices, e, rng = mixed(kind), np.eye(16), np.random.default_rng(1)
    (A, E), B, C, Z = first_order(*matrices), e[:, [8]], e[[3]] + e[[12]], rng.random((16, 1))
    model = pdle.Model.second_order(*matrices, B[8:], C[:, :8], C[:, 8:])
    if fed_back:  # the velocities of the static motions among others
        gain = rng.standard_normal((1, 16)) / 20
        model, A = model.feedback(gain), A - B @ gain
    for equation, X in (
        (model.controllability, Deflated(A, E).solution(B, Z)),
        (model.observability, Deflated(A.conj().T, E).solution(C.T, Z)),
    ):
        solution = pdle.solve(equation(X0=pdle.LowRank(Z)), [0, 0.5])
        assert block_errors(solution, X).max() <= 1e-8
        assert solution.report.certified or fed_back or kind == "nonsymmetric"


@pytest.mark.parametrize("kind", ["none", "in a row"])
def test_the_steady_state_under_a_load_on_a_static_motion(kind):
    matrices, B = mixed(kind), np.eye(16)[:, [11]]
    X = Deflated(*first_order(*matrices)).solution(B, 0 * B)(np.inf)
    found = pdle.solve_algebraic(pdle.Model.second_order(*matrices, B[8:]).controllability())
    assert_allclose(found.dense(), X, atol=1e-9 * np.abs(X).max())


@pytest.mark.parametrize("kind", ["none", "slanted"])
def test_an_input_in_the_rows_of_q_is_passed_on_to_the_static_velocities(kind):
    matrices, B, C = mixed(kind), np.eye(16)[:, :2], np.eye(16)[11:]
    model = pdle.Model.second_order(*matrices)
    found = pdle.Model(model.A, B, C, M=model.M).feedthrough
    assert_allclose(found, C @ Deflated(*first_order(*matrices)).P0 @ B, atol=1e-12)


def test_only_a_load_that_the_dashpot_cannot_bear_makes_its_velocity_improper():
    matrices, e = mixed("slanted"), np.eye(8)
    along = [0.6, 0.8, -0.28, -0.96] @ e[3:7]
    expected = Deflated(*first_order(*matrices)).P0[12, 8:] @ along
    found = pdle.Model.second_order(*matrices, along, Cv=e[4]).feedthrough
    assert found.item() == pytest.approx(expected, rel=1e-12)
    with pytest.raises(pdle.InputError, match="improper"):
        pdle.hankel_values(pdle.Model.second_order(*matrices, e[3], Cv=e[4]))


def test_a_feedback_that_pushes_a_floating_dashpot_is_refused():
    model = pdle.Model.second_order(*mixed("in a row"), np.eye(8)[3])
    with pytest.raises(pdle.InputError, match="a feedback that pushes"):
        model.feedback(np.eye(16)[:1]).check_mass()


@pytest.mark.parametrize("projected", [False, True])
def test_floating_dashpots_of_unlike_sizes_beside_a_stiff_spring(projected, request):
    """With the stretches as unknowns, the same integers make a model that is eliminated by hand."""
    if projected:
        request.getfixturevalue("as_if_large")
    M, D = np.diag([1.0, 2, 0, 0, 0]), np.diag([1.0, 1, 2**20, 1, 0])
    K = 9 * np.eye(5) - np.ones((5, 5)) + np.diag([0, 0, 2**22, 0, 0])
    (F, T), S = eliminated(M, D, K), np.eye(5)
    S[2:4, 4] = -3, 5  # the stretches, from the displacements
    T = np.kron(np.eye(2), 2 * np.eye(5) - S) @ T
    Z = exact(F, None, np.eye(len(F))[:, [4]])
    model = pdle.Model.second_order(M, S.T @ D @ S, S.T @ K @ S, np.eye(5)[0])
    solution = pdle.solve(model.controllability(), [0.5, np.inf], tol=1e-7)
    assert block_errors(solution, lambda t: T @ Z(t) @ T.T).max() <= 1e-7
