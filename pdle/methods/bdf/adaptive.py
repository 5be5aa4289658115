"""BDF with the step and the order chosen to hold the error of each step. All is collective.

With P the polynomial through the last p + 1 values, the error at order p and the next step are

    e = ‖Xₖ − P(tₖ)‖ · (tₖ − tₖ₋₁) / (tₖ − tₖ₋ₚ₋₁),    h ← h · (SAFETY · allowed / e)^{1/(p+1)}.
"""

from dataclasses import dataclass, replace

import numpy as np

from pdle.dense.arrays import EPS, Matrix, Vector, estimate_norm, largest, ratio
from pdle.methods.bdf.basis import padded
from pdle.methods.bdf.history import HIGHEST_ORDER, History
from pdle.methods.bdf.stepper import Stepper
from pdle.methods.snapshots import Snapshots
from pdle.parallel.collective import decide
from pdle.runtime import stages

MOST_STEPS = 10_000
"""A run stops after this many tries and 8 a requested time, unless -bdf_max_steps differs."""

MOST_GROWTH = (np.nan, 20.0, 3.0, 1.8, 1.4, 1.2, 1.1)
"""By order, how much a step may exceed the last: high orders lose their stability soonest."""

SAFETY = 0.5
"""A step is chosen for this share of the error that would have it rejected."""

PROBE = (3 - 5**0.5) / 2
"""An interval is sampled at this share of it: irrational, so no harmonic pulse is zero there."""


@dataclass(frozen=True)
class LocalTolerance:
    """Each step may err by `local`, and its ADI and compression by `slack`, relative to X.

    `order` is None if it is free. `norms` are ‖X‖ at the requested times, as far as is known.
    """

    local: float
    slack: float
    order: int | None
    norms: Vector


@dataclass(frozen=True)
class Controller:
    """The next step and order, the steps `settled` at that order, and the tries so far."""

    h: float = 0.0
    order: int = 1
    settled: int = 0
    failures: int = 0
    tries: int = 0


def run_adaptively(
    stepper: Stepper, asked: LocalTolerance, control: Controller, coarser: Snapshots
) -> None:
    """Step through all requested times. Checkpoints also hold the `coarser` run before this."""

    def state() -> stages.Adaptivity:
        return stages.Adaptivity(
            controller=stages.Controller(**vars(control)),
            coarser=coarser.state(),
            local=asked.local,
            slack=asked.slack,
            norms=asked.norms,
        )

    most = stepper.step_limit(MOST_STEPS + 8 * len(stepper.task.times))
    stepper.interpolate(1)
    tolerance = replace(asked, slack=asked.slack / _transient_growth(stepper))
    while not stepper.is_done:
        interval = _Interval(stepper, tolerance)
        while stepper.t < interval.end and not stepper.is_done:
            if control.tries >= most:
                raise stepper.halt(
                    f"it has reached its limit of {most} steps",
                    f"raise tol or -{stepper.task.prefix}bdf_max_steps, or leave "
                    + ("the order" if tolerance.order else "the method")
                    + " out",
                )
            control, error = _try_step(stepper, tolerance, interval, control)
            stepper.report(error * tolerance.local, state)


def _transient_growth(stepper: Stepper) -> float:
    """Return roughly how much an error in X may grow for a while, because F is far from normal.

    That is the square of the largest ‖d (ω + d − F)⁻¹‖. It is large where the unknowns have
    unlike units, such as the positions and velocities of a stiff spring.
    """
    if stepper.is_done:
        return 1.0
    frozen = stepper.frozen_at(stepper.t)
    pencil, omega, worst = frozen.shifts.pencil, stepper.abscissa(frozen) / 2, 1.0
    slowest = 1 / stepper.task.times[-1]
    if pencil.is_hermitian or pencil.rate <= slowest:
        return worst
    count = min(int(np.log10(pencil.rate / slowest) / 1.5) + 2, 8)
    for d in np.geomspace(slowest, pencil.rate, count):
        dual = pencil.adjoint()
        x = dual.apply_M(dual.solve([omega + d], [pencil.layout.random(2, seed=5)])[0])
        x /= pencil.layout.max(largest(x))
        y = d * pencil.resolvent(omega + d, x)
        worst = max(worst, largest(pencil.layout.norms(y) / pencil.layout.norms(x)) ** 2)
        pencil.release([omega + d])
    return worst


class _Interval:
    """A stretch in which the coefficients do not jump, and what a sample from it shows."""

    def __init__(self, stepper: Stepper, tolerance: LocalTolerance) -> None:
        self.begin, self.end = stepper.interval
        self.length = self.end - self.begin
        sample = stepper.frozen_at(self.begin + PROBE * self.length)
        self.abscissa = stepper.abscissa(sample)
        first = stepper.task.times[stepper.task.times > self.begin][0]
        self.source_scale = stepper.source_scale(sample, first - self.begin)
        self.longest = min(PROBE * self.length, 0.5 / self.abscissa if self.abscissa else np.inf)
        # What is dropped now may be all that is left of X, or have grown to be, at a later time.
        later = slice(len(stepper.snapshots), None)
        decay = np.exp(-self.abscissa * (stepper.task.times[later] - self.begin))
        self.least_scale = float((tolerance.norms[later] * decay).min())

    def next_time(self, t: float, h: float) -> tuple[float, bool]:
        """Return where a step of about h leads, and whether rounding allows none shorter."""
        shortest = max(32 * EPS * t, 1e-30 * self.length)
        h = max(min(h, self.longest), shortest)
        if self.end - t <= max(1.05 * h, 2 * shortest):
            return self.end, self.end - t <= 2 * shortest
        return t + min(h, (self.end - t) / 2), h == shortest


def _try_step(
    stepper: Stepper, tolerance: LocalTolerance, interval: _Interval, control: Controller
) -> tuple[Controller, float]:
    """Take one step or reject it, and return the new controller and the error over its limit."""
    history, order = stepper.history, control.order
    t, forced = interval.next_time(stepper.t, control.h or tolerance.local * interval.length)
    h, frozen = t - stepper.t, stepper.frozen_at(t)
    # From X = 0 no step has a small relative error, so the source sets the scale at first.
    source_scale = stepper.source_scale(frozen, stepper.due - interval.begin)
    scale = max(stepper.scale, source_scale, interval.source_scale)
    slack = max(tolerance.slack * min(scale, interval.least_scale), 2 * EPS * stepper.scale)
    slack = min(slack, tolerance.local * scale / 10)
    core = stepper.solve(frozen, history, t, order, slack)
    if core is None and forced:
        raise stepper.halt("ADI does not converge at any step", "check the coefficients there")
    errors = {order: np.inf}
    if core is not None:
        orders = _candidate_orders(control, len(history), tolerance.order)
        errors = decide(stepper.comm, _errors, history, t, core, orders, tolerance.local * scale)
    if core is not None and (errors[order] <= 1 or forced):
        stepper.accept(t, core, order + 3, slack)
        stepper.interpolate(order)
        control = decide(
            stepper.comm, _after_success, control, h, errors, len(history), tolerance.order
        )
    elif stepper.t == interval.begin and len(history) > 1 and errors[order] > 20:
        history.forget()  # the coefficients have jumped
        control = Controller(tries=control.tries)
    else:
        control = decide(stepper.comm, _after_failure, control, h, errors[order], len(history))
    return replace(control, tries=control.tries + 1), errors[order]


def _candidate_orders(control: Controller, known: int, fixed: int | None) -> list[int]:
    """Return the orders worth comparing after a step, given so many `known` values before it."""
    orders = [control.order]
    if control.order > 1 and not fixed:
        orders.append(control.order - 1)
    if control.order < (fixed or HIGHEST_ORDER) and known > control.order + 1 and control.settled:
        orders.append(control.order + 1)
    return orders


def _errors(
    history: History, t: float, core: Matrix, orders: list[int], allowed: float
) -> dict[int, float]:
    """Return by order what this step adds to the error, over what is `allowed`. Not collective.

    That follows from how far X lies off the polynomial of that degree through its past.
    """
    errors = {}
    for order in orders:
        miss = core - padded(history.value(t, order), len(core))
        share = (t - history.times[0]) / (t - history.times[: order + 1][-1])
        errors[order] = float(ratio(share * estimate_norm([(None, miss, None)]), allowed))
    return errors


def _after_success(
    control: Controller, h: float, errors: dict[int, float], known: int, fixed: int | None
) -> Controller:
    """Choose the order with the longest next step, or the one that leads to the `fixed`."""
    growth = {
        order: min(MOST_GROWTH[order], (SAFETY / max(error, 1e-30)) ** (1 / (order + 1)))
        for order, error in errors.items()
    }
    if known == 2 and not control.settled:  # a first step is judged by its whole change
        growth = {1: MOST_GROWTH[1]}
    order = max(growth, key=lambda order: growth[order])
    if fixed and max(growth) > order and growth[order] < MOST_GROWTH[order]:
        order = max(growth)
    factor = np.clip(growth[order], 0.2, 1.0 if control.failures else np.inf)
    settled = control.settled + 1 if order == control.order else 0
    return Controller(h * float(factor), order, settled, 0, control.tries)


def _after_failure(control: Controller, h: float, error: float, known: int) -> Controller:
    """Return a shorter step, and a lower order if that alone has not helped."""
    if known == 1:
        return Controller(h * np.clip(0.2 / error, 1e-6, 0.5), tries=control.tries)
    factor = np.clip((SAFETY / error) ** (1 / (control.order + 1)), 0.1, 0.8)
    order = max(control.order - control.failures, 1)
    return Controller(h * float(factor), order, 0, control.failures + 1, control.tries)
