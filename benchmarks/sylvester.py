"""Time a stiff dense Sylvester equation against solve_ivp, and a large sparse one.

    ./run_mpi.sh -n 1 benchmarks/sylvester.py [dense] [sparse] [--size FRACTION]

`--size` scales the number of unknowns on each side; the targets are for 1. The exit status is 1
if a target is missed.
"""

import argparse
import math
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from harness import peak_memory, say, verdict
from mpi4py import MPI
from scipy.integrate import solve_ivp
from threadpoolctl import threadpool_limits

import pdle

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from oracles import TensorGrid, relative_error

WORLD = MPI.COMM_WORLD
TOL = 1e-8


def timed(label: str, work: Callable[[], Any]) -> tuple[Any, float]:
    """Return the result of `work` and its time by the clock, and print that."""
    clock, processor = time.perf_counter(), time.process_time()
    result = work()
    seconds = WORLD.bcast(time.perf_counter() - clock)
    say(f"  {label}: {seconds:.2f} s (CPU {time.process_time() - processor:.2f} s)")
    return result, seconds


def stiff_side(n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return rates from −1 to −10⁴, and eigenvectors that are not orthogonal."""
    return -np.logspace(0, 4, n), np.eye(n) + rng.standard_normal((n, n)) / (2 * math.sqrt(n))


def dense(size: float) -> bool:
    """Compare with solve_ivp on nonsymmetric A and B, made from known eigenpairs."""
    n, m, rng = round(500 * size), round(400 * size), np.random.default_rng(0)
    (alpha, U), (beta, V) = stiff_side(n, rng), stiff_side(m, rng)
    A, B = U * alpha @ np.linalg.inv(U), np.linalg.solve(V, beta[:, None] * V)
    core, rates = rng.standard_normal((n, m)), alpha[:, None] + beta
    C, times = U @ core @ V, np.linspace(0.05, 1, 20)
    exact = [U @ (core * np.expm1(t * rates) / rates) @ V for t in times]

    def ours() -> list[np.ndarray]:
        solution = pdle.solve(pdle.Sylvester(A, B, C), times, tol=TOL)
        return [solution(t).dense() for t in times]

    def slope(_: float, x: np.ndarray) -> np.ndarray:
        X = x.reshape(n, m)
        return (A @ X + X @ B + C).ravel()

    def theirs() -> np.ndarray:
        # The implicit integrators would factorise a Jacobian with n·m·(n + m) nonzeros.
        atol = 1e-2 * TOL * np.abs(exact[0]).mean()
        run = solve_ivp(slope, (0, 1), np.zeros(n * m), "RK23", times, rtol=TOL, atol=atol)
        return run.y.T.reshape(-1, n, m)

    say(f"Dense, {n} × {m}, rates from 1 to 1e4, {len(times)} times")
    found, seconds = timed("pdle", ours)
    met = verdict("  its error", max(map(relative_error, found, exact)), most=TOL)
    found, peer_seconds = timed("solve_ivp, RK23", theirs)
    say(f"  its error: {max(map(relative_error, found, exact)):.3g}")
    return verdict("  times as fast", peer_seconds / seconds, least=20) and met


def sparse(size: float) -> bool:
    """Couple two convection models, and compare with the Lyapunov equation of each."""
    names = [f"convection2d:{math.ceil(math.sqrt(n * size))}" for n in (100_000, 40_000)]
    (first, second), times = map(pdle.load_model, names), [1e-3, 1e-2, 0.1, 1.0]
    C = pdle.LowRank(first.B, right=np.asarray(second.C).T)
    equation = pdle.Sylvester(first.A, second.A, C, M=first.M, N=second.M)

    say(f"Sparse, {first.n:,} × {second.n:,}, convection on both sides, {WORLD.size} rank(s)")
    solution, seconds = timed("Sylvester", lambda: pdle.solve(equation, times, tol=TOL))
    memory = WORLD.allreduce(peak_memory())
    say(f"  dimension: {solution.report.dimension}")
    reference = TensorGrid.gallery(*names)
    error = max(reference.error(solution(t), t) for t in times)
    del solution, reference
    sides = (
        timed("Lyapunov of the left side", lambda: pdle.solve(first.controllability(), times))[1]
        + timed("Lyapunov of the right side", lambda: pdle.solve(second.observability(), times))[1]
    )
    verdicts = [
        verdict("  error against the tensor grid", error, most=TOL),
        verdict("  peak memory of all ranks, GB", memory / 1e9, most=3),
        verdict("  time over that of the two sides", seconds / sides, most=2),
    ]
    return all(verdicts)


def main() -> int:
    # The sparse case comes first, so that the peak of the memory is its own.
    cases = {"sparse": sparse, "dense": dense}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("cases", nargs="*", choices=list(cases))
    parser.add_argument("--size", type=float, default=1.0)
    options = parser.parse_args()
    with threadpool_limits(1):
        met = [run(options.size) for name, run in cases.items() if name in (options.cases or cases)]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
