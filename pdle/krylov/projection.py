"""The rational Krylov spaces of an equation with constant coefficients, and how they grow."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pdle.dense.arrays import EPS, Matrix, Vector, adjoint, hermitian_part, ratio
from pdle.dense.rounding import Jitter
from pdle.equations.equation import Equation
from pdle.krylov import poles
from pdle.krylov.basis import KrylovBasis, Sketch
from pdle.krylov.forecast import BOTH_TERMS, Forecast, Places
from pdle.krylov.loop import History, Limits
from pdle.krylov.modes import eigenvalue_near
from pdle.krylov.projected import ProjectedEquation, ProjectedPencil
from pdle.krylov.rounding import noise
from pdle.krylov.space import Solve, Space
from pdle.krylov.stability import Growth, growths, margin_of, no_steady_state
from pdle.parallel.block import Basis
from pdle.parallel.collective import decide
from pdle.parallel.memory import memory_per_rank
from pdle.pencils.pencil import EXACT, Pencil
from pdle.runtime import stages

T = TypeVar("T")

WHOLE_SIDE = 200
"""A side of a Sylvester equation that is no larger than this is not reduced."""

# The error stays large until the space holds the modes that ring, and then falls fast. Past this
# dimension, or a quarter of a large n, a small equation takes too long to wait for that.
PATIENT_DIMENSION = 1500

# An inexact solve leaves a residual that later ones hardly lessen, and that has none of the
# cancellation of the rest. So its tolerance is this share of what the error may still fall by.
INEXACT = 1e-4

NEAR = 1e3
"""Within this many times `tol`, a stall is put down to inexact solves."""

_NAMES = ("left", "right")


class Variant(NamedTuple):
    """What makes a repetition round differently: a jitter for the data, and a factor for poles."""

    perturb: Jitter = np.asarray
    pole_factor: float = 1.0


PLAIN = Variant()


class Projection:
    """X ≈ V Y Wᴴ up to the `horizon`, with a space for V and, in a Sylvester equation, one for W.

    This is a `Problem` of the loop but for its `estimate`, which is to `project` and to `plan`.
    Checkpoints save it as its `stage`. Every method is collective. The `small` equation and the
    `residuals` are on rank 0 alone, so that all ranks follow the same decisions.
    """

    phase: str
    stage: stages.Stage[stages.Projection]
    keeps_stable = False
    """Whether the small equation must have a steady state, though the horizon is finite."""

    def __init__(
        self,
        equation: Equation,
        pencils: tuple[Pencil, Pencil],
        horizon: float,
        variant: Variant = PLAIN,
    ) -> None:
        self.equation, self.horizon, self._pole_factor = equation, horizon, variant.pole_factor
        self.comm, self.tracker = equation.comm, pencils[0].tracker
        self.history: History = []
        self.small: ProjectedEquation
        self.residuals: list[Matrix] = []
        self.spaces: list[Space] = []
        terms, found = (equation.forcing, equation.start), growths(*pencils, horizon)
        weights = [term.core.diagonal() for term in terms]
        for pencil, growth, side in zip(dict.fromkeys(pencils), found, _NAMES, strict=False):
            G, Z = (getattr(X, side).local * np.sqrt(abs(X.core.diagonal())) for X in terms)
            inner = pencil.inner_product(growth.is_proved, max(growth.rate, 0) + 1 / horizon)
            basis = KrylovBasis(
                inner, variant.perturb(G), variant.perturb(Z), equation.dtype, equation.blocks
            )
            self.spaces.append(Space(basis, growth, horizon))
        self._require_steady_state()
        self._signs = np.sign(weights[0]), np.sign(weights[1])
        self._memory = memory_per_rank(self.comm)
        self._is_regraded, self._rtol = False, EXACT
        self._inexact = 0.0 if all(pencil.is_exact for pencil in pencils) else INEXACT
        self._forecast, self._target = Forecast.of(np.zeros((0, 6))), 0
        self.forecast = np.inf
        """What the error is thought to have come to since its estimate, in units of `tol`."""

    @property
    def dimension(self) -> int:
        """The dimension of the larger space."""
        return max(space.basis.dimension for space in self.spaces)

    @property
    def is_certified(self) -> bool:
        """Whether all that the bound assumes is proved."""
        return all(space.is_proved for space in self.spaces)

    def limits(self) -> Limits:
        """Return how far the spaces may grow."""
        rows = sum(space.basis.layout.count for space in self.spaces)
        # A basis is copied as it grows, and rank 0 keeps some matrices for each cell of time.
        squares = 60 if all(space.pencil.is_hermitian for space in self.spaces) else 200
        entries = self._memory / self.equation.dtype.itemsize
        most = min(entries / (2.5 * rows + 1), np.sqrt(entries / squares))
        n = max(self.equation.shape)
        patient = PATIENT_DIMENSION if n < 2 * PATIENT_DIMENSION else min(n / 4, PATIENT_DIMENSION)
        return Limits(patient, n, -self.spaces[0].basis.layout.max(-most))

    def seed(self) -> None:
        """Put the data in the spaces, and the slowest modes that they excite."""
        for space in self.spaces:
            basis, pencil = space.basis, space.pencil
            shift = space.origin + poles.LEAST / self.horizon
            if pencil.is_hermitian and pencil.is_exact:
                shift = space.origin + margin_of(self.horizon)  # the proof of stability left it
            if len(self.spaces) == 2 and basis.layout.n <= WHOLE_SIDE:
                basis.extend(pencil.consistent(basis.layout.identity()), 1e-14)
            basis.extend(basis.states, 1e-14)
            basis.extend(pencil.solve([shift], [basis.loads])[0], 1e-8)
        self.offer()

    def project(self, is_bound: bool = False) -> None:
        """Set up the small equation, and each side's sketch of [R, e₀] as `residuals`."""
        sketches = self._set_up(is_bound)
        # The search for growing modes can miss one that the data then bring into the space.
        suspects = decide(
            self.comm, lambda: [*map(ProjectedPencil.suspect, self.small.sides, sketches)]
        )
        for space, pair in zip(self.spaces, suspects, strict=True):
            if pair is not None and not space.growth.is_proved:
                rate = eigenvalue_near(space.pencil, pair[0], space.basis.V @ pair[1][:, None]).real
                if rate > space.origin + margin_of(self.horizon):
                    self._raise_growth(space, rate)
                    return self.project(is_bound)
        return None

    def _raise_growth(self, space: Space, rate: float) -> None:
        """Put a side's line just beyond a new `rate`, for which the other's decay may make up."""
        rate += 16 * EPS * space.basis.fastest
        space.growth = Growth(rate, rate + margin_of(self.horizon), False)
        for other in self.spaces:
            if other is not space and other.growth.abscissa < -rate < other.origin:
                other.growth = other.growth._replace(rate=-rate)
        self._require_steady_state()

    def _set_up(self, is_bound: bool) -> list[Sketch]:
        sketches = [space.sketch(is_bound) for space in self.spaces]
        margin = 0.0 if self.keeps_stable else margin_of(self.horizon)
        wanted = [(space.basis, *space.mirror(margin)) for space in self.spaces]

        def set_up() -> None:
            known = zip(self.small.sides, wanted, strict=True) if self.residuals else ()
            if not known or not all(own.is_of(basis, limit) for own, (basis, _, limit) in known):
                self.small = ProjectedEquation([ProjectedPencil(*of) for of in wanted], self._signs)
            self.residuals = list(map(ProjectedPencil.residual, self.small.sides, sketches))
            vars(self).pop("_g", None)

        self.on_root(set_up)
        return sketches

    def plan(
        self,
        places: Places,
        shares: Vector | None,
        excess: float,
        filtered: list[Matrix] | None = None,
    ) -> None:
        """Plan solves against an error that is `excess` times too large.

        The `shares` of the places are in units of `tol`; without them, g shows which matter most.
        If the solves are to act on rounding, rank 0 has a `filtered` residual for each place.
        """
        # An estimate costs more than a round of solves, so most missing digits come unseen.
        errors = [error for _, error in self.history[1:]] or [1.0]
        gained, most = np.log10(ratio(max(errors), min(errors))), min(excess, 1e300)
        growth = min(4 / 3 * np.log10(most) / max(gained, 1), 1 / 2)
        self._target = int((1 + growth) * self.dimension) if filtered is None else 0
        self._rtol = max(self._inexact / excess, EXACT)
        if shares is None or filtered is not None:
            places = places._replace(terms=np.full_like(places.terms, BOTH_TERMS))

        def fit() -> tuple[Forecast, Matrix]:
            if filtered:
                sizes = np.outer([1.0, 0.0], np.ones(len(filtered)))
            else:
                sizes = places.sizes(self._g)
            parts = sizes[0] / sizes[0].sum() * most if shares is None else shares
            return Forecast.fit(places, sizes, parts * min(most / parts.sum(), 1)), sizes

        self._forecast, sizes = self.on_root(fit)
        self.forecast = self._forecast.error(sizes)
        self._choose(sizes, filtered)

    def extend(self) -> bool:
        """Do rounds of solves until the `forecast` is good, and tell whether the spaces grew."""
        before = [space.basis.dimension for space in self.spaces]
        least = self.dimension // 16 if self._target else 0  # or choosing would cost the most
        error = self.history[-1][1] if self.history else np.inf
        while grown := sum(s.extend(self._rtol, least, error, self.offer) for s in self.spaces):
            if not self._target:
                break
            self._set_up(is_bound=False)
            sizes = self.on_root(lambda: self._forecast.places.sizes(self._g))
            self.forecast = self._forecast.error(sizes)
            is_enough = self.forecast < 1 / 2 and self.dimension >= max(before) + least
            if is_enough or self.dimension + grown / 2 >= self._target:
                break
            self._choose(sizes)
        return before != [space.basis.dimension for space in self.spaces]

    def on_root(self, compute: Callable[..., T], *arguments: Any) -> T:
        """Return on every rank what rank 0 computes from the small equation."""
        with self.tracker.phase("small problem"), np.errstate(all="ignore"):
            return decide(self.comm, compute, *arguments)

    def refine(self) -> bool:
        """Start again with exact solves, or else regrade the bases, once."""
        if self._inexact:
            self._inexact = 0.0
            self.restart()
            return True
        if self._is_regraded:
            return False
        for space in self.spaces:
            space.basis.regrade()
            space.planned = []
        self._is_regraded = True
        return True

    def restart(self) -> None:
        """Seed the spaces again, which keep only their locked modes."""
        self._is_regraded, self.forecast = False, np.inf
        for space in self.spaces:
            space.restart()
        self.seed()

    def offer(self) -> None:
        """Let a checkpoint save the spaces, and the solves that are done but not yet added."""
        self.tracker.offer(self.stage, self.state)

    def state(self) -> stages.Projection:
        """Return what a checkpoint must keep."""
        left, *others = (space.state() for space in self.spaces)
        loop = stages.Loop(
            history=np.reshape(self.history, (-1, 2)),
            is_regraded=self._is_regraded,
            inexact=self._inexact,
            rtol=self._rtol,
            urgency=self._forecast.table,
            target=self._target,
        )
        return stages.Projection(left=left, right=others[0] if others else None, loop=loop)

    def restore(self, saved: stages.Projection) -> None:
        """Go on from what a checkpoint holds."""
        for space, own in zip(self.spaces, (saved.left, saved.right or saved.left), strict=False):
            space.restore(own)
        if (loop := saved.loop) is not None:
            self.history += [(int(k), float(error)) for k, error in loop.history]
            self._is_regraded, self._rtol = loop.is_regraded, loop.rtol
            self._forecast, self._target = Forecast.of(loop.urgency), loop.target
            self._inexact = min(self._inexact, loop.inexact)

    def resume(self) -> bool:
        """Take up what a checkpoint holds of this phase, and tell whether it has any."""
        if (state := self.tracker.resume(self.stage)) is None:
            return False
        self.restore(state)
        self.finish_step()
        return True

    def finish_step(self) -> None:
        """Complete the extension in which a checkpoint was saved, if there is one."""
        if any(space.solved for space in self.spaces):
            self.extend()
            self.offer()

    def bases(self, mixes: list[Matrix | None]) -> list[Basis]:
        """Return V · mix for a result to keep. With a `mix`, that ends the space's use."""
        bases = []
        for space, mix in zip(self.spaces, mixes, strict=True):
            gram = decide(self.comm, _mixed_gram, space.basis.gram, mix)
            bases.append(Basis(space.basis.V, space.basis.layout, mix, gram))
        return bases

    @property
    def _rate(self) -> float:
        """The rate at which X grows."""
        return self.spaces[0].origin + self.spaces[-1].origin

    def _require_steady_state(self) -> None:
        if (self.horizon == np.inf or self.keeps_stable) and self._rate > 0:
            raise no_steady_state(self._rate, self.equation.is_lyapunov)

    @cached_property
    def _g(self) -> list[poles.Residual]:
        """Each side's residual of the projected solve. For rank 0."""
        sides = zip(self.small.sides, self.residuals, self.spaces, strict=True)
        columns = (*self.small.columns, slice(None))
        return [
            poles.Residual(own, R, noise(own, space.basis, R)[1], space.origin, columns)
            for own, R, space in sides
        ]

    def _choose(self, sizes: Matrix, filtered: list[Matrix] | None = None) -> None:
        """Plan each side's next solves, from the `sizes` of g at the places of the forecast."""

        def solves(side: int, space: Space) -> list[Solve]:
            g, fastest = self._g[side], space.basis.fastest
            if not (bands := self._forecast.bands(side, sizes, filtered)):
                return []
            unit = poles.LEAST / self.horizon or fastest or bands[0].point.real
            return [
                Solve(space.origin + d, *map(g.pencil.in_basis, (G, g.pencil.H @ G)))
                for d, G in poles.select(g, bands, self._pole_factor * unit, fastest).items()
            ]

        for side, space in enumerate(self.spaces):
            space.planned = self.on_root(solves, side, space)


def _mixed_gram(gram: Matrix, mix: Matrix | None) -> Matrix:
    return hermitian_part(gram if mix is None else adjoint(mix) @ gram @ mix)
