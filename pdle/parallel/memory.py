"""Refusing work that cannot fit, before anything is allocated."""

import os
import resource
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from pdle.errors import InputError

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def machine_memory() -> int:
    """Return the bytes that this process may hope for: the machine's, or a limit set on it."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
    if address_space != resource.RLIM_INFINITY:
        limits.append(address_space)
    return min(limits)


def memory_per_rank(comm: Any) -> int:
    """Return this rank's share of the memory, among the ranks of `comm`. Collective."""
    from mpi4py import MPI  # not above: importing it starts MPI, which readers do not need

    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    ranks = node.size
    node.Free()
    return machine_memory() // ranks


def gigabytes(nbytes: float) -> str:
    """Return a size as messages print it."""
    return f"{nbytes / 1e9:,.1f} GB" if nbytes < 1e30 else "over 1e21 GB"


def require_memory(nbytes: float, what: str, remedy: str) -> None:
    """Raise an `InputError`, on this rank, if `what` needs more memory than there is."""
    if nbytes > machine_memory():
        raise InputError(
            f"{what} would need {gigabytes(nbytes)} of memory, and there are "
            f"{gigabytes(machine_memory())}; {remedy}"
        )
