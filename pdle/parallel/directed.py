"""A computation on rank 0 that needs the help of all ranks from time to time."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from mpi4py import MPI

from pdle.errors import Error
from pdle.parallel.collective import decide

S = TypeVar("S")
T = TypeVar("T")


def directed(
    comm: MPI.Intracomm, compute: Callable[[Callable[[float], S]], T], service: Callable[[float], S]
) -> T:
    """Return on every rank what `compute(ask)` returns, or raises, on rank 0. Collective.

    Each `ask(t)` there runs the collective `service(t)` on all ranks, and gives rank 0's result.
    """

    def ask(t: float) -> S:
        comm.bcast(t)
        return service(t)

    def lead() -> T:
        try:
            return compute(ask)
        finally:
            comm.bcast(None)

    if comm.size == 1:
        return compute(service)
    while comm.rank and (t := comm.bcast(None)) is not None:
        with suppress(Error):  # rank 0 has met it too, and passes it on
            service(t)
    return decide(comm, lead)
