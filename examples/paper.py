"""Repeat the numerical section of Behr, Benner and Heiland on a folder of steel-profile models.

    ./run_mpi.sh examples/paper.py FOLDER [--output DIR] [--full] [--sizes N ...]

FOLDER holds rail_1357.mat, rail_5177.mat and rail_20209.mat, or some of them. The tables are
printed, and written with the plots to DIR. docs/paper.md compares them with the paper's.
"""

import argparse
import math
import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import pdle
from pdle.methods.integrators import MATLAB_SOLVERS

WORLD = MPI.COMM_WORLD
SIZES = (1357, 5177, 20209)
SHORT, LONG = 10.0, 4500.0
RTOL, ATOL = 1e-9, 1e-10
ORDERS = range(1, 7)
MOST_SPECTRAL = 6000
"""Beyond this size the reference is a projection, since all eigenvectors would not fit."""


@dataclass(frozen=True)
class Settings:
    """How much of the paper to run. Errors are taken at `samples` times in each interval."""

    sizes_with_errors: int
    samples: int
    bdf_end: float
    bdf_exponents: tuple[int, ...]
    bdf_tol: float

    def grid(self, end: float) -> np.ndarray:
        """Return equally spaced times up to `end`."""
        return np.linspace(0, end, self.samples + 1)[1:]


FULL = Settings(len(SIZES), samples=100, bdf_end=100, bdf_exponents=(4, 6, 8), bdf_tol=1e-8)
BRIEF = Settings(1, samples=16, bdf_end=2, bdf_exponents=(4, 6), bdf_tol=1e-6)
SHORTENED = f"""Shortened, unlike --full:
- errors and timings are for the smallest model only, at {BRIEF.samples} times an interval;
- BDF runs to t = {BRIEF.bdf_end:g}, not {FULL.bdf_end:g}, and not with the step 2^-8;
- its ADI solves keep 12 digits, not 14."""


@dataclass(frozen=True)
class Run:
    """The cost of one solve, and its absolute errors and the true norms at the `times`.

    The `seconds` are a rank's processor time, which other work on the machine disturbs least.
    """

    seconds: float
    steps: int
    times: np.ndarray
    errors: np.ndarray
    norms: np.ndarray


class Study:
    """One equation with its reference solution, against which methods are run."""

    def __init__(self, name: str, equation: pdle.Lyapunov, times: np.ndarray) -> None:
        self.name, self.equation, self.n = name, equation, equation.shape[0]
        method = "spectral" if self.n <= MOST_SPECTRAL else "galerkin"
        try:
            self.exact = pdle.solve(equation, times, method, tol=1e-11)
        except pdle.ConvergenceError as error:
            self.exact = error.solution
        self.norms = {t: self.exact(t).norm() for t in times}

    def run(self, method: Any, times: np.ndarray, tol: float = 1e-8) -> Run:
        """Solve and measure. A method that gives up has errors of NaN."""
        norms, start = np.array([self.norms[t] for t in times]), time.process_time()
        try:
            solution = pdle.solve(self.equation, times, method, tol=tol)
        except pdle.ConvergenceError as error:
            note(f"{self.name}: {error}")
            return Run(time.process_time() - start, 0, times, np.full(len(times), np.nan), norms)
        seconds = time.process_time() - start
        note(f"{self.name}, n = {self.n}: {method or 'default'} took {seconds:.1f} s")
        return Run(seconds, solution.report.steps, times, self.errors(solution), norms)

    def errors(self, solution: pdle.Solution) -> np.ndarray:
        """Return ‖X − X_ref‖₂ at each time. A solution has one basis, so one QR serves them all."""
        ours, theirs = (np.asarray(s(s.times[0]).left) for s in (solution, self.exact))
        R, S = np.hsplit(np.linalg.qr(np.hstack([ours, theirs]), mode="r"), [ours.shape[1]])
        gaps = (R @ solution(t).core @ R.T - S @ self.exact(t).core @ S.T for t in solution.times)
        return np.array([np.abs(np.linalg.eigvalsh(gap)).max() for gap in gaps])


class Output:
    """The folder of results, which rank 0 writes."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.text = folder, ""

    def say(self, text: str) -> None:
        """Print a paragraph, and add it to results.md."""
        self.text += text + "\n\n"
        if WORLD.rank == 0:
            print(text + "\n", flush=True)
            (self.folder / "results.md").write_text(self.text, encoding="utf-8")

    def table(self, title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
        """Say a Markdown table."""
        lines = [header, ["---"] * len(header), *rows]
        self.say(f"## {title}\n\n" + "\n".join(f"| {' | '.join(map(str, x))} |" for x in lines))

    def draw(self, name: str, title: str, figure: Figure) -> None:
        """Save a figure, with one legend for all its panels."""
        for axes in figure.axes:
            axes.grid(alpha=0.3)
        handles, labels = figure.axes[0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside lower center", ncols=len(labels))
        figure.suptitle(title)
        if WORLD.rank == 0:
            figure.savefig(self.folder / f"{name}.png", dpi=80)


def note(text: str) -> None:
    if WORLD.rank == 0:
        print(text, file=sys.stderr, flush=True)


def equations(model: pdle.Model) -> dict[str, pdle.Lyapunov]:
    return {"DLE-1": model.controllability(), "DLE-2": model.observability()}


def steady_states(models: list[pdle.Model]) -> Iterator[list[Any]]:
    """Yield the rows of the paper's Tables 1 and 2."""
    for model in models:
        for name, equation in equations(model).items():
            X = pdle.solve_algebraic(equation, "adi")
            residual, q = equation.residual(X), X.factor().shape[1]
            absolute = residual * equation.source.norm()
            yield [name, equation.shape[0], q, f"{absolute:.1e}", f"{residual:.1e}"]


def columnwise(solver: str) -> pdle.Columnwise:
    """Return Algorithm 1 with the paper's tolerances, and the counterpart of a MATLAB solver."""
    return pdle.Columnwise(algebraic="adi", integrator=MATLAB_SOLVERS[solver], rtol=RTOL, atol=ATOL)


def summary(run: Run) -> list[Any]:
    relative = run.errors / run.norms
    return [f"{run.seconds:.2f}", run.steps, f"{relative.max():.1e}", f"{relative[-1]:.1e}"]


COLUMNS = ["seconds", "steps", "largest relative error", "at the end"]


def style(label: str) -> dict[str, str]:
    """Return how to draw a method. The one that all plots share is black, as in the paper."""
    return {"label": label} | ({"color": "black"} if label == "ode15s" else {})


def plot_errors(panels: Sequence[Any], runs: dict[str, Run], shown: Any) -> None:
    """Draw the relative and the absolute errors at the `shown` times."""
    for label, run in runs.items():
        kept = np.isin(run.times, shown)
        for axes, values in zip(panels, (run.errors / run.norms, run.errors), strict=True):
            axes.semilogy(run.times[kept], values[kept], ".-", **style(label))
    for axes, kind in zip(panels, ("relative", "absolute"), strict=True):
        axes.set(xlabel="t", ylabel=f"{kind} 2-norm error")


def compare_integrators(study: Study, settings: Settings, output: Output) -> dict[str, Run]:
    """Run Algorithm 1 with each integrator, and show the errors and the norm of X."""
    grids = settings.grid(SHORT), settings.grid(LONG)
    runs = {solver: study.run(columnwise(solver), np.union1d(*grids)) for solver in MATLAB_SOLVERS}
    figure = Figure(figsize=(12, 6.5), layout="constrained")
    for (*panels, size), grid in zip(figure.subplots(2, 3), grids, strict=True):
        plot_errors(panels, runs, grid)
        size.semilogy(grid, [study.norms[t] for t in grid], ".-", color="darkgreen")
        size.set(xlabel="t", ylabel="2-norm of the reference")
    title = f"{study.name}, n = {study.n}: Algorithm 1 on [0, {SHORT:g}] and [0, {LONG:g}]"
    output.draw(f"projection_{study.name}_{study.n}", title, figure)
    rows = [[solver, MATLAB_SOLVERS[solver], *summary(run)] for solver, run in runs.items()]
    output.table(title, ["MATLAB", "PETSc TS", *COLUMNS], rows)
    accuracy = study.exact.error_estimates.max()
    output.say(f"The reference, by {study.exact.report.method}, errs by at most {accuracy:.0e}.")
    return runs


def compare_bdf(study: Study, settings: Settings, output: Output) -> dict[str, dict[str, Run]]:
    """Run BDF of each order and step against projection, and return its runs by step."""
    times, by_step = settings.grid(settings.bdf_end), {}
    projection = {"ode15s": study.run(columnwise("ode15s"), times)}
    rows = [["Algorithm 1, ode15s", "", *summary(projection["ode15s"])]]
    rows += [["default method", "", *summary(study.run(None, times))]]
    count = len(settings.bdf_exponents)
    figure = Figure(figsize=(10, 1 + 2.8 * count), layout="constrained")
    for k, panels in zip(settings.bdf_exponents, figure.subplots(count, 2), strict=True):
        methods = {f"BDF{order}": pdle.BDF(order=order, step=2.0**-k) for order in ORDERS}
        runs = {name: study.run(bdf, times, settings.bdf_tol) for name, bdf in methods.items()}
        plot_errors(panels, runs | projection, times)
        for axes in panels:
            axes.set_title(f"h = $2^{{-{k}}}$")
        rows += [[name, f"2^-{k}", *summary(run)] for name, run in runs.items()]
        by_step[f"h = $2^{{-{k}}}$"] = runs
    title = f"{study.name}, n = {study.n}: BDF against projection on [0, {settings.bdf_end:g}]"
    output.draw(f"bdf_{study.name}", title, figure)
    output.table(title, ["method", "step", *COLUMNS], rows)
    return by_step


def timings(panels: dict[str, dict[str, dict[str, Run]]]) -> Figure:
    """Return bars of the seconds, by equation, then by group, then by method."""
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    for axes, (name, groups) in zip(
        figure.subplots(1, 2, sharey=True), panels.items(), strict=True
    ):
        labels = list(next(iter(groups.values())))
        for index, label in enumerate(labels):
            places = np.arange(len(groups)) + (index - (len(labels) - 1) / 2) / (len(labels) + 1)
            seconds = [runs[label].seconds for runs in groups.values()]
            axes.bar(places, seconds, 1 / (len(labels) + 1), log=True, **style(label))
        axes.set_xticks(range(len(groups)), list(groups))
        axes.set(title=name, ylabel="seconds")
    return figure


def reproduce(models: list[pdle.Model], settings: Settings, output: Output) -> None:
    header = ["equation", "n", "q", "absolute residual", "relative residual"]
    output.table("The steady states by ADI", header, sorted(steady_states(models)))
    times = np.unique([settings.grid(end) for end in (SHORT, LONG, settings.bdf_end)])
    integrators: dict[str, dict[str, dict[str, Run]]] = {}
    stepping = {}
    for model in models[: settings.sizes_with_errors]:
        for name, equation in equations(model).items():
            study = Study(name, equation, times)
            runs = compare_integrators(study, settings, output)
            integrators.setdefault(name, {})[f"n = {study.n}"] = runs
            if model is models[0]:
                stepping[name] = compare_bdf(study, settings, output)
    output.draw("timings_projection", f"Algorithm 1 on [0, {LONG:g}]", timings(integrators))
    output.draw("timings_bdf", f"BDF on [0, {settings.bdf_end:g}]", timings(stepping))


def load(folder: Path, sizes: Sequence[int]) -> list[pdle.Model]:
    """Return those models of these sizes that the folder has, smallest first."""
    paths = [folder / f"rail_{n}.mat" for n in sorted(set(sizes))]
    found = WORLD.bcast([path for path in paths if path.is_file()])
    if not found:
        names = ", ".join(path.name for path in paths)
        raise pdle.InputError(f"{folder} has none of {names}; name the folder that has them")
    for path in set(paths) - set(found):
        note(f"{path} is missing, and left out")
    return [pdle.load_model(path) for path in found]


def make_folder(folder: Path) -> None:
    problem = None
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        problem = error.strerror
    if problem := WORLD.bcast(problem):
        raise pdle.InputError(f"cannot make {folder}: {problem}; give another --output")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path, help="the folder of rail_N.mat files")
    parser.add_argument("--output", type=Path, default=Path("paper_results"))
    parser.add_argument("--full", action="store_true", help="the paper's settings; takes hours")
    parser.add_argument("--sizes", type=int, nargs="+", default=SIZES, metavar="N")
    options, start = parser.parse_args(), time.perf_counter()
    try:
        models = load(options.folder, options.sizes)
        make_folder(options.output)
        output = Output(options.output)
        output.say("The paper's settings." if options.full else SHORTENED)
        reproduce(models, FULL if options.full else BRIEF, output)
    except pdle.Error as error:
        note(f"paper.py: {error}")
        return 2 if isinstance(error, pdle.InputError) else 3
    minutes = math.ceil((time.perf_counter() - start) / 60)
    output.say(f"Done in {minutes} min on {WORLD.size} rank(s); the plots are in {options.output}.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
