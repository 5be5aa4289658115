"""The modes that outlast the others, found by SLEPc whether or not the data excite them.

For a line Re λ = a and poles a + dⱼ, the product of Cayley transforms

    T = ∏ⱼ (I − 2dⱼ (a + dⱼ − F)⁻¹)    has the eigenvalues    μ = ∏ⱼ (a − dⱼ − λ) / (a + dⱼ − λ),

so |μ| > 1 just where Re λ > a, at any frequency. With the dⱼ spread over all rates, the well damped
modes have a small μ, and the others are the dominant ones of T. Everything here is collective.
"""

from contextlib import ExitStack, suppress
from typing import Any

import numpy as np

from pdle.dense.arrays import EPS, Matrix, Vector, frobenius, largest, norm_bound
from pdle.dense.doubling import Exponential
from pdle.errors import ConvergenceError, Error
from pdle.krylov.subspace import Subspace
from pdle.parallel.collective import decide
from pdle.parallel.startup import PETSc, petsc_is_complex, slepc
from pdle.pencils.factorization import interleaved
from pdle.pencils.pencil import InnerProduct, Pencil

MOST_POLES = 12
"""As many as the iterative solver keeps preconditioners for."""

DAMPED = 0.85
"""Poles a decade apart leave a mode among them below this |μ| if its damping ratio is over 0.12."""

MOST_MODES, CROWD = 32, 400
"""So many modes can be locked, and so many searched for one that grows."""

ARNOLDI_STEPS = 64
"""Enough for the damped modes to fade, and for some dozens of others to converge."""

NOT_ROUND = np.pi / 3
"""Times and rates are often round numbers. This factor keeps a shift off such eigenvalues."""

ON_AN_EIGENVALUE = (
    "the search for growing modes has met a singular matrix; ask for a slightly different last time"
)


class Cayley:
    """T for a `line`, with poles from `slowest` on. Vectors are held in balanced `units`."""

    def __init__(self, pencil: Pencil, line: float, slowest: float) -> None:
        self._pencil, self._layout, self._line = pencil, pencil.layout, line
        self.units = pencil.units[:, None]
        fastest = max(pencil.rate_in(pencil.units), 2 * slowest)
        count = min(int(np.log10(fastest / slowest)) + 2, MOST_POLES)
        self._offsets = (NOT_ROUND * np.geomspace(slowest, fastest, count)).tolist()

    def __matmul__(self, X: Matrix) -> Matrix:
        X = self._pencil.consistent(X * self.units)
        for d in self._offsets:
            X = X - 2 * d * self._pencil.resolvent(self._line + d, X)
        return X / self.units

    def abscissa(self, radius: float) -> float:
        """Return a line left of which all modes with |μ| ≤ radius < 1 lie.

        At the distance δ from the line, |μ| is least on the real axis, and there ≥ 1 − 2δ Σ 1/dⱼ.
        """
        return self._line - (1 - radius) / (2 * sum(1 / d for d in self._offsets))

    def radius(self, found: Matrix | None = None) -> float:
        """Return about the largest |μ| but for the orthonormal, invariant `found`, from above."""
        found = np.zeros((self._layout.count, 0)) if found is None else found
        return self._krylov_schur(found, wanted=1, tol=1e-2)[0]

    def dominant(self) -> tuple[Matrix, float]:
        """Return an invariant subspace of the modes with a large |μ|, and the radius of the rest.

        Each round starts from a new vector, which finds a multiple eigenvalue once more.
        """
        modes = Subspace(self._layout, self._pencil.dtype)
        while (radius := self.radius(modes.V)) > DAMPED and modes.dimension < MOST_MODES:
            _, vectors = self._krylov_schur(modes.V, wanted=MOST_MODES // 2, tol=1e-12)
            if not modes.extend(vectors, 1e-6):
                break
        return modes.V, radius

    def crowded(self) -> Matrix:
        """Return an invariant subspace of undamped modes, where `dominant` finds too many.

        They lie along the unit circle, and Arnoldi needs more steps than there are of them.
        """
        modes = Subspace(self._layout, self._pencil.dtype)
        modes.extend(self._krylov_schur(modes.V, CROWD, tol=1e-10, restarts=1)[1], 1e-6)
        return modes.V

    def leading_pair(self, found: Matrix) -> tuple[complex, Matrix] | None:
        """Return a rough eigenpair of F beside `found` whose |μ| is large, if any converges."""
        vectors = self._krylov_schur(found, wanted=1, tol=1e-2)[1]
        if not vectors.shape[1]:
            return None
        x = vectors[:, :1] + 1j * vectors[:, 1:2]
        return self.eigenvalues(x / self._layout.norms(x)).item(), x * self.units

    def purified(self, Q: Matrix, radius: float, factor: float) -> Matrix:
        """Return the invariant subspace Q with the modes within `radius` reduced by a `factor`."""
        for _ in range(int(np.log(factor) / np.log(np.clip(radius, 1e-3, DAMPED))) + 1):
            image = Subspace(self._layout, Q.dtype)
            image.extend(self @ Q, 0.0)
            Q = image.V
        return Q * self.units

    def amplification(self, inner: InnerProduct, horizon: float) -> float:
        """Estimate the largest ‖e^{τF}‖ e^{−aτ} up to the horizon, by Arnoldi's method for T.

        It starts at random, and ends once the powers of T have damped every mode, or its own
        polynomial has cancelled them. T is to F what a time step is, so the norms of its powers
        tell, but they know no horizon. The projection of F does, but may be unstable by chance.
        """
        layout, hessenberg = self._layout, np.zeros((ARNOLDI_STEPS + 1,) * 2, self._pencil.dtype)
        space = Subspace(layout, self._pencil.dtype, inner.weight)
        space.extend(layout.random(1, seed=9) / inner.scales[:, None], 0.0)
        power, rest = np.eye(ARNOLDI_STEPS + 1)[0] * np.sqrt(layout.n), 1.0
        for j in range(1, ARNOLDI_STEPS + 1):
            x = self @ (space.V[:, -1:] / self.units) * self.units
            space.extend(x, 1e-14)
            hessenberg[: space.dimension, j - 1] = layout.inner(space.V, inner.weight(x))[:, 0]
            power, rest = hessenberg @ power, rest * abs(hessenberg[j, j - 1])
            if layout.all(frobenius(power) < 1e-2 or rest < EPS**1.5):
                break
        if (
            most := decide(layout.comm, _largest_power, hessenberg[:j, :j])
        ) < 2 or horizon == np.inf:
            return most
        H = layout.inner(space.V, inner.of_load(self._pencil.apply_A(space.V)))
        shifted = (H - self._line * np.eye(len(H))) * horizon
        return min(most, decide(layout.comm, _largest_exponential, shifted))

    def eigenvalues(self, Q: Matrix) -> Vector:
        """Return the eigenvalues of F on an invariant subspace."""
        image = self._pencil.lift(self._pencil.apply_A(Q * self.units)) / self.units
        return decide(self._layout.comm, np.linalg.eigvals, self._layout.inner(Q, image))

    def _krylov_schur(
        self, found: Matrix, wanted: int, tol: float, restarts: int = 6
    ) -> tuple[float, Matrix]:
        """Return the radius beside `found`, and the vectors that converge and are not damped."""
        SLEPc, layout, shell = slepc(), self._layout, _Shell(self, found, self._pencil)
        sizes = (layout.count * shell.parts, layout.n * shell.parts)
        ritz: list[tuple[Vector, Vector]] = []  # the values and relative errors after each restart

        def is_done(eps: Any, done: int, most: int, converged: int, wanted: int) -> int:
            is_damped = ritz and (np.abs(ritz[-1][0][converged:]) < DAMPED / 1.1).all()
            return int(done >= most or converged >= wanted or bool(is_damped))

        with ExitStack() as cleanup:
            T = PETSc.Mat().createPython((sizes, sizes), shell, comm=layout.comm)
            eps, (x, y) = SLEPc.EPS().create(layout.comm), T.createVecs()
            for created in (T, eps, x, y):
                cleanup.callback(created.destroy)
            eps.setOptionsPrefix(f"{self._pencil.prefix}modes_")
            eps.setOperators(T)
            eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
            eps.setDimensions(min(wanted, sizes[1]), min(wanted + 24, sizes[1]))
            eps.setTolerances(tol, restarts)
            x.array[:] = layout.random(shell.parts, seed=10 + found.shape[1]).ravel()
            eps.setInitialSpace(x)
            eps.setMonitor(lambda *step: ritz.append(step[3:]))
            eps.setStoppingTest(is_done)
            eps.setFromOptions()
            eps.solve()
            if shell.error is not None:
                raise shell.error
            vectors = [found[:, :0]]
            for i in range(eps.getConverged()):
                if abs(eps.getEigenpair(i, x, y)) > DAMPED / 1.05:
                    vectors += [shell.column(x), shell.column(y)]
        moduli, errors = np.abs(ritz[-1][0]), ritz[-1][1]
        return float(moduli.max() * (1 + max(errors[moduli.argmax()], tol))), np.hstack(vectors)


def _largest_power(T: Matrix) -> float:
    """Return about the largest norm of a power of T, as if no eigenvalue lay outside the circle."""
    norms = [1.0]
    # Later on, the rounding errors in a double eigenvalue would pass for growth.
    for _ in range(26):
        T = T / max(1, largest(np.linalg.eigvals(T)))
        norms.append(float(np.linalg.norm(T, 2)))
        if norms[-1] <= 1:
            break
        T = T @ T
    return max(norms)


def _largest_exponential(H: Matrix) -> float:
    """Return about the largest ‖e^{sH}‖ for s up to 1."""
    halvings = int(np.log2(1 + norm_bound(H))) + 2
    step, most = Exponential.of(H * 0.5**halvings), 1.0
    for _ in range(halvings):
        if (step := step.squared()).size > 1e50:
            return np.inf
        most = max(most, float(np.linalg.norm(step.times(np.eye(len(H))), 2)))
    return most


def eigenvalue_near(pencil: Pencil, guess: complex, x: Matrix) -> complex:
    """Return the eigenvalue that Rayleigh quotient iteration finds from a pair, or −∞."""
    layout = pencil.layout
    with suppress(ConvergenceError), np.errstate(all="ignore"):
        for _ in range(5):
            shift = guess + 1e-9 * abs(guess)  # at an eigenvalue the factorisation could fail
            for _ in range(2):
                last = x / layout.norms(x)
                x = pencil.solve([shift], [pencil.apply_M(last)])[0]
            pencil.release([shift])
            quotient = layout.inner(last, x)[0, 0]
            if not np.isfinite(guess := complex(shift - 1 / quotient)):
                break
            if layout.norms(x / quotient - last)[0] < 1e-8:
                return guess
    return -np.inf


def modes_beyond(
    pencil: Pencil, line: float, loads: Matrix, share: float
) -> tuple[Matrix, Matrix] | None:
    """Return left and right invariant subspaces that hold all modes right of a line.

    The result is None if those are not few, or if they have over this `share` of the `loads`.
    """
    layout, adjoint = pencil.layout, Cayley(pencil.adjoint(), line, 2 * abs(line))
    P, radius = adjoint.dominant()
    loads = loads * adjoint.units
    if radius >= 1 or frobenius(layout.inner(P, loads)) / frobenius(layout.norms(loads)) > share:
        return None
    forward = Cayley(pencil, line, 2 * abs(line))
    # A weak mode's share of the data is a product with P, whose small entries must be right too.
    return adjoint.purified(P, radius, EPS**1.25), forward.purified(*forward.dominant(), 1e-4)


class _Shell:
    """T without the modes `found`, for PETSc: in real form if it is complex and PETSc is not."""

    def __init__(self, T: Cayley, found: Matrix, pencil: Pencil) -> None:
        self._T, self._found, self._layout = T, found, pencil.layout
        self.parts = 1 + (pencil.dtype.kind == "c" and not petsc_is_complex())
        self.error: Error | None = None

    def column(self, x: Any) -> Matrix:
        return (x.array_r.view(complex) if self.parts == 2 else x.array_r)[:, None].copy()

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        y.set(0)
        if self.error is None:
            try:
                Y = self._T @ self.column(x)
                if not self._layout.all(np.isfinite(Y).all()):
                    raise ConvergenceError(ON_AN_EIGENVALUE)
            except Error as error:  # raised on every rank, but it must not pass through PETSc
                self.error = error
                return
            Y = Y - self._found @ self._layout.inner(self._found, Y)
            y.array[:] = (interleaved(Y) if self.parts == 2 else Y)[:, 0]
