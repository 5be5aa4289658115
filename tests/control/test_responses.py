"""The three responses, against dense matrices and closed forms."""

import descriptors
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from samples import drift, heat, random
from statespace import ModalModel, ordinary, random_model
from structures import chain

import pdle


def sparse(n, matrices, is_complex=False):
    A, M, _ = matrices
    B, C = random(1, n, 2, is_complex=is_complex), random(2, 3, n, is_complex=is_complex)
    return pdle.Model(A, B, C, np.ones((3, 2)), M=M)


def structure(n, kind, frequency=1.0):
    ends = np.eye(n)[[-1, n // 2]]
    return pdle.Model.second_order(*chain(n, kind, frequency), B=ends[0], Cq=ends)


MODELS = {
    "small": lambda: random_model(1, kind=complex),
    "two unknowns": lambda: random_model(2, n=2),
    "unstable": lambda: random_model(3, shift=0.5),
    "small index 1": lambda: descriptors.model("index 1", 9),
    "small Stokes": lambda: descriptors.model("complex Stokes", 9),
    "small structure": lambda: structure(5, "nonsymmetric"),
    "heat": lambda: sparse(240, heat(240)),
    "drift": lambda: sparse(240, drift(240)),
    "complex": lambda: sparse(240, drift(240, True), True),
    "feedback": lambda: sparse(240, heat(240)).feedback(random(3, 2, 240) / 2000),
    "index 1": lambda: descriptors.model("index 1", 240),
    "Stokes": lambda: descriptors.model("symmetric Stokes", 240),
    "structure": lambda: structure(120, "dashpots"),
    "fast structure": lambda: structure(120, "rayleigh", 1e4),
}
QUICK = ["small", "two unknowns", "small index 1", "small structure"]


def assert_within(found, exact, tol=1e-8):
    errors, sizes = (np.linalg.norm(X, 2, axis=(1, 2)) for X in (found - exact, exact))
    assert found.shape == exact.shape and errors.max() <= tol * sizes.max()


def factorizations(monkeypatch):
    """Return a list that collects the frequencies that are solved at."""
    from pdle.control import frequency

    solutions, shifts = frequency._solutions, []
    monkeypatch.setattr(
        frequency, "_solutions", lambda *given: shifts.extend(given[1]) or solutions(*given)
    )
    return shifts


@pytest.mark.slow(but=QUICK)
@pytest.mark.parallel(only=["two unknowns"])
@pytest.mark.parametrize("name", MODELS)
def test_the_responses_are_those_of_the_dense_matrices(name):
    model, unit = MODELS[name](), 1e4 if "fast" in name else 1.0
    F, b, C, D = ordinary(model)
    n, m = b.shape
    omega = unit * np.r_[3.0, 0, -2, np.geomspace(1e-2, 1e3, 60 if n > 100 else 3), 3]
    exact = np.array([C @ np.linalg.solve(1j * w * np.eye(n) - F, b) + D for w in omega])
    assert_within(model.frequency_response(omega), exact)
    times, joined = np.array([2, 0, 0.01, 0.5]) / unit, np.block([[F, b], [np.zeros((m, n + m))]])
    flows = np.array([scipy.linalg.expm(t * joined) for t in times])
    impulse, step = model.impulse_response(times), model.step_response(times)
    assert impulse.dtype == step.dtype == np.result_type(F, b, C)
    assert_within(impulse, C @ flows[:, :n, :n] @ b)
    assert_within(step, C @ flows[:, :n, n:] + D)


@pytest.mark.slow(but=["drift"])
@pytest.mark.parametrize("name", [name for name in MODELS if name != "unstable"])
def test_a_step_response_ends_at_the_static_gain(name):
    model = MODELS[name]()
    F, b, C, D = ordinary(model)
    assert_within(model.step_response([0, np.inf]), np.array([D, D - C @ np.linalg.solve(F, b)]))


@pytest.mark.slow
@pytest.mark.parametrize("matrices", [heat, drift])
@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_the_end_of_a_step_response_knows_no_unit_of_time(matrices, unit):
    (A, M, _), b = matrices(240), np.ones(240)
    gain = pdle.Model(A, b, b, M=M * unit).step_response(np.inf).item()
    assert gain == pytest.approx(-b @ np.linalg.solve(A.toarray(), b), rel=1e-8)


@pytest.mark.parametrize("n", [2, 240])
def test_a_step_response_without_an_end_is_refused_with_the_eigenvalue(n):
    model = ModalModel(np.r_[2, -np.arange(1.0, n)], np.ones(n), np.ones(n)).model
    with pytest.raises(pdle.InputError, match=r"\(A, M\) has an eigenvalue with real part near 2"):
        model.step_response(np.inf)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["heat", "drift", "index 1", "Stokes", "feedback"])
def test_many_frequencies_take_few_factorisations(name, monkeypatch):
    shifts, seen = factorizations(monkeypatch), []
    MODELS[name]().frequency_response(np.geomspace(1e-2, 1e3, 300), monitor=seen.append)
    assert len(shifts) <= 300 / 2 and seen


@pytest.mark.slow
@pytest.mark.parametrize("damping", [1e-9, -1e-9])
def test_a_faint_resonance_between_the_solved_frequencies_is_found(damping):
    (A, M, _), b, omega = heat(240), random(0, 240), np.geomspace(1e-2, 1e2, 41)
    w, faint = omega[23], 1e-6
    A, M = sp.block_diag([A, [[-damping, w], [-w, -damping]]]), sp.block_diag([M, np.eye(2)])
    both = pdle.Model(A, np.r_[b, faint, 0], np.r_[b, faint, 0], M=M).frequency_response(omega)
    rod = b @ np.linalg.solve((1j * w * M - A).toarray()[:240, :240], b)
    assert both[23, 0, 0] - rod == pytest.approx(faint**2 / damping / 2, rel=1e-2)


@pytest.mark.slow
def test_a_late_impulse_response_keeps_its_own_digits():
    poles, times = -np.geomspace(1, 1e4, 240), np.array([30.0, 31.0])
    model = ModalModel(poles, np.ones(240), np.ones(240)).model
    assert_within(
        model.impulse_response(times), np.exp(np.outer(times, poles)).sum(1)[:, None, None]
    )


@pytest.mark.slow
@pytest.mark.parametrize("matrices", [heat, drift])
def test_a_response_that_has_not_arrived_is_refused(matrices):
    A, M, _ = matrices(240)
    model = pdle.Model(A, np.eye(240)[0], np.eye(240)[-1], M=M)
    with pytest.raises(pdle.ConvergenceError, match="too faint") as caught:
        model.step_response(1e-2 / abs(A).max())
    assert abs(caught.value.solution) < 1e-9


def test_a_lag_has_its_closed_forms():
    lag, t = pdle.Model([[-2.0]], [3.0], [1.0], 5.0), np.array([0, 0.5, np.inf])
    assert lag.step_response(t)[:, 0, 0] == pytest.approx(5 - 1.5 * np.expm1(-2 * t))
    assert lag.step_response(0) == 5 and lag.impulse_response(0) == 3
    reduced = pdle.balanced_truncation(lag, order=1)
    assert reduced.step_response(t) == pytest.approx(lag.step_response(t))
    assert reduced.impulse_response(0.5) == pytest.approx(3 / np.e)
    assert reduced.frequency_response(2) == pytest.approx(5 + 3 / (2 + 2j))


@pytest.mark.parametrize("stiffness", [1.0, 2.0])
def test_a_frequency_at_a_pole_is_refused(stiffness):
    spring = pdle.Model([[0, 1], [-stiffness, 0]], [0, 1], [1, 0])
    with pytest.raises(pdle.ConvergenceError, match="pole") as caught:
        spring.frequency_response([0, np.sqrt(stiffness)])
    assert caught.value.solution[0] == pytest.approx(1 / stiffness)
    with pytest.raises(pdle.InputError, match="steady state"):
        spring.step_response(np.inf)


def test_bad_arguments_are_refused():
    model = random_model(0)
    for call, cause in [
        (lambda: model.frequency_response([1j]), "real number"),
        (lambda: model.frequency_response([]), "flat list"),
        (lambda: model.frequency_response(np.inf), "feedthrough"),
        (lambda: model.step_response([np.nan]), "NaN"),
        (lambda: model.step_response(-1), "negative"),
        (lambda: model.impulse_response(np.inf), "only a step"),
        (lambda: model.impulse_response(1, tol=0), "between 0 and 1"),
        (lambda: pdle.Model([[-1]], [1]).step_response(1), "give it C"),
    ]:
        with pytest.raises(pdle.InputError, match=cause):
            call()


@pytest.mark.slow(but=["0"])
@pytest.mark.parametrize("seed", range(6))
def test_a_projection_keeps_tol_among_random_resonances(seed):
    rng, n = np.random.default_rng(seed), 150
    poles = -np.geomspace(1, 1e3, n) + 0j
    peaks = rng.uniform(-30, 30, 8)
    poles[:8] = 1j * peaks + rng.choice([-1, 1], 8) * 10 ** rng.uniform(-5, 0, 8)
    b, c = rng.standard_normal((2, n))
    b[:8], c[:8] = 10 ** rng.uniform(-5, 0, (2, 8))
    omega, tol = np.r_[np.linspace(-40, 40, 60), peaks], 10 ** rng.uniform(-8, -2)
    exact = (b * c / (1j * omega[:, None] - poles)).sum(axis=1)[:, None, None]
    assert_within(ModalModel(poles, b, c).model.frequency_response(omega, tol=tol), exact, tol)
