"""Solves with σM − A by PETSc's Krylov methods and algebraic multigrid."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from pdle.dense.arrays import Matrix, largest
from pdle.errors import ConvergenceError, InputError
from pdle.parallel.factorization import interleaved, petsc_matrix, real_form
from pdle.parallel.matrixfree import Operator, Square, combination
from pdle.parallel.shifted import MASS
from pdle.parallel.sparse import Sparse
from pdle.parallel.startup import PETSc, default_options
from pdle.parallel.tracker import Tracker

MOST_KEPT = 10
"""The preconditioners of this many shifts are kept, and the longest unused is freed first."""

_ONE_RUN = 1e-9
"""One Krylov run is asked for no more: rounding may stall it. Refinement gains the rest."""

# Aggressive coarsening keeps the hierarchy of a 3-D problem little larger than its matrix.
_HYPRE = {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_agg_nl": 1,
    "pc_hypre_boomeramg_no_CF": 1,
}
_GAMG = {"pc_type": "gamg", "pc_gamg_aggressive_square_graph": 0, "mg_levels_ksp_max_it": 1}


class IterativeSolver:
    """The counterpart of `DirectSolver` that factorises nothing. Every method is collective."""

    def __init__(self, A: Square, M: Square, prefix: str, tracker: Tracker) -> None:
        self._A, self._M, self._prefix, self._tracker = A, M, prefix, tracker
        self._rate = A.layout.max(largest(A.row_sums / M.row_sums.clip(1e-300)))
        self._kept: dict[tuple[complex, bool], Krylov] = {}  # the longest unused first

    @property
    def shifts(self) -> list[complex]:
        """The shifts that are ready to be solved with."""
        return list(dict.fromkeys(shift for shift, _ in self._kept))

    def definite(self, shifts: Sequence[complex]) -> list[bool]:
        """Tell for each shift whether σM − A is Hermitian positive definite."""
        with self._tracker.phase("solve"):
            return [self._is_hermitian(s) and self._krylov(s, False).is_definite() for s in shifts]

    def solve(
        self, shifts: Sequence[complex], blocks: Sequence[Matrix], adjoint: bool, rtol: float
    ) -> list[Matrix]:
        """Return (σM − A)⁻¹ W, or (σM − A)⁻ᴴ W, for each shift σ and its block W, to `rtol`."""
        self._tracker.solves += sum(block.shape[1] for block in blocks)
        with self._tracker.phase("solve"):
            jobs = zip(shifts, blocks, strict=True)
            return [self._krylov(shift, adjoint).solve(block, rtol) for shift, block in jobs]

    def release(self, shifts: Sequence[complex] | None = None) -> None:
        """Free the preconditioners of some shifts, or of all."""
        for key in [key for key in self._kept if shifts is None or key[0] in shifts]:
            self._kept.pop(key).destroy()

    def _is_hermitian(self, shift: complex) -> bool:
        return self._M.is_hermitian and (shift == MASS or (self._A.is_hermitian and not shift.imag))

    def _krylov(self, shift: complex, adjoint: bool) -> "Krylov":
        key = shift, adjoint and not self._is_hermitian(shift)
        krylov = self._kept.pop(key, None)
        if krylov is None:
            self.release([kept for kept, _ in list(self._kept)[: 1 - MOST_KEPT] if kept != MASS])
            with self._tracker.phase("precondition"):
                krylov = self._build(*key)
        self._kept[key] = krylov
        return krylov

    def _build(self, shift: complex, adjoint: bool) -> "Krylov":
        A, M = (self._A.H, self._M.H) if adjoint else (self._A, self._M)
        hermitian = self._is_hermitian(shift)
        if shift == MASS:
            return Krylov(M, M, M.row_sums, hermitian, False, self._prefix + "mass_")
        K = combination((shift.conjugate() if adjoint else shift, M), (-1, A))
        # Multigrid does not cope with a complex shift, and the real one of its size is close to it.
        P = combination((abs(shift), M), (-1, A)) if shift.imag else K
        scales = abs(shift) * M.row_sums + A.row_sums
        multigrid = abs(shift) < self._rate / 100  # otherwise M dominates, and is well conditioned
        return Krylov(K, P, scales, hermitian, multigrid, self._prefix + "shift_")


class Krylov:
    """One KSP for K, preconditioned from P, or by the row `scales` if P has no entries."""

    def __init__(
        self, K: Square, P: Square, scales: Matrix, hermitian: bool, multigrid: bool, prefix: str
    ) -> None:
        self._layout, self._prefix = K.layout, prefix
        self._is_complex, self._definite = K.dtype.kind == "c", None if hermitian else False
        entries = P if isinstance(P, Sparse) else P.approximation
        if entries is None:
            typical = self._layout.sum(scales.sum()) / self._layout.n
            entries, multigrid = Sparse.diagonal(np.maximum(scales, typical), self._layout), False
        matrix = _petsc_operator(K)
        near = matrix
        if entries is not K or self._is_complex:
            near = petsc_matrix(_twice(entries) if self._is_complex else entries)
        self._failure = matrix.getPythonContext() if isinstance(K, Operator) else None
        ksp = self._ksp = PETSc.KSP().create(self._layout.comm)
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(matrix, near)
        self._x, self._b = matrix.createVecs()
        self._matrices = matrix, near
        has_diagonal = self._layout.all(entries.rows.diagonal(self._layout.mine.start).all())
        self._pc_options = _preconditioner(multigrid and has_diagonal)
        self._configure("cg" if hermitian else "gmres")

    def is_definite(self) -> bool:
        """Tell whether the Hermitian K is positive definite.

        Conjugate gradients cannot shrink a component along negative curvature without meeting it,
        and a random right-hand side has one along every direction.
        """
        if self._definite is None:
            reasons = PETSc.KSP.ConvergedReason
            self._ksp.setType("cg")
            b = self._layout.random(2, seed=6)
            self._b.array[:] = b.ravel() if self._is_complex else b[:, 0]
            reason = self._run(1e-4 / np.sqrt(self._layout.n))
            if reason == reasons.DIVERGED_MAX_IT:
                raise self._error(reason)
            self._definite = reason > 0
            self._configure("cg" if self._definite else "gmres")
        return self._definite

    def solve(self, rhs: Matrix, rtol: float) -> Matrix:
        """Return the local rows of K⁻¹ rhs."""
        if self._is_complex:
            solved = self._solve_real(interleaved(rhs), rtol)
            return solved[0::2] + 1j * solved[1::2]
        if np.iscomplexobj(rhs):
            return self._solve_real(rhs.real, rtol) + 1j * self._solve_real(rhs.imag, rtol)
        return self._solve_real(rhs, rtol)

    def destroy(self) -> None:
        """Free the preconditioner, which Python would not do for a parallel object."""
        for held in (self._ksp, self._x, self._b, *self._matrices):
            held.destroy()

    def _solve_real(self, rhs: Matrix, rtol: float) -> Matrix:
        solution = np.zeros(rhs.shape, order="F")
        for x, b in zip(solution.T, rhs.T, strict=True):
            unit = self._layout.max(largest(b)) or 1.0  # PETSc's absolute tolerance must not count
            self._b.array[:] = b / unit
            self._require(max(rtol, _ONE_RUN))
            x += self._x.array_r.real
            if rtol < _ONE_RUN:
                self._matrices[0].mult(self._x, self._b)
                self._b.array[:] = b / unit - self._b.array_r
                self._require(rtol / _ONE_RUN)
                x += self._x.array_r.real
            x *= unit
        return solution

    def _require(self, rtol: float) -> None:
        reason = self._run(rtol)
        if (
            reason < 0
            and reason != PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
            and self._definite is None
        ):
            self._definite = False  # that is why conjugate gradients break down
            self._configure("gmres")
            reason = self._run(rtol)
        if reason < 0:
            raise self._error(reason)

    def _run(self, rtol: float) -> int:
        if not PETSc.Options(self._prefix).hasName("ksp_rtol"):
            self._ksp.setTolerances(rtol=rtol)
        with default_options(
            self._prefix, self._pc_options
        ):  # multigrid reads them as it is set up
            self._ksp.solve(self._b, self._x)
        if self._failure is not None and self._failure.error is not None:
            raise self._failure.error
        return int(self._ksp.getConvergedReason())

    def _configure(self, kind: str) -> None:
        options = {"ksp_type": kind, "ksp_max_it": 10_000, "ksp_divtol": 1e12, **self._pc_options}
        if kind == "gmres":
            options["ksp_gmres_restart"] = 100
        with default_options(self._prefix, options):
            try:
                self._ksp.setFromOptions()
            except PETSc.Error as error:
                raise InputError(f"PETSc rejects one of the -{self._prefix} options") from error

    def _error(self, reason: int) -> ConvergenceError:
        names = {
            value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
        }
        ksp, prefix = self._ksp, self._prefix
        return ConvergenceError(
            f"an inner solve by {ksp.getType()} with {ksp.getPC().getType()} failed after "
            f"{ksp.getIterationNumber()} iterations ({names.get(reason, reason)}); unless the "
            f"matrix is singular, try -{prefix}pc_type, -{prefix}ksp_type or -{prefix}ksp_max_it, "
            f"watch it with -{prefix}ksp_monitor, or factorise with "
            f"-{prefix.removesuffix('mass_').removesuffix('shift_')}solver direct"
        )


class _Shell:
    """An `Operator` as the context of a PETSc matrix, in real form if it is complex."""

    def __init__(self, K: Operator) -> None:
        self.K = K
        self.error: Exception | None = None

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        entries = x.array_r.real
        try:
            if self.K.dtype.kind == "c":
                y.array_w[:] = interleaved(self.K @ (entries[0::2] + 1j * entries[1::2])[:, None])[
                    :, 0
                ]
            else:
                y.array_w[:] = self.K @ entries
        except InputError as error:  # raised on every rank, but it must not pass through PETSc
            self.error = self.error or error
            y.array_w[:] = np.nan


def _petsc_operator(K: Square) -> Any:
    is_complex = K.dtype.kind == "c"
    if isinstance(K, Sparse):
        return petsc_matrix(real_form(K) if is_complex else K)
    sizes = (K.layout.count * (1 + is_complex), K.layout.n * (1 + is_complex))
    return PETSc.Mat().createPython((sizes, sizes), _Shell(K), comm=K.layout.comm)


def _twice(P: Sparse) -> Sparse:
    """Return the real part of P, to act alike on interleaved real and imaginary parts."""
    rows = sp.csr_array(real_form(Sparse(P.rows.real, P.layout)).rows)
    rows.eliminate_zeros()
    return Sparse(rows, P.layout.doubled())


def _preconditioner(multigrid: bool) -> Mapping[str, object]:
    if not multigrid:
        return {"pc_type": "jacobi"}
    return _HYPRE if PETSc.Sys.hasExternalPackage("hypre") else _GAMG
