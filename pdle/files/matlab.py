"""MATLAB files of versions 4 to 7.

They are parsed here: `scipy.io.loadmat` trusts the type codes and sizes in a file,
so that one wrong byte can end the process with a segmentation fault.
"""

import math
import struct
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse

from pdle.files.variable import (
    Matrix,
    Variable,
    complex_from,
    compressed_columns,
    damaged,
    floating,
    require_dense,
    require_sparse,
)
from pdle.parallel.memory import require_memory

MAX_DEPTH = 8  # of structs within structs
OBJECT = Variable.unusable(
    "a MATLAB object", "save its matrices: [A,B,C,D,E] = dssdata(sys); save model.mat A B C D E"
)

_HEADER = 128
_PREVIEW = 4096  # bytes that hold the class, shape and name of any variable

# The types of data elements.
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_NUMBERS |= {12: "i8", 13: "u8"}
_ARRAY, _COMPRESSED = 14, 15

# The classes of arrays, and their flags.
_STRUCT, _SPARSE, _OPAQUE = 2, 5, 17
_NUMERIC = range(5, 16)
_OTHERS = {
    1: Variable.unusable("a cell array"),
    2: Variable.unusable("an array of structs", "save one of its elements"),
    3: OBJECT,
    4: Variable.unusable("text"),
    16: Variable.unusable("a function"),
    17: OBJECT,
}
_COMPLEX, _LOGICAL = 0x800, 0x200


def byte_order(head: bytes) -> str | None:
    """Return "<" or ">" for the header of a file of version 5 to 7, and else None."""
    return {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(head[124:_HEADER])


def variables(path: Path) -> dict[str, Variable]:
    """List a file of version 5 to 7. The field of a struct is named `struct.field`."""
    found: dict[str, Variable] = {}
    size = path.stat().st_size
    with path.open("rb") as file:
        order = byte_order(file.read(_HEADER)) or "<"
        while tag := file.read(8):
            start = file.tell()
            kind, length = struct.unpack(order + "II", tag.ljust(8, b"\xff"))
            if kind not in (_ARRAY, _COMPRESSED) or start + length > size:
                raise damaged(f"no whole variable starts at byte {start - len(tag)}")
            preview = file.read(min(length, _PREVIEW))
            if kind == _COMPRESSED:
                preview = zlib.decompressobj().decompress(preview, _PREVIEW)[8:]
            array = _Array(memoryview(preview), order)
            if array.name:  # the nameless one is MATLAB's own store of objects
                whole = partial(_load, path, start, length, kind, order)
                found.update(_listing(array.name, array, whole))
            file.seek(start + length)
    return found


def _load(path: Path, start: int, length: int, kind: int, order: str) -> "_Array":
    require_memory(length, "a variable", "save the model's matrices alone")
    data = np.fromfile(path, np.uint8, length, offset=start).data
    if kind == _ARRAY:
        return _Array(data, order)
    _, claimed = struct.unpack(order + "II", zlib.decompressobj().decompress(data[:_PREVIEW], 8))
    require_memory(2 * claimed, "a variable", "save the model's matrices alone")
    # One byte more takes zlib on to the checksum.
    inflated = zlib.decompressobj().decompress(data, 8 + claimed + 1)
    if len(inflated) != 8 + claimed:
        raise damaged("a compressed variable is not of the length that it claims")
    return _Array(memoryview(inflated)[8:], order)


def _listing(
    name: str, array: "_Array", whole: Callable[[], "_Array"]
) -> Iterator[tuple[str, Variable]]:
    if array.kind in _NUMERIC:
        yield name, Variable(array.shape, lambda: whole().matrix())
    elif array.kind == _STRUCT and math.prod(array.shape) == 1 and name.count(".") < MAX_DEPTH:
        for field, data in whole().fields():
            if data:
                member = partial(_Array, data, array.order)
                yield from _listing(f"{name}.{field}", member(), member)
    elif array.kind in _OTHERS:
        yield name, _OTHERS[array.kind]
    else:
        raise damaged(f"a variable has the unknown class {array.kind}")


class _Array:
    """The data elements of one MATLAB array, taken in turn. The first three describe it."""

    def __init__(self, data: memoryview, order: str) -> None:
        self.data, self.order = data, order
        flags = self.integers()
        if flags.size != 2:
            raise damaged("a variable has no class")
        self.flags = int(flags[0])
        self.kind = self.flags & 0xFF
        self.shape = () if self.kind == _OPAQUE else tuple(self.integers().tolist())
        self.name = bytes(self.element()[1]).decode(errors="replace")

    def element(self) -> tuple[int, memoryview]:
        if len(self.data) < 8:
            raise damaged("a variable ends early")
        kind, length = struct.unpack_from(self.order + "II", self.data)
        start = 8
        if kind >> 16:  # up to four bytes share the tag with their type and length
            kind, length, start = kind & 0xFFFF, kind >> 16, 4
        end = start + length
        if end > len(self.data):
            raise damaged("a variable claims more bytes than it has")
        content, self.data = self.data[start:end], self.data[end + -end % 8 :]
        return kind, content

    def numbers(self) -> np.ndarray:
        kind, content = self.element()
        if kind not in _NUMBERS:
            raise damaged(f"a number has the unknown type {kind}")
        return np.frombuffer(content, self.order + _NUMBERS[kind])

    def integers(self) -> np.ndarray:
        numbers = self.numbers()
        if numbers.dtype.kind == "f":
            raise damaged("a size or an index is not an integer")
        return numbers

    def values(self) -> np.ndarray:
        if self.flags & _COMPLEX:
            return complex_from(self.numbers(), self.numbers())
        return floating(self.numbers())

    def matrix(self) -> Matrix:
        if self.kind != _SPARSE:
            require_dense(self.shape)
            values = self.values()
            if values.size != math.prod(self.shape):
                raise damaged("the entries of a matrix do not fill its shape")
            return values.reshape(self.shape, order="F")
        if len(self.shape) != 2:
            raise damaged("a sparse matrix does not have two dimensions")
        rows, starts = self.integers(), self.integers()
        require_sparse(self.shape, rows.size)
        # MATLAB writes the ones of a logical matrix as bytes, but calls them doubles.
        values = np.ones(rows.size) if self.flags & _LOGICAL else self.values()
        return compressed_columns(values, rows, starts, self.shape)

    def fields(self) -> Iterator[tuple[str, memoryview]]:
        widths, names = self.integers(), bytes(self.element()[1])
        if widths.size != 1 or (names and widths[0] <= 0):
            raise damaged("a struct has no names for its fields")
        width = max(int(widths[0]), 1)
        for start in range(0, len(names), width):
            name = names[start : start + width].partition(b"\0")[0]
            yield name.decode(errors="replace"), self.element()[1]


def is_version_4(head: bytes) -> bool:
    """Return whether `head` opens a file of version 4, which has no signature."""
    return _version_4_header(head) is not None


def _version_4_header(head: bytes) -> tuple[str, int, int, int, int, int] | None:
    """Return the dtype, class, rows, columns, parts and name length of a variable."""
    for machine, order in enumerate("<>"):
        code, rows, columns, imaginary, name = struct.unpack(order + "5I", head[:20].ljust(20))
        precision, kind = divmod(code - 1000 * machine, 10)
        if precision in range(6) and kind < 3 and imaginary < 2 and 1 < name < 256:
            dtype = order + ("f8", "f4", "i4", "i2", "u2", "u1")[precision]
            return dtype, kind, rows, columns, 1 + imaginary, name
    return None


def version_4_variables(path: Path) -> dict[str, Variable]:
    """Read a file of version 4: a row of headers, each followed by a name and a table."""
    found = {}
    size = path.stat().st_size
    with path.open("rb") as file:
        while (start := file.tell()) < size:
            header = _version_4_header(file.read(20))
            if header is None:
                raise damaged(f"no variable starts at byte {start}")
            dtype, kind, rows, columns, parts, length = header
            name = file.read(length).partition(b"\0")[0].decode(errors="replace")
            count = parts * rows * columns
            if file.tell() + count * np.dtype(dtype).itemsize > size:
                raise damaged("a variable claims more bytes than the file has")
            require_dense((rows, columns))
            tables = floating(np.fromfile(file, dtype, count)).reshape(parts, columns, rows)
            table = (complex_from(*tables) if parts == 2 else tables[0]).T
            if kind == 1:
                found[name] = Variable.unusable("text")
            else:
                found[name] = Variable.of(_from_triplets(table) if kind == 2 else table)
    return found


def _from_triplets(table: np.ndarray) -> Matrix:
    """Return the sparse matrix with a line (i, j, value) an entry, and its shape in the last."""
    indices = table[:, :2].real
    if table.shape[1] not in (3, 4) or not len(table) or not (abs(indices) < 2**31).all():
        raise damaged("a sparse matrix is not a table of indices and values")
    shape = tuple(int(size) for size in indices[-1])
    require_sparse(shape, len(table))
    values = complex_from(*table[:-1, 2:].T) if table.shape[1] == 4 else table[:-1, 2]
    return scipy.sparse.coo_array((values, tuple(indices[:-1].T.astype(int) - 1)), shape=shape)
