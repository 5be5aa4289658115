"""Time the commands that should answer at once, each as a process of its own.

    python benchmarks/startup.py [--repeats R]

The exit status is 1 if one takes longer than its target.
"""

import argparse
import os
import subprocess
import sys
import time

# The words of each command, its exit status, and the seconds that it may take.
COMMANDS = [
    ("--help", 0, 0.5),
    ("solve --help", 0, 0.5),
    ("solve missing.mat --times 1", 2, 5.0),
    ("", 0, 30.0),
]

# A process that inherits these from mpiexec takes itself for a rank of the running job.
JOB_VARIABLES = ("OMPI_", "OPAL_USER_", "ORTE_", "PRTE_", "PMIX_", "PMI_", "HYDI_", "MPI_LOCAL")


def seconds(words: str, status: int) -> float:
    """Return the time of one run by the clock."""
    variables = {k: v for k, v in os.environ.items() if not k.startswith(JOB_VARIABLES)}
    start = time.perf_counter()
    command = [sys.executable, "-m", "pdle", *words.split()]
    done = subprocess.run(command, env=variables, capture_output=True, text=True)
    if done.returncode != status:
        sys.exit(f"pdle {words} ended with status {done.returncode}:\n{done.stderr}")
    return time.perf_counter() - start


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    print(f"{f'best of {repeats}':<36}{'time':>9}{'target':>9}")
    missed = False
    for words, status, target in COMMANDS:
        best = min(seconds(words, status) for _ in range(repeats))
        print(f"{'pdle ' + words:<36}{best:>7.2f} s{target:>7.1f} s")
        missed |= best > target
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
