"""PETSc, the communicator and the BLAS threads, taken without disturbing the host program."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

from mpi4py import MPI
from petsc4py import PETSc
from threadpoolctl import ThreadpoolController

from pdle.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")

_duplicates: dict[tuple[int, ...], MPI.Intracomm] = {}


def communicator(comm: Any) -> MPI.Intracomm:
    """Return pdle's own communicator for the ranks of `comm`, or of the world. Collective.

    The host may free its communicator, and PETSc frees its own with the last object on it, while
    a result lives on. So each group of ranks gets one duplicate, kept for good, and the same
    ranks in the same order always give the same object.
    """
    if comm is None:
        comm = PETSc.COMM_WORLD
    if isinstance(comm, PETSc.Comm):
        comm = comm.tompi4py()
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise InputError(
            f"comm must be a live mpi4py or PETSc communicator that holds this rank, not {comm!r}"
        )
    group, world = comm.Get_group(), MPI.COMM_WORLD.Get_group()
    ranks = tuple(group.Translate_ranks(None, world))
    group.Free()
    world.Free()
    if ranks not in _duplicates:
        _duplicates[ranks] = MPI.COMM_SELF if len(ranks) == 1 else comm.Dup()
    return _duplicates[ranks]


@contextmanager
def default_options(prefix: str, defaults: Mapping[str, object]) -> Iterator[None]:
    """Set those PETSc options that the user has not, and take them away again afterwards."""
    options = PETSc.Options(prefix)
    added = [name for name in defaults if not options.hasName(name)]
    for name in added:
        options[name] = defaults[name]
    try:
        yield
    finally:
        for name in added:
            options.delValue(name)


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (it may bring a BLAS of its own, which must be loaded first)

    return ThreadpoolController()


def one_thread(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` with one BLAS thread a rank, unless OMP_NUM_THREADS asks otherwise.

    Threads on top of ranks make small products tens of times slower, and so do the pools of two
    BLAS libraries that spin against each other on a single rank.
    """

    @wraps(function)
    def limited(*args: P.args, **kwargs: P.kwargs) -> T:
        if "OMP_NUM_THREADS" in os.environ:
            return function(*args, **kwargs)
        with _thread_pools().limit(limits=1):
            return function(*args, **kwargs)

    return limited
