"""MATLAB files of versions 4 to 7, whose matrices `scipy.io.loadmat` reads.

It follows an unknown type code out of memory, and so ends the process. Hence it is given one
matrix at a time, after a look at the codes. That also leaves the rest of a file unread.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from pdle.files.variable import (
    SPARSE_ARRAY,
    Matrix,
    Variable,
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
_INTEGERS, _FLOATS = {1, 2, 3, 4, 5, 6, 12, 13}, {7, 9}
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
            whole = partial(_load, path, start, length, kind, order)
            found.update(_listing(memoryview(preview), whole, order))
            file.seek(start + length)
    found.pop("", None)  # MATLAB's own store of objects
    return found


def _load(path: Path, start: int, length: int, kind: int, order: str) -> memoryview:
    require_memory(length, "a variable", "save the model's matrices alone")
    data = np.fromfile(path, np.uint8, length, offset=start).data
    if kind == _ARRAY:
        return data
    _, claimed = struct.unpack(order + "II", zlib.decompressobj().decompress(data[:_PREVIEW], 8))
    require_memory(3 * claimed, "a variable", "save the model's matrices alone")
    # One byte more takes zlib on to the checksum.
    inflated = zlib.decompressobj().decompress(data, 8 + claimed + 1)
    if len(inflated) != 8 + claimed:
        raise damaged("a compressed variable is not of the length that it claims")
    return memoryview(inflated)[8:]


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yield the type and the content of each element of an array: class, shape, name and data."""
    while len(data) >= 8:
        kind, length = struct.unpack_from(order + "II", data)
        start = 8
        if kind >> 16:  # up to four bytes share the tag with their type and length
            kind, length, start = kind & 0xFFFF, kind >> 16, 4
        end = start + length
        if end > len(data):
            raise damaged("a variable claims more bytes than it has")
        yield kind, data[start:end]
        data = data[end + -end % 8 :]


def _listing(
    head: memoryview, whole: Callable[[], memoryview], order: str, name: str = ""
) -> Iterator[tuple[str, Variable]]:
    """Yield the variables in the array that opens with `head`."""
    flags, sizes, label = (content for _, content in islice(_elements(head, order), 3))
    kind = struct.unpack(order + "II", flags)[0] & 0xFF
    if kind == _OPAQUE:  # has no shape
        sizes, label = sizes[:0], sizes
    name, shape = name or _name(label), tuple(np.frombuffer(sizes, order + "i4").tolist())
    if kind in _NUMERIC:
        yield name, Variable(shape, lambda: _matrix(whole(), order, shape, kind == _SPARSE))
    elif kind == _STRUCT and math.prod(shape) == 1 and name.count(".") < MAX_DEPTH:
        widths, names, *fields = [content for _, content in _elements(whole(), order)][3:]
        width = max(*struct.unpack(order + "i", widths), 1)
        for start, field in zip(range(0, len(names), width), fields, strict=True):
            if field:
                member = f"{name}.{_name(names[start : start + width])}"
                yield from _listing(field, field.toreadonly, order, member)
    elif kind in _OTHERS:
        yield name, _OTHERS[kind]
    else:
        raise damaged(f"a variable has the unknown class {kind}")


def _name(content: memoryview) -> str:
    return bytes(content).partition(b"\0")[0].decode(errors="replace")


def _matrix(data: memoryview, order: str, shape: tuple[int, ...], is_sparse: bool) -> Matrix:
    """Return what SciPy reads from a file of this array alone."""
    types = [kind for kind, _ in _elements(data, order)][3:]
    if set(types) - _INTEGERS - _FLOATS or (is_sparse and set(types[:2]) - _INTEGERS):
        raise damaged("the numbers of a matrix are of a wrong type")
    if not is_sparse:
        require_dense(shape)
    header = b"MATLAB".ljust(_HEADER - 4) + struct.pack(
        order + "HHII", 256, 0x4D49, _ARRAY, len(data)
    )
    file = io.BytesIO(header + data)
    _, _, (_, name) = islice(_elements(file.getbuffer()[len(header) :], order), 3)
    name[:] = b"x" * len(name)  # SciPy refuses a name that is not ASCII
    *_, matrix = _loadmat(file).values()
    if not is_sparse:
        return floating(matrix)
    require_sparse(shape, matrix.indices.size)
    return compressed_columns(matrix.data, matrix.indices, matrix.indptr, shape)


def _loadmat(file: io.BytesIO) -> dict[str, Any]:
    from scipy.io.matlab import MatReadError, loadmat

    try:
        with (
            warnings.catch_warnings(action="error", category=UserWarning),
            np.errstate(all="ignore"),
        ):
            return loadmat(file, **SPARSE_ARRAY)
    except (MatReadError, UserWarning) as error:
        raise damaged(str(error)) from error


def is_version_4(head: bytes) -> bool:
    """Return whether `head` opens a file of version 4, which has no signature."""
    for machine, order in enumerate("<>"):
        code, _, _, imaginary, name = struct.unpack(order + "5I", head[:20].ljust(20))
        precision, kind = divmod(code - 1000 * machine, 10)
        if precision in range(6) and kind < 3 and imaginary < 2 and 1 < name < 256:
            return True
    return False


def version_4_variables(path: Path) -> dict[str, Variable]:
    """Read a file of version 4, which SciPy does in Python, and so without harm."""
    require_memory(3 * path.stat().st_size, "this file", "save the model's matrices alone")
    found = {}
    for name, value in _loadmat(io.BytesIO(path.read_bytes())).items():
        if scipy.sparse.issparse(value):
            require_sparse(value.shape, value.nnz)
            value.data = floating(value.data)
            found[name] = Variable.of(scipy.sparse.coo_array(value))
        else:
            found[name] = _OTHERS[4] if value.dtype.kind == "U" else Variable.of(floating(value))
    return found
