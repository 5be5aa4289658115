"""Time BDF on the steel profile with n = 1357: adaptive, and with fixed steps against projection.

    ./run_mpi.sh -n 1 benchmarks/bdf.py

The model is in $PDLE_DATA/steel. Fixed steps get the largest step 2⁻ᵏ, and with it the cheapest
order, that reach the error, and the loosest inner tolerance that does not spoil it. Errors are
measured against the eigenvector formula. The exit status is 1 if a target is missed.
"""

import itertools
import sys
import time
from typing import Any

from harness import steel

import pdle

TIMES, ERROR = [1, 10, 100], 1e-8
SPEEDUPS = {"columnwise": 30, None: 300}
ADAPTIVE_TIMES, ADAPTIVE_TOL, MOST_STEPS = [0.1, 10, 100], 1e-6, 200


class Trials:
    """Runs of one equation, each printed with its time and its true error."""

    def __init__(self, equation: pdle.Lyapunov) -> None:
        self.equation = equation
        self.exact = pdle.solve(equation, [*TIMES, *ADAPTIVE_TIMES], "spectral", tol=1e-10)

    def run(self, method: Any, times: list, tol: float) -> tuple[float, float, int]:
        """Return the processor time, the largest relative error and the number of steps."""
        start = time.process_time()
        solution = pdle.solve(self.equation, times, method, tol=tol)
        seconds, steps = time.process_time() - start, solution.report.steps
        error = max((solution(t) - self.exact(t)).norm() / self.exact(t).norm() for t in times)
        label = f"{method or 'default'}, tol {tol:.0e}, to t = {times[-1]}"
        print(f"{label:<56}{seconds:8.2f} s{steps:7} steps   error {error:.1e}", flush=True)
        return seconds, error, steps


def best_fixed_steps(trials: Trials) -> float:
    """Return the time of the cheapest run of fixed steps that reaches `ERROR`."""
    for k in range(4, 10):
        # The error is largest early on, so the first time weeds out settings for next to nothing.
        passing = itertools.takewhile(
            lambda method: trials.run(method, TIMES[:1], 1e-7)[1] <= ERROR,
            (pdle.BDF(order=order, step=2.0**-k) for order in range(6, 0, -1)),
        )
        for method, tol in itertools.product(list(passing)[::-1], (1e-4, 1e-5, 1e-7)):
            if trials.run(method, TIMES[:1], tol)[1] <= ERROR:
                seconds, error, _ = trials.run(method, TIMES, tol)
                if error <= ERROR:
                    return seconds
    sys.exit(f"no fixed step down to 2^-{k} reaches {ERROR:g}")


def main() -> int:
    trials = Trials(steel(1357).controllability())
    _, error, steps = trials.run("bdf", ADAPTIVE_TIMES, ADAPTIVE_TOL)
    print(f"  target: under {MOST_STEPS} steps, with an error of at most {ADAPTIVE_TOL:g}")
    met = [steps < MOST_STEPS and error <= ADAPTIVE_TOL]
    trials.run("bdf", TIMES, ERROR)
    baseline = best_fixed_steps(trials)
    for method, target in SPEEDUPS.items():
        seconds, error, _ = min(trials.run(method, TIMES, ERROR) for _ in range(3))
        print(f"  {baseline / seconds:.0f} times as fast as fixed steps; target: at least {target}")
        met.append(baseline / seconds >= target and error <= ERROR)
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
