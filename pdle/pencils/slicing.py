"""All eigenpairs of A x = λ M x, for sparse and symmetric A and a definite M, by SLEPc.

By Sylvester's law of inertia, A − σM = L D Lᵀ has a negative pivot for each eigenvalue below σ. So
bisection cuts the spectrum into slices of known counts, and SLEPc's spectrum slicing finds the
pairs in each, by shift-and-invert Lanczos. Each rank has the whole pencil, and takes slices of its
own: unlike a parallel factorisation, that scales.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from mpi4py import MPI
from scipy.sparse.csgraph import connected_components

from pdle.dense.arrays import EPS, Vector, binary_unit, largest
from pdle.dense.eigen import Modes
from pdle.parallel.collective import together
from pdle.parallel.startup import PETSc, default_options, slepc
from pdle.pencils.pencil import ModesOutOfReach

WIDTH = 256
"""The most eigenpairs in a slice, unless they cannot be told apart."""

# No round number, so that a cut does not fall on an eigenvalue of a matrix of round numbers.
_NEAR_MIDDLE = 0.5 + np.pi / 300

_FACTORIZATION = {
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_13": 1,  # or the count of negative pivots is short
    "mat_mumps_icntl_14": 200,  # room for the pivoting of an indefinite matrix
}
_WITHOUT_MUMPS = {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}


class Slice(NamedTuple):
    """The `size` eigenpairs that `solve` finds among some of the `unknowns`. Not collective."""

    size: int
    unknowns: Vector
    solve: Callable[[], Modes]


def sliced_modes(
    A: sp.csr_array, M: sp.csr_array, comm: MPI.Intracomm, prefix: str, seed: int, done: int
) -> Iterator[Modes]:
    """Do the work of `Pencil.modes` for whole matrices. Collective."""
    # In other units, every entry rounds anew and Lanczos starts from other vectors.
    units = 2.0 ** -(np.frexp(M.diagonal())[1] // 2)
    units *= np.random.default_rng(seed).uniform(1, 2, len(units)) if seed else 1
    A, M = (_congruent(K, units) for K in (A, M))
    groups, rest = _small_blocks(abs(A) + abs(M))
    slices = [_whole_slice(A, M, group) for group in groups]
    with ExitStack() as cleanup:
        if rest.size:
            slicer = _Slicer(A[rest][:, rest], M[rest][:, rest], f"{prefix}slicing_")
            slices += cleanup.enter_context(closing(slicer)).slices(rest, comm)
        slices.sort(key=lambda part: -part.size)  # so that the ranks have like work at a time
        slices = slices[np.searchsorted(np.cumsum([s.size for s in slices]), done, "right") :]
        for first in range(0, len(slices), comm.size):
            values, U = np.zeros(0), np.zeros((len(units), 0))
            with together(comm):
                for size, unknowns, solve in slices[first + comm.rank :][:1]:
                    U = np.zeros((len(units), size))
                    values, U[unknowns] = solve()
                    U *= units[:, None]
            yield Modes(values, U)


def _congruent(K: sp.csr_array, units: Vector) -> sp.csr_array:
    """Return D K D for the diagonal D of `units`, symmetric to the last digit."""
    entries = sp.coo_array((K + K.T) / 2)
    entries.data *= units[entries.row] * units[entries.col]
    return entries.tocsr()


def _small_blocks(graph: sp.csr_array) -> tuple[list[Vector], Vector]:
    """Return groups of unknowns that are small diagonal blocks, and the other unknowns.

    Such blocks, like Dirichlet rows, come in many copies, and Lanczos finds one copy at a time.
    """
    labels = connected_components(graph, directed=False)[1]
    is_small = np.bincount(labels)[labels] <= WIDTH
    small = np.flatnonzero(is_small)[np.argsort(labels[is_small], kind="stable")]
    starts = np.flatnonzero(np.diff(labels[small], prepend=-1))
    cuts = starts[np.unique(starts // WIDTH, return_index=True)[1]]
    return np.split(small, cuts)[1:], np.flatnonzero(~is_small)


def _whole_slice(A: sp.csr_array, M: sp.csr_array, group: Vector) -> Slice:
    def solve() -> Modes:
        return Modes(*scipy.linalg.eigh(*(K[group][:, group].toarray() for K in (A, M))))

    return Slice(len(group), group, solve)


class _Slicer:
    """A pencil in PETSc's hands, on this rank alone."""

    def __init__(self, A: sp.csr_array, M: sp.csr_array, prefix: str) -> None:
        self._rate = binary_unit(largest(abs(A).sum(axis=1) / M.diagonal()))
        self._pencil, self._prefix, self._n = (A, M), prefix, A.shape[0]
        self._A, self._M = (_on_pattern(K, abs(A) + abs(M)) for K in (A / self._rate, M))
        self._options = _FACTORIZATION if PETSc.Sys.hasExternalPackage("mumps") else _WITHOUT_MUMPS

    def close(self) -> None:
        self._A.destroy()
        self._M.destroy()

    def slices(self, unknowns: Vector, comm: MPI.Intracomm) -> list[Slice]:
        """Cut the spectrum, in units of the rate, with the ranks sharing the counts. Collective."""

        def counted(points: list[float]) -> dict[float, int]:
            with together(comm):
                own = {point: self._count_below(point) for point in points[comm.rank :: comm.size]}
            return {point: count for part in comm.allgather(own) for point, count in part.items()}

        reach = 8 * _NEAR_MIDDLE
        while list((below := counted([-reach, reach])).values()) != [0, self._n]:
            if (reach := 8 * reach) > 1 / EPS:
                raise ModesOutOfReach("the inertia of A − σM does not enclose the spectrum")
        while cuts := [
            a + _NEAR_MIDDLE * (b - a)
            for a, b in pairwise(sorted(below))
            if below[b] - below[a] > WIDTH and _is_divisible(a, b)
        ]:
            below |= counted(cuts)
        spans: list[list[float]] = []
        for a, b in pairwise(sorted(below)):
            if below[b] < below[a]:
                raise ModesOutOfReach("rounding has spoilt the inertia of A − σM")
            if below[b] > below[a]:
                is_joined = spans and spans[-1][1] == a and below[b] - below[spans[-1][0]] <= WIDTH
                spans.append([spans.pop()[0] if is_joined else a, b])
        sizes = [below[b] - below[a] for a, b in spans]
        return [
            Slice(size, unknowns, partial(self._modes, a, b, size))
            for (a, b), size in zip(spans, sizes, strict=True)
        ]

    def _count_below(self, shift: float) -> int:
        with self._session("inertia_", self._options) as destroy_later:
            K = destroy_later(self._A.copy())
            K.axpy(-shift, self._M, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            K.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            pc = destroy_later(PETSc.PC().create(MPI.COMM_SELF))
            pc.setOptionsPrefix(f"{self._prefix}inertia_")
            pc.setOperators(K)
            pc.setFromOptions()
            pc.setUp()
            factor = destroy_later(pc.getFactorMatrix())
            is_mumps = pc.getFactorSolverType() == "mumps"
            return int(factor.getMumpsInfog(12) if is_mumps else factor.getInertia()[0])

    def _modes(self, low: float, high: float, count: int) -> Modes:
        SLEPc = slepc()
        options = {f"st_{name}": value for name, value in self._options.items()}
        options |= {"st_type": "sinvert", "st_ksp_type": "preonly", "st_matstructure": "same"}
        with self._session("", options) as destroy_later:
            eps = destroy_later(SLEPc.EPS().create(MPI.COMM_SELF))
            eps.setOptionsPrefix(self._prefix)
            eps.setOperators(self._A, self._M)
            eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
            eps.setInterval(low, high)
            eps.setWhichEigenpairs(SLEPc.EPS.Which.ALL)
            eps.setTolerances(16 * EPS)
            eps.setFromOptions()
            eps.solve()
            if (found := eps.getConverged()) != count:
                raise ModesOutOfReach(f"SLEPc found {found} of the {count} eigenpairs in a slice")
            x, U = destroy_later(self._A.createVecRight()), np.empty((self._n, count), order="F")
            for i in range(count):
                eps.getEigenvector(i, x)
                U[:, i] = x.array_r
        # SLEPc's σ + 1/θ errs in proportion to σ, which is too much for the slowest modes.
        above, below = (np.einsum("ij,ij->j", U, K @ U) for K in self._pencil)
        return Modes(above / below, U)

    @contextmanager
    def _session(
        self, prefix: str, options: Mapping[str, object]
    ) -> Iterator[Callable[[Any], Any]]:
        """Set default options, destroy what the body has made, and put PETSc's errors in words."""
        with default_options(self._prefix + prefix, options), ExitStack() as cleanup:

            def destroy_later(created: Any) -> Any:
                cleanup.callback(created.destroy)
                return created

            try:
                yield destroy_later
            except (PETSc.Error, SystemError) as error:  # slepc4py may wrap the one in the other
                cause = str(error.__cause__ or error).strip().splitlines()[-1].removeprefix("[0] ")
                raise ModesOutOfReach(f"spectrum slicing failed ({cause})") from error


def _is_divisible(a: float, b: float) -> bool:
    """Tell whether a cut between two points could stay clear of a multiple eigenvalue there."""
    return b - a > max(1e-4 * abs(a), 1e3 * EPS)


def _on_pattern(K: sp.csr_array, pattern: sp.csr_array) -> Any:
    """Return K as a symmetric `Mat`, with the entries of a larger pattern stored."""
    both = sp.csr_array(K + 1j * pattern).sorted_indices()
    indices = (X.astype(PETSc.IntType) for X in (both.indptr, both.indices))
    matrix = PETSc.Mat().createAIJ(K.shape, csr=(*indices, both.data.real), comm=MPI.COMM_SELF)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix
