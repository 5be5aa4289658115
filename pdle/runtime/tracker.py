"""What a solve is doing: the time of each phase, counts of the work, and progress."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any, Protocol, TypeVar

from mpi4py import MPI

from pdle.errors import InputError
from pdle.parallel.collective import together
from pdle.parallel.startup import PETSc
from pdle.runtime.records import Tree, decode, encode
from pdle.runtime.stages import Stage


@dataclass(frozen=True)
class Progress:
    """What a monitor is told: the `estimate` of the error, or of the residual, so far."""

    phase: str
    dimension: int
    estimate: float


Monitor = Callable[[Progress], object]


R = TypeVar("R")


class Store(Protocol):
    """Where progress outlives the process. Every method is collective."""

    def holds(self, stage: str) -> bool:
        """Tell whether an earlier run saved a stage that is yet to be resumed."""

    def resume(self, stage: str) -> Tree | None:
        """Return the state last saved for a stage, once. Its blocks come in the even layout."""

    def offer(self, stage: str, state: Callable[[], Tree]) -> None:
        """Save `state()` if a save is due, and then stop the run if that was asked for."""

    def keep(self, stage: str, state: Tree | None) -> None:
        """Let the next save hold this as the last state of a stage, or nothing of it."""


class Tracker:
    """The clock, the counters, the monitor and the checkpoints of one solve."""

    def __init__(
        self, comm: MPI.Intracomm, monitor: Monitor | None = None, store: Store | None = None
    ) -> None:
        self.store = store
        self.comm = comm
        self.monitor = monitor
        self.phases: dict[str, float] = {}
        self.factorizations = self.solves = self.steps = 0
        self._recalled: dict[Stage, Any] = {}
        self._open = ["other"]
        self._started = self._marked = time.perf_counter()

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Book the body's time under `name`, less that of inner phases, and log it in PETSc."""
        self._book()
        self._open.append(name)
        event = _log_event(name)
        event.begin()
        try:
            yield
        finally:
            event.end()
            self._book()
            self._open.pop()

    def progress(self, phase: str, dimension: int, estimate: float) -> None:
        """Call the monitor. Collective, also where only some ranks have one."""
        with together(self.comm):
            if self.monitor is not None:
                self.monitor(Progress(phase, int(dimension), float(estimate)))

    @contextmanager
    def unsaved(self) -> Iterator[None]:
        """Keep the body from the checkpoint, whose stages belong to another solve."""
        store, self.store = self.store, None
        try:
            yield
        finally:
            self.store = store

    def holds(self, stage: Stage[Any]) -> bool:
        """Tell whether `resume` has a record of a stage."""
        return self.store is not None and self.store.holds(stage.name)

    def resume(self, stage: Stage[R]) -> R | None:
        """Return the record that an earlier run saved last of a stage, if any, once. Collective."""
        if self.store is None or (tree := self.store.resume(stage.name)) is None:
            return None
        try:
            return decode(stage.record, tree)
        except KeyError as lack:
            raise InputError(
                f'cannot resume from the checkpoint: it is damaged (its stage "{stage.name}" lacks '
                f"{lack}); remove the file to start afresh, or name another"
            ) from None

    def offer(self, stage: Stage[R], state: Callable[[], R]) -> None:
        """Mark a point from which a stage could resume with the record `state()`. Collective."""
        if self.store is not None:
            self.store.offer(stage.name, lambda: encode(state()))

    def forget(self, stage: Stage[R]) -> None:
        """Leave a stage that is done with out of the saves to come. Collective."""
        if self.store is not None:
            self.store.keep(stage.name, None)

    def recall(self, stage: Stage[R], compute: Callable[[], R]) -> R:
        """Return the result of a stage of one step, which no later run repeats. Collective."""
        if self.store is None:
            return compute()
        if stage not in self._recalled:
            self._recalled[stage] = self.resume(stage) or compute()
            self.store.keep(stage.name, encode(self._recalled[stage]))
        return self._recalled[stage]

    def seconds(self) -> float:
        """Return the time since the start, with `phases` brought up to date."""
        self._book()
        return self._marked - self._started

    def _book(self) -> None:
        now, name = time.perf_counter(), self._open[-1]
        self.phases[name] = self.phases.get(name, 0.0) + now - self._marked
        self._marked = now


@cache
def _log_event(phase: str) -> Any:
    return PETSc.Log.Event("pdle" + phase.title().replace(" ", ""))
