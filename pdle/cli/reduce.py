"""`pdle reduce`."""

import json
import time
from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pdle.cli.console import Console
from pdle.cli.destinations import PICTURES, destinations
from pdle.cli.equations import model_name, model_parts, require_matrices
from pdle.cli.table import aligned, json_number
from pdle.cli.times import parse_horizon
from pdle.control.arguments import Window
from pdle.control.balancing import DEFAULT_TOLERANCE, balanced_truncation
from pdle.control.reduced import ReducedModel
from pdle.equations.model import Model
from pdle.equations.settings import checked_tolerance
from pdle.errors import ConvergenceError, InputError
from pdle.files.load import assemble_model, input_paths
from pdle.files.plain import plain
from pdle.parallel.collective import decide
from pdle.storage.arrays import SUFFIXES

DROPPED_ROWS = 3
"""How many Hankel values the table shows beyond those that were kept."""


@dataclass(frozen=True)
class _Outcome:
    """A reduced model with what it was asked to be, and the error that it came with, if any."""

    name: str
    kind: str
    model: Model
    window: Window
    reduced: ReducedModel
    seconds: float
    shortfall: ConvergenceError | None

    @property
    def title(self) -> str:
        span = "all time" if self.window == (0, np.inf) else "t = {:g} to {:g}".format(*self.window)
        how = "LQG balanced" if self.kind == "lqg" else f"balanced over {span}"
        return f"{self.name}, {how}: n = {self.model.n}, order {self.reduced.order}"


def reduce(options: Namespace, console: Console) -> None:
    """Reduce a model, and save, print and draw the result."""
    window = parse_horizon(options.horizon)
    tol = None if options.tol is None else checked_tolerance(options.tol, "--tol")
    if options.cutoff is not None:
        checked_tolerance(options.cutoff, "--cutoff")
    elif options.order < 1:
        raise InputError(f"--order is the number of states to keep, and cannot be {options.order}")
    parts = model_parts(options)
    flags = {"--output": (options.output, SUFFIXES), "--plot": (options.plot, PICTURES)}
    paths = destinations(flags, input_paths(options.model, *parts.values()), console.comm)
    with console.working("reading the matrices"):
        model = assemble_model(options.model, parts)
    require_matrices(model, "BC", "reduce")
    console.name_inputs(model.origin)

    outcome = _truncate(model, window, tol, options, console)
    if "--output" in paths:
        outcome.reduced.save(paths["--output"])
    if not outcome.reduced.stable and options.kind != "lqg":
        remedy = "try another order" if window[1] == np.inf else "use it within the horizon only"
        console.note(f"warning: the reduced model is unstable; {remedy}")
    console.answer(_as_json(outcome) if options.json else _as_table(outcome), outcome.shortfall)
    if "--plot" in paths:
        with console.working("computing the responses"):
            picture = outcome.reduced._figure(plain(outcome.title))
        decide(console.comm, _save, picture, paths["--plot"])
    if outcome.shortfall is not None:
        raise outcome.shortfall


def _truncate(
    model: Model, window: Window, tol: float | None, options: Namespace, console: Console
) -> _Outcome:
    started, shortfall = time.perf_counter(), None
    try:
        with console.working("reducing", tol or DEFAULT_TOLERANCE) as monitor:
            reduced = balanced_truncation(
                model,
                window,
                order=options.order,
                cutoff=options.cutoff,
                tol=tol,
                monitor=monitor,
                kind=options.kind,
            )
    except ConvergenceError as error:
        if not isinstance(error.solution, ReducedModel):
            raise
        reduced, shortfall = error.solution, error
    seconds = time.perf_counter() - started
    return _Outcome(model_name(options), options.kind, model, window, reduced, seconds, shortfall)


def _as_table(outcome: _Outcome) -> str:
    reduced = outcome.reduced
    values = reduced.hankel_values[: reduced.order + DROPPED_ROWS]
    cells = [
        ["state", *(str(i + 1) for i in range(len(values)))],
        ["Hankel value", *(f"{value:.7e}" for value in values)],
        ["relative", *(f"{value / values[0]:.1e}" for value in values)],
        ["kept", *("yes" if i < reduced.order else "no" for i in range(len(values)))],
    ]
    notes = [
        f"{'' if reduced.stable else 'un'}stable, tol {reduced.tol:g}, {outcome.seconds:.2f} s"
    ]
    if reduced.error_bound is not None:
        notes.append(f"the frequency response errs by at most {reduced.error_bound:.2e}")
    if reduced._shortfall:
        notes.append(f"warning: {reduced._shortfall}")
    return "\n".join([plain(outcome.title), "", *aligned(cells), "", *notes])


def _as_json(outcome: _Outcome) -> str:
    model, reduced = outcome.model, outcome.reduced
    record = {
        "n": model.n,
        "ranks": model.comm.size,
        "order": reduced.order,
        "kind": outcome.kind,
        "horizon": [*map(json_number, outcome.window)],
        "seconds": outcome.seconds,
        "tol": reduced.tol,
        "converged": outcome.shortfall is None,
        "inputs": model.origin,
        "stable": reduced.stable,
        "error_bound": json_number(reduced.error_bound),
        "hankel_values": [*map(json_number, reduced.hankel_values.tolist())],
    }
    return json.dumps(record, allow_nan=False)


def _save(picture: Any, path: Path) -> None:
    from pdle.plots import page  # Matplotlib is slow to import

    page.save(picture, path)
