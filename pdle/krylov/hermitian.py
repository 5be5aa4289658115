"""The error bound for a Hermitian pencil, by Laplace transforms. Nothing here communicates."""

import numpy as np

from pdle.dense.arrays import Matrix, Vector, adjoint, frobenius, lengths
from pdle.krylov.cells import INITIAL, SOURCE, Cells, Norms


class HermitianBound:
    """The spectrum lies on (−∞, ω]. The norms go inside the inverse Laplace transforms.

    That keeps the cancellation of a residual that oscillates in time, which no real mode can
    follow. With H = diag(θ) and g(λ) = R (λ − H)⁻¹ β + e₀, the transforms are

        ê(λ) = (λ − F)⁻¹ g(λ),    Ξ̂(μ) eⱼ = (μ − θⱼ − F)⁻¹ g(μ − θⱼ) βⱼᴴ / μ.

    The times near 1/α share a contour, which crosses the real axis α right of all singularities.
    For t = ∞, α is zero.
    """

    # The contours are hyperbolas that open to the left with this slope. In the variable of the
    # trapezoidal rule the singularities are then over 1 away, and a step of 1 errs by e^{−2π}.
    SLOPE = 0.4

    def __init__(self, cells: Cells, side: int) -> None:
        self._cells, self.omega = cells, cells.motions[side].unlocked
        self._own, self._other = cells.motions[side], cells.motions[-1 - side]
        pencil = cells.equation.sides[-1 - side]
        self._lengths = pencil.lengths * np.linalg.norm(pencil.view / pencil.lengths, 2)
        self._intervals: dict[float, list[tuple[int, float, float]]] = {}
        for m, a, b in cells.intervals:
            if b:
                alpha = float(4.0 ** np.round(np.log2(2 / b) / 2)) if b < np.inf else 0.0
                self._intervals.setdefault(alpha, []).append((m, a, b))

    def norms(self, residuals: list[Matrix]) -> list[Norms]:
        """Return for each α the norms of the columns of μ R Ŷ(μ), and then by term those of g."""
        own, other, equation = self._own, self._other, self._cells.equation
        R, missed = np.hsplit(np.vstack(residuals), [len(own.H)])
        bounds, rates = np.cumsum([len(rho) for rho in residuals])[:-1], own.H[:, None] + other.H
        data = np.vstack([own.beta, missed])
        C, D = (
            (data[:, part] * signs) @ adjoint(other.beta[:, part])
            for part, signs in zip(equation.columns, equation.signs, strict=True)
        )
        found: list[Norms] = [[] for _ in residuals]
        for alpha in self._intervals:
            products = []
            for mu in self._contour(alpha)[0]:
                Y, RY = np.vsplit(C + mu * D if equation.signs[INITIAL].size else C, [len(rates)])
                products.append(RY + _real_times(R, Y / (mu - rates)))
            g = R @ (own.beta / (self._line(alpha)[0][:, None] - own.H)[:, :, None]) + missed
            rows = zip(np.split(np.array(products), bounds, 1), np.split(g, bounds, 1), strict=True)
            for norms, (RY, own_g) in zip(found, rows, strict=True):
                by_term = [lengths(lengths(own_g[:, :, part], 2), 1) for part in equation.columns]
                norms += [lengths(RY, 1), np.array(by_term)]
        return found

    def first_order(self, norms: Norms) -> Matrix:
        """Return the shares of ‖Ξ(t) Vᴴ‖ ≤ ∫ |e^{μt}| ‖Ξ̂(μ) Vᴴ‖ |dμ| / 2π."""
        shares = self._cells.no_shares()
        terms = np.array([[signs.size > 0] for signs in self._cells.equation.signs])
        terms = terms / terms.sum()  # Y does not tell the source from X0
        for (alpha, intervals), products in zip(self._intervals.items(), norms[::2], strict=True):
            mu, weights = self._contour(alpha)
            gaps = mu[:, None] - self._other.H - self.omega
            columns = products / np.hypot(gaps.real.clip(0), gaps.imag) * self._lengths
            columns *= columns / lengths(columns, 1)[:, None].clip(1e-300)  # they add in squares
            for m, a, b in intervals:
                factors = np.exp(np.maximum(a * mu.real, b * mu.real)) if alpha else 1.0
                shares[m] = terms * self._by_cell(gaps, (weights * factors)[:, None] * columns)
        return shares

    def motion_error(self, norms: Norms) -> Matrix:
        """Return the shares of (∫₀ᵗ ‖e‖² ds)^½, by Plancherel's theorem, and for X0 of ‖e(t)‖."""
        shares = self._cells.no_shares()
        for (alpha, intervals), g in zip(self._intervals.items(), norms[1::2], strict=True):
            points, weights = self._line(alpha)
            gaps = np.abs(points - self.omega)
            mean = g[SOURCE] / gaps * np.sqrt(weights)
            terms = (
                mean * (mean / (frobenius(mean) or 1)),
                g[INITIAL] * (weights / gaps) * (alpha > 0),
            )
            by_cell = np.array([self._by_cell(gaps, X) for X in terms])
            for m, _, b in intervals:
                shares[m] = by_cell * (np.exp(points[0].real * b) if alpha else 1.0)
        return shares

    def measured(self, filtered: dict[float, Matrix], both_ends: bool) -> Matrix:
        """Estimate the shares of ‖Ξ Vᴴ‖ from sketches of d (d − F)⁻¹ R, by offset d.

        ‖(λ − F)⁻¹ r‖ is at most about ‖d (d − F)⁻¹ r‖ / min(d, |λ|), whichever d is taken. No
        filter weakens a mode by more than it does the fastest. A transform holds all times, so
        `both_ends` changes nothing.
        """
        found, least = self.norms(list(filtered.values())), []
        for i, alpha in enumerate(self._intervals):
            gaps = np.abs(self._contour(alpha)[0][:, None] - self._other.H - self.omega)
            gaps = gaps.clip(max=2 * self._own.fastest)
            pairs = zip(filtered, found, strict=True)
            least += 2 * [np.min([X[2 * i] * np.maximum(1, gaps / d) for d, X in pairs], axis=0)]
        return self.first_order(least)

    def _contour(self, alpha: float) -> tuple[Vector, Vector]:
        """Return nodes μ and weights for ∫ |dμ| / 2π|μ|, out to where e^{μt} is below ε."""
        if not alpha:
            return np.zeros(1), np.ones(1)
        u, weight = self._steps(6)
        mu = alpha * (1 + 1j * np.sinh(u) - self.SLOPE * (np.cosh(u) - 1)) + 2 * self._cells.growth
        return mu, weight * alpha / np.abs(mu) * np.hypot(np.cosh(u), self.SLOPE * np.sinh(u))

    def _line(self, alpha: float) -> tuple[Vector, Vector]:
        """Return nodes λ and weights for ∫ |dλ| / 2π on a vertical line, to far beyond ‖F‖."""
        width = alpha / 2 or -self.omega
        u, weight = self._steps(np.log(1 + 1 / (width * self._cells.widths[0])) + 5)
        points = self._cells.growth + alpha / 2 + 1j * width * np.sinh(u)
        return points, weight * width * np.cosh(u)

    def _steps(self, reach: float) -> tuple[Vector, float]:
        u = np.arange(0.5, reach)
        is_real = np.isrealobj(self._own.beta) and np.isrealobj(self._other.beta)
        return (u, 1 / np.pi) if is_real else (np.r_[-u, u], 1 / (2 * np.pi))

    def _by_cell(self, rates: Matrix, shares: Matrix) -> Vector:
        ends = self._cells.ends
        places = np.searchsorted(ends, 1 / np.abs(rates).ravel()).clip(max=len(ends) - 1)
        return np.bincount(places, shares.ravel(), len(ends))


def _real_times(R: Matrix, Y: Matrix) -> Matrix:
    """Return R Y, without the complex copy of a real R that would double the work."""
    return (R @ Y.view(float)).view(Y.dtype) if np.isrealobj(R) else R @ Y
