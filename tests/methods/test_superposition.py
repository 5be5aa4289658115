"""A source that varies while A and M do not."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import relative_error

import pdle
from pdle.methods.varying.modulation import modulation_of, term_of
from pdle.runtime.tracker import Tracker

N = 130


@pytest.fixture
def alone(monkeypatch):
    """No other method may step in."""
    monkeypatch.setattr("pdle.methods.default.solve_projected", None)


def chain(n=N, speed=0.0):
    stencil = [1 + speed / n, -2, 1 - speed / n]
    return sp.diags_array(stencil, offsets=(-1, 0, 1), shape=(n, n), format="csr") * n


def exact(A, B, terms, t, X0=0):
    """Return X(t) for X' = A X + X B + Σ C e^{rate · s} [start < s < stop], by SciPy's solvers."""

    def carried(Y, age):
        return scipy.linalg.expm(age * A) @ Y @ scipy.linalg.expm(age * B)

    X = carried(X0 + np.zeros((len(A), len(B))), t)
    for C, rate, start, stop in terms:
        if (stop := min(stop, t)) > start:
            S = scipy.linalg.solve_sylvester(A - rate * np.eye(len(A)), B, C)
            X = X + carried(np.exp(rate * start) * S, t - start)
            X = X - carried(np.exp(rate * stop) * S, t - stop)
    return X


def modulation(equation, t):
    with equation.pencils("pdle_", Tracker(equation.comm)) as pencils:
        return modulation_of(equation, pencils, np.array([t]), 1e-10)


def assert_promise(solution, X, X0=None):
    assert solution.report.method == "projection"
    for t, estimate in zip(solution.times, solution.error_estimates, strict=True):
        assert relative_error(solution(t).dense(), X(t), X0) <= estimate + 1e-11
        assert estimate <= solution.tol


@pytest.mark.parallel
@pytest.mark.slow(but=["3.0"])
@pytest.mark.parametrize("speed", [0.0, 3.0])
def test_a_force_that_swells_and_fades(alone, speed):
    A, M = chain(speed=speed), sp.eye_array(N) + 0.01 * speed * sp.eye_array(N, k=2)
    B = np.random.default_rng(0).random((N, 2))
    F, b = (np.linalg.solve(M.toarray(), X) for X in (A.toarray(), B))
    terms = [(c * b @ b.T, rate, 0, np.inf) for c, rate in ((1, -2), (-2, -3), (1, -4))]
    equation = pdle.Lyapunov(A, M=M, B=lambda t: (np.exp(-t) - np.exp(-2 * t)) * B)
    solution = pdle.solve(equation, [0.3, 3], tol=1e-7)
    assert_promise(solution, lambda t: exact(F, F.T, terms, t))


@pytest.mark.slow
def test_a_weakly_fed_mode_is_not_missed(alone):
    # The oscillator gets 1e-6 of the power, but keeps it until it has a hundredth of the variance.
    A = sp.block_diag([chain() - 1e3 * sp.eye_array(N), [[-1e-3, 3e3], [-3e3, -1e-3]]])
    b = np.r_[np.ones(N) / np.sqrt(N), 1e-3, 0]
    solution = pdle.solve(pdle.Lyapunov(A, B=lambda t: np.exp(-t / 10) * b), 5, tol=1e-4)
    F = A.toarray()
    assert_promise(solution, lambda t: exact(F, F.T, [(np.outer(b, b), -0.2, 0, np.inf)], t))


@pytest.mark.slow
def test_a_weak_input_keeps_its_own_weight(alone):
    # The second input is below the rounding of the first, but its state is in a small unit.
    A, B = sp.block_diag([chain(), [[-1.0]]]), np.zeros((N + 1, 2))
    B[:N, 0], B[N, 1] = 1, 1e-9
    M = sp.diags_array(np.r_[np.ones(N), 1e-9])
    equation = pdle.Lyapunov(M @ A, M=M, B=lambda t: B * [np.exp(-t), t > 0.5])
    X = pdle.solve(equation, [0.5, 1], tol=1e-6)(1)
    assert X.dense()[N, N] == pytest.approx(-np.expm1(-1) / 2, abs=1e-6 * X.norm())


@pytest.mark.slow
def test_jumps_that_are_not_requested_and_an_initial_value(alone):
    F, (b, z) = chain().toarray(), np.random.default_rng(1).random((2, N))
    X0, terms = np.outer(z, z) / 10, [(np.outer(b, b), 0, 0.3, 0.77)]
    equation = pdle.Lyapunov(chain(), B=lambda t: b * (5.3 < t < 5.77), X0=X0, t0=5)
    solution = pdle.solve(equation, [5, 5.1, 6])
    assert_promise(solution, lambda t: exact(F, F, terms, t - 5, X0), X0)


@pytest.mark.slow
def test_a_complex_sylvester_equation_whose_source_turns(alone):
    A, B = chain(speed=3) + 1j * sp.eye_array(N), np.array([[-1, 1j], [0, -2]])
    u, v = np.linspace(0, 1, N), np.array([1, 2j])
    equation = pdle.Sylvester(A, B, lambda t: pdle.LowRank(np.exp(5j * t) * u, right=v))
    terms = [(np.outer(u, v.conj()), 5j, 0, np.inf)]
    assert_promise(pdle.solve(equation, [0.2, 1]), lambda t: exact(A.toarray(), B, terms, t))


@pytest.mark.slow
def test_what_is_left_long_after_a_pulse_keeps_tol_too():
    A, b = -sp.diags_array(np.linspace(20, 21, N)), np.ones(N)
    solution = pdle.solve(pdle.Lyapunov(A, B=lambda t: b * (t < 0.1)), [0.1, 1], tol=1e-5)
    F = A.toarray()
    assert_promise(solution, lambda t: exact(F, F, [(np.outer(b, b), 0, 0, 0.1)], t))


@pytest.mark.slow
def test_a_steel_beam_under_modulated_noise(alone):
    model = pdle.load_model("beam:2")
    A, E, B = model.A.whole().toarray(), model.M.whole().toarray(), np.asarray(model.B)
    n = len(A) // 2
    squares, U = scipy.linalg.eigh(-A[n:, :n], E[n:, n:])
    omega, damping = np.diag(np.sqrt(squares)), np.diag(np.diag(U.T @ A[n:, n:] @ U))
    # In modes, with ω q for q, the first-order matrix is well scaled.
    F, T = (
        np.block([[0 * omega, omega], [-omega, damping]]),
        scipy.linalg.block_diag(U / np.diag(omega), U),
    )
    b = T.T @ B
    terms = [(c * b @ b.T, rate, 0, np.inf) for c, rate in ((1, -20), (-2, -30), (1, -40))]
    equation = pdle.Lyapunov(
        model.A, M=model.M, B=lambda t: (np.exp(-10 * t) - np.exp(-20 * t)) * B
    )
    solution = pdle.solve(equation, [0.05, 0.3], tol=1e-6)
    for t in solution.times:
        assert relative_error(solution(t).dense(), T @ exact(F, F.T, terms, t) @ T.T) <= 1e-6


@pytest.mark.slow
def test_a_run_goes_on_from_its_checkpoint(alone, shared_tmp):
    b, path, first, second = np.ones(N), shared_tmp / "run.h5", [], []

    def solve(monitor):
        equation = pdle.Lyapunov(chain(), B=lambda t: np.exp(-t) * b)
        return pdle.solve(equation, 1, monitor=monitor, checkpoint=path, checkpoint_every=0)

    def interrupt(progress):
        first.append(progress.dimension)
        if len(first) == 3:
            raise TimeoutError

    with pytest.raises(TimeoutError):
        solve(interrupt)
    solution, F = solve(lambda progress: second.append(progress.dimension)), chain().toarray()
    assert second[0] == first[-1] > first[0]
    assert_promise(solution, lambda t: exact(F, F, [(np.outer(b, b), -2, 0, np.inf)], t))


@settings(max_examples=3)
@given(st.integers(0, 2**16), st.booleans())
def test_the_terms_add_up_to_the_source(seed, is_complex):
    rng = np.random.default_rng(seed)
    G = rng.standard_normal((7, 4)) + (1j * rng.standard_normal((7, 4)) if is_complex else 0)

    def B(t):
        return np.c_[np.cos(t) * G[:, 0] + np.sin(t) * G[:, 1], t * G[:, 2:]]

    equation = pdle.Lyapunov(-np.eye(7), B=B)
    found = modulation(equation, 2.0)
    terms = [term_of(equation, dyads).dense() for dyads in found.dyads]
    assert len(terms) == 4  # cos², sin² and their product, and t² for the other two columns
    for t, w in zip(found.ends[1:], found.weights[:, :, -1].T, strict=True):
        assert np.abs(np.tensordot(w, terms, 1) - B(t) @ B(t).conj().T).max() < 1e-11


@pytest.mark.parametrize(
    "B",
    [lambda t: np.exp(-((np.arange(20) - 20 * t) ** 2)), lambda t: np.r_[1, 1e-9 * t, [0] * 18]],
    ids=["travels", "barely turns"],
)
def test_a_source_without_a_few_clear_terms_is_left_to_others(B):
    with pytest.raises(pdle.ConvergenceError, match="no sum"):
        modulation(pdle.Lyapunov(-np.eye(20), B=B), 1.0)


@pytest.mark.parametrize(
    ("A", "M"),
    [(np.diag([-1, -1e-16]), np.diag([1, 1e-16])), ([[-1, 1e16], [0, -1]], None)],
    ids=["equation", "state"],
)
def test_a_load_in_a_small_unit_is_not_taken_for_rounding(A, M):
    with pytest.raises(pdle.ConvergenceError, match="smallest rows"):
        modulation(pdle.Lyapunov(A, M=M, B=lambda t: [1, 1e-16 * np.exp(-t)]), 1.0)
