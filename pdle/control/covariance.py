"""The covariance of a model's outputs, under noise and from a start of any rank.

X(t) then has full rank, but the adjoint's impulse response y(s) = e^{sF̃} M⁻ᴴCᴴ, for F̃ = M⁻ᴴAᴴ, has
one column for each output, and

    C X(t) Cᴴ = ∫₀ᵗ y(s)ᴴ Q y(s) ds + y(t)ᴴ M X0 Mᴴ y(t).

The integral is taken on the basis of the observability Gramian W(t) = ∫₀ᵗ y yᴴ ds. It is at most
‖Q‖ tr W(t), and that times the relative error of W is the estimate of its error.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pdle.control.arguments import checked_model, checked_points
from pdle.control.boundary import condensed_for_noise
from pdle.control.motion import ENOUGH, FINEST, in_own_unit, model_pencil, motion
from pdle.control.system import small_system
from pdle.dense.arrays import EPS, Matrix, Vector, adjoint, hermitian_part, largest, ratio
from pdle.dense.doubling import Doubling
from pdle.dense.modal import Modal
from pdle.equations.coefficients import is_function
from pdle.equations.model import Model
from pdle.equations.terms import Named, hermitian_term
from pdle.equations.warning import warn
from pdle.errors import ConvergenceError, InputError
from pdle.parallel import inputs
from pdle.parallel.block import Block
from pdle.parallel.collective import decide
from pdle.parallel.companion import blocks_of
from pdle.parallel.layout import Layout
from pdle.parallel.lowrank import LowRank
from pdle.parallel.rectangular import Rectangular
from pdle.parallel.startup import one_thread
from pdle.parallel.unformed import Unformed
from pdle.pencils.pencil import Pencil
from pdle.runtime.tracker import Monitor

FLOOR = 1e-12
"""The error that is allowed in any case, over what the outputs would get from noise everywhere."""

FAINTNESS = 1e-2
"""The first solve presumes that the outputs get at least this share of that."""


@one_thread
def output_covariance(
    model: Model,
    times: Any,
    *,
    Q: Any = None,
    X0: Any = None,
    tol: float = 1e-8,
    monitor: Monitor | None = None,
) -> Matrix:
    """Return C X(t) Cᴴ at the `times`, where X solves the model's Lyapunov equation. Collective.

    `Q` replaces BBᴴ. Q, B and X0 may be sparse and of full rank. Each result keeps `tol` against
    its own 2-norm, or where next to nothing has reached the outputs errs by at most
    1e-12 (‖Q‖ tr W(t) + ‖M X0 Mᴴ‖ max(‖y(0)‖, ‖y(t)‖)²), for the observability Gramian W = ∫ y yᴴ.
    """
    model = checked_model(model, "output_covariance", outputs=True, inputs=False)
    inputs.home(model.comm, Q=Q, X0=X0)
    times, order, tol = checked_points(model.comm, times, "times", tol, monitor)
    if times[0] < 0:
        raise InputError(f"the time {times[0]:g} is negative, and the model starts at t = 0")
    if Q is None and X0 is None and model.B is None:
        raise InputError("the model has no B, so nothing moves it; give it B, or give Q or X0")
    rows, M = model._side.named, model._side.fixing(model._fixed).M
    noise = _square(model.B, rows[1]) if Q is None else _form(Q, "Q", rows)
    initial = _form(X0, "X0", rows)
    aim = max(tol * FAINTNESS, FINEST)
    model, neglected = condensed_for_noise(model, noise.rows | initial.rows, times, aim, Q is None)
    assert model.C is not None
    CH, start = model.C.H.local, _Form(lambda V: M @ initial.times(M.H @ V), rows[1])
    with model_pencil(model, monitor) as pencil:
        dual = pencil.adjoint()

        def by(aim: float) -> _Covariances:
            first, second = _forced(dual, CH, noise, times, aim), _free(dual, CH, start, times, aim)
            sizes = first.sizes + second.sizes
            errors = first.errors + second.errors + (neglected + EPS) * sizes
            error = max(first.error, second.error)
            return _Covariances(first.values + second.values, sizes, errors, error)

        found = _within(tol, by, aim, model.comm)
    if np.result_type(dual.dtype, CH, noise.dtype, start.dtype).kind != "c":
        found = found._replace(values=found.values.real)
    return _delivered(found, times, order, tol, model.comm)


class _Covariances(NamedTuple):
    """The `values` at each time, what they would be at most, and their absolute `errors`.

    `error` is the relative one of the solve behind them.
    """

    values: Matrix
    sizes: Vector
    errors: Vector
    error: float

    @property
    def norms(self) -> Vector:
        return np.linalg.norm(self.values, 2, axis=(1, 2))


def _within(tol: float, by: Callable[[float], _Covariances], aim: float, comm: Any) -> _Covariances:
    """Solve again more finely if the outputs need it, and at last go by what that has changed."""

    def excess(found: _Covariances) -> float:
        return decide(comm, lambda: largest(ratio(found.errors, tol * found.norms)))

    coarse = fine = by(aim)
    if excess(coarse) > 1 and FINEST < coarse.error <= aim:
        fine = by(max(coarse.error / 10 / max(excess(coarse), 10), FINEST))
    if excess(fine) <= 1 or fine.error <= FINEST:
        return fine
    if coarse.error < 10 * fine.error:
        coarse = by(min(100 * fine.error, 0.1))
    if coarse.error < 10 * fine.error:  # the two may well err alike
        return fine
    gaps = np.abs(fine.values - coarse.values).sum(axis=(1, 2))
    estimates = gaps + fine.error * decide(comm, lambda: fine.norms) + EPS * fine.sizes
    return fine._replace(errors=np.minimum(fine.errors, estimates))


def _delivered(found: _Covariances, times: Vector, order: Vector, tol: float, comm: Any) -> Matrix:
    values, norms = found.values[order], decide(comm, lambda: found.norms)
    errors = ratio(found.errors, np.maximum(norms, FLOOR / tol * found.sizes))
    if not errors.max() <= tol:
        raise ConvergenceError(
            f"the covariance did not reach tol = {tol:.1e}: at t = {times[errors.argmax()]:g} the "
            f"estimated error is {errors.max():.1e}; raise tol, give the states like units, or "
            "take the error's .solution as it is",
            values,
        )
    if found.errors.max() > tol * norms.max():
        warn(
            "next to nothing reaches the outputs at any of these times, or the states have very "
            f"unlike units, so the covariances are known only to within {found.errors.max():.1e}"
        )
    return values


def _forced(dual: Pencil, CH: Matrix, Q: "_Form", times: Vector, aim: float) -> _Covariances:
    """Return ∫₀ᵗ yᴴ Q y ds. With y = V e^{sH} b it is bᴴ Y b, where Y' = Hᴴ Y + Y H + Vᴴ Q V."""
    layout, found = dual.layout, _nothing(len(times), CH.shape[1])
    # Even without noise, a steady state needs the proof of stability that the solve brings.
    if not times[-1] or (layout.all(not Q.rows.any()) and times[-1] < np.inf):
        return found
    later = times > 0
    CH, unit = in_own_unit(CH, layout)
    if (system := small_system(dual, CH, times[later], max(aim, ENOUGH), aim)) is None:
        return found
    path, H, b = system
    V, b = path.left, unit * b
    G = hermitian_part(layout.inner(V.local, Q.times(V.local)))
    flow = Modal(H.conj(), H, G) if H.ndim == 1 else Doubling(adjoint(H), None, G)
    blocks = _blocks(dual)
    weights = np.sqrt([Q.norm(rows) for rows in blocks])
    grams = (
        [layout.inner(V.local[rows], V.local[rows]) for rows in blocks] if blocks[1:] else [V.gram]
    )

    def at(t: float) -> tuple[Matrix, float]:
        core = path.flow.at(t)
        roots = np.sqrt([abs(np.vdot(gram, core)) for gram in grams])
        return hermitian_part(adjoint(b) @ flow.at(t) @ b), float(unit * weights @ roots) ** 2

    for i in np.flatnonzero(later):
        found.values[i], found.sizes[i] = decide(layout.comm, at, times[i])
    found.errors[later] = path.errors * found.sizes[later]
    return found._replace(error=path.errors.max())


def _free(dual: Pencil, CH: Matrix, P: "_Form", times: Vector, aim: float) -> _Covariances:
    """Return y(t)ᴴ P y(t). An error δ in y changes it by at most ‖P‖ δ (2‖y‖ + δ)."""
    layout, found, finite = dual.layout, _nothing(len(times), CH.shape[1]), times < np.inf
    if not finite.any() or not (norm := P.norm(np.ones(layout.count, bool))):
        return found
    rows = _blocks(dual)[0] if dual.has_constraints else None  # P is zero in the others
    V, cores, lengths, error = motion(dual, CH, times[finite], max(aim, ENOUGH), aim, rows=rows)
    for i, core in enumerate(cores):  # Vᴴ P V would square the cancellation in a decayed y
        y = V @ core
        found.values[i] = hermitian_part(layout.inner(y, P.times(y)))
    scales = lengths.max(axis=0)
    found.sizes[finite] = norm * scales**2
    found.errors[finite] = norm * error * scales * (2 * lengths[1] + error * scales)
    return found._replace(error=error)


def _blocks(pencil: Pencil) -> tuple[Vector, ...]:
    """Return the local rows of the blocks of a state that have their own units, and own errors.

    They are positions and velocities, or the unknowns with mass and those that follow from them.
    """
    if not pencil.has_constraints:
        return blocks_of(pencil.matrices[0]) or (np.ones(pencil.layout.count, bool),)
    has_mass = pencil.adjoint().apply_M(pencil.layout.random(1, seed=13))[:, 0] != 0
    return has_mass, ~has_mass


def _nothing(count: int, p: int) -> _Covariances:
    return _Covariances(np.zeros((count, p, p), complex), np.zeros(count), np.zeros(count), 0.0)


@dataclass(frozen=True, eq=False)
class _Form:
    """A Hermitian matrix of any rank, known by its product with local rows."""

    times: Callable[[Matrix], Matrix]
    layout: Layout

    @property
    def rows(self) -> Vector:
        """Which local rows are not zero."""
        return self.times(self.layout.random(1, seed=13)).any(axis=1)

    @property
    def dtype(self) -> np.dtype:
        """float64 or complex128."""
        return self.times(np.zeros((self.layout.count, 1))).dtype

    def norm(self, rows: Vector) -> float:
        """Return about the 2-norm of the block of these rows, by the power method."""
        X = self.layout.random(2, seed=14) * rows[:, None]
        for _ in range(6):
            X = self.times(X / self.layout.norms(X).clip(1e-300)) * rows[:, None]
        return largest(self.layout.norms(X))


def _form(value: Any, name: str, rows: Named) -> _Form:
    """Return a user's Hermitian matrix, where None is zero."""
    layout = rows[1]
    if is_function(value):
        raise InputError(f"{name} must be a matrix, not a function of t")
    if value is None or isinstance(value, LowRank):
        X = hermitian_term(value, name, rows)
        return _Form(lambda V: X.left.local @ (X.core @ layout.inner(X.left.local, V)), layout)
    K = inputs.square(value, name, layout.comm, rows)
    probes = layout.random(4, seed=15)
    image, skew = K @ probes, K @ probes - K.H @ probes
    if largest(layout.norms(skew)) > 1e-13 * largest(layout.norms(image)):
        raise InputError(
            f"a covariance is Hermitian, and {name} is not; use ({name} + {name}ᴴ) / 2 if that is "
            "what you mean"
        )
    return _Form(K.__matmul__, layout)


def _square(B: Block | None, layout: Layout) -> _Form:
    """Return B Bᴴ, where None is zero."""
    if not isinstance(B, Unformed):
        Z = np.zeros((layout.count, 0)) if B is None else B.local
        return _Form(lambda V: Z @ layout.inner(Z, V), layout)
    tall, columns = Rectangular(B.sparse, layout), Layout.even(layout.comm, B.shape[1])
    wide = tall.adjoint(columns)
    return _Form(lambda V: tall.times(wide.times(V, layout), columns), layout)
