"""A rational Krylov basis, and the pencil's projection on it. Everything here is collective.

These are the two branches of Behr, Benner and Heiland, Algorithm 1. In the inner product of a
definite M, M_F = I and H = Vᴴ A V. In any other, W, the projection H = Vᴴ W M⁻¹A V needs no
projected mass matrix that could be singular.
"""

from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np

from pdle.dense.arrays import Matrix, Vector, adjoint, frobenius, hermitian_part, ratio
from pdle.krylov.subspace import COLUMNS_AT_ONCE, Subspace
from pdle.parallel.block import mix_columns
from pdle.parallel.collective import decide
from pdle.pencils.pencil import InnerProduct


class Sketch(NamedTuple):
    """Sᴴ A V, Sᴴ M V and Sᴴ M b for some probes S. They show the residual without forming it."""

    AV: Matrix
    MV: Matrix
    Mb: Matrix


class Probes:
    """Columns S, whose sketch follows a basis as it grows."""

    def __init__(self, basis: "KrylovBasis", S: Matrix) -> None:
        dual = basis.pencil.adjoint()
        self._images = dual.apply_A(S), dual.apply_M(S)
        self._rows, self._Mb = np.zeros((2 * S.shape[1], 0)), basis.layout.inner(S, basis.loads)

    def sketch(self, basis: "KrylovBasis") -> Sketch:
        """Return the sketch, of which only the new columns are computed."""
        with basis.pencil.tracker.phase("residual"):
            V = basis.V[:, self._rows.shape[1] :]
            new = np.hstack([basis.layout.inner(V, images) for images in self._images])
        self._rows = np.hstack([self._rows, adjoint(new)])
        AV, MV = np.vsplit(self._rows, 2)
        return Sketch(AV, MV, self._Mb)


class KrylovBasis:
    """V with F V = V H + R and b ≈ V `coordinates`, for F = M⁻¹A. `gram` is Vᴴ V.

    The states b are M⁻¹ `source` and then `initial`. The first `locked` columns of V are left
    eigenvectors, so the residual, which is orthogonal to them, does not excite their modes.
    With the right eigenvectors that follow, they make up the first `modes`.
    The probes kept as a `guide` are dropped whenever old columns change. `grams` has Vᴴ V over
    the rows of each of the `blocks`, in which a state has the inner product's `stretches`.
    """

    def __init__(
        self,
        inner: InnerProduct,
        source: Matrix,
        initial: Matrix,
        dtype: np.dtype,
        blocks: tuple[Vector, ...] = (),
    ) -> None:
        self.inner, self.pencil, self.layout = inner, inner.pencil, inner.pencil.layout
        self.blocks = blocks
        self.stretches = np.array(inner.stretches or [inner.stretch] * len(blocks))
        self.fastest = self.pencil.rate_in(1 / inner.scales)
        self.states = np.hstack([self.pencil.lift(source), initial])
        self.loads = np.hstack([source, self.pencil.apply_M(initial)])
        is_plain = inner.is_mass and not self.pencil.has_constraints
        self._weighted = self.loads if is_plain else inner.weight(self.states)
        self._space = Subspace(self.layout, dtype, inner.weight, self.pencil.consistent)
        self.locked = self.modes = 0
        self._project(0)

    @property
    def V(self) -> Matrix:
        """The local rows of the basis."""
        return self._space.V

    @property
    def dimension(self) -> int:
        """The number of columns of V."""
        return self._space.dimension

    def extend(self, X: Matrix, deflation: float, drop: float = 0.0) -> int:
        """Add the span of X as `Subspace.extend` does, and border the small matrices."""
        with self.pencil.tracker.phase("orthogonalize"):
            grown = self._space.extend(X, deflation, drop)
        self._project(self.dimension - grown)
        return grown

    def load(self, V: Matrix, locked: int, modes: int) -> None:
        """Start from the columns of an earlier basis in the same inner product."""
        self._space.append(V)
        self.locked, self.modes = locked, modes
        self._project(0)

    def lock(self, left: Matrix, right: Matrix) -> None:
        """Start the basis anew with the `left` eigenvectors of some modes, and add the `right`."""
        if not self.inner.is_mass:
            left = self.pencil.adjoint().apply_M(left) / self.inner.scales[:, None] ** 2
        self._space.dimension = 0
        self.locked = self.extend(left, 1e-8)
        self.modes = self.locked + self.extend(right, 1e-14)

    def lock_right(self, right: Matrix) -> None:
        """Start the basis anew with `right` eigenvectors alone, which any inner product allows."""
        self._space.dimension = 0
        self.locked = self.modes = self.extend(right, 1e-14)

    def truncate(self) -> None:
        """Drop all columns but those of the locked modes."""
        self._space.dimension = self.modes
        self._project(0)

    def regrade(self) -> None:
        """Rotate V to the singular vectors of H, and project again.

        Where all columns mix fast and slow modes, H holds the slow rates only as small differences
        of large entries. Afterwards they have entries of their own. The left and the right
        eigenvectors of locked modes stay apart: mixed, they would take on the others' residual.
        """
        for part in starmap(slice, pairwise(sorted({0, self.locked, self.modes, self.dimension}))):
            singular = decide(self.layout.comm, lambda H: np.linalg.svd(H).Vh, self.H[part, part])
            mix_columns(self.V[:, part], adjoint(singular))
        self._project(0)

    def residual(self, G: Matrix, HG: Matrix) -> Matrix:
        """Return M R G = A V G − M V HG."""
        with self.pencil.tracker.phase("residual"):
            first, second = np.hsplit(self.V @ np.hstack([G, HG]), 2)
            return self.pencil.apply_A(first) - self.pencil.apply_M(second)

    def missed(self, columns: slice) -> float:
        """Return the relative error in the 2-norm with which V holds some of the states."""
        b = self.states[:, columns]
        parts = b - self.V @ self.coordinates[:, columns], b
        return float(ratio(*(frobenius(self.layout.norms(X)) for X in parts)))

    def drift(self) -> Matrix | None:
        """Return the Gram matrix of how far rounding has left V off the constraints, if any.

        A V has no part that they take up if V is consistent, so that part shows the distance.
        """
        if not self.pencil.has_constraints:
            return None
        bands = np.array_split(self.V, -(-self.dimension // COLUMNS_AT_ONCE), axis=1)
        off = np.hstack([self.pencil.polynomial(self.pencil.apply_A(X, True))[0] for X in bands])
        return self.layout.inner(off, off)

    def probes(self, S: Matrix) -> Probes:
        """Return the probes S, made blind to the locked modes."""
        U = self.V[:, : self.locked]
        for _ in range(2 if self.locked else 0):
            S = S - self.inner.tests(U) @ self.layout.inner(self.pencil.apply_M(U), S)
        return Probes(self, S)

    def locked_sketch(self) -> Sketch:
        """Return the rows of the residual in the locked modes, which are rounding errors."""
        return Probes(self, self.inner.tests(self.V[:, : self.locked])).sketch(self)

    def _project(self, first: int) -> None:
        """Compute the rows and columns of the small matrices from the `first` on."""
        pencil, inner = self.pencil, self.inner
        if not first:
            self.guide: Probes | None = None
            self.H = self.gram = np.zeros((0, 0), self.V.dtype)
            self.grams = [self.gram for _ in self.blocks]
            self.coordinates = np.zeros((0, self.states.shape[1]), self.V.dtype)
            self.roundoff = np.zeros((2, 0))
        with pencil.tracker.phase("project"):
            for start in range(first, self.dimension, COLUMNS_AT_ONCE):
                V = self.V[:, : start + COLUMNS_AT_ONCE]
                X = V[:, start:]
                blocks = [X, inner.of_load(pencil.apply_A(X, dithered=True))]
                if not pencil.is_hermitian:
                    blocks.append(pencil.adjoint().apply_A(inner.tests(X), dithered=True))
                gram, *H = np.hsplit(self.layout.inner(V, np.hstack(blocks)), len(blocks))
                self.gram, self.H = _bordered(self.gram, gram), _bordered(self.H, *H)
                for i, rows in enumerate(self.blocks):
                    self.grams[i] = _bordered(
                        self.grams[i], self.layout.inner(V, X * rows[:, None])
                    )
                coordinates = self.layout.inner(X, self._weighted)
                self.coordinates = np.vstack([self.coordinates, coordinates])
                self.roundoff = np.hstack([self.roundoff, self._roundoff(X)])

    def _roundoff(self, X: Matrix) -> Matrix:
        """Return how far A X may round, in ε: as a state, and in the diagonal of H.

        The errors of the rows add up at random. A Hermitian pencil needs neither figure.
        """
        if self.pencil.is_hermitian:
            return np.zeros((2, X.shape[1]))
        rows, inner = self.pencil.roundoff(X), self.inner
        return np.array(
            [self.layout.norms(rows * Y) for Y in (inner.scales[:, None], inner.weight(X))]
        )


def _bordered(X: Matrix, columns: Matrix, rows: Matrix | None = None) -> Matrix:
    """Return X with new last `columns`, and the adjoint of `rows`, or of those, as last rows."""
    k = len(X)
    if rows is None:
        return np.block([[X, columns[:k]], [adjoint(columns[:k]), hermitian_part(columns[k:])]])
    return np.block([[X, columns[:k]], [adjoint(rows[:k]), columns[k:]]])
