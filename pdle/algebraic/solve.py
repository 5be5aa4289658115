"""The steady state: A X Mᴴ + M X Aᴴ + Q = 0, or A X N + M X B + C = 0."""

from collections.abc import Mapping
from typing import Any

from pdle.algebraic.adi import ADI
from pdle.algebraic.krylov import ExtendedKrylov, RationalKrylov
from pdle.algebraic.riccati import stabilising
from pdle.algebraic.steady import is_backward_stable, residual_floor
from pdle.equations.equation import Equation
from pdle.equations.renumbering import Renumbering
from pdle.equations.riccati import Riccati
from pdle.equations.settings import checked_equation, checked_hooks, checked_tolerance, named_method
from pdle.errors import ConvergenceError, InputError
from pdle.krylov.loop import Obstacle
from pdle.parallel.collective import require_same, together
from pdle.parallel.lowrank import LowRank
from pdle.parallel.startup import one_thread
from pdle.runtime.tracker import Monitor, Tracker

AlgebraicMethod = RationalKrylov | ExtendedKrylov | ADI

ALGEBRAIC_METHODS: Mapping[str, type[AlgebraicMethod]] = {
    "rational": RationalKrylov,
    "extended": ExtendedKrylov,
    "adi": ADI,
}

DEFAULT_TOLERANCE = 1e-12


def algebraic_method(method: Any, user: str) -> AlgebraicMethod:
    """Return the settings of an algebraic method, where None is the default."""
    return named_method("rational" if method is None else method, ALGEBRAIC_METHODS, user)


@one_thread
def solve_algebraic(
    equation: Equation,
    method: AlgebraicMethod | str | None = None,
    *,
    tol: float | None = None,
    monitor: Monitor | None = None,
    options_prefix: str = "pdle_",
) -> LowRank:
    """Return the steady state X∞, with `equation.residual(X∞)` at most `tol`. Collective.

    That of a Riccati equation is the stabilising solution. The default `tol` is 1e-12, or the floor
    that rounding sets where that is higher. If it is out of reach, the `ConvergenceError` carries
    the best X∞.
    """
    equation = checked_equation(equation).without_initial_value()
    with together(equation.comm):
        settings = algebraic_method(method, "solve_algebraic")
        target = DEFAULT_TOLERANCE if tol is None else checked_tolerance(tol)
        checked_hooks(monitor, options_prefix)
    require_same(equation.comm, "the method or tol", (settings, target, tol is None))
    if isinstance(equation, Riccati) and not isinstance(settings, RationalKrylov):
        raise InputError(f"{settings.name} does not solve Riccati equations; leave the method out")
    given, order = equation, Renumbering(equation, options_prefix)
    lent = order.equation.pencils(options_prefix, Tracker(given.comm, monitor), constraints=True)
    with order.restoring_errors(), lent as pencils:
        equation = order.equation.consistent(pencils, proper=True)
        if isinstance(equation, Riccati):
            return order.restored(stabilising(equation, pencils[0], target, tol is not None))
        if not equation.forcing.core.size:
            return order.restored(equation.forcing)
        found = settings._solve(equation, pencils, target)
    residual = given.residual(X := order.restored(found))
    X = LowRank._of(X.left, X.core, X.right, (max(target, residual), 0.0))
    if residual <= target:
        return X
    floor = residual_floor(equation, found)
    if (
        tol is None
        and residual <= floor
        and (residual <= 1e-3 or is_backward_stable(equation, found))
    ):
        return X
    cause = Obstacle.ROUNDING.value if residual <= floor else "the space could grow no further"
    raise ConvergenceError(
        f"{settings.name} reached a residual of {residual:.1e}, not {target:.1e}, for {cause}; "
        "raise tol, or take the error's .solution",
        X,
    )
