"""The projected equation, solved exactly in time. Nothing here communicates."""

from functools import cached_property

import numpy as np

from pdle.algebraic import poles
from pdle.algebraic.ritz import Ritz
from pdle.algebraic.survey import Survey
from pdle.dense.accuracy import promised_scales
from pdle.dense.arrays import EPS, Matrix, Vector, adjoint, estimate_norm, frobenius, largest, ratio
from pdle.dense.doubling import Doubling
from pdle.dense.modal import Modal, integral_of_exp
from pdle.dense.rounding import Jitter, rounding_error


class SmallEquation:
    """Y' = H Y + Y Kᴴ + C, Y(0) = D, where H and K come from `left` and `right`.

    The sides' states are the factors of the source and then of X0, with the diagonal cores
    `weights`. Y is examined on the `grid`, and its error at the `checked` times among those. See
    `promised_scales` for `floor` and `strict`.
    """

    def __init__(
        self,
        left: Ritz,
        right: Ritz,
        weights: tuple[Vector, Vector],
        grid: Vector,
        checked: Vector,
        strict: Vector,
        floor: float,
    ) -> None:
        self.left, self.right, self.weights = left, right, weights
        self.checked, self._strict, self._floor = checked, strict, floor
        self._grid = grid
        self._norms: dict[float, float] = {}
        C, D = self._terms(left.coordinates, right.coordinates)
        self.flow: Modal | Doubling
        if left.mix is not None and right.mix is not None:
            self.flow = Modal(left.values, right.values, C, D if weights[1].size else None)
        else:
            K = None if right is left else adjoint(right.H)
            self.flow = Doubling(left.H, K, C, D if weights[1].size else None)

    @cached_property
    def cores(self) -> dict[float, Matrix]:
        """Y on the grid, as far as it stays well within the range of double precision."""
        cores = {t: self.flow.at(t) for t in self._grid}
        return {t: Y for t, Y in cores.items() if largest(Y) < 1e300}

    @cached_property
    def overflows(self) -> Vector:
        """Whether Y is out of range, at each checked time."""
        return ~np.isin(self.checked, list(self.cores))

    @cached_property
    def scales(self) -> Vector:
        """What the error at each checked time is measured against."""
        norms = np.array([self._norm_at(t) for t in self.checked])
        return promised_scales(self.checked, norms, self._floor, self._strict)

    def norm(self, Y: Matrix) -> float:
        """Estimate the 2-norm of the X whose core is Y."""
        return estimate_norm([(self.left.view, Y, self.right.view)])

    def survey(self, own: Ritz, other: Ritz, slowest: float, fastest: float) -> Survey:
        """Return the survey of one side, for offsets from `slowest` to at least `fastest`."""
        mirrored = other.rate - other.values.conj()
        mirrored = mirrored + (slowest + EPS * other.noise + (-mirrored.real).clip(0))
        if own.rate + other.rate > 0:  # the growing mode need not be among the Ritz values yet
            mirrored = np.r_[mirrored, slowest]
        if self.weights[1].size and own is not other:
            # X0 sets off this side's own fast modes, whose residual only poles as fast remove.
            fastest = max(fastest, largest(own.values))
        offsets = poles.candidates(mirrored, fastest, np.isrealobj(self.flow.C))
        cores = [Y if own is self.left else adjoint(Y) for Y in self.cores.values()]
        grid = np.array(list(self.cores))
        return Survey(own, other, offsets, cores, grid, self.checked, self._exposure(grid))

    def data_error(self) -> Vector:
        """Return the error from what the spaces miss of the data, and from forming V Y Wᴴ."""
        left, right = self.left, self.right
        shadows = left.shadow @ left.coordinates, right.shadow @ right.coordinates
        parts = self._terms(left.missed, shadows[1]), self._terms(shadows[0], right.missed)
        missed = sum(
            ratio(frobenius(first) + frobenius(second), frobenius(term))
            for first, second, term in zip(*parts, self._terms(*shadows), strict=True)
        )
        lengths = np.outer(*(np.linalg.norm(side.view, axis=0) for side in (left, right)))
        summands = [
            frobenius(self.cores[t] * lengths) if t in self.cores else 0 for t in self.checked
        ]
        return missed + self._hidden(missed) + 8 * EPS * ratio(np.array(summands), self.scales)

    def _hidden(self, missed: float) -> Vector:
        """Return what becomes of an error in the data that falls on the longest-lived mode."""
        left, right = self.left, self.right
        grows = left.rate + right.rate > 0
        rate = left.rate + right.rate if grows else left.values.real.max() + right.values.real.max()
        source, initial = self.norm(self.flow.C), self._floor
        with np.errstate(all="ignore"):
            spans = np.array([integral_of_exp(np.array([rate]), t)[0] for t in self.checked])
            reach = np.nan_to_num(source * np.abs(spans)) + np.nan_to_num(
                initial * np.exp(rate * self.checked)
            )
            gain = np.where(self.scales > 0, ratio(reach, self.scales), 0)
        # X is a product, and in a Lyapunov equation the mode is as weak in the other factor.
        gain = gain if grows and right is not left else np.sqrt(gain)
        return gain * (2 * missed + 8 * EPS if grows else EPS)

    def change(self, old: "SmallEquation") -> Vector:
        """Return the distance to the solution on smaller spaces, at each checked time."""
        views = []
        for side, before in ((self.left, old.left), (self.right, old.right)):
            root = side.root[:, : len(before.H)]
            views.append(root if before.mix is None else root @ before.mix)
        return self._distance(old.flow, old.cores, *views)

    def rounding(self, tol: float) -> Vector:
        """Return the rounding error of the projection, and that of doubling.

        That of the eigenvectors in the modal form is in the residual already.
        """
        flow, views = self.flow, (self.left.view, self.right.view)
        if isinstance(flow, Modal):
            left, right = self.left, self.right
            C, D = self._terms(self._flooded(left, right), self._flooded(right, left))
            alpha, beta = flow.alpha + left.blur, flow.beta + right.blur
            blurred = Modal(alpha, beta, C, None if flow.D is None else D)
            return self._distance(blurred, {}, *views)

        def deviation(shake: Jitter) -> Vector:
            lyapunov = flow.B is None
            A = self._shaken(flow.A, self.left, shake)
            B = None if flow.B is None else self._shaken(flow.B, self.right, shake)
            D = None if flow.D is None else shake(flow.D, lyapunov)
            twin = Doubling(A, B, shake(flow.C, lyapunov), D)
            return self._distance(twin, {}, *views)

        return rounding_error(deviation, tol)

    def _norm_at(self, t: float) -> float:
        if t not in self._norms:
            self._norms[t] = self.norm(self.cores[t]) if t in self.cores else np.inf
        return self._norms[t]

    def _flooded(self, own: Ritz, other: Ritz) -> Matrix:
        """Return the coordinates of one side, with all that may have leaked into growing modes."""
        if own.rate + other.rate <= 0:
            return own.coordinates
        leaks = own.leaks(own.values + other.values.max() > 0, self.checked.max())
        return own.coordinates + leaks * np.sign(own.coordinates)

    @staticmethod
    def _shaken(H: Matrix, side: Ritz, shake: Jitter) -> Matrix:
        """Return H as another projection might have rounded it."""
        noise = shake(H) - H
        if side.rate > 0:
            # Entries that should be zero are noise, by which strong modes drive a weak one.
            lengths = np.linalg.norm(H, axis=1), np.linalg.norm(H, axis=0)
            typical = np.sqrt(np.outer(*lengths) / len(H))
            noise = noise + (shake(typical) - typical) / 2
        # An entry is a long sum of sums, and errs by more than a number that is rounded once.
        return H + 3 * noise + np.diag(side.blur / 2)

    def _terms(self, left: Matrix, right: Matrix) -> tuple[Matrix, Matrix]:
        """Return the source and X0, from a column on each side for each state."""
        source, initial = self.weights
        p = len(source)
        C = (left[:, :p] * source) @ adjoint(right[:, :p])
        return C, (left[:, p:] * initial) @ adjoint(right[:, p:])

    def _distance(
        self, flow: Modal | Doubling, known: dict[float, Matrix], left: Matrix, right: Matrix
    ) -> Vector:
        distances = np.zeros(len(self.checked))
        for m, t in enumerate(self.checked):
            if t in self.cores:
                other = (left, -(known[t] if t in known else flow.at(t)), right)
                distances[m] = estimate_norm(
                    [(self.left.view, self.cores[t], self.right.view), other]
                )
        return ratio(distances, self.scales)

    def _exposure(self, grid: Vector) -> Matrix:
        """Return how an error made at each grid time counts in the scale of each checked one."""
        rate = self.left.rate + self.right.rate
        with np.errstate(all="ignore"):
            growth = np.exp(rate * (self.checked - grid[:, None])) if rate > 0 else 1.0
            if rate > 0 or isinstance(self.flow, Doubling):
                norms = np.maximum.accumulate([max(self._norm_at(t), self._floor) for t in grid])
                shown = np.fmax(1, self.scales / norms[:, None])
                if self.right is self.left:
                    # Only the missing factor of the error may be in a mode that X does not show.
                    growth = np.fmin(growth, np.sqrt(growth * shown))
                if self.left.mix is None or self.right.mix is None:
                    # What X gains beyond a steady input, its errors are taken to gain too.
                    growth = np.fmax(growth, shown * grid[:, None] / self.checked)
            exposure = growth / self.scales * np.ones((len(grid), 1))
        return np.where(self.overflows | (self.scales == 0), 0.0, exposure)
