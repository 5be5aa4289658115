"""Problems with a singular M, D0, D1, …: of index 1 and in Stokes form, by turns."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from descriptors import Eliminated

import pdle
from study.blockwise import elimination
from study.problems import Problem, _columns, _times
from study.systems import (
    STRUCTURED,
    System,
    _laplacian,
    block_diagonal,
    decades,
    normal,
    time_scales,
)

_SIZES = {"small": (6, 40), "middling": (150, 240), "big": (410, 480)}
_ROUND = ("small", "middling", "small", "middling", "small", "big")
_ROUND += ("small", "middling", "small", "large", "large", "big")


@dataclass(frozen=True)
class Descriptor(Problem):
    """X0 is given by the inconsistent factor `start`, and `initial` is X0 after its jump.

    A large problem falls into `parts`, as `elimination` takes them.
    """

    start: np.ndarray | None = None
    parts: tuple = ()

    def equation(self, comm=None):
        F, weights, _ = self.source
        X0 = self.initial and pdle.LowRank(self.start, comm=comm)
        Q = pdle.LowRank(F, np.diag(weights), comm=comm)
        return pdle.Lyapunov(self.left.A, Q=Q, M=self.left.M, X0=X0, comm=comm)

    def eliminated(self, noise):
        """Return t ↦ X(t), by dense elimination."""
        initial = self.initial and (self.start, self.initial[1])
        found = elimination(self.left.A, self.left.M, self.parts, noise)
        return found.solution(self.source[:2], initial)


def draw(name):
    """Return the problem of a name such as D7."""
    number = int(name[1:])
    rng, size = np.random.default_rng([number, 6]), _ROUND[number // 2 % len(_ROUND)]
    kind, system, labels = (_in_blocks if size == "large" else _connected)(rng, number % 2, size)
    A, M, n, is_stable, traits = system.A, system.M, system.n, system.stable, []
    times, between = _times(rng, system, system)
    F = _columns(rng, system, int(rng.integers(1, 4)), rng.random() < 0.1)
    Z = _columns(rng, system, 1, False) * math.sqrt(min(times[0], system.horizon))
    if rng.random() < 0.4:
        rest = (M @ normal(rng, F.shape)) * 1e-3 * (system.filter is None)
        F = F * (abs(M).sum(axis=1) > 0)[:, None] + rest
    if kind == "hidden":
        F[-2:], Z[-2:] = decades(rng, -6, -2) * np.abs(F).max(), 0

    columns = rng.permutation(n)
    rows = columns if rng.random() < 0.7 else rng.permutation(n)
    units = np.ones(n)
    if kind != "enclosed" and rng.random() < 0.3:  # its pressure is free only up to a constant
        units, traits = 2.0 ** np.round(rng.uniform(1, 10) * rng.uniform(-1, 1, n)), ["odd units"]
    left, right = (sp.eye_array(n, format="csr")[order] * units for order in (rows, columns))
    a, m, b = 2.0 ** rng.integers(-27, 28, 3)
    A, M = (sp.csr_array(c * left @ K @ right.T) for c, K in ((a, A), (m, M)))
    F, Z = b * (left @ F), b / math.sqrt(a * m) * (Z / units[:, None])[columns]

    pieces = () if labels is None else (labels[rows], labels[columns])
    signs, initial = [1, -1] if rng.random() < 0.15 else [1], None
    if rng.random() < 0.3:
        jumped = elimination(A, M, pieces).jumped(Z)
        initial, traits = (jumped, np.ones(1), jumped), [*traits, "X0"]
    system = System(A, M, system.fastest * a / m, system.horizon * m / a, is_stable)
    source = F, np.resize(signs, F.shape[1]).astype(float), F
    times, between = ([t * m / a for t in own] for own in (times, between))
    method = rng.choice([None, "galerkin"]) if size == "small" else "galerkin"
    parts = system, system, source, initial, times, between, 10.0 ** -rng.integers(4, 12), method
    kind = f"{'Stokes' if number % 2 else 'index 1'}, {kind}"
    return Descriptor(name, size, kind, *parts, traits=traits, start=Z, parts=pieces)


_INDEX_1 = ("network", "grid", "unstable", "hidden", "weakly grounded", "sources")
_STOKES = ("symmetric", "convection", "unstable", "hidden", "enclosed", "oblique")
_IN_BLOCKS = [kind for kind in STRUCTURED if kind.startswith(("modal", "hidden"))]


def _connected(rng, is_stokes, size):
    """Return the kind of a network and its system, which does not fall into parts."""
    kinds, build = (_STOKES, _stokes) if is_stokes else (_INDEX_1, _index_1)
    kind = str(rng.choice(kinds))
    A, M = build(rng, kind, int(rng.integers(*_SIZES[size])))
    if kind == "hidden":
        A, M = _beside_an_oscillator(rng, A, M)
    values = np.linalg.eigvals(Eliminated(A, M).F.high)
    if kind == "unstable":
        shift = (1 + decades(rng, -2, 0.5)) * -values.real.max()
        A, values = A + shift * M, values + shift
    is_stable = values.real.max() < -1e-11 * np.abs(values).max()
    return kind, System(A, M, *time_scales(rng, values), is_stable), None


def _in_blocks(rng, is_stokes, size):
    """Return the kind, the system and its parts, where each block of four has a fifth unknown.

    A constraint with a pressure, or else an algebraic equation, ties that one to the others.
    """
    kind, count, k = str(rng.choice(_IN_BLOCKS)), int(rng.integers(605, 640)), 5 + is_stokes
    base = STRUCTURED[kind](rng, 4 * count)
    A, M = (np.zeros((count, k, k), base.A.dtype) for _ in "AM")
    for X, given in ((A, base.A.tocoo()), (M, base.M.tocoo())):
        X[given.row // 4, given.row % 4, given.col % 4] = given.data
    A[:, 4, 4] = -np.abs(A).max(axis=(1, 2)) * decades(rng, -2, 1, count)
    if is_stokes:
        M[:, 4, 4] = 1
        A[:, 4, 5] = A[:, 5, 4] = 2.0 ** rng.integers(-8, 9)
    T, P = (np.tile(np.eye(k), (count, 1, 1)) for _ in "TP")
    T[:, 4, :4], P[:, :4, 4] = normal(rng, (2, count, 4)) / 2
    is_symmetric = (base.A != base.A.T).nnz == 0
    A, M = (block_diagonal((T.swapaxes(1, 2) if is_symmetric else P) @ X @ T) for X in (A, M))
    if is_symmetric:
        A, M = (A + A.T) / 2, (M + M.T) / 2
    weights = sp.diags_array(base.filter.diagonal()[::4].repeat(k)).tocsr()
    # The first block, which may be far slower than the others, is eliminated on its own.
    labels = -(-np.arange(count).repeat(k) // 10)
    return kind, replace(base, A=A, M=M, filter=weights, blocks=k), labels


def _index_1(rng, kind, n):
    """Return a network of resistors, in which some nodes have capacitors."""
    K, M = _laplacian(rng, n)
    A, M = -K, sp.eye_array(n) if M is None else M
    massive = rng.random(n) < (rng.uniform(0.2, 0.9) if n < 400 else 0.3)
    massive[:3] = False, True, True
    if kind == "grid":
        skew = sp.diags_array(normal(rng, n - 1, rng.random() < 0.3), offsets=1)
        A = A + decades(rng, -1, 0) * (skew - skew.conj().T)
    mass = sp.diags_array(1.0 * massive)
    M = mass @ M @ mass
    if kind in ("weakly grounded", "sources"):
        # Two more nodes: tied to each other far more than to the rest, or a source and its current.
        tie = sp.csr_array(([decades(rng, -7, -1)], ([1], [0])), shape=(n, 2))
        block = [[-1.0, 1], [1, -1]] if kind == "weakly grounded" else [[-1.0, 1], [-1, 0]]
        A = sp.block_array([[A - tie @ sp.eye_array(2, n, k=1), tie], [tie.T, np.array(block)]])
        A = A - sp.diags_array(np.r_[np.zeros(n), tie.sum(), 0])
        M = sp.block_diag([M, sp.csr_array((2, 2))])
    return sp.csr_array(A), sp.csr_array(M)


def _stokes(rng, kind, n):
    """Return a flow through a network of pipes, with a pressure at each joint."""
    k = max(int(n * (rng.uniform(0.15, 0.4) if n < 400 else 0.45)), 2)
    (K, M), free = _laplacian(rng, n - k), n - k
    A, M = -K, sp.eye_array(free) if M is None else M
    # The joints lie in a row, which is open at its end unless the flow is enclosed.
    joints = np.sort(
        np.r_[np.arange(k - 1), rng.integers(k - 1, size=free - k + (kind == "enclosed"))]
    )
    G = sp.eye_array(k, format="csr")[joints] - sp.eye_array(k, format="csr")[joints + 1]
    if kind != "enclosed":
        G = sp.vstack([G, sp.eye_array(1, k, k=k - 1)])
    G = sp.diags_array(2.0 ** rng.integers(-2, 3, free)) @ G * 2.0 ** rng.integers(-8, 9)
    J = rng.choice([-1, 1]) * G.T
    if kind == "oblique":
        J = J @ sp.diags_array(rng.uniform(0.7, 1.3, free))
    if kind == "convection" or (kind != "symmetric" and rng.random() < 0.5):
        A = A + decades(rng, -2, 0.3) * (sp.eye_array(free, k=1) - sp.eye_array(free, k=-1))
    return sp.block_array([[A, G], [J, None]], format="csr"), sp.block_diag(
        [M, sp.csr_array((k, k))], "csr"
    )


def _beside_an_oscillator(rng, A, M):
    frequency = decades(rng, -2, 0)
    oscillator = frequency * np.array([[-decades(rng, -6, -3), 1], [-1, 0]])
    return sp.block_diag([A, oscillator], "csr"), sp.block_diag([M, np.eye(2)], "csr")
