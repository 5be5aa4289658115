"""A source that varies, as C(t) = Σ wⱼ(t) Cⱼ with real wⱼ that are polynomials on panels.

At any time the source is a sum of dyads c u vᴴ with unit u and v. A pivoted QR factorisation
picks those of which all others are combinations, and dyads with one weight make one Cⱼ. So the
Cⱼ consist of the user's own columns, and a weak column keeps its digits beside a strong one.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pdle.dense.arrays import EPS, Matrix, Vector, largest, lengths
from pdle.dense.convolution import COEFFICIENTS, NODES
from pdle.dense.panels import LEAST_PANELS, SAFETY
from pdle.equations.equation import Equation
from pdle.errors import ConvergenceError
from pdle.parallel.block import Basis
from pdle.parallel.directed import directed
from pdle.parallel.lowrank import LowRank
from pdle.pencils.pencil import Pencil

MOST_TERMS = 16
"""Each term costs a constant equation, so with more it is faster to follow the source."""

MOST_SPLITS = 500
"""A jump takes some 45 bisections. A source that needs more than this is rough or noisy."""

# A dyad this far from the span of the others is one of its own, and one this near lies in it.
# Between the two it would have a weight of few digits, and could yet reach a slow mode.
DISTINCT, DEPENDENT = 1e-4, 1e-13

Dyad = tuple[float, int]
"""A column of the source's factors, by its time and its number."""


class Modulation(NamedTuple):
    """The `weights` by term, panel and node, which on each panel are right to its `misfit`.

    Panel p reaches from t0 + `ends[p]` to t0 + `ends[p + 1]`. `dyads` has each Cⱼ's, with their c.
    """

    ends: Vector
    weights: Matrix
    misfit: Matrix
    dyads: list[dict[Dyad, float]]


def first_ends(times: Vector) -> Vector:
    """Return panels that end at the times, and are short enough for a pulse to be sampled."""
    parts = [
        np.linspace(a, b, 1 + math.ceil(LEAST_PANELS * (b - a) / times[-1]))
        for a, b in pairwise([0.0, *times])
    ]
    return np.unique(np.concatenate(parts))


def modulation_of(
    equation: Equation, pencils: tuple[Pencil, Pencil], times: Vector, tol: float
) -> Modulation:
    """Return weights that are right to `tol` of their size so far, or give up. Collective."""
    t0 = equation.t0
    columns = max(len(equation.at(t0 + s).forcing.core) for s in first_ends(times[-1:]))
    width = columns + 2 * MOST_TERMS
    P, Q = (_probes(pencil, width, seed) for seed, pencil in enumerate(pencils))

    def sample(t: float) -> tuple[Matrix, Vector]:
        """Return pᴴ u vᴴ q for each dyad and for pairs of random p and q, and each dyad's c."""
        C = equation.at(t).forcing
        left, right = C.left.layout.inner(P, C.left.local), C.right.layout.inner(Q, C.right.local)
        return left * right.conj(), C.core.diagonal().real

    return directed(equation.comm, partial(_fit, t0, times, tol), sample)


def term_of(equation: Equation, dyads: dict[Dyad, float]) -> LowRank:
    """Return the sum of some dyads. Collective."""
    source = cache(lambda t: equation.at(t).forcing)
    left, right = (
        Basis(np.array([getattr(source(t), name).local[:, i] for t, i in dyads]).T, side.layout)
        for name, side in (("left", equation.left), ("right", equation.right))
    )
    return LowRank._of(left, np.diag([*dyads.values()]), left if equation.is_lyapunov else right)


def _probes(pencil: Pencil, width: int, seed: int) -> Matrix:
    """Return random columns, and then as many that measure a load in the balanced units of F."""
    P, weights = pencil.layout.random(width, seed), 1 / pencil.matrices[1].row_sums / pencil.units
    return np.hstack([P, P * (weights / pencil.layout.max(largest(weights)))[:, None]])


def _fit(
    t0: float, times: Vector, tol: float, sample: Callable[[float], tuple[Matrix, Vector]]
) -> Modulation:
    """Bisect the panels until the last Chebyshev coefficients are small."""
    ends, edges, sample = first_ends(times), np.union1d(0.0, times), cache(sample)
    most = len(ends) + MOST_SPLITS
    # The data are read just inside, for a pulse may be closed or open at a requested time.
    ulps = np.spacing(np.maximum(abs(t0), abs(t0 + edges)).clip(EPS * edges[1]))
    while len(ends) <= most:
        i, h = np.searchsorted(edges, ends[1:]), np.diff(ends)
        low, high = (t0 + edges + 4 * ulps)[i - 1, None], (t0 + edges - 4 * ulps)[i, None]
        nodes = t0 + (ends[:-1, None] * (1 - NODES) + ends[1:, None] * NODES)
        nodes = nodes.clip(low, high).clip(t0, t0 + ends[-1])
        dyads, values, noise = _separate(nodes.ravel().tolist(), sample)
        w = values.reshape(len(dyads), *nodes.shape)
        peaks = np.abs(w).max(axis=2)
        misfit = SAFETY * np.abs(w @ COEFFICIENTS[-3:].T).sum(axis=2)
        sizes = np.maximum.accumulate(peaks, axis=1)[:, np.searchsorted(ends, edges[i]) - 1]
        rounding = 8 * SAFETY * ulps[i] / h * np.ptp(w, axis=2)  # that of t
        rough = (misfit > max(tol, 8 * SAFETY * noise) * sizes + rounding).any(axis=0)
        if not rough.any():
            return Modulation(ends, w, misfit + noise * peaks, dyads)
        ends = np.sort(np.r_[ends, (ends[:-1] + h / 2)[rough]])
    raise ConvergenceError("the source is rough or noisy in t")


def _separate(
    nodes: list[float], sample: Callable[[float], tuple[Matrix, Vector]]
) -> tuple[list[dict[Dyad, float]], Matrix, float]:
    """Return the terms, their weights at the nodes, and the relative noise in those."""
    sketches, cores = zip(*map(sample, nodes), strict=True)
    seen = [(t, i) for t, core in zip(nodes, cores, strict=True) for i in range(len(core))]
    if not seen:
        raise ConvergenceError("the source is zero")
    chosen, shares, noise = _skeleton(*np.vsplit(np.hstack(sketches), 2))
    weights = np.zeros((len(nodes), len(chosen)))
    owners = np.repeat(np.arange(len(nodes)), [len(core) for core in cores])
    np.add.at(weights, owners, (shares * np.concatenate(cores)).T)

    terms: list[tuple[Vector, dict[Dyad, float]]] = []
    for dyad, w in zip(chosen, weights.T, strict=True):
        if size := float(w[np.abs(w).argmax()]):
            w = w / size
            alike = (term for v, term in terms if (np.abs(w - v) <= noise * np.abs(w)).all())
            if (term := next(alike, None)) is None:
                terms.append((w, term := {}))
            term[seen[dyad]] = size
    if not 0 < len(terms) <= MOST_TERMS:
        raise ConvergenceError("the source is no sum of a few constant ones")
    return [term for _, term in terms], np.array([w for w, _ in terms]), noise


def _skeleton(S: Matrix, balanced: Matrix) -> tuple[Vector, Matrix, float]:
    """Return some columns J, a real T with S = S[:, J] T, and the noise in T.

    T must fit the `balanced` sketches too, for rows that are too small to show in S may only be
    in a small unit.
    """
    rows, S = len(S), np.vstack([S.real, S.imag]) if np.iscomplexobj(S) else S
    R, order = scipy.linalg.qr(S, mode="r", pivoting=True)
    pivots = np.abs(R.diagonal() / R[0, 0])
    rank = int((pivots > DISTINCT).sum())
    rest = largest(lengths(R[rank:] / R[0, 0]))
    if rest > DEPENDENT or rank > rows - MOST_TERMS:
        raise ConvergenceError("the source is no sum of a few constant ones")
    noise = 4 * max(rest, 4 * EPS) / pivots[rank - 1]
    T = scipy.linalg.solve_triangular(R[:rank, :rank], R[:rank, np.argsort(order)])
    J, T = order[:rank], np.where(np.abs(T) > noise, T, 0.0)
    allowed = max(SAFETY * noise, DEPENDENT) * lengths(balanced[:, J]) @ (T != 0)
    if not (lengths(balanced - balanced[:, J] @ T) <= allowed).all():
        raise ConvergenceError("the source is no sum of a few constant ones in its smallest rows")
    return J, T, noise
