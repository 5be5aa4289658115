"""Taylor steps on the whole matrix X, or on factors of it. Every method is collective.

Variant 0 of a series gives the result. The others solve the same equation with other rounding
errors, so that their distance from it measures these. `lost` bounds what that could not show.
"""

from contextlib import ExitStack
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from pdle.dense.arrays import EPS, Matrix, Vector, binary_unit, frobenius, largest
from pdle.dense.rounding import jitter
from pdle.dense.series import gauss_rule, growth, sylvester, terms_of_exp
from pdle.methods.task import Task
from pdle.methods.whole import gathered
from pdle.parallel.block import Basis, Block
from pdle.parallel.collective import decide
from pdle.parallel.compression import compressed
from pdle.parallel.layout import Layout
from pdle.parallel.lowrank import LowRank
from pdle.parallel.matrixfree import combination
from pdle.parallel.memory import require_share
from pdle.pencils.pencil import Pencil
from pdle.pencils.structures import pencil_of
from pdle.runtime import stages


class WholeSeries:
    """X(t + h) = X + Σ hᵏ/k! · Sᵏ⁻¹(S(X) + C), for the operator S(X) = A X + X B."""

    def __init__(self, task: Task, variant: int) -> None:
        equation, self._comm = gathered(task), task.equation.comm
        standard = (equation.perturbed(jitter(variant)) if variant else equation).standard
        self._A, self._B, self._C, D = decide(self._comm, standard)
        self._X = self._X0 = np.zeros_like(self._C) if D is None else D
        self._bases = [Basis.identity(pencil.layout) for pencil in dict.fromkeys(task.pencils)]
        self.lost, self.dimension = 0.0, max(task.equation.shape)
        # Some minutes of products, or some tens of seconds of calls.
        self.most_steps = int(np.clip(4e10 / (self._C.size * sum(self._C.shape)), 10, 20_000))

    def norm(self) -> float:
        """Return the growth of the operator's powers."""
        probe = np.random.default_rng(0).standard_normal(self._C.shape)
        probe = probe + probe.T if self._B is None else probe
        return decide(self._comm, growth, partial(sylvester, self._A, self._B), probe, largest)

    def advance(self, h: float, steps: int, terms: int) -> None:
        """Take some steps of the length h."""

        def run(X: Matrix) -> tuple[Matrix, float]:
            for _ in range(steps):
                before, X = X, self._series(X, h, terms)
            return X, 4 * EPS * (frobenius(before) + h * frobenius(self._C) + frobenius(X))

        self._X, self.lost = decide(self._comm, run, self._X)

    def value(self) -> LowRank:
        """Return X at the time reached."""
        return LowRank._of(self._bases[0], self._X, self._bases[-1])

    def partial_sum(self, t: float, terms: int) -> LowRank:
        """Return the series about t0, up to the power `terms` of t."""
        X = decide(self._comm, self._series, self._X0, t, terms)
        return LowRank._of(self._bases[0], X, self._bases[-1])

    def state(self) -> stages.WholeSum:
        """Return what `restore` needs."""
        return stages.WholeSum(X=self._X, lost=self.lost)

    def restore(self, saved: stages.Taylor, variant: int) -> None:
        """Go on from the `state()` of this variant."""
        self._X, self.lost = saved.whole[variant].X, saved.whole[variant].lost

    def _series(self, X: Matrix, h: float, terms: int) -> Matrix:
        # Time is counted in a power of two near h: h X may leave double precision where X does not.
        unit = binary_unit(h)
        h /= unit
        S = partial(sylvester, unit * self._A, None if self._B is None else unit * self._B)
        change = slope = h * (S(X) + unit * self._C)
        for k in range(terms, 1, -1):
            change = slope + S(change * (h / k))
        return X + change


class FactoredSeries:
    """X(t) = z₀ diag(d₀) w₀ᴴ + ∫ z diag(d) wᴴ ds, where M z' = A z and N w' = B w.

    z₀ and w₀ start as the factors of X0, z and w as those of M⁻¹ source N⁻ᴴ. Only these few columns
    are stepped. The integral is compressed as it grows but never fed back, so what that drops
    cannot grow. The columns are kept at length one, with their size in the weights d.
    """

    most_steps = 2000

    def __init__(self, task: Task, variant: int, accuracy: float, stack: ExitStack) -> None:
        source, start = task.equation.forcing, task.equation.start
        if variant:
            source = _with_noise(source, task.equation.source, variant)
            start = _with_noise(start, task.equation.initial, variant)
        self._accuracy, self._comm = accuracy, task.equation.comm
        self._pencils, columns = [], []
        perturb, unit = jitter(variant), 1 - 0.11 * variant
        sides = ((source.left, start.left), (source.right, start.right))
        for pencil, (G, Z) in zip(dict.fromkeys(task.pencils), sides, strict=False):
            scaled = variant > 0 and not pencil.matrices[1].is_identity
            self._pencils.append(stack.enter_context(_scaled(pencil, unit)) if scaled else pencil)
            load = self._pencils[-1].lift(G.local * (unit if scaled else 1))
            both = np.hstack([load, Z.local])
            columns.append(perturb(both) if variant else both)
        self._forced = len(source.core)
        self._weights = np.concatenate([source.core.diagonal(), start.core.diagonal()])
        self._take(columns)
        self._first = self._columns, self._weights
        self._integral = self._product([Z[:, :0] for Z in columns], np.zeros((0, 0)))
        self._pending: list[tuple[list[Matrix], Vector]] = []
        self._dropped = 0.0

    @property
    def lost(self) -> float:
        """A bound on the 2-norm of what compression, quadrature and adding up have lost."""
        return self._dropped + 4 * EPS * float(np.abs(self._weights[self._forced :]).sum())

    @property
    def dimension(self) -> int:
        """The number of columns held."""
        return len(self._integral.core) + len(self._weights)

    def norm(self) -> float:
        """Return the growth of the powers of M⁻¹A or of N⁻¹B, whichever is larger."""
        rates = [
            growth(partial(_slope, P), P.layout.random(2, seed=0), partial(_largest, P.layout))
            for P in self._pencils
        ]
        return self._comm.bcast(max(rates))

    def advance(self, h: float, steps: int, terms: int) -> None:
        """Take some steps of the length h."""
        self._require_room(3 * terms * len(self._weights) + 8 * self.dimension)
        for _ in range(steps):
            series = self._series(self._columns, h, terms + 1)
            if self._forced:
                self._integrate([K[:, :, : self._forced] for K in series], h)
            self._take([K.sum(axis=0) for K in series])

    def value(self) -> LowRank:
        """Return X at the time reached."""
        self._fold()
        free = slice(self._forced, None)
        columns = [Z[:, free] for Z in self._columns]
        return self._integral + self._product(columns, np.diag(self._weights[free]))

    def partial_sum(self, t: float, terms: int) -> LowRank:
        """Return the series about t0, up to the power `terms` of t: Krylov blocks around a core."""
        columns, weights = self._first
        self._require_room(4 * (terms + 1) * len(weights))
        degree = np.add.outer(*[np.arange(terms + 1)] * 2)
        forced = np.arange(len(weights)) < self._forced
        core = np.kron((degree < terms) * t / (degree + 1), np.diag(weights * forced))
        core += np.kron(degree <= terms, np.diag(weights * ~forced))
        return self._product(
            [np.hstack(list(K)) for K in self._series(columns, t, terms + 1)], core
        )

    def state(self) -> stages.FactoredSum:
        """Return what `restore` needs."""
        self._fold()
        X = self._integral
        bases: list[Block] = [*(X.left, X.right)[: len(self._pencils)]]
        columns = [Block(Z, V.layout) for Z, V in zip(self._columns, bases, strict=True)]
        return stages.FactoredSum(
            weights=self._weights, core=X.core, dropped=self._dropped, columns=columns, bases=bases
        )

    def restore(self, saved: stages.Taylor, variant: int) -> None:
        """Go on from the `state()` of this variant."""

        def rows(blocks: list[Block]) -> list[Matrix]:
            pairs = zip(self._pencils, blocks, strict=True)
            return [pencil.layout.adopt(Z.local, Z.layout) for pencil, Z in pairs]

        own = saved.factored[variant]
        self._columns, self._weights, self._dropped = rows(own.columns), own.weights, own.dropped
        self._integral = self._product(rows(own.bases), own.core)

    def _series(self, columns: list[Matrix], h: float, count: int) -> list[Matrix]:
        """Return for each side the terms of e^{hF} Z, stacked along a first axis."""
        return [
            np.stack(list(terms_of_exp(partial(_slope, pencil), Z, h, count)))
            for pencil, Z in zip(self._pencils, columns, strict=True)
        ]

    def _integrate(self, series: list[Matrix], h: float) -> None:
        """Add a step's integral. Gauss nodes give it in fewer columns than the terms have."""
        sizes = [
            np.sqrt(pencil.layout.sum(np.einsum("kij,kij->kj", K.conj(), K).real)).max(axis=1)
            for pencil, K in zip(self._pencils, series, strict=True)
        ]
        rule = decide(self._comm, gauss_rule, np.convolve(sizes[0], sizes[-1]), self._accuracy)
        nodes, shares, bound = rule
        weights = h * self._weights[: self._forced]
        self._dropped += (bound + 4 * EPS) * float(np.abs(weights).sum())
        values = [np.tensordot(np.vander(nodes, len(K), increasing=True), K, 1) for K in series]
        for node, share in enumerate(shares):
            self._pending.append(([Z[node] for Z in values], share * weights))
            if len(self._pending) * self._forced >= max(len(self._integral.core), 48):
                self._fold()

    def _fold(self) -> None:
        """Compress the pending columns into the integral."""
        if self._pending and np.isfinite(self._dropped):
            columns, weights = zip(*self._pending, strict=True)
            X = self._integral
            held = (X.left.local, X.right.local)[: len(self._pencils)]
            factors = [np.hstack(parts) for parts in zip(held, *columns, strict=True)]
            total = self._product(factors, block_diag(X.core, np.diag(np.concatenate(weights))))
            self._integral, dropped = compressed(total, 0.0, max(self._accuracy / 30, 2 * EPS))
            self._dropped += dropped
        self._pending = []

    def _take(self, columns: list[Matrix]) -> None:
        """Hold new columns, and move their lengths into the weights."""
        self._columns, lengths = [], []
        for pencil, Z in zip(self._pencils, columns, strict=True):
            unit = _largest(pencil.layout, Z) or 1.0  # the squares might overflow
            lengths.append(unit * pencil.layout.norms(Z / unit))
            self._columns.append(Z / np.where(lengths[-1] > 0, lengths[-1], 1))
        self._weights = self._weights * lengths[0] * lengths[-1]

    def _product(self, factors: list[Matrix], core: Matrix) -> LowRank:
        bases = [Basis(Z, P.layout) for Z, P in zip(factors, self._pencils, strict=True)]
        return LowRank._of(bases[0], core, bases[-1])

    def _require_room(self, width: int) -> None:
        rows = sum(pencil.layout.count for pencil in self._pencils)
        needed = (rows + width / 4) * width * self._columns[0].itemsize
        require_share(
            self._comm, needed, "the terms of taylor", 'method="galerkin" needs fewer columns'
        )


Series = WholeSeries | FactoredSeries


def _slope(pencil: Pencil, Z: Matrix) -> Matrix:
    return pencil.lift(pencil.apply_A(Z))


def _largest(layout: Layout, Z: Matrix) -> float:
    return layout.max(np.nan_to_num(largest(Z), nan=np.inf, posinf=np.inf))


def _with_noise(X: LowRank, given: LowRank, seed: int) -> LowRank:
    """Return the diagonal form X, with a column like those that it has dropped as noise, if any."""
    if len(X.core) == min(given.core.shape):
        return X
    roots = np.sqrt(np.abs(X.core.diagonal()))
    bases = [
        Basis(V.layout.random(1, seed) * (np.abs(V.local) @ roots[:, None]), V.layout)
        for V in dict.fromkeys((X.left, X.right))
    ]
    return X + LowRank._of(bases[0], np.full((1, 1), EPS), bases[-1])


def _scaled(pencil: Pencil, unit: float) -> Pencil:
    """Return the same pencil in another unit, in which M is factorised with other errors."""
    A, M = (combination((unit, K)) for K in pencil.matrices)
    return pencil_of(A, M, pencil.prefix, pencil.tracker)
