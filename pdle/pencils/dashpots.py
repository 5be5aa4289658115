"""The motions of massless unknowns that stretch no dashpot. Nothing here is collective.

Dashpots join unknowns without mass into groups. A group floats if its columns of D have a null
vector, such as the two ends of one dashpot that move together. The springs alone hold that motion.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pdle.dense.arrays import Matrix, Vector, adjoint
from pdle.pencils.index1 import CLEAR, MOST_DECOMPOSED, NULL, equilibrated


class Floating(NamedTuple):
    """Square matrices with D N = 0 and Wᴴ D = 0, whose other columns than the `pivots` are zero.

    The rows of N at the pivots are those of I, so N is a projector. Both are in extended precision,
    because Wᴴ K cancels where a stiff spring lies beside a dashpot.
    """

    N: sp.csr_array
    W: sp.csr_array
    pivots: Vector


def floating(D: sp.csr_array, Dh: sp.csr_array, massless: Vector) -> Floating | None:
    """Return the floating motions of the groups that are small and have a clear rank, if any.

    Only the `massless` rows of D and of its adjoint are read.
    """
    unknowns = np.flatnonzero(massless)
    labels = connected_components(D[unknowns][:, unknowns] != 0, directed=False)[1]
    ends = np.cumsum(np.bincount(labels))[:-1]
    entries = []
    for group in np.split(unknowns[np.argsort(labels, kind="stable")], ends):
        if not 1 < len(group) <= MOST_DECOMPOSED:
            continue
        (N, pivots), (W, _) = (_null_space(adjoint(_packed(X[group]))) for X in (Dh, D))
        if N.shape == W.shape and N.size:
            rows, columns = np.meshgrid(group, group[pivots], indexing="ij")
            entries.append([X.ravel() for X in (N, W, rows, columns)])
    if not entries:
        return None
    *values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    right, left = (sp.csr_array((X, (rows, columns)), shape=D.shape) for X in values)
    return Floating(right, left, np.bincount(columns, minlength=len(massless)) > 0)


def _packed(rows: sp.csr_array) -> Matrix:
    """Return sparse rows as an array, without their empty columns."""
    used, columns = np.unique(rows.indices, return_inverse=True)
    return sp.csr_array((rows.data, columns, rows.indptr), (rows.shape[0], len(used))).toarray()


def _null_space(X: Matrix) -> tuple[Matrix, Vector]:
    """Return N with X N = 0, and the rows in which it is I. It is empty if the rank is in doubt."""
    rows, columns = equilibrated(X)
    _, S, Vh = np.linalg.svd(X / rows / columns, full_matrices=len(X) < X.shape[1])
    rank = int((NULL * S[0] < S).sum())
    if rank == X.shape[1] or S[rank - 1] < CLEAR * S[0]:
        return np.zeros((X.shape[1], 0)), np.zeros(0, int)
    pivots = la.qr(Vh[rank:], mode="r", pivoting=True)[1][: X.shape[1] - rank]
    others = np.setdiff1d(np.arange(X.shape[1]), pivots)
    inverse = np.linalg.pinv((X / rows / columns)[:, others]) / columns[others, None] / rows.T
    N = np.eye(X.shape[1], dtype=np.result_type(X, np.longdouble))[:, pivots]
    for _ in range(3):  # each step gains the digits between ε and CLEAR
        N[others] -= inverse @ (X @ N).astype(X.dtype)
    return N, pivots
