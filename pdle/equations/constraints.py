"""What algebraic constraints do to an equation's data, and to a model's. All is collective."""

import numpy as np

from pdle.dense.arrays import EPS, Matrix, Vector, frobenius, lengths, ratio
from pdle.dense.rounding import SAFETY, TRIALS
from pdle.equations.terms import with_factors
from pdle.errors import InputError
from pdle.parallel.lowrank import LowRank
from pdle.parallel.matrixfree import Square
from pdle.parallel.sparse import Sparse
from pdle.pencils.descriptor import massless
from pdle.pencils.index1 import MOST_DECOMPOSED
from pdle.pencils.pencil import Pencil

NOISE = 16.0
"""A result counts as zero within this many times what the last digits of its data do to it."""


def may_be_singular(M: Square) -> bool:
    """Tell, with no factorisation, whether M could be that of constraints that pdle takes."""
    if M.is_identity or not isinstance(M, Sparse):
        return False
    return M.layout.n <= MOST_DECOMPOSED or not M.layout.all(not np.any(massless(M)))


def jumped_term(X0: LowRank, pencils: tuple[Pencil, Pencil]) -> LowRank:
    """Return an initial value after its states have jumped to the constraints.

    A state of which the jump leaves only rounding errors becomes zero.
    """
    factors = []
    for pencil, Z in zip(dict.fromkeys(pencils), (X0.left, X0.right), strict=False):
        states = pencil.consistent(Z.local)
        if pencil.has_constraints:
            states = states * _drives(pencil, pencil.apply_M(Z.local), states)
        factors.append(states)
    return with_factors(X0, factors)


def jump_error(
    X0: LowRank, jumped: LowRank, pencils: tuple[Pencil, Pencil], is_decomposed: bool
) -> float:
    """Estimate the rounding error of the `jumped_term` of X0, relative to that term.

    If X0 `is_decomposed` from its entries, their last digits are blurred, and that noise jumps too.
    """
    if not (X0.core.size and any(p.has_constraints for p in pencils) and (size := jumped.norm())):
        return 0.0
    before, after = (X0.left.local, X0.right.local), (jumped.left.local, jumped.right.local)
    errors, noises = [], []
    for side, pencil in enumerate(dict.fromkeys(pencils)):
        load = pencil.apply_M(before[side]) * (pencil.layout.norms(after[side]) > 0)
        for slip, _ in pencil.slips(load):
            factors = [after[0], slip] if side else [slip, after[1]]
            errors.append(with_factors(jumped, factors).norm())
        if is_decomposed:
            units = lengths(before[side] * np.sqrt(np.abs(X0.core.diagonal())), 1)
            noise = pencil.consistent(units[:, None] * pencil.layout.random(TRIALS, seed=11))
            noises.append(frobenius(pencil.layout.norms(noise)) / np.sqrt(TRIALS))
    rounding = EPS * noises[0] * noises[-1] if noises else 0.0
    return float(2 * SAFETY * (max(errors) + rounding) / size)


def lift_error(pencil: Pencil, B: Matrix) -> float:
    """Estimate the rounding error that the constraints cause in L B, relative to L B."""
    if not pencil.has_constraints:
        return 0.0
    states, norms = pencil.lift(B), pencil.layout.norms
    if not _drives(pencil, B, states).any():
        return 0.0
    error = max(frobenius(norms(slip)) for slip, _ in pencil.slips(B))
    return float(ratio(SAFETY * error, norms(states).max()))


def driving_term(source: LowRank, pencils: tuple[Pencil, Pencil], proper: bool) -> LowRank:
    """Return a source without the columns that drive no state, like the gradient of a pressure.

    If it is to be `proper`, the others too lose what the constraints take up.
    """
    factors = []
    for pencil, G in zip(dict.fromkeys(pencils), (source.left, source.right), strict=False):
        B = G.local
        if pencil.has_constraints:
            states = pencil.lift(B)
            B = (pencil.apply_M(states) if proper else B) * _drives(pencil, B, states)
        factors.append(B)
    return with_factors(source, factors)


def require_met(pencil: Pencil, B: Matrix) -> None:
    """Refuse inputs under which the constraints have no solution."""
    if (inputs := np.flatnonzero(pencil.unmet(B).any(axis=0))).size:
        raise InputError(
            f"input {inputs[0]} (counting from 0) feeds a net flow into an enclosed domain, so the "
            "constraints have no solution; make its entries in their rows sum to zero"
        )


def passed_on(pencil: Pencil, B: Matrix, C: Matrix) -> Matrix:
    """Return C P₀ B, from the local rows of B and of Cᴴ, or refuse a G(s) that grows with s."""
    inner, parts = pencil.layout.inner, pencil.polynomial(B)
    require_met(pencil, B)
    if len(parts) > 1:
        # C P₁ B = −C P₀ M P₀ B vanishes only up to the rounding errors of either sum.
        w, z, slope = parts[0], pencil.adjoint().polynomial(C)[0], inner(C, parts[1])
        noise = inner(np.abs(C), np.abs(parts[1])) + inner(np.abs(z), np.abs(pencil.apply_M(w)))
        if (pairs := np.argwhere(np.abs(slope) > 1e4 * EPS * noise)).size:
            raise InputError(
                f"the transfer function is improper: output {pairs[0, 0]} follows the derivative "
                f"of input {pairs[0, 1]} (counting from 0), so G(s) grows like s, and has no "
                "feed-through or reduced model; take the derivative of that input as the input, "
                "or leave out the output"
            )
    return inner(C, parts[0]) if parts else np.zeros((C.shape[1], B.shape[1]))


def passed_on_error(pencil: Pencil, B: Matrix, C: Matrix) -> float:
    """Estimate the absolute rounding error of `passed_on`."""
    errors = (frobenius(pencil.layout.inner(C, slip)) for _, slip in pencil.slips(B))
    return SAFETY * float(max(errors, default=0.0))


def _drives(pencil: Pencil, B: Matrix, states: Matrix) -> Vector:
    """Tell which of the `states` L B are more than what the last digits of B would cause."""
    norms, last_digits = pencil.layout.norms, EPS * B * pencil.layout.random(1, seed=11)
    return norms(states) > NOISE * norms(pencil.lift(last_digits))
