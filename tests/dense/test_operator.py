"""The lemmas on the Sylvester operator, and the matrices on which they are delicate."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import pdle
from pdle import SylvesterOperator

pytestmark = pytest.mark.serial

JORDAN = np.eye(3, k=1) - np.eye(3)


def draw(rng, *shape, real=False):
    return rng.normal(size=shape) + (0 if real else 1j * rng.normal(size=shape))


def close(found, exact, tol=1e-10):
    return np.linalg.norm(found - exact) <= tol * np.linalg.norm(exact)


def matrix_of(A, B):
    return np.kron(A, np.eye(len(B))) + np.kron(np.eye(len(A)), B.T)


def similar(A, seed=0):
    W = draw(np.random.default_rng(seed), len(A), len(A), real=True) + 3 * np.eye(len(A))
    return W @ A @ np.linalg.inv(W)


@pytest.fixture(params=range(12))
def problem(request):
    rng, real = np.random.default_rng(request.param), request.param % 3 == 0
    n, m = rng.integers(1, 8, 2)
    return [draw(rng, *shape, real=real) for shape in ((n, n), (m, m), (n, m), (n, m))]


def test_the_adjoint_identity_and_normality(problem):
    A, B, X, Y = problem
    S = SylvesterOperator(A, B)
    assert close(S(X), A @ X + X @ B)
    assert close(S.inner(S(X), Y), S.inner(X, S.adjoint(Y)))
    assert close(S(S.adjoint(X)), S.adjoint(S(X)))
    assert close(S.inner(2j * X, Y), 2j * np.conj(S.inner(Y, X)))


def test_products_of_unit_eigenvectors_are_orthonormal(problem):
    A, B, X, Y = problem
    U, V = np.linalg.eig(A)[1], np.linalg.eig(B.conj().T)[1]
    found = SylvesterOperator(A, B).inner(U @ X @ V.conj().T, U @ Y @ V.conj().T)
    assert close(found, np.vdot(Y, X))


def test_the_spectrum_and_the_norm_are_those_of_the_kronecker_form(problem):
    A, B, X, _ = problem
    S, (values, vectors) = SylvesterOperator(A, B), np.linalg.eig(matrix_of(A, B))
    assert S.eigenvalues.shape == X.shape
    distances = np.abs(values[:, None] - S.eigenvalues.ravel())
    assert max(distances.min(0).max(), distances.min(1).max()) < 1e-10
    assert close(S.norm(), np.abs(values).max())

    def gain(Z):
        return np.sqrt(abs(S.inner(S(Z), S(Z)) / S.inner(Z, Z)))

    assert gain(X) <= S.norm() * (1 + 1e-12)
    assert close(gain(vectors[:, np.abs(values).argmax()].reshape(X.shape)), S.norm())


def test_the_exponential_is_a_group_and_commutes_with_the_inverse(problem):
    A, B, X, _ = problem
    S = SylvesterOperator(A, B)
    assert close(S.exp(0.7, X).ravel(), scipy.linalg.expm(0.7 * matrix_of(A, B)) @ X.ravel())
    assert close(S.exp(0.9, S.exp(-0.4, X)), S.exp(0.5, X))
    assert np.array_equal(S.exp(0, X), X)
    assert close(S(S.inverse(X)), X)
    assert close(S.inverse(S.exp(0.3, X)), S.exp(0.3, S.inverse(X)))
    results = S(X), S.adjoint(X), S.inverse(X), S.exp(1, X), S.inner(X, X)
    assert {np.iscomplexobj(result) for result in results} == {np.iscomplexobj(A)}


@pytest.mark.parametrize("seed", range(4))
def test_the_range_of_a_gramian_lies_in_that_of_the_steady_state(seed):
    rng = np.random.default_rng(seed)
    A, B = draw(rng, 6, 6) - 6 * np.eye(6), draw(rng, 6, 2)
    A[3:, :3], B[3:] = 0, 0
    Q = np.linalg.qr(draw(rng, 6, 6))[0]
    A, B = Q @ A @ Q.conj().T, Q @ B
    steady = SylvesterOperator(A, A.conj().T).inverse(-B @ B.conj().T)
    basis = scipy.linalg.orth(steady, rcond=1e-12)
    solution = pdle.solve(pdle.Lyapunov(A, B=B), [0.01, 0.3, 5])
    assert basis.shape[1] == 3
    for t in solution.times:
        assert close(basis @ (basis.conj().T @ solution(t).dense()), solution(t).dense())


@pytest.mark.parametrize("values", [[1, 1, 1, 2j, 2j], [1, 1 + 1e-9, 0, 0, 3], [2] * 5])
def test_normal_matrices_have_the_frobenius_product(values):
    rng = np.random.default_rng(0)
    Q, X, Y = np.linalg.qr(draw(rng, 5, 5))[0], draw(rng, 5, 2), draw(rng, 5, 2)
    A, B = Q * values @ Q.conj().T, np.array([[0, 1], [-1, 0]])
    S = SylvesterOperator(A, B)
    assert close(S.inner(X, Y), np.vdot(Y, X), 1e-13)
    assert close(S.adjoint(X), A.conj().T @ X + X @ B.T, 1e-13)


@pytest.mark.parametrize("seed", range(8))
def test_repeated_eigenvalues_have_an_orthonormal_basis_of_their_space(seed):
    rng = np.random.default_rng(seed)
    W = np.hstack([np.linalg.qr(draw(rng, 7, k, real=seed % 2))[0] for k in (4, 2, 1)])
    A, X = W * [0, 0, 0, 0, 2, 2, -1] @ np.linalg.inv(W), draw(rng, 7, 1)
    assert close(SylvesterOperator(A, [[1]]).inner(W @ X, W @ X), np.vdot(X, X))


def test_the_units_of_the_unknowns_do_not_make_a_matrix_defective():
    rng, units = np.random.default_rng(0), np.logspace(-9, 9, 4)[:, None]
    A, B, X = draw(rng, 4, 4), draw(rng, 3, 3), draw(rng, 4, 3)
    S, scaled = SylvesterOperator(A, B), SylvesterOperator(units * A / units.T, B)
    assert close(scaled.adjoint(units * X) / units, S.adjoint(X))
    assert close(scaled.inverse(units * X) / units, S.inverse(X))
    assert close(scaled.exp(1, units * X) / units, S.exp(1, X))


@pytest.mark.parametrize("J", [JORDAN, similar(JORDAN), similar(JORDAN[:2, :2])])
@pytest.mark.parametrize("name", "AB")
def test_a_jordan_block_has_an_inverse_and_an_exponential_but_no_inner_product(J, name):
    A, B = (J, -np.eye(2)) if name == "A" else (-np.eye(2), J)
    S, X = SylvesterOperator(A, B), draw(np.random.default_rng(0), len(A), len(B))
    assert close(S(S.inverse(X)), X)
    assert close(S.exp(2, X), scipy.linalg.expm(2 * A) @ X @ scipy.linalg.expm(2 * B))
    for member in (S.norm, lambda: S.inner(X, X), lambda: S.adjoint(X)):
        with pytest.raises(pdle.InputError, match=f"{name} is defective"):
            member()


def test_eigenvalues_are_refused_only_where_rounding_decides_them():
    assert np.array_equal(SylvesterOperator(JORDAN, [[3]]).eigenvalues, [[2]] * 3)
    with pytest.raises(pdle.InputError, match="defective"):
        _ = SylvesterOperator(similar(np.eye(6, k=1)), [[3]]).eigenvalues


@pytest.mark.parametrize(
    ("A", "B"),
    [
        (np.diag([1, 2]), [[-1]]),
        ([[0]], [[0]]),
        ([[0, 1], [-1, 0]], [[0, -1], [1, 0]]),
        (similar(np.diag([1, 2, 3])), similar(np.diag([-2, 5]))),
        (similar(JORDAN), similar(-JORDAN, seed=1)),
        (similar(JORDAN), [[1]]),
    ],
)
def test_a_singular_operator_has_no_inverse(A, B):
    with pytest.raises(pdle.InputError, match="singular"):
        SylvesterOperator(A, B).inverse(np.ones((len(A), len(B))))


def test_small_eigenvalues_are_not_taken_for_zero():
    S = SylvesterOperator(np.diag([1e-13, 1]), [[1e-13]])
    assert S.inverse([1, 1]).ravel() == pytest.approx([5e12, 1])


def test_a_large_inverse_goes_by_blocks():
    rng = np.random.default_rng(0)
    A, B, X = draw(rng, 70, 70, real=True), draw(rng, 130, 130) + 30 * np.eye(130), np.eye(70, 130)
    assert close(SylvesterOperator(A, B).inverse(A @ X + X @ B), X)


def test_one_side_may_overflow_while_the_other_decays():
    S = SylvesterOperator([[1000]], [[-1001]])
    assert S.exp(2, [[1]]) == pytest.approx(np.exp(-2), rel=1e-13)
    with pytest.raises(pdle.InputError, match="overflows"):
        S.exp(-1000, [[1]])


def test_inputs_are_copied_and_may_be_sparse_or_small_integers():
    A = np.full((2, 2), 200, np.uint8)
    S = SylvesterOperator(A, sp.eye_array(1))
    A[:] = 0
    assert np.array_equal(S(np.full((2, 1), 200, np.uint8)), [[80200]] * 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SylvesterOperator(np.ones((2, 3)), [[1]]), "A must be a square"),
        (lambda: SylvesterOperator([[1]], 2.0), "B must be a square"),
        (lambda: SylvesterOperator([[1, 2], [3]], [[1]]), "differ in length"),
        (lambda: SylvesterOperator([[np.nan]], [[1]]), "NaN"),
        (lambda: SylvesterOperator(np.exp, [[1]]), "numbers"),
        (lambda: SylvesterOperator(sp.eye_array(10**6), [[1]]), "solve_algebraic"),
        (lambda: SylvesterOperator(JORDAN, np.eye(2))(np.ones((2, 3))), "transpose"),
        (lambda: SylvesterOperator([[1]], [[1]]).exp([[1]], 1.0), r"exp\(t, X\)"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(pdle.InputError, match=message):
        call()


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_complex_eigenvalues_of_a_real_matrix_in_extreme_units(unit):
    A, X = np.array([[-1.0, 3], [-2, -1]]), np.array([[1.0, 2], [3, 4]])
    S = pdle.SylvesterOperator(unit * A, unit * A)
    assert S.inverse(S(X)) == pytest.approx(X)
    assert S.norm() / unit == pytest.approx(2 * np.sqrt(7))
