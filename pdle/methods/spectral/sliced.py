"""The eigenvector formula for Hermitian pencils, with nothing of size n × n on a single rank.

With A U = M U diag(α), Bᴴ V = Nᴴ V diag(β), λᵢⱼ = αᵢ + βⱼ, the source G S Eᴴ and X0 = Z S₀ Wᴴ,

    X(t) = U Y(t) Vᴴ,
    Y(t) = (e^{tλ} − 1)/λ ∘ [(M U)⁻¹G S ((Nᴴ V)⁻¹E)ᴴ] + e^{tλ} ∘ [U⁻¹Z S₀ (V⁻¹W)ᴴ].

That is the spectral formula of Behr, Benner and Heiland. A rank keeps the columns of U and V that
it has found, and some rows of Y. X is compressed from its products with random vectors, which take
reductions only. Everything here is collective.
"""

from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from pdle.dense.arrays import (
    EPS,
    Matrix,
    Vector,
    adjoint,
    estimate_norm,
    frobenius,
    hermitian_part,
    largest,
    ratio,
)
from pdle.dense.flow import Samples
from pdle.dense.modal import Modal
from pdle.dense.rounding import rounding_error
from pdle.equations.trajectory import Trajectory
from pdle.methods.task import Task
from pdle.methods.whole import require_steady_state
from pdle.parallel.block import Basis, Block, qr
from pdle.parallel.collective import decide
from pdle.parallel.compression import widened
from pdle.parallel.layout import Layout
from pdle.parallel.memory import require_share
from pdle.pencils.pencil import ModesOutOfReach, Pencil
from pdle.runtime import stages

SAMPLES = 64
"""The range of X is sampled by so many vectors at a time."""

_ROWS_AT_ONCE = 128


def solve_sliced(task: Task) -> Trajectory:
    """Return X at the times. Its error is measured by solving again with other eigenpairs."""
    _require_memory(task)
    tracker, trials = task.tracker, count(1)
    X = tracker.recall(stages.COMPRESSED, lambda: _compressed(task))
    left, right = (
        Basis(pencil.layout.adopt(Q.local, Q.layout), pencil.layout)
        for pencil, Q in zip(task.pencils, (X.left, X.right or X.left), strict=True)
    )
    norms = decide(tracker.comm, lambda: [estimate_norm([(None, Y, None)]) for Y in X.cores])
    scales = np.maximum(norms, task.equation.start.norm())

    def distances(trial: int) -> stages.Distances:
        other, found = _Formula(task, trial), []
        for t, core in zip(task.times, X.cores, strict=True):
            result = _Product(_Rows(left), _shared(core, left.layout), _Rows(right))
            found.append(_distance(other.at(t), result))
        return stages.Distances(norms=np.array(found))

    def deviation(_: object) -> Vector:
        trial = next(trials)
        return ratio(tracker.recall(stages.trial(trial), partial(distances, trial)).norms, scales)

    with np.errstate(all="ignore"):
        errors = rounding_error(deviation, task.tol, max(task.equation.shape))
    tracker.progress("whole space", max(task.equation.shape), errors.max())
    right = left if task.equation.is_lyapunov else right
    return Trajectory(left, right, Samples(task.times, X.cores), task.times, errors, None, True)


class _Rows:
    """A tall U, of which each rank holds its rows of the `layout`."""

    def __init__(self, U: Block) -> None:
        self._U, self.layout = U.local, U.layout

    def __matmul__(self, G: Matrix) -> Matrix:
        return self._U @ G

    def inner(self, W: Matrix) -> Matrix:
        """Return Uᴴ W for a local W."""
        return self.layout.inner(self._U, W)


class _Columns:
    """The same, for a U of which each rank holds some whole columns: its rows of Uᴴ."""

    def __init__(self, UH: Block, layout: Layout) -> None:
        self._UH, self._shares, self.layout = UH.local, UH.layout, layout

    def __matmul__(self, G: Matrix) -> Matrix:
        return self._shares.inner(self._UH, G[self._shares.mine])[self.layout.mine]

    def inner(self, W: Matrix) -> Matrix:
        """Return Uᴴ W for a local W."""
        return self._shares.gather(self._UH @ self.layout.gather(W))


class _Product(NamedTuple):
    """left · core · rightᴴ, or its adjoint."""

    left: _Rows | _Columns
    core: Block
    right: _Rows | _Columns
    is_adjoint: bool = False

    @property
    def H(self) -> "_Product":
        return _Product(self.right, self.core, self.left, not self.is_adjoint)

    def __matmul__(self, W: Matrix) -> Matrix:
        return self.left @ self.inside(self.right.inner(W))

    def inside(self, G: Matrix) -> Matrix:
        """Return the product of the core, or of its adjoint, with a whole G."""
        Y, layout = self.core.local, self.core.layout
        return layout.inner(Y, G[layout.mine]) if self.is_adjoint else layout.gather(Y @ G)


class _Formula:
    """X(t), from the eigenpairs of one trial."""

    def __init__(self, task: Task, trial: int) -> None:
        source, start = task.equation.source, task.equation.initial
        self._task = task
        self._sides: list[tuple[Vector, _Columns, Matrix, Matrix]] = []
        terms = (source.left, start.left), (source.right, start.right)
        for side, pencil in enumerate(dict.fromkeys(task.pencils)):
            values, U = _modes(pencil, trial, side)
            load, state = (X.local for X in terms[side])
            G, Z = (_coordinates(pencil, U, X) for X in (load, pencil.apply_M(state)))
            self._sides.append((values, U, G, Z))
        for side in range(len(self._sides)):
            task.tracker.forget(stages.eigenpairs(trial, side))
        require_steady_state(task, self._sides[0][0], self._sides[-1][0])

    def at(self, t: float) -> _Product:
        (alpha, U, G, Z), (beta, V, E, W) = self._sides[0], self._sides[-1]
        equation, layout = self._task.equation, Layout.even(U.layout.comm, len(alpha))
        alpha, G, Z = (
            X[layout.mine] for X in (alpha, G @ equation.source.core, Z @ equation.initial.core)
        )
        Y = np.empty((layout.count, len(beta)), equation.dtype)
        for first in range(0, layout.count, _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            D = Z[rows] @ adjoint(W) if W.size else None
            Y[rows] = Modal(alpha[rows], beta, G[rows] @ adjoint(E), D).at(t)
        return _Product(U, Block(Y, layout), V)


def _modes(pencil: Pencil, trial: int, side: int) -> tuple[Vector, _Columns]:
    """Return all eigenpairs of a side, with a checkpoint on offer after each batch."""
    layout, tracker, stage = pencil.layout, pencil.tracker, stages.eigenpairs(trial, side)
    values, UH = np.zeros(0), np.zeros((0, layout.n), pencil.dtype)  # this rank's
    if saved := tracker.resume(stage):
        values, UH = saved.values[saved.UH.layout.mine], saved.UH.local.copy()
    del saved

    def state() -> stages.Eigenpairs:
        shares = Layout.of(layout.comm, len(values))
        return stages.Eigenpairs(values=shares.gather(values), UH=Block(UH, shares))

    with tracker.phase("eigenpairs"):
        for batch in pencil.modes(trial, int(layout.sum(len(values)))):
            UH.resize((len(values) + len(batch.values), layout.n), refcheck=False)  # no copy
            UH[len(values) :], values = adjoint(batch.U), np.r_[values, batch.values]
            tracker.progress("eigenpairs", int(layout.sum(len(values))), np.inf)
            tracker.offer(stage, state)
    # The perturbed solve would not tell of an eigenvector that is found twice in both.
    found = state()
    U, probe = _Columns(found.UH, layout), np.random.default_rng(0).standard_normal((layout.n, 1))
    if not largest(U.inner(pencil.apply_M(U @ probe)) - probe) < 1e-4:
        raise ModesOutOfReach("the eigenvectors of the slices are not orthogonal")
    return found.values, U


def _coordinates(pencil: Pencil, U: _Columns, load: Matrix) -> Matrix:
    """Return (M U)⁻¹ load. Uᴴ is only near that inverse, for the slices know nothing of another."""
    G = U.inner(load)
    for _ in range(3):
        G = G + U.inner(load - pencil.apply_M(U @ G))
    return G


def _compressed(task: Task) -> stages.Compressed:
    """Return X at the times, as a core for each between orthonormal bases."""
    formula, is_lyapunov, cores = _Formula(task, 0), task.equation.is_lyapunov, []
    layouts = [pencil.layout for pencil in dict.fromkeys(task.pencils)]
    bases = [np.eye(layout.count, 1, layout.mine.start) for layout in layouts]
    images = [np.zeros((0, 0)) for _ in layouts]  # Uᴴ Q and Vᴴ Q
    with task.tracker.phase("compress"), np.errstate(all="ignore"):
        for t in task.times:
            X = formula.at(t)
            for side, part in enumerate([X] if is_lyapunov else [X, X.H]):
                Q = bases[side] = _with_range(bases[side], part, max(64 * EPS, 1e-5 * task.tol))
                new = part.left.inner(Q[:, images[side].shape[1] :])
                images[side] = np.hstack([images[side].reshape(len(new), -1), new])
            Y = X.core.layout.inner(images[0][X.core.layout.mine], X.core.local @ images[-1])
            cores.append(hermitian_part(Y) if is_lyapunov else Y)
            del X, part  # before the next is formed
    rows, columns = cores[-1].shape
    padded = [np.pad(Y, ((0, rows - len(Y)), (0, columns - Y.shape[1]))) for Y in cores]
    left, *right = map(Block, bases, layouts)
    return stages.Compressed(left=left, right=right[0] if right else None, cores=np.stack(padded))


def _with_range(Q: Matrix, X: _Product, floor: float) -> Matrix:
    """Return the orthonormal Q with the range of X added, down to `floor` times its norm."""
    layout, size = X.left.layout, 0.0
    while Q.shape[1] < layout.n:
        sample = X @ X.right.layout.random(SAMPLES, seed=20 + Q.shape[1])
        if not 0 < (size := size or frobenius(layout.norms(sample))) < np.inf:
            break
        before = Q.shape[1]
        Q, _ = widened(Q, sample / size, layout, floor)
        if Q.shape[1] == before:
            break
    return Q


def _distance(X: _Product, other: _Product) -> float:
    """Estimate the 2-norm of the difference, as `estimate_norm` does."""
    W = X.right.layout.random(6, seed=4)
    for _ in range(3):
        W = qr(W, X.right.layout)[0]
        W, X, other = X @ W - other @ W, X.H, other.H
        if not X.right.layout.all(np.isfinite(W).all()):
            return np.inf
    R = qr(W, X.right.layout)[1]
    return decide(X.right.layout.comm, lambda: float(np.linalg.norm(R, 2)))


def _shared(core: Matrix, like: Layout) -> Block:
    layout = Layout.even(like.comm, len(core))
    return Block(core[layout.mine], layout)


def _require_memory(task: Task) -> None:
    """Refuse an equation whose U, V and Y do not fit, with half as much again to work in."""
    equation = task.equation
    n, m = equation.shape
    entries = n * m + sum(pencil.layout.n**2 for pencil in dict.fromkeys(task.pencils))
    require_share(
        equation.comm,
        1.5 * equation.dtype.itemsize * entries / equation.comm.size,
        f"spectral, with all eigenvectors of {max(n, m)} unknowns,",
        'add machines, or use method="galerkin", which has no such limit',
    )
