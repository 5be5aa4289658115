"""The eigenvector formula, for pencils that a permutation makes block diagonal.

With M⁻¹A = V diag(α) V⁻¹ on the left, W and β on the right, and the source's factors F and G in
those bases,

    X(t) = V (K ∘ F Gᴴ) Wᴴ,    Kᵢⱼ = ∫₀ᵗ exp(s (αᵢ + β̄ⱼ)) ds.

The eigenpairs are refined in long double. So X errs by about 1e-14, or by a small part of what
rounding A does to it; where X passes through zero, by all of that.
"""

import math

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from study.norms import factored, norm, operator

EPSILON = 2.0**-53

LARGE = 600**2
"""A K with more entries is cheaper to factor than to form."""

CANCELLATION = 30
"""A factored K errs by a few ε times a trace, over √m for m columns whose errors do not add up.
It is used if that quotient is at most this times ‖X‖."""


class Modes:
    """The eigenpairs of M⁻¹(A + noise(A)), block by block. `rough` ones are not refined."""

    def __init__(self, A, M=None, noise=None, rough=False):
        n = A.shape[0]
        A, M = sp.csr_array(A), sp.eye_array(n, format="csr") if M is None else sp.csr_array(M)
        labels = connected_components(abs(A) + abs(M) > 0, directed=False)[1]
        order = np.argsort(labels, kind="stable")
        sizes = np.bincount(labels)[labels[order]]
        groups = [order[sizes == k].reshape(-1, k) for k in np.unique(sizes)]
        parts = []
        for group in groups:
            a, m = (_blocks(X, group, float if rough else np.longdouble) for X in (A, M))
            parts.append(_eigenpairs(a + noise(a) if noise else a, m, rough))
        values, *matrices = zip(*parts, strict=True)
        places = np.argsort(np.concatenate([group.ravel() for group in groups]))
        self.values = np.concatenate([part.ravel() for part in values])[places]
        V, self._inverse, self._inverse_mass = (_assembled(X, groups, n) for X in matrices)
        self.vectors = aslinearoperator(_double(V))

    def loads(self, F):
        """Return V⁻¹ M⁻¹ F."""
        return _double(self._inverse @ (self._inverse_mass @ F))

    def states(self, F, t):
        """Return e^{tΛ} V⁻¹ F."""
        return _double(np.exp(t * self.values)[:, None] * (self._inverse @ F))


def solution(left, right, source, initial, t, rough=False, share=1.0):
    """Return X(t) as an operator, for terms (F, weights, G) or None. A `rough` one has 2 digits.

    A block of X keeps its own digits if it has at least this `share` of the norm.
    """
    terms = []
    if source:
        F, G = left.loads(source[0]), right.loads(source[2])
        is_lyapunov = right is left and source[2] is source[0]
        data = left.values, right.values, F * source[1], G, t
        Y = None
        if len(F) * len(G) > (LARGE / 10 if rough else LARGE):
            Y = forced_by_factors(*data, is_lyapunov, rough, share)
        terms.append(forced(*data) if Y is None else Y)
    if initial and t < math.inf:
        F, G = left.states(initial[0], t), right.states(initial[2], t)
        terms.append(factored(F, np.diag(initial[1]), G))
    return left.vectors @ sum(terms[1:], terms[0]) @ right.vectors.H


def forced(alpha, beta, F, G, t):
    """Return K ∘ F Gᴴ, formed entry by entry."""
    (alpha, alpha_low, a), (beta, beta_low, b) = _split(alpha, t), _split(beta.conj(), t)
    Y, G = np.empty((len(F), len(G)), np.result_type(F, G, alpha, beta)), G.conj().T
    height = 1 + 2**14 // len(beta)  # to stay in the cache
    for rows in (slice(i, i + height) for i in range(0, len(Y), height)):
        rates = alpha[rows, None] + beta + (alpha_low[rows, None] + beta_low)
        Y[rows] = F[rows] @ G * _integral_of_product(rates, a[rows, None], b, t)
    return operator(Y)


def forced_by_factors(alpha, beta, F, G, t, is_lyapunov=False, rough=False, share=1.0):
    """Return K ∘ F Gᴴ from factors of K, or None where that would lose digits.

    K is a block of the Gram matrix of the functions exp(s αᵢ) and exp(s βⱼ) on [0, t], so pivoted
    Cholesky factors it, and the trace of what is left bounds the error.
    """
    sides = [(alpha, F)] if is_lyapunov else [(alpha, F), (beta, G)]
    with np.errstate(all="ignore"):
        diagonals = [_integral(_double(2 * values.real), t) for values, _ in sides]
        weights = [(abs(X) ** 2).sum(axis=1) for _, X in sides]
        traces = [d @ w for d, w in zip(diagonals, weights, strict=True)]
    if not all(0 < trace < math.inf for trace in traces):
        return None
    values = np.concatenate([values for values, _ in sides])
    weights = np.concatenate([w / trace for w, trace in zip(weights, traces, strict=True)])
    L = _cholesky(values, np.concatenate(diagonals), weights, t, 1e-4 if rough else share * EPSILON)
    if L is None:
        return None
    Y = _hadamard(L[: len(F)], L[-len(G) :], F, G)
    trace = math.sqrt(traces[0]) * math.sqrt(traces[-1] / F.shape[1])
    return Y if rough or trace <= CANCELLATION * norm(Y) else None


def _cholesky(values, diagonal, weights, t, tol, most=400):
    """Return L such that the weighted trace of K − L Lᴴ is at most tol, or rounding error."""
    rest, (high, low, _) = diagonal.copy(), _split(values, math.inf)
    rows = np.empty((most, len(values)), high.dtype)
    for k in range(most):
        rest[rest < 8 * EPSILON * diagonal] = 0
        if rest @ weights <= tol:
            return rows[:k].T
        j = np.argmax(rest * weights)
        rates = high + high[j].conj() + (low + low[j].conj())
        rows[k] = (_integral(rates, t) - rows[:k, j].conj() @ rows[:k]) / math.sqrt(rest[j])
        rest -= abs(rows[k]) ** 2
        rest[j] = 0
    return None


def _hadamard(L, R, F, G):
    """Return (L Rᴴ) ∘ (F Gᴴ) as an operator."""

    if F.shape[1] > L.shape[1]:
        L, R, F, G = F, G, L, R

    def times(L, R, F, G, V):
        V, L, R, G = V.reshape(len(G), -1), operator(L), operator(R), G.conj()
        width, parts = max(1, 48 // F.shape[1]), []  # a few vectors at once, to stay in the cache
        for i in range(0, V.shape[1], width):
            W = (V[:, i : i + width, None] * G[:, None, :]).reshape(len(G), -1)
            W = L.matmat(R.rmatmat(W)).reshape(len(F), -1, F.shape[1])
            parts.append(np.einsum("ikj,ij->ik", W, F))
        return np.hstack(parts)

    return LinearOperator(
        (len(F), len(G)),
        lambda v: times(L, R, F, G, v),
        matmat=lambda V: times(L, R, F, G, V),
        rmatmat=lambda V: times(R, L, G, F, V),
        dtype=np.result_type(L, F, G),
    )


def _integral(rates, t):
    """Return ∫₀ᵗ exp(s · rates) ds."""
    if t == math.inf:
        return -1 / rates
    change, alive = np.full_like(rates, -1), t * rates.real > -40
    change[alive] = np.expm1(t * rates[alive])
    return np.divide(change, rates, out=np.full_like(rates, t), where=rates != 0)


def _integral_of_product(rates, a, b, t):
    """Return the same for rates α + β, given a = e^{tα} − 1 and b = e^{tβ} − 1."""
    if t == math.inf:
        return -1 / rates
    # A complex expm1 is slow, so only those entries get their own where this product loses digits.
    with np.errstate(all="ignore"):
        change = a + b + a * b
        doubtful = ~(4 * abs(change) > abs(a) + abs(b)) | ~np.isfinite(change)
    change[doubtful] = np.expm1(t * rates[doubtful])
    return np.divide(change, rates, out=np.full_like(rates, t), where=rates != 0)


def _split(values, t):
    """Return the values as sums of two doubles, and e^{t · values} − 1 for a finite t."""
    high = _double(values)
    with np.errstate(all="ignore"):
        return high, _double(values - high), _double(np.expm1(t * values)) if t < math.inf else high


def _eigenpairs(A, M, rough):
    """Return Λ, V, V⁻¹ and M⁻¹ for stacks of blocks."""
    invert = np.linalg.inv if rough else _inverse
    inverse_mass = invert(M)
    F = inverse_mass @ A
    values, V = np.linalg.eig(_double(F))
    if np.isrealobj(F) and not values.imag.any():
        values, V = values.real, V.real
    V = V.astype(np.result_type(V, F))
    for _ in range(0 if rough else 2):  # Newton's method
        E = invert(V) @ F @ V
        values = np.diagonal(E, axis1=1, axis2=2)
        gaps = values[:, None, :] - values[:, :, None]
        V = V + V @ np.divide(E, gaps, out=0 * E, where=~np.eye(F.shape[-1], dtype=bool))
    return values, V, invert(V), inverse_mass


def _blocks(X, group, dtype):
    """Return the diagonal blocks of X whose indices are the rows of `group`."""
    X, k = sp.coo_array(X[group.ravel()][:, group.ravel()]), group.shape[1]
    X.eliminate_zeros()
    blocks = np.zeros((len(group), k, k), np.result_type(X.dtype, dtype))
    blocks[X.row // k, X.row % k, X.col % k] = X.data
    return blocks


def _assembled(stacks, groups, n):
    rows = np.concatenate([np.repeat(group, group.shape[1]) for group in groups])
    columns = np.concatenate([np.tile(group, group.shape[1]).ravel() for group in groups])
    entries = np.concatenate([stack.ravel() for stack in stacks])
    return sp.csr_array((entries, (rows, columns)), shape=(n, n))


def _double(X):
    return X.astype(complex if np.iscomplexobj(X) else float)


def _inverse(blocks):
    X = np.linalg.inv(_double(blocks)).astype(blocks.dtype)
    for _ in range(2):
        X = X + X @ (np.eye(blocks.shape[-1]) - blocks @ X)
    return X
