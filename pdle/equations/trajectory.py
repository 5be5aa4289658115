"""The plain data of a result: what a method returns, and what it cost."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pdle.dense.accuracy import Accuracy
from pdle.dense.arrays import Vector, largest
from pdle.dense.flow import Flow
from pdle.dense.kronecker import KroneckerModal
from pdle.parallel.block import Basis
from pdle.parallel.collective import decide
from pdle.parallel.kronecker import Interleaved, KroneckerLowRank
from pdle.parallel.lowrank import Allowance, LowRank


@dataclass(frozen=True)
class Report:
    """What a solve cost: `phases` are seconds by name, `solves` counts right-hand sides.

    It is `certified` if the error estimates bound the truncation error under hypotheses that pdle
    has verified. Rounding is always estimated.
    """

    method: str
    dimension: int
    seconds: float
    phases: dict[str, float]
    factorizations: int
    solves: int
    steps: int
    certified: bool = False

    def __repr__(self) -> str:
        return (
            f"<Report of {self.method}: dimension {self.dimension}, {self.seconds:.3g} s, "
            f"{self.factorizations} factorizations, {self.solves} solves, {self.steps} steps, "
            f"{'' if self.certified else 'not '}certified>"
        )


@dataclass(frozen=True, eq=False)
class Trajectory:
    """X(t0 + s) = left · flow.at(s) · rightᴴ, with the estimated `errors` at the `durations` s.

    The durations ascend. With `between`, the flow also holds between the finite ones. If the
    errors are above the tolerance, `obstacle` may say what held the method back. `cause` is given
    only if X itself ends before the last duration, as when it escapes to infinity. If `left`
    is well conditioned only with its rows in other units, `scales` multiply the local ones.
    """

    left: Basis
    right: Basis
    flow: Flow
    durations: Vector
    errors: Vector
    between: Accuracy | None = None
    certified: bool = False
    obstacle: str | None = None
    cause: str | None = None
    scales: Vector | None = None

    def at(self, duration: float, allowed: Allowance) -> LowRank | None:
        """Return X(t0 + duration), or None if it overflows. Collective."""
        comm, flow = self.left.layout.comm, self.flow
        if not isinstance(flow, KroneckerModal):
            core = decide(comm, flow.at, duration)
            X = LowRank._of(self.left, core, self.right, allowed)
            return X if np.isfinite(core).all() else None
        terms = decide(comm, flow.terms, duration)
        if not all(largest(K) * largest(weights) < np.inf for K, weights in terms):
            return None
        return KroneckerLowRank(self._interleaved, terms, allowed)

    @cached_property
    def _interleaved(self) -> Interleaved:
        assert isinstance(self.flow, KroneckerModal)
        return Interleaved(self.left, self.right, len(self.flow.c))
