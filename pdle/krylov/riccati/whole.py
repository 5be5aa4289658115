"""A Riccati equation on the whole space, in balanced units. All is collective."""

from dataclasses import replace

import numpy as np

from pdle.dense.accuracy import Accuracy
from pdle.dense.arrays import Matrix, Vector, adjoint
from pdle.dense.riccati import RiccatiFlow
from pdle.dense.riccati_checks import Checks, GainView, Viewed
from pdle.dense.riccati_steady import balanced_units, with_steady_state
from pdle.dense.rounding import Jitter
from pdle.equations.riccati import Riccati
from pdle.equations.trajectory import Trajectory
from pdle.parallel.block import Basis
from pdle.parallel.collective import decide
from pdle.parallel.lowrank import LowRank
from pdle.pencils.pencil import Pencil

MOST_UNKNOWNS = 1500
"""The largest Riccati equation that is solved whole."""


def solve_whole(equation: Riccati, pencil: Pencil, times: Vector, tol: float) -> Trajectory:
    """Return X at the ascending times from t0. Its errors are those of rounding."""
    layout, side, floor = pencil.layout, pencil.dense(), equation.start.norm()
    (B, S), (Z, Z_signs), (C, J) = map(
        signed_factor, (equation.forcing, equation.start, equation.quadratic)
    )
    gain, blocks = None, list(map(layout.gather, equation.blocks))
    if equation._gain_offset is not None:
        M, offset = map(layout.gather, (pencil.apply_M(layout.identity()), equation._gain_offset))
        gain = GainView(M, adjoint(equation.weight.L), offset)

    def in_units(units: Vector, perturb: Jitter | None = None) -> RiccatiFlow:
        G, H, Y = (B, C, Z) if perturb is None else map(perturb, (B, C, Z))
        F, b = (side if perturb is None else side.perturbed(perturb)).standard(G)
        u, F = units[:, None], F.astype(equation.dtype)
        return RiccatiFlow(F / u * units, b / u, S, adjoint(H * u), J, Y / u, Z_signs)

    def compute() -> tuple[Vector, RiccatiFlow, Accuracy, Vector, str | None]:
        units = balanced_units(in_units(np.ones(layout.n)))
        flow = in_units(units)
        flow = with_steady_state(flow) if times[-1] == np.inf else flow
        view, seen = np.diag(units), gain and gain._replace(left=gain.left * units)
        checks = Checks(Viewed(flow, view, seen, [view[rows] for rows in blocks]), times, floor)
        errors = checks.rounding(lambda perturb: in_units(units, perturb), tol)
        return units, replace(flow), *checks.accuracy(errors), checks.cause(equation.t0)

    with pencil.tracker.phase("small problem"), np.errstate(all="ignore"):
        units, flow, accuracy, errors, cause = decide(layout.comm, compute)
    pencil.tracker.progress("whole space", layout.n, errors.max())
    basis = Basis(layout.identity() * units, layout, gram=np.diag(units**2))
    return Trajectory(basis, basis, flow, times, errors, accuracy, True, cause=cause)


def signed_factor(X: LowRank) -> tuple[Matrix, Vector]:
    """Return Z whole and the signs of X = Z diag(signs) Zᴴ, for an X with a diagonal core."""
    weights = X.core.diagonal().real
    return np.asarray(X.left) * np.sqrt(np.abs(weights)), np.sign(weights)
