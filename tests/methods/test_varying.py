import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import kronecker, kronecker_lyapunov, relative_error
from scipy.integrate import solve_ivp
from weather import Weather

import pdle


def assert_promise(solution, exact, X0=None, method="dense"):
    assert solution.report.method == method
    for t, estimate in zip(solution.times, solution.error_estimates, strict=True):
        error = relative_error(solution(t).dense(), exact(t), X0)
        assert error <= solution.tol
        assert error <= 2 * estimate + 1e-11


def chain(n, speed=0.0):
    """Return diffusion with convection on a line."""
    stencil = [1 + speed / n, -2, 1 - speed / n]
    return sp.diags_array(stencil, offsets=(-1, 0, 1), shape=(n, n), format="csr") * n


@pytest.mark.slow
@settings(max_examples=3)
@given(st.integers(0, 2**16), st.booleans())
def test_all_of_a_sylvester_equation_varies(seed, is_complex):
    rng = np.random.default_rng(seed)

    def varying(shape, base=0.0):
        P, Q = 0.2 * (
            rng.uniform(-1, 1, (2, *shape)) + (1j * rng.random(shape) if is_complex else 0)
        )
        return lambda t: base + P + np.sin(3 * t) * Q

    A, M, C = varying((3, 3)), varying((3, 3), 2 * np.eye(3)), varying((3, 2))
    B, N, X0 = varying((2, 2)), varying((2, 2), 2 * np.eye(2)), varying((3, 2))(0)

    def slope(t, x):
        X = x.reshape(3, 2)
        right = A(t) @ X @ N(t) + M(t) @ X @ B(t) + C(t)
        return (np.linalg.solve(M(t), right) @ np.linalg.inv(N(t))).ravel()

    def exact(t):
        run = solve_ivp(slope, (-1, t), X0.ravel(), "DOP853", rtol=1e-13, atol=1e-15)
        return run.y[:, -1].reshape(3, 2)

    solution = pdle.solve(pdle.Sylvester(A, B, C, M=M, N=N, X0=X0, t0=-1), [2, 0.5])
    assert_promise(solution, exact, X0)
    assert solution(2).dtype.kind == "fc"[is_complex]


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, "dense"])
def test_a_stiff_direction_that_turns(method):
    A, J = np.diag([-1, -1e5]), np.array([[0, 1], [-1, 0]])

    def R(t):
        return np.cos(t) * np.eye(2) + np.sin(t) * J

    equation = pdle.Lyapunov(lambda t: R(t) @ A @ R(t).T, B=lambda t: R(t) @ [1, 1])
    solution = pdle.solve(equation, [1e-5, 3], method)
    assert_promise(
        solution, lambda t: R(t) @ kronecker_lyapunov(A - J, np.ones((2, 2)), t) @ R(t).T
    )


@pytest.mark.slow(but=["False-2", "False-130"])
@pytest.mark.parallel(only=["False-130"])
@pytest.mark.parametrize("n", [2, 130])
@pytest.mark.parametrize("closed", [False, True])
def test_a_pulse_between_requested_times_is_not_stepped_over(n, closed):
    # With a diagonal A and no load at t0, every row looks like a Dirichlet row.
    start, stop, b = 0.7, 0.7001, np.eye(n)[0] + np.eye(n)[1]
    rates = np.arange(1.0, n + 1)

    def B(t):
        return b * (start <= t <= stop if closed else start < t < stop)

    def exact(t):
        sums = rates[:, None] + rates
        gained = -np.expm1(-sums * (min(t, stop) - start)) / sums * np.outer(b, b)
        return gained * np.exp(-sums * max(t - stop, 0))

    equation = pdle.Lyapunov(sp.diags_array(-rates), B=B, t0=0.1)
    solution = pdle.solve(equation, [start, stop, 5])
    assert_promise(solution, exact, method="dense" if n == 2 else "projection")


@pytest.mark.slow(but=["1.0"])
@pytest.mark.parametrize("mass", [0.0, 1.0])
def test_dirichlet_rows_stay_fixed(mass):
    A = np.array([[50.0, 0], [1, -1]])
    equation = pdle.Lyapunov(lambda t: (1 + t) * A, X0=np.diag([0, 1]), M=np.diag([mass, 1]))
    assert_promise(pdle.solve(equation, 2), lambda t: np.diag([0, np.exp(-8)]), np.eye(2))


def test_a_mass_matrix_that_becomes_singular_is_refused():
    equation = pdle.Lyapunov([[-1]], B=[1], M=lambda t: [[float(t < 0.5)]])
    with pytest.raises(pdle.InputError, match="singular at t"):
        pdle.solve(equation, 1)


def test_the_step_limit_is_an_error_that_carries_the_times_before(monkeypatch):
    monkeypatch.setattr("pdle.methods.varying.whole.MOST_PANELS", 12)
    equation = pdle.Lyapunov([[0]], B=lambda t: [1 if t < 1 else np.sin(1e6 * t)])
    with pytest.raises(pdle.ConvergenceError, match="on the way to t = 2") as stop:
        pdle.solve(equation, [1, 2, 3])
    assert stop.value.solution(1).trace() == pytest.approx(1)
    assert (stop.value.solution.error_estimates[1:] == np.inf).all()


@pytest.mark.slow
def test_many_times_share_one_space():
    rates, b = np.geomspace(1, 100, 130), np.ones(130)
    sums = rates[:, None] + rates
    equation = pdle.Lyapunov(lambda t: sp.diags_array(-(1 + t) * rates), X0=np.outer(b, b))
    solution = pdle.solve(equation, np.linspace(0, 1, 9), tol=1e-5)
    assert_promise(solution, lambda t: np.exp(-sums * (t + t**2 / 2)), np.outer(b, b), "projection")


def test_overflow_is_an_error():
    with pytest.raises(pdle.ConvergenceError, match="overflows"):
        pdle.solve(pdle.Lyapunov(lambda t: [[1e3]], X0=[[1e290]]), 0.05)


@pytest.mark.slow
def test_a_large_model_whose_matrices_do_not_commute():
    weather = Weather(12)
    solution = pdle.solve(weather.equation(), 0.3, tol=1e-5)
    assert solution.report.method == "projection"
    assert solution.report.dimension < 144
    assert weather.error(solution(0.3), 0.3) <= solution.error_estimates[0] <= 1e-5


@pytest.mark.slow
def test_an_iteration_gains_two_digits_on_a_dissipative_model():
    weather, iterations = Weather(20), []
    solution = pdle.solve(weather.equation(), 0.1, tol=1e-6, monitor=iterations.append)
    assert len(iterations) <= 1 + 6 / 2
    assert weather.error(solution(0.1), 0.1) <= solution.error_estimates[0] <= 1e-6


@pytest.mark.slow
def test_a_large_complex_sylvester_equation_on_a_changed_clock():
    # With A, B and C scaled by 2t, X(t) is the solution of the constant equation at t².
    n, rng = 130, np.random.default_rng(0)
    A, B, C = chain(n, 20) + 1j * sp.eye_array(n), np.array([[-1, 1j], [0, -2]]), np.ones((n, 2))
    M, X0 = sp.eye_array(n) + 0.2j * sp.eye_array(n, k=1), np.outer(np.ones(n), rng.random(2))
    equation = pdle.Sylvester(
        lambda t: 2 * t * A, lambda t: 2 * t * B, lambda t: 2 * t * C, M=M, X0=X0
    )
    solution = pdle.solve(equation, [0, 0.7], tol=1e-5)
    dense = A.toarray(), B, C
    assert_promise(
        solution, lambda t: kronecker(*dense, t**2, M=M.toarray(), X0=X0), X0, "projection"
    )


@pytest.mark.slow
def test_a_residual_in_a_small_unit_still_counts():
    # State 0 is driven through a chain of states in the unit 1e-12, which two columns cannot hold.
    A = sp.block_diag([[[-1.0]], chain(129) / 129], "lil")
    A[0, 4], b = 1e12, np.r_[1, 1e-12, np.zeros(128)]

    def stop(progress):
        if progress.estimate < np.inf:
            raise TimeoutError(progress.estimate)

    with pytest.raises(TimeoutError) as stopped:
        pdle.solve(pdle.Lyapunov(lambda t: A.tocsr(), B=b), 1.0, tol=1e-4, monitor=stop)
    assert stopped.value.args[0] > 1e-2


@pytest.mark.parametrize("is_pulse", [False, True])
def test_the_slow_modes_of_a_point_load_outlast_it(is_pulse):
    # On the span of the load alone, X would fade like exp(-6760 t), and the residual with it.
    A, b = 13 * chain(130), np.eye(130)[65]
    rates, U = np.linalg.eigh(A.toarray())
    sums, load = rates[:, None] + rates, np.outer(U[65], U[65])
    if is_pulse:
        X0, core = None, load * np.exp(0.9 * sums) * np.expm1(0.1 * sums) / sums
        equation = pdle.Lyapunov(lambda t: A, B=lambda t: b * (t < 0.1))
    else:
        X0, core = np.outer(b, b), load * np.exp(sums)
        equation = pdle.Lyapunov(lambda t: A, X0=X0)
    assert_promise(pdle.solve(equation, 1.0, tol=1e-4), lambda _: U @ core @ U.T, X0, "projection")


def test_a_source_that_is_always_zero():
    solution = pdle.solve(pdle.Lyapunov(chain(130), B=lambda t: np.zeros(130)), [0, 1])
    assert solution(1).norm() == 0


@pytest.mark.slow(but=["130"])
@pytest.mark.parametrize("n", [2, 130])
def test_a_run_resumes_from_its_checkpoint(shared_tmp, n):
    path, calls = shared_tmp / "run.h5", []

    def equation():
        b = np.eye(n)[0]
        return pdle.Lyapunov(lambda t: -2 * sp.eye_array(n), B=lambda t: b * (1 < t < 1.001))

    def interrupt(progress):
        calls.append(progress)
        if n > 2 or len(calls) == 3:
            raise TimeoutError

    times = [1, 1.001, 2]
    with pytest.raises(TimeoutError):
        pdle.solve(equation(), times, monitor=interrupt, checkpoint=path, checkpoint_every=0)
    assert path.exists()
    resumed, fresh = pdle.solve(equation(), times, checkpoint=path), pdle.solve(equation(), times)
    assert resumed(2).trace() == pytest.approx(-np.expm1(-0.004) / 4 * np.exp(-4 * 0.999), rel=1e-8)
    assert resumed.report.steps < fresh.report.steps
    assert not path.exists()


@pytest.mark.parametrize("every", [-1, np.nan, "often"])
def test_a_bad_interval_between_checkpoints_is_refused(every):
    with pytest.raises(pdle.InputError, match="checkpoint_every"):
        pdle.solve(pdle.Lyapunov([[-1]], B=[1]), 1, checkpoint_every=every)
