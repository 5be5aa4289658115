"""A tree of plain values into an HDF5 file.

Rank 0 writes, and takes the rows of a `Block` from the others a slab at a time. So no rank holds
a whole one, and neither a parallel HDF5 nor a shared file system is needed.
"""

import io
import math
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
from mpi4py import MPI

from pdle.dense.arrays import Matrix
from pdle.parallel.block import Block
from pdle.parallel.collective import decide, together
from pdle.storage.atomic import refusing_failure, replacing

Tree = Mapping[str, Any]
"""Trees become groups, `Block`s and arrays datasets, and numbers, text and None attributes."""

SLAB_BYTES = 2**22

DISTRIBUTED = "distributed"
"""The attribute that marks the dataset of a `Block`."""


def write_tree(path: Path, tree: Tree, comm: MPI.Intracomm, kept: Collection[str] = ()) -> None:
    """Replace `path` with `tree`, and with those groups of it that are `kept`. Collective."""
    with refusing_failure(path), ExitStack() as stack:
        root = None
        with together(comm):
            if comm.rank == 0:
                root = stack.enter_context(_new_file(path))
                if kept:
                    _copy(path, kept, root)
        _write(root, tree, comm)
        decide(comm, stack.close)


def slabs(shape: tuple[int, ...], itemsize: int) -> list[slice]:
    """Return equal ranges of the first axis, each of about `SLAB_BYTES` at most."""
    count = max(1, math.ceil(math.prod(shape) * itemsize / SLAB_BYTES))
    height = max(1, math.ceil(shape[0] / count))
    return [slice(start, min(start + height, shape[0])) for start in range(0, shape[0], height)]


def _write(group: Any, tree: Tree, comm: MPI.Intracomm) -> None:
    """Write into a group that only rank 0 has."""
    for name, value in tree.items():
        if isinstance(value, Block):
            _write_block(group, name, value)
            continue
        child = None
        with together(comm):
            if comm.rank == 0 and isinstance(value, Mapping):
                child = group.create_group(name, track_order=True)
            elif comm.rank == 0:
                _write_small(group, name, value)
        if isinstance(value, Mapping):
            _write(child, value, comm)


def _write_block(group: Any, name: str, block: Block) -> None:
    layout, comm = block.layout, block.layout.comm
    dtype = np.result_type(*comm.allgather(block.dtype))
    dataset: Any = None
    with together(comm):
        if comm.rank == 0:
            dataset = _dataset(group, name, block.shape, dtype)
            dataset.attrs[DISTRIBUTED] = 1
    for rows in slabs(block.shape, dtype.itemsize):
        parts = comm.gather(layout.cut(block.local, rows))
        with together(comm):
            if parts is not None:
                dataset[rows] = np.concatenate(parts, dtype=dtype)


def _write_small(group: Any, name: str, value: Any) -> None:
    if value is None:
        group.attrs[name] = h5py.Empty(float)
    elif isinstance(value, str):
        # Text of a fixed length lies under the checksum of its group, and other text does not.
        group.attrs[name] = np.bytes_(value.encode())
    elif np.ndim(value) == 0:
        group.attrs[name] = value
    else:
        array: Matrix = np.asarray(value)
        _dataset(group, name, array.shape, array.dtype)[...] = array


def _dataset(group: Any, name: str, shape: tuple[int, ...], dtype: np.dtype) -> Any:
    if not all(shape):
        return group.create_dataset(name, shape, dtype)
    chunk = (slabs(shape, dtype.itemsize)[0].stop, *shape[1:])
    return group.create_dataset(name, shape, dtype, chunks=chunk, fletcher32=True)


def _copy(path: Path, names: Collection[str], root: Any) -> None:
    # What was deleted meanwhile cannot be kept, and is no reason to lose what is new.
    with suppress(FileNotFoundError), path.open("rb") as file, h5py.File(file, "r") as earlier:
        for name in filter(earlier.__contains__, names):
            earlier.copy(name, root)


@contextmanager
def _new_file(path: Path) -> Iterator[Any]:
    with replacing(path) as file:
        sink = _Sink(file)
        # From this version of HDF5 on, every structure in a file has a checksum.
        with h5py.File(sink, "w", libver=("v110", "v110"), track_order=True) as root:
            yield root
        if sink.failure is not None:
            raise sink.failure


class _Sink(io.FileIO):
    """A file that keeps a failed write to itself: HDF5 cannot close after one, and may crash."""

    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file.fileno(), "r+", closefd=False)
        self.failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        with self._noting_failure():
            while rest and self.failure is None:
                rest = rest[super().write(rest) :]
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        with self._noting_failure():
            super().truncate(size)
        return size or 0

    @contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.failure = self.failure or error
