"""Solve a large Lyapunov equation whose A(t) does not commute with itself at other times.

    ./run_mpi.sh -n 1 benchmarks/varying.py [--points N] [--times COUNT] [--tol TOL]

The model is convection and diffusion on an N × N grid, with a conductivity along each axis and a
wind that change in time. The exit status is 1 if an error is above the tolerance.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
from harness import say

import pdle

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from weather import Weather


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=100)
    parser.add_argument("--times", type=int, default=3)
    parser.add_argument("--tol", type=float, default=1e-6)
    options = parser.parse_args()

    weather, times = Weather(options.points), np.geomspace(1, 0.01, options.times)[::-1]
    started = time.process_time()
    solution = pdle.solve(weather.equation(), times, tol=options.tol)
    cpu, report = time.process_time() - started, solution.report
    say(f"n = {options.points**2}, {report.method} of dimension {report.dimension}")
    say(f"{report.seconds:.1f} s ({cpu:.1f} s of CPU), {report.factorizations} factorisations")
    say(", ".join(f"{phase} {seconds:.1f} s" for phase, seconds in report.phases.items()))

    checked = np.unique(np.linspace(0, len(times) - 1, 3).astype(int))
    errors = [weather.error(solution(t), t) for t in times[checked]]
    for index, error in zip(checked, errors, strict=True):
        estimate = solution.error_estimates[index]
        say(f"t = {times[index]:.3g}: error {error:.1e}, estimate {estimate:.1e}")
    say(f"target: errors below {options.tol:g}")
    return int(max(errors) > options.tol)


if __name__ == "__main__":
    sys.exit(main())
