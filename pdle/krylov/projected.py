"""The projected equation, solved exactly in time. Nothing here communicates."""

from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
import scipy.linalg

from pdle.dense.arrays import (
    EPS,
    Matrix,
    Vector,
    adjoint,
    estimate_norm,
    gram_root,
    largest,
    lengths,
    ratio,
)
from pdle.dense.doubling import Doubling, remembered
from pdle.dense.modal import Modal, graded_eigh
from pdle.dense.schur import triangular_schur
from pdle.krylov.basis import KrylovBasis, Sketch


class ProjectedPencil:
    """H and the coordinates β of the states: in the eigenvectors `mix` if H is Hermitian.

    ‖`view` y‖₂ is the length of the state whose coordinates are y. The spectrum of F lies left of
    `limit`, so a Ritz value beyond that is an artefact, which would grow without bound. It is
    mirrored about `rate`, and the residual accounts for the change. Errors are measured in the
    view `gauged`, in which blocks of unlike units have been brought to one size by their `gauges`.
    """

    def __init__(self, basis: KrylovBasis, rate: float, limit: float) -> None:
        self.H, self.beta, self.view = basis.H, basis.coordinates, gram_root(basis.gram)
        self.mix: Matrix | None = None
        self._grams, self._stretches = list(basis.grams), basis.stretches
        self.gauged, self.gauges = self.view, np.ones(0)
        self._original, self._limit = basis.H, limit
        self._rank = self.beta.shape[1] + basis.locked
        m = basis.locked  # rounding in a decomposition must not reach the locked modes

        def change(reals: Vector) -> Vector:
            return np.where(reals >= limit, -2 * (reals - rate) - 4 * EPS * basis.fastest, 0.0)

        if basis.pencil.is_hermitian:
            values, vectors = zip(*map(graded_eigh, (self.H[:m, :m], self.H[m:, m:])), strict=True)
            self.values, self.mix = np.concatenate(values), scipy.linalg.block_diag(*vectors)
            self.values[m:] += change(self.values[m:])  # only rounding can have put one there
            self.H, self.view = np.diag(self.values), self.view @ self.mix
            self.beta, self.gauged = adjoint(self.mix) @ self.beta, self.view
            return
        T, U = scipy.linalg.schur(self.H[m:, m:], check_finite=False)
        if not (keep := T.diagonal().real < limit).all():
            # Ordered last, these coordinates are driven by no others, so they stay as small as
            # they start, and changing their rates changes little.
            T, U = scipy.linalg.get_lapack_funcs("trsen", (T,))(keep, T, U, job="N")[:2]
            shifts = change(T.diagonal().real)
            self.H, T = self.H.copy(), T + np.diag(shifts)
            self.H[m:, m:] += (U * shifts) @ adjoint(U)
        self.triangular = triangular_schur(*(scipy.linalg.schur(self.H) if m else (T, U)))
        self.values = self.triangular[0].diagonal().copy()

    def is_of(self, basis: KrylovBasis, limit: float) -> bool:
        """Tell whether this is still the projection on a basis."""
        return self._original is basis.H and self._limit == limit

    @property
    def generator(self) -> Matrix:
        """H, or the vector of its diagonal if that is all."""
        return self.H if self.mix is None else self.values

    @property
    def schur_vectors(self) -> Matrix | None:
        """The U of H = U T Uᴴ with a triangular T, unless H is diagonal."""
        return None if self.mix is not None else self.triangular[1]

    @cached_property
    def lengths(self) -> Vector:
        """The 2-norms of the basis vectors, in the gauge."""
        return lengths(self.gauged)

    @cached_property
    def blocks(self) -> list[Matrix]:
        """The `view` of each block of rows."""
        return list(map(self.view_of, self._grams))

    def gauge(self, gauges: Vector) -> float:
        """Measure errors with each block times a factor from now on, and return their stretch."""
        terms = [gauge**2 * gram for gauge, gram in zip(gauges, self._grams, strict=True)]
        self.gauges, self.gauged = gauges, self.view_of(np.sum(terms, axis=0))
        vars(self).pop("lengths", None)
        return largest(gauges * self._stretches)

    def view_of(self, gram: Matrix) -> Matrix:
        """Return the `view` of other columns than V, from their Gram matrix."""
        return gram_root(gram) if self.mix is None else gram_root(gram) @ self.mix

    def in_basis(self, G: Matrix) -> Matrix:
        """Return coordinates in the columns of V."""
        return G if self.mix is None else self.mix @ G

    def residual(self, sketch: Sketch) -> Matrix:
        """Return the sketch of [F V − V H, b − V β]: the residual, and what V misses of b."""
        AV, MV = (X if self.mix is None else X @ self.mix for X in (sketch.AV, sketch.MV))
        return np.hstack([AV - MV @ self.H, sketch.Mb - MV @ self.beta])

    def suspect(self, sketch: Sketch) -> tuple[complex, Vector] | None:
        """Return a mirrored Ritz pair whose residual is too small for an artefact, if any."""
        if self.mix is not None or self.H is self._original:
            return None
        values, X = np.linalg.eig(self._original)
        MX = sketch.MV @ X
        doubts = ratio(
            values.real - self._limit, lengths(sketch.AV @ X - MX * values) / lengths(MX)
        )
        return (complex(values[i]), X[:, i]) if doubts[i := doubts.argmax()] > 2 else None

    def split(self, R: Matrix, gap: float) -> tuple[Matrix, Matrix, bool]:
        """Return those singular vectors U and Vᴴ of a sketch of R that are not rounding errors.

        In exact arithmetic R has no more than there are states, so the next one shows the size of
        the rounding errors. A small one counts if it exceeds that by the factor `gap`. The last
        result says whether the sketch is wide enough to show them all.
        """
        U, sizes, rows = np.linalg.svd(R, full_matrices=False)
        noise = sizes[self._rank :].max(initial=EPS * sizes[0])
        rank = int((sizes > min(gap * noise, 1e-6 * sizes[0])).sum())
        return U[:, :rank], rows[:rank], rank <= len(R) - 4

    def excess_rank(self, R: Matrix) -> float:
        """Return the first singular value of a sketch of R that is owed to rounding, over ‖F‖."""
        sizes = np.linalg.svd(R, compute_uv=False)
        return float(ratio(sizes[self._rank :].max(initial=0), max(sizes[0], largest(self.values))))

    def resolvent(self, point: complex, B: Matrix, trans: str = "N") -> Matrix:
        """Return (point − T)⁻¹ B, or with "C" (point − T)⁻ᴴ B, for the triangular form T of H."""
        if self.mix is not None:
            return B / ((point if trans == "N" else np.conj(point)) - self.values)[:, None]
        self._shifted[np.diag_indices_from(self.H)] = point - self.values
        return scipy.linalg.solve_triangular(self._shifted, B, trans, check_finite=False)

    @cached_property
    def _shifted(self) -> Matrix:
        return np.asfortranarray(-self.triangular[0], complex)


class ProjectedEquation:
    """Y' = H Y + Y Kᴴ + C, Y(0) = D, where H and K come from the first and the last of the `sides`.

    The states are the factors of the source and then of X0, with the diagonal cores `signs`.
    """

    def __init__(self, sides: list[ProjectedPencil], signs: tuple[Vector, Vector]) -> None:
        self.sides, self.signs = sides, signs
        self.left, self.right = left, right = sides[0], sides[-1]
        p = len(signs[0])
        self.columns = slice(p), slice(p, None)
        C, D = self.terms(left.beta, right.beta)
        self.flow: Modal | Doubling
        core: Callable[[float], Matrix]
        forced: Callable[[float], Matrix]
        if left.mix is not None and right.mix is not None:
            self.flow = Modal(left.values, right.values, C, D)
            core, forced = cache(self.flow.at), cache(self.flow.forced)
        else:
            K = None if right is left else adjoint(right.H)
            self.flow = Doubling(left.H, K, C, D)
            core, forced = remembered(self.flow, D), remembered(self.flow, None)
        self.core, self.forced = core, forced if signs[1].size else core
        self._norms: dict[float, float] = {}

    def terms(self, beta: Matrix, gamma: Matrix) -> tuple[Matrix, Matrix | None]:
        """Return C, and D unless it is zero, from the coordinates of each side's states."""
        C, D = (
            (beta[:, part] * sign) @ adjoint(gamma[:, part])
            for part, sign in zip(self.columns, self.signs, strict=True)
        )
        return C, D if self.signs[1].size else None

    def norm_at(self, t: float) -> float:
        """Estimate ‖X(t)‖₂, once for each t and without keeping its core."""
        if t not in self._norms:
            self._norms[t] = self.norm(self.flow.at(t))
        return self._norms[t]

    def norm(self, Y: Matrix) -> float:
        """Estimate the 2-norm of the X whose core is Y, from below."""
        return estimate_norm([(self.left.view, Y, self.right.view)])
