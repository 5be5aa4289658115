"""`pdle solve` and `pdle sylvester`."""

from argparse import Namespace

from pdle.cli.console import Console
from pdle.cli.reference import reference_solution
from pdle.cli.summary import summarise
from pdle.cli.table import as_json, as_table
from pdle.cli.times import parse_times
from pdle.files.load import assemble_model
from pdle.methods.solve import solve


def lyapunov(options: Namespace, console: Console) -> None:
    """Solve for a Gramian of a model."""
    times = parse_times(options.times)
    model = assemble_model(options.model, {role: getattr(options, role) for role in "ABCM"})
    equation = model.observability() if options.observability else model.controllability()
    console.name_inputs(model.origin)
    reference = None
    if options.reference:
        reference = reference_solution(equation, times, options.tol, console)
    with console.working("solving", options.tol) as monitor:
        solution = solve(equation, times, options.method, tol=options.tol, monitor=monitor)
    summary = summarise(solution, times, reference)
    console.answer(as_json(summary, model.origin) if options.json else as_table(summary, "X(t)"))
