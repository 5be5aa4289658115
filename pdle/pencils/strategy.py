"""The choice between factorising and iterating, made before any factorisation. Collective."""

import numpy as np

from pdle.errors import InputError
from pdle.parallel.matrixfree import Square
from pdle.parallel.memory import memory_per_rank
from pdle.parallel.sparse import Sparse
from pdle.parallel.startup import PETSc

ALWAYS_DIRECT = 20_000
"""Up to this size a factorisation is quick, or at least fits, whatever its fill."""


def prefers_iteration(A: Square, M: Square, prefix: str) -> bool:
    """Tell whether the factors of σM − A would not fit, or would cost more than multigrid."""
    wish = PETSc.Options(prefix).getString("solver", "auto")
    if wish not in ("auto", "direct", "iterative"):
        raise InputError(f"-{prefix}solver must be auto, direct or iterative, not {wish!r}")
    if not isinstance(A, Sparse) or not isinstance(M, Sparse):
        return True
    layout = A.layout
    if wish != "auto" or layout.n <= ALWAYS_DIRECT:
        return wish == "iterative"
    nonzeros, separator = float(layout.sum(A.rows.nnz)), _separator(A)
    # Nested dissection leaves some 9 s² entries and s³ operations, and some ten poles are kept.
    factors = 10 * 12 * max(50 * layout.n, 9 * separator**2)
    if not layout.all(factors / layout.comm.size < memory_per_rank(layout.comm) / 2):
        return True
    # Multigrid is only known to be quick on what looks like diffusion.
    a, m = (K.main_diagonal for K in (A, M))
    diffusive = layout.all(((a * m.conj()).real < -0.1 * np.abs(m) * A.row_sums).all())
    return diffusive and separator**3 > (800 if A.is_hermitian else 200) * nonzeros


def _separator(A: Sparse) -> float:
    """Estimate how many unknowns cut the graph of A in two, from how fast its neighbourhoods grow.

    In d dimensions a ball of radius r holds about rᵈ unknowns, and the cut is the surface of the
    largest: √n in a plane, and n^(2/3) in space.
    """
    layout = A.layout
    centres = (layout.n * np.array([0.2113, 0.3719, 0.5477, 0.6851, 0.8329])).astype(int)
    ball = layout.numbers[:, None] == centres
    # Orderings put the few unknowns that touch very many others last, where they cause no fill.
    local = (np.diff(A.rows.indptr) < 10 * np.sqrt(layout.n))[:, None]
    sizes = []
    weights = 2 + np.sin(layout.numbers)[:, None]  # none cancel
    for _ in range(10):
        ball = ball | (local & (A @ (ball * weights) != 0))
        sizes.append(layout.sum(ball.sum(axis=0)))
    largest = int(np.argmax(sizes[-1]))
    grown = [int(size[largest]) for size in sizes]
    radius = next((r for r, size in enumerate(grown, 1) if size > layout.n / 2), 10)
    inner = max(radius // 2, 1)
    if radius < 2:
        return float(layout.n)
    growth = np.log(grown[radius - 1] / grown[inner - 1]) / np.log((radius + 0.5) / (inner + 0.5))
    dimension = max(growth, 1.0)
    reach = (radius + 0.5) * (layout.n / grown[radius - 1]) ** (1 / dimension)
    return float(dimension * layout.n / (6 * reach))
