"""Solve a large Lyapunov equation whose A(t) does not commute with itself at other times.

    ./run_mpi.sh -n 1 benchmarks/varying.py [--points N] [--times COUNT] [--tol TOL] [--beside DIR]

The model is convection and diffusion on an N × N grid, with a conductivity along each axis and a
wind that change in time. With --beside, the checkout in DIR then solves it too, on one rank. The
exit status is 1 if an error is above the tolerance, or if this one is not 4 times as fast.
"""

import argparse
import json
import os
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from harness import launch, say, verdict
from mpi4py import MPI

import pdle

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from weather import Weather


def timed(weather: Weather, count: int, tol: float) -> tuple[pdle.Solution, dict[str, Any]]:
    """Return the solution and its figures. The time is that of the processor on one rank."""
    clock = time.process_time if MPI.COMM_WORLD.size == 1 else time.perf_counter
    started = clock()
    solution = pdle.solve(weather.equation(), np.geomspace(1, 0.01, count)[::-1], tol=tol)
    seconds, report = MPI.COMM_WORLD.bcast(clock() - started), solution.report
    return solution, {
        "checkout": str(Path(pdle.__file__).resolve().parents[1]),
        "seconds": seconds,
        "summary": f"{seconds:.1f} s, {report.method} of dimension {report.dimension}, "
        f"{report.factorizations} factorisations",
        "shares": {phase: part / report.seconds for phase, part in report.phases.items()},
    }


def show(figures: dict[str, Any]) -> None:
    """Print the cost of a solve."""
    say(f"{figures['checkout']}: {figures['summary']}")
    say(", ".join(f"{phase} {share:.0%}" for phase, share in figures["shares"].items()))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=100)
    parser.add_argument("--times", type=int, default=3)
    parser.add_argument("--tol", type=float, default=1e-6)
    parser.add_argument("--beside", type=Path, help="the root of another checkout")
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.beside and not (given.beside / "pdle").is_dir():
        parser.error(f"{given.beside} is no checkout of pdle")
    if given.beside and MPI.COMM_WORLD.size > 1:
        parser.error("--beside compares on one rank")

    weather = Weather(given.points)
    solution, ours = timed(weather, given.times, given.tol)
    if given.worker:
        say(json.dumps(ours))
        return 0
    show(ours)

    met = []
    for index in np.unique(np.linspace(0, given.times - 1, 3).astype(int)):
        t, estimate = solution.times[index], solution.error_estimates[index]
        label = f"n = {given.points**2}, t = {t:.3g}, estimate {estimate:.1e}, error"
        met.append(verdict(label, weather.error(solution(t), t), most=given.tol))
    if given.beside:
        os.environ["PYTHONPATH"] = other = str(given.beside.resolve())
        problem = [f"--{name}={getattr(given, name)}" for name in ("points", "times", "tol")]
        theirs = launch(1, "--worker", *problem)
        assert theirs["checkout"] == other, "another pdle was imported"
        show(theirs)
        met.append(verdict("times as fast", theirs["seconds"] / ours["seconds"], least=4))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
