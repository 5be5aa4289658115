"""Modes that the data barely excite, and that still make up a part of X."""

from math import comb, expm1, inf

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import pdle


def plate(N=56):
    """Return the five-point Laplacian on the unit square, and a heater of length one."""
    T = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(N, N)) * (N + 1) ** 2
    x = np.arange(1, N + 1) / (N + 1)
    b = np.outer(abs(x - 0.3) < 0.15, abs(x - 0.6) < 0.2).ravel()
    return sp.kronsum(T, T), b / np.sqrt(b.sum())


def beside_the_plate(omega, g, share, N=56):
    A, b = plate(N)
    return sp.block_diag([A, [[-g, omega], [-omega, -g]]], "csc"), np.r_[b, share, 0]


def variances(X):
    return np.asarray(X.diagonal())


@pytest.mark.parallel(only=["300-0.015-0.01-100-0.01"])
@pytest.mark.parametrize(
    "omega, g, share, t, tol", [(3000, 1.5e-3, 1e-5, inf, 1e-8), (300, 0.015, 0.01, 100, 1e-2)]
)
def test_a_weakly_fed_oscillator_beside_a_plate(omega, g, share, t, tol):
    A, b = beside_the_plate(omega, g, share)
    solution = pdle.solve(pdle.Lyapunov(A, B=b), t, tol=tol)
    exact, X = -(share**2) * expm1(-2 * g * t) / (2 * g), solution(t)
    assert variances(X)[-2:].sum() == pytest.approx(exact, abs=2 * tol * X.norm())
    assert solution.report.certified


def test_a_softly_hung_mass_on_a_damped_chain():
    K = sp.lil_array((151, 151))
    K[:150, :150] = sp.diags_array([-1, 2.1, -1], offsets=[-1, 0, 1], shape=(150, 150))
    K[70, 70], K[150, 150], K[70, 150], K[150, 70] = 2.101, 1.001, -1e-3, -1e-3
    D = sp.diags_array(np.r_[np.ones(150), 1e-7])
    A = sp.block_array([[None, sp.eye_array(151)], [-K, -D]])
    X = pdle.solve(pdle.Lyapunov(A, B=np.eye(302)[221]), inf, tol=1e-4)(inf)
    assert variances(X)[150] == pytest.approx(0.203078, abs=1e-4 * X.norm())


def test_the_bound_of_a_reduction_covers_a_resonance():
    A, b = beside_the_plate(3000, 1.5e-3, 1e-4)
    reduced = pdle.balanced_truncation(pdle.Model(A, b, b), order=8, tol=1e-6)
    full = b @ sp.linalg.spsolve(3000j * sp.eye_array(len(b), format="csc") - A, b)
    small = reduced.C @ np.linalg.solve(3000j * np.eye(8) - reduced.A, reduced.B)
    assert abs(full - small.item()) <= reduced.error_bound


@pytest.mark.slow(but=["-1"])
@pytest.mark.parametrize("column", [0, -1])
def test_a_slow_mode_counts_whichever_of_many_inputs_feeds_it(column):
    heaters = np.kron(np.eye(7), np.r_[0, 0, 0.5, 0.5, 0.5, 0.5, 0, 0][:, None])
    B = np.vstack([np.kron(heaters, heaters), np.zeros(49)])
    B[-1, column] = 1e-4
    A = sp.block_diag([plate()[0], [[-1e-7]]])
    X = pdle.solve(pdle.Lyapunov(A, B=B), inf, tol=1e-3)(inf)
    assert variances(X)[-1] == pytest.approx(0.05, abs=1e-3 * X.norm())


@pytest.mark.parallel(only=["pair"])
@pytest.mark.parametrize("mode", [[[2.0]], [[2.0, 300.0], [-300.0, 2.0]]], ids=["real", "pair"])
def test_a_growing_mode_keeps_its_digits_however_small_its_share(as_if_large, mode):
    stable, t = -sp.diags_array(np.geomspace(1, 1e4, 410)), 16.0
    B = np.r_[1e-13, np.zeros(len(mode) - 1), np.ones(410)]
    X = pdle.solve(pdle.Lyapunov(sp.block_diag([mode, stable]), B=B), t, tol=1e-6)(t)
    exact = 1e-26 * expm1(4 * t) / 4
    assert variances(X)[: len(mode)].sum() == pytest.approx(exact, abs=2e-6 * X.norm())


def test_a_mode_too_slow_for_rounding_to_tell_its_rate(as_if_large):
    rates, B = np.r_[1e-14, np.geomspace(1, 1e6, 300)], np.r_[1e-7, np.ones(300)]
    X = pdle.solve(pdle.Lyapunov(-sp.diags_array(rates), B=B), inf, tol=1e-8)(inf).dense()
    exact = np.outer(B, B) / np.add.outer(rates, rates)
    assert np.linalg.norm(X - exact, 2) <= 1e-8 * np.linalg.norm(exact, 2)


@settings(max_examples=10)
@given(
    frequency=st.sampled_from([0, 3, 300, 1e5]),
    damping=st.floats(-6, -1),
    weight=st.floats(-1, 2),
    place=st.sampled_from(["source", "X0", "right side"]),
)
def test_a_certified_estimate_is_never_below_the_error(
    as_if_large, monkeypatch, frequency, damping, weight, place
):
    monkeypatch.setattr("pdle.krylov.projection.WHOLE_SIDE", 0)
    tol, rate, times = 1e-4, 10.0**damping, [0.3, 1e3]
    hidden = -rate + 1j * frequency if frequency else -rate
    left = right = np.r_[hidden, -np.geomspace(1, 1e3, 60)]
    share = np.sqrt(tol * 10.0**weight * (1 if place == "X0" else max(rate, 1e-3)))
    G = (
        np.c_[np.r_[0, np.cos(np.arange(60))], np.r_[share, np.ones(60)]]
        / np.r_[1, [8] * 60][:, None]
    )
    A, term = sp.diags_array(left), pdle.LowRank(G)
    if place == "right side":
        left = np.r_[-rate, left[1:].real]
        equation = pdle.Sylvester(sp.diags_array(left), A.conj(), term)
    else:
        equation = pdle.Lyapunov(A, **{"X0" if place == "X0" else "Q": term})
    solution, sums = pdle.solve(equation, times, tol=tol), np.add.outer(left, right.conj())
    assert solution.report.certified
    for t, allowed in [*zip(times, solution.error_estimates, strict=True), (70.0, tol)]:
        exact = G @ G.T * (np.exp(t * sums) if place == "X0" else np.expm1(t * sums) / sums)
        scale = np.linalg.norm(G @ G.T if place == "X0" else exact, 2)
        assert np.linalg.norm(solution(t).dense() - exact, 2) <= max(allowed, 1e-12) * scale


@pytest.mark.parametrize("rate", [0.25, 0.75, 1.0, 3.0])
def test_a_round_rate_of_growth_at_a_round_time(rate):
    rates, b = np.r_[rate, -np.arange(1.0, 420) - 0.5], np.ones(420)
    sums, A = np.add.outer(rates, rates), sp.diags_array(rates)
    exact = np.expm1(sums) / sums
    for frequency in (0, 1j):  # it leaves X as it is, but A is no longer Hermitian
        equation = pdle.Lyapunov(A + frequency * sp.diags_array(b), B=b)
        X = pdle.solve(equation, 1.0, "galerkin")(1.0)
        assert np.linalg.norm(X.dense() - exact) <= 1e-8 * np.linalg.norm(exact)


def test_a_faint_resonance_beside_a_stiff_part_is_not_taken_for_rounding():
    rates, t, n = -1e-3 + 1j * np.array([1000, 1000.001]), 1e3, 300
    heat = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) * n**2
    b, sums = np.array([1, 1e-5]), np.add.outer(rates, rates.conj())
    equation = pdle.Lyapunov(sp.block_diag([np.diag(rates), heat]), B=np.r_[b, np.zeros(n)])
    exact = np.outer(b, b) * np.expm1(t * sums) / sums
    error = pdle.solve(equation, t)(t).dense()[:2, :2] - exact
    assert np.linalg.norm(error, 2) <= 1e-8 * np.linalg.norm(exact, 2)


@pytest.mark.slow
def test_a_growing_oscillator_is_found_among_many_that_are_not_excited():
    blocks = [[[-0.01, w], [-w, -0.01]] for w in np.geomspace(1, 1e3, 100)]
    blocks += [sp.diags_array(-np.geomspace(1, 1e3, 220)), [[0.3, 300], [-300, 0.3]]]
    equation = pdle.Lyapunov(sp.block_diag(blocks), B=np.r_[np.zeros(200), np.ones(220), 1e-9, 0])
    X = pdle.solve(equation, 100, tol=1e-3)(100)
    assert variances(X)[-2:].sum() == pytest.approx(1e-18 * expm1(60) / 0.6, rel=2e-3)


@pytest.mark.slow(but=["5-1-30"])
@pytest.mark.parametrize("length, g, coupling", [(5, 1, 30), (6, 3, 60), (4, 0.1, 10)])
def test_a_chain_of_oscillators_that_amplifies_a_faint_input(length, g, coupling):
    """A rotation hides the chain from balancing, and its frequency hides it from the poles."""
    chain = np.kron(np.eye(length), [[-g, 1e3], [-1e3, -g]]) + coupling * np.eye(2 * length, k=-2)
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal(chain.shape))[0]
    # The last oscillator's amplitude is (coupling · t)ᵈ e^{−gt} / d!.
    d = length - 1
    gain = comb(2 * d, d) * (coupling / (2 * g)) ** (2 * d) / (2 * g)
    A = sp.block_diag([Q @ chain @ Q.T, -sp.diags_array(np.geomspace(1, 100, 410))])
    B = np.r_[Q[:, 0] * np.sqrt(0.02 / gain), np.full(410, 0.05)]
    X = pdle.solve(pdle.Lyapunov(A, B=B), inf, tol=1e-2)(inf)
    last = Q[:, -2:].T @ X.dense()[: len(Q), : len(Q)] @ Q[:, -2:]
    assert last.trace() == pytest.approx(0.02, abs=2e-2 * X.norm())


def test_a_stable_chain_that_grows_until_the_horizon():
    """Each state passes on more than it loses, so xⱼ = e^{−t} (1.1 t)ʲ / j! for 80 states."""
    rates, links = np.r_[np.ones(80), np.linspace(2, 5, 220)], 1.1 * (np.arange(299) < 79)
    A, start = sp.diags_array([-rates, links], offsets=[0, -1]), np.eye(300, 1)
    X = pdle.solve(pdle.Lyapunov(A, X0=pdle.LowRank(start)), 60)(60)
    x = np.exp(-60) * np.cumprod(np.r_[1, 66 / np.arange(1, 80)])
    assert X.trace() == pytest.approx(x @ x, rel=1e-7)
