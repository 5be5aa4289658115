"""The spectral formula, with Leja points qⱼ for eigenvalues. Everything here is collective.

From W = B, each cycle solves once with each of the P poles pᵢ, and adds P Newton blocks to Z:

    Yᵢ = (pᵢM − A)⁻¹ W,    [Z₀ … Z_{P−1}, Y] = [Y₀ … Y_{P−1}] N,    W ← W + M Y.

N holds partial fractions, and L the values of the Newton basis at the nodes. With U = Z (L⁻¹ ⊗ I),

    e^{sF} M⁻¹B ≈ Σ Uᵢ e^{qᵢs},    X(t) ≈ U [expm1((qᵢ + qⱼ) t) / (qᵢ + qⱼ) ⊗ I] Uᴴ.

No column meets another, and nothing is summed over the rows.
"""

import numpy as np

from pdle.dense.arrays import Matrix, Vector
from pdle.dense.kronecker import KroneckerModal
from pdle.methods.leja.newton import NewtonBasis, mix_blocks


def add_cycle(basis: NewtonBasis, rtol: float) -> None:
    """Append P blocks to Z, and overwrite W with the next load."""
    N = (basis.poles - basis.origin)[:, None] * basis.points.partial_fractions(basis.cycles)
    Y = basis.append_solves(rtol)
    basis.W += basis.pencil.apply_M(np.tensordot(N[:, -1], Y, 1).T).T
    mix_blocks(Y, N[:, :-1], is_lower=False)


def to_lagrange(basis: NewtonBasis) -> Matrix:
    """Overwrite Z with U, whose block Uᵢ belongs to the node qᵢ."""
    return mix_blocks(basis.Z, basis.points.lagrange(basis.cycles), is_lower=True)


def core(bases: list[NewtonBasis], cycles: list[int], c: Vector, d: Vector) -> KroneckerModal:
    """Return the middle factor of X, where a column has the weights c in the source and d in X0."""
    return KroneckerModal(bases[0].nodes(cycles[0]), bases[-1].nodes(cycles[-1]), c, d)
