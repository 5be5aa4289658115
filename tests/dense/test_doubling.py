"""Scaling and doubling, against the Kronecker form and closed forms."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import kronecker, relative_error
from samples import random

from pdle.dense.doubling import Doubling, remembered

pytestmark = pytest.mark.serial


@given(st.integers(1, 6), st.integers(1, 6), st.booleans(), st.floats(1e-30, 3))
def test_agrees_with_the_kronecker_form(n, m, is_complex, t):
    shapes = (n, n), (m, m), (n, m), (n, m)
    A, B, C, D = (random(i, *shape, is_complex=is_complex) for i, shape in enumerate(shapes))
    assert relative_error(Doubling(A, B, C, D).at(t), kronecker(A, B, C, t, X0=D), D) < 1e-12


@given(st.integers(1, 5), st.booleans(), st.integers(-8, -2))
def test_going_on_from_known_times_agrees_with_the_kronecker_form(n, has_start, power):
    A, B, C, D = (random(i, n, n) for i in range(4))
    at = remembered(Doubling(A, B, C), start := D if has_start else None)
    for t in 2.0**power * np.arange(1, 12):
        assert relative_error(at(t), kronecker(A, B, C, t, X0=start), D) < 1e-12


@pytest.mark.parametrize("h", [2.0**-30, 2.0**-3, 1.0, 4.0])
def test_an_exponential_is_that_of_its_side_or_is_withheld(h):
    flow = Doubling(np.array([[100.0]]), np.array([[-101.0]]), np.ones((1, 1)))
    found = flow.exponential(1, h)
    # Below the first step there is none, and past e^92 apart the two sides are rescaled.
    assert (found is not None) == (h == 2.0**-3)
    assert found is None or found.times(np.eye(1)).item() == pytest.approx(math.exp(-101 * h))


def test_one_side_may_overflow_while_the_other_decays():
    flow = Doubling(np.array([[1000.0]]), np.array([[-1001.0]]), np.ones((1, 1)))
    assert flow.at(5.0).item() == pytest.approx(-math.expm1(-5), rel=1e-11)
    assert flow.at(math.inf).item() == pytest.approx(1, rel=1e-11)


@pytest.mark.parametrize(("rate", "t"), [(1.0, 1e4), (1.0, math.inf), (0.0, math.inf)])
def test_no_finite_answer_where_there_is_none(rate, t):
    assert not np.isfinite(Doubling(np.array([[rate]]), None, np.ones((1, 1))).at(t)).any()


def test_a_long_chain_keeps_its_deep_entries_in_either_memory_order():
    A, C = np.asfortranarray(np.eye(36, k=-1)), np.diag(np.eye(36)[0])
    exact = 1e-3**21 / (21 * math.factorial(10) ** 2)
    assert Doubling(A, None, C).at(1e-3)[10, 10] == pytest.approx(exact, rel=1e-12, abs=0)
