"""Riccati equations by projection, against the Hamiltonian's exponential and real data."""

import json
import math

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hamiltonian import error, riccati, rod, standard

import pdle
from pdle.krylov.riccati.projection import RiccatiProjection
from pdle.krylov.riccati.readings import Readings
from pdle.pencils.structures import solvable_pencil
from pdle.runtime.tracker import Tracker

N = 130


@pytest.fixture(autouse=True)
def never_whole(monkeypatch):
    for limit in (
        "krylov.riccati.solve.WHOLE_IS_FASTER",
        "krylov.riccati.solve.MOST_UNKNOWNS",
        "algebraic.riccati.WHOLE_IS_FASTER",
    ):
        monkeypatch.setattr(f"pdle.{limit}", 0)


def beside(A, block):
    return sp.block_diag([A, np.array(block, ndmin=2)], format="csr")


@pytest.mark.parallel(only=["unstable"])
@pytest.mark.slow(but=["symmetric", "unstable"])
@pytest.mark.parametrize(
    ("model", "R"),
    [
        pytest.param({"drift": 0.0}, 1.0, id="symmetric"),
        pytest.param({"drift": 0.0, "growth": 4.0}, 1.0, id="symmetric unstable"),
        pytest.param({"growth": 4.0}, np.array([[2, 0.5], [0.5, 0.3]]), id="unstable"),
        pytest.param({"dtype": complex}, 1.0, id="complex"),
        pytest.param({}, 1e-2, id="cheap"),
        pytest.param({}, np.diag([1.0, -1e4]), id="indefinite"),
    ],
)
def test_the_promise_holds_at_and_between_the_times(model, R):
    A, M, B, C = rod(N, **model)
    Z = np.cos(np.arange(N))[:, None]
    equation = pdle.Riccati(A, B=B, C=C, R=R, M=M, X0=pdle.LowRank(Z))
    solution = pdle.solve(equation, [0.0, 4.0, math.inf], tol=1e-7)
    exact, X0 = standard(A, C, B @ B.conj().T, R, M), Z @ Z.T
    assert solution.report.dimension < N
    for t in (0.0, 0.3, 4.0, math.inf):
        assert error(solution(t), riccati(*exact, t, X0), X0.trace()) < 1e-7


@pytest.mark.parametrize("rate", [1.0, 3.0])
def test_a_round_rate_of_growth_at_a_round_time(rate):
    A, b = sp.diags_array(np.r_[rate, -np.arange(1.0, N)]), np.ones((N, 1))
    solution = pdle.solve(pdle.Riccati(A, B=b, C=b.T), 1.0, tol=1e-7)
    exact = riccati(*standard(A, b.T, b @ b.T, 1.0, sp.eye_array(N)), 1.0, np.zeros((N, N)))
    assert error(solution(1.0), exact) < 1e-7


@pytest.mark.parallel
def test_an_unstable_mode_that_the_source_misses_is_stabilised():
    A, M, B, C = rod(N)
    A, M = beside(A, [[0.5, 3], [-3, 0.5]]), beside(M, np.eye(2))
    B, C = np.pad(B, ((0, 2), (0, 0))), np.pad(C, ((0, 0), (0, 2)), constant_values=1)
    equation = pdle.Riccati(A, B=B, C=C, M=M)
    X = pdle.solve_algebraic(equation, tol=1e-10)
    assert equation.residual(X) <= 1e-10
    assert error(X, riccati(*standard(A, C, B @ B.T, None, M), math.inf)) < 1e-9


@pytest.mark.slow
def test_an_unstable_equation_without_any_source():
    A, M, _, C = rod(N, growth=4.0)
    X = pdle.solve(pdle.Riccati(A, C=C, M=M), math.inf)(math.inf)
    assert error(X, riccati(*standard(A, C, np.zeros((N, N)), None, M), math.inf)) < 1e-8
    assert pdle.solve(pdle.Riccati(rod(N)[0], C=C), math.inf)(math.inf).norm() == 0


@pytest.mark.slow(but=["unseen"])
@pytest.mark.parametrize(
    ("rate", "b", "c", "message"),
    [
        pytest.param(0.5, 1, 0, r"0\.5 ± 3i cannot be stabilised", id="unseen"),
        pytest.param(0.0, 0, 1, "0 ± 3i is undamped", id="undriven"),
    ],
)
def test_a_mode_that_cannot_be_stabilised_is_named(rate, b, c, message):
    A, _, B, C = rod(N)
    B = np.pad(B, ((0, 2), (0, 0)), constant_values=b)
    C = np.pad(C, ((0, 0), (0, 2)), constant_values=c)
    with pytest.raises(pdle.InputError, match=message):
        pdle.solve(pdle.Riccati(beside(A, [[rate, 3], [-3, rate]]), B=B, C=C), math.inf)


@pytest.fixture
def measuring(monkeypatch):
    """Let the readings be measured as they are for a large space."""
    monkeypatch.setattr("pdle.krylov.riccati.projection.PRICE", 0.1)


@pytest.mark.slow(but=["inf"])
@pytest.mark.parametrize("t", [1e7, math.inf], ids=["long", "inf"])
@pytest.mark.usefixtures("measuring")
def test_a_weakly_fed_lightly_damped_mode_is_not_overlooked(t):
    A, _, B, C = rod(N, drift=0.0)
    g, weak = 1e-7, 1e-4
    B, C = np.vstack([B[:, :1], [[weak], [0]]]), np.pad(C, ((0, 0), (0, 2)))
    equation = pdle.Riccati(beside(A, [[-g, 2], [-2, -g]]), B=B, C=C * 1e-3)
    X = pdle.solve(equation, t, tol=1e-4)(t)
    exact = weak**2 * -math.expm1(-2 * g * t) / (2 * g)  # the sensors hardly lessen it
    assert abs(np.asarray(X.diagonal())[-2:].sum() - exact) < 2e-4 * X.norm() < exact / 2


@pytest.mark.parallel
@pytest.mark.parametrize("dtype", [float, complex])
def test_sweeps_measure_the_energy_of_a_motion(dtype, monkeypatch):
    monkeypatch.setattr("pdle.krylov.riccati.readings.PROBES", 200)
    monkeypatch.setattr("pdle.krylov.riccati.readings.MARGIN", 1.0)
    A, M, B, C = rod(30, dtype=dtype)
    equation = pdle.Riccati(A, B=B[:, :1], C=C[:1], M=M)
    side = equation.sides[0]
    with solvable_pencil(side.A, side.M, "pdle_", Tracker(equation.comm)) as pencil:
        projection = RiccatiProjection(equation, pencil, np.array([math.inf]))
        projection.seed()
        readings = Readings(projection.space, equation.measured.local, None, math.inf)
        readings.sweep(8)
        seen, _, rest = (np.linalg.norm(sketch.Mb) for sketch in readings.sketches())
    F, Q, _ = standard(A, C, B[:, :1] @ B[:, :1].conj().T, None, M)
    energy = (C[0] @ scipy.linalg.solve_continuous_lyapunov(F, -Q) @ C[0].conj()).real
    assert seen * readings.beyond.sizes[0] == pytest.approx(math.sqrt(energy), rel=0.2)
    assert rest < 1e-4 * seen


@pytest.mark.slow(but=["1e-06-inf"])
@pytest.mark.parametrize(("r", "t"), [(1, 2.0), (1, math.inf), (1e-4, 0.5), (1e-6, math.inf)])
@pytest.mark.usefixtures("measuring")
def test_the_estimate_covers_the_errors_of_x_and_of_the_gain(r, t):
    A, M, B, C = rod(N, growth=3.0)
    regulator = pdle.lqr(pdle.Model(A, B, C, M=M), t, R=r, tol=1e-3)
    X = riccati(*standard(A.T, B.T, C.T @ C, r, M.T), t)
    errors = error(regulator.solution(t), X), error(regulator.gain(), B.T @ X @ M / r)
    assert max(errors) < regulator.solution.error_estimates[-1]
    assert regulator.solution.report.dimension < N


@pytest.mark.slow
@pytest.mark.parametrize("t", [6.0, math.inf])
def test_a_structure_that_flutters_is_stabilised(t):
    A, M, B, C = rod(N // 2, drift=0.0)
    D = M - A / 2 - sp.diags_array(4.0 * (np.arange(N // 2) == 20))
    model = pdle.Model.second_order(M, D, -A, B, Cq=C)
    F, E = model.A.whole().toarray(), model.M.whole().toarray()
    B, C = np.asarray(model.B), np.asarray(model.C)
    assert scipy.linalg.eigvals(F, E).real.max() > 0.5
    kalman = pdle.kalman(model, t, tol=1e-6)
    X = riccati(*standard(F, C, B @ B.T, None, E), t)
    assert error(kalman.covariance(), X) < 1e-6
    assert error(kalman.gain(), E @ X @ C.T) < 1e-6


@pytest.mark.slow
def test_an_escape_is_named():
    (A, _, B, _), C = rod(N, drift=0.0), np.eye(N + 1)[-1]
    equation = pdle.Riccati(beside(A, 0.0), B=beside(sp.csr_array(B), 1.0), C=C, R=-1)
    with pytest.raises(pdle.ConvergenceError, match=r"escapes to infinity at t = 1\.570796"):
        pdle.solve(equation, 4.0)


@pytest.mark.slow
@pytest.mark.parallel
def test_a_run_resumes_from_its_checkpoint_and_no_other_does(shared_tmp):
    A, M, B, C = rod(N, growth=4.0)
    equation, path, seen = pdle.Riccati(A, B=B, C=C, M=M), shared_tmp / "run.h5", []

    def stop(progress):
        seen.append(progress.dimension)
        if len(seen) == 3:
            raise TimeoutError

    with pytest.raises(TimeoutError):
        pdle.solve(equation, 4.0, monitor=stop, checkpoint=path, checkpoint_every=0)
    with pytest.raises(pdle.InputError, match="checkpoint"):
        pdle.solve(pdle.Riccati(A, B=B, C=C, M=M, R=2), 4.0, checkpoint=path)
    solution = pdle.solve(equation, 4.0, monitor=stop, checkpoint=path)
    assert seen[3] >= seen[2] > seen[0]
    solution.save(shared_tmp / "X.h5")
    X = pdle.load(shared_tmp / "X.h5")(4.0)
    assert error(X, riccati(*standard(A, C, B @ B.T, None, M), 4.0)) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("r", [1, 1e-4])
@pytest.mark.parametrize("n", [1357, 5177, 20209])
def test_the_steel_profile(data, n, r):
    expected = json.loads((data / "steel" / "riccati.json").read_text())
    model, times = pdle.load_model(data / "steel" / f"rail_{n}.mat"), expected["times"]
    B, C, M = np.asarray(model.B), np.asarray(model.C), model.M.whole()
    solution = pdle.solve(pdle.Riccati(model.A, B=C.T, C=B.T, R=r, M=M), [*map(float, times)])
    values, exact = [*map(solution, solution.times)], expected[f"rail_{n}"][f"R={r:g}"]
    assert [X.trace() for X in values] == pytest.approx(exact["trace"], rel=1e-7)
    gains = [np.linalg.norm(M @ np.asarray(X @ B)) / r for X in values]
    assert gains == pytest.approx(exact["gain"], rel=1e-7)
