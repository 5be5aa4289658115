"""Random systems M x' = A x of every kind that the promise covers, in their natural units."""

import math
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
import scipy.sparse as sp


@dataclass(frozen=True)
class System:
    """A pencil, its `fastest` rate, and a `horizon` up to which it is worth solving.

    The data are multiplied by `filter`, which keeps them nearly clear of a hidden mode. A system
    with `blocks` is block diagonal, and one with `axes` is a sum of Kronecker products.
    """

    A: sp.csr_array
    M: sp.csr_array | None
    fastest: float
    horizon: float
    stable: bool = True
    filter: sp.csr_array | None = None
    blocks: int = 0
    axes: tuple = ()

    @property
    def n(self):
        return self.A.shape[0]


def decades(rng, low, high, size=None):
    """Return numbers spread evenly in their logarithm, from 10^low to 10^high."""
    return 10.0 ** rng.uniform(low, high, size)


def normal(rng, shape, is_complex=False):
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)


def block_diagonal(blocks):
    return sp.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1))).tocsr()


def measured(rng, A, M=None, stable=True, growth=30.0):
    """Return the system with the time scales that its eigenvalues give."""
    A, M = sp.csr_array(A), None if M is None else sp.csr_array(M)
    F = A.toarray() if M is None else np.linalg.solve(M.toarray(), A.toarray())
    return System(A, M, *time_scales(rng, np.linalg.eigvals(F), growth), stable)


def time_scales(rng, values, growth=30.0):
    fastest, rightmost = np.abs(values).max() or 1.0, values.real.max()
    slowest = np.abs(values)[np.abs(values) > 1e-11 * fastest].min(initial=fastest)
    horizon = decades(rng, -1, 3) / slowest
    return fastest, min(horizon, growth / rightmost) if rightmost > 0 else horizon


def _laplacian(rng, n, grounded=True):
    """Return the stiffness and mass of a strip of rough material."""
    width = int(rng.choice([1, math.isqrt(n)]))
    steps = [sp.eye_array(n - k, n, k=k) - sp.eye_array(n - k, n) for k in {1, width} if k < n]
    D = sp.csr_array(sp.vstack([*steps, sp.eye_array(1, n) * grounded]))
    roughness = rng.choice([0, 0.5, 2])
    K = D.T @ sp.diags_array(decades(rng, -roughness, roughness, D.shape[0])) @ D
    M = abs(D.T) @ sp.diags_array(decades(rng, -1, 0, D.shape[0])) @ abs(D)
    M = M + sp.diags_array(M.diagonal())
    return (K + K.T) / 2, (M + M.T) / 2 if rng.random() < 0.7 else None


def diffusion(rng, n, grounded=True):
    K, M = _laplacian(rng, n, grounded)
    return measured(rng, -K, M, grounded)


def convection(rng, n):
    K, M = _laplacian(rng, n)
    skew = sp.eye_array(n, k=1) - sp.eye_array(n, k=-1)
    if M is not None:  # as streamline diffusion leaves it
        M = M + rng.uniform(0, 0.3) * M.diagonal().min() * skew
    system = measured(rng, decades(rng, -2, 0.3) * skew - K, M)
    mass = np.eye(n) if M is None else M.toarray()
    rightmost = np.linalg.eigvals(np.linalg.solve(mass, system.A.toarray())).real.max()
    return replace(system, stable=rightmost < -1e-9 * system.fastest)


def unstable(rng, n, base):
    system = base(rng, n)
    M = sp.eye_array(n) if system.M is None else system.M
    shift = system.fastest * decades(rng, -4, -1)
    shifted = measured(rng, system.A + shift * M, system.M, False)
    return replace(shifted, horizon=min(shifted.horizon, 30 / shift))


def markov(rng, n):
    """Return the generator of a Markov chain, which is singular and not symmetric."""
    rates = sum(sp.diags_array(decades(rng, -1, 1, n - 1), offsets=k) for k in (-1, 1))
    return measured(rng, rates - sp.diags_array(rates.sum(axis=0)), stable=False)


def structure(rng, n, damped=True):
    """Return masses on springs in first-order form, with little or no damping."""
    k = max(n // 2, 2)
    K, M = _laplacian(rng, k)
    K, M, I = K * decades(rng, 0, 6), sp.eye_array(k) if M is None else M, sp.eye_array(k)
    frequency = math.sqrt(measured(rng, -K, M).fastest)
    D = decades(rng, -4, -2) * frequency * M + decades(rng, -3, 0.5) / frequency * K
    A = sp.block_array([[None, I], [-K, -D * damped]])
    system = measured(rng, A, sp.block_diag([I, M]), damped)
    return replace(system, horizon=min(system.horizon, 1e4 / frequency))


def nonnormal(rng, n):
    """Return a cascade of nearly equal stages, which may amplify a pulse a millionfold."""
    rates = decades(rng, 0, rng.choice([0, 0.3, 3]), n)
    gains = np.where(np.arange(n - 1) % 12 < 6, decades(rng, 0, 1), 0.1) * rates[1:]
    if rng.random() < 0.5:
        gains = rates[1:] * (1 + decades(rng, -1, 1) / n)
    A = sp.diags_array([-rates, gains], offsets=[0, -1], format="csr")
    if rng.random() < 0.3:
        Q = np.linalg.qr(normal(rng, (n, n))).Q
        return System(sp.csr_array(Q @ A @ Q.T), None, rates.max(), decades(rng, 0, 2), False)
    return System(A, None, rates.max(), decades(rng, 0, 3))


def quantum(rng, n):
    """Return a complex system: diffusion in a magnetic field, turned towards the imaginary axis."""
    K, M = _laplacian(rng, n)
    phases = sp.diags_array(np.exp(1j * rng.uniform(0, 6, n)))
    K = phases @ K @ phases.conj()
    K, turn = (K + K.conj().T) / 2, rng.choice([0, rng.uniform(0, 1.5)])
    return measured(rng, -np.exp(1j * turn) * K, M)


def full(rng, n):
    """Return full matrices with a wide spectrum, where M is neither symmetric nor definite."""
    is_complex = rng.random() < 0.4
    V, M = (np.eye(n) + normal(rng, (n, n), is_complex) / (3 * math.sqrt(n)) for _ in "VM")
    M = M * rng.choice([-1, 1], n)
    F = V * -decades(rng, 0, rng.uniform(1, 7), n) @ np.linalg.inv(V)
    return measured(rng, M @ F, M)


def modal(rng, n, spectrum, hidden=None):
    """Return blocks of four unknowns, with a chosen spectrum and perhaps a `hidden` mode.

    That one is slow, or grows, or grows as it oscillates, and the data barely excite it.
    """
    count = -(-n // 4)
    rates = decades(rng, 0, rng.uniform(2, 7), 4 * count)
    rates = np.sort(rates) if rng.random() < 0.6 else rates
    L = -rates.reshape(count, 4, 1) * np.eye(4)
    symmetric = spectrum in ("symmetric", "unstable", "singular") and hidden != "flutter"
    if spectrum == "complex":
        L = L * (1 + 1j * rng.uniform(-2, 2, (count, 4, 1)))
    elif spectrum == "unstable":
        L[0] = -L[0] / np.abs(L[0]).max() * decades(rng, 0, 2)
    elif spectrum == "singular":
        L[0, 0, 0] = 0
    elif spectrum in ("spiral", "ringing"):
        # Only some modes ring for long, or no space of low dimension would do.
        turning = rng.choice(count, min(count, 25) if spectrum == "ringing" else count, False)
        ratio = rng.uniform(0, 3) if spectrum == "spiral" else decades(rng, 1, 3)
        L[turning, 1, 1] = L[turning, 0, 0]
        L[turning, 0, 1], L[turning, 1, 0] = ratio * L[turning, 0, 0], -ratio * L[turning, 0, 0]
    fastest, horizon = time_scales(rng, np.linalg.eigvals(L).ravel())
    weights = np.ones(4 * count)
    if hidden:
        weights[:4] = weak = decades(rng, -7, -3) if hidden == "slow" else decades(rng, -14, -4)
        rate = -(weak**2) * decades(rng, -2, 5) if hidden == "slow" else decades(rng, -1, 2)
        L[0] = rate * np.diag([1, 0.9, 0.7, 0.6])
        if hidden == "flutter":
            L[0, 0, 1] = rate * decades(rng, 0.5, 3)
            L[0, 1, 0] = -L[0, 0, 1]
        horizon = (3 if hidden == "slow" else math.log(decades(rng, -4, 2) / weak)) / abs(rate)
    T, P = (np.eye(4) + normal(rng, L.shape, spectrum == "complex") / 7 for _ in "TP")
    P = T.swapaxes(1, 2) if symmetric else P
    A, M = (block_diagonal(P @ X @ T) for X in (L, np.eye(4)))
    if symmetric:
        A, M = (A + A.T) / 2, (M + M.T) / 2
    stable = spectrum not in ("unstable", "singular") and hidden in (None, "slow")
    return System(A, M, fastest, horizon, stable, sp.diags_array(weights).tocsr(), blocks=4)


def resonators(rng, n):
    """Return modes in second-order form: the slow ones lightly damped, the fast ones heavily."""
    count = max(n // 4, 1) * 2
    frequencies = decades(rng, -1, 2) * np.arange(1, count + 1) ** rng.uniform(1, 2)
    damping = decades(rng, -3.5, -2) * (frequencies / frequencies[0]) ** rng.uniform(0.5, 0.9)
    damping = np.where(abs(damping - 1) < 0.1, 1.2, np.minimum(damping, 3))
    blocks = [[[0, 1], [-(w**2), -2 * z * w]] for w, z in zip(frequencies, damping, strict=True)]
    shares = (frequencies[0] / frequencies) ** 0.5
    if n > 3000:  # with no whole space to go on to, pdle asks for a solution of low rank
        shares *= np.exp(-np.arange(count) / 6)
    weights = np.column_stack([0 * frequencies, shares]).ravel()
    A, horizon = block_diagonal(np.array(blocks)), decades(rng, -1, 3) / frequencies[0]
    return System(A, None, frequencies[-1], horizon, True, sp.diags_array(weights).tocsr(), 2)


def tensor(rng, n):
    """Return heat or convection on a grid, in whole numbers so that assembly does not round."""
    dimension = int(rng.choice([1, 2, 2, 3] if n < 400 else [2, 2, 3]))
    points, axes = math.ceil(n ** (1 / dimension)), []
    speed, shift = rng.choice([0, 30, 300, 1500]), rng.choice([0, 0, 0, 1]) * rng.integers(1, 9)
    for _ in range(dimension):
        stencil = partial(sp.diags_array, offsets=(-1, 0, 1), shape=(points, points))
        c, M = float(rng.integers(-speed, speed + 1)), stencil([1.0, 4.0, 1.0])
        axes.append((stencil([1024 + c, -2048.0, 1024 - c]) + shift * M, M))
    kron = partial(reduce, partial(sp.kron, format="csr"))
    A = sum(kron([a if a is A else m for a, m in axes]) for A, _ in axes)
    horizon = min(points**2 / 1e3 * decades(rng, -2, 1), 4 / max(shift, 1e-9))
    A, M = sp.csr_array(A), sp.csr_array(kron([M for _, M in axes]))
    return System(A, M, 2048.0 * dimension, horizon, not shift, axes=tuple(axes))


STRUCTURED = {
    "modal symmetric": partial(modal, spectrum="symmetric"),
    "modal nonsymmetric": partial(modal, spectrum="real"),
    "modal complex": partial(modal, spectrum="complex"),
    "modal unstable": partial(modal, spectrum="unstable"),
    "modal singular": partial(modal, spectrum="singular"),
    "modal spiral": partial(modal, spectrum="spiral"),
    "modal ringing": partial(modal, spectrum="ringing"),
    "hidden slow": partial(modal, spectrum="symmetric", hidden="slow"),
    "hidden slow, nonsymmetric": partial(modal, spectrum="real", hidden="slow"),
    "hidden growth": partial(modal, spectrum="symmetric", hidden="growth"),
    "hidden growth, nonsymmetric": partial(modal, spectrum="spiral", hidden="growth"),
    "hidden flutter": partial(modal, spectrum="real", hidden="flutter"),
    "resonators": resonators,
    "tensor": tensor,
}
"""The kinds that have a reference at any size."""

KINDS = STRUCTURED | {
    "diffusion": diffusion,
    "convection": convection,
    "unstable diffusion": partial(unstable, base=diffusion),
    "unstable convection": partial(unstable, base=convection),
    "insulated": partial(diffusion, grounded=False),
    "markov": markov,
    "lightly damped": structure,
    "undamped": partial(structure, damped=False),
    "nonnormal": nonnormal,
    "quantum": quantum,
    "full": full,
}
