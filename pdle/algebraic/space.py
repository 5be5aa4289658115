"""A growing subspace, and the projection of a pencil on it."""

import copy

import numpy as np
from scipy.linalg import get_lapack_funcs

from pdle.algebraic.metric import Metric
from pdle.dense.arrays import EPS, Matrix, Vector, adjoint, frobenius, hermitian_part
from pdle.parallel.block import Basis, mix_columns
from pdle.parallel.collective import decide
from pdle.parallel.pencil import Pencil
from pdle.parallel.sparse import Sparse

_COLUMNS_AT_ONCE = 80
_ROWS_AT_ONCE = 1024


class Space:
    """A basis V, with H such that F V ≈ V H for F = M⁻¹A. Every method is collective.

    These are the paper's two branches. If M is definite, V is orthonormal in its inner product,
    so that M_F = I and H = Vᴴ A V, which is Hermitian or dissipative whenever A is. Otherwise V is
    orthonormal and H = Vᴴ M⁻¹A V, which needs no projected mass matrix that could be singular.
    With a `metric`, that second branch is taken in its inner product.

    The small matrices are kept up to date as V grows: H, `gram` = Vᴴ V, the `coordinates` of the
    `states` that the space was made for, and `shadow` = Sᴴ V and `image` = Sᴴ F V for a random S.
    The last two show the size and the directions of the residual F V − V H without forming it.
    `blur` is the rounding error of each column's Rayleigh quotient, which no residual shows.
    """

    def __init__(
        self, pencil: Pencil, states: Matrix, dtype: np.dtype, metric: Metric | None = None
    ) -> None:
        self.pencil, self.layout = pencil, pencil.layout
        self.dtype = dtype
        self._weighted = pencil.mass_is_definite and metric is None
        self._metric = metric
        # The residual's rank is at most the number of states; the rest guards against chance.
        width = min(states.shape[1], 48) + 12
        S = self.layout.random(width, seed=2) / np.sqrt(width)
        tests = pencil.adjoint().solve_mass(S, 1e-2)
        S, FS = pencil.M.H @ tests, pencil.A.H @ tests  # these two agree, however rough the solve
        self._probes = np.hstack([S, FS, self._weigh(states)])
        self._width, self._unit = width, pencil.rate or 1.0
        self.states_shadow = self.layout.inner(S, states)
        self.typical_rate = frobenius(self.layout.norms(FS)) / np.sqrt(self.layout.n)
        # Vᵀ, with room for a usual basis. Rows that are never written take no memory.
        room = min(64 * states.shape[1], 512, self.layout.n)
        self._rows = np.empty((room, self.layout.count), dtype)
        self._project_anew(0)

    @property
    def dimension(self) -> int:
        """The number of columns of V."""
        return len(self.H)

    @property
    def V(self) -> Matrix:
        """The local rows of the basis."""
        return self._rows[: self.dimension].T

    @property
    def shadow(self) -> Matrix:
        """Sᴴ V."""
        return self._probed[: self._width]

    @property
    def image(self) -> Matrix:
        """Sᴴ F V."""
        return self._probed[self._width : 2 * self._width]

    @property
    def coordinates(self) -> Matrix:
        """The projections of the states, in the basis."""
        return adjoint(self._probed[2 * self._width :])

    def combine(self, G: Matrix) -> Matrix:
        """Return V G."""
        if np.iscomplexobj(G) and self.dtype.kind != "c":  # NumPy would make a complex copy of V
            return (self.V @ np.ascontiguousarray(G).view(float)).view(complex)
        return self.V @ G

    def residual(self, G: Matrix, HG: Matrix) -> Matrix:
        """Return A V G − M V HG."""
        both = self.combine(np.hstack([G, HG]))
        return self.pencil.A @ both[:, : G.shape[1]] - self.pencil.M @ both[:, G.shape[1] :]

    def continuation(self, count: int) -> Matrix:
        """Return the `count` largest directions of the residual A V − M V H."""
        defect = self.image - self.shadow @ self.H
        G = adjoint(decide(self.layout.comm, lambda: np.linalg.svd(defect, False).Vh[:count]))
        return self.residual(G, self.H @ G)

    def extend(self, W: Matrix, floor: float, pivot: float = 0.0) -> int:
        """Add the span of W, and return by how many columns V grew.

        Directions in which the columns, scaled to length one, leave the span of V by less than
        `floor` are deflated. So are columns that are not finite. With a `pivot`, whole columns that
        add less than that to the others are left out first: what they add would be mostly noise.
        """
        before = self.dimension
        with self.pencil.tracker.phase("orthogonalize"):
            if np.iscomplexobj(W) and self.dtype.kind != "c":
                W = np.ascontiguousarray(W).view(float)
            for first in range(0, W.shape[1], _COLUMNS_AT_ONCE):
                self._absorb(W[:, first : first + _COLUMNS_AT_ONCE], floor, pivot)
        return self.dimension - before

    def rotate(self, U: Matrix) -> None:
        """Take V U as the basis, for a unitary U, and project anew."""
        mix_columns(self.V, U)
        self._project_anew(self.dimension)

    def load(self, V: Matrix) -> None:
        """Take over the basis of an earlier space for the same pencil."""
        room = max(V.shape[1] * 3 // 2, len(self._rows))
        self._rows = np.empty((room, self.layout.count), self.dtype)
        self._rows[: V.shape[1]] = V.T
        self._project_anew(V.shape[1])

    def leading(self, k: int) -> "Space":
        """Return the space as it was with k columns, to read from. Not collective."""
        earlier = copy.copy(self)
        earlier.H, earlier.gram = self.H[:k, :k], self.gram[:k, :k]
        earlier.blur, earlier._probed = self.blur[:k], self._probed[:, :k]
        return earlier

    def basis(self, mix: Matrix | None = None) -> Basis:
        """Return V · mix for a result to keep. With a `mix`, that ends this space's use."""
        gram = self.gram if mix is None else hermitian_part(adjoint(mix) @ self.gram @ mix)
        gram = decide(self.layout.comm, lambda: gram)
        return Basis(self.V, self.layout, mix, gram)

    def _project_anew(self, k: int) -> None:
        self.H = self.gram = np.zeros((0, 0), self.dtype)
        self.blur = np.zeros(0)
        self._probed = np.zeros((self._probes.shape[1], 0), self.dtype)
        for first in range(0, k, _COLUMNS_AT_ONCE):
            self._project(np.ascontiguousarray(self._rows[:k][first : first + _COLUMNS_AT_ONCE].T))

    def _weigh(self, W: Matrix) -> Matrix:
        if self._metric is not None:
            return self._metric(W)
        return self.pencil.M @ W if self._weighted else W

    def _absorb(self, W: Matrix, floor: float, pivot: float) -> None:
        """Orthonormalise W once, by block Gram–Schmidt and the eigenvectors of its Gram matrix."""
        layout = self.layout
        with np.errstate(all="ignore"):
            MW = self._weigh(W)
            lengths = np.sqrt(layout.sum(np.einsum("ij,ij->j", W.conj(), MW).real))
            if not ((lengths > 1e-100) & (lengths < 1e100)).all():  # squares may be out of range
                W = W / layout.norms(W)
                MW = self._weigh(W)
                lengths = np.sqrt(layout.sum(np.einsum("ij,ij->j", W.conj(), MW).real))
        usable = np.isfinite(lengths) & (lengths > 0)
        if not usable.all():
            W, MW, lengths = W[:, usable], MW[:, usable], lengths[usable]
        while W.shape[1] and self.dimension < layout.n:
            shares = layout.inner(self.V, MW)
            del MW  # fresh pages cost as much as the arithmetic, so let the next array have these
            inside = self.V @ shares
            W = np.subtract(W, inside, out=inside)
            MW = self._weigh(W)
            gram = layout.inner(W, MW) / lengths / lengths[:, None]
            sizes, U = decide(layout.comm, _singular_pairs, gram, pivot)
            # A Gram matrix resolves six or seven digits; what lies below gets a round of its own.
            resolved, U = 3e-7 * sizes[-1], U / lengths[:, None]
            clear = sizes > max(floor, resolved)
            if clear.any():
                mix = U[:, clear] / sizes[clear]
                new = W @ mix
                # Mixing M W saves a halo exchange, unless that would magnify its rounding.
                is_mild = self._weighted and MW is not W and sizes[clear][0] > 1e-4 * sizes[-1]
                MW = MW @ mix if is_mild else self._weigh(new)
                self._append(new, MW)
            if floor >= resolved or clear.all():
                return
            W = W @ U[:, ~clear]
            MW, lengths = self._weigh(W), np.ones(W.shape[1])

    def _append(self, W: Matrix, MW: Matrix) -> None:
        """Orthonormalise the nearly orthonormal W a second time, and store and project it."""
        k, b = self.dimension, W.shape[1]
        if k + b > len(self._rows):
            rows = np.empty((k + b + k // 2, self.layout.count), self.dtype)
            rows[:k], self._rows = self._rows[:k], rows
        self._rows[k : k + b] = W.T
        both = self._rows[: k + b].T
        inside, gram = np.vsplit(self.layout.inner(both, MW), [k])
        sizes, U = decide(self.layout.comm, _singular_pairs, gram - adjoint(inside) @ inside)
        kept = np.flatnonzero(sizes > 0.5)[: self.layout.n - k]  # the others were rounding errors
        mix = np.vstack([-inside, np.eye(b)]) @ (U[:, kept] / sizes[kept])
        W = np.matmul(both, mix, out=W if len(kept) == b and W.dtype == self.dtype else None)
        self._rows[k : k + len(kept)] = W.T
        self._project(W)

    def _project(self, W: Matrix) -> None:
        """Border the small matrices for the columns W, which are stored after the last of V."""
        pencil, k, b = self.pencil, self.dimension, W.shape[1]
        with pencil.tracker.phase("project"):
            blocks = {"H": pencil.A.dithered(W)}
            if not self._weighted:
                blocks["H"] = self._weigh(pencil.solve_mass(blocks["H"]))
            if not pencil.is_hermitian:
                tests = W if self._weighted else pencil.adjoint().solve_mass(self._weigh(W))
                blocks["rows"] = pencil.A.H.dithered(tests)
            if self._metric is not None or (self._weighted and not pencil.M.is_identity):
                blocks["gram"] = W
            V = self._rows[: k + b].T
            wide = adjoint(np.hstack(list(blocks.values()))) @ V  # faster than several thin ones
            parts = [*np.vsplit(wide, len(blocks)), adjoint(W) @ self._probes]
            parts.append(self._rounding(W)[:, None])
            total = adjoint(self.layout.sum(np.hstack(parts)))  # one reduction for them all
            *products, probed = np.vsplit(total[:-1], (k + b) * np.arange(1, len(blocks) + 1))
            found = dict(zip(blocks, products, strict=True))
            self.H = _bordered(self.H, found["H"], found.get("rows"))
            # The rows' own errors add up at random, and then comes that of a sum of n terms.
            summing = (4 + np.sqrt(self.layout.n) / 2) * np.abs(self.H.diagonal()[k:])
            self.blur = np.r_[self.blur, EPS * (self._unit * np.sqrt(total[-1].real) + summing)]
            self.gram = _bordered(self.gram, found.get("gram", np.eye(k + b)[:, k:]), None)
            self._probed = np.hstack([self._probed, probed])

    def _rounding(self, W: Matrix) -> Vector:
        """Return this rank's share of (blur / ε‖F‖)², as the rows' errors add up at random."""
        A, total = self.pencil.A, np.zeros(W.shape[1])
        tests = W if self._weighted else self._weigh(W) / self.pencil.M.row_sums[:, None]
        if not isinstance(A, Sparse):
            rates = A.row_sums
        elif self.pencil.is_hermitian:  # the diagonal stands for its row, and saves a product
            rates = 2 * np.abs(A.main_diagonal)
        else:
            rates, W = np.ones(len(W)), A.moduli @ np.abs(W)
        for first in range(0, len(W), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            terms = np.abs(W[rows] * tests[rows] * (rates[rows, None] / self._unit))
            total += np.einsum("ij,ij->j", terms, terms)
        return total


def _singular_pairs(gram: Matrix, pivot: float = 0.0) -> tuple[Vector, Matrix]:
    """Return the ascending singular values and right vectors of W, from Wᴴ W.

    With a `pivot`, they are those of the columns that pivoted Cholesky takes before it stops there.
    """
    columns = np.arange(len(gram))
    if pivot:
        lengths = np.sqrt(gram.diagonal().real).clip(1e-11)
        cosines = gram / lengths / lengths[:, None]
        _, order, rank, _ = get_lapack_funcs("pstrf", (gram,))(cosines, tol=pivot**2)
        columns = order[: max(rank, 1)] - 1
    values, U = np.linalg.eigh(gram[np.ix_(columns, columns)])
    return np.sqrt(values.clip(0)), np.eye(len(gram))[:, columns] @ U


def _bordered(X: Matrix, columns: Matrix, rows: Matrix | None) -> Matrix:
    """Return X with new last `columns`, and the adjoint of `rows`, or of those, as last rows."""
    k = len(X)
    if rows is None:
        return np.block([[X, columns[:k]], [adjoint(columns[:k]), hermitian_part(columns[k:])]])
    return np.block([[X, columns[:k]], [adjoint(rows[:k]), columns[k:]]])
