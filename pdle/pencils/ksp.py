"""One of PETSc's Krylov solvers, for a real or complex matrix on any PETSc build.

A complex matrix is solved with in its real form. Everything here is collective.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from pdle.dense.arrays import Matrix, Vector, largest
from pdle.errors import ConvergenceError, InputError
from pdle.parallel.matrixfree import Operator, Square
from pdle.parallel.sparse import Sparse
from pdle.parallel.startup import PETSc, default_options, petsc_is_complex
from pdle.pencils.factorization import interleaved, real_form
from pdle.pencils.factors import petsc_matrix
from pdle.pencils.packages import has_package

_ONE_RUN = 1e-9
"""One Krylov run is asked for no more: rounding may stall it. Refinement gains the rest."""

_MOST_RUNS = 6

# Aggressive coarsening keeps the hierarchy of a 3-D problem little larger than its matrix.
_HYPRE = {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_agg_nl": 1,
    "pc_hypre_boomeramg_no_CF": 1,
}
# One sweep each way and a milder coarsening gain as much in an iteration, for three quarters of the
# work.
_HERMITIAN_HYPRE = {
    **_HYPRE,
    "pc_hypre_boomeramg_agg_num_paths": 2,
    "pc_hypre_boomeramg_relax_type_down": "l1-Gauss-Seidel",
    "pc_hypre_boomeramg_relax_type_up": "backward-l1-Gauss-Seidel",
}
_GAMG = {"pc_type": "gamg", "pc_gamg_aggressive_square_graph": 0, "mg_levels_ksp_max_it": 1}
_INCOMPLETE = {"pc_type": "bjacobi", "sub_pc_factor_shift_type": "nonzero"}
_CHOLESKY = {"pc_type": "bjacobi", "sub_pc_type": "icc"}
_JACOBI = {"pc_type": "jacobi"}

Recipe = Mapping[str, object]


class Krylov:
    """Solves with K, preconditioned from the real matrix P. `scales` are the sizes of K's rows.

    The `recipes` are default options, each of which takes over for good if the last one fails.
    """

    def __init__(
        self, K: Square, P: Sparse, scales: Vector, recipes: list[Recipe], prefix: tuple[str, str]
    ) -> None:
        self._layout, self._recipes, self._prefix = K.layout, list(recipes), prefix
        self._is_complex = K.dtype.kind == "c"
        self._scales = np.repeat(np.where(scales > 0, scales, 1.0), 1 + self._is_complex)
        self._shell = _Shell(K) if isinstance(K, Operator) else None
        self._matrix = _petsc_operator(K, self._shell)
        self._near = self._matrix
        if P is not K:
            self._near = petsc_matrix(_twice(P) if self._is_complex else P)
        self._x, self._b = self._matrix.createVecs()
        self._ksp: Any = None

    def solve(self, rhs: Matrix, rtol: float) -> Matrix:
        """Return the local rows of K⁻¹ rhs."""
        if self._is_complex:
            solved = self._solve_real(interleaved(rhs), rtol)
            return solved[0::2] + 1j * solved[1::2]
        if np.iscomplexobj(rhs):
            return self._solve_real(rhs.real, rtol) + 1j * self._solve_real(rhs.imag, rtol)
        return self._solve_real(rhs, rtol)

    def least_curvature(self) -> float:
        """Return a small Rayleigh quotient of K on the scale of its rows, or 0 if one is not > 0.

        Conjugate gradients with a definite preconditioner cannot shrink a component along negative
        curvature without meeting it, and a random right-hand side has one along every direction.
        """
        b = self._layout.random(1 + self._is_complex, seed=6).ravel() * np.sqrt(self._scales)
        self._b.array[:] = b
        reason = self._run(1e-4 / np.sqrt(self._layout.n))
        if reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
            raise self._error(_name(reason))
        if reason < 0:
            return 0.0
        x = self._x.array_r.real
        energy, size = self._layout.sum([x @ b, x @ (self._scales * x)])
        return float(energy / size)

    def close(self) -> None:
        """Free the preconditioner, which Python would not do for a parallel object."""
        for held in (self._ksp, self._x, self._b, self._matrix, self._near):
            if held is not None:
                held.destroy()

    def _solve_real(self, rhs: Matrix, rtol: float) -> Matrix:
        solution = np.zeros(rhs.shape, order="F")
        for x, b in zip(solution.T, rhs.T, strict=True):
            unit = self._layout.max(largest(b / self._scales))
            while unit and (failure := self._refine(x, b / unit, rtol)):
                if len(self._recipes) == 1:
                    raise self._error(failure)
                del self._recipes[0]
                self._ksp.destroy()
                self._ksp, x[:] = None, 0
            x *= unit
        return solution

    def _refine(self, x: Vector, b: Vector, rtol: float) -> str | None:
        """Add K⁻¹ b to the zero x, or say why that failed.

        A KSP watches a preconditioned residual, which a poor preconditioner makes meaningless.
        So the true one has the last word.
        """
        self._b.array[:], wanted = b, rtol
        for _ in range(_MOST_RUNS):
            if (reason := self._run(max(wanted, _ONE_RUN))) < 0:
                return _name(reason)
            x += self._x.array_r.real
            self._x.array[:] = x
            self._matrix.mult(self._x, self._b)
            self._b.array[:] = b - self._b.array_r
            defect, size = self._layout.norms(np.c_[self._b.array_r.real / self._scales, x])
            if wanted >= _ONE_RUN and defect <= max(10 * rtol, 1e-14) * size:
                return None
            wanted = min(wanted / _ONE_RUN, 1e-3)
        return "the true residual stays large"

    def _run(self, rtol: float) -> int:
        prefix = "".join(self._prefix)
        limits = {"ksp_max_it": 10_000, "ksp_divtol": 1e12, "ksp_atol": 0}
        # Multigrid reads its options as it is set up, which is in the first solve.
        with default_options(prefix, {**limits, **self._recipes[0]}):
            try:
                if self._ksp is None:
                    self._store_for(PETSc.Options(prefix))
                    self._ksp = PETSc.KSP().create(self._layout.comm)
                    self._ksp.setOptionsPrefix(prefix)
                    self._ksp.setOperators(self._matrix, self._near)
                    self._ksp.setFromOptions()
                if not PETSc.Options(prefix).hasName("ksp_rtol"):
                    self._ksp.setTolerances(rtol=rtol)
                self._ksp.solve(self._b, self._x)
            except PETSc.Error as error:
                raise InputError(
                    f"PETSc cannot run an inner solve (error {error.ierr}); check the -{prefix} "
                    "options, and that they name solvers that work on this number of ranks"
                ) from error
        if self._shell is not None and self._shell.error is not None:
            raise self._shell.error
        return int(self._ksp.getConvergedReason())

    def _store_for(self, options: Any) -> None:
        """Hold one triangle of K for incomplete Cholesky, whose factor takes the other's room."""
        recipe, held = self._recipes[0], self._matrix
        is_halved = all(
            recipe.get(key) == value == options.getString(key) for key, value in _CHOLESKY.items()
        )
        if held is self._near and is_halved != held.getType().endswith("sbaij"):
            held.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            self._matrix = self._near = held.convert("sbaij" if is_halved else "aij", PETSc.Mat())
            held.destroy()

    def _error(self, cause: str) -> ConvergenceError:
        ksp, prefix = self._ksp, "".join(self._prefix)
        other = f"factorise with -{self._prefix[0]}solver direct"
        if self._shell is not None:
            other = "give a matrix to precondition by, in pdle.MatrixFree(operator, matrix)"
        return ConvergenceError(
            f"an inner solve by {ksp.getType()} with {ksp.getPC().getType()} failed after "
            f"{ksp.getIterationNumber()} iterations ({cause}); unless the matrix is singular, try "
            f"-{prefix}pc_type, -{prefix}ksp_type or -{prefix}ksp_max_it, watch it with "
            f"-{prefix}ksp_monitor, or {other}"
        )


def recipes(hermitian: bool, multigrid: bool, has_entries: bool) -> list[Recipe]:
    """Return the default options of the solvers to try in turn."""
    first = preconditioner(multigrid)
    gmres = {"ksp_type": "gmres", "ksp_gmres_restart": 100}
    found: list[Recipe] = []
    if hermitian:
        found.append({"ksp_type": "cg", **(_HERMITIAN_HYPRE if first is _HYPRE else first)})
    if not has_entries:
        return [*found, {**gmres, **first}]
    if hermitian and not multigrid:  # a third of the iterations, unless it breaks down
        found.insert(0, {"ksp_type": "cg", "ksp_max_it": 300, **_CHOLESKY})
    # Strong convection defeats multigrid, and then incomplete factors. Both are best left early.
    brief = {**gmres, "ksp_max_it": 300}
    return [*found, {**brief, **first}, {**brief, **_INCOMPLETE}, {**gmres, **_JACOBI}]


def preconditioner(multigrid: bool) -> Recipe:
    """Return the options of a preconditioner that is definite if its matrix is."""
    if not multigrid:
        return _JACOBI
    return _HYPRE if has_package("hypre") and not petsc_is_complex() else _GAMG


class _Shell:
    """An `Operator` as the context of a PETSc matrix, in real form if it is complex."""

    def __init__(self, K: Operator) -> None:
        self.K = K
        self.error: Exception | None = None

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        X = x.array_r.real[:, None]
        try:
            is_complex = self.K.dtype.kind == "c"
            Y = interleaved(self.K @ (X[0::2] + 1j * X[1::2])) if is_complex else self.K @ X
            y.array_w[:] = Y[:, 0]
        except InputError as error:  # raised on every rank, but it must not pass through PETSc
            self.error = self.error or error
            y.array_w[:] = np.nan


def _petsc_operator(K: Square, shell: _Shell | None) -> Any:
    is_complex = K.dtype.kind == "c"
    if isinstance(K, Sparse):
        return petsc_matrix(real_form(K) if is_complex else K)
    sizes = (K.layout.count * (1 + is_complex), K.layout.n * (1 + is_complex))
    return PETSc.Mat().createPython((sizes, sizes), shell, comm=K.layout.comm)


def _twice(P: Sparse) -> Sparse:
    """Return the matrix that acts as the real P does on interleaved real and imaginary parts."""
    return Sparse(sp.kron(P.rows, sp.eye_array(2), "csr"), P.layout.doubled())


def _name(reason: int) -> str:
    names = vars(PETSc.KSP.ConvergedReason).items()
    return next((name for name, value in names if name.isupper() and value == reason), str(reason))
