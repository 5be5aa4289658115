"""Second-order problems, Q0, Q1, …, in which the blocks of q and of q' each keep tol."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import pdle
from study.blockwise import elimination
from study.norms import factored, norm
from study.problems import Problem
from study.systems import System, block_diagonal, decades, normal

_SIZES = {"small": (1, 16), "big": (105, 200), "large": (755, 800)}
"""The unknowns in q of a small problem, and the pairs of them in a structured one."""

_KINDS = ("Rayleigh", "dashpots", "gyroscopic", "circulatory", "nonsymmetric", "complex", "hidden")
_SMALL_KINDS = (*_KINDS[:-1], "undamped", "free", "buckled")


@dataclass(frozen=True)
class SecondOrder(Problem):
    """`left` is the first-order form of the `matrices` M, D and K, or for "outputs" its adjoint."""

    matrices: tuple = ()
    start: np.ndarray | None = None
    """The factor of X0 as it is given, before any jump."""

    def equation(self, comm=None):
        F, n = self.source[0], self.left.n // 2
        X0 = self.initial and pdle.LowRank(self.start, comm=comm)
        if "outputs" in self.traits:
            Cq, Cv = F[:n].conj().T, F[n:].conj().T
            model = pdle.Model.second_order(*self.matrices, None, Cq, Cv, comm=comm)
            return model.observability(X0=X0)
        return pdle.Model.second_order(*self.matrices, F[n:], comm=comm).controllability(X0=X0)

    def block_error(self, found, exact, t):
        """Return the larger error of the blocks, each over its largest norm up to t."""
        # Without X0 no norm ever falls. With it, a few samples understate the largest.
        earlier = [s / 2**j for s in self.times if s <= t and s < math.inf for j in range(6)]
        samples = [exact(s) for s in {t, *(earlier if self.initial else ())}]
        if self.initial:
            samples.append(self.initial[0] @ self.initial[0].conj().T)
        X = factored(np.asarray(found.left), np.asarray(found.core), np.asarray(found.right))
        error, n = X - aslinearoperator(exact(t)), self.left.n // 2
        rows = [aslinearoperator(sp.eye_array(n, 2 * n, k=k)) for k in (0, n)]
        return max(
            norm(P @ error @ P.H) / max(norm(P @ aslinearoperator(Y) @ P.H) for Y in samples)
            for P in rows
        )


@dataclass(frozen=True)
class Massless(SecondOrder):
    """Some unknowns have no mass. Unless it is small, the first-order form falls into `parts`."""

    parts: tuple = ()

    def eliminated(self, noise):
        """Return t ↦ X(t), by dense elimination."""
        found = elimination(self.left.A, self.left.M, self.parts, noise)
        return found.solution(self.source[:2], self.initial and (self.start, self.initial[1]))


def draw(name):
    """Return the problem of a name such as Q7. Every third round of sizes has massless unknowns."""
    number = int(name[1:])
    rng, size = np.random.default_rng([number, 5]), ("small", "big", "small", "large")[number % 4]
    kind, count = (
        str(rng.choice(_SMALL_KINDS if size == "small" else _KINDS)),
        rng.integers(*_SIZES[size]),
    )
    M, D, K, shares = _blocks(rng, kind, *((1, count) if size == "small" else (count, 2)))
    massless, parts = None, ()
    if number // 4 % 3 == 2:
        massless = str(rng.choice(["damped", "static", "both"][: 2 + (size != "small")]))
        M, D, K, shares, labels = _with_massless(rng, massless, M, D, K, shares)
        parts = () if size == "small" else (np.tile(labels, 2),) * 2
    mass, frequency = 2.0 ** rng.integers(-20, 21, 2)
    M, D, K = (block_diagonal(mass * frequency**i * X) for i, X in enumerate((M, D, K)))
    n, I = M.shape[0], sp.eye_array(M.shape[0])
    A, E = sp.block_array([[None, I], [-K, -D]], format="csr"), sp.block_diag([I, M], "csr")

    def columns(q, v):
        units = np.r_[q * shares, v * shares][:, None]
        return units * normal(rng, (2 * n, rng.integers(1, 3)), rng.random() < 0.1)

    traits, initial, Z, units = [], None, None, np.array([1 / frequency, 1])
    if rng.random() < 0.3:
        traits, A, E, units = ["outputs"], A.conj().T.tocsr(), E.conj().T.tocsr(), 1 / units
    F = columns(*(units * [(1, 0), (0, 1), (1, 1)][rng.integers(3) if traits else 1]))
    last = decades(rng, -1, {"buckled": 0.7, "circulatory": 1.5}.get(kind, 2.5)) / frequency
    span = rng.integers(
        0, 24 if size == "small" else 1 + max(int(math.log2(10 * last * frequency)), 0)
    )
    times = sorted({last, last / 2.0**span, last / 2.0 ** rng.integers(span + 1)})
    if rng.random() < 0.25 and not traits:
        Z = columns(*(units * [(1, 0), (0, 1), (1, 1)][rng.integers(3)]))
        Z = Z * math.sqrt(last) / mass * decades(rng, -2, 2)
        jumped = elimination(A, E, parts).jumped(Z) if massless else Z
        traits, initial = ["X0"], (jumped, np.ones(Z.shape[1]), jumped)
    between = [0.8 * last] if len(times) > 1 else []
    if kind in ("Rayleigh", "dashpots", "gyroscopic", "hidden") and rng.random() < 0.5:
        times.append(math.inf)
    system, source = System(A, E, 0, last), (F, np.ones(F.shape[1]), F)
    method = rng.choice([None, "galerkin"])
    tol = 10.0 ** -rng.integers(4, 11)
    data = name, size, f"second order, {kind}", system, system, source, initial, times, between
    own = {"tol": tol, "method": method, "matrices": (M, D, K), "start": Z}
    if massless:
        return Massless(*data, **own, traits=[*traits, f"massless: {massless}"], parts=parts)
    return SecondOrder(*data, **own, traits=traits)


def _with_massless(rng, how, M, D, K, shares):
    """Tie unknowns without mass to each block by stiff springs, and some by dashpots too.

    The last result labels the unknowns by parts, in each of which all are damped or all static.
    """
    (count, k, _), blocks = M.shape, np.arange(len(M))
    extra = -(-k // 2)
    is_damped = {"damped": blocks >= 0, "static": blocks < 0, "both": blocks % 2 == 0}[how]
    frequencies = np.sqrt(np.abs(K).max(axis=(1, 2), keepdims=True)).clip(1)
    springs = frequencies**2 * decades(rng, -1, 3, (count, extra, 1))
    dashpots = springs / frequencies * decades(rng, -3, 0, springs.shape) * is_damped[:, None, None]
    levers = normal(rng, (count, extra, k)) / math.sqrt(k)
    others = levers + decades(rng, -3, -1) * normal(rng, levers.shape)

    def tied(X, ties, levers):
        stretch = np.concatenate([levers, np.tile(-np.eye(extra), (count, 1, 1))], axis=2)
        added = stretch.swapaxes(1, 2) @ (ties * stretch)
        return np.pad(X, [(0, 0), (0, extra), (0, extra)]) + (added + added.swapaxes(1, 2)) / 2

    shares = np.pad(shares.reshape(count, k), [(0, 0), (0, extra)], "edge")
    shares[:, k:] *= rng.random() < 0.5  # whether the data reach them
    labels = (blocks // 10 * 2 + is_damped).repeat(k + extra)
    matrices = tied(M, 0, levers), tied(D, dashpots, others), tied(K, springs, levers)
    return *matrices, shares.ravel(), labels


def _blocks(rng, kind, count, k):
    """Return the blocks of M, D and K, whose lowest frequency is 1, and the data's shares."""
    frequencies = np.arange(1, count * k + 1).reshape(count, k, 1) ** rng.uniform(0.7, 1.5)
    ratios = decades(rng, -3, -1) * (1 / frequencies + frequencies)
    ratios = np.where(abs(ratios - 1) < 0.1, 1.2, ratios)
    M, D, K = (np.eye(k) * X for X in (1 + 0 * ratios, 2 * ratios * frequencies, frequencies**2))
    G = normal(rng, M.shape) / math.sqrt(k)
    skew = G - G.swapaxes(1, 2)
    # With no whole space to go on to, pdle asks for a solution of low rank.
    shares = np.exp(-np.arange(count) / rng.uniform(2, 8)).repeat(k).clip(1e-7)
    if kind == "dashpots":
        D = D + G[:, :, :1] @ G[:, :, :1].swapaxes(1, 2) * decades(rng, -1, 1)
    elif kind in ("gyroscopic", "nonsymmetric"):
        D = D + skew * frequencies[:, :1] * rng.uniform(0, 0.5)
    elif kind == "circulatory":
        K = K + skew * rng.uniform(0, 0.2)
    elif kind == "complex":
        K = K * (1 + 1e-3j)
    elif kind == "hidden":
        weak = rng.integers(8)
        D[weak], shares[weak * k : weak * k + k] = (
            D[weak] * decades(rng, -4, -1),
            decades(rng, -5, -2),
        )
    elif kind == "undamped":
        D = 0 * D
    elif kind in ("free", "buckled"):
        K[0, 0, 0] = -1.0 * (kind == "buckled")
    T, P = (np.eye(k) + normal(rng, M.shape, kind == "complex") / (4 * math.sqrt(k)) for _ in "TP")
    P = P if kind == "nonsymmetric" else T.conj().swapaxes(1, 2)
    return P @ M @ T, P @ D @ T, P @ K @ T, shares
