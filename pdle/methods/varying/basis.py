"""One side of a time-varying equation, projected on a space that serves all times."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pdle.dense.arrays import Matrix, Vector, adjoint, frobenius, largest
from pdle.equations.side import Side
from pdle.krylov.subspace import Subspace
from pdle.methods.varying.affine import AffineDecomposition, Coordinates, Span
from pdle.methods.varying.instants import SmallSide
from pdle.parallel.block import Block
from pdle.parallel.collective import decide
from pdle.pencils.pencil import Pencil
from pdle.pencils.structures import pencil_of
from pdle.runtime import stages

MOST_DIMENSION = 600
"""A space stops growing here, where a step of the small equation takes seconds."""

WELL_CONDITIONED = 1e3
"""Up to this condition number, the projection of M(t0) is inverted once and for all."""


class Record(NamedTuple):
    """The coordinates of A, M and the source's factor at one time. They outlive the space."""

    A: Coordinates
    M: Coordinates | None
    G: list[Vector]


class RationalKrylovBasis:
    """A basis V with the test basis T, and Tᴴ A V, Tᴴ M V and Tᴴ G at any time. Collective.

    V is orthonormal, so that a core has the norm of X. T is V if M(t0) is definite, and M(t0)⁻ᴴ V
    otherwise: these are the paper's two branches. Where that is safe, T is scaled so that
    Tᴴ M(t0) V = I, which spares a constant M the solve at every time.
    """

    def __init__(self, pencil: Pencil, initial: Matrix, dtype: np.dtype) -> None:
        self.pencil, self.layout = pencil, pencil.layout
        self.space = Subspace(self.layout, dtype)
        self.space.extend(initial, 1e-14)
        self._A, self._M = map(AffineDecomposition, pencil.matrices)
        self._sources, self._seeded = Span(self.layout, self.layout.count, MOST_DIMENSION), 0
        self._wanted = [np.zeros((self.layout.count, 0))]
        self._M0 = self._M.coordinates(pencil.matrices[1])
        self._adopt_space()

    def extend(self, W: Matrix, floor: float) -> bool:
        """Add the span of W to the basis, down to `floor`, and tell whether that changed it."""
        if grew := bool(self.space.extend(W, floor)):
            self._adopt_space()
        return grew

    def state(self) -> stages.VaryingBasis:
        """Return what a checkpoint must keep."""
        blocks = self.V, self._sources.terms.T, np.hstack(self._wanted)
        V, sources, wanted = (Block(X, self.layout) for X in blocks)
        return stages.VaryingBasis(V=V, sources=sources, wanted=wanted, seeded=self._seeded)

    def restore(self, saved: stages.VaryingBasis) -> None:
        """Go on from a `state`, in the very same basis."""
        blocks = saved.V, saved.sources, saved.wanted
        V, sources, *self._wanted = (self.layout.adopt(X.local, X.layout) for X in blocks)
        self._sources.terms, self._seeded = sources.T, saved.seeded
        self.space = Subspace(self.layout, self.space.dtype)
        self.space.append(V)
        self._adopt_space()

    def _adopt_space(self) -> None:
        pencil, self.V = self.pencil, np.array(self.space.V, order="C")
        self._T = self.V if pencil.mass_is_definite else pencil.adjoint().lift(self.V)
        M = pencil.matrices[1]
        scaling = None
        if self.V.shape[1] and not M.is_identity:
            scaling = decide(
                self.layout.comm, _safe_inverse, self.layout.inner(self._T, M @ self.V)
            )
        self._is_scaled = scaling is not None
        self._T = self._T if scaling is None else self._T @ adjoint(scaling)
        self._G = np.zeros((self.space.dimension, 0))
        self._project(anew=True)

    def record(self, side: Side, G: Matrix) -> Record:
        """Take in the side, and the source's factor with its unit columns, at one time."""
        M = None if side.M.is_identity else self._M.coordinates(side.M)
        columns = [self._sources.coordinates(g, 1e-14 / np.sqrt(self.layout.n)) for g in G.T]
        record = Record(self._A.coordinates(side.A), M, columns)
        self._project(anew=False)
        return record

    def small(self, record: Record) -> SmallSide:
        """Return the projections at the time of a record. Not collective."""
        G = np.array([self._G[:, : len(c)] @ c for c in record.G])
        M = None
        if record.M is not None and not (
            self._is_scaled and all(map(np.array_equal, record.M, self._M0))
        ):
            M = self._M.small(record.M)
        return self._A.small(record.A), M, G.reshape(len(record.G), len(self._G)).T

    def seed(self, sides: Sequence[Side], step: float, known: int) -> bool:
        """Add the sources that have come to light, and tell whether V has over `known` columns.

        Samples of those columns are carried on by an implicit Euler step with each of the `sides`,
        which brings out the slow modes that they excite. On a space without these, X and Ψ would
        fade far too soon, and with them the residual that should show it.
        """
        new, self._seeded = self._sources.terms[self._seeded :], len(self._sources.terms)
        if len(new):
            self.extend(self.pencil.lift(new.T), 1e-14)
        if not (count := self.V.shape[1] - known):
            return False
        mix = np.random.default_rng(0).standard_normal((count, min(count, 4)))
        states = [self.V[:, known:] @ mix]
        for side in sides:
            states += self._euler(side, side.M @ states[-1], step, 1)
        self.extend(np.hstack(states), 1e-8)
        return True

    def probe(
        self, side: Side, R: Matrix, step: float, count: int, least: float, noted: int
    ) -> float:
        """Return the size of the error that a sketch R of a residual leaves.

        The error M⁻¹R is carried on by `count` implicit Euler steps, which damp its stiff part.
        They are spared if it is below `least` as it is. The first columns are `noted` after every
        step, since the space has to hold the error all the way from the residual's own time.
        """
        errors = [self.pencil.lift(R)] if least else []
        if not errors or self._size(errors[0]) > least:
            errors = self._euler(side, R, step, count) or errors or [self.pencil.lift(R)]
        if (size := self._size(errors[-1])) < np.inf:
            self._wanted += [E[:, :noted] * np.sqrt(R.shape[1] / noted) for E in errors]
        if sum(W.shape[1] for W in self._wanted) > 4 * self._room:
            self._condense(0.0, 2 * self._room)
        return size

    def grow(self, share: float) -> bool:
        """Add the noted errors but for a `share` of their norm, and tell if any were new."""
        self._condense(share, self._room)
        wanted, self._wanted = self._wanted[0], [self._wanted[0][:, :0]]
        return self.extend(wanted, 1e-8)

    @property
    def _room(self) -> int:
        """How many directions an iteration may add.

        The error depends on the dimension, and hardly on the number of iterations that led to it.
        Each of those takes a factorisation a panel, so they are few and large.
        """
        return min(max(64, self.space.dimension), MOST_DIMENSION - self.space.dimension)

    def _euler(self, side: Side, load: Matrix, step: float, count: int) -> list[Matrix]:
        """Return M⁻¹ load after each of some implicit Euler steps, or nothing if they fail."""
        with pencil_of(side.A, side.M, self.pencil.prefix, self.pencil.tracker) as now:
            states = now.solve([1 / step], [load / step])
            for _ in range(count - 1):
                states += now.solve([1 / step], [side.M @ states[-1] / step])
        return states if self._size(states[-1]) < np.inf else []

    def _condense(self, share: float, most: int) -> None:
        """Keep the `most` directions outside the space, or fewer if they miss only a `share`."""
        layout, W = self.layout, np.hstack(self._wanted)
        W = W - self.V @ layout.inner(self.V, W)
        unit = layout.max(largest(W)) or 1.0
        W = W / unit
        # The Gram matrix resolves the six digits that are kept, and takes far less time than QR.
        squares, U = decide(
            layout.comm, lambda gram: tuple(np.linalg.eigh(gram)), layout.inner(W, W)
        )
        least = max(share, 1e-6) ** 2 * squares.sum()
        count = min(int((np.cumsum(squares) > least).sum()), max(most, 0))
        self._wanted = [W @ (unit * U[:, ::-1][:, :count])]

    def _size(self, W: Matrix) -> float:
        with np.errstate(all="ignore"):
            return frobenius(self.layout.norms(W))

    def _project(self, anew: bool) -> None:
        with self.pencil.tracker.phase("project"):
            for decomposition in (self._A, self._M):
                decomposition.project(self._T, self.V, anew)
            if len(new := self._sources.terms[self._G.shape[1] :]):
                self._G = np.hstack([self._G, self.layout.inner(self._T, new.T)])


def _safe_inverse(M: Matrix) -> Matrix | None:
    return np.linalg.inv(M) if np.linalg.cond(M) <= WELL_CONDITIONED else None
