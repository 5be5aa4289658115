"""Growing a projection until it meets the tolerance, or can do no better."""

import numpy as np

from pdle.algebraic.projection import History, Projection
from pdle.dense.accuracy import Accuracy
from pdle.dense.arrays import Vector

MOST_SWEEPS = 200

COSTLY = 300
"""Past this dimension, a result that cannot meet the tolerance is not improved for its own sake."""


def converge(projection: Projection, tol: float, most: float = np.inf) -> tuple[Accuracy, Vector]:
    """Return the accuracy reached, and the errors at the projection's times. Collective.

    They are above `tol` only if rounding, or a dimension of `most`, stood in the way.
    """
    history, halted = projection.history, False
    for _ in range(MOST_SWEEPS):
        state = projection.assess(tol)
        projection.tracker.progress("projection", projection.dimension, state.worst)
        if state.worst <= tol:
            errors = projection.errors(state.accuracy)
            if not projection.insist(projection.times[(errors > tol) & np.isfinite(errors)]):
                return state.accuracy, errors
            history.clear()
            continue
        history.append((projection.dimension, state.worst))
        is_hopeless = state.floor > 100 * tol and projection.dimension > COSTLY
        if is_hopeless or projection.dimension >= most or projection.is_full:
            break
        at_floor = state.reducible < max(tol, state.worst / 30) and is_stagnant(history, 3)
        if halted or at_floor or _is_crawling(history):
            # Polishing would smear the rounding errors of strong modes over a weak one that grows.
            if projection.is_polished or sum(arm.rate for arm in projection.arms) > 0:
                break
            projection.polish()
            halted = False
        else:
            halted = not projection.grow() and np.isfinite(state.worst)
        projection.offer()
    else:
        state = projection.assess(tol)
    accuracy = projection.final(state, tol)
    return accuracy, projection.errors(accuracy)


def is_stagnant(history: History, steps: int = 2) -> bool:
    """Tell whether the last `steps` have failed to halve the best figure before them."""
    errors = [error for _, error in history]
    return len(errors) > steps and not min(errors[-steps:]) < min(errors[:-steps]) / 2


def _is_crawling(history: History) -> bool:
    """Tell whether an error that has fallen far already stays with a much larger space.

    A large one may stay for long, until the space holds all the modes that ring.
    """
    errors, dimension = [error for _, error in history], history[-1][0]
    earlier = [error for k, error in history[:-4] if 1.6 * k + 60 <= dimension]
    flat = len(errors) > 4 and max(errors[-5:]) < 1.3 * min(errors[-5:])
    has_fallen = min(errors) < 1e-2 * max(errors[0], 1)
    return has_fallen and (flat or min(earlier, default=np.inf) < 3 * min(errors))
