"""The stabilising solution of A Y + Y Aᴴ + B S Bᴴ − Y Cᴴ J C Y = 0.

Y = U₂ U₁⁻¹ for the stable invariant subspace [U₁; U₂] of the Hamiltonian [Aᴴ −G; −Q −A], which
is Laub's Schur method. Newton's method then mends what the Schur form has rounded. The flow from
zero would not do: it leaves an unstable mode as it is if B does not reach it.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from pdle.dense.arrays import (
    EPS,
    Matrix,
    Vector,
    adjoint,
    binary_unit,
    frobenius,
    hermitian_part,
    largest,
    lengths,
    ratio,
    solved,
)
from pdle.dense.riccati import RiccatiFlow
from pdle.dense.rounding import jitter
from pdle.dense.schur import SchurOperator, balanced
from pdle.errors import InputError

MOST_STEPS = 50

# Newton's method converges fast if the quadratic term changes a correction by much less than the
# correction itself. At a double root, as on the imaginary axis, the two are alike.
MOST_CURVATURE = 1e-2

HIDDEN = 1e-6
"""A mode that has less than this share of B or of C is blamed if there is no solution."""


class NotStabilisable(InputError):
    """There is no stabilising solution, on account of the `mode`, whose `fault` is one of these."""

    UNSEEN, UNDRIVEN, INDEFINITE = range(3)

    def __init__(self, mode: complex, fault: int, words: tuple[str, str] = ("", "")) -> None:
        self.mode, self.fault, self._words = mode, fault, words
        unseen, undriven = words[0] or "C does not see it", words[1] or "the source misses it"
        where = f"{mode.real:.6g}" + (f" ± {abs(mode.imag):.6g}i" if mode.imag else "")
        cause = {
            self.UNSEEN: f"the mode with the eigenvalue {where} cannot be stabilised, as {unseen}",
            self.UNDRIVEN: f"the mode with the eigenvalue {where} is undamped, and {undriven}",
            self.INDEFINITE: f"the closed loop would keep an eigenvalue near {where}",
        }[fault]
        super().__init__(
            f"there is no stabilising solution, to rounding at least: {cause}; change the model "
            "or the weights, or ask for finite times, which need no stability"
        )

    def __reduce__(self) -> tuple:
        return type(self), (self.mode, self.fault, self._words)


def with_steady_state(flow: RiccatiFlow, guess: Matrix | None = None) -> RiccatiFlow:
    """Return the flow with its stabilising solution, or raise `NotStabilisable`."""
    with np.errstate(all="ignore"):
        Y = None if guess is None else _refined(flow, guess)
        if Y is None:
            start, nearest = _by_schur(flow)
            if (Y := _refined(flow, start)) is None:
                raise _diagnosis(flow, nearest)
    return replace(flow, steady=Y)


def newton_step(flow: RiccatiFlow, Y: Matrix) -> Matrix:
    """Return the next iterate after Y, which shows how far the solution for these data is."""
    return Y - SchurOperator(flow.closed_loop(Y), None).inverse(flow.slope(Y), 0)


def balanced_units(flow: RiccatiFlow) -> Vector:
    """Return powers of two, one a state, in which the Hamiltonian is balanced."""
    Q, G = (np.abs(X) @ np.abs(X).T for X in (flow.B, flow.C.T))
    A = np.abs(flow.A) * (1 - np.eye(len(Q)))
    Q, G, _ = _alike(Q, G)
    # The diagonal keeps a triangular matrix from being scaled without end.
    hamiltonian = np.block([[A, Q], [G, A.T]]) + np.diag(np.tile(np.abs(flow.A.diagonal()), 2))
    _, units = balanced(hamiltonian)
    return 2.0 ** np.round(np.subtract(*np.split(np.log2(units), 2)) / 2)


def _alike(Q: Matrix, G: Matrix) -> tuple[Matrix, Matrix, float]:
    """Return Q / u and G u of like size, and the unit u that Y then has."""
    q, g = largest(Q), largest(G)
    unit = binary_unit(np.sqrt(q) / np.sqrt(g) if q and g else q or 1 / (g or 1))
    return Q / unit, G * unit, unit


def _by_schur(flow: RiccatiFlow) -> tuple[Matrix, complex]:
    """Return Y, and the Hamiltonian's eigenvalue that is nearest to the imaginary axis."""
    k, rate = len(flow.A), largest(flow.A) or 1.0
    A = flow.A / rate
    Q, G = flow.B * flow.S @ adjoint(flow.B), adjoint(flow.C) * flow.J @ flow.C
    Q, G, unit = _alike(Q / rate, G / rate)
    T, U = scipy.linalg.schur(np.block([[adjoint(A), -G], [-Q, -A]]), check_finite=False)
    reals = T.diagonal().real
    pairs = np.sqrt(np.abs(T.diagonal(-1) * T.diagonal(1)))
    values = T.diagonal() + 1j * (np.r_[pairs, 0] + np.r_[0, pairs])
    nearest = complex(rate * values[np.abs(reals).argmin()])
    if (reals < 0).sum() != k:
        return flow.A * np.nan, nearest
    U = scipy.linalg.get_lapack_funcs("trsen", (T,))(reals < 0, T, U, job="N")[1]
    return unit * hermitian_part(solved(adjoint(U[:k, :k]), adjoint(U[k:, :k]))), nearest


def _refined(flow: RiccatiFlow, Y: Matrix) -> Matrix | None:
    """Return the stabilising solution that Newton's method finds from Y, if it finds one.

    The closed loop keeps its Schur form for as long as each step gains a digit.
    """
    loop, last = None, np.inf
    for _ in range(MOST_STEPS):
        if is_fresh := loop is None:
            if not np.isfinite(closed := flow.closed_loop(Y)).all():
                return None
            loop = SchurOperator(closed, None)
            if not loop.alpha.real.max() < -4 * EPS * largest(loop.alpha):
                return None
        assert loop is not None
        change = loop.inverse(flow.slope(Y), 0)
        size = float(ratio(frobenius(change), frobenius(Y)))
        is_stalled = size > 0.9 * last and (is_fresh or size < 1e-12) and size < 1e-3
        if size < 16 * EPS or is_stalled:
            return Y if _is_simple(flow, Y, loop) else None
        if is_fresh or size < last:
            Y = Y - change
        loop, last = (loop, size) if size < last / 10 else (None, min(size, last))
        last = size if is_fresh else last
    return None


def _is_simple(flow: RiccatiFlow, Y: Matrix, loop: SchurOperator) -> bool:
    """Tell whether Y is a simple root even when the last digits of the data change."""
    for perturb in map(jitter, (1, 2)):
        other = replace(flow, A=perturb(flow.A), B=perturb(flow.B), C=perturb(flow.C))
        change = loop.inverse(other.slope(Y), 0)
        second = loop.inverse(flow.gain(change) @ (flow.C @ change), 0)
        curvature = ratio(frobenius(second), frobenius(change))
        if not MOST_CURVATURE**3 < curvature < MOST_CURVATURE:
            break
    return bool(curvature < MOST_CURVATURE)


def _diagnosis(flow: RiccatiFlow, nearest: complex) -> NotStabilisable:
    """Blame a mode of A that is hidden, or else the Hamiltonian's `nearest` eigenvalue."""
    B, C = flow.B / lengths(flow.B).clip(1e-300), flow.C / lengths(flow.C, 1).clip(1e-300)[:, None]
    values, rate = scipy.linalg.eigvals(flow.A), largest(flow.A) or 1.0
    share, fault = hidden_mode(flow.A, values, B, C, rate, np.sqrt(EPS))
    if share < HIDDEN:
        return fault
    return NotStabilisable(complex(0, nearest.imag), NotStabilisable.INDEFINITE)


def hidden_mode(
    A: Matrix, values: Vector, B: Matrix, C: Matrix, rate: float, doubt: float
) -> tuple[float, NotStabilisable]:
    """Return the least share that C has in an unstable mode or B in an undamped one, and its error.

    This is the test of Popov, Belevitch and Hautus at some eigenvalues, whose real parts are known
    to `doubt` times the `rate` of A.
    """
    found, values = [(np.inf, 0j, NotStabilisable.INDEFINITE)], values[values.real > -doubt * rate]
    for value in values[np.argsort(-values.real)][:64]:
        shifted = (A - value * np.eye(len(A))) / rate
        tests = [(shifted, C, NotStabilisable.UNSEEN)]
        if value.real < doubt * rate:
            tests.append((adjoint(shifted), adjoint(B), NotStabilisable.UNDRIVEN))
            value = 1j * value.imag
        for K, rows, fault in tests:
            found.append((scipy.linalg.svdvals(np.vstack([K, rows]))[-1], complex(value), fault))
    share, mode, fault = min(found, key=lambda entry: entry[0])
    return share, NotStabilisable(mode, fault)
