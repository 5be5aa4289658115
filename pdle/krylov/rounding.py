"""What rounding adds to the error of a projection. These are estimates, not bounds.

A computed residual is never smaller than ε‖F‖, and the bound would put all of that on the slowest
mode. It is rough, though, and dies out at once. So a residual at this level is not bounded but
measured: by the solves (σ − F)⁻¹ R that show how much of it outlasts the time 1/σ.
"""

import numpy as np

from pdle.dense.arrays import EPS, Matrix, Vector, adjoint, estimate_norm, frobenius, largest
from pdle.dense.arrays import lengths as column_lengths
from pdle.dense.doubling import Doubling, remembered
from pdle.dense.rounding import Jitter, jitter, rounding_error
from pdle.krylov.basis import KrylovBasis, Sketch
from pdle.krylov.bound import bound_for
from pdle.krylov.cells import Cells
from pdle.krylov.projected import ProjectedPencil

# The sketch of the residual that a unit vector owes to rounding, relative to ‖H‖. A sketch
# overstates about tenfold, and a column that has cancelled errs by ε over the drop tolerance.
LEAST_NOISE, MOST_NOISE = 10 * EPS, 1e3 * EPS

# Six probes show less than a third of a norm once in two hundred times.
SAFETY = 3.0
FILTER_WIDTH = 6
FILTER_SPACING = 7.0 * 7.0


def noise(pencil: ProjectedPencil, basis: KrylovBasis, residual: Matrix) -> tuple[Matrix, Matrix]:
    """Return a sketch of [R, e₀] in few rows, and one of rounding errors. Not collective."""
    rates = basis.roundoff[0].clip(largest(pencil.values))
    sizes, rng = np.r_[rates, column_lengths(pencil.beta)], np.random.default_rng(0)
    model = rng.standard_normal((4, len(sizes))) * (sizes / 2)
    U, _, has_low_rank = pencil.split(residual[:, : len(rates)], gap=30)
    if not has_low_rank or not basis.pencil.is_exact:
        return residual, MOST_NOISE * model
    # With exact solves, whatever R has beyond its rank is a sample of its rounding errors.
    leading = adjoint(U) @ residual
    sample = rng.standard_normal((4, len(U))) @ (residual - U @ leading) / 2
    hidden = np.sqrt(len(U) / (len(U) - len(leading)))  # some lie in the leading rows
    return np.vstack([leading, sample]), np.vstack([LEAST_NOISE * model, 2 * hidden * sample])


class Filters:
    """Sketches of d (origin + d − F)⁻¹ R in the 2-norm, by offset d and block. Collective."""

    def __init__(self, basis: KrylovBasis) -> None:
        self._basis = basis
        self._probes: dict[float, Matrix] = {}

    def sketches(self, origin: float, slowest: float) -> dict[float, Sketch]:
        """Return them by ascending offset, at some of the poles that are factorised already."""
        basis, pencil = self._basis, self._basis.pencil
        found: dict[float, Sketch] = {}
        ready = {*self._probes, *(z.real for z in pencil.shifts if not z.imag)}
        for shift in sorted(z for z in ready if z > origin + slowest / 2) or [origin + slowest]:
            if shift - origin >= FILTER_SPACING * max(found, default=0):
                if shift not in self._probes:
                    S = basis.layout.random(FILTER_WIDTH, seed=2) / np.sqrt(FILTER_WIDTH)
                    S = np.hstack([S * rows[:, None] for rows in basis.blocks] or [S])
                    self._probes[shift] = pencil.adjoint().solve([shift], [S], 1e-4)[0]
                found[shift - origin] = basis.probes((shift - origin) * self._probes[shift]).sketch(
                    basis
                )
        return found


def measured(cells: Cells, side: int, filtered: dict[float, Matrix], both_ends: bool) -> Matrix:
    """Return the shares of ‖Ξ Vᴴ‖, from the `filtered` residuals by offset. Not collective.

    Rounding errors are there from the start of a cell. Anything else needs its `both_ends`.
    """
    bound = bound_for(cells, side)
    return cells.intervals.relative(
        2 * SAFETY / len(cells.motions) * bound.measured(filtered, both_ends)
    )


def of_small_equation(
    cells: Cells, bases: list[KrylovBasis], locked: list[Sketch], tol: float
) -> Vector:
    """Return the errors of solving for Y and of forming V Y Vᴴ, by interval. Not collective.

    Doubling is repeated on a perturbed equation. The errors in the diagonal of H are part of
    that, since no real filter sees what they do to an oscillation. So are the `locked` rows of the
    residual, whose modes are in V.
    """
    equation, checks = cells.equation, cells.intervals.samples
    left, right = equation.left, equation.right

    def perturbed_flow(perturb: Jitter) -> Doubling:
        sides = [
            _perturbed_side(*of, perturb) for of in zip(equation.sides, bases, locked, strict=True)
        ]
        (H, beta), (K, gamma), is_lyapunov = sides[0], sides[-1], right is left
        C, D = equation.terms(beta, gamma)
        C, D = perturb(C, is_lyapunov), None if D is None else perturb(D, is_lyapunov)
        return Doubling(H, None if is_lyapunov else adjoint(K), C, D)

    def deviation(perturb: Jitter) -> Vector:
        other = perturbed_flow(perturb)
        at = remembered(other, other.D)
        changes = ((left.gauged, at(t) - cells.core(t), right.gauged) for t in checks)
        return _by_interval(cells, [estimate_norm([change]) for change in changes])

    sizes = np.outer(left.lengths, right.lengths)
    exponents = cells.growth * checks.clip(max=1e300)
    summands = [frobenius(cells.core(t) * sizes) for t in checks] * (8 + 2 * exponents)
    errors = EPS * _by_interval(cells, summands)
    if not any(basis.locked for basis in bases):
        if not isinstance(equation.flow, Doubling):
            return errors
        most = SAFETY * _sensitivity(cells, equation.flow, perturbed_flow(jitter(1)))
        if most.max() <= tol / 16:
            return errors + most
    return errors + rounding_error(deviation, tol, max(sizes.shape))


def _sensitivity(cells: Cells, flow: Doubling, other: Doubling) -> Vector:
    """Bound by interval, to first order, how far an `other` solution is, without computing it.

        ΔY(t) = e^{tH} ΔD e^{tKᴴ} + ∫₀ᵗ e^{τH} (ΔH Y + Y ΔKᴴ + ΔC)(t − τ) e^{τKᴴ} dτ

    A square of e^{τH} rounds by ε times its largest norm squared, so that factor enters once more.
    """
    dH, dK, dC, dD = (
        0.0 if X is None or Y is None else estimate_norm([(None, X - Y, None)])
        for X, Y in ((flow.A, other.A), (flow.B, other.B), (flow.C, other.C), (flow.D, other.D))
    )
    equation, gains = cells.equation, cells.motions[0].norms * cells.motions[-1].norms
    gains = gains * np.exp(2 * cells.growth * cells.widths)  # within a cell
    views = [estimate_norm([(None, side.gauged, None)]) for side in (equation.left, equation.right)]
    times = np.union1d(cells.starts, cells.intervals.samples)
    peaks = np.maximum.accumulate([frobenius(cells.core(t)) for t in times])
    errors = []
    for t in cells.intervals.samples:
        spans = (t - cells.starts).clip(0, cells.widths)
        source = (dH + (dK or dH)) * peaks[np.searchsorted(times, t)] + dC
        highest = largest(gains[cells.starts <= t])
        errors.append(views[0] * views[1] * highest * (highest * dD + source * (gains @ spans)))
    return _by_interval(cells, errors)


def of_drift(cells: Cells, side: int, gram: Matrix) -> Vector:
    """Return the errors ‖ΔV Y Wᴴ‖ by interval, from the `gram` of a side's ΔV. Not collective."""
    equation, own = cells.equation, cells.equation.sides[side]
    root = own.view_of(gram) * own.gauges.max(initial=1)
    left, right = (equation.left.gauged, root) if side else (root, equation.right.gauged)
    norms = [estimate_norm([(left, cells.core(t), right)]) for t in cells.intervals.samples]
    return 2 * SAFETY / len(equation.sides) * _by_interval(cells, norms)


def _by_interval(cells: Cells, errors: list[float]) -> Vector:
    """Return the relative errors by interval, from the errors at the checks before an overflow."""
    checks = cells.intervals.checks
    padded = np.r_[errors, np.zeros(len(checks) - len(errors))]
    return cells.intervals.relative(np.maximum(padded, np.r_[0, padded[:-1]] * (checks < np.inf)))


def perturbed(H: Matrix, basis: KrylovBasis, perturb: Jitter) -> Matrix:
    """Return H as another projection might have rounded it. Each entry is a sum of n sums."""
    summing = (4 + np.sqrt(basis.layout.n) / 2) * np.abs(H.diagonal())
    return H + 3 * (perturb(H) - H) + np.diag(EPS / 2 * (basis.roundoff[1] + summing))


def _perturbed_side(
    pencil: ProjectedPencil, basis: KrylovBasis, locked: Sketch, perturb: Jitter
) -> tuple[Matrix, Matrix]:
    """Return H and β with other rounding errors, and with the `locked` rows of the residual."""
    k, m = len(pencil.H), basis.locked
    rows = np.eye(k, m) if pencil.mix is None else adjoint(pencil.mix[:m])
    leak, missed = np.hsplit(SAFETY * rows @ pencil.residual(locked), [k])
    return perturbed(pencil.H, basis, perturb) + leak, pencil.beta + missed
