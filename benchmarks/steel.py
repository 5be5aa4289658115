"""Check the paper's method on the steel profile, against reference values and its tables.

    ./run_mpi.sh -n RANKS benchmarks/steel.py [SIZE...]

The exit status is 1 if a target is missed.
"""

import json
import sys

import numpy as np
from harness import DATA, peak_memory, say, steel, verdict
from mpi4py import MPI

import pdle

TOL = 1e-8
# The columns of Z∞ in Tables 1 and 2 of Behr, Benner and Heiland.
COLUMNS = {1357: (261, 230), 5177: (302, 259), 20209: (376, 310)}


def check(n: int, name: str, columns: int) -> list[bool]:
    expected = json.loads((DATA / "steel" / "expected.json").read_text())
    times, values = expected["times"], expected[f"rail_{n}"][name]
    equation = getattr(steel(n), name)()
    steady = pdle.solve_algebraic(equation)
    solution = pdle.solve(equation, times, "columnwise", tol=TOL)
    traces = np.array([solution(t).trace() for t in times]) / values["trace"] - 1
    sums = np.array([solution(t).observe(np.ones(n))[0, 0] for t in times]) / values["sum"] - 1
    say(f"n = {n}, {name}: {solution.report.seconds:.1f} s, {len(steady.core)} columns")
    met = [
        verdict("  residual of Z∞", equation.residual(steady), most=2e-12 if n > 6000 else 1e-12),
        verdict("  columns over the paper's", len(steady.core) / columns, most=1.25),
        verdict("  relative error of traces and sums", np.abs([traces, sums]).max(), most=10 * TOL),
    ]
    if n == 1357:
        times = np.geomspace(0.01, 4500, 12)
        found, exact = (
            pdle.solve(equation, times, method) for method in ("columnwise", "spectral")
        )
        error = max((found(t) - exact(t)).norm() / exact(t).norm() for t in times)
        met.append(verdict("  2-norm error from t = 0.01 to 4500", error, most=TOL))
    return met


def main() -> bool:
    met = []
    for n in map(int, sys.argv[1:] or COLUMNS):
        for name, columns in zip(("controllability", "observability"), COLUMNS[n], strict=True):
            met += check(n, name, columns)
    memory = MPI.COMM_WORLD.allreduce(peak_memory()) / 1e9
    return verdict("peak memory of all ranks in GB", memory, most=1.5) and all(met)


if __name__ == "__main__":
    sys.exit(not main())
