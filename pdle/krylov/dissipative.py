"""The error bound for any dissipative pencil, in the time domain. Nothing here communicates."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.linalg

from pdle.dense.arrays import EPS, Matrix, Vector, adjoint, frobenius, lengths
from pdle.dense.gramian import gramian_factor
from pdle.krylov.cells import INITIAL, ROUGH, SOURCE, SURE, Cells, Norms, table


class DissipativeBound:
    """‖e^{τF}‖ ≤ e^{ωτ}. The norms go inside the integrals, and are bounded cell by cell."""

    def __init__(self, cells: Cells, side: int) -> None:
        self._cells, self._side, self.omega = cells, side, cells.motions[side].unlocked
        self._own, self._other = cells.motions[side], cells.motions[-1 - side]
        self._within = np.exp(cells.growth * cells.widths)  # the most that ẑ grows in a cell
        initial = self._other.states[:, :, cells.equation.columns[INITIAL]]
        self._free = self._within * lengths(initial.reshape(len(initial), -1), 1)

    @cached_property
    def _exponentials(self) -> list[Matrix]:
        """The other side's e^{sⱼH}. Rough sketches do where nothing is to be proved."""
        is_proof = self._cells.is_bound and all(m.known.is_proved for m in self._cells.motions)
        return self._other.sketched(*(SURE if is_proof else ROUGH))

    @cached_property
    def _later(self) -> Matrix:
        """‖e^{sⱼH} ẑ(sᵢ)‖ of the other side."""
        source = self._other.states[:, :, self._cells.equation.columns[SOURCE]]
        return table(source.conj().swapaxes(1, 2), self._exponentials)

    def norms(self, residuals: list[Matrix]) -> list[Norms]:
        """Return ‖R Y(sᵢ) e^{sⱼHᴴ}‖, and by term the L² norm of R ẑ on each cell and ‖e₀‖."""
        cells, k, columns = self._cells, len(self._own.H), self._cells.equation.columns
        R, bounds = np.vstack(residuals)[:, :k], np.cumsum([len(rho) for rho in residuals])[:-1]
        rows = np.zeros((len(R), 2, len(cells.starts)))
        for term, part in enumerate(columns):
            for i, Z in enumerate(self._cell_factors(R, part)):
                rows[:, term, i] = lengths(Z, 1)
        return [
            [
                table(cells.products(self._side, rho, with_initial=False), self._exponentials),
                lengths(own_rows),
                np.array([frobenius(rho[:, k:][:, part]) for part in columns]),
            ]
            for rho, own_rows in zip(residuals, np.split(rows, bounds), strict=True)
        ]

    def first_order(self, norms: Norms) -> Matrix:
        """Return the shares of ‖Ξ Vᴴ‖."""
        cells, (products, r, _), shares = self._cells, norms, self._cells.no_shares()
        # Within cell i, R Y e^{τHᴴ} changes by at most ∫ ‖R ẑ‖ ds times the largest ‖e^{τH} ẑ‖.
        changes = (r[SOURCE] * np.sqrt(cells.widths) * self._within)[:, None] * self._later
        for m, a, b in cells.intervals:
            weights = cells.weights(a, b, self.omega) * self._within
            shares[m, SOURCE] = _by_finer_cell(weights * products) + (weights * changes).sum(axis=1)
            if b < np.inf:
                free = self._free[np.searchsorted(cells.ends, b)]
                shares[m, INITIAL] = self._pointwise(norms, a, b) * free
        return shares * np.linalg.norm(cells.equation.sides[-1 - self._side].gauged, 2)

    def motion_error(self, norms: Norms) -> Matrix:
        """Return the shares of (∫₀ᵗ ‖e‖² ds)^½, by Young's inequality, and for X0 of ‖e(t)‖."""
        cells, omega, (_, r, missed) = self._cells, self.omega, norms
        shares = cells.no_shares()
        for m, a, b in cells.intervals:
            left = np.where(cells.starts < b, b - cells.starts, 0.0)
            lasting = np.sqrt(_integral(2 * omega, left))
            pulse = np.sqrt(np.minimum(cells.widths, left)) * lasting
            shares[m, SOURCE] = r[SOURCE] * np.minimum(pulse, _integral(omega, left))
            shares[m, SOURCE, 0] += missed[SOURCE] * lasting[0]
            if b < np.inf:
                shares[m, INITIAL] = self._pointwise(norms, a, b)
        return shares

    def measured(self, filtered: dict[float, Matrix], both_ends: bool) -> Matrix:
        """Estimate the shares of ‖Ξ Vᴴ‖ from sketches of d (d − F)⁻¹ R, by offset d.

        An integrand that changes at the rate ν can excite the modes up to |λ| ≈ ν, in resonance if
        it oscillates. The filter weakens those by d/ν, which is made up for. Its derivative in τ,
        −R (H Y + C) e^{τHᴴ}, shows ν. Rounding errors add in squares.
        """
        cells, own, shares = self._cells, self._own, self._cells.no_shares()
        exponentials = self._other.sketched(*ROUGH, cells.equation.sides[-1 - self._side].lengths)
        spans, tables = np.minimum.outer(cells.widths, cells.widths), []

        def largest_in_cell(rho: Matrix) -> Matrix:
            samples = [cells.products(self._side, rho, with_initial=True)]
            samples += [cells.products_at_ends(self._side, rho)] if both_ends else []
            return np.max([table(products, exponentials) for products in samples], axis=0)

        for d, rho in filtered.items():
            R = rho[:, : len(own.H)]
            slope = np.hstack([R @ own.H if own.H.ndim == 2 else R * own.H, R @ own.beta])
            size, change = largest_in_cell(rho), largest_in_cell(slope)
            tables.append(np.maximum(size * np.maximum(1, 1 / (d * spans)), change / d))
            tables.append(size * (1 + own.fastest / d))  # no mode is weakened by more
        for m, a, b in cells.intervals:
            terms = cells.weights(a, b, self.omega) * np.min(tables, axis=0)
            shares[m, SOURCE] = _by_finer_cell(terms * (terms / (frobenius(terms) or 1)))
        return shares

    def _pointwise(self, norms: Norms, a: float, b: float) -> Vector:
        """Return the shares of ‖e(t)‖ ≤ ∫ e^{ω(t − s)} ‖R ẑ(s)‖ ds, for the columns of X0."""
        cells, omega, (_, r, missed) = self._cells, self.omega, norms
        pulses = r[INITIAL] * np.sqrt(_integral(2 * min(omega, 0), np.minimum(cells.widths, b)))
        pulses[0] += missed[INITIAL]
        ages = b - cells.starts if omega > 0 else (a - cells.ends).clip(0)
        return pulses * np.exp(omega * ages) * (cells.starts < b)

    def _cell_factors(self, R: Matrix, part: slice) -> Iterator[Matrix]:
        """Yield R Z for each cell, where Z Zᴴ = ∫ ẑ ẑᴴ ds. Z Zᴴ itself has half the digits."""
        if not (beta := self._own.beta[:, part]).size:
            return
        if not self._cells.is_bound:  # a sample will do to guide the poles
            yield from R @ self._own.states[:, :, part] * np.sqrt(self._cells.widths)[:, None, None]
            return
        matrices = self._own.H, *self._own.exponentials
        H, *exponentials = (X if X.ndim == 2 else np.diag(X) for X in matrices)
        widths = self._cells.widths
        Z = gramian_factor(H, beta, widths[0])
        yield R @ Z
        for i, E in enumerate(exponentials[1:], 1):
            if not E.any():
                return
            if i == 1:
                step = E  # over the width of the cell before
            Z = step @ Z
            if widths[i] > widths[i - 1]:
                Z, step = _compressed(np.hstack([Z, step @ Z]), self._own.known.locked), E
            yield R @ Z


def _compressed(Z: Matrix, locked: int) -> Matrix:
    """Return a factor of Z Zᴴ of its numerical rank. The `locked` rows keep their own digits."""
    units = lengths(Z, 1).clip(1e-300)
    units[locked:] = units[locked:].max(initial=0)
    T, order = scipy.linalg.qr(adjoint(Z) / units, mode="r", pivoting=True, check_finite=False)
    rank = max(np.count_nonzero(~(np.abs(T.diagonal()) < 4 * EPS)), 1)
    return units[:, None] * adjoint(T[:rank, np.argsort(order)])


def _integral(rate: float, spans: Vector) -> Vector:
    """Return ∫ e^{rate · s} ds from 0 to each of the spans."""
    return np.expm1(rate * spans) / rate if rate else spans


def _by_finer_cell(terms: Matrix) -> Vector:
    """Return the sums of the entries (i, j) by min(i, j), the time scale that they depend on."""
    return np.triu(terms).sum(axis=1) + np.tril(terms, -1).sum(axis=0)
