"""The energy of a second-order model that is given in first-order form, and its dual.

In it the projection of F is as stable as F, which no scaling of the unknowns achieves. Everything
here is collective.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pdle.dense.arrays import EPS, Matrix, is_hermitian, largest
from pdle.parallel.sparse import Sparse
from pdle.pencils.pencil import InnerProduct, Pencil


def energy_of(pencil: Pencil, slowest: float) -> InnerProduct | None:
    """Return the energy of a pencil, or the dual of its adjoint's, if either has one."""
    if energy := _energy(pencil, slowest):
        return energy.inner
    return _dual_energy(pencil, slowest) if pencil.is_exact else None


class DualEnergy(InnerProduct):
    """A W that holds K⁻¹, which no diagonal comes near. D is in the middle of its spectrum."""

    def probes(self, S: Matrix) -> Matrix:
        """Use 2 xᴴ W x ≤ xᴴ D x + (W x)ᴴ D⁻¹ (W x), with another column of S for each term."""
        scales = self.scales[:, None]
        both = S * scales + self.weight(np.roll(S, 1, axis=1) / scales)
        return self.pencil.adjoint().lift(both / np.sqrt(2), 1e-2)


class _Energy(NamedTuple):
    """An energy, the mask of its `positions`, and the least energy of a unit displacement."""

    inner: InnerProduct
    positions: Matrix
    softest: float


def _energy(pencil: Pencil, slowest: float) -> _Energy | None:
    """Return the energy qᴴ K q + vᴴ M v, if the pencil is q' = v, M v' = −K q − D v in any order.

    The frequency `slowest` is lent to rigid motions, which have no energy of position.
    """
    (A, M), layout = pencil.matrices, pencil.layout
    if not isinstance(A, Sparse) or not isinstance(M, Sparse):
        return None
    single = (np.diff(A.rows.indptr) == 1) & ~A.lone_rows()[0] & M.lone_rows()[0]
    links = sp.csr_array(A.rows.multiply(single[:, None]))
    links.eliminate_zeros()
    links.data = (M.main_diagonal[single] / links.data).conj()
    J, positions = Sparse(links, layout), single[:, None]  # J takes a force to its position's row
    if not layout.all((np.diff(J.H.rows.indptr) == ~single).all()):
        return None

    def energy(X: Matrix, J: Sparse = J, M: Sparse = M, A: Sparse = A, sign: int = -1) -> Matrix:
        q, v = X * positions, X * ~positions
        return J @ (slowest**2 * (M @ (J.H @ q)) + sign * (A @ q)) + M @ v

    # Inverse iteration finds the softest motion, which is the longest for its energy.
    soft = rough = layout.random(2, seed=7)
    for _ in range(4):
        soft = pencil.solve([slowest], [M @ soft])[0]
        soft = soft / layout.norms(soft)
    for part in (rough * positions, rough * ~positions):
        gram = layout.inner(part, energy(part))
        if not is_hermitian(gram) or gram.diagonal().real.min() <= 0:
            return None
    scales = np.sqrt(energy(np.ones((layout.count, 1)), J.moduli, M.moduli, A.moduli, 1)[:, 0])
    soft = soft * positions / layout.norms(soft * positions)
    softest = layout.inner(soft, energy(soft)).diagonal().real.min()
    # Below √ε of the highest frequency, what is lent is less than the rounding errors of K q. A
    # motion that has no more than either gets as much as leaves the energy half of its digits.
    lent = layout.inner(soft, slowest**2 * (J @ (M @ (J.H @ soft)))).diagonal().real.max()
    highest = pencil.rate_in(pencil.units)
    rounding = 64 * EPS * layout.norms(soft * scales[:, None]).max() ** 2
    if slowest < EPS**0.5 * highest and not softest > 2 * lent + rounding:
        return _energy(pencil, EPS**0.25 * highest)
    if not softest > 0:
        return None
    stretch = max(layout.max(largest(2 / scales)), softest**-0.5)
    return _Energy(InnerProduct(pencil, energy, scales, stretch), positions, softest)


def _dual_energy(pencil: Pencil, slowest: float) -> InnerProduct | None:
    """Return pᴴ K⁻¹ p + vᴴ M v, if the adjoint of the pencil has an energy.

    A shifted solve applies K⁻¹. It takes K + slowest D + slowest² M for K, which must be Hermitian.
    """
    primal = pencil.adjoint()
    if not (energy := _energy(primal, slowest)):
        return None
    M, positions = primal.matrices[1], energy.positions
    velocities = pencil.layout.random(2, seed=7) * ~positions
    if not is_hermitian(slowest * pencil.layout.inner(velocities, pencil.apply_A(velocities))):
        return None

    def weight(X: Matrix) -> Matrix:
        deflection = primal.solve([slowest], [pencil.apply_A(X * positions)])[0]
        return M @ np.where(positions, deflection, X)

    masses, scales, is_position = abs(M.main_diagonal), energy.inner.scales, positions[:, 0]
    least = np.where(is_position, masses / scales, scales / 2)
    most = np.where(is_position, masses / np.sqrt(energy.softest), scales)
    return DualEnergy(pencil, weight, np.sqrt(least * most), pencil.layout.max(largest(1 / least)))
