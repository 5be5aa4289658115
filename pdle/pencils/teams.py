"""Groups of ranks that each hold a copy of the sparse matrices, and take different shifts.

A parallel factorisation of a 2-D problem is hardly faster than a serial one, whereas different
shifts are independent. So the teams are as small as the memory allows. A team gets its
copies with its first shift, so a rank sends its rows to no more teams than there are shifts.
"""

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp

from pdle.dense.arrays import Matrix
from pdle.parallel.layout import Layout
from pdle.parallel.scatter import Scatter
from pdle.parallel.sparse import Sparse
from pdle.parallel.startup import communicator


class _Copy(Sparse):
    """A team's copy of a matrix, which has no entries until it has made a `fetch`."""

    def __init__(self, original: Sparse, layout: Layout) -> None:
        super().__init__(sp.csr_array((layout.count, layout.n), dtype=original.dtype), layout)
        self._original = original

    def fetch(self, is_wanted: bool) -> None:
        """Send this rank's rows to the teams that want them. Collective on all teams."""
        rows = self._original.fetched(self.layout.numbers if is_wanted else np.arange(0))
        if is_wanted:
            super().__init__(rows, self.layout)


class Teams:
    """The ranks of `layout` in `count` teams of at least `size`. Every method is collective."""

    def __init__(self, layout: Layout, size: int) -> None:
        comm = layout.comm
        self.everyone = layout
        self.count = max(comm.size // max(size, 1), 1)
        self.mine = comm.rank * self.count // comm.size
        self._scatters: dict[int, Scatter] = {}
        self._copies: list[_Copy] = []
        self._supplied: set[int] = set()
        self.layout = layout
        if self.count > 1:
            split = comm.Split(self.mine)
            self.layout = Layout.even(communicator(split), layout.n)
            split.Free()

    def copy(self, matrix: Sparse) -> Sparse:
        """Return this team's copy of a matrix, to be used once the team has had its `supply`."""
        if self.count == 1:
            return matrix
        assert not self._supplied
        self._copies.append(_Copy(matrix, self.layout))
        return self._copies[-1]

    def supply(self, teams: Iterable[int]) -> None:
        """Fill in the copies of those of the teams that lack them."""
        if new := set(teams) - self._supplied:
            for copy in self._copies:
                copy.fetch(self.mine in new)
            self._supplied |= new

    def deal(self, block: Matrix, team: int) -> Matrix:
        """Send a tall array to a team, and return this rank's rows: none, outside that team."""
        return block if self.count == 1 else self._scatter(team).forward(block)

    def collect(self, block: Matrix, team: int) -> Matrix:
        """Undo `deal`: return a team's array in everyone's layout."""
        return block if self.count == 1 else self._scatter(team).reverse(block)

    def _scatter(self, team: int) -> Scatter:
        if team not in self._scatters:
            wanted = self.layout.numbers if team == self.mine else np.arange(0)
            self._scatters[team] = Scatter(self.everyone.comm, self.everyone.offsets, wanted)
        return self._scatters[team]
