"""Where the Newton blocks of one side are held, and which teams solve for them. Collective."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import get_blas_funcs

from pdle.dense.arrays import Matrix, Vector
from pdle.methods.leja.points import LejaPoints
from pdle.parallel.block import Block
from pdle.pencils.pencil import Pencil
from pdle.runtime import stages


@dataclass(eq=False)
class NewtonBasis:
    """The blocks for the loads `B`, at the `points` in x = (λ − `origin`) / `unit`.

    `Z[j, c]` holds the local rows of column c of Zⱼ, and `W[c]` those of the next load.
    """

    pencil: Pencil
    B: Matrix
    origin: float
    unit: float
    points: LejaPoints

    def __post_init__(self) -> None:
        self.W = np.array(self.B.T, np.result_type(self.B, self.pencil.dtype), order="C")
        self._room, self.cycles = np.empty((0, *self.W.shape), self.W.dtype), 0

    @property
    def Z(self) -> Matrix:
        """The blocks of the cycles so far."""
        return self._room[: self.steps(self.cycles)]

    @property
    def poles(self) -> Vector:
        """The poles, as shifts of the pencil."""
        return self.origin + self.unit * self.points.poles

    def steps(self, cycles: int) -> int:
        """Return the number of blocks in some cycles. Not collective."""
        return cycles * len(self.poles)

    def nodes(self, cycles: int) -> Vector:
        """Return the nodes of some cycles, as eigenvalues of the pencil. Not collective."""
        return self.origin + self.unit * self.points.nodes[: self.steps(cycles)]

    def reserve(self, cycles: int, spare: int = 0) -> None:
        """Make room for this many cycles in all. The pages of `spare` ones are not touched."""
        if self.steps(cycles) > len(self._room):
            done = self.Z
            self._room = np.empty((self.steps(cycles + spare), *self.W.shape), self.W.dtype)
            self.Z[:] = done

    def append_solves(self, rtol: float) -> Matrix:
        """Begin a cycle, and return its blocks of Z, which hold (pᵢM − A)⁻¹ W for the poles pᵢ."""
        Y = self._room[self.steps(self.cycles) : self.steps(self.cycles + 1)]
        shifts, loads, targets = [], [], []
        for poles, columns in self._groups():
            shifts += poles
            loads += [self.W[columns].T] * len(poles)
            targets += list(Y[:, columns])
        for target, solved in zip(targets, self.pencil.solve(shifts, loads, rtol), strict=True):
            target[:] = solved.T
        self.cycles += 1
        return Y

    def release(self) -> None:
        """Free the factorisations."""
        self.pencil.release([shift for shifts, _ in self._groups() for shift in shifts])

    def state(self) -> stages.NewtonBlocks:
        """Return what a checkpoint must keep."""
        B, Z, W = (Block(V, self.pencil.layout) for V in (self.B, columns_of(self.Z), self.W.T))
        return stages.NewtonBlocks(B=B, Z=Z, W=W, **vars(self.points))

    @classmethod
    def restored(
        cls, pencil: Pencil, origin: float, unit: float, saved: stages.NewtonBlocks
    ) -> "NewtonBasis":
        """Return the basis that a checkpoint holds."""
        B, Z, W = (pencil.layout.adopt(V.local, V.layout) for V in (saved.B, saved.Z, saved.W))
        points = LejaPoints(saved.R, saved.poles, saved.nodes, saved.delta, saved.theta)
        basis = cls(pencil, B, origin, unit, points)
        basis.W[:], steps = W.T, Z.shape[1] // B.shape[1]
        basis._room = np.array(Z.T, order="C").reshape(steps, *basis.W.shape)
        basis.cycles = steps // len(points.poles)
        return basis

    def _groups(self) -> list[tuple[list[float], slice]]:
        """Split the columns into as many groups as leave a team for each pole of each.

        The groups' poles differ in their last bits, which is how each comes by a team of its own.
        """
        m, poles = len(self.W), self.poles
        count = min(max(self.pencil.teams // len(poles), 1), m)
        return [
            ((poles + g * np.spacing(poles)).tolist(), slice(g * m // count, (g + 1) * m // count))
            for g in range(count)
        ]


def mix_blocks(Z: Matrix, T: Matrix, is_lower: bool) -> Matrix:
    """Overwrite the blocks Zⱼ with Σ Zᵢ Tᵢⱼ, for a triangular T."""
    if Z.size:
        tall = Z.reshape(len(Z), -1).T
        get_blas_funcs("trmm", [Z])(1, T, tall, side=1, lower=is_lower, overwrite_b=True)
    return Z


def columns_of(U: Matrix) -> Matrix:
    """Return the blocks `U[j]` side by side as one tall array, without a copy."""
    return U.reshape(U.shape[0] * U.shape[1], U.shape[2]).T
