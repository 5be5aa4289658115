"""Models made from formulas: a beam, a Stokes flow, and heat and convection on the unit cube.

The last two are u' = Δu − c·∇u, with u = 0 on the boundary, by multilinear elements on a uniform
grid with N inner points along each axis. Two heaters and two sensors each cover a box. Every rank
assembles its own rows, and since all is a tensor product, the exact solution takes small
exponentials only.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from pdle.dense.arrays import Matrix
from pdle.equations.model import Model
from pdle.errors import InputError
from pdle.gallery import beam, flow
from pdle.gallery.kronecker import assembled
from pdle.parallel.block import Block, Wide
from pdle.parallel.collective import together
from pdle.parallel.layout import Layout
from pdle.parallel.memory import require_share
from pdle.parallel.startup import communicator

NAMES = tuple(f"{kind}{dimension}d" for kind in ("heat", "convection") for dimension in (1, 2, 3))
ALL_NAMES = (*NAMES, "beam", "stokes2d")
DEFAULT_POINTS = {1: 400, 2: 24, 3: 10}

# By axis: the speed, and the interval that each of the two heaters and sensors covers.
_SPEEDS = (40.0, 20.0, 10.0)
_HEATERS = (((0.1, 0.3), (0.55, 0.8)), ((0.15, 0.45), (0.5, 0.9)), ((0.2, 0.6), (0.4, 0.7)))
_SENSORS = (((0.7, 0.9), (0.3, 0.5)), ((0.2, 0.6), (0.65, 0.85)), ((0.5, 0.8), (0.1, 0.5)))


@dataclass(frozen=True)
class Axis:
    """The 1-D model along one axis. B and C have a column for each heater and sensor."""

    A: sp.csr_array
    M: sp.csr_array
    B: Matrix
    C: Matrix


def is_gallery_name(text: str) -> bool:
    """Tell whether `text` names a gallery model, such as "heat2d" or "heat2d:64"."""
    return text.partition(":")[0] in ALL_NAMES


def axes(text: str) -> list[Axis]:
    """Return the 1-D factors of a model: M = M₁ ⊗ M₂ and A = A₁ ⊗ M₂ + M₁ ⊗ A₂, and so on."""
    dimension, points = _parse(text)
    speeds = _SPEEDS if text.startswith("convection") else (0.0,) * 3
    return [_axis(points, axis, speeds[axis]) for axis in range(dimension)]


def build(text: str, comm: Any = None) -> Model:
    """Return the model that `text` names. Collective."""
    comm = communicator(comm)
    with together(comm):
        dimension, points = _parse(text)
    is_beam = text.startswith("beam")
    entries = 8 * 18 * beam.unknowns(points) if is_beam else 3**dimension * points**dimension
    needed = 100 * entries // comm.size
    require_share(comm, min(needed, 10**300), text, "take fewer points or more machines")
    if is_beam:
        return beam.build(points, comm)
    if text.startswith("stokes"):
        return flow.build(points, comm)
    parts, layout = axes(text), Layout.even(comm, points**dimension)
    masses = [axis.M for axis in parts]
    where = np.unravel_index(layout.numbers, (points,) * dimension)
    B = np.prod([axis.B[index] for axis, index in zip(parts, where, strict=True)], axis=0)
    C = np.prod([axis.C[index] for axis, index in zip(parts, where, strict=True)], axis=0)
    terms = [[*masses[:i], axis.A, *masses[i + 1 :]] for i, axis in enumerate(parts)]
    A, M = assembled(terms, layout), assembled([masses], layout)
    return Model(A, Block(B, layout), Wide(Block(C, layout)), M=M)


def _parse(text: str) -> tuple[int, int]:
    name, colon, points = text.partition(":")
    dimension, default = (
        (2, 4) if name == "beam" else (int(name[-2]), DEFAULT_POINTS[int(name[-2])])
    )
    if colon and not (points.isascii() and points.isdigit() and 0 < len(points.lstrip("0")) < 99):
        raise InputError(
            f'"{text}" needs the number of grid points along each axis after the colon, '
            f'as in "{name}:{default}"'
        )
    return dimension, int(points) if colon else default


def _axis(points: int, axis: int, speed: float) -> Axis:
    h = 1 / (points + 1)

    def tridiagonal(*stencil: float) -> sp.csr_array:
        return sp.diags_array(stencil, offsets=(-1, 0, 1), shape=(points, points), format="csr")

    def loads(intervals: tuple[tuple[float, float], ...]) -> Matrix:
        """Return the mean of each hat function over each interval."""
        low, high = np.transpose(intervals)
        nodes = np.arange(1, points + 1)[:, None]
        ends = np.clip([low / h - nodes, high / h - nodes], -1, 1)
        return np.diff(ends - ends * np.abs(ends) / 2, axis=0)[0] * h / (high - low)

    return Axis(
        A=tridiagonal(1 / h + speed / 2, -2 / h, 1 / h - speed / 2),
        M=tridiagonal(h / 6, 4 * h / 6, h / 6),
        B=loads(_HEATERS[axis]),
        C=loads(_SENSORS[axis]),
    )
