"""The factorisations of σM − A for the shifts σ in use, shared out over teams of ranks."""

from collections.abc import Sequence

import numpy as np

from pdle.dense.arrays import Matrix
from pdle.errors import InputError
from pdle.parallel.collective import together
from pdle.parallel.sparse import Sparse
from pdle.parallel.startup import PETSc
from pdle.pencils.factorization import Factorization, Factorizers
from pdle.pencils.packages import has_package, shows_definiteness
from pdle.pencils.teams import Teams
from pdle.runtime.tracker import Tracker

MASS = np.inf
"""The shift that stands for M itself."""

LEAN_MASS, LEAN_SHARE = -np.inf, 0.45
"""The shift that stands for M less this share of its diagonal, which linear simplices pass."""

NONZEROS_PER_RANK = 8_000_000
"""A team has enough ranks that none holds more of A or of M than this."""

MOST_KEPT = 24
"""A team keeps the factorisations of this many shifts, and frees the longest unused first."""


class DirectSolver:
    """Solves with σM − A by factorisations that are reused. Every method is collective."""

    def __init__(self, A: Sparse, M: Sparse, prefix: str, tracker: Tracker) -> None:
        self._prefix, self._tracker = prefix, tracker
        self._hermitian = {"A": A.is_hermitian, "M": M.is_hermitian}
        needed = -(-int(max(A.layout.sum([A.rows.nnz, M.rows.nnz]))) // NONZEROS_PER_RANK)
        self._teams = Teams(A.layout, _team_size(prefix, needed if has_package("mumps") else 1))
        self._A, self._M = self._teams.copy(A), self._teams.copy(M)
        self._factorizers = Factorizers(prefix)
        self._owners: dict[complex, int] = {}  # on every rank, the longest unused first
        self._factors: dict[complex, Factorization] = {}  # those of this team

    @property
    def teams(self) -> int:
        """How many shifts can be factorised at once."""
        return self._teams.count

    @property
    def shifts(self) -> list[complex]:
        """The shifts that are ready to be solved with."""
        return list(self._owners)

    @property
    def shows_definiteness(self) -> bool:
        """Whether `definite` can be believed."""
        team = self._teams.layout.comm
        return self._teams.everyone.all(shows_definiteness(self._prefix, team.size))

    def definite(self, shifts: Sequence[complex]) -> list[bool]:
        """Tell for each shift whether σM − A is Hermitian positive definite."""
        self._assign(shifts, [1] * len(shifts))
        with together(self._teams.everyone.comm):
            found = [self._is_mine(shift) and self._factor(shift).is_definite for shift in shifts]
        return [bool(votes) for votes in self._teams.everyone.sum(np.array(found, int))]

    def solve(
        self, shifts: Sequence[complex], blocks: Sequence[Matrix], adjoint: bool, rtol: float
    ) -> list[Matrix]:
        """Return (σM − A)⁻¹ W, or (σM − A)⁻ᴴ W, for each shift σ and its block W, to rounding."""
        solutions = []
        for first in range(0, len(shifts), MOST_KEPT):
            batch = slice(first, first + MOST_KEPT)
            solutions += self._solve(shifts[batch], blocks[batch], adjoint)
        return solutions

    def release(self, shifts: Sequence[complex] | None = None) -> None:
        """Free the factorisations of some shifts, or of all."""
        for shift in list(self._owners if shifts is None else shifts):
            self._owners.pop(shift, None)
            if shift in self._factors:
                self._factors.pop(shift).destroy()
        if shifts is None:
            self._factorizers.close()

    def _solve(
        self, shifts: Sequence[complex], blocks: Sequence[Matrix], adjoint: bool
    ) -> list[Matrix]:
        widths = [block.shape[1] for block in blocks]
        owners = self._assign(shifts, widths)
        self._tracker.solves += sum(widths)
        with self._tracker.phase("solve"):
            dealt = list(map(self._teams.deal, blocks, owners))
            with together(self._teams.everyone.comm):
                solved = [
                    self._factor(shift).solve(block, adjoint) if self._is_mine(shift) else block
                    for shift, block in zip(shifts, dealt, strict=True)
                ]
            return list(map(self._teams.collect, solved, owners))

    def _assign(self, shifts: Sequence[complex], widths: Sequence[int]) -> list[int]:
        """Return each shift's team. A new shift goes to the one with the least to do."""
        teams = range(self._teams.count)
        new, load = [0 for _ in teams], [0 for _ in teams]
        jobs = sorted(zip(shifts, widths, strict=True), key=lambda job: job[0] not in self._owners)
        for shift, width in jobs:
            team = self._owners.pop(shift, None)
            if team is None:
                held = [owner for kept, owner in self._owners.items() if kept != MASS]
                team = min(teams, key=lambda team: (new[team], load[team], held.count(team)))
                new[team] += 1
                self._tracker.factorizations += 1
            load[team] += width
            self._owners[shift] = team
        for team in teams:
            kept = [s for s, owner in self._owners.items() if owner == team and s != MASS]
            self.release(kept[:-MOST_KEPT])
        self._teams.supply(self._owners.values())
        return [self._owners[shift] for shift in shifts]

    def _is_mine(self, shift: complex) -> bool:
        return self._owners[shift] == self._teams.mine

    def _factor(self, shift: complex) -> Factorization:
        if shift not in self._factors:
            with self._tracker.phase("factorize"):
                K, hermitian = self._M, self._hermitian["M"]
                if shift == LEAN_MASS:
                    D = Sparse.diagonal(K.main_diagonal.real, K.layout)
                    K = Sparse.sum((1, K), (-LEAN_SHARE, D))
                elif shift != MASS:
                    K = self._shifted(shift if shift.imag else shift.real)
                    hermitian = hermitian and self._hermitian["A"] and not shift.imag
                self._factors[shift] = Factorization(K, hermitian, self._factorizers)
        return self._factors[shift]

    def _shifted(self, shift: complex) -> Sparse:
        """Return this team's copy of the matrix to factorise."""
        return Sparse.sum((shift, self._M), (-1, self._A))


def _team_size(prefix: str, default: int) -> int:
    text = PETSc.Options(prefix).getString("team_size", str(max(default, 1)))
    if not (text.isascii() and text.isdigit() and int(text)):
        raise InputError(f"-{prefix}team_size must be a positive number of ranks, not {text!r}")
    return int(text)
