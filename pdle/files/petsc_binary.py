"""PETSc binary files, from builds with 32- or 64-bit indices and real or complex doubles.

A file does not say which build wrote it, and PETSc's loader hangs on a truncated one. The
first number shows the width of an index, and the size of the file that of a scalar.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse

from pdle.files.variable import (
    Matrix,
    Variable,
    compressed_rows,
    damaged,
    dimensions,
    floating,
    require_dense,
    require_sparse,
)

_MAT, _VEC = 1211216, 1211214
_DENSE = -1  # in place of the number of entries


def index_type(head: bytes) -> np.dtype | None:
    """Return the type of the indices if `head` opens a PETSc matrix or vector, and else None."""
    for width in (4, 8):
        if int.from_bytes(head[:width], "big") in (_MAT, _VEC):
            return np.dtype(f">i{width}")
    return None


def variables(path: Path, index: np.dtype) -> dict[str, Variable]:
    """List the file. Several objects in one file are named 1, 2, and so on."""
    objects = _objects(path, index, np.dtype(">f8")) or _objects(path, index, np.dtype(">c16"))
    if not objects:
        first = _Stored.at(path, 0, index, np.dtype(">f8"))
        claim = f"{dimensions(first.shape)} with {first.entries} entries" if first else "nothing"
        raise damaged(
            f"its header describes {claim}, and its {path.stat().st_size} bytes do not hold "
            "that in real or complex double precision"
        )
    return {
        str(number) if len(objects) > 1 else "": Variable(
            stored.shape,
            stored.read,
            stored.rows if stored.sparse and len(set(stored.shape)) == 1 else None,
        )
        for number, stored in enumerate(objects, 1)
    }


def _objects(path: Path, index: np.dtype, scalar: np.dtype) -> list["_Stored"]:
    """Return the objects in the file if, with these types, they fill it exactly."""
    objects, offset, size = [], 0, path.stat().st_size
    while offset < size and (stored := _Stored.at(path, offset, index, scalar)):
        objects.append(stored)
        offset = stored.end
    return objects if offset == size else []


@dataclass(frozen=True)
class _Stored:
    """A matrix or vector. A sparse one is its rows' lengths, then all columns, then all values."""

    path: Path
    start: int  # the first byte after the header
    index: np.dtype
    scalar: np.dtype
    shape: tuple[int, ...]
    entries: int
    sparse: bool

    @classmethod
    def at(cls, path: Path, offset: int, index: np.dtype, scalar: np.dtype) -> "_Stored | None":
        """Return the object whose header starts at byte `offset`, if one does."""
        match np.fromfile(path, index, 4, offset=offset).tolist():
            case [kind, n, *_] if kind == _VEC and n >= 0:
                return cls(path, offset + 2 * index.itemsize, index, scalar, (n,), n, False)
            case [kind, m, n, count] if kind == _MAT and min(m, n) >= 0 and count >= _DENSE:
                start, sparse = offset + 4 * index.itemsize, count != _DENSE
                return cls(path, start, index, scalar, (m, n), count if sparse else m * n, sparse)
        return None

    @property
    def values_start(self) -> int:
        return self.start + self.sparse * (self.shape[0] + self.entries) * self.index.itemsize

    @property
    def end(self) -> int:
        return self.values_start + self.entries * self.scalar.itemsize

    def read(self) -> Matrix:
        if self.sparse:
            require_sparse(self.shape, self.entries)
            return self.rows(range(self.shape[0]))
        require_dense(self.shape, self.scalar.itemsize)
        values = self.take(self.scalar, self.values_start, 0, self.entries)
        return floating(values).reshape(self.shape)

    def rows(self, rows: range) -> scipy.sparse.csr_array:
        """Return these rows, of which alone the entries are read."""
        m, n = self.shape
        lengths = self.take(self.index, self.start, 0, m)
        if m and not 0 <= lengths.min() <= lengths.max() <= self.entries:
            raise damaged("a row has an impossible length")
        if lengths.sum() != self.entries:
            raise damaged("the lengths of the rows do not add up to the number of entries")
        first = int(lengths[: rows.start].sum())
        starts = np.concatenate([[0], np.cumsum(lengths[rows.start : rows.stop])])
        count = int(starts[-1])
        require_sparse((len(rows), n), count, whole=False)
        columns = self.take(self.index, self.start + m * self.index.itemsize, first, count)
        values = self.take(self.scalar, self.values_start, first, count)
        return compressed_rows(values, columns, starts, (len(rows), n))

    def take(self, dtype: np.dtype, start: int, skip: int, count: int) -> np.ndarray:
        """Return `count` numbers of the array at byte `start`, in this machine's byte order."""
        numbers = np.fromfile(self.path, dtype, count, offset=start + skip * dtype.itemsize)
        return numbers.astype(dtype.newbyteorder("="), copy=False)
