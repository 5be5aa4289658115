"""`pdle lqr` and `pdle kalman`."""

import json
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pdle.cli.console import Console
from pdle.cli.destinations import PICTURES, destinations
from pdle.cli.equations import initial_value, model_name, model_parts, require_matrices
from pdle.cli.table import aligned, json_number
from pdle.cli.times import parse_horizon, parse_times
from pdle.control import kalman as filters
from pdle.control import lqr as regulators
from pdle.control.gain import save_gains, worst_error
from pdle.dense.arrays import Vector
from pdle.equations.model import Model
from pdle.equations.settings import checked_times, checked_tolerance
from pdle.equations.solution import Solution
from pdle.errors import ConvergenceError, InputError
from pdle.files.load import assemble_model, input_paths, load_matrix, naming_origin
from pdle.files.plain import plain
from pdle.parallel.block import Block, Wide
from pdle.parallel.collective import decide
from pdle.parallel.lowrank import EXACT
from pdle.storage.arrays import SUFFIXES

ROWS = 11
"""The default number of times over a finite horizon."""

DRAWN = 41
"""A plot has at least so many times."""


class _Result(NamedTuple):
    """A regulator or a filter: its `gain` at a time, whose `duration` is the time of its X."""

    title: str
    symbol: str
    channel: str
    gain: Callable[[float], Block | Wide]
    duration: Callable[[float], float]
    solution: Solution

    def sizes(self, t: float) -> tuple[Vector, float]:
        """Return the norm of the gain for each input or output, and the trace of X."""
        K = self.gain(t)
        tall = K.H if isinstance(K, Wide) else K
        # The estimate that is printed covers the whole horizon, also if it is above tol.
        X = self.solution._trajectory.at(self.duration(t), EXACT)
        return tall.layout.norms(tall.local), np.inf if X is None else X.trace().real


def lqr(options: Namespace, console: Console) -> None:
    """Compute the regulator of a model, and save, print and draw its gains."""
    start, T = parse_horizon(options.horizon)
    if start:
        raise InputError(f"--horizon {options.horizon:.80}: lqr takes one time, or inf")
    times = np.linspace(0, T, ROWS) if np.inf > T else np.zeros(1)
    if options.times is not None:
        times = parse_times(options.times)
        if not 0 <= times.min() <= times.max() <= T:
            raise InputError(f"--times must lie within the horizon, from 0 to {T:g}")
    job = _Job(options, console, ("R",), times)
    found = job.solve(regulators.lqr, T, **job.weights)
    title = f"The regulator of {job.name} " + (f"up to t = {T:g}" if np.inf > T else "for all time")
    result = _Result(
        title, "K", "input", found.gain, lambda t: T - t if np.inf > T else T, found.solution
    )
    job.deliver(result, T, {"horizon": json_number(T)})


def kalman(options: Namespace, console: Console) -> None:
    """Compute the Kalman filter of a model, and save, print and draw its gains."""
    times = checked_times(parse_times(options.times), 0.0)
    job = _Job(options, console, ("process", "measurement", "x0"), times)
    X0 = initial_value(job.weights.pop("x0"), job.model.n, job.origin)
    found = job.solve(filters.kalman, times, X0=X0, **job.weights)
    title = f"The Kalman filter of {job.name}"
    result = _Result(title, "L", "output", found.gain, float, found.solution)
    job.deliver(result, times[times < np.inf].max(initial=0) or np.inf, {})


class _Job:
    """A model with its `weights`, by flag. Making one checks all that needs no solve."""

    def __init__(
        self, options: Namespace, console: Console, flags: tuple[str, ...], times: Vector
    ) -> None:
        self._options, self._console, self._times = options, console, times
        self.name, self._tol = model_name(options), checked_tolerance(options.tol, "--tol")
        given = {flag: getattr(options, flag) for flag in flags}
        self.weights = {
            flag: text if flag == "x0" else _number(text) for flag, text in given.items()
        }
        files = {flag: text for flag, text in self.weights.items() if isinstance(text, str)}
        parts = model_parts(options)
        outputs = {"--output": (options.output, SUFFIXES), "--plot": (options.plot, PICTURES)}
        read = input_paths(options.model, *parts.values(), *files.values())
        self._paths = destinations(outputs, read, console.comm)
        with console.working("reading the matrices"):
            self.model: Model = assemble_model(options.model, parts)
            self.origin = dict(self.model.origin)
            for flag, file in files.items():
                role = "X0" if flag == "x0" else flag
                self.weights[flag], self.origin[role] = load_matrix(file, role)
        require_matrices(self.model, "BC", "a gain")
        self._shortfall: ConvergenceError | None = None

    def solve(self, design: Callable[..., Any], times: Any, **weights: Any) -> Any:
        """Return the regulator or the filter, or the best one if it falls short."""
        self._console.name_inputs(self.origin)
        try:
            with self._console.working("solving", self._tol) as monitor, naming_origin(self.origin):
                return design(self.model, times, tol=self._tol, monitor=monitor, **weights)
        except ConvergenceError as shortfall:
            best = shortfall.solution
            if best is None or not np.isfinite(best.solution.error_estimates).all():
                raise
            self._shortfall = shortfall
            return best

    def deliver(self, result: _Result, end: float, settings: dict[str, Any]) -> None:
        """Save, print and draw a result whose finite times reach to the `end`."""
        console, times, paths = self._console, self._times, self._paths
        if "--output" in paths:
            with console.working("saving"):
                save_gains(paths["--output"], result.symbol, times, result.gain, console.comm)
        with console.working("evaluating the times"):
            sizes = {t: result.sizes(t) for t in times.tolist()}
        rows = [(t, float(np.linalg.norm(sizes[t][0])), sizes[t][1]) for t in times.tolist()]
        title = plain(f"{result.title}: n = {self.model.n}")
        warning = f"the tolerance {self._tol:g} was not reached" if self._shortfall else None
        if self._options.json:
            console.answer(self._as_json(result.solution, rows, settings), self._shortfall)
        else:
            console.answer(_as_table(result, title, rows, warning), self._shortfall)
        if "--plot" in paths:
            drawn = np.union1d(times, np.linspace(0, end, DRAWN)) if end < np.inf else times.max()
            with console.working("evaluating the plot"):
                found = [sizes.get(t) or result.sizes(t) for t in np.atleast_1d(drawn).tolist()]
            points = drawn if end < np.inf else np.array([np.inf])
            decide(console.comm, _draw, points, found, result, title, warning, paths["--plot"])
        if self._shortfall is not None:
            raise self._shortfall

    def _as_json(self, solution: Solution, rows: list[Any], settings: dict[str, Any]) -> str:
        times, gains, traces = ([*map(json_number, column)] for column in zip(*rows, strict=True))
        record = {
            "n": self.model.n,
            "ranks": self.model.comm.size,
            "method": solution.report.method,
            "dimension": solution.report.dimension,
            "seconds": solution.report.seconds,
            "tol": self._tol,
            "converged": self._shortfall is None,
            "error_estimate": json_number(worst_error(solution)),
            "inputs": self.origin,
            **settings,
            "times": times,
            "gain": gains,
            "trace": traces,
        }
        return json.dumps(record, allow_nan=False)


def _number(text: str | None) -> Any:
    """Return the number that a flag gives, or else its text, which names a file."""
    try:
        return text and float(text)
    except ValueError:
        return text


def _as_table(result: _Result, title: str, rows: list[Any], warning: str | None) -> str:
    times, gains, traces = zip(*rows, strict=True)
    cells = [
        ["time", *(f"{t:.10g}" for t in times)],
        [f"norm of {result.symbol}", *(f"{value:.7e}" for value in gains)],
        ["trace of X", *(f"{value:.7e}" for value in traces)],
    ]
    solution, report = result.solution, result.solution.report
    notes = [
        f"{report.method}: dimension {report.dimension}, tol {solution.tol:g}, estimated error "
        f"{worst_error(solution):.1e}, {report.seconds:.2f} s"
    ]
    return "\n".join(
        [title, "", *aligned(cells), "", *notes, *[f"warning: {warning}"] * bool(warning)]
    )


def _draw(
    times: Vector, sizes: list[Any], result: _Result, title: str, warning: str | None, path: Path
) -> None:
    from pdle.plots import gain, page  # Matplotlib is slow to import

    norms, traces = map(np.array, zip(*sizes, strict=True))
    picture = gain.figure(times, norms, traces, result.symbol, result.channel)
    page.save(page.finished(picture, title, warning), path)
