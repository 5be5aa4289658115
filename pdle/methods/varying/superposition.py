"""A source C(t) = Σ wⱼ(t) Cⱼ with constant A and M, on the spaces of constant equations.

Let Xⱼ solve the equation with the source Cⱼ from zero, and X_h that without a source from X0. Then

    X(t) = X_h(t) + Σ ∫₀ᵗ Xⱼ(t − s) dwⱼ(s),

where wⱼ jumps from zero at s = 0. The projections obey the same formula, and so do their errors:
a bound Eⱼ(τ) of the constant equation's becomes ∫₀ᵗ Eⱼ(t − s) |dwⱼ(s)|. Like Eⱼ, that covers the
modes that the space has not seen. All is collective, but for what `decide` is given.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pdle.dense.arrays import Matrix, Vector, estimate_norm, gram_root, hermitian_part, ratio
from pdle.dense.convolution import NODES, Convolution, first_step, lagrange, propagators
from pdle.dense.doubling import Doubling
from pdle.dense.flow import Samples
from pdle.dense.modal import Modal
from pdle.equations.equation import Equation
from pdle.equations.terms import general_term
from pdle.equations.trajectory import Trajectory
from pdle.errors import ConvergenceError
from pdle.krylov.differential import DifferentialProjection
from pdle.methods.task import Task
from pdle.methods.varying.modulation import Modulation, first_ends, modulation_of, term_of
from pdle.parallel.block import Basis
from pdle.parallel.collective import decide
from pdle.parallel.lowrank import LowRank
from pdle.parallel.memory import free_memory
from pdle.pencils.pencil import Pencil
from pdle.runtime import stages

PILOT = 1e-2
"""The tolerance of a first solve, which shows how much of the Xⱼ cancels in X."""

SAMPLING = 1e-4
"""The share of `tol` for the polynomials. It is small since they cost little."""

_FINE = lagrange((1 - np.cos(np.linspace(0, np.pi, 100))) / 2)


class _Part(NamedTuple):
    """One term of X at the times: its `cores`, and its absolute errors from two causes.

    `exposure` is the error from `projection` if the constant equation's relative error were one.
    """

    cores: Matrix
    projection: Vector
    sampling: Vector
    exposure: Vector


def solve_superposed(task: Task) -> Trajectory:
    """Return X within `tol`, or give up."""
    equation, tracker, times = task.equation, task.tracker, task.times
    with tracker.phase("coefficients"):
        modulation = modulation_of(equation, task.pencils, times, SAMPLING * task.tol)
        sources = [term_of(equation, dyads) for dyads in modulation.dyads]
    zero = general_term(None, "X0", equation.left.named, equation.right.named, equation.is_lyapunov)
    data = [(C, zero) for C in sources] + [(zero, equation.start)] * bool(equation.start.core.size)
    # Pencils of their own, for a row that only a later source loads is no Dirichlet row.
    whole = _Constant.like(equation, _sum(sources), equation.start)
    with whole.pencils(task.prefix, tracker) as pencils:
        projections = [
            _Projection(_Constant.like(equation, *pair), pencils, times, number)
            for number, pair in enumerate(data)
        ]
        aim = max(PILOT, task.tol)
        for _ in range(4):
            paths = [projection.solve(aim, task.tol) for projection in projections]
            reached = max(map(_worst, paths))
            if not reached <= max(aim, task.tol):
                break
            with tracker.phase("small problem"):
                result, gain = _superposed(task, modulation, paths)
            if result.errors.max() <= task.tol and reached <= task.tol:
                return result
            if reached > aim or not task.tol / gain > 1e-14:
                break
            aim = min(task.tol / max(1.1 * gain, 1), aim / 2)
    raise ConvergenceError("the errors of the constant equations add up to more than tol")


class _Constant(Equation):
    """An equation for one term. Like the sum, it is measured whole, and not by blocks."""

    blocks = ()

    @classmethod
    def like(cls, equation: Equation, source: LowRank, initial: LowRank) -> "_Constant":
        return cls(equation.left, equation.right, source, initial, equation.t0)


class _Projection(DifferentialProjection):
    """A projection for all times up to the last, which can go on after it has given a result."""

    def __init__(
        self, equation: Equation, pencils: tuple[Pencil, Pencil], times: Vector, number: int
    ) -> None:
        early = float(np.diff(first_ends(times)).min()) if equation.source.core.size else 0.0
        super().__init__(equation, pencils, np.array([0.0, times[-1]]), early=early)
        self.stage = stages.term(number)
        if not self.resume():
            self.seed()

    def bases(self, mixes: list[Matrix | None]) -> list[Basis]:
        pairs = zip((space.basis for space in self.spaces), mixes, strict=True)
        return [Basis(own.V if mix is None else own.V @ mix, own.layout) for own, mix in pairs]


def _worst(path: Trajectory) -> float:
    assert path.between is not None
    return float(max(path.errors.max(), path.between.errors.max()))


def _sum(terms: list[LowRank]) -> LowRank:
    left, right = _side_by_side(terms)
    return LowRank._of(left, block_diag(*(X.core for X in terms)), right)


def _side_by_side(terms: list[LowRank] | list[Trajectory]) -> tuple[Basis, Basis]:
    """Return all left factors and all right ones, as one object if they are the same."""
    left = Basis(np.hstack([X.left.local for X in terms]), terms[0].left.layout)
    if all(X.right is X.left for X in terms):
        return left, left
    return left, Basis(np.hstack([X.right.local for X in terms]), terms[0].right.layout)


def _superposed(
    task: Task, modulation: Modulation, paths: list[Trajectory]
) -> tuple[Trajectory, float]:
    """Return X, and the factor from the relative errors of the constant equations to its own."""
    times, floor = task.times, task.equation.start.norm()
    left, right = _side_by_side(paths)
    grams = [(path.left.gram, path.right.gram) for path in paths], (left.gram, right.gram)

    def compute() -> tuple[Matrix, Vector, float]:
        _require_room(paths, times, left.shape[1] * right.shape[1])
        with np.errstate(all="ignore"):
            terms = zip(paths, grams[0], modulation.weights, modulation.misfit, strict=False)
            parts = [_forced(*term, modulation.ends, times) for term in terms]
            parts += [_free(path, times) for path in paths[len(parts) :]]
            cores = np.array([*map(block_diag, *(part.cores for part in parts))])
            L, R = map(gram_root, grams[1])
            scales = np.maximum([estimate_norm([(L, Y, R)]) for Y in cores], floor)
            errors = ratio(sum(part.projection + part.sampling for part in parts), scales)
            gain = ratio(sum(part.exposure for part in parts), scales).max()
        if not np.isfinite(scales).all():
            raise ConvergenceError("X overflows")
        return cores, errors / (1 - errors.clip(max=0.5)), float(gain)  # X̂ gave the scales

    cores, errors, gain = decide(task.equation.comm, compute)
    task.tracker.steps += len(modulation.ends) - 1
    return Trajectory(left, right, Samples(times, cores), times, errors), gain


def _forced(
    path: Trajectory,
    grams: tuple[Matrix, Matrix],
    weights: Matrix,
    misfit: Vector,
    ends: Vector,
    times: Vector,
) -> _Part:
    """Return the term of one source, from the `path` of its constant equation."""
    flow, known, widths = path.flow, path.between, np.diff(ends)
    assert isinstance(flow, Modal | Doubling) and known is not None
    convolution, Y = Convolution(flow, widths.max()), 0 * flow.C
    cores = [Y] * int(times[0] == 0)
    for end, h, w in zip(ends[1:], widths, weights, strict=True):
        Y = convolution.advance(Y, h, w)
        if end in times:
            cores.append(hermitian_part(Y) if path.right is path.left else Y)

    values = weights @ _FINE.T
    variation = np.abs(np.diff(values.ravel(), prepend=0)).reshape(values.shape).sum(axis=1)
    bounds = np.maximum.accumulate([known.errors * known.scales, known.scales], axis=1)
    ages, absolute = _absolute_integral(flow, grams, times[-1])
    errors = []
    for t in times:
        p = np.searchsorted(ends, t)  # the panels so far
        E, exposure = bounds[:, np.searchsorted(known.times, t - ends[:p])] @ variation[:p]
        errors.append(
            (E, -np.diff(np.interp(t - ends[: p + 1], ages, absolute)) @ misfit[:p], exposure)
        )
    return _Part(np.array(cores), *np.transpose(errors))


def _free(path: Trajectory, times: Vector) -> _Part:
    """Return the term of X0."""
    known = path.between
    assert known is not None and isinstance(path.flow, Modal | Doubling)
    i = np.searchsorted(known.times, times)
    cores = np.array([*map(replace(path.flow).at, times)])
    return _Part(cores, (known.errors * known.scales)[i], 0 * times, known.scales[i])


def _absolute_integral(
    flow: Modal | Doubling, grams: tuple[Matrix, Matrix], horizon: float
) -> tuple[Vector, Vector]:
    """Return some ages τ, and an estimate of ∫ ‖Xⱼ'‖ up to each. A misfit of wⱼ counts by that."""
    h, (L, R) = first_step(flow, horizon), map(gram_root, grams)
    ages = np.r_[0, h * 2.0 ** np.arange(1 + math.ceil(math.log2(horizon / h)))]
    slopes = (
        propagate(flow.C) for _, propagate in zip(ages[1:], propagators(flow, h), strict=False)
    )
    norms = np.array([estimate_norm([(L, K, R)]) for K in (flow.C, *slopes)])
    return ages, np.r_[0, np.cumsum(np.diff(ages) * np.maximum(norms[:-1], norms[1:]))]


def _require_room(paths: list[Trajectory], times: Vector, entries: int) -> None:
    """Give up unless the cores fit in memory, beside the moments of any one term."""
    flows = [path.flow for path in paths if isinstance(path.flow, Modal | Doubling)]
    levels = [2 + math.log2(times[-1] / first_step(flow, times[-1])) for flow in flows]
    moments = max(
        count * (len(NODES) + 3) * flow.C.nbytes for count, flow in zip(levels, flows, strict=True)
    )
    if moments + 3 * len(times) * entries * flows[0].C.itemsize > free_memory():
        raise ConvergenceError("the memory does not hold the terms side by side")
