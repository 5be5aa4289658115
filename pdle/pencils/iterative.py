"""Solves with σM − A by PETSc's Krylov methods and algebraic multigrid."""

from collections.abc import Sequence
from contextlib import closing

import numpy as np

from pdle.dense.arrays import Matrix, Vector, largest
from pdle.parallel.matrixfree import Square, combination
from pdle.parallel.partition import partition_of
from pdle.parallel.sparse import Sparse
from pdle.pencils.direct import MASS
from pdle.pencils.factorization import SINGULAR
from pdle.pencils.ksp import Krylov, preconditioner, recipes
from pdle.runtime.tracker import Tracker

MOST_KEPT = 12
"""The preconditioners of this many shifts are kept, and the longest unused is freed first."""


class IterativeSolver:
    """The counterpart of `DirectSolver` that factorises nothing. Every method is collective.

    It iterates in a partition of its own if that is better; loads and solutions are in A's layout.
    """

    def __init__(self, A: Square, M: Square, prefix: str, tracker: Tracker) -> None:
        self._partition = None
        if isinstance(A, Sparse) and isinstance(M, Sparse):
            self._partition = partition_of(A, M, prefix)
            if self._partition is not None:
                A, M = self._partition.matrix(A), self._partition.matrix(M)
        self._A, self._M, self._prefix, self._tracker = A, M, prefix, tracker
        has_mass = M.row_sums > 0
        self._rate = A.layout.max(largest(A.row_sums[has_mass] / M.row_sums[has_mass]))
        self._kept: dict[tuple[complex, bool], Krylov] = {}  # the longest unused first
        self._definite: dict[complex, bool] = {}

    @property
    def shifts(self) -> list[complex]:
        """The shifts that are ready to be solved with."""
        return list(dict.fromkeys(shift for shift, _ in self._kept))

    def definite(self, shifts: Sequence[complex]) -> list[bool]:
        """Tell for each shift whether σM − A is Hermitian positive definite."""
        with self._tracker.phase("solve"):
            for shift in shifts:
                if shift not in self._definite:
                    self._definite[shift] = self._is_hermitian(shift) and self._is_definite(shift)
        return [self._definite[shift] for shift in shifts]

    def solve(
        self, shifts: Sequence[complex], blocks: Sequence[Matrix], adjoint: bool, rtol: float
    ) -> list[Matrix]:
        """Return (σM − A)⁻¹ W, or (σM − A)⁻ᴴ W, for each shift σ and its block W, to `rtol`."""
        self._tracker.solves += sum(block.shape[1] for block in blocks)
        with self._tracker.phase("solve"):
            jobs = zip(shifts, blocks, strict=True)
            return [self._solve(self._krylov(shift, adjoint), block, rtol) for shift, block in jobs]

    def release(self, shifts: Sequence[complex] | None = None) -> None:
        """Free the preconditioners of some shifts, or of all."""
        for key in [key for key in self._kept if shifts is None or key[0] in shifts]:
            self._kept.pop(key).close()

    def _solve(self, krylov: Krylov, block: Matrix, rtol: float) -> Matrix:
        if self._partition is None:
            return krylov.solve(block, rtol)
        return self._partition.reverse(krylov.solve(self._partition.forward(block), rtol))

    def _is_hermitian(self, shift: complex) -> bool:
        return self._M.is_hermitian and (shift == MASS or (self._A.is_hermitian and not shift.imag))

    def _is_definite(self, shift: complex) -> bool:
        """Test the Hermitian σM − A by a solver of its own, whose preconditioner is definite.

        One that is indefinite along with the matrix would hide the negative curvature.
        """
        K, scales = self._matrix(shift, False), self._scales(shift)
        if isinstance(K, Sparse) and not K.layout.all((K.main_diagonal.real > 0).all()):
            return False
        P = _entries(K)
        multigrid = P is not None and self._needs_multigrid(shift)
        P = _dominant(P) if P is not None and multigrid else _diagonal(K, scales)
        recipe = {"ksp_type": "cg", "ksp_norm_type": "natural", **preconditioner(multigrid)}
        with closing(Krylov(K, P, scales, [recipe], (self._prefix, "definite_"))) as test:
            return test.least_curvature() > 1 / SINGULAR

    def _krylov(self, shift: complex, adjoint: bool) -> Krylov:
        key = shift, adjoint and not self._is_hermitian(shift)
        krylov = self._kept.pop(key, None)
        if krylov is None:
            if shift != MASS:  # many a method needs M at the start only, and it is quick to set up
                self.release([MASS])
            for old in list(self._kept)[: 1 - MOST_KEPT]:
                self._kept.pop(old).close()
            with self._tracker.phase("precondition"):
                krylov = self._build(*key)
        self._kept[key] = krylov
        return krylov

    def _build(self, shift: complex, adjoint: bool) -> Krylov:
        K, scales = self._matrix(shift, adjoint), self._scales(shift)
        # Multigrid does not cope with a complex shift, and the real one of its size is close to it.
        P = _entries(self._matrix(abs(shift), adjoint) if shift.imag else K)
        multigrid = P is not None and self._needs_multigrid(shift)
        multigrid = K.layout.all(P is not None and multigrid and P.main_diagonal.all())
        hermitian = self._is_hermitian(shift) and self._definite.get(shift, True)
        tried = recipes(hermitian, multigrid, P is not None)
        prefix = self._prefix, "mass_" if shift == MASS else "shift_"
        return Krylov(K, _diagonal(K, scales) if P is None else P, scales, tried, prefix)

    def _matrix(self, shift: complex, adjoint: bool) -> Square:
        M = self._M.H if adjoint else self._M
        if shift == MASS:
            return M
        if adjoint:
            return combination((shift.conjugate(), M), (-1, self._A.H))
        return combination((shift, M), (-1, self._A))

    def _scales(self, shift: complex) -> Vector:
        masses = self._M.row_sums
        return masses if shift == MASS else abs(shift) * masses + self._A.row_sums

    def _needs_multigrid(self, shift: complex) -> bool:
        return abs(shift) < self._rate / 100  # otherwise M dominates, and is well conditioned


def _entries(K: Square) -> Sparse | None:
    """Return a real matrix to precondition K by, if there are entries to make one from."""
    P = K if isinstance(K, Sparse) else K.approximation
    if P is None or P.dtype.kind != "c":
        return P
    phase = np.exp(-1j * np.angle(P.layout.sum(P.main_diagonal.sum())))
    return Sparse((phase * P.rows).real, P.layout)


def _diagonal(K: Square, scales: Vector) -> Sparse:
    """Return a positive diagonal that weighs the rows as K does."""
    if not isinstance(K, Sparse):
        # These scales are sampled, so those near the typical one differ by chance alone.
        logs = np.log(np.where(scales > 0, scales, 1.0))
        typical = K.layout.sum(logs.sum()) / K.layout.n
        scales = np.exp(np.where(np.abs(logs - typical) < 1.5, typical, logs))
    return Sparse.diagonal(scales, K.layout)


def _dominant(P: Sparse) -> Sparse:
    """Return P with its diagonal raised until it dominates, which hardly changes a Laplacian."""
    diagonal = P.main_diagonal
    wanted = np.maximum(P.row_sums - np.abs(diagonal), np.abs(diagonal)) * (1 + 1e-8)
    raised = np.where(wanted > 0, wanted, 1.0) - diagonal
    return Sparse(P.rows + Sparse.diagonal(raised, P.layout).rows, P.layout)
