"""The energies of M q'' + D q' + K q = 0, and the proofs that they fall. All is collective.

For Hermitian matrices and a real ω, the motion e^{−ωt} q has the stiffness Q(ω) = ω²M + ωD + K and
the damping Q'(ω) = 2ωM + D. If both are definite its energy falls, so ‖e^{tF}‖ ≤ e^{ωt} for

    ‖x‖² = qᴴ Q q + (v − cq)ᴴ M (v − cq),    Q = Q(ω),    c = ω.

An ω > 0 serves a free or an undamped structure, and an ω < 0 proves decay. A gyroscopic D takes
Q = K + ω²M and c = 0, which has the same bound if K + ω²M/2 and D + Dᴴ + ωM are definite.

The adjoint has the dual norm, and the same bound. If some unknowns have no mass, both are norms on
the consistent states alone, and the matrices that are tested get a diagonal entry in each gap.
"""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from pdle.dense.arrays import EPS, Matrix, Vector, largest
from pdle.parallel.companion import Companion, Quadratic, blocks_of
from pdle.parallel.compensated import Compensated
from pdle.parallel.matrixfree import Square
from pdle.parallel.sparse import Sparse
from pdle.pencils.direct import MASS
from pdle.pencils.energy import DualEnergy
from pdle.pencils.pencil import InnerProduct, Pencil
from pdle.pencils.sparse import SparsePencil
from pdle.runtime.tracker import Tracker


class Energies:
    """The energies of a model, from the Hermitian parts of its matrices, and the proofs in them.

    Each motion with neither mass nor damping has one `static` unknown, which no other such moves.
    """

    def __init__(
        self, quadratic: Quadratic, prefix: str, tracker: Tracker, static: Vector | None = None
    ) -> None:
        self._static = quadratic.static if static is None else static
        self._quadratic, self._settings, self._held = quadratic, (prefix, tracker), ExitStack()
        self._identity, self._massless = Sparse.identity(quadratic.half), quadratic.M.row_sums == 0
        self._found: dict[float, _Energy | None] = {}
        self._proofs: dict[float, bool] = {}

    def close(self) -> None:
        self._held.close()

    def bound(self, abscissa: float) -> bool:
        """Tell whether an energy is proved to grow no faster than e^{2t · abscissa}."""
        if abscissa > 0:
            return self._falls(abscissa)
        return self._decay > 0 and abscissa >= -self._decay

    def inner_product(self, pencil: Pencil, slowest: float) -> InnerProduct | None:
        """Return the energy at an ω as slow as the horizon can tell, or at the proved decay."""
        if not _is_definite(self._inertia):
            return None
        omega = slowest / 4 or -self._decay
        while (energy := self._at(omega)) is None:  # Q(ω) is singular, or the structure buckles
            omega = max(4 * omega, np.sqrt(EPS) * self._fastest)
            if omega > self._fastest / np.sqrt(EPS):  # it does so where there is no mass
                return None
        is_adjoint = cast(Companion, pencil.matrices[0]).is_adjoint
        norm = _Dual(energy) if is_adjoint else _Primal(energy)
        reach, (first, second) = norm.reach(), norm.diagonal()
        if pencil.has_constraints:
            reach = np.sqrt(2) * np.array([reach[0], _reach_of_second_half(pencil, norm.inverse)])
        # Any positive entry lies above a zero weight.
        scales = np.sqrt(self._quadratic.join(first, np.where(self._massless, EPS, 1) * second))
        abscissa = omega if self.bound(omega) else np.inf
        kind = DualEnergy if is_adjoint else InnerProduct
        return kind(pencil, norm.weight, scales, max(reach), abscissa=abscissa, stretches=(*reach,))

    @cached_property
    def _inertia(self) -> SparsePencil:
        mass = _filled(self._sum(1, 0, 0), self._massless)
        return self._held.enter_context(self._pencil(self._identity, mass))

    @cached_property
    def _fastest(self) -> float:
        """The order of magnitude of the highest frequency."""
        M, K, rows = self._quadratic.M, self._quadratic.K, ~self._massless
        return np.sqrt(M.layout.max(largest(K.row_sums[rows] / M.row_sums[rows]))) or 1.0

    def _at(self, omega: float) -> "_Energy | None":
        """Return the energy at ω, if it is definite."""
        if omega not in self._found:
            shear = omega if self._quadratic.D.is_hermitian else 0.0
            stiffness = self._pencil(self._identity, self._sum(omega**2, shear, 1))
            self._held.enter_context(stiffness)
            energy = _Energy(self._quadratic, stiffness, self._inertia, self._sum(1, 0, 0), shear)
            self._found[omega] = energy if _is_definite(stiffness) else None
        return self._found[omega]

    def _falls(self, omega: float) -> bool:
        """Tell whether the energy at an ω > 0 is proved to grow no faster than e^{2ωt}."""
        if omega not in self._proofs:
            is_plain = self._quadratic.D.is_hermitian
            tests = [(2 * omega, 1, 0)] if is_plain else [(omega / 2, 1, 0), (omega**2 / 2, 0, 1)]
            self._proofs[omega] = (
                self._is_conservative
                and self._at(omega) is not None
                and all(self._is_definite(*factors) for factors in tests)
            )
        return self._proofs[omega]

    @cached_property
    def _decay(self) -> float:
        """A δ with D ≥ 4δM and K ≥ 2δD, so that Q(−δ) and Q'(−δ) are definite, or else zero."""
        if not (self._is_conservative and self._quadratic.D.is_hermitian):
            return 0.0
        M, D, K = self._quadratic.M, self._quadratic.D, self._quadratic.K
        with (
            self._pencil(M, _filled(D, self._static)) as ringing,
            self._pencil(D, K) as creeping,
        ):
            if not (_is_definite(ringing) and _is_definite(creeping)):
                return 0.0
            return 1 / max(4 * _above_spectrum(ringing), 2 * _above_spectrum(creeping))

    @cached_property
    def _is_conservative(self) -> bool:
        """Whether all but the damping keeps the energy."""
        M, K = self._quadratic.M, self._quadratic.K
        return M.is_hermitian and K.is_hermitian and _is_definite(self._inertia)

    def _is_definite(self, *factors: float) -> bool:
        gaps = self._static & (not factors[2])
        with self._pencil(self._identity, _filled(self._sum(*factors), gaps)) as pencil:
            return _is_definite(pencil)

    def _sum(self, *factors: float) -> Sparse:
        """Return a combination of the Hermitian parts of M, D and K."""
        matrices = self._quadratic.M, self._quadratic.D, self._quadratic.K
        parts = (
            (c, X if X.is_hermitian else Sparse.sum((0.5, X), (0.5, X.H)))
            for c, X in zip(factors, matrices, strict=True)
            if c
        )
        total = Sparse.sum(*parts)
        total.is_hermitian = True  # where its terms cancel, the test would not allow for rounding
        return total

    def _pencil(self, A: Square, M: Square) -> SparsePencil:
        return SparsePencil(A, M, *self._settings)


@dataclass(frozen=True, eq=False)
class _Energy:
    """The pencils (I, Q) and (I, M) with its gaps filled, `M` itself, and the `shear` c.

    Each norm made from these has a `weight` W, its `inverse`, a `diagonal` that stands for W in
    each half of x, and a `reach` (a, b) with ‖first half / a‖₂² + ‖second half / b‖₂² ≤ xᴴ W x.
    """

    quadratic: Quadratic
    stiffness: SparsePencil
    inertia: SparsePencil
    M: Sparse
    shear: float

    @cached_property
    def Q(self) -> Compensated:
        return Compensated(cast(Sparse, self.stiffness.M))

    @cached_property
    def compliances(self) -> Vector:
        """Bounds on the 2-norms of Q^-½ and M^-½."""
        return np.sqrt([_above_spectrum(self.stiffness), _above_spectrum(self.inertia)])

    @cached_property
    def diagonals(self) -> list[Vector]:
        """Diagonals that lie above Q and above M."""
        return [_diagonal_above(cast(Sparse, own.M)) for own in (self.stiffness, self.inertia)]

    @cached_property
    def sizes(self) -> Vector:
        """Bounds on the 2-norms of Q^½ and M^½."""
        return np.sqrt([self.quadratic.half.max(largest(X)) for X in self.diagonals])


class _Primal:
    """qᴴ Q q + (v − cq)ᴴ M (v − cq)."""

    def __init__(self, energy: _Energy) -> None:
        self._of = energy

    def weight(self, X: Matrix) -> Matrix:
        of, c = self._of, self._of.shear
        q, v = of.quadratic.split(X)
        momentum = of.M @ (v - c * q)
        return of.quadratic.join(of.Q @ q - c * momentum, momentum)

    def inverse(self, X: Matrix) -> Matrix:
        of, c = self._of, self._of.shear
        f, g = of.quadratic.split(X)
        q = of.stiffness.lift(f + c * g)
        return of.quadratic.join(q, of.inertia.lift(g) + c * q)

    def diagonal(self) -> tuple[Vector, Vector]:
        Q, M = self._of.diagonals
        return Q + 2 * self._of.shear**2 * M, 2 * M

    def reach(self) -> Vector:
        q, v = self._of.compliances
        return _sheared(q, v, self._of.shear * q)


class _Dual:
    """(p + cMw)ᴴ Q⁻¹ (p + cMw) + wᴴ M w. Its diagonal is in the middle of the spectrum of Q⁻¹."""

    def __init__(self, energy: _Energy) -> None:
        self._of = energy

    def weight(self, X: Matrix) -> Matrix:
        of, c, M = self._of, self._of.shear, self._of.M
        p, w = of.quadratic.split(X)
        deflection = of.stiffness.lift(force := p + c * (M @ w))
        deflection = deflection + of.stiffness.lift(force - of.Q @ deflection)
        return of.quadratic.join(deflection, M @ (w + c * deflection))

    def inverse(self, X: Matrix) -> Matrix:
        of, c = self._of, self._of.shear
        f, g = of.quadratic.split(X)
        w = of.inertia.lift(g) - c * f
        return of.quadratic.join(of.Q @ f - c * (of.inertia.M @ w), w)

    def diagonal(self) -> tuple[Vector, Vector]:
        Q, M = self._of.diagonals
        return self._of.compliances[0] / np.sqrt(Q), M

    def reach(self) -> Vector:
        p, M = self._of.sizes
        return _sheared(self._of.compliances[1], p, self._of.shear * M)[::-1]


def _sheared(a: float, b: float, c: float) -> Vector:
    """Return the reach of (x, y), if ‖x‖₂ ≤ a s and ‖y‖₂ ≤ c s + b t for the energy s² + t²."""
    second = np.hypot(b, c)
    return np.array([a, second]) * np.sqrt(1 + abs(c) / second)


def _diagonal_above(X: Sparse) -> Vector:
    """Return Gershgorin's bound on a definite matrix, in the units that its diagonal gives."""
    units = np.sqrt(X.main_diagonal.real)
    return units * (X.moduli @ (1 / units))


def _reach_of_second_half(pencil: Pencil, inverse: Callable[[Matrix], Matrix]) -> float:
    """Bound ‖P Π W^-½‖₂, where Π makes a state consistent and P takes its second half.

    G = P Π W⁻¹ Πᴴ P has ‖G⁶ s‖ ≥ ‖G‖⁶ |sᴴv| for a unit vector v, and |sᴴv| < 1/200 for each of four
    Gaussian columns s has a probability below 1e-9.
    """
    layout, dual, P = pencil.layout, pencil.adjoint(), blocks_of(pencil.matrices[0])[1][:, None]
    S, bound = layout.random(4, seed=6), 200 ** (1 / 12)
    for _ in range(6):
        S = P * pencil.consistent(inverse(dual.apply_M(dual.lift(P * S))))
        size = largest(layout.norms(S)) or 1.0
        S, bound = S / size, bound * size ** (1 / 12)
    return float(bound)


def _filled(X: Sparse, gaps: Vector) -> Sparse:
    """Return a Hermitian matrix with an entry of its own size on the diagonal in some rows."""
    if X.layout.all(not gaps.any()):
        return X
    size = X.layout.max(largest(X.main_diagonal)) or 1.0
    return Sparse.sum((1, X), (size, Sparse.diagonal(1.0 * gaps, X.layout)))


def _is_definite(pencil: SparsePencil) -> bool:
    """Tell whether the mass matrix of a pencil is definite, and not by rounding alone."""
    has_diagonal = pencil.layout.all((pencil.M.main_diagonal.real > 0).all())
    return has_diagonal and pencil.mass_is_definite and not pencil.is_singular(MASS)


def _above_spectrum(pencil: SparsePencil) -> float:
    """Return a number that is proved to exceed the eigenvalues of a definite pair, by little."""
    if pencil.layout.all(not pencil.A.row_sums.any()):
        return 0.0
    x = pencil.layout.random(1, seed=3)
    for _ in range(6):
        x = pencil.lift(pencil.apply_A(x / pencil.layout.norms(x)), 1e-3)
    bound = 1.5 * float(pencil.layout.norms(x)[0])
    while not pencil.is_bounded_by(bound):
        bound *= 2
    pencil.release(pencil.shifts)
    return bound
