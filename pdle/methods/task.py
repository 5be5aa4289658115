"""What a method is given."""

from dataclasses import dataclass

from pdle.dense.arrays import Vector
from pdle.equations.equation import Equation
from pdle.parallel.pencil import Pencil
from pdle.parallel.tracker import Tracker


@dataclass(frozen=True, eq=False)
class Task:
    """An equation with its pencils, wanted to `tol` at the `times`.

    The times count from t0, ascend, and end above zero. The source and X0 are not both zero.
    """

    equation: Equation
    pencils: tuple[Pencil, Pencil]
    times: Vector
    tol: float
    tracker: Tracker
    prefix: str
