"""Inner products in which F = M⁻¹A is nearer to dissipative than in the plain one.

A position and its velocity differ by a frequency. Projected as they stand, damped oscillators have
Ritz values far into the right half plane. A metric is the map X ↦ W X of a definite W, on local
rows, and None stands for no better one. Everything here is collective.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from pdle.dense.arrays import Matrix, adjoint, largest
from pdle.parallel.pencil import Pencil
from pdle.parallel.sparse import Sparse

Metric = Callable[[Matrix], Matrix]

WORTHWHILE = 8.0
"""Units that differ by less than this factor are left as they are."""


def best_metric(pencil: Pencil, rate: float, margin: float) -> Metric | None:
    """Return the metric for a pencil whose spectrum lies left of rate + margin."""
    if pencil.is_hermitian or pencil.is_bounded_by(max(rate, 0) + margin):
        return None
    return (None if rate > 0 else energy_metric(pencil, margin)) or balanced_metric(pencil)


def energy_metric(pencil: Pencil, slowest: float) -> Metric | None:
    """Return the energy qᴴ K q + vᴴ M v, if the pencil is q' = v, M v' = −K q − D v in any order.

    The frequency `slowest` is lent to rigid motions, which have no energy of position.
    """
    A, M, layout = pencil.A, pencil.M, pencil.layout
    if not isinstance(A, Sparse) or not isinstance(M, Sparse):
        return None
    single = (np.diff(A.rows.indptr) == 1) & ~A.lone_rows()[0] & M.lone_rows()[0]
    links = sp.csr_array(A.rows.multiply(single[:, None]))
    links.eliminate_zeros()
    masses = M.main_diagonal[single]
    links.data = (masses / links.data).conj()
    J, positions = Sparse(links, layout), single[:, None]  # J takes a force to its position's row
    if not layout.all((np.diff(J.H.rows.indptr) == ~single).all()):
        return None

    def metric(X: Matrix) -> Matrix:
        q, v = X * positions, X * ~positions
        return J @ (slowest**2 * (M @ (J.H @ q)) - A @ q) + M @ v

    probes = layout.random(2, seed=7)
    for part in (probes * positions, probes * ~positions):
        gram = layout.inner(part, metric(part))
        if largest(gram - adjoint(gram)) > 1e-13 * largest(gram) or gram.diagonal().real.min() <= 0:
            return None
    return metric


def balanced_metric(pencil: Pencil) -> Metric | None:
    """Return D⁻², for units D in which each row of D⁻¹ F D weighs about what its column does.

    This is Osborne's iteration, with M lumped.
    """
    A, layout = pencil.A, pencil.layout
    if not isinstance(A, Sparse):
        return None
    moduli = Sparse(abs(A.rows).multiply(1 / pencil.M.row_sums[:, None]), layout)
    units = np.ones(layout.count)
    for _ in range(24):
        rows, columns = moduli @ units / units, moduli.H @ (1 / units) * units
        # All units move at once, so each goes half the way. The diagonal, in both sums, keeps a
        # triangular matrix from being scaled without end.
        both = (rows > 0) & (columns > 0)
        units[both] *= (rows[both] / columns[both]) ** 0.25
    spread = layout.max(units.max(initial=0)) * layout.max((1 / units).max(initial=0))
    return (lambda X: X / units[:, None] ** 2) if spread > WORTHWHILE else None
