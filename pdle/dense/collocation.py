"""One step for X' = F(t) X + X G(t)ᴴ + C(t), by Theorem 2.1 of Behr, Benner and Heiland:

    X(b) = Φ_F(b, a) X(a) Φ_G(b, a)ᴴ + ∫ Φ_F(b, s) C(s) Φ_G(b, s)ᴴ ds

Φ(b, s) solves ∂Φ/∂s = −Φ F(s) backwards from the identity at s = b. The Lobatto IIIC method gives
it at the nodes of the integral by one direct solve, which neither stiffness nor a fast change of F
can upset. Its nodes include both ends, so that a jump in the data cannot hide beside one.
Hairer and Wanner, "Solving Ordinary Differential Equations II", have the method.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.polynomial import Legendre

from pdle.dense.arrays import Matrix, Vector, adjoint, frobenius, hermitian_part

ELIMINATION_PAYS = 40
"""From this size on, it is faster to eliminate the nodes of a step one by one."""

Blocks = Matrix | Sequence[Matrix]


class Instant(NamedTuple):
    """The `F` of each side, or one if G is F, and C = U diag(weights) Vᴴ, at one time."""

    F: tuple[Matrix, ...]
    U: Matrix
    weights: Vector
    V: Matrix


Sampler = Callable[[float], Instant]


class Step(NamedTuple):
    """X(b) = Φ[0] X(a) Φ[-1]ᴴ + `forced`.

    By side, `blind` is near the identity on the modes that are too fast for the step, and near
    zero on the others. The method damps those modes, whether they decay or not.
    """

    Phi: tuple[Matrix, ...]
    forced: Matrix
    blind: tuple[Matrix, ...]

    def advance(self, X: Matrix) -> Matrix:
        """Return X(b) from X(a)."""
        return sandwich(self.Phi, X) + self.forced


def sandwich(Phi: tuple[Matrix, ...], X: Matrix) -> Matrix:
    """Return Φ[0] X Φ[-1]ᴴ."""
    return Phi[0] @ X @ adjoint(Phi[-1])


def step(sample: Sampler, a: float, b: float, stages: int) -> Step:
    """Return the step from a to b, which is of order 2·stages − 2."""
    nodes, weights, _ = _lobatto(stages)
    instants = [sample(s) for s in (b, *(b - (b - a) * nodes[1:-1]), a)]
    factors = [now.U for now in instants], [now.V for now in instants]
    rates = zip(*(now.F for now in instants), strict=True)
    sides = [_transitions(F, b - a) for F in rates]
    left, right = sides[0].times(factors[0]), sides[-1].times(factors[1])
    core = np.concatenate([w * now.weights for w, now in zip(weights, instants, strict=True)])
    forced = (b - a) * ((left * core) @ adjoint(right))
    # The method starts off the identity by what it cannot follow, and damps by the square of that.
    blind = tuple(np.linalg.matrix_power(np.eye(len(P.first)) - P.first, 4) for P in sides)
    return Step(tuple(P.last() for P in sides), forced, blind)


def hazards(F: Matrix, h: float) -> tuple[bool, bool]:
    """Tell whether F has modes that grow, and modes that turn, too fast for a step h.

    The step would damp both kinds, as it rightly does with those that decay.
    """
    if not 4 < h * frobenius(F) < np.inf:
        return False, False
    # The eigenvalues lie in the field of values, and Cholesky's method tests that at less cost.
    normals = [1 + 0.5j] if np.isrealobj(F) else [1 + 0.5j, 1 - 0.5j]
    if all(_is_definite(np.eye(len(F)) - hermitian_part(c * h * F)) for c in normals):
        return False, False
    z = h * scipy.linalg.eigvals(F)
    return bool(z.real.max() > 4), bool((np.abs(z.imag) > 2 - 2 * z.real).any())


def _is_definite(K: Matrix) -> bool:
    return not scipy.linalg.get_lapack_funcs("potrf", (K,))(K, overwrite_a=True)[1]


class _Transitions(NamedTuple):
    """Φ(b, s) at the nodes: the `early` ones, and for each later one Σⱼ Rⱼ Gᵢⱼ, unformed."""

    early: Matrix
    R: Sequence[Matrix] = ()
    G: Sequence[Matrix] = ()

    @property
    def first(self) -> Matrix:
        return self.early[0]

    def last(self) -> Matrix:
        return _dot(self.R, self.G[-1]) if self.G else self.early[-1].copy()

    def times(self, factors: list[Matrix]) -> Matrix:
        """Return the Φᵢ Uᵢ side by side."""
        early = [P @ U for P, U in zip(self.early, factors, strict=False)]
        rows = zip(self.G, factors[len(early) :], strict=True)
        return np.hstack(early + [_dot(self.R, [G @ U for G in row]) for row, U in rows])


def _transitions(F: tuple[Matrix, ...], h: float) -> _Transitions:
    """Return Φ(b, s) at the nodes, from F there. It is not finite if the step is singular.

    The Φᵢ solve Σⱼ Dᵢⱼ Φⱼ − h Φᵢ Fᵢ = δᵢ₀ I / w₀. Since D couples the nodes by numbers, eliminating
    the later half of them takes few products, and the whole under a third of the operations.
    The nodes go from the last to the first, whose equation alone has a right-hand side. The first
    pivot is that of an implicit Euler step. The method is algebraically stable, so for a
    dissipative F the others are regular too.
    """
    stages, n = len(F), len(F[0])
    if not any(rate.any() for rate in F):
        return _Transitions(np.broadcast_to(np.eye(n), (stages, n, n)))
    (_, weights, D), hF = _lobatto(stages), np.array(F)
    hF *= h
    try:
        if n < ELIMINATION_PAYS:
            return _Transitions(_solve(D, hF) / weights[0])
        a, b = slice(stages // 2), slice(stages // 2, None)
        G = _inverse(D[b, b], hF[b])
        K = np.tensordot(np.einsum("ij,kl->iljk", -D[a, b], D[b, a]), G, 2)
        early = _eliminate(_add_operator(K, D[a, a], hF[a])) / weights[0]
        return _Transitions(early, list(np.tensordot(-D[b, a], early, 1)), list(G))
    except np.linalg.LinAlgError:
        return _Transitions(np.full((stages, n, n), np.nan))


def _add_operator(K: Matrix, D: Matrix, hF: Matrix) -> Matrix:
    """Add to the blocks Kᵢⱼ, in place, those of Z ↦ Σⱼ Dᵢⱼ Zⱼ − Zᵢ hFᵢ."""
    diagonal = np.einsum("ijkk->ijk", K)
    diagonal += D[:, :, None]
    for i, block in enumerate(hF):
        K[i, i] -= block
    return K


def _inverse(D: Matrix, hF: Matrix) -> Matrix:
    """Return the G for which Zᵢ = Σⱼ Rⱼ Gᵢⱼ solves Σⱼ Dᵢⱼ Zⱼ − Zᵢ hFᵢ = Rᵢ, by bordering."""
    G = np.empty((len(D), *hF.shape), hF.dtype)
    for j in reversed(range(len(D))):
        done = range(j + 1, len(D))
        u = [_mix(D[done, j], G[i, j + 1 :]) for i in done]
        v = [_mix(D[j, done], G[j + 1 :, k]) for k in done]
        pivot = _mix(-D[j, done], u) - hF[j]
        np.einsum("kk->k", pivot)[:] += D[j, j]
        G[j, j] = S = _inv(pivot)
        S = -S
        for i, ui, vi in zip(done, u, v, strict=True):
            np.matmul(S, ui, out=G[i, j])
            np.matmul(vi, S, out=G[j, i])
            for k, uk in zip(done, u, strict=True):
                G[k, i] -= G[j, i] @ uk
    return G


def _eliminate(K: Matrix) -> Matrix:
    """Return the Z with Σⱼ Zⱼ Kᵢⱼ = δᵢ₀ I, by Gauss's method on the blocks. K is overwritten."""
    for p in range(len(K) - 1, 0, -1):
        S = -_inv(K[p, p])
        for j in range(p):
            K[p, j] = K[p, j] @ S
            for i in range(p):
                K[i, j] += K[p, j] @ K[i, p]
    Z = np.empty_like(K[0])
    Z[0] = _inv(K[0, 0])
    for p in range(1, len(K)):
        Z[p] = _dot(Z[:p], K[p, :p])
    return Z


def _solve(D: Matrix, hF: Matrix) -> Matrix:
    """Return the Z with Σⱼ Dᵢⱼ Zⱼ − Zᵢ hFᵢ = δᵢ₀ I, by one solve with pivoting."""
    m, n, _ = hF.shape
    K = _add_operator(np.zeros((m, m, n, n), hF.dtype), D, hF)
    Z = np.linalg.solve(K.transpose(0, 3, 1, 2).reshape(m * n, -1), np.eye(m * n, n))
    return Z.reshape(m, n, n).transpose(0, 2, 1)


def _inv(K: Matrix) -> Matrix:
    """Return K⁻¹ in place of K, in two thirds of NumPy's time."""
    getrf, getri = scipy.linalg.get_lapack_funcs(("getrf", "getri"), (K,))
    inverse, info = getri(*getrf(K.T, overwrite_a=True)[:2], 64 * len(K), overwrite_lu=True)
    if info:
        raise np.linalg.LinAlgError
    return inverse.T


def _mix(numbers: Vector, blocks: Blocks) -> Matrix:
    """Return Σ cⱼ Kⱼ, or the number zero for no terms."""
    return _total(map(np.multiply, numbers, blocks))


def _dot(left: Blocks, right: Blocks) -> Matrix:
    """Return Σ Lⱼ Rⱼ."""
    return _total(map(np.matmul, left, right))


def _total(terms: Iterator[Matrix]) -> Matrix:
    return reduce(operator.iadd, terms, next(terms, np.zeros(())))


@cache
def _lobatto(stages: int) -> tuple[Vector, Vector, Matrix]:
    """Return the nodes and weights on [0, 1], and the inverse of the method's Butcher matrix.

    That is the matrix which differentiates at the nodes, with the initial value as a penalty.
    """
    P = Legendre.basis(stages - 1)
    inner = np.sort(P.deriv().roots().real)
    x = np.r_[-1.0, inner - P.deriv()(inner) / P.deriv(2)(inner), 1.0]
    weights = 1 / (stages * (stages - 1) * P(x) ** 2)
    slopes = 2 * np.outer(P(x), 1 / P(x)) / (x[:, None] - x + np.eye(stages))
    slopes -= np.diag(slopes.sum(axis=1))
    slopes[0, 0] += 1 / weights[0]
    return (x + 1) / 2, weights, slopes
