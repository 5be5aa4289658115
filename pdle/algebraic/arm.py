"""One side of a projection: its space, and the solves that extend it."""

from collections.abc import Callable

import numpy as np

from pdle.algebraic.metric import best_metric
from pdle.algebraic.space import Space
from pdle.algebraic.stability import Growth
from pdle.algebraic.survey import NEGLIGIBLE, PATIENCE, Sweep
from pdle.dense.arrays import Matrix, frobenius
from pdle.parallel.block import Block
from pdle.parallel.pencil import EXACT, Pencil
from pdle.parallel.tracker import State

DEFLATION = 1e-11
"""A correction that leaves the space by less than this share of its length adds nothing."""

PIVOT = {True: 1e-3, False: 1e-2}
"""One that the sweep's other poles supply but for this share waits for a later residual. The
first figure is for a Hermitian pencil, which damps the noise that such a column brings."""


class Arm:
    """A space that starts from the `states`, for a spectrum left of `rate` + `margin`.

    `responses` holds ‖(σ − F)⁻¹ r‖ / ‖r‖ for the last residual r at each pole, and `corrections`
    the solutions that wait to be added. Every method is collective.
    """

    def __init__(
        self, pencil: Pencil, states: Matrix, dtype: np.dtype, growth: Growth, margin: float
    ) -> None:
        self.pencil, self.states, self.hermitian = pencil, states, pencil.is_hermitian
        (self.rate, self._growing), self._margin = growth, margin
        self.space = Space(pencil, states, dtype, best_metric(pencil, self.rate, margin))
        self.responses: dict[complex, float] = {}
        self.corrections: list[Matrix] = []
        self._shifts: list[complex] = []  # those of the last sweep
        self._inherited: list[complex] = []  # those of an earlier run, whose course this one keeps

    @property
    def known_poles(self) -> dict[complex, complex]:
        """The shifts that the pencil is ready for, by their offsets from the rate."""
        shifts = (shift for shift in self._inherited + self.pencil.shifts if shift.real > self.rate)
        return {complex(shift - self.rate): shift for shift in shifts}

    def seed(self) -> None:
        """Put the states in the space, and the slowest modes that they excite."""
        self.space.extend(self.states, 1e-14)
        loads = self.pencil.M @ self.states[:, :48]
        self.space.extend(self.pencil.solve([self.rate + self._margin], [loads])[0], 1e-8)
        # With the growing modes in the space, nested spaces show what becomes of their share.
        upper = [z for z in self._growing if z.imag >= 0 or self.space.dtype.kind == "c"]
        if shifts := [z + 1e-9 * abs(z) for z in upper][:8]:
            vectors = [self.space.layout.random(1, seed=3)] * len(shifts)
            for _ in range(3):
                vectors = self.pencil.solve(shifts, [self.pencil.M @ x for x in vectors])
            self.pencil.release(shifts)
            self.corrections = vectors
            self.grow()

    def correct(self, sweep: Sweep, tol: float, pause: Callable[[], None]) -> None:
        """Do those of a sweep's solves that the corrections lack, with a `pause` after each."""
        known = self.known_poles
        self._shifts = [known.get(pole, self.rate + pole) for pole in sweep.poles]
        # A small correction may be rough, for the next residual is a true one.
        rtol = min(1e-2 * tol / sweep.error, 1e-3) if tol else EXACT
        residuals = self._residuals(sweep)
        while (done := len(self.corrections)) < len(residuals):
            batch = slice(done, None if self.pencil.has_teams else done + 1)
            self.corrections += self.pencil.solve(self._shifts[batch], residuals[batch], rtol)
            pause()

    def sift(self, sweep: Sweep, tol: float) -> None:
        """Note the responses that a sweep's corrections show, and keep those that matter."""
        blocks, errors = self.corrections, []
        for pole, sizes, W in zip(sweep.poles, sweep.sizes, blocks, strict=True):
            with np.errstate(all="ignore"):
                lengths = np.nan_to_num(self.space.layout.norms(W), nan=np.inf, posinf=np.inf)
                self.responses[pole] = frobenius(lengths) / frobenius(sizes)
            errors.append(2 * pole.real * lengths)
        if self.hermitian and tol:
            worst = max(map(max, errors))
            threshold = min(max(NEGLIGIBLE * tol, PATIENCE * worst), worst)
            blocks = [W[:, error >= threshold] for W, error in zip(blocks, errors, strict=True)]
        self.corrections = blocks

    def grow(self) -> int:
        """Add the corrections, and return by how many columns the space grew."""
        parts, self.corrections = self.corrections, []
        if self.space.dtype.kind != "c":
            parts = [X for W in parts for X in ((W.real, W.imag) if np.iscomplexobj(W) else (W,))]
        if not parts:
            return 0
        W = np.empty((len(parts[0]), sum(X.shape[1] for X in parts)), self.space.dtype)
        np.concatenate(parts, axis=1, out=W)  # in row order, as sparse products want
        del parts
        return self.space.extend(W, DEFLATION, PIVOT[self.hermitian])

    def pad(self, before: int, pause: Callable[[], None]) -> None:
        """Repeat the last poles, each time after a `pause`, until a space has grown by a sixth.

        That is for a nonsymmetric pencil, whose small equation costs more than many solves.
        """
        space, grown = self.space, self.space.dimension - before
        while grown and not self.hermitian and space.dimension < before + before // 6 - 8:
            pause()
            R = space.continuation(min(self.states.shape[1], 4))
            self.corrections = self.pencil.solve(self._shifts, [R] * len(self._shifts))
            grown = self.grow()

    def state(self, name: str) -> State:
        """Return what a checkpoint must keep, under keys that start with `name`."""
        blocks = enumerate([self.space.V, *self.corrections])
        state: State = {f"{name}_block{i}": Block(X, self.space.layout) for i, X in blocks}
        responses = np.array(list(self.responses.items()), complex).reshape(-1, 2)
        shifts = np.array(list(self.known_poles.values()), complex)
        return state | {
            f"{name}_responses": responses,
            f"{name}_shifts": shifts,
            f"{name}_rate": self.rate,
        }

    def restore(self, state: State, name: str) -> None:
        """Go on from a `state`, and take its blocks out of it."""
        count = sum(key.startswith(f"{name}_block") for key in state)
        blocks = (state.pop(f"{name}_block{i}") for i in range(count))
        V, *self.corrections = (self.space.layout.adopt(X.local, X.layout) for X in blocks)
        self.space.load(V)
        self.responses = {complex(pole): float(r.real) for pole, r in state[f"{name}_responses"]}
        self.rate = state.get(f"{name}_rate", self.rate)
        shifts = map(complex, state.get(f"{name}_shifts", ()))
        self._inherited = [shift if shift.imag else shift.real for shift in shifts]

    def _residuals(self, sweep: Sweep) -> list[Matrix]:
        with self.pencil.tracker.phase("residual"):
            R = self.space.residual(sweep.G, sweep.HG)
            blocks = [(mix.T @ R.T).T for mix in sweep.mixes]  # in column order, as solvers want
        if self.space.dtype.kind == "c":
            return blocks
        return [W if pole.imag else W.real for pole, W in zip(sweep.poles, blocks, strict=True)]
