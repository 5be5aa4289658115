"""An equation in the order of a graph partition, and the way back to the user's. All is collective.

With permutations P and Q, P X Qᵀ solves the equation of P A Pᵀ, P M Pᵀ, Q B Qᵀ, Q N Qᵀ and P C Qᵀ.
A method that solves this one keeps its bases in that order, so that every product has a small halo.
Results and checkpoints are in the user's order, which no number of ranks changes.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeVar, cast

from pdle.equations.equation import Equation
from pdle.equations.riccati import Riccati
from pdle.equations.side import Side
from pdle.equations.solution import Solution
from pdle.errors import ConvergenceError
from pdle.parallel.block import Basis, Block
from pdle.parallel.lowrank import LowRank
from pdle.parallel.matrixfree import Square
from pdle.parallel.partition import TOLERATED_CUT, Partition, cut, partition_of
from pdle.parallel.sparse import Sparse
from pdle.parallel.updated import Updated
from pdle.runtime.records import Tree
from pdle.runtime.tracker import Store

B = TypeVar("B", Block, Basis)
T = TypeVar("T")


class Renumbering:
    """The `equation` to solve: the given one, unless a partition `is_allowed` and is better."""

    def __init__(self, given: Equation, prefix: str, is_allowed: bool = True) -> None:
        # Two ranks have one neighbour in any order, and moving the bases back would not pay.
        may_gain = is_allowed and not given.varies and given.comm.size > 2
        self._partitions = _partitions(given, prefix) if may_gain else {}
        self.equation = self._renumbered(given) if self._partitions else given

    def restored(self, result: T) -> T:
        """Return a `Solution` or a `LowRank` of the `equation` in the user's order."""
        X: Any = result
        if self._partitions and isinstance(X, Solution):
            left, right = _both(self.reverse, X._trajectory)
            X = X._with(replace(X._trajectory, left=left, right=right))
        elif self._partitions and isinstance(X, LowRank):
            X = _term(self.reverse, X)
        return X

    @contextmanager
    def restoring_errors(self) -> Iterator[None]:
        """Restore the best result that a `ConvergenceError` of the body carries."""
        try:
            yield
        except ConvergenceError as error:
            error.solution = self.restored(error.solution)
            raise

    def store(self, store: Store | None) -> Store | None:
        """Return a store for the `equation` that saves in the user's order."""
        return _Renumbered(store, self) if store is not None and self._partitions else store

    def forward(self, V: B) -> B:
        """Return P V, for a V with the rows of either side, in any layout."""
        if (P := self._partitions.get(V.layout.n)) is None:
            return V
        return V.permuted(lambda X: P.forward(P.old.adopt(X, V.layout)), P.layout)

    def reverse(self, V: B) -> B:
        """Return Pᵀ V, in the user's layout."""
        if (P := self._partitions.get(V.layout.n)) is None:
            return V
        return V.permuted(lambda X: P.reverse(P.layout.adopt(X, V.layout)), P.old)

    def _renumbered(self, given: Equation) -> Equation:
        equation, sides = copy.copy(given), [self._side(s) for s in dict.fromkeys(given.sides)]
        equation.as_numbered = given
        equation.left, equation.right = equation.sides = sides[0], sides[-1]
        for name in ("source", "initial", "forcing", "start"):
            setattr(equation, name, _term(self.forward, getattr(given, name)))
        if isinstance(equation, Riccati):
            equation.measured = self.forward(equation.measured)
            if equation._gain_offset is not None:
                offset = Block(equation._gain_offset, given.left.layout)
                equation._gain_offset = self.forward(offset).local
        return equation

    def _side(self, side: Side) -> Side:
        if (P := self._partitions.get(side.layout.n)) is None:
            return side
        return Side(_matrix(P, side.A), _matrix(P, side.M), side.names)


@dataclass(frozen=True)
class _Renumbered:
    """A `Store` whose blocks are renumbered on their way in and out."""

    store: Store
    renumbering: Renumbering

    def holds(self, stage: str) -> bool:
        return self.store.holds(stage)

    def resume(self, stage: str) -> Tree | None:
        return _tree(self.renumbering.forward, self.store.resume(stage))

    def offer(self, stage: str, state: Callable[[], Tree]) -> None:
        self.store.offer(stage, lambda: _tree(self.renumbering.reverse, state()))

    def keep(self, stage: str, state: Tree | None) -> None:
        self.store.keep(stage, _tree(self.renumbering.reverse, state))


def _partitions(equation: Equation, prefix: str) -> dict[int, Partition]:
    """Return the partition of each side that gains by one, under the number of its unknowns.

    That number is all that tells the side of a saved block, so two sides of one size need one
    partition that suits both, as those of a cross Gramian have.
    """
    found: dict[int, Partition] = {}
    sides = list(dict.fromkeys(equation.sides))
    for side in sides[: len(set(equation.shape))]:
        if (pair := _sparse_parts(side)) and (P := partition_of(*pair, prefix)):
            found[side.layout.n] = P
    if len(sides) > len(set(equation.shape)) and found:
        (P,), pair = found.values(), _sparse_parts(sides[1])
        if not pair or P.old != sides[1].layout:
            return {}
        if any(cut(P.matrix(K)) > max(cut(K), TOLERATED_CUT) for K in pair):
            return {}
    return found


def _sparse_parts(side: Side) -> tuple[Sparse, Sparse] | None:
    """Return A and M less their updates, unless one is matrix-free or has an order of its own."""
    A, M = (K.base if isinstance(K, Updated) else K for K in (side.A, side.M))
    return (A, M) if type(A) is Sparse and type(M) is Sparse else None


def _matrix(P: Partition, K: Square) -> Square:
    if isinstance(K, Updated):
        return Updated(_matrix(P, K.base), P.forward(K.U), P.forward(K.V))
    return P.matrix(cast(Sparse, K))


def _both(move: Callable[[Basis], Basis], X: Any) -> tuple[Basis, Basis]:
    left = move(X.left)
    return left, left if X.right is X.left else move(X.right)


def _term(move: Callable[[Basis], Basis], X: LowRank) -> LowRank:
    left, right = _both(move, X)
    return LowRank._of(left, X.core, right, X._allowed)


def _tree(move: Callable[[Block], Block], tree: Any) -> Any:
    if isinstance(tree, dict):
        return {name: _tree(move, value) for name, value in tree.items()}
    return move(tree) if isinstance(tree, Block) else tree
