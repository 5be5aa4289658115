"""What `solve` asks of a method."""

from typing import ClassVar, Protocol

from pdle.dense.arrays import Vector
from pdle.equations.equation import Equation
from pdle.equations.trajectory import Trajectory
from pdle.methods.task import Task
from pdle.methods.whole import MOST_UNKNOWNS


class Method(Protocol):
    """A frozen dataclass of settings, listed in `METHODS`. Deriving from this gives the defaults.

    Each field is a flag of the command, and the docstring under the field is the flag's help.
    """

    name: ClassVar[str]
    takes_constraints: ClassVar[bool] = False
    """Whether M may be singular, if the coefficients are constant."""
    most_whole: ClassVar[float] = MOST_UNKNOWNS
    """Past this size its checkpoints hold the unknowns by rows only, so they may be renumbered."""

    def refusal(self, equation: Equation, times: Vector) -> str | None:
        """Return why the method cannot take this equation at the times t − t0, and the remedy.

        It factorises nothing, and is the same on every rank. The default takes any equation
        with constant coefficients.
        """
        if not equation.varies:
            return None
        able = '"dense" or "bdf"' if equation.is_lyapunov else '"dense"'
        return (
            f"{self.name} needs constant coefficients for this equation, and one is a "
            f"function of t; leave the method out, or use {able}"
        )

    @property
    def _fixes_work(self) -> bool:
        """Whether the settings fix the work, so that an error above `tol` is no failure."""
        return False

    def _solve(self, task: Task) -> Trajectory:
        """Return X at the times, with errors that `solve` holds against `tol`. Collective."""
        ...
