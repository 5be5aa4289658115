"""Solving one problem, and holding the answer against the promise."""

import math
import time
from dataclasses import dataclass, field

import numpy as np

import pdle
from study.problems import Problem
from study.references import factored, norm, reference


@dataclass
class Trial:
    """The true `errors` at the requested times, and those `between`, where None is a refusal.

    `change` is what rounding A does to X, on the scale of tol; only a refusal needs it.
    """

    problem: Problem
    seconds: float
    refusal: str | None
    report: object = None
    estimates: list[float] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)
    between: list[float | None] = field(default_factory=list)
    change: float = math.nan

    @property
    def is_miss(self):
        """Whether an answer that broke the promise was given in silence."""
        errors = [*self.errors, *(error for error in self.between if error is not None)]
        return not self.refusal and not all(error <= self.problem.tol for error in errors)

    @property
    def is_within_reach(self):
        """Whether tol is at least 100 times the change in X that rounding A causes."""
        return self.problem.tol >= 100 * self.change

    @property
    def is_projected(self):
        """Whether the answer comes from a proper subspace."""
        report = self.report
        return (
            bool(report) and report.method != "dense" and report.dimension < max(self.problem.shape)
        )


def attempt(problem, method=None, cache=None, sensitivity=False):
    """Solve a problem by its own method, or by another one, and measure the errors. Collective."""
    started, refusal, method = time.process_time(), None, method or problem.method
    try:
        solution = pdle.solve(problem.equation(), problem.times, method, tol=problem.tol)
    except pdle.Error as error:
        refusal, solution = f"{type(error).__name__}: {error}", getattr(error, "solution", None)
    trial = Trial(problem, time.process_time() - started, refusal)
    exact = reference(problem, cache)
    shaken = reference(problem, cache, rounded=True) if refusal or sensitivity else None
    changes = []
    for t in problem.times:
        X = exact(t)
        scale = max(norm(X), _floor(problem, method, t))
        if shaken:
            changes.append(norm(shaken(t) - X) / scale)
        if solution:
            trial.errors.append(_distance(solution, t, X) / scale)
    trial.change = max(changes, default=math.nan)
    if solution:
        trial.report, trial.estimates = solution.report, list(solution.error_estimates)
    for t in problem.between if not refusal and method in (None, "galerkin", "dense") else ():
        X = exact(t)
        distance = _distance(solution, t, X)
        scale = max(norm(X), _floor(problem, method, t))
        trial.between.append(None if distance == math.inf else distance / scale)
    return trial


def _floor(problem, method, t):
    """Return ‖X0‖, or zero where the promise is against ‖X(t)‖ alone."""
    semidefinite = problem.is_lyapunov and problem.source and min(problem.source[1]) > 0
    if not problem.initial or (semidefinite and (method == "dense" or t == math.inf)):
        return 0.0
    F, weights, G = problem.initial
    return norm(np.linalg.qr(F).R * weights @ np.linalg.qr(G).R.conj().T)


def _distance(solution, t, exact):
    """Return ‖X̂(t) − X(t)‖₂, or infinity if pdle declines to give X̂(t)."""
    try:
        X = solution(t)
    except pdle.ConvergenceError:
        return math.inf
    if isinstance(exact, np.ndarray):
        return norm(X.dense() - exact)
    return norm(factored(np.asarray(X.left), X.core, np.asarray(X.right)) - exact)
