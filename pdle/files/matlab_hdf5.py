"""MATLAB files of version 7.3, which are HDF5 with every array transposed."""

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from pdle.errors import InputError
from pdle.files.matlab import MAX_DEPTH, OBJECT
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

_NUMERIC = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_OTHERS = {
    "char": Variable.unusable("text"),
    "cell": Variable.unusable("a cell array"),
    "struct": Variable.unusable("an empty or deeply nested struct"),
    "": Variable.unusable("data without a MATLAB class"),
}


def variables(path: Path) -> dict[str, Variable]:
    """List the file. The field of a struct is named `struct.field`."""
    with _open(path) as file:
        return dict(_listing(path, file, {file.id}))


def _open(path: Path) -> h5py.File:
    # Read-only and network file systems often refuse HDF5's lock.
    return h5py.File(path, "r", locking=False)


def _listing(path: Path, group: h5py.Group, seen: set[object]) -> Iterator[tuple[str, Variable]]:
    for key in group:
        if key.startswith("#"):  # MATLAB's own stores
            continue
        node = _member(group, key)
        name, kind = node.name[1:].replace("/", "."), _matlab_class(node)
        is_group = isinstance(node, h5py.Group)
        if kind in _NUMERIC:
            yield name, Variable(_shape(node), partial(_read, path, node.name))
        elif kind == "struct" and is_group and name.count(".") < MAX_DEPTH:
            if node.id in seen:
                raise damaged("a struct contains itself")
            seen.add(node.id)
            yield from _listing(path, node, seen)
        else:
            yield name, _OTHERS.get(kind, OBJECT)


def _member(group: h5py.Group, key: str) -> h5py.HLObject:
    """Return a member that lies in this file, as all that MATLAB writes do."""
    if isinstance(group.get(key, getlink=True), h5py.HardLink):
        node = group[key]
        if isinstance(node, h5py.Dataset) and not (node.external or node.is_virtual):
            return node
        if isinstance(node, h5py.Group) and "MATLAB_sparse" not in group.attrs:
            return node
    raise damaged(f"{key} is missing, or a link to other data")


def _attribute(node: h5py.HLObject, name: str, kinds: str) -> object:
    """Return a plain attribute, or None. HDF5 can loop for ever on a damaged one of other type."""
    if name in node.attrs and node.attrs.get_id(name).dtype.kind in kinds:
        return np.asarray(node.attrs[name]).item()
    return None


def _matlab_class(node: h5py.HLObject) -> str:
    kind = _attribute(node, "MATLAB_class", "S")
    return kind.decode(errors="replace") if isinstance(kind, bytes) else ""


def _shape(node: h5py.HLObject) -> tuple[int, ...]:
    if isinstance(node, h5py.Group):
        rows = _attribute(node, "MATLAB_sparse", "iu")
        if not isinstance(rows, int):
            raise damaged("a sparse matrix has no number of rows")
        return rows, _member(node, "jc").size - 1
    return (0, 0) if "MATLAB_empty" in node.attrs else node.shape[::-1]


def _read(path: Path, name: str) -> Matrix:
    with _open(path) as file:
        node = file[name]
        shape = _shape(node)
        if isinstance(node, h5py.Dataset):
            require_dense(shape, node.dtype.itemsize)
            return floating(_array(node)).T if math.prod(shape) else np.zeros(shape)
        # A matrix of zeros has no `data` and no `ir`.
        parts = {key: _member(node, key) for key in ("data", "ir", "jc") if key in node}
        require_sparse(shape, max(part.size for part in parts.values()))
        data, rows, starts = (
            _array(parts[key]).ravel() if key in parts else np.zeros(0, int)
            for key in ("data", "ir", "jc")
        )
        return compressed_columns(data, rows, starts, shape)


def _array(dataset: h5py.Dataset) -> np.ndarray:
    dtype = dataset.dtype
    is_complex = dtype.names == ("real", "imag")
    if any(part.kind not in "biufc" for part in ((dtype[0], dtype[1]) if is_complex else (dtype,))):
        raise InputError("its entries are not numbers; save a numeric matrix")
    # HDF5 fills what was never stored with zeros.
    if dataset.chunks:
        grid = zip(dataset.shape, dataset.chunks, strict=True)
        whole = dataset.id.get_num_chunks() == math.prod(-(-size // step) for size, step in grid)
    else:
        whole = dataset.id.get_storage_size() == dataset.nbytes
    if not whole:
        raise damaged("a matrix claims more entries than are stored")
    array = np.asarray(dataset[()])
    return complex_from(array["real"], array["imag"]) if is_complex else array
