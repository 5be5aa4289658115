"""The solution that --reference measures errors against."""

from pdle.cli.console import Console
from pdle.dense.arrays import Vector
from pdle.equations.equation import Equation
from pdle.equations.solution import Solution
from pdle.errors import ConvergenceError, InputError
from pdle.methods.solve import solve
from pdle.methods.whole import MOST_UNKNOWNS


def reference_solution(equation: Equation, times: Vector, tol: float, console: Console) -> Solution:
    """Return the eigenvector formula's solution, or the dense one if that is unfit. Collective."""
    with console.working("computing the reference"):
        try:
            reference = _best(equation, times, "spectral", tol)
        except InputError as refusal:
            if max(equation.shape) > MOST_UNKNOWNS:
                cause = str(refusal).partition(";")[0]
                raise InputError(
                    f"--reference is out of reach: {cause}; leave it out, for the estimates do "
                    "not need it"
                ) from None
            reference = _best(equation, times, "dense", tol)
    if (worst := reference.error_estimates.max()) > tol / 2:
        console.note(f"warning: the reference itself may err by {worst:.1e}")
    return reference


def _best(equation: Equation, times: Vector, method: str, tol: float) -> Solution:
    try:
        return solve(equation, times, method, tol=tol / 10)
    except ConvergenceError as shortfall:
        if shortfall.solution is None:
            raise
        return shortfall.solution
