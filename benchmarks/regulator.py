"""Time regulators: the steel profile's beside pyMOR's RADI, and 3-D heat's beside its Gramian.

    python benchmarks/regulator.py [steel [SIZE]] [heat [POINTS]]

Each run has a process of its own. RADI gets the loosest tolerance, a power of ten, at which its
gain is within 1e-8 too. The exit status is 1 if a target is missed.
"""

import json
import os
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from harness import launch, peak_memory, say, steel, verdict

import pdle

R, HORIZON, TOL = 1e-4, 4500.0, 1e-8


def timed(work: Callable[[], Any]) -> tuple[Any, dict[str, float]]:
    clock, processor = time.perf_counter(), time.process_time()
    result = work()
    seconds = {"clock": time.perf_counter() - clock, "seconds": time.process_time() - processor}
    return result, seconds | {"memory": peak_memory()}


def by_radi(model: pdle.Model, tol: float) -> np.ndarray:
    os.environ["PYMOR_PROGRESS_DISABLE"] = "1"  # its bars would run into the result's line
    from pymor.core.logger import set_log_levels
    from pymor.solvers.matrix_equations.equations import RiccatiEquation
    from pymor.solvers.matrix_equations.radi import RADIRiccatiSolver

    set_log_levels({"pymor": "ERROR"})
    A, M = model.A.whole().tocsc(), model.M.whole().tocsc()
    B, C = np.asarray(model.B) / np.sqrt(R), np.asarray(model.C)
    equation = RiccatiEquation.from_matrices(A, M, B, C, trans=True)
    Z = equation.solve_lr(RADIRiccatiSolver(radi_tol=tol)).to_numpy()
    return (B.T @ Z) @ (M.T @ Z).T / np.sqrt(R)


def run(task: str, size: str) -> dict[str, float]:
    """Return the cost of one task, in this process."""
    model = pdle.load_model(f"heat3d:{size}") if task.startswith("heat") else steel(int(size))
    pdle.lqr(pdle.load_model("heat2d:4"))  # so that its imports are not timed
    if task == "heat-gramian":
        return timed(lambda: pdle.solve(model.observability(), [0.0, 0.1], tol=1e-6))[1]
    if task == "heat-regulator":
        return timed(lambda: pdle.lqr(model, 0.1, R=R, tol=1e-6).gain())[1]
    if task == "horizon":

        def gains() -> None:
            regulator = pdle.lqr(model, HORIZON, R=R, tol=TOL)
            for t in np.linspace(0, HORIZON, 100):
                regulator.gain(t)

        return timed(gains)[1]
    exact, cost = timed(lambda: np.asarray(pdle.lqr(model, R=R, tol=TOL).gain()))
    if task == "steady":
        return cost
    by_radi(steel(1357), 1e-1)  # so that its imports are not timed
    for tol in 10.0 ** -np.arange(8, 15):
        K, cost = timed(lambda tol=tol: by_radi(model, tol))
        if (error := np.linalg.norm(K - exact, 2) / np.linalg.norm(exact, 2)) <= TOL:
            break
    return cost | {"tol": tol, "error": error}


def on_steel(size: str = "20209") -> list[bool]:
    steady, horizon, peer = (
        launch(1, "--run", task, size) for task in ("steady", "horizon", "radi")
    )
    say("RADI at radi_tol {tol:g}: {seconds:.2f} s, {error:.1e} from pdle's gain".format(**peer))
    say(f"pdle: {steady['seconds']:.2f} s steady, {horizon['seconds']:.2f} s for 100 gains")
    return [
        verdict("steady gain, times as fast", peer["seconds"] / steady["seconds"], least=2),
        verdict("100 gains over RADI's steady state", horizon["seconds"] / peer["seconds"], most=1),
        verdict("peak memory in GB", max(steady["memory"], horizon["memory"]) / 1e9, most=1),
    ]


def on_heat(points: str = "60") -> list[bool]:
    gramian, regulator = (
        launch(2, "--run", task, points)["clock"] for task in ("heat-gramian", "heat-regulator")
    )
    say(f"heat3d:{points} on two ranks: Gramian {gramian:.1f} s, regulator {regulator:.1f} s")
    return [verdict("regulator over Gramian", regulator / gramian, most=3)]


def main(words: list[str]) -> bool:
    if words[:1] == ["--run"]:
        say(json.dumps(run(*words[1:])))
        return True
    met, words = [], words or ["steel", "heat"]
    for word, following in zip(words, [*words[1:], ""], strict=True):
        if part := {"steel": on_steel, "heat": on_heat}.get(word):
            met += part(*[following] * following.isdigit())
    return all(met)


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:]))
