"""What a checkpoint stores: the stages of the methods, and the record of each.

A method calls `tracker.resume(STAGE)` once, and `tracker.offer(STAGE, state)` after each step.
The names of the stages and the keys of their records are the format, version 2. So a field that is
renamed keeps its `key`, and a new one has a default. A list comes back as an array, and a `Block`
in the even layout.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from pdle.dense.arrays import Matrix, Vector
from pdle.dense.collocation import Step
from pdle.dense.panels import IntegratorState, Mark, OutputInterval
from pdle.parallel.block import Block
from pdle.runtime.records import Tree, key

R = TypeVar("R")


@dataclass(frozen=True)
class Stage(Generic[R]):
    """A part of a solve, of which a checkpoint holds the last `record` that was saved."""

    name: str
    record: type[R]


# Projection


@dataclass(kw_only=True)
class Plan:
    """The solves (σM − A)⁻¹ (A V G − M V HG) that are to extend V, and what is known of F.

    V starts with so many `locked` columns, and with `modes` columns of eigenvectors in all. Where
    that is None, only the former are kept apart.
    """

    shifts: Vector = key("planned")
    G: list[Matrix] = key("G{}")
    HG: list[Matrix] = key("HG{}")
    locked: int
    growth: Vector
    unlocked: float
    modes: int | None = None


@dataclass(kw_only=True)
class KrylovSpace:
    """The basis V, and then the solves that are done. Without a `plan`, any V will do."""

    blocks: list[Block] = key("block{}")
    plan: Plan | None = key("*", Plan, None)


@dataclass(kw_only=True)
class Loop:
    """The dimension and the error of each iteration, and what the next extension aims at."""

    history: Matrix = key("errors")
    is_regraded: bool = key("regraded")
    inexact: float
    rtol: float
    urgency: Matrix
    target: int


@dataclass(kw_only=True)
class Estimation:
    """What the error estimator of the differential equation has learnt."""

    may_lock: bool = key("may lock")
    demand: float
    truncation: float
    steady_floor: float | None = None


@dataclass(kw_only=True)
class Projection:
    """The spaces, of which a Lyapunov equation has one. Files of pdle 0.1.0 give no more."""

    left: KrylovSpace = key("left_*", KrylovSpace)
    right: KrylovSpace | None = key("right_*", KrylovSpace, None)
    loop: Loop | None = key("*", Loop, None)
    estimation: Estimation | None = key("*", Estimation, None)


PROJECTION = Stage("projection", Projection)
ALGEBRAIC = Stage("algebraic", Projection)
RICCATI = Stage("riccati", Projection)


def term(number: int) -> Stage[Projection]:
    """Return the stage that projects one of the constant equations behind a varying source."""
    return Stage(f"term {number}", Projection)


# Interpolation


@dataclass(kw_only=True)
class NewtonBlocks:
    """One side's loads B, Newton basis Z and next load W, and the points that they are made for."""

    B: Block
    Z: Block
    W: Block
    R: float
    poles: Vector
    nodes: Vector
    delta: Vector
    theta: Vector


@dataclass(kw_only=True)
class Leja:
    """The sides, each with a row of `intervals` and of `loads`, and the weights of their columns.

    Another run might prove another interval, or factor the data in another way.
    """

    sides: list[NewtonBlocks] = key("side{}_*", NewtonBlocks)
    intervals: Matrix
    loads: Matrix
    c: Vector
    d: Vector


LEJA = Stage("leja", Leja)


# Results that are found once


@dataclass(kw_only=True)
class Abscissa:
    """What is known of the growth of e^{tF}."""

    rate: float
    abscissa: float
    is_proved: bool = key("proved")


def abscissa(side: str, floor: float, margin: float) -> Stage[Abscissa]:
    """Return the stage that examines a side of the equation for eigenvalues beyond a line."""
    return Stage(f"abscissa {side} {float(floor)} {float(margin)}", Abscissa)


@dataclass(kw_only=True)
class Attempt:
    """The largest error of a method that was tried."""

    error: float


def attempt(method: str) -> Stage[Attempt]:
    """Return the stage that tries a method before another."""
    return Stage(f"error of {method}", Attempt)


def whole(formula: str) -> Stage[Tree]:
    """Return the stage of a formula on whole matrices: a tree of `Series`, by what they are of."""
    return Stage(f"whole {formula}", dict)


@dataclass(kw_only=True)
class Series:
    """The values of one quantity at some times."""

    times: Sequence[float]
    values: Sequence[Any]


# ADI


@dataclass(kw_only=True)
class Iteration:
    """X ≈ Z S Zᴴ and its residual W S Wᴴ, each with its signs S."""

    Z: Block
    Z_signs: Vector = key("signs of Z")
    W: Block
    W_signs: Vector = key("signs of W")
    lost: float
    window: int
    steps: int


ADI = Stage("adi", Iteration)


# The columns on TS


@dataclass(kw_only=True)
class Transient:
    """z' = T z, z(0) = Z."""

    T: Matrix
    C: Matrix
    Z: Matrix
    S: Vector
    signs: Vector
    view: Matrix
    norms: Vector


@dataclass(kw_only=True)
class Integration:
    """A run of TS that has reached w(t) = z(t) − Z."""

    runs: int
    t: float
    w: Matrix
    cores: Matrix
    basis: Block
    errors: Vector
    certified: bool = False
    system: Transient = key("system", Transient)
    step_tol: float


INTEGRATION = Stage("integration", Integration)


# Time stepping


@dataclass(kw_only=True)
class Snapshots:
    """X at the requested times so far. A Lyapunov equation has no right basis."""

    left: Block
    right: Block | None = None
    cores: Matrix
    errors: Vector


@dataclass(kw_only=True)
class Controller:
    """The step-size controller of BDF."""

    h: float
    order: int
    settled: int
    failures: int
    tries: int


@dataclass(kw_only=True)
class Adaptivity:
    """The local tolerance of a run of BDF, and the values of the run before it."""

    controller: Controller = key("*", Controller)
    coarser: Snapshots = key("coarser_snapshot_*", Snapshots)
    local: float
    slack: float
    norms: Vector


@dataclass(kw_only=True)
class Multistep:
    """The last values L Dⱼ Lᴴ of BDF, newest first."""

    L: Block
    times: Vector
    cores: Matrix
    pruned_at: int
    snapshots: Snapshots = key("snapshot_*", Snapshots)
    adaptivity: Adaptivity | None = key("*", Adaptivity, None)
    free_rows: list[Block] = key("free rows {}")


BDF = Stage("bdf", Multistep)


@dataclass(kw_only=True)
class WholeSum:
    """The Taylor series on the whole matrix."""

    X: Matrix
    lost: float


@dataclass(kw_only=True)
class FactoredSum:
    """The Taylor series on factors: by side the stepped columns, and the basis of the integral."""

    weights: Vector
    core: Matrix
    dropped: float
    columns: list[Block] = key("columns{}")
    bases: list[Block] = key("basis{}")


@dataclass(kw_only=True)
class Taylor:
    """The Taylor series and its perturbed variants, which are all whole or all factored."""

    careful: int
    batch: int = key("leg")
    worst: float
    norm: float = key("rate")
    reach: float
    snapshots: Snapshots = key("snapshot_*", Snapshots)
    whole: list[WholeSum] = key("march{}_*", WholeSum)
    factored: list[FactoredSum] = key("march{}_*", FactoredSum)


TAYLOR = Stage("taylor", Taylor)


# Coefficients that vary


@dataclass(kw_only=True)
class Reached:
    """X at the time that the integrator has reached."""

    end: float
    X: Matrix
    drift: Matrix
    error: float
    panels: int


@dataclass(kw_only=True)
class Panels:
    """An `IntegratorState`. Each step and each mark is a row of two times and some matrices."""

    reached: Reached = key("reached", Reached)
    ends: Sequence[float]
    steps: Sequence[Vector]
    marks: Sequence[Vector]

    @classmethod
    def of(cls, state: IntegratorState) -> "Panels":
        """Pack a state."""
        return cls(
            reached=Reached(**state.reached._asdict()),
            ends=state.ends,
            steps=[_row(*ends, *S.Phi, *S.blind, S.forced) for ends, S in state.steps.items()],
            marks=[_row(mark.t, mark.h, *mark.Psi, mark.X) for mark in state.marks],
        )

    def unpacked(self, lyapunov: bool) -> IntegratorState:
        """Return the state again."""
        state = IntegratorState(OutputInterval(**vars(self.reached)), [*map(float, self.ends)])
        shape = self.reached.X.shape
        sides = [(n, n) for n in shape[: 1 if lyapunov else 2]]
        for row in self.steps:
            ends, (*parts, forced) = _parts(row, [*sides, *sides, shape])
            state.steps[ends] = Step(tuple(parts[: len(sides)]), forced, tuple(parts[len(sides) :]))
        for row in self.marks:
            (t, h), (*Psi, X) = _parts(row, [*sides, shape])
            state.marks.append(Mark(t, h, X, tuple(Psi)))
        return state


@dataclass(kw_only=True)
class TimeLoop:
    """The output intervals that are done, and the one in hand."""

    cores: Sequence[Matrix]
    drift: Matrix
    error: float
    panels: Panels | None = key("way", Panels, None)
    free_count: int = key("free")


@dataclass(kw_only=True)
class Transitions:
    """The transition-matrix theorem on the whole space."""

    errors: Sequence[float]
    tol: float
    loop: TimeLoop = key("*", TimeLoop)
    free_rows: list[Block] = key("free rows {}")


TRANSITIONS = Stage("transitions", Transitions)


@dataclass(kw_only=True)
class VaryingBasis:
    """The basis of one side, the sources seen, and the directions that it lacks."""

    V: Block
    sources: Block
    wanted: Block
    seeded: int


@dataclass(kw_only=True)
class Convergence:
    """The steps' share of the tolerance, and the dimension and the error of each iteration."""

    share: float
    history: Any = key("errors", default=())
    is_warm_started: bool = key("is_rehearsed")


@dataclass(kw_only=True)
class Residuals:
    """The errors at the times that are done, and the residuals of the panels since."""

    rows: Sequence[Any]
    residuals: Sequence[float]


@dataclass(kw_only=True)
class Approximation:
    """The solution of the projected equation before the bases last grew."""

    cores: Any
    scales: Vector
    stepping: Vector
    residual: Vector


@dataclass(kw_only=True)
class CommonSpace:
    """The transition-matrix theorem on one space for all times."""

    bases: list[VaryingBasis] = key("arm {}", VaryingBasis)
    convergence: Convergence = key("plan", Convergence)
    residuals: Residuals = key("tally", Residuals)
    last: Approximation | None = key("last", Approximation, None)
    estimate: float
    understatement: float = key("doubt")
    loop: TimeLoop = key("*", TimeLoop)
    free_rows: list[Block] = key("free rows {}")


COMMON_SPACE = Stage("common space", CommonSpace)


def _row(first: float, second: float, *matrices: Matrix) -> Vector:
    return np.concatenate([[first, second], *(X.ravel() for X in matrices)])


def _parts(row: Vector, shapes: list[Any]) -> tuple[tuple[float, float], list[Matrix]]:
    """Undo `_row`, for matrices of these shapes."""
    parts = np.split(row[2:], np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    matrices = [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
    return (float(row[0].real), float(row[1].real)), matrices


# Spectrum slicing


@dataclass(kw_only=True)
class Eigenpairs:
    """Those of the slices that are done, with a row of Uᴴ for each."""

    values: Vector
    UH: Block


def eigenpairs(trial: int, side: int) -> Stage[Eigenpairs]:
    """Return the stage that finds the eigenpairs of a side, for the result or a later trial."""
    return Stage(f"eigenpairs {trial} {side}", Eigenpairs)


@dataclass(kw_only=True)
class Compressed:
    """X = left · core · rightᴴ at each time. A Lyapunov equation has one basis."""

    left: Block
    right: Block | None = None
    cores: Matrix


COMPRESSED = Stage("compressed", Compressed)


@dataclass(kw_only=True)
class Distances:
    """How far another solution lies from the result, at each time."""

    norms: Vector


def trial(number: int) -> Stage[Distances]:
    """Return the stage that solves again, with other rounding errors."""
    return Stage(f"trial {number}", Distances)
