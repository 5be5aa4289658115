"""The runs that left the checkpoints in `methods/checkpoints_2`, and their exact solutions.

pdle 0.1.0 wrote those files, and they stand for the files that its users have. So neither they nor
their problems may change. With the release to be recorded first on the path,

    python tests/interrupted.py FOLDER

writes those that the folder lacks.
"""

import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from math import inf
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from boundaries import Square
from mpi4py import MPI
from oracles import Extended

import pdle

try:
    from pdle.runtime.checkpoint import Checkpoint, Stopped
except ModuleNotFoundError:  # in pdle 0.1.0
    from pdle.equations.checkpoint import Checkpoint, Stopped

TOL = 1e-6


@dataclass(frozen=True)
class Problem:
    """`make(comm)` is an equation, and `exact(t)` its X as an array."""

    make: Callable
    exact: Callable


def constant(A, B, C):
    """Return the solution of X' = A X + X B + C, X(0) = 0, by SciPy, as a function of t."""
    steady = cache(lambda: scipy.linalg.solve_sylvester(A, B, -C))

    @cache
    def exact(t):
        if t == inf:
            return steady()
        return steady() - scipy.linalg.expm(t * A) @ steady() @ scipy.linalg.expm(t * B)

    return exact


def gallery(name):
    """Return the controllability Gramian of a model of the gallery."""

    @cache
    def exact():
        model = pdle.load_model(name, comm=MPI.COMM_SELF)
        M = model.M.whole().toarray() if model.M is not None else np.eye(model.n)
        F, G = (np.linalg.solve(M, K) for K in (model.A.whole().toarray(), np.asarray(model.B)))
        return constant(F, F.T, G @ G.T)

    return Problem(
        lambda comm: pdle.load_model(name, comm=comm).controllability(), lambda t: exact()(t)
    )


def chain(n, below, diagonal, above):
    return sp.diags_array([below, diagonal, above], offsets=[-1, 0, 1], shape=(n, n))


def wave(n):
    return np.cos(np.arange(n)[:, None] / 7.0)


def lyapunov(A, B):
    return Problem(
        lambda comm: pdle.Lyapunov(A, B=B, comm=comm), constant(A.toarray(), A.toarray().T, B @ B.T)
    )


def sylvester(A, B):
    G, H = wave(A.shape[0]), wave(B.shape[0])
    return Problem(
        lambda comm: pdle.Sylvester(A, B, pdle.LowRank(G, np.eye(1), H, comm=comm), comm=comm),
        constant(A.toarray(), B.toarray(), G @ H.T),
    )


def graded(n):
    """Return a symmetric equation whose slow modes are lost in an eigendecomposition."""
    D = sp.diags_array(np.logspace(0, 6, n)[np.arange(n) * 37 % n])
    A, B = D @ chain(n, 1.0, -4.0, 1.0) @ D, wave(n)
    exact = cache(lambda t: Extended.lyapunov(A.toarray(), B @ B.T).at(t))
    return Problem(lambda comm: pdle.Lyapunov(A, B=B, comm=comm), exact)


def speeding(n, is_sylvester=False):
    """Return an equation that runs at the speed 2t."""
    A, G = chain(n, 9.0, -20.0, 11.0), wave(n)
    B, H = (np.array([[-1, 2j], [0, -3]]), np.ones((2, 1))) if is_sylvester else (A.T.toarray(), G)

    def make(comm):
        if is_sylvester:
            coefficients = (lambda t, K=K: 2 * t * K for K in (A, B, G @ H.T))
            return pdle.Sylvester(*coefficients, comm=comm)
        source = pdle.LowRank(G, comm=comm)
        return pdle.Lyapunov(lambda t: 2 * t * A, Q=lambda t: 2 * t * source, comm=comm)

    exact = constant(A.toarray().astype(B.dtype), B, G @ H.T)
    return Problem(make, lambda t: exact(t * t))


def bounded(k, penalty=None, dual=False):
    """Return a Gramian of a square whose edge has a penalty, or else rows of the identity."""
    square = Square(k, wind=0.0 if penalty else 5.0)
    A, M = (square.penalised(penalty), square.M) if penalty else square.enforced()
    B = square.B if penalty else square.B * square.free

    def make(comm):
        model = pdle.Model(A, B, square.B[None], M=M, comm=comm)
        return model.observability() if dual else model.controllability()

    return Problem(make, lambda t: square.gramian(t, dual))


def penalised_pair():
    """Return a Sylvester equation of two squares, with a penalty on the right one only."""
    left, right = Square(3), Square(15)
    (A, M), (B, N, H) = (left.A.toarray() - np.eye(9), left.M.toarray()), right.inner()
    F, G = np.linalg.solve(M, A), np.linalg.solve(N, B).T
    inner = constant(F, G, np.outer(np.linalg.solve(M, left.B), np.linalg.solve(N, H)))

    def make(comm):
        C = pdle.LowRank(left.B[:, None], np.eye(1), right.B[:, None], comm=comm)
        return pdle.Sylvester(A, right.penalised(1e30), C, M=M, N=right.M, comm=comm)

    return Problem(make, lambda t: inner(t) @ np.eye(225)[right.free])


def speeding_square(k):
    """Return an equation with Dirichlet rows that runs at the speed 2t."""
    square = Square(k, wind=5.0)
    (A, M), B = square.enforced(), (square.B * square.free)[:, None]
    return Problem(
        lambda comm: pdle.Lyapunov(
            lambda t: 2 * t * A, Q=lambda t: 2 * t * B @ B.T, M=M, comm=comm
        ),
        lambda t: square.gramian(t * t),
    )


@dataclass(frozen=True)
class Run:
    """A solve that stopped in a `stage`, after a `share` of the saves of which `where` is true."""

    problem: Problem
    method: object
    times: list
    stage: str
    share: float = 0.6
    where: Callable = lambda state: True
    tol: float = TOL

    def solve(self, comm, **options):
        equation = self.problem.make(comm)
        return pdle.solve(equation, self.times, self.method, tol=self.tol, **options)


def between_sweeps(state):
    return "left_sweep" not in state and "right_sweep" not in state


def within_a_sweep(state):
    return "left_sweep" in state and "left_block1" in state


def within_a_leg(state):
    return "way" in state and len(state["way"]["steps"]) and len(state["cores"])


def within_a_later_leg(state):
    return "last" in state and within_a_leg(state)


def between_later_legs(state):
    return "last" in state and "way" not in state


def between_legs(state):
    return "way" not in state


def in_a_second_run(state):
    return len(state["coarser_snapshot_errors"])


HEAT, CONVECTION = gallery("heat1d:210"), lyapunov(chain(210, 300.0, -800.0, 500.0), wave(210))
ROD, DRIFT = gallery("heat1d:40"), lyapunov(chain(40, 30.0, -80.0, 50.0), wave(40))
TINY = lyapunov(chain(6, 9.0, -20.0, 11.0), wave(6))
PAIR = sylvester(chain(210, 39.0, -80.0, 41.0), chain(205, 40.0, -88.0, 40.0))
GROWING = sylvester(chain(410, 39.9, -76.0, 40.1), chain(3, 1.0, -9.0, 2.0))
RINGING = lyapunov(chain(30, 9.0, -0.1, -9.0), np.eye(30, 1))
LONG = lyapunov(chain(201, 9.0, -20.0, 11.0), wave(201))
STEADY, SHORT, EARLY = [0.01, inf], [0.1, 0.2, 0.3], [0.01, 0.05]

RUNS = {
    "projection_hermitian": Run(HEAT, "galerkin", STEADY, "projection", where=between_sweeps),
    "projection_hermitian_in_sweep": Run(HEAT, None, STEADY, "projection", where=within_a_sweep),
    "projection_nonsymmetric": Run(CONVECTION, None, SHORT, "projection", 0.4, between_sweeps),
    "projection_nonsymmetric_in_sweep": Run(
        CONVECTION, "galerkin", SHORT, "projection", 0.3, within_a_sweep
    ),
    "projection_sylvester": Run(PAIR, "galerkin", STEADY, "projection", 0.4, between_sweeps),
    "projection_sylvester_in_sweep": Run(PAIR, None, STEADY, "projection", where=within_a_sweep),
    "projection_columnwise": Run(ROD, "columnwise", STEADY, "projection", 0.0),
    "growth": Run(GROWING, "galerkin", [0.05, 0.5], "projection", where=between_sweeps),
    "search_for_growth": Run(GROWING, "galerkin", [0.05, 0.5], "search for growth", 0.04),
    "algebraic_rational": Run(ROD, pdle.Columnwise(algebraic="rational"), STEADY, "algebraic"),
    "algebraic_extended": Run(
        DRIFT, pdle.Columnwise(algebraic=pdle.ExtendedKrylov()), STEADY, "algebraic"
    ),
    "adi": Run(DRIFT, pdle.Columnwise(algebraic=pdle.ADI()), STEADY, "adi"),
    "integration_hermitian": Run(gallery("heat1d:12"), "columnwise", SHORT, "integration", 0.8),
    "integration_nonsymmetric": Run(
        TINY, pdle.Columnwise(integrator="rk:5dp", rtol=1e-9), SHORT, "integration", 0.8
    ),
    "whole_modes": Run(gallery("heat1d:100"), "dense", STEADY, "whole modes"),
    "whole_doubling": Run(TINY, None, STEADY, "whole doubling"),
    "whole_split": Run(TINY, "split", SHORT, "whole split"),
    "whole_spectral": Run(TINY, "spectral", SHORT, "whole spectral"),
    "whole_spectral_hermitian": Run(gallery("heat1d:12"), "spectral", STEADY, "whole spectral"),
    "error_of_modes": Run(graded(100), "dense", [1.0], "whole doubling"),
    "error_of_projection": Run(RINGING, "galerkin", [20.0], "whole doubling"),
    "bdf_adaptive": Run(TINY, "bdf", SHORT, "bdf", 0.8),
    "bdf_fixed": Run(TINY, pdle.BDF(order=5, step=0.002), SHORT, "bdf", 0.8),
    "bdf_varying": Run(speeding(3), "bdf", [0.1, 0.2], "bdf", 0.8, in_a_second_run, tol=1e-4),
    "taylor_whole": Run(TINY, "taylor", [0.5, 1.0, 3.0], "taylor"),
    "taylor_factored": Run(LONG, "taylor", [0.002, 0.01, 0.02], "taylor", 0.5),
    "taylor_careful": Run(
        TINY, "taylor", [0.5, 1.0], "taylor", where=lambda state: state["careful"], tol=1e-13
    ),
    "taylor_terms": Run(TINY, pdle.Taylor(terms=60), SHORT, "taylor"),
    "transitions": Run(speeding(4), None, [0.3, 0.6, 0.9], "transitions", where=within_a_leg),
    "transitions_sylvester": Run(speeding(3, True), "dense", SHORT, "transitions", 0.8),
    "common_space": Run(speeding(125), None, SHORT, "common space", 0.3, within_a_later_leg),
    "common_space_sylvester": Run(
        speeding(125, True), None, SHORT, "common space", 0.1, between_later_legs
    ),
    "dirichlet_kept_projection": Run(bounded(9), "galerkin", EARLY, "projection", 0.3),
    "dirichlet_kept_varying": Run(
        speeding_square(4), None, SHORT, "transitions", 0.5, between_legs
    ),
    "dirichlet_kept_penalty": Run(bounded(4, 1e30), None, EARLY, "whole doubling"),
    "dirichlet_basis_observability": Run(bounded(9, dual=True), "galerkin", EARLY, "projection"),
    "dirichlet_basis_penalty": Run(bounded(9, 1e12), "galerkin", EARLY, "projection"),
    "dirichlet_basis_sylvester": Run(penalised_pair(), "galerkin", EARLY, "projection", 0.9),
    "dirichlet_afresh_observability": Run(bounded(4, dual=True), None, EARLY, "whole doubling"),
    "dirichlet_afresh_penalty": Run(bounded(4, 1e30), "spectral", EARLY, "whole spectral", 0.0),
}

COMMAND = "solve heat1d:8 --times 0.05,0.1 --method bdf --order 4 --tol 1e-5 --json --checkpoint"
"""The command that left `command_line.h5`, when it was asked to stop at its 60th save."""


def _write(run, path):
    """Solve once to count the saves that qualify, and again to stop at the chosen one."""
    qualified, last = [], inf

    class Stopping(Checkpoint):
        def offer(self, stage, state):
            if last < inf:
                super().offer(stage, state)
            if stage.startswith(run.stage) and run.where(state()):
                qualified.append(stage)
            if len(qualified) > last:
                raise Stopped

    def solve():
        run.solve(MPI.COMM_SELF, checkpoint=lambda _, *problem: Stopping(path, 0, *problem))

    with suppress(pdle.ConvergenceError):  # as an equation with a penalty may end
        solve()
    assert qualified, f"{path.stem} does not come to its stage"
    last = int(run.share * len(qualified))
    qualified.clear()
    try:
        solve()
    except Stopped:
        return
    raise AssertionError(f"{path.stem} did not stop")


if __name__ == "__main__":
    pdle.solve  # noqa: B018  (it loads the modules)
    for name, module in list(sys.modules.items()):
        if name.startswith("pdle.methods") and hasattr(module, "LEAST_WORK"):
            module.LEAST_WORK = 0.0  # save at every step
    for name, run in RUNS.items():
        if not (path := Path(sys.argv[1]) / f"{name}.h5").exists():
            _write(run, path)
