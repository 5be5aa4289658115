"""The eigenvector formula, with every eigenpair from SLEPc: the reference for the other methods.

    X(t) = U [expm1((λᵢ + λ̄ⱼ) t) / (λᵢ + λ̄ⱼ) ⊙ β βᴴ] Uᴴ,    A U = M U Λ,    M U β = B.

Behr, Benner and Heiland, Lemma 3.2. `dense/eigen.py` has it for two sides, and with X0.
"""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from pdle.dense.arrays import EPS, Matrix, Vector
from pdle.dense.eigen import Modes, by_modes, lapack_modes
from pdle.dense.equation import DenseEquation, DenseSide, DenseSolution, Recall
from pdle.dense.modal import Modal
from pdle.dense.rounding import Jitter
from pdle.dense.schur import balanced
from pdle.equations.trajectory import Trajectory
from pdle.errors import InputError
from pdle.methods.method import Method
from pdle.methods.spectral.sliced import solve_sliced
from pdle.methods.task import Task
from pdle.methods.whole import (
    gathered,
    require_small,
    require_steady_state,
    solve_whole,
)
from pdle.parallel.layout import Layout
from pdle.parallel.sparse import Sparse
from pdle.parallel.startup import petsc_is_complex, slepc
from pdle.pencils.factors import petsc_matrix
from pdle.pencils.pencil import ModesOutOfReach
from pdle.runtime import stages

LAPACK_IS_FASTER = 2000
"""Up to this size a Hermitian pencil is solved whole, and past it by spectrum slicing, unless a
checkpoint holds progress on the whole: of pdle 0.1.0, or after slicing has fallen short."""

MOST_HERMITIAN_UNKNOWNS = 6000
"""The largest Hermitian pencil that is solved whole, where slicing fails."""


@dataclass(frozen=True, kw_only=True)
class Spectral(Method):
    """The eigenvector formula. It needs eigenvectors whose condition number allows `tol`."""

    name: ClassVar[str] = "spectral"
    most_whole: ClassVar[float] = np.inf

    def _solve(self, task: Task) -> Trajectory:
        n = max(task.equation.shape)
        if not all(pencil.is_hermitian for pencil in task.pencils):
            require_small(task, self.name)
        elif n > LAPACK_IS_FASTER and not task.tracker.holds(stages.whole(self.name)):
            try:
                sliced = solve_sliced(task)
            except ModesOutOfReach as cause:
                require_small(task, f"{cause}, so {self.name}", MOST_HERMITIAN_UNKNOWNS)
            else:
                if sliced.errors.max() <= task.tol or n > MOST_HERMITIAN_UNKNOWNS:
                    return sliced
        return self._solve_whole(task)

    def _solve_whole(self, task: Task) -> Trajectory:
        def formula(
            equation: DenseEquation, perturb: Jitter | None, recall: Recall
        ) -> DenseSolution:
            conditions = []

            def eigensolver(side: DenseSide) -> Modes:
                with task.tracker.phase("eigenpairs"):
                    solver = partial(_slepc_modes, side, task.prefix)
                    name = "left modes" if side is equation.left else "right modes"
                    modes = solver() if perturb else _recalled(solver, name, side.hermitian, recall)
                if perturb is None and not side.hermitian:
                    conditions.append(float(np.linalg.cond(modes.U)))
                    _require_conditioning(
                        conditions * (2 if task.equation.is_lyapunov else 1), task.tol
                    )
                return modes

            solution = by_modes(equation, perturb, eigensolver)
            if perturb is None:
                assert isinstance(solution.flow, Modal)
                require_steady_state(task, solution.flow.alpha, solution.flow.beta)
            return solution

        floor = task.equation.start.norm()
        return solve_whole(task, self.name, gathered(task), formula, floor, between=False)


def _recalled(solver: Callable[[], Modes], name: str, hermitian: bool, recall: Recall) -> Modes:
    both = recall(name, 0.0, lambda: np.vstack(solver()))  # as one, so that they belong together
    return Modes(both[0].real if hermitian else both[0], both[1:])


def _require_conditioning(conditions: list[float], tol: float) -> None:
    if not max(conditions) < 1 / EPS or EPS * np.prod(conditions) > max(tol, 1e-13):
        raise InputError(
            f"spectral needs well-conditioned eigenvectors, but their condition number is "
            f"{max(conditions):.1e}, too near a defective matrix for tol = {tol:.1e}; "
            'method="dense" and method="galerkin" need no eigenvectors'
        )


def _slepc_modes(side: DenseSide, prefix: str) -> Modes:
    """Return all eigenpairs of a side, on this rank alone."""
    matrices = [side.A] if side.M is None else [side.A, side.M]
    n, is_complex = len(side.A), any(map(np.iscomplexobj, matrices))
    if n < 3 or (is_complex and not petsc_is_complex()):
        return lapack_modes(side)
    units = np.ones(n)
    if not side.hermitian:  # SLEPc would not balance badly scaled unknowns
        matrices, units = _balanced(side)
    SLEPc = slepc()
    layout, problems = Layout.even(MPI.COMM_SELF, n), SLEPc.EPS.ProblemType
    with ExitStack() as cleanup:
        operators = [petsc_matrix(Sparse(sp.csr_array(K), layout)) for K in matrices]
        eps = SLEPc.EPS().create(MPI.COMM_SELF)
        for created in (*operators, eps):
            cleanup.callback(created.destroy)
        eps.setOptionsPrefix(prefix)
        eps.setOperators(*operators)
        if side.M is None:
            eps.setProblemType(problems.HEP if side.hermitian else problems.NHEP)
        else:
            eps.setProblemType(problems.GHEP if side.hermitian else problems.GNHEP)
        eps.setType("lapack")
        eps.setDimensions(n)
        if not side.hermitian:
            # Sorting a Schur form is slow, and fails in a cluster. From so far off, all are level.
            eps.getST().setShift(0)
            eps.setTarget(1e150)
            eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_REAL)
        if not side.hermitian and side.M is not None:
            eps.getDS().setMethod(1)  # the blocked QZ algorithm, which takes half the time
        eps.setFromOptions()
        eps.solve()
        if eps.getConverged() < n:
            raise InputError(
                f"SLEPc found {eps.getConverged()} of {n} eigenpairs, and spectral needs all; "
                f"leave out the -{prefix}eps_ options"
            )
        return _collect(eps, operators[0], side, units, real=side.hermitian and not is_complex)


def _balanced(side: DenseSide) -> tuple[list[Matrix], Vector]:
    """Return A and M with their rows and columns scaled by powers of two, and the columns' units.

    The unknowns are in the units that balance M⁻¹A, and each row of M has the size one.
    """
    F, units = balanced(side.standard(side.A[:, :0])[0])
    if side.M is None:
        return [F], units
    rows = 2.0 ** np.frexp(np.abs(side.M * units).max(axis=1, keepdims=True))[1]
    return [K * units / rows for K in (side.A, side.M)], units


def _collect(eps: Any, like: Any, side: DenseSide, units: Vector, real: bool) -> Modes:
    n = len(side.A)
    x, y = like.createVecs()
    values = np.empty(n, complex)
    U: Matrix = np.empty((n, n), float if real else complex, order="F")
    for i in range(n):
        values[i] = eps.getEigenpair(i, x, y)
        U[:, i] = x.array_r.real if real else x.array_r + 1j * y.array_r
    if not side.hermitian:
        U *= units[:, None]
        return Modes(values, U / np.linalg.norm(U, axis=0))
    weighted = U if side.M is None else sp.csr_array(side.M) @ U
    U /= np.sqrt(np.einsum("ij,ij->j", U.conj(), weighted).real)
    return Modes(values.real, U)
