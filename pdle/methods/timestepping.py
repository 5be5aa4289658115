"""Columns of a small linear system, integrated by PETSc TS on one rank."""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from pdle.dense.arrays import Matrix, Vector, largest
from pdle.errors import ConvergenceError, InputError
from pdle.parallel.factorization import PETSC_IS_COMPLEX
from pdle.parallel.startup import default_options

MOST_STEPS = 100_000
"""A run of TS stops after this many steps, unless -ts_max_steps says otherwise."""

_EXPLICIT = ("rk", "euler", "ssp")
_SUBTYPE_OPTIONS = {
    "bdf": "ts_bdf_order",
    "rk": "ts_rk_type",
    "rosw": "ts_rosw_type",
    "arkimex": "ts_arkimex_type",
}


class Columns:
    """U' = T U + F with U(0) = 0, for a square T or the vector of a diagonal one.

    All columns make one system for TS, so that a step costs a few array operations. The object is
    also the system's Jacobian a − T and its exact preconditioner, in PETSc's Python interface.
    """

    def __init__(self, T: Matrix, F: Matrix) -> None:
        self.unit = largest(T)  # TS has absolute limits on its step, so time is counted in 1 / ‖T‖
        self.T, self.F = T / self.unit, np.ascontiguousarray(F / self.unit)
        self.steps = 0
        self._shift, self._inverse = np.nan, T

    def integrate(
        self, times: Vector, atols: Vector, rtol: float, integrator: str, prefix: str
    ) -> Iterator[Matrix]:
        """Yield U at each of the ascending positive times, with its own absolute tolerance."""
        with ExitStack() as cleanup:
            u = PETSc.Vec().createSeq(self._flat(self.F).size, comm=PETSc.COMM_SELF)
            ts = PETSc.TS().create(PETSc.COMM_SELF)
            cleanup.callback(u.destroy)
            cleanup.callback(ts.destroy)
            cleanup.enter_context(default_options(prefix, _options(integrator, prefix)))
            ts.setTimeStep(1e-6 * min(1.0, times[0] * self.unit))
            self._configure(ts, u, rtol, prefix, integrator)
            for t, atol in zip(times, atols, strict=True):
                if not PETSc.Options(prefix).hasName("ts_atol"):
                    ts.setTolerances(atol=atol)
                ts.setMaxTime(t * self.unit)
                ts.solve(u)
                self.steps = ts.getStepNumber()
                if ts.getConvergedReason() != PETSc.TS.ConvergedReason.CONVERGED_TIME:
                    raise ConvergenceError(
                        f"the integrator {ts.getType()} stopped after {self.steps} steps, at t = "
                        f"{ts.getTime() / self.unit:.3g} of {times[-1]:.3g}; take an implicit one "
                        f'of high order, raise tol or -{prefix}ts_max_steps, or use "galerkin"'
                    )
                yield self._read(u).copy()

    def _configure(self, ts: Any, u: Any, rtol: float, prefix: str, integrator: str) -> None:
        ts.setOptionsPrefix(prefix)
        ts.setProblemType(PETSc.TS.ProblemType.LINEAR)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
        ts.setTolerances(rtol=rtol)
        ts.setMaxSNESFailures(-1)
        ts.setErrorIfStepFails(False)
        if PETSc.Options(prefix).getString("ts_type") in _EXPLICIT:
            ts.setRHSFunction(self._slope)
        else:
            J = PETSc.Mat().createPython((u.size, u.size), self, comm=PETSc.COMM_SELF)
            ts.setIFunction(self._residual)
            ts.setIJacobian(self._jacobian, J)
            ksp = ts.getSNES().getKSP()
            ksp.setType("preonly")
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(self)
        try:
            ts.setFromOptions()
        except PETSc.Error as error:
            raise InputError(
                f'PETSc rejects the integrator "{integrator}" or a -{prefix}ts_ option; '
                'an integrator is a TS type with an optional subtype, such as "bdf" or "rk:5dp"'
            ) from error

    def _flat(self, U: Matrix) -> Vector:
        return U.reshape(-1) if PETSC_IS_COMPLEX else U.reshape(-1).view(float)

    def _read(self, vector: Any) -> Matrix:
        entries = vector.array_r
        if PETSC_IS_COMPLEX:
            return (entries if np.iscomplexobj(self.F) else entries.real).reshape(self.F.shape)
        return entries.view(self.F.dtype).reshape(self.F.shape)

    def _write(self, vector: Any, U: Matrix) -> None:
        vector.array_w[:] = self._flat(np.ascontiguousarray(U))

    def _times(self, T: Matrix, vector: Any) -> Matrix:
        return T[:, None] * self._read(vector) if T.ndim == 1 else T @ self._read(vector)

    def _slope(self, ts: Any, t: float, u: Any, f: Any) -> None:
        self._write(f, self._times(self.T, u) + self.F)

    def _residual(self, ts: Any, t: float, u: Any, du: Any, f: Any) -> None:
        slope = self._times(self.T, u)
        slope += self.F
        self._write(f, np.subtract(self._read(du), slope, out=slope))

    def _jacobian(self, ts: Any, t: float, u: Any, du: Any, shift: float, J: Any, P: Any) -> None:
        if shift != self._shift:
            self._shift, T = shift, self.T
            self._inverse = (
                1 / (shift - T) if T.ndim == 1 else scipy.linalg.inv(shift * np.eye(len(T)) - T)
            )

    def mult(self, J: Any, x: Any, y: Any) -> None:
        """Set y = (a − T) x, for PETSc."""
        self._write(y, self._shift * self._read(x) - self._times(self.T, x))

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        """Set y = (a − T)⁻¹ x, for PETSc."""
        self._write(y, self._times(self._inverse, x))


def _options(integrator: str, prefix: str) -> dict[str, object]:
    kind, _, subtype = integrator.partition(":")
    options: dict[str, object] = {
        "ts_type": kind,
        "ts_max_steps": MOST_STEPS,
        "ts_max_step_rejections": 200,
        "ts_adapt_type": "basic",
        "ts_adapt_dt_min": 1e-200,
        "ts_adapt_dt_max": 1e200,
    }
    if PETSc.Options(prefix).getString("ts_type", kind) == "bdf":
        options["ts_bdf_order"] = 5  # the default order, 2, takes ten times the steps
    if subtype:
        if kind not in _SUBTYPE_OPTIONS:
            raise InputError(f'the integrator "{kind}" has no subtypes; leave out ":{subtype}"')
        options[_SUBTYPE_OPTIONS[kind]] = subtype
    return options
