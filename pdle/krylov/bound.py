"""A bound on the error of a projection. docs/error-bound.md derives it. Nothing here communicates.

With F V = V H + R, the motion e^{sF} b is approximated by V ẑ, where ẑ = e^{sH} β. Its error obeys
e' = F e + R ẑ, and

    X(t) − V Y(t) Vᴴ = Ξ Vᴴ + V Ξᴴ + ∫₀ᵗ e eᴴ ds,    Ξ = ∫₀ᵗ e^{τF} R Y(t − τ) e^{τHᴴ} dτ.

Ξ is of first order in R and the integral of second. Of F only the abscissa ω is used, which holds
for the modes that V has not seen as well. Results come in shares, by interval, for the source and
for X0, and by the cell whose time scale is the cause.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pdle.dense.arrays import Matrix, largest
from pdle.krylov.cells import Cells, Motion
from pdle.krylov.dissipative import DissipativeBound
from pdle.krylov.hermitian import HermitianBound

# What rounding excites is estimated, so it needs no margin. A sketch has one of 3, and where the
# inner product is not M's, its diagonal bound adds at least as much again.
OVERSTATEMENT = {True: 3.0, False: 9.0}


class Shares(NamedTuple):
    """Relative errors by interval, side, term and cell.

    `bound` is the whole. `lasting` is its part that no measurement of Ξ can replace: the second
    order. `truncation` is the bound on what stands out from rounding.
    """

    bound: Matrix
    lasting: Matrix
    truncation: Matrix


def error_shares(cells: Cells, residuals: Sequence[Matrix], noises: Sequence[Matrix]) -> Shares:
    """Return the bound, from each side's sketches of [R, e₀], where e₀ = b − V β.

    `noises` is what rounding alone could leave of them.
    """
    first, factors = [], []
    for side, own in enumerate(cells.motions):
        bound = bound_for(cells, side)
        whole, noise = bound.norms([residuals[side], noises[side]])
        clear = [(X - Y).clip(0) for X, Y in zip(whole, noise, strict=True)]
        Xi = np.array([bound.first_order(whole), cells.no_shares(), bound.first_order(clear)])
        e = np.array([bound.motion_error(X) for X in (whole, clear)])[[0, 0, 1]]
        e[1] = e[2] + (e[1] - e[2]) / OVERSTATEMENT[own.known.is_mass]
        gain = own.known.stretch * _amplification(cells, own)
        first.append(gain * Xi)
        factors.append(gain * e)
    Xi, e = np.stack(first, axis=2), np.stack(factors, axis=2)
    opposite = e.sum(axis=-1, keepdims=True)[:, :, ::-1]
    return Shares(*map(cells.intervals.relative, (2 * Xi + e * opposite) / len(cells.motions)))


def bound_for(cells: Cells, side: int) -> DissipativeBound | HermitianBound:
    """Return the sharper of the two bounds that applies."""
    is_hermitian = all(m.H.ndim == 1 and not m.known.locked for m in cells.motions)
    return (HermitianBound if is_hermitian else DissipativeBound)(cells, side)


def _amplification(cells: Cells, motion: Motion) -> float:
    """Return a K with ‖e^{τF}‖ ≤ K e^{ωτ}: 1 if that is proved, and else what F and H show."""
    if motion.known.is_proved or motion.H.ndim == 1:
        return 1.0
    exponents = (-motion.unlocked * cells.starts).clip(max=3)  # later times hardly count
    return max(largest(motion.norms * np.exp(exponents)), motion.known.transient)
