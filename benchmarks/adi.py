"""Time the steady state of the steel profile by pdle's ADI and by pyMOR's.

    ./run_mpi.sh -n 1 benchmarks/adi.py [--model rail_20209.mat]

The models are in $PDLE_DATA/steel. pyMOR gets the faster of its two strategies for the shifts.
The exit status is 1 if the target is missed.
"""

import argparse
import sys
import time
from functools import partial

from harness import DATA, by_pymor, matrices
from threadpoolctl import threadpool_limits

import pdle

TOL = 1e-12
TARGET = 2.0


def peer(model: pdle.Model, shifts: str) -> pdle.LowRank:
    return pdle.LowRank(by_pymor(*matrices(model), shifts, TOL))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--model", default="rail_20209.mat")
    model = pdle.load_model(DATA / "steel" / parser.parse_args().model)
    equation = model.controllability()
    solvers = {
        # This time includes pdle's check of the true residual, which pyMOR does not make.
        "pdle": partial(pdle.solve_algebraic, equation, "adi", tol=TOL),
        "pyMOR, projection shifts": partial(peer, model, "projection_shifts"),
        "pyMOR, Wachspress shifts": partial(peer, model, "wachspress_shifts"),
    }
    print(f"n = {equation.shape[0]}\n{'':<26}{'CPU s':>8}{'columns':>9}{'residual':>10}")
    seconds = []
    for name, solver in solvers.items():
        start = time.process_time()
        X = solver()
        seconds.append(time.process_time() - start)
        print(f"{name:<26}{seconds[-1]:8.2f}{len(X.core):9}{equation.residual(X):10.1e}")
    ratio = min(seconds[1:]) / seconds[0]
    print(f"pdle is {ratio:.1f} times as fast; target: at least {TARGET:g}")
    return int(ratio < TARGET)


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main())
