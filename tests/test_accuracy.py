"""A quick part of the accuracy study; benchmarks/accuracy.py runs all of it."""

import math
from dataclasses import replace

import numpy as np
import pytest
from study.problems import draw
from study.references import norm, reference
from study.trial import attempt

import pdle

SMALL = [f"{kind}{number}" for kind in "LS" for number in range(96) if number % 8 in (0, 3)]
PROJECTED = ["L5", "L6", "L10", "L12", "L17", "L22", "L28", "L29", "L33", "L36"]


@pytest.mark.slow(but=[*SMALL[::3], "L12", "L22", "L33", "L36"])
@pytest.mark.parametrize("name", SMALL + PROJECTED)
def test_a_random_problem_keeps_the_promise_or_is_out_of_reach(name):
    trial = attempt(draw(name))
    assert not trial.is_miss, trial
    assert not (trial.refusal and trial.is_within_reach), trial
    assert trial.is_projected or name not in PROJECTED


@pytest.mark.slow(but=["R2", "R5", "R8"])
@pytest.mark.parametrize("name", [f"R{number}" for number in range(24) if number % 4 < 3])
def test_a_random_riccati_problem_keeps_the_promise(name):
    trial = attempt(draw(name))
    assert not trial.is_miss and not trial.refusal, trial


@pytest.mark.slow
@pytest.mark.serial
def test_the_references_for_structured_problems_agree_with_the_general_one():
    problems = [p for p in map(draw, SMALL) if p.loads or (p.left.blocks and p.right.blocks)]
    assert len(problems) >= 10
    for problem in problems:
        general, structured = reference(problem), reference(replace(problem, size="big"))
        rounded = reference(problem, rounded=True)
        for t in problem.times:
            X = general(t)
            scale = max(norm(X), norm(general(0.0)) if t < math.inf else 0.0)
            allowed = 3e-14 * scale + 4 * norm(rounded(t) - X)
            assert norm(structured(t) @ np.eye(X.shape[1]) - X) <= allowed, problem


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "tol"),
    [("L193", 5e-12), ("L85", 1e-9), ("L569", 1e-11)],
    ids=[
        "the space stops while other times are far off",
        "one estimate is small by luck",
        "H is far from normal",
    ],
)
def test_rounding_errors_near_tol_are_not_overlooked(name, tol):
    trial = attempt(replace(draw(name), tol=tol, between=[]))
    assert not trial.is_miss, trial


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["L47", "H279", "L335", "L407", "L567", "L751", "S111", "H343", "S95"],
    ids=[
        "rounding in a growing mode looks like truncation",
        "the bound stalls",
        "a short horizon hides the residual from g",
        "rounding makes a slow Ritz value positive",
        "only a second projection shows how little rounding does",
        "a residual that starts in the last cell is no stall",
        "new columns would inherit rounding errors",
        "a fast locked mode would blur the rates of slow ones",
        "a step against rounding would spoil a steady state that will do",
    ],
)
def test_a_large_problem_is_not_refused(name):
    trial = attempt(draw(name))
    assert not (trial.refusal or trial.is_miss or trial.is_underestimated), trial


@pytest.mark.slow
def test_rounding_that_new_columns_may_inherit_at_first_sets_no_floor():
    trial = attempt(replace(draw("S111"), tol=4e-10, between=[]))  # uncorrected, they leave 9e-10
    assert not (trial.refusal or trial.is_miss or trial.is_underestimated), trial


@pytest.mark.slow
def test_a_second_projection_that_fails_leaves_the_first_result(monkeypatch):
    attempts = []

    def fail(*_, **__):
        attempts.append(1)
        raise pdle.ConvergenceError("an iterative solve has failed")

    monkeypatch.setattr("pdle.methods.repetition.DifferentialProjection", fail)
    monkeypatch.setattr("pdle.krylov.rounding.SAFETY", 300.0)  # refused however the ranks round
    problem = draw("L567")
    trial = attempt(replace(problem, tol=problem.tol / 2))
    assert attempts
    assert "rounding errors" in trial.refusal and max(trial.errors) < problem.tol


@pytest.mark.slow(but=["D0", "D1", "Q22"])
@pytest.mark.parametrize(
    "name", [*(f"D{number}" for number in (0, 1, 4, 5, 7, 8, 9, 14, 15, 20)), "Q8", "Q22", "Q33"]
)
def test_a_problem_with_constraints_keeps_the_promise(name):
    trial = attempt(draw(name))
    assert not trial.refusal and not trial.is_miss, trial
