"""The exact solution of a problem, and by how much rounding its A would change it."""

import hashlib
import math
import pickle
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from doubled import Doubled
from oracles import Extended, TensorGrid, adjoint
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from study.systems import block_diagonal

ROUNDING = 2.0**-53


def norm(X):
    """Return the 2-norm of an array or an operator; of a large one, by subspace iteration."""
    if isinstance(X, np.ndarray) and not np.isfinite(X).all():
        return math.inf
    if isinstance(X, np.ndarray) and min(X.shape) <= 40:
        return np.linalg.norm(X, 2)
    X = aslinearoperator(X)
    V = np.random.default_rng(0).standard_normal((X.shape[1], min(12, *X.shape)))
    for step in (X, X.H):
        V = np.linalg.qr(step @ V).Q
    return np.linalg.norm(X @ V, 2)


def factored(F, core, G):
    """Return F core Gᴴ as an operator."""
    return aslinearoperator(F @ core) @ aslinearoperator(G.conj().T)


def reference(problem, cache=None, rounded=False):
    """Return t ↦ X(t): an array, or for a structured problem an operator.

    If `rounded`, each entry of A is first moved at random by up to half a unit in its last place.
    `cache` is a folder that keeps the costly arrays.
    """
    rng = np.random.default_rng(0)

    def noise(A):
        return A * (rounded * ROUNDING * rng.uniform(-1, 1, A.shape))

    if problem.size in ("small", "middling"):
        return _Whole(problem, noise, cache, rounded).at
    if problem.loads:
        return _on_grid(problem)
    return _ByModes(problem, noise).at


class _Whole:
    def __init__(self, problem, noise, cache, rounded):
        self.problem, self.noise, self.cache = problem, noise, cache
        sides = [
            X.toarray() for s in (problem.left, problem.right) for X in (s.A, s.M) if X is not None
        ]
        data = [
            np.asarray(X).tobytes()
            for X in (*sides, *(problem.source or ()), *(problem.initial or ()))
        ]
        self.key = hashlib.sha256(pickle.dumps((data, rounded))).hexdigest()[:24]

    @cached_property
    def extended(self):
        p = self.problem
        C, X0 = (T and (T[0], np.diag(T[1]), adjoint(T[2])) for T in (p.source, p.initial))
        A, B = (Doubled(X, self.noise(X)) for X in (p.left.A.toarray(), p.right.A.toarray()))
        if p.is_lyapunov:
            return Extended.lyapunov(A, C, M=p.left.M, X0=X0)
        return Extended(A, B.H, C, M=p.left.M, N=adjoint(p.right.M), X0=X0)

    def at(self, t):
        if self.cache is None:
            return self.extended.at(t)
        path = self.cache / f"{self.key}-{float(t).hex()}.npy"
        if not path.exists():
            np.save(path, self.extended.at(t))
        return np.load(path)


def _on_grid(problem):
    """Rounding would destroy the tensor form, so this reference takes it to change nothing."""
    left, right = (
        [(*axis, F) for axis, F in zip(system.axes, loads, strict=True)]
        for system, loads in zip((problem.left, problem.right), problem.loads, strict=True)
    )
    return TensorGrid(left, None if problem.is_lyapunov else right).operator


class _ByModes:
    """The eigenvector formula, with the eigenpairs of each block refined in long double.

    It errs by about 1e-14, or where X passes through zero by what rounding A does to it.
    """

    def __init__(self, problem, noise):
        self.problem = problem
        self.left = _Modes(problem.left, noise)
        self.right = self.left if problem.is_lyapunov else _Modes(problem.right, noise)

    def at(self, t):
        left, right, source, initial = (
            self.left,
            self.right,
            self.problem.source,
            self.problem.initial,
        )
        terms = []
        if source:
            F, G = left.loads(source[0]) * source[1], right.loads(source[2]).conj().T
            alpha, beta = _double(left.values), _double(right.values).conj()
            Y = np.empty(self.problem.shape, np.result_type(F, G, alpha, beta))
            for rows in (slice(i, i + 16) for i in range(0, len(Y), 16)):  # to stay in the cache
                Y[rows] = F[rows] @ G * _integral(alpha[rows, None], beta, t)
            terms.append(_operator(Y))
        if initial and t < math.inf:
            F, G = left.states(initial[0], t), right.states(initial[2], t)
            terms.append(factored(F, np.diag(initial[1]), G))
        return left.vectors @ sum(terms[1:], terms[0]) @ right.vectors.H


def _integral(alpha, beta, t):
    """Return ∫₀ᵗ exp(s (α + β)) ds for a column α and a row β."""
    rates = alpha + beta
    if t == math.inf:
        return -1 / rates
    # A complex expm1 is slow, so only those entries get their own where this product loses digits.
    with np.errstate(all="ignore"):
        a, b = np.expm1(t * alpha), np.expm1(t * beta)
        change = a + b + a * b
        doubtful = ~(4 * abs(change) > abs(a) + abs(b)) | ~np.isfinite(change)
    change[doubtful] = np.expm1(t * rates[doubtful])
    return np.divide(change, rates, out=np.full_like(rates, t), where=rates != 0)


def _operator(Y):
    """Return Y as an operator that makes no complex or conjugate copy of it."""

    def times(Y, V):
        return Y @ V if np.iscomplexobj(Y) or np.isrealobj(V) else Y @ V.real + 1j * (Y @ V.imag)

    return LinearOperator(
        Y.shape,
        Y.dot,
        matmat=lambda V: times(Y, V),
        rmatmat=lambda V: times(Y.T, V.conj()).conj(),
        dtype=Y.dtype,
    )


class _Modes:
    def __init__(self, system, noise):
        self.size = k = system.blocks
        A, M = (
            self._blocks(X)
            for X in (system.A, sp.eye_array(system.n) if system.M is None else system.M)
        )
        self._inverse_mass = _inverse(M)
        F = self._inverse_mass @ (A + noise(A))
        V = np.linalg.eig(_double(F))[1]
        V = V.astype(np.result_type(V, np.longdouble))
        for _ in range(2):  # Newton's method
            E = _inverse(V) @ F @ V
            values = np.diagonal(E, axis1=1, axis2=2)
            gaps = values[:, None, :] - values[:, :, None]
            V = V + V @ np.divide(E, gaps, out=0 * E, where=~np.eye(k, dtype=bool))
        self.values, self._inverse = values.ravel(), _inverse(V)
        self.vectors = aslinearoperator(block_diagonal(_double(V)))

    def loads(self, F):
        """Return V⁻¹ M⁻¹ F."""
        return _double(self._apply(self._inverse @ self._inverse_mass, F))

    def states(self, F, t):
        """Return e^{tΛ} V⁻¹ F."""
        return _double(np.exp(t * self.values)[:, None] * self._apply(self._inverse, F))

    def _apply(self, blocks, F):
        return (blocks @ F.reshape(-1, self.size, F.shape[1])).reshape(F.shape)

    def _blocks(self, X):
        X, k = sp.coo_array(X), self.size
        blocks = np.zeros((X.shape[0] // k, k, k), np.result_type(X.dtype, np.longdouble))
        blocks[X.row // k, X.row % k, X.col % k] = X.data
        return blocks


def _double(X):
    return X.astype(complex if np.iscomplexobj(X) else float)


def _inverse(blocks):
    X = np.linalg.inv(_double(blocks)).astype(blocks.dtype)
    for _ in range(3):
        X = X + X @ (np.eye(blocks.shape[-1]) - blocks @ X)
    return X
