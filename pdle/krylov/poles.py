"""The next poles of a rational Krylov space, and the directions to apply them to.

The residual of the projected solve at λ is g(λ) = R (λ − H)⁻¹ β. A pole goes to each time scale at
which it matters, and is applied to the leading singular directions of g there.

Poles are real offsets from a line right of the spectrum, on a geometric lattice: a factorisation
costs as much as dozens of solves, so each serves step after step. An oscillation gets the pole of
its frequency. Complex poles would damp a band of oscillations no faster, column for column, and
they let rounding errors grow. Nothing here communicates.
"""

from typing import NamedTuple

import numpy as np

from pdle.dense.arrays import EPS, Matrix, Vector, adjoint, frobenius, lengths
from pdle.krylov.projected import ProjectedPencil

# The constants here decide how fast a space converges. The error bound does not rest on them.

SPACING = 8.0
"""The ratio of neighbouring poles."""

POLE, LEAST = 4.0, 32.0
"""The residual at the time s calls for the offset POLE / s, but for none below LEAST / horizon.

A pole σ weighs the motion by e^{−σs}, and what comes after the horizon is of no use.
"""

NEGLIGIBLE, PATIENCE = 1 / 30, 0.01
"""A direction is left out below the first share of `tol`, or the second of the worst one."""

SLIGHT = 1e-3
"""A time scale with less than this share of `tol` is not watched between estimates."""


class Band(NamedTuple):
    """The residual that g shows at the offset `point`, for one `term` of the data.

    `share` is its part of the error in units of `tol`. If that is rounding, `filtered` is the
    sketch of R to go by. If it is not, g may still be `lost` in rounding at the point.
    """

    point: complex
    term: int
    share: float
    lost: bool
    filtered: Matrix | None = None


def points_for(times: Vector, frequencies: Vector, horizon: float) -> Vector:
    """Return where to look at g, for a residual that has these frequencies at these times."""
    rates = np.maximum(POLE / times, LEAST / horizon)
    return rates + 1j * np.where(abs(frequencies) > rates, frequencies, rates)


def select(g: "Residual", bands: list[Band], unit: float, fastest: float) -> dict[float, Matrix]:
    """Return by offset the G whose residual R G a pole is to be applied to, most urgent first.

    `unit` is a point of the lattice. Beyond the `fastest` rate, all poles act alike.
    """
    bands = sorted(bands, key=lambda band: -band.share)
    if not (worst := bands[0].share) > 0:
        return {}
    threshold = min(max(NEGLIGIBLE, PATIENCE * worst), worst)
    served: dict[float, list[Band]] = {}
    for band in (band for band in bands if band.share >= threshold):
        # A residual moves on to higher frequencies as the space grows, so the pole lies ahead.
        offset = min(1.5 * abs(band.point.imag), max(fastest, unit))
        power = np.round(np.log(offset / unit) / np.log(SPACING))
        served.setdefault(float(unit * SPACING**power), []).append(band)
    return {pole: _directions(g, pole, group[:3], threshold) for pole, group in served.items()}


class Residual:
    """g, in the coordinates in which H is triangular. R and its rounding `noise` are sketches.

    `columns` are those of β, by term.
    """

    def __init__(
        self,
        pencil: ProjectedPencil,
        R: Matrix,
        noise: Matrix,
        origin: float,
        columns: tuple[slice, ...],
    ) -> None:
        R, noise = R[:, : len(pencil.H)], noise[:, : len(pencil.H)]
        self.pencil, self._origin, self._U = pencil, origin, pencil.schur_vectors
        beta = pencil.beta if self._U is None else adjoint(self._U) @ pencil.beta
        self._beta = [beta[:, part] for part in columns]
        self.R, (_, self.rows, self.has_low_rank) = R, pencil.split(R, gap=1e4)
        self._sketches = [X if self._U is None else X @ self._U for X in (R, noise)]

    def sizes(self, point: complex, term: int) -> list[float]:
        """Return the norms of one term of g at an offset, and of its rounding errors."""
        X = self.pencil.resolvent(self._origin + point, self._beta[term])
        return [frobenius(S @ X) for S in self._sketches]

    def states(self, band: Band) -> Matrix:
        """Return (λ − H)⁻¹ β."""
        X = self.pencil.resolvent(self._origin + band.point, self._beta[band.term])
        return X if self._U is None else self._U @ X

    def continuation(self, pole: float, X: Matrix) -> Matrix:
        """Return (σ − H)⁻¹ T for the shortest T that gives it the residual of X.

        V T continues rational Arnoldi, and with a poor T rounding errors grow from step to step.
        See Berljafa and Güttel, "The parallel rational Arnoldi algorithm", in their RKToolbox.
        """
        resolvent, shift = self.pencil.resolvent, self._origin + pole
        rows = self.rows if self._U is None else self.rows @ self._U
        T, triangle = np.linalg.qr(resolvent(shift, adjoint(rows), "C"))
        if not triangle.diagonal().all():  # the rate of a penalty row has swamped the others
            return X
        G = resolvent(shift, T @ np.linalg.solve(adjoint(triangle), self.rows @ X))
        G = G if self._U is None else self._U @ G
        return G if np.iscomplexobj(X) else G.real


def _directions(g: Residual, pole: float, group: list[Band], threshold: float) -> Matrix:
    """Return the combinations of (λ − H)⁻¹ β whose residuals matter, at most one for each state."""
    worst, filtered, parts = group[0].share, group[0].filtered, []
    if group[0].lost and g.has_low_rank:
        # Steps along g(λ) can solve for that one λ alone. It then shows no direction: take all.
        return g.continuation(pole, adjoint(g.rows))
    rho = g.R if filtered is None else filtered[:, : g.R.shape[1]]
    for band in group:
        X = g.states(band)
        X = X / frobenius(X)
        parts.append(X * (band.share / worst / (frobenius(rho @ X) or np.inf)))
    X = np.hstack(parts)
    X = np.hstack([X.real, X.imag]) if np.isrealobj(rho) else X
    _, sizes, right = np.linalg.svd(rho @ X, full_matrices=False)
    count = int((worst * sizes > max(threshold / 2, EPS * worst) * sizes[0]).sum())
    X = X @ adjoint(right[: np.clip(count, 1, g.pencil.beta.shape[1])])
    # R X is a small difference of large terms, and its rounding errors would stay in the space.
    # The continuation has the same residual without them, unless they are what matters.
    G = g.continuation(pole, X)
    is_same = lengths(rho @ (X - G)) < lengths(rho @ X) / 2
    return np.where(is_same | (g.has_low_rank and filtered is None), G, X)
