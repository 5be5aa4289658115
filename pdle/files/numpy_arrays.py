"""NumPy's .npy and .npz files, and the .npz of `scipy.sparse.save_npz`. Nothing is unpickled."""

import math
import zipfile
from functools import partial
from pathlib import Path
from tokenize import TokenError
from typing import IO

import numpy as np
import scipy.sparse
from numpy.lib import format as npy

from pdle.errors import InputError
from pdle.files.variable import (
    Matrix,
    Variable,
    compressed_columns,
    compressed_rows,
    damaged,
    floating,
    require_dense,
    require_sparse,
)
from pdle.parallel.memory import require_memory

_PICKLED = Variable.unusable(
    "a pickled Python object",
    "write a sparse matrix to a file of its own with scipy.sparse.save_npz, or the whole model "
    "with scipy.io.savemat",
)


def npy_variables(path: Path) -> dict[str, Variable]:
    """List a .npy file."""
    with path.open("rb") as file:
        shape, dtype = _header(file, path.stat().st_size)
    return {"": _variable(shape, dtype, partial(np.load, path, allow_pickle=False))}


def npz_variables(path: Path) -> dict[str, Variable]:
    """List a .npz file."""
    headers = {}
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        if len({member.header_offset for member in members}) < len(members):
            raise damaged("two arrays start at the same byte")
        for member in members:
            if not member.filename.endswith(".npy"):
                raise InputError(
                    "it is a zip archive of other files than NumPy's; unpack it, or save a "
                    "spreadsheet as .csv"
                )
            with archive.open(member) as file:
                headers[member.filename.removesuffix(".npy")] = _header(file, member.file_size)
    if {"format", "shape", "data"} <= headers.keys():
        nbytes = sum(math.prod(shape) * dtype.itemsize for shape, dtype in headers.values())
        require_memory(2 * nbytes, "this sparse matrix", "check that the file is whole")
        return {"": Variable.of(_sparse({name: _member(path, name) for name in headers}))}
    return {
        name: _variable(shape, dtype, partial(_member, path, name))
        for name, (shape, dtype) in headers.items()
    }


def _header(file: IO[bytes], size: int) -> tuple[tuple[int, ...], np.dtype]:
    """Return the shape and type of an array, if they account for the `size` of its file."""
    major, _ = npy.read_magic(file)
    try:
        shape, _, dtype = (npy.read_array_header_2_0 if major > 1 else npy.read_array_header_1_0)(
            file
        )
    except (SyntaxError, TokenError):
        raise damaged("the header of an array cannot be parsed") from None
    claimed, stored = math.prod(shape) * dtype.itemsize, size - file.tell()
    if claimed != stored and not dtype.hasobject:
        raise damaged(f"the header of an array claims {claimed} bytes, and {stored} follow")
    return shape, dtype


def _variable(shape: tuple[int, ...], dtype: np.dtype, load: partial[np.ndarray]) -> Variable:
    def read() -> Matrix:
        require_dense(shape, dtype.itemsize)
        return floating(load()).reshape(shape or (1, 1))

    if dtype.hasobject:
        return _PICKLED
    return Variable(shape, read) if dtype.kind in "biufc" else Variable.unusable(f"of type {dtype}")


def _member(path: Path, name: str) -> np.ndarray:
    with zipfile.ZipFile(path) as archive, archive.open(name + ".npy") as file:
        return npy.read_array(file, allow_pickle=False)


def _sparse(arrays: dict[str, np.ndarray]) -> Matrix:
    """Return the matrix of `save_npz`. `load_npz` would not check its indices."""
    kind, shape = arrays["format"].astype(str).item(), tuple(arrays["shape"].tolist())
    if len(shape) != 2:
        raise InputError("its sparse array is no matrix; reshape it to two dimensions")
    data = floating(arrays["data"])
    require_sparse(shape, data.size)
    match kind:
        case "csr":
            return compressed_rows(data, arrays["indices"], arrays["indptr"], shape)
        case "csc":
            return compressed_columns(data, arrays["indices"], arrays["indptr"], shape)
        case "coo":
            indices = arrays["coords"] if "coords" in arrays else (arrays["row"], arrays["col"])
            return scipy.sparse.coo_array((data, tuple(indices)), shape=shape).tocsr()
        case "dia":
            return scipy.sparse.dia_array((data, arrays["offsets"]), shape=shape).tocsr()
        case "bsr":
            blocks = scipy.sparse.bsr_array((data, arrays["indices"], arrays["indptr"]), shape)
            blocks.check_format(full_check=True)
            return blocks.tocsr()
    raise damaged(f"{kind!r:.20} is no sparse format")
