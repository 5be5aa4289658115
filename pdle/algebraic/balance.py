"""Units for the unknowns in which M⁻¹A is nearer to normal."""

import numpy as np

from pdle.dense.arrays import Vector
from pdle.parallel.pencil import Pencil
from pdle.parallel.sparse import Sparse

WORTHWHILE = 8.0
"""Units that differ by less than this factor are left as they are."""


def balancing_units(pencil: Pencil) -> Vector | None:
    """Return local units d with which each row of D⁻¹ F D weighs about what its column does.

    A position and its velocity differ by a frequency. Projected in such units, a damped oscillator
    has Ritz values far into the right half plane. This is Osborne's iteration, with M lumped, and
    None stands for units that are good already. Collective.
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
    return units if spread > WORTHWHILE else None


def balanced_rates(pencil: Pencil, units: Vector | None) -> Vector:
    """Return the local row sums of |D⁻¹ F D|, with M lumped. Collective."""
    A, sums = pencil.A, pencil.A.row_sums
    if units is not None and isinstance(A, Sparse):
        sums = Sparse(abs(A.rows), pencil.layout) @ units / units
    return sums / pencil.M.row_sums
