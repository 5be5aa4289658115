"""Checks of what `solve` and `solve_algebraic` are given beside the equation."""

import difflib
from collections.abc import Mapping
from typing import Any, TypeVar, cast

import numpy as np

from pdle.dense.arguments import as_real
from pdle.dense.arrays import Vector
from pdle.equations.equation import Equation
from pdle.errors import InputError

T = TypeVar("T")

MOST_TIMES = 100_000


def checked_equation(equation: Any) -> Equation:
    """Return the equation, or refuse what is not one."""
    if not isinstance(equation, Equation):
        raise InputError(
            f"the equation must be a Lyapunov, a Sylvester or a Riccati, not a "
            f"{type(equation).__name__}; for a Model, pass model.controllability() or "
            "model.observability()"
        )
    return equation


def real_vector(given: Any) -> Vector:
    """Return a real number, or a flat list of them, as a new vector, and all else as no entries."""
    try:
        values = np.array(list(given) if hasattr(given, "__next__") else given, ndmin=1)
    except (TypeError, ValueError):
        return np.zeros(0)
    return values.astype(float) if values.dtype.kind in "iuf" and values.ndim == 1 else np.zeros(0)


def checked_times(times: Any, t0: float) -> Vector:
    """Return the times as a new vector."""
    values = real_vector(times)
    if not values.size:
        raise InputError(
            "times must be one real number or a flat, non-empty list of them, "
            "such as [1, 10, math.inf]"
        )
    if values.size > MOST_TIMES:
        raise InputError(
            f"{values.size} times are more than {MOST_TIMES}; ask for fewer, for the default "
            "method's solution can be evaluated between them"
        )
    if np.isnan(values).any():
        raise InputError(
            "times holds NaN; every time must be a number, or inf for the steady state"
        )
    if values.min() < t0:
        raise InputError(
            f"the time {values.min()} is before t0 = {t0}, and pdle solves forwards; for a "
            "terminal value X(T), solve in s = T − t: write the equation for dX/ds = −X', pass "
            "X(T) as X0, and ask for the times T − t"
        )
    return values


def checked_tolerance(tol: Any, name: str = "tol") -> float:
    """Return a relative tolerance."""
    if not 0 < as_real(tol) < 1:
        raise InputError(f"{name} must be a number between 0 and 1, such as 1e-8, not {tol!r}")
    return float(tol)


def checked_interval(seconds: Any) -> float:
    """Return the time between two checkpoints."""
    if not as_real(seconds) >= 0:
        raise InputError(
            f"checkpoint_every must be a number of seconds, 0 or more, not {seconds!r}"
        )
    return float(seconds)


def checked_hooks(monitor: Any, options_prefix: Any) -> None:
    """Refuse a monitor that cannot be called, or a prefix that PETSc would not take."""
    if monitor is not None and not callable(monitor):
        raise InputError(f"monitor must be a function of one argument, not {monitor!r}")
    if not isinstance(options_prefix, str) or not (options_prefix + "_").isidentifier():
        raise InputError(
            f'options_prefix must be a word without a leading dash, such as "pdle_", '
            f"not {options_prefix!r}"
        )


def named_method(method: Any, methods: Mapping[str, type[T]], user: str) -> T:
    """Return the settings object for a method, given as one or by its name."""
    if isinstance(method, tuple(methods.values())):
        return cast(T, method)
    if isinstance(method, str) and method in methods:
        return methods[method]()
    names = ", ".join(f'"{name}"' for name in methods)
    if isinstance(method, type) and method in methods.values():
        raise InputError(f"{user} needs an instance; write {method.__name__}()")
    close = difflib.get_close_matches(str(method).lower(), methods, n=1)
    hint = f'; did you mean "{close[0]}"?' if close else ""
    raise InputError(f"{method!r} is not a method of {user}, which has {names}{hint}")
