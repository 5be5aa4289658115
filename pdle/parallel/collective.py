"""Errors and decisions on which all ranks agree.

A rank that raises alone, or rounds a decision differently, leaves the others waiting for ever.
"""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from mpi4py import MPI
from mpi4py.util import pkl5

from pdle.errors import Error, InputError

T = TypeVar("T")


@contextmanager
def together(comm: MPI.Intracomm) -> Iterator[None]:
    """Raise on every rank what the body raises on any, `sys.exit` too. It must not communicate."""
    failure = None
    try:
        yield
    except BaseException as error:
        failure = error
    first = comm.size if failure is None else comm.rank
    if comm.size > 1:
        first = comm.allreduce(first, op=MPI.MIN)
    if first == comm.size:
        return
    if failure is not None and comm.rank == first:
        comm.bcast(_portable(failure), root=first)
        raise failure
    raise comm.bcast(None, root=first)


def decide(comm: MPI.Intracomm, compute: Callable[..., T], *arguments: object) -> T:
    """Return on every rank what `compute` returns, or raises, on rank 0. Collective."""
    if comm.size == 1:
        return compute(*arguments)
    channel = pkl5.Intracomm(comm)  # sends arrays without a copy, and past 2 GB
    if comm.rank == 0:
        try:
            result = compute(*arguments)
        except BaseException as error:
            channel.bcast((None, _portable(error)))
            raise
        channel.bcast((result, None))
        return result
    received, failure = channel.bcast(None)
    if failure is not None:
        raise failure
    return received


def require_same(comm: MPI.Intracomm, name: str, summary: object) -> None:
    """Refuse an argument whose `summary` differs between the ranks. Collective."""
    if comm.size > 1 and comm.allreduce(comm.bcast(repr(summary)) != repr(summary), op=MPI.LOR):
        raise InputError(
            f"the ranks hold different values of {name}; give every rank the same whole value, "
            "distribute a matrix as a PETSc Mat, or pass comm=MPI.COMM_SELF for a problem of "
            "each rank's own"
        )


def _portable(error: BaseException) -> BaseException:
    """Return `error` if it survives the trip to another rank, and else its description."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return Error(f"{type(error).__name__}: {error}")
    return error
