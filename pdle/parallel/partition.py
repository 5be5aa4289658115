"""A second numbering of the unknowns, in which each rank has few neighbours. All is collective.

Rows that arrive whole are dealt out in the order of their numbers. If those have little to do with
the mesh, a product needs most of its operand from other ranks, and multigrid and incomplete
factors, which work within a rank, lose most of the matrix.
"""

from collections.abc import Callable
from weakref import WeakKeyDictionary, WeakSet

import numpy as np
import scipy.sparse as sp

from pdle.dense.arrays import Matrix, Vector
from pdle.errors import InputError
from pdle.parallel.layout import Layout
from pdle.parallel.mats import aij
from pdle.parallel.scatter import Scatter
from pdle.parallel.sparse import Sparse
from pdle.parallel.startup import PETSc

TOLERATED_CUT = 0.05
"""With at most this share of the entries in other ranks' columns, there is too little to gain."""

FEWEST_ROWS = 100
"""With fewer rows a rank, any partition has more boundary than interior."""

_PANEL_COLUMNS = 32
"""A wide array moves in panels, for a scatter makes three copies of what it moves."""


class Partition:
    """The rows of `old` in a new `layout`, where this rank has those with the `wanted` numbers."""

    def __init__(self, old: Layout, wanted: Vector) -> None:
        self.layout = Layout.of(old.comm, len(wanted))
        self.old, self._wanted = old, wanted
        self._scatter = Scatter(old.comm, old.offsets, wanted)

    def matrix(self, K: Sparse) -> Sparse:
        """Return P K Pᵀ."""
        if K.is_identity:
            return Sparse.identity(self.layout)
        rows = K.fetched(self._wanted)
        used, places = np.unique(rows.indices, return_inverse=True)
        numbers = self._scatter.reverse(self.layout.numbers.astype(rows.indices.dtype))
        columns = Scatter(self.old.comm, self.old.offsets, used).forward(numbers)[places]
        rows = sp.csr_array((rows.data, columns, rows.indptr), rows.shape)
        rows.sort_indices()
        _partitioned.add(moved := Sparse(rows, self.layout))
        return moved

    def forward(self, X: Matrix) -> Matrix:
        """Return P X."""
        return _in_panels(self._scatter.forward, X)

    def reverse(self, X: Matrix) -> Matrix:
        """Return Pᵀ X."""
        return _in_panels(self._scatter.reverse, X)


_known: WeakKeyDictionary[Sparse, dict[str, Partition | None]] = WeakKeyDictionary()
_partitioned: WeakSet[Sparse] = WeakSet()


def partition_of(A: Sparse, M: Sparse, prefix: str) -> Partition | None:
    """Return a partition by the graph of the fuller matrix, if that beats the present layout."""
    layout = A.layout
    if layout.comm.size == 1 or layout.n < FEWEST_ROWS * layout.comm.size or A in _partitioned:
        return None
    installed = next(filter(PETSc.Sys.hasExternalPackage, ("parmetis", "ptscotch")), "current")
    kind = PETSc.Options(prefix).getString("mat_partitioning_type", installed)
    if kind == "current":
        return None
    K = max(M, A, key=lambda K: layout.sum(K.rows.nnz))
    known = _known.setdefault(K, {})
    if kind not in known:
        known[kind] = _better(K, kind, prefix)
    return known[kind]


def cut(K: Sparse) -> float:
    """Return the share of the entries that lie in other ranks' columns."""
    columns, mine = K.rows.indices, K.layout.mine
    foreign = np.count_nonzero((columns < mine.start) | (columns >= mine.stop))
    foreign, entries = K.layout.sum([foreign, len(columns)])
    return float(foreign / max(entries, 1))


def _better(K: Sparse, kind: str, prefix: str) -> Partition | None:
    layout, present = K.layout, cut(K)
    # P equal diagonal blocks have room for n² / P entries, so a dense matrix has no good partition.
    least = 1 - layout.n**2 / (layout.comm.size * max(int(layout.sum(K.rows.nnz)), 1))
    if present <= max(TOLERATED_CUT, 2 * least):
        return None
    partition = Partition(layout, _rows_for_this_rank(K, kind, prefix))
    # It costs a second copy of the matrices, so it must halve the cut.
    return partition if cut(partition.matrix(K)) <= present / 2 else None


def _rows_for_this_rank(K: Sparse, kind: str, prefix: str) -> Vector:
    layout = K.layout
    graph = aij((abs(K.rows) + abs(K.H.rows)).sign(), layout, layout)
    partitioner, ranks = PETSc.MatPartitioning().create(layout.comm), PETSc.IS()
    try:
        partitioner.setOptionsPrefix(prefix)
        partitioner.setAdjacency(graph)
        partitioner.setType(kind)
        partitioner.setFromOptions()
        partitioner.apply(ranks)
        rows = ranks.buildTwoSided()
    except PETSc.Error as error:
        raise InputError(
            f"PETSc cannot partition the unknowns by {kind} (error {error.ierr}); check the "
            f"-{prefix}mat_partitioning_ options, or do without by "
            f"-{prefix}mat_partitioning_type current"
        ) from error
    wanted = np.sort(rows.getIndices())
    for made in (rows, ranks, partitioner, graph):
        made.destroy()
    return wanted


def _in_panels(move: Callable[[Matrix], Matrix], X: Matrix) -> Matrix:
    if X.ndim == 1 or X.shape[1] <= _PANEL_COLUMNS:
        return move(X)
    none = move(X[:, :0])
    Y = np.empty((len(none), X.shape[1]), none.dtype, order="F")
    for first in range(0, X.shape[1], _PANEL_COLUMNS):
        Y[:, first : first + _PANEL_COLUMNS] = move(X[:, first : first + _PANEL_COLUMNS])
    return Y
