"""Where the error of a projection comes from, and how large it is. Nothing here communicates.

With F V = V H + R and X ≈ V Y Wᴴ, the error that the left space causes is Ξ Wᴴ, to first order:

    Ξ' = F Ξ + Ξ Kᴴ + R Y,    Ξ(0) = 0,

where K is the other side's H. A column of R Y that decays at the rate d of K thus leaves the error
(d − F)⁻¹ times itself. The survey sorts R Y by d with a resolvent of K. The largest parts name the
next poles and the directions to apply them to, and the solves that extend the space then measure
(d − F)⁻¹ on just those directions. A stalled iteration keeps its residual, and so shows.
"""

from dataclasses import dataclass

import numpy as np

from pdle.algebraic import poles
from pdle.algebraic.ritz import Ritz
from pdle.dense.arrays import Matrix, Vector, adjoint, frobenius, largest, lengths, ratio
from pdle.parallel.tracker import State

NEGLIGIBLE = 0.2
"""A direction is left out of a sweep if its error is below this share of the tolerance."""

PATIENCE = 0.02
"""It waits if it is below this share of the largest, for the others may take care of it."""


@dataclass(frozen=True)
class Sweep:
    """The next solves: for each pole, the residuals of V G times its `mixes`.

    `sizes` are the norms of those right-hand sides, as far as the sketch shows, and `error` is the
    largest that one of the solves is expected to remove.
    """

    poles: list[complex]
    G: Matrix
    HG: Matrix
    mixes: list[Matrix]
    sizes: list[Vector]
    error: float

    def state(self) -> State:
        """Return the sweep as arrays and numbers, for a checkpoint."""
        state = {"poles": np.array(self.poles), "G": self.G, "HG": self.HG, "error": self.error}
        state |= {f"mixes {i}": mix for i, mix in enumerate(self.mixes)}
        return state | {f"sizes {i}": sizes for i, sizes in enumerate(self.sizes)}

    @classmethod
    def restored(cls, state: State) -> "Sweep":
        """Return the sweep that has this `state`."""
        at = [complex(pole) for pole in state["poles"]]
        mixes, sizes = ([state[f"{key} {i}"] for i in range(len(at))] for key in ("mixes", "sizes"))
        return cls(at, state["G"], state["HG"], mixes, sizes, state["error"])


class Survey:
    """The error that the space of `own` causes, by candidate offset and by time.

    `cores[j]` is Y at `grid[j]`. An error of size 1 made then, if it does not decay, counts as
    `exposure[j, m]` at the m-th of the `checked` times.
    """

    def __init__(
        self,
        own: Ritz,
        other: Ritz,
        offsets: Vector,
        cores: list[Matrix],
        grid: Vector,
        checked: Vector,
        exposure: Matrix,
    ) -> None:
        self.own, self.offsets = own, offsets
        self._filters = [
            _tamed(K, d, other) for K, d in zip(other.filters(offsets), offsets, strict=True)
        ]
        units = np.array([largest(Y) or 1.0 for Y in cores])
        self._cores, self._units = cores, units
        probes = np.vstack([own.defect, own.shadow])
        sketches = np.stack([probes @ Y / unit for Y, unit in zip(cores, units, strict=True)])
        self._residuals, states = np.split(sketches, 2, axis=1)
        self._scores, self._noise = (
            self._filtered(self._residuals),
            own.noise * self._filtered(states),
        )
        with np.errstate(all="ignore"):
            rates, lag = offsets.real[:, None, None], checked - grid[:, None]
            lag[grid[:, None] == checked] = 0
            lasting = np.where(lag >= 0, np.exp(-rates * lag / 4), 0)
            self._spans = np.minimum(1, rates[:, 0] * grid)
            weights = self._spans[:, :, None] * lasting * (units[:, None] * exposure)
            # A hidden mode may grow past all range. An error of 1e100 says enough.
            most = 1e100 / np.fmax(self._scores, self._noise)[:, :, None]
        self._weights = np.nan_to_num(np.minimum(np.nan_to_num(weights), most))

    def errors(self, gains: Vector | float, noise: float = 0.0) -> Vector:
        """Return the estimate at each checked time, less `noise` times the residual's rounding.

        `gains` are ‖Re d (d − F)⁻¹ r‖ / ‖r‖ by offset d, which is at most 1 if F is dissipative.
        """
        scores = (self._scores - noise * self._noise).clip(0)
        by_offset = (scores[:, :, None] * self._weights).max(axis=1)
        return 3 * lengths(np.reshape(gains, (-1, 1)) * by_offset)

    def gains(self, responses: dict[complex, float]) -> Vector:
        """Return the gain at each offset, from the `responses` ‖(σ − F)⁻¹ r‖ / ‖r‖ at the poles."""
        if not responses:
            return np.ones(len(self.offsets))
        at, measured = np.array(list(responses)), np.array(list(responses.values()))
        distances = poles.distance(self.offsets[:, None], at)
        nearest = distances.argmin(axis=1)
        gains = np.maximum(self.offsets.real, at[nearest].real) * measured[nearest]
        limit = 1 if self.own.mix is None else np.maximum(1, at[nearest].real * measured[nearest])
        reach = poles.REACH if self.own.mix is None else poles.LONG_REACH
        return np.where(distances.min(axis=1) <= reach, gains.clip(max=limit), 1.0)

    def sweep(self, known: list[complex], gains: Vector, tol: float, rank: int) -> Sweep | None:
        """Return the poles and up to `rank` directions for each, or None if there is no residual.

        With `tol` = 0, no direction is left out or made to wait.
        """
        weights, hermitian = self._urgency(gains), self.own.mix is not None
        errors = 2 * (self._scores * weights).max(axis=1)
        reach = poles.REACH
        if hermitian and tol:
            reach = poles.SHORT_REACH if rank > 3 else poles.LONG_REACH
        level = (gains * errors).max()
        # Only in a Hermitian pencil are these errors sure enough to leave any out for good.
        negligible = NEGLIGIBLE * (tol if hermitian else min(tol, level / 10))
        served = poles.assign(
            self.offsets, errors, known, negligible, max(16, len(self.own.H) // 8), reach
        )
        threshold = max(negligible, PATIENCE * level) if tol else 0.0
        level = max(level, tol)
        found = {}
        for pole, offsets in served.items():
            wanted, mixes = self._directions(pole, offsets[:2], weights)
            sizes = lengths(wanted)
            if (
                count := np.clip((2 * gains[offsets].max() * sizes > threshold).sum(), 1, rank)
                * sizes.any()
            ):
                found[pole] = wanted[:, :count], mixes[:, :, :count], sizes[:count]
        if not found:
            return None
        all_wanted, all_mixes, all_sizes = map(list, zip(*found.values(), strict=True))
        near_rounding = tol and (self._noise * weights).max() > level / 10
        clean = None if near_rounding else self._clean(all_wanted, rank, bool(tol))
        G, shares = clean or self._literal(all_mixes)
        plain = self.own.plain
        return Sweep(list(found), plain(G), plain(self.own.H @ G), shares, all_sizes, level)

    def _directions(
        self, pole: complex, offsets: list[int], weights: Matrix
    ) -> tuple[Matrix, Matrix]:
        """Return the sketched residuals that a pole could remove, orthogonal and largest first.

        The second result holds, for each time, the combinations of Y's columns that cause them.
        """
        filters = np.concatenate([weights[d][:, None, None] * self._filters[d] for d in offsets], 2)
        if not pole.imag and np.isrealobj(self._residuals) and np.iscomplexobj(filters):
            filters = np.concatenate([filters.real, filters.imag], axis=2)
        U, sizes, directions = np.linalg.svd(np.hstack(self._residuals @ filters), False)
        count = max((sizes > 1e-12 * sizes[0]).sum(), 1)
        mixes = filters @ adjoint(directions[:count]).reshape(len(filters), -1, count)
        return U[:, :count] * sizes[:count], mixes

    def _urgency(self, gains: Vector) -> Matrix:
        """Return how much the residual counts when poles are chosen, by offset and by time.

        An early residual lasts by its slow part, but it takes the poles of its own time to remove
        it. So each time's own largest error is made as urgent as the one that lasts longest.
        """
        weights, scores = self._weights.max(axis=2), gains[:, None] * self._scores
        lasting = ratio((scores * weights).max(axis=0), (scores * self._spans).max(axis=0))
        return np.maximum(weights, self._spans * lasting)

    def _clean(
        self, wanted: list[Matrix], rank: int, exact: bool
    ) -> tuple[Matrix, list[Matrix]] | None:
        """Return the shortest G whose residuals combine to those `wanted`, and the combinations.

        In exact arithmetic the residual of a rational Krylov space has the `rank` of its first
        block, so a few columns serve all poles. They also have the least cancellation: rounding
        noise in a right-hand side would stay in the space. The result is None if the sketch shows
        no such rank or, where that must be `exact`, if it leaves out much of what is wanted.
        """
        U, values, directions = np.linalg.svd(self.own.defect, full_matrices=False)
        count = max((values[:rank] > 1e-13 * values[0]).sum(), (values > 1e-6 * values[0]).sum())
        shares = [adjoint(U[:, :count]) @ R for R in wanted]
        misses = (frobenius(S) < 0.9 * frobenius(R) for S, R in zip(shares, wanted, strict=True))
        if count > len(U) - 4 or not count or (exact and any(misses)):
            return None
        return adjoint(directions[:count]) / values[:count], shares

    def _literal(self, mixes: list[Matrix]) -> tuple[Matrix, list[Matrix]]:
        """Return the very columns of Y whose residuals are wanted, with their rounding errors."""
        by_time = np.concatenate(mixes, axis=2) / self._units[:, None, None]
        G = np.sum([Y @ X for Y, X in zip(self._cores, by_time, strict=True)], axis=0)
        shares = np.hsplit(np.eye(G.shape[1]), np.cumsum([X.shape[2] for X in mixes])[:-1])
        return G, shares

    def _filtered(self, sketches: Matrix) -> Matrix:
        """Return the norm of each time's sketch after each offset's filter."""
        stacked = sketches.reshape(-1, sketches.shape[2])
        parts = [(stacked @ K).reshape(len(sketches), -1) for K in self._filters]
        return lengths(np.array(parts), axis=2)


def _tamed(K: Matrix, offset: complex, side: Ritz) -> Matrix:
    """Return a filter, scaled down to the size that it could have if the side were normal.

    Far from normal, a resolvent counts all the growth that is to come, also past the last time.
    The growth that does happen enters by the exposure, and by comparing nested spaces.
    """
    if side.mix is not None:
        return K
    return K / max(1.0, offset.real * frobenius(K) / frobenius(side.shadow))
