"""The paper's Algorithm 1: the steady state, and a transient that is integrated on its range.

With X∞ = Z Zᴴ and X0 = 0, X(t) = Z Zᴴ − z zᴴ, where M z' = A z and z(0) = Z. The range of Z is
invariant, so z is a small matrix in a basis of it. At small t the two terms nearly cancel, so
w = z − Z is integrated instead, and X = −(w Zᴴ + Z wᴴ + w wᴴ).
"""

from dataclasses import dataclass
from numbers import Real
from typing import ClassVar

import numpy as np

from pdle.algebraic.convergence import converge
from pdle.algebraic.projection import Projection
from pdle.algebraic.solve import DEFAULT_TOLERANCE, AlgebraicMethod, algebraic_method
from pdle.algebraic.stability import growth
from pdle.algebraic.steady import small_factor
from pdle.dense.arrays import Matrix, Vector, adjoint, hermitian_part, largest, ratio
from pdle.dense.flow import Samples
from pdle.equations.solution import Trajectory
from pdle.errors import ConvergenceError, InputError
from pdle.methods.integrators import step_tolerance
from pdle.methods.task import Task
from pdle.methods.timestepping import Columns
from pdle.parallel.collective import decide, together
from pdle.parallel.memory import require_memory


@dataclass(frozen=True, kw_only=True)
class Columnwise:
    """Z∞ by the `algebraic` method, then the projected columns on PETSc TS, shared over the ranks.

    `integrator` is a TS type, with a subtype after a colon. `rtol` or `atol`, which is relative to
    ‖X∞‖, fix the tolerances of TS in place of the promise; the estimates still tell the truth.
    """

    name: ClassVar[str] = "columnwise"

    algebraic: AlgebraicMethod | str | None = None
    integrator: str = "bdf"
    rtol: float | None = None
    atol: float | None = None

    def __post_init__(self) -> None:
        algebraic_method(self.algebraic, "Columnwise(algebraic=)")
        if (
            not isinstance(self.integrator, str)
            or not self.integrator.replace(":", "", 1).isalnum()
        ):
            raise InputError(
                f'integrator must be a TS type such as "bdf" or "rk:5dp", not {self.integrator!r}'
            )
        for name, value in (("rtol", self.rtol), ("atol", self.atol)):
            if value is not None and not (isinstance(value, Real) and 0 <= float(value) < np.inf):
                raise InputError(f"{name} must be a finite number, not negative; it is {value!r}")
        if self._fixes_work and not (self.rtol or self.atol):
            raise InputError("rtol and atol cannot both be zero; leave them out to work to tol")

    @property
    def _fixes_work(self) -> bool:
        return self.rtol is not None or self.atol is not None

    def _solve(self, task: Task) -> Trajectory:
        with together(task.equation.comm):
            step_tol = max(step_tolerance(self.integrator, task.prefix, task.tol), 3e-16)
        _require_suitable(task)
        projection, projection_errors = _range_of_steady_state(self, task)
        with task.tracker.phase("small problem"):
            system = decide(task.equation.comm, lambda: _Transient.of(projection))
        with together(task.equation.comm):
            needed = 3 * len(task.times) * system.Z.itemsize * len(system.Z) ** 2
            require_memory(
                needed, f"columnwise at {len(task.times)} times", 'use method="galerkin"'
            )
        for _ in range(3):
            try:
                cores = _integrate(self, task, system, step_tol)
            except ConvergenceError as error:
                # The best that there is without TS: the same space, solved exactly in time.
                error.solution = projection.trajectory(None, projection_errors)
                raise
            errors = _integration_errors(projection, system, cores)
            task.tracker.progress("integration", projection.dimension, errors.max())
            if self._fixes_work or errors.max() <= task.tol / 2 or step_tol < 1e-15:
                break
            step_tol = max(step_tol * task.tol / (8 * errors.max()), 3e-16)
        basis = projection.arms[0].space.basis(system.mix)
        flow = Samples(task.times, cores)
        return Trajectory(basis, basis, flow, task.times, projection_errors + errors)


@dataclass(frozen=True)
class _Transient:
    """z' = T z, z(0) = Z, with X∞ = Z diag(signs) Zᴴ, in the basis V · mix.

    The columns of Z are orthogonal, with the lengths S. `norms` are ‖X(t)‖ at the times.
    """

    T: Matrix
    Z: Matrix
    S: Vector
    signs: Vector
    mix: Matrix | None
    norms: Vector

    @classmethod
    def of(cls, projection: Projection) -> "_Transient":
        small, side = projection.small, projection.small.left
        Q, weights = small_factor(side, small.weights[0])
        S = np.sqrt(np.abs(weights))
        norms = np.array([small.norm(small.flow.at(t)) for t in projection.times])
        T = side.H if side.mix is None else side.values
        return cls(T, Q * S, S, np.sign(weights), side.mix, norms)


def _require_suitable(task: Task) -> None:
    equation = task.equation
    if not equation.is_lyapunov:
        raise InputError('columnwise solves Lyapunov equations only; use method="galerkin"')
    if equation.start.core.size:
        raise InputError(
            "columnwise needs X0 = 0, for it works on the range of the steady state; "
            'method="galerkin" takes any X0'
        )
    spans = task.pencils[0].rate * task.times[(task.times > 0) & (task.times < np.inf)]
    if ((spans < 1e-150) | (spans > 1e150)).any():
        raise InputError(
            "columnwise needs times within 1e±150 of the fastest time scale, to which TS can "
            'step; method="galerkin" takes any'
        )
    if (rate := growth(task.pencils[0]).rate) > 0:
        raise InputError(
            "columnwise needs a stable system, but (A, M) has an eigenvalue with real part near "
            f'{rate:.3g}; method="galerkin" does not need stability'
        )


def _range_of_steady_state(settings: Columnwise, task: Task) -> tuple[Projection, Vector]:
    """Return the projection on the range of Z∞, and its errors at the task's times.

    A small residual does not make that range invariant. Where it is not enough so for `tol`, the
    directions that the transient lacks are added.
    """
    projection = Projection(task.equation, task.pencils, task.times, stable=True)
    if not projection.resume("projection"):
        method = algebraic_method(settings.algebraic, "Columnwise(algebraic=)")
        steady = method._solve(task.equation, task.pencils, min(DEFAULT_TOLERANCE, task.tol))
        arm = projection.arms[0]
        arm.space.extend(arm.states, 1e-14)
        arm.space.extend(steady.left.local, 1e-8)
        del steady
        projection.offer("projection")
    return projection, converge(projection, task.tol / 2)[1]


def _integrate(settings: Columnwise, task: Task, system: _Transient, step_tol: float) -> Matrix:
    """Return the core of X at each time."""
    comm, S, k = task.equation.comm, system.S, len(system.Z)
    moving = (task.times > 0) & (task.times < np.inf)
    # A column moves X by its length squared, and early on by at most that times 2t‖T‖.
    reach = np.minimum(
        1, 2 * task.times[moving] * largest(system.T) * (1 if system.T.ndim == 1 else k)
    )
    active = 1e-2 * step_tol * (system.norms[moving] / reach).min(initial=np.inf) < S**2
    mine = np.flatnonzero(active)[comm.rank :: comm.size]
    Z, signs = system.Z[:, mine], system.signs[mine]
    # In the unknown w S / ‖X∞‖, an error counts in X the same whichever column it is in.
    unit = S[mine] / largest(S) ** 2 * ratio(largest(S), largest(np.linalg.norm(system.Z, axis=0)))
    slopes = system.T[:, None] * Z if system.T.ndim == 1 else system.T @ Z
    columns = Columns(system.T, slopes * unit)
    atols = step_tol * system.norms[moving] / largest(S) ** 2 / np.sqrt(k * max(active.sum(), 1))
    if settings._fixes_work:
        atols[:] = settings.atol or 1e-3 * (settings.rtol or 0) * atols / step_tol
    cores = np.zeros((len(task.times), k, k), system.Z.dtype)
    with task.tracker.phase("integrate"), together(comm):
        if mine.size:
            run = task.times[moving], atols, settings.rtol or 0.0, settings.integrator, task.prefix
            for U, index in zip(columns.integrate(*run), np.flatnonzero(moving), strict=True):
                w = U / unit
                cores[index] = -hermitian_part(((2 * Z + w) * signs) @ adjoint(w))
    task.tracker.steps += int(task.pencils[0].layout.max(columns.steps))
    cores = task.pencils[0].layout.sum(cores)
    cores[task.times == np.inf] = (system.Z * system.signs) @ adjoint(system.Z)
    return cores


def _integration_errors(projection: Projection, system: _Transient, cores: Matrix) -> Vector:
    """Return the errors of TS, which the exact solution of the small equation shows."""

    def measure() -> Vector:
        small, times = projection.small, projection.times
        errors = [small.norm(Y - small.flow.at(t)) for t, Y in zip(times, cores, strict=True)]
        return 1.25 * ratio(np.array(errors), system.norms)

    with projection.tracker.phase("small problem"):
        return decide(projection.comm, measure)
