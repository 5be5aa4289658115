"""Rational interpolation of the exponential at Leja points, for Hermitian pencils.

`formula` is the method. The other files prove the interval, choose the points in it, hold the
blocks, and bound the error as docs/leja.md derives it. For f(A) b this is the generalised Leja
point method of Güttel, "Rational Krylov approximation of matrix functions".
"""

from dataclasses import dataclass
from typing import ClassVar

from pdle.dense.arrays import Vector
from pdle.equations.equation import Equation
from pdle.equations.trajectory import Trajectory
from pdle.errors import InputError
from pdle.methods.leja.interpolation import REMEDY, Interpolation
from pdle.methods.method import Method
from pdle.methods.task import Task


@dataclass(frozen=True, kw_only=True)
class Leja(Method):
    """Rational interpolation of the exponential, for a Hermitian A and a definite M."""

    name: ClassVar[str] = "leja"

    def refusal(self, equation: Equation, times: Vector) -> str | None:
        """Return why the method cannot take an equation: it varies, or is not Hermitian."""
        if equation.varies:
            return super().refusal(equation, times)
        for side in equation.sides:
            for K, name in zip((side.A, side.M), side.names, strict=True):
                if not K.is_hermitian:
                    return f"leja needs Hermitian matrices, and {name} is not; {REMEDY}"
        return None

    def _solve(self, task: Task) -> Trajectory:
        for pencil, side in zip(task.pencils, task.equation.sides, strict=True):
            if not pencil.is_hermitian:
                raise InputError(f"leja needs a positive definite {side.names[1]}; {REMEDY}")
        return Interpolation(task).solve(task.tol)
