"""The algebraic Lyapunov equation by the low-rank ADI iteration, in LDLᴴ form.

With F = M⁻¹A and signs S, the equation (F − offset) X + X (F − offset)ᴴ + W S Wᴴ = 0 keeps its
form from step to step: a pole σ, with d = Re σ − offset, takes

    V = (σM − A)⁻¹ M W,    X ← X + 2d V S Vᴴ,    W ← W − 2d V,

and W S Wᴴ is then the residual, whose norm costs next to nothing.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import ClassVar

import numpy as np

from pdle.algebraic.shifts import Shifts
from pdle.algebraic.stability import growth, no_steady_state
from pdle.algebraic.steady import TRUNCATION
from pdle.dense.arrays import EPS, Matrix, Vector, adjoint, largest
from pdle.equations.equation import Equation
from pdle.errors import InputError
from pdle.parallel.block import Basis
from pdle.parallel.collective import decide
from pdle.parallel.layout import Layout
from pdle.parallel.lowrank import LowRank
from pdle.parallel.memory import machine_memory
from pdle.parallel.pencil import Pencil

MOST_POLES = 3000
"""The steady state takes at most this many steps."""

_COLUMNS_BEFORE_COMPRESSION = 1000


@dataclass(frozen=True, kw_only=True)
class ADI:
    """Low-rank ADI for a stable Lyapunov equation, which picks real and complex shifts."""

    name: ClassVar[str] = "adi"

    def _solve(self, equation: Equation, pencils: tuple[Pencil, Pencil], tol: float) -> LowRank:
        if not equation.is_lyapunov:
            raise InputError('adi solves Lyapunov equations only; use method="rational"')
        pencil, source = pencils[0], equation.forcing
        if (rate := growth(pencil).rate) > 0:
            raise no_steady_state(2 * rate, lyapunov=True)
        unit, weights = source.norm(), source.core.diagonal()
        columns = _Columns(pencil)
        if unit:
            W = pencil.solve_mass(source.left.local * np.sqrt(np.abs(weights) / unit))
            steps = iterate(Shifts(pencil), W, np.sign(weights), 0.0, max(tol / 2, EPS / 8), True)
            for Z, signs, residual in islice(steps, MOST_POLES):
                columns.append(Z, signs)
                pencil.tracker.progress("algebraic", columns.count, residual)
                if columns.is_full:
                    break
        return unit * columns.product()


def iterate(
    shifts: Shifts, W: Matrix, signs: Vector, offset: float, target: float, weighted: bool = False
) -> Iterator[tuple[Matrix, Vector, float]]:
    """Yield new columns Z of X = Σ Z S Zᴴ, their signs, and a bound on the residual. Collective.

    It ends with a residual below `target`, or when it diverges. The residual is that of M W if
    `weighted`. Its directions leave the iteration as they converge.
    """
    pencil = shifts.pencil
    W = W.astype(np.result_type(W, pencil.dtype), copy=False)

    def deflated(W: Matrix, signs: Vector, lost: float) -> tuple[Matrix, Vector, float, float]:
        with np.errstate(all="ignore"):
            measured = pencil.M @ W if weighted else W
            gram = pencil.layout.inner(measured, measured)
        U, signs, norm, dropped = decide(
            pencil.layout.comm, _principal, gram, signs, (target / 2 - lost) / 4
        )
        return W @ U, signs, norm + lost + dropped, lost + dropped

    W, signs, residual, lost = deflated(W, signs, 0.0)
    recent, ceiling = W[:, :0], residual / EPS**2
    while target < residual < ceiling:
        before = residual
        for pole in shifts.plan(W, recent, offset, target / residual):
            Z, W = _step(pencil, W, pole, offset)
            Z_signs = np.tile(signs, Z.shape[1] // len(signs))
            newest = Z.reshape(len(Z), Z.shape[1] // len(signs), len(signs))
            newest = newest[:, :, : shifts.window // 4]
            recent = np.hstack([*newest.swapaxes(0, 1), recent])[:, : shifts.window]
            W, signs, residual, lost = deflated(W, signs, lost)
            if not residual < ceiling:
                return
            yield Z, Z_signs, residual
            if residual <= target:
                return
        if residual > before / 3:
            shifts.widen()


def _step(pencil: Pencil, W: Matrix, pole: complex, offset: float) -> tuple[Matrix, Matrix]:
    """Return the new columns and the new W. For real data a complex pole brings its conjugate."""
    d = pole.real - offset
    V = pencil.solve([pole if pole.imag else pole.real], [pencil.M @ W])[0]
    with np.errstate(all="ignore"):
        if np.iscomplexobj(W) or not pole.imag:
            return np.sqrt(2 * d) * V, W - 2 * d * V
        slope = d / pole.imag
        first = V.real + slope * V.imag
        return np.sqrt(4 * d) * np.hstack([first, np.hypot(1, slope) * V.imag]), W - 4 * d * first


def _principal(gram: Matrix, signs: Vector, small: float) -> tuple[Matrix, Vector, float, float]:
    """Return a rotation of W that sorts its columns by size, less the `small` ones, and its signs.

    The last two results bound the norms of what is kept and dropped of W S Wᴴ.
    """
    if not np.isfinite(gram).all():
        return np.zeros((len(signs), 0)), signs[:0], np.inf, 0.0
    U, sizes = np.zeros_like(gram), np.zeros(len(signs))
    for sign in np.unique(signs):
        part = np.flatnonzero(signs == sign)
        sizes[part], U[np.ix_(part, part)] = np.linalg.eigh(gram[np.ix_(part, part)])
    order = np.argsort(-sizes)
    # Below this, the Gram matrix cannot tell a small column from its own rounding errors.
    is_small = np.maximum(sizes[order], 4 * EPS * largest(sizes)) < small
    kept, dropped = order[~is_small], order[is_small]
    return U[:, kept], signs[kept], largest(sizes[kept]), largest(sizes[dropped])


class _Columns:
    """The factors of X = Z₊ Z₊ᴴ − Z₋ Z₋ᴴ, compressed whenever they have doubled. Collective."""

    def __init__(self, pencil: Pencil) -> None:
        self._layout, self._tracker = pencil.layout, pencil.tracker
        self._parts = {sign: [np.zeros((pencil.layout.count, 0))] for sign in (1, -1)}
        self._limit = _COLUMNS_BEFORE_COMPRESSION

    @property
    def count(self) -> int:
        return sum(Z.shape[1] for blocks in self._parts.values() for Z in blocks)

    @property
    def is_full(self) -> bool:
        return not self._layout.all(64 * self._layout.count * self.count < machine_memory())

    def append(self, Z: Matrix, signs: Vector) -> None:
        for sign, blocks in self._parts.items():
            blocks.append(Z[:, signs == sign])
        if self.count > self._limit:
            self._compress()
            self._limit = max(self._limit, 2 * self.count)

    def product(self) -> LowRank:
        """Return X with columns of length one and a diagonal core."""
        self._compress()
        Z = np.hstack([blocks[0] for blocks in self._parts.values()])
        signs = np.repeat([*self._parts], [blocks[0].shape[1] for blocks in self._parts.values()])
        lengths = self._layout.norms(Z)
        basis = Basis(Z / lengths, self._layout)
        return LowRank._of(basis, np.diag(signs * lengths**2), basis)

    def _compress(self) -> None:
        with self._tracker.phase("compress"):
            for blocks in self._parts.values():
                blocks[:] = [np.hstack(blocks)]
                blocks[0] = _truncated(blocks[0], self._layout)


def _truncated(Z: Matrix, layout: Layout) -> Matrix:
    """Return Z times its right singular vectors, which keeps the digits of its small rows."""
    if not Z.shape[1]:
        return Z
    R = Basis(Z, layout).triangle
    _, sizes, right = decide(layout.comm, lambda: tuple(np.linalg.svd(R, full_matrices=False)))
    return Z @ adjoint(right[sizes > TRUNCATION * sizes[0]])
