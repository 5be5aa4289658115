"""Second-order models in which some unknowns have no mass. All is collective.

If those are damped, the first-order form has index 1. A static unknown, with neither mass nor
damping, has the constraint 0 = K_s q, and its velocity is the multiplier of a Stokes form.

Both kinds may meet, even in one unknown, as at the ends of a floating dashpot. Let the projector N
span the static motions, M N = D N = 0, and let Wᴴ M = Wᴴ D = 0. Then the part of q' = v along N
gives way to the derivative of the constraint 0 = Wᴴ K q, which leaves index 1:

    (I − N) q' = (I − N) v + Wᴴ K v.

Each motion has one pivot: a row that is zero in I − N, and holds its constraint in Wᴴ.
"""

from typing import NamedTuple, cast

import numpy as np
import scipy.sparse as sp

from pdle.dense.arrays import Vector
from pdle.parallel.collective import decide
from pdle.parallel.companion import Companion, Quadratic
from pdle.parallel.matrixfree import Square
from pdle.parallel.sparse import Sparse
from pdle.parallel.updated import Updated
from pdle.pencils.dashpots import floating
from pdle.pencils.descriptor import DescriptorPencil, massless, rows_of
from pdle.pencils.differentiated import Derivative, DifferentiatedPencil
from pdle.pencils.energies import Energies
from pdle.pencils.index1 import Index1Pencil
from pdle.pencils.stokes import StokesPencil
from pdle.runtime.tracker import Tracker


def massless_pencil(A: Square, M: Sparse, prefix: str, tracker: Tracker) -> DescriptorPencil | None:
    """Return the pencil of a second-order model with a singular M, or None for any other."""
    base = A.base if isinstance(A, Updated) else A
    if not (isinstance(base, Companion) and base.quadratic and base.belongs_to(M)):
        return None
    if base.is_adjoint:
        primal = massless_pencil(A.H, M.H, prefix, tracker)
        return primal and primal.adjoint()
    quadratic, motions = base.quadratic, _static(base.quadratic)

    def differentiated(motions: _Motions) -> DescriptorPencil | None:
        by = _derivative(quadratic, motions, fed_back=A is not base)
        return DifferentiatedPencil.of(A, M, prefix, tracker, by)

    if quadratic.half.all(not quadratic.static.any()):
        pencil: DescriptorPencil | None = Index1Pencil.of(A, M, prefix, tracker)
    elif quadratic.half.all((quadratic.static == (quadratic.M.row_sums == 0)).all()):
        pencil = StokesPencil.of(A, M, prefix, tracker)
    else:
        pencil = differentiated(motions)
    if pencil is None and (more := _with_floating(quadratic, motions)):
        pencil, motions = differentiated(more), more
    if pencil and A is base:
        energies = Energies(quadratic, prefix, tracker, motions.pivots)
        pencil.energies = pencil.adjoint().energies = energies
    return pencil


class _Motions(NamedTuple):
    """The local rows of N, of Wᴴ and of Wᴴ K, and which of them are pivots."""

    N: sp.csr_array
    Wh: sp.csr_array
    WhK: sp.csr_array
    pivots: Vector


def _static(quadratic: Quadratic) -> _Motions:
    """Return the motions of one static unknown each."""
    static = quadratic.static
    N = Sparse.diagonal(1.0 * static, quadratic.half).rows
    return _Motions(N, N, sp.diags_array(1.0 * static) @ quadratic.K.rows, static)


def _with_floating(quadratic: Quadratic, static: _Motions) -> _Motions | None:
    """Add the motions that stretch no dashpot, if there are any."""
    half, mine = quadratic.half, np.logical_and(*massless(quadratic.M)) & ~quadratic.static
    if not (damped := half.gather(mine)).any():
        return None
    Dh, D, K = (
        cast(Sparse, rows_of(X, 1.0 * mine)).whole()
        for X in (quadratic.D.H, quadratic.D, quadratic.K)
    )
    if not (found := decide(half.comm, floating, D, Dh, damped)):
        return None
    Wh, dtype = sp.csr_array(found.W.conj().T), np.result_type(D.dtype, K.dtype)
    parts = zip(static, (found.N, Wh, Wh @ K), strict=False)
    N, Wh, WhK = (own + X[half.mine].astype(dtype) for own, X in parts)
    return _Motions(N, Wh, WhK, static.pivots | found.pivots[half.mine])


def _derivative(quadratic: Quadratic, motions: _Motions, fed_back: bool) -> Derivative:
    """Return the change of the equations, with each constraint as large as the row it replaces."""
    one, zero = Sparse.identity(quadratic.half).rows, sp.csr_array(motions.N.shape)
    S = sp.diags_array(np.ldexp(1.0, -np.frexp(abs(motions.WhK).sum(axis=1))[1]))

    def blocks(qq: sp.sparray, qv: sp.sparray, vv: sp.sparray) -> Sparse:
        rows = quadratic.stacked(sp.hstack([qq, qv]), sp.hstack([zero, vv]))
        rows.eliminate_zeros()
        return Sparse(rows, quadratic.layout)

    return Derivative(
        T0=blocks(one - motions.N + S @ motions.WhK, zero, one),
        T1=blocks(zero, -S @ motions.Wh, zero),
        kept=blocks(one - motions.N, zero, one),
        multipliers=blocks(zero, zero, motions.N),
        fed_back=fed_back,
    )
