"""The projected pencil of one space, decomposed. Nothing here communicates."""

from functools import cached_property

import numpy as np
import scipy.linalg

from pdle.algebraic.space import Space
from pdle.dense.arrays import EPS, Matrix, Vector, adjoint, gram_root, largest, lengths
from pdle.dense.modal import graded_eigh
from pdle.dense.schur import triangular_schur


class Ritz:
    """H and the space's other small matrices, in the coordinates that suit the small equation.

    These are the eigenvectors `mix` if H is Hermitian, and else the space's own. The spectrum of F
    is expected left of `rate + margin`. A Ritz value beyond that is either an eigenvalue, and then
    raises `rate`, or an artefact of the projection, and then is mirrored to the left: it has next
    to no share in the data, but would grow without bound. The residual accounts for the change.
    `is_in_doubt` says that a mirrored value has a residual small enough for an eigenvalue.
    """

    def __init__(self, space: Space, hermitian: bool, rate: float, margin: float) -> None:
        self.rate, self.typical_rate = rate, space.typical_rate
        self.mix: Matrix | None = None
        self.is_in_doubt = False
        self.shadow, self.coordinates, image = space.shadow, space.coordinates, space.image
        self.root = self.view = gram_root(space.gram)
        self.blur = space.blur
        if hermitian:
            self.values, self.mix = graded_eigh(space.H)
            self.H, self.blur = np.diag(self.values), space.blur @ np.abs(self.mix) ** 2
            self.shadow, self.view, image = (X @ self.mix for X in (self.shadow, self.root, image))
            self.coordinates = adjoint(self.mix) @ self.coordinates
        else:
            self.H = space.H
            if self.values.real.max() >= rate + margin:
                self._stabilize(space, margin)
        self.defect = image - self.shadow @ self.H
        self.missed = space.states_shadow - self.shadow @ self.coordinates

    @cached_property
    def schur(self) -> tuple[Matrix, Matrix]:
        """T and U with H = U T Uᴴ, real if H is."""
        return scipy.linalg.schur(self.H, check_finite=False)

    @cached_property
    def triangular(self) -> tuple[Matrix, Matrix]:
        """T and U with H = U T Uᴴ and a triangular T, complex if it must be."""
        return triangular_schur(*self.schur)

    @cached_property
    def values(self) -> Vector:
        """The Ritz values."""
        return self.triangular[0].diagonal().copy()

    @property
    def noise(self) -> float:
        """The rounding error in the residual of a unit vector."""
        return 4 * EPS * max(self.typical_rate, largest(self.values))

    def plain(self, G: Matrix) -> Matrix:
        """Return coordinates in the space's own basis."""
        return G if self.mix is None else self.mix @ G

    def leaks(self, modes: Vector, horizon: float) -> Matrix:
        """Return how much of the coordinates rounding may have moved into the masked `modes`.

        The rounding errors of a Hermitian H turn its eigenvectors, by their size over the gaps
        between the Ritz values. A gap that the `horizon` cannot resolve counts as one that it can.
        """
        gaps = np.maximum(np.abs(self.values[modes, None] - self.values), 1 / horizon)
        # Two columns err independently, so an entry between them errs far less than `blur`.
        angles = np.outer(np.sqrt(self.blur[modes]), np.sqrt(self.blur)) / (8 * gaps)
        leaks = np.zeros(self.coordinates.shape)
        leaks[modes] = np.sqrt(angles**2 @ np.abs(self.coordinates) ** 2)
        return leaks

    def filters(self, offsets: Vector) -> list[Matrix]:
        """Return (σ − H)⁻ᴴ shadowᴴ for each σ that lies one of the offsets beyond the spectrum."""
        shifts = max(self.rate, self.values.real.max()) + offsets
        shifts = [shift if shift.imag else shift.real for shift in shifts]
        if self.mix is not None:
            return [adjoint(self.shadow / (shift - self.values)) for shift in shifts]
        T, U = self.triangular
        K, rhs = np.asfortranarray(-T, np.result_type(T, offsets)), adjoint(self.shadow @ U)
        filters = []
        for shift in shifts:
            K[np.diag_indices_from(K)] = shift - self.values
            X = U @ scipy.linalg.solve_triangular(K, rhs, trans="C", check_finite=False)
            filters.append(X if shift.imag or np.iscomplexobj(self.H) else X.real)
        return filters

    def _stabilize(self, space: Space, margin: float) -> None:
        values, _, errors = ritz_pairs(space)
        is_clear = np.abs(values) > 16 * EPS * max(space.typical_rate, largest(values))
        genuine = values.real[is_clear & (errors < converged_residual(space, values))]
        if genuine.max(initial=-np.inf) >= self.rate + margin:
            self.rate = float(genuine.max()) + 16 * EPS * space.typical_rate
        limit = self.rate + margin
        self.is_in_doubt = bool((errors < (values.real - limit) / 2).any())
        T, U = self.schur
        keep = T.diagonal().real < limit
        # Ordered last, these coordinates are driven by no others, so they stay as small as they
        # start, and changing their rates changes little.
        reorder = scipy.linalg.get_lapack_funcs("trsen", (T,))
        T, U = reorder(keep, T, U, job="N")[:2]
        excess = T.diagonal().real - self.rate
        change = np.where(excess >= margin, -2 * excess - self.noise, 0.0)
        self.H = self.H + (U * change) @ adjoint(U)
        self.schur = T + np.diag(change), U
        del self.triangular, self.values


def ritz_pairs(space: Space) -> tuple[Vector, Matrix, Vector]:
    """Return the eigenvalues and eigenvectors of H, and the norms of their residuals in F."""
    values, X = np.linalg.eig(space.H)
    states = space.shadow @ X
    defects = space.image @ X - states * values
    return values, X, lengths(defects) / lengths(states)


def converged_residual(space: Space, values: Vector) -> float:
    """Return the residual below which one of the Ritz `values` is an eigenvalue, to rounding."""
    return max(1e-12 * largest(values), 16 * EPS * space.typical_rate)
