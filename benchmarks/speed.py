"""Time the default method beside pyMOR's ADI, on two ranks, and as the problem grows.

    ./run_mpi.sh -n 1 benchmarks/speed.py [peer] [others] [columnwise] [ranks] [growth] [times]

Without a word it runs them all. Each job goes from matrices in memory to the traces at 100 times,
at tol = 1e-10, on one thread a rank. The exit status is 1 if a target is missed.
"""

import json
import sys
from typing import Any

import numpy as np
from harness import SHIFTS, by_pymor, launch, matrices, peak_memory, seconds, steel, verdict
from mpi4py import MPI
from threadpoolctl import threadpool_limits

import pdle

STEEL_TIMES = np.geomspace(0.1, 4500, 100)
GALLERY_TIMES = np.geomspace(1e-4, 1, 100)


def job(
    A: Any, M: Any, B: Any, times: Any, method: Any = None, tol: float = 1e-10
) -> pdle.Solution:
    solution = pdle.solve(pdle.Lyapunov(A, B=B, M=M), times, method, tol=tol)
    for t in times:
        solution(t).trace()
    return solution


def beside_pymor(label: str, data: tuple, times: Any, *settings: Any, repeats: int = 3) -> float:
    """Print both times, and return how many times as fast pdle is."""
    ours = seconds(job, *data, times, *settings, repeats=repeats)
    theirs = min(seconds(by_pymor, *data, shifts) for shifts in SHIFTS)
    print(
        f"{label}: pdle {ours:.2f} s, pyMOR {theirs:.2f} s, ratio {theirs / ours:.1f}", flush=True
    )
    return theirs / ours


def each_equation(n: int) -> dict[str, tuple]:
    model = steel(n)
    return {
        f"rail_{n}, controllability": matrices(model),
        f"rail_{n}, observability": matrices(model, True),
    }


def peer() -> bool:
    equations = each_equation(20209)
    ratios = [beside_pymor(label, data, STEEL_TIMES) for label, data in equations.items()]
    phases = job(*next(iter(equations.values())), STEEL_TIMES).report.phases
    print("phases:", ", ".join(f"{name} {time:.2f}" for name, time in phases.items()))
    return verdict("times as fast as pyMOR", min(ratios), least=4)


def others() -> bool:
    beside_pymor("rail_79841", matrices(steel(79841)), STEEL_TIMES, repeats=1)
    convection = matrices(pdle.load_model("convection2d:150"))
    beside_pymor("convection2d:150", convection, GALLERY_TIMES, repeats=1)
    return True


def columnwise() -> bool:
    settings = [0.1, 10, 100, 4500], "columnwise", 1e-8
    ratios = [beside_pymor(label, data, *settings) for label, data in each_equation(1357).items()]
    return verdict("columnwise over pyMOR", 1 / min(ratios), most=5)


def ranks() -> bool:
    one, two = (launch(count, "run", 79841)["seconds"] for count in (1, 2))
    print(f"rail_79841: {one:.2f} s on one rank, {two:.2f} s on two")
    return verdict("two ranks against one", one / two, least=1.5)


def growth() -> bool:
    small, large = runs = [launch(1, "run", f"heat2d:{points}") for points in (200, 632)]
    for run in runs:
        print(
            f"n = {run['n']}: {run['seconds']:.2f} s, {run['memory'] / 1e6:.0f} MB above the data"
        )
    # The entries of a Cholesky factor, with an index each, as CHOLMOD stores them.
    allowed = 3 * large["basis"] + large["factorizations"] * 12 * factor_entries("heat2d:632")
    return all(
        [
            verdict("growth of the time", large["seconds"] / small["seconds"], most=18),
            verdict("growth of the memory", large["memory"] / small["memory"], most=14),
            verdict("memory over three bases and the factors", large["memory"] / allowed, most=1),
        ]
    )


def factor_entries(name: str) -> float:
    from petsc4py import PETSc

    K = -pdle.load_model(name).A.whole()
    pc = PETSc.PC().create(PETSc.COMM_SELF)
    pc.setOperators(PETSc.Mat().createAIJ(K.shape, csr=(K.indptr, K.indices, K.data), comm=pc.comm))
    pc.setType("cholesky")
    pc.setFactorSolverType("cholmod")
    pc.setUp()
    return pc.getFactorMatrix().getInfo()["nz_used"]


def times() -> bool:
    data = matrices(steel(20209))
    few, many = (
        seconds(job, *data, np.geomspace(0.1, 4500, count), repeats=2) for count in (10, 1000)
    )
    print(f"rail_20209: {few:.2f} s for 10 times, {many:.2f} s for 1000")
    return verdict("a thousand times against ten", many / few, most=2)


def run(name: str) -> None:
    """Do one job in a process of its own, and print its figures."""
    model, at = (
        (steel(int(name)), STEEL_TIMES)
        if name.isdigit()
        else (pdle.load_model(name), GALLERY_TIMES)
    )
    job(*matrices(pdle.load_model("heat2d:20")), at)  # so that imports are not timed
    idle, data = peak_memory(), (model.A, model.M, model.B, at)
    report = job(*data).report
    figures = {
        "n": model.n,
        "memory": peak_memory() - idle,
        "basis": 8 * model.n * report.dimension,
    }
    figures |= {"factorizations": report.factorizations, "seconds": seconds(job, *data, repeats=2)}
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(figures))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (peer, others, columnwise, ranks, growth, times)}
    with threadpool_limits(1):
        if sys.argv[1:2] == ["run"]:
            run(sys.argv[2])
        else:
            sys.exit(not all([parts[name]() for name in sys.argv[1:] or parts]))  # noqa: C419
