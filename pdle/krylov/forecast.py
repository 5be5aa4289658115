"""The error between two estimates, forecast from the residual g(λ) at a few points.

An estimate costs more than a round of solves. It leaves each time scale's share of the error, and
that share is taken to fall as ‖g‖ does at the time scale's point. Nothing here communicates.
"""

from typing import NamedTuple

import numpy as np

from pdle.dense.arrays import Matrix, Vector
from pdle.krylov.poles import Band, Residual

BOTH_TERMS = 2
"""Beside the source, 0, and X0, 1, this stands for all columns of β."""


class Places(NamedTuple):
    """The side, the term of the data and the offset λ of each place at which g is watched."""

    sides: Vector
    terms: Vector
    points: Vector

    def sizes(self, g: list[Residual]) -> Matrix:
        """Return ‖g‖ at each place, and below that the norm of its rounding errors."""
        found = [g[side].sizes(point, term) for side, term, point in zip(*self, strict=True)]
        return np.reshape(found, (-1, 2)).T


class Forecast(NamedTuple):
    """The error is Σ `weights` · ‖g‖ over the `places`, in units of `tol`.

    Where g `stood_out` from rounding at the last estimate, its return to that level is an end.
    """

    places: Places
    weights: Vector
    stood_out: Vector

    @classmethod
    def fit(cls, places: Places, sizes: Matrix, shares: Vector) -> "Forecast":
        """Return the forecast that gives these `shares` while g has these `sizes`."""
        return cls(places, np.nan_to_num(shares / sizes[0], posinf=0), _stand_out(sizes))

    @classmethod
    def of(cls, table: Matrix) -> "Forecast":
        """Return the forecast that has this `table`."""
        sides, terms, x, y, weights, stood_out = table.T
        return cls(Places(sides.astype(int), terms.astype(int), x + 1j * y), weights, stood_out > 0)

    @property
    def table(self) -> Matrix:
        """A row for each place, as checkpoints store it."""
        sides, terms, points = self.places
        return np.c_[sides, terms, points.real, points.imag, self.weights, self.stood_out]

    def bands(self, side: int, sizes: Matrix, filtered: list[Matrix] | None) -> list[Band]:
        """Return the places of one side where g has these `sizes`, for the choice of its poles."""
        (sides, terms, points), shares = self.places, self.weights * sizes[0]
        is_lost = ~(self.stood_out | _stand_out(sizes))
        return [
            Band(points[i], terms[i], shares[i], is_lost[i], filtered[i] if filtered else None)
            for i in np.flatnonzero(sides == side)
        ]

    def error(self, sizes: Matrix) -> float:
        """Return the error where g has these `sizes`."""
        norms, noises = sizes
        return float(self.weights @ (norms - self.stood_out * noises).clip(0))


def _stand_out(sizes: Matrix) -> Vector:
    return sizes[0] > 10 * sizes[1]
