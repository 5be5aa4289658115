"""The choice of a pencil by the structure of its matrices."""

from contextlib import ExitStack, suppress

from pdle.dense.arrays import largest
from pdle.errors import InputError
from pdle.parallel.companion import blocks_of
from pdle.parallel.matrixfree import Square
from pdle.parallel.sparse import Sparse
from pdle.parallel.updated import Updated, has_entries
from pdle.pencils.descriptor import factorized, is_regular, massless
from pdle.pencils.index1 import MOST_DECOMPOSED, Index1Pencil
from pdle.pencils.massless import massless_pencil
from pdle.pencils.pencil import Pencil, SingularMass
from pdle.pencils.second_order import sparse_pencil
from pdle.pencils.stokes import StokesPencil
from pdle.pencils.strategy import prefers_iteration
from pdle.pencils.updated import UpdatedPencil
from pdle.runtime.tracker import Tracker


def pencil_of(A: Square, M: Square, prefix: str, tracker: Tracker) -> Pencil:
    """Return the pencil of M x' = A x, whose solvers take options by a `prefix`. Collective."""
    # An iteration takes the sum as it stands, and is preconditioned from its sparse part.
    if isinstance(A, Updated) and not prefers_iteration(A.base, M, prefix):
        return UpdatedPencil(A, M, prefix, tracker)
    return sparse_pencil(A, M, prefix, tracker)


def solvable_pencil(
    A: Square,
    M: Square,
    prefix: str,
    tracker: Tracker,
    name: str = "M",
    first_shift: float | None = None,
    constraints: bool = True,
) -> Pencil:
    """Return a pencil whose structure is verified, or refuse the mass matrix `name`. Collective.

    It may be singular if the caller takes `constraints`.
    """
    with ExitStack() as unless_it_fits:
        pencil = unless_it_fits.enter_context(pencil_of(A, M, prefix, tracker))
        if first_shift is not None and M.layout.all(M.row_sums.all()):
            pencil.anticipate(first_shift)
        with suppress(*[SingularMass] * constraints):
            pencil.require_solvable(name)
            unless_it_fits.pop_all()
            return pencil
    if not (has_entries(A) and isinstance(M, Sparse)):
        raise InputError(
            f"{name} is singular, and pdle finds the algebraic constraints from the entries of "
            "the matrices, but one of them is matrix-free; assemble it"
        )
    kinds = massless_pencil, StokesPencil.of, Index1Pencil.of
    found = next(filter(None, (of(A, M, prefix, tracker) for of in kinds)), None)
    if found is None:
        raise InputError(f"{name} is singular, {_obstacle(A, M, prefix, tracker)}")
    return found


def _obstacle(A: Square, M: Sparse, prefix: str, tracker: Tracker) -> str:
    """Return what keeps a pencil with a singular M from being solved, and the remedy."""
    layout = M.layout
    rows, columns = (int(layout.sum(mask.sum())) for mask in massless(M))
    a, m = (layout.max(largest(K.row_sums)) or 1.0 for K in (A, M))
    with factorized(A, M, prefix, tracker) as whole:
        # With a higher index, σM − A is near singular at a large σ too.
        if not any(is_regular(whole, 0.7390851 * shift) for shift in (a / m, 1e-6 * a / m, 1.0)):
            return (
                "and so is σM − A for every σ that was tried: the pencil is singular, and the "
                "equations have no solution or many; ground a floating node, or drop an equation "
                "that the others imply"
            )
    found = f"with {rows} of its rows zero and {columns} of its columns"
    takes = "pdle takes index 1, and the Stokes form of index 2"
    if StokesPencil.has_form(A, M):
        return (
            f"{found}, and the model looks like M₁ v' = A₁ v + G p, 0 = J v, but [M₁ G; J 0] is "
            f"singular or nearly, so its index is above 2; {takes}, so reduce the index first"
        )
    if layout.n > MOST_DECOMPOSED and not rows + columns:
        return (
            f"but has no zero row or column, and past {MOST_DECOMPOSED} unknowns pdle does not "
            "look for its null space; combine the equations so that the algebraic ones have no mass"
        )
    if blocks_of(A):
        return (
            f"{found}, and pdle cannot determine the motions without mass from the damping and "
            "the stiffness: there may be a constraint, a feedback that pushes a motion with "
            "neither mass nor damping, or such a motion that involves unknowns with mass or over "
            f"{MOST_DECOMPOSED} unknowns; eliminate the constraint, or give that motion its mass "
            "or damping"
        )
    return (
        f"{found}, and the algebraic equations do not determine the other unknowns, to rounding at "
        "least: the index is above 1, or the rank of the mass matrix is in doubt, and the model "
        f"is not in Stokes form; {takes}, so reduce the index first"
    )
