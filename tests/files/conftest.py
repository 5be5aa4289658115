"""A writer for each format, none of which shares code with the readers."""

import gzip
import io

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from pdle.files.naming import find_matrix


def dense(matrix):
    return matrix.toarray() if scipy.sparse.issparse(matrix) else np.asarray(matrix)


def matlab(path, matrix, **options):
    with path.open("wb") as file:
        scipy.io.savemat(file, matrix if isinstance(matrix, dict) else {"X": matrix}, **options)


def matlab_hdf5(path, matrix):
    def stored(values):
        if not np.iscomplexobj(values):
            return values
        return np.rec.fromarrays([values.real, values.imag], names="real,imag")

    def put(group, name, value):
        if isinstance(value, dict):
            node = group.create_group(name)
            for item in value.items():
                put(node, *item)
        elif scipy.sparse.issparse(value):
            value = value.tocsc()
            node = group.create_group(name)
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            node["jc"] = value.indptr.astype("u8")
            if value.nnz:
                node["data"], node["ir"] = stored(value.data), value.indices.astype("u8")
        elif value.size:
            node = group.create_dataset(name, data=stored(value.T), compression="gzip")
        else:
            node = group.create_dataset(name, data=np.array(value.shape, "u8"))
            node.attrs["MATLAB_empty"] = np.uint8(1)
        node.attrs["MATLAB_class"] = np.bytes_("struct" if isinstance(value, dict) else "double")

    with h5py.File(path, "w", userblock_size=512) as file:
        for item in (matrix if isinstance(matrix, dict) else {"X": matrix}).items():
            put(file, *item)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def matrix_market(path, matrix, pack=bytes):
    content = io.BytesIO()
    scipy.io.mmwrite(content, matrix)
    path.write_bytes(pack(content.getvalue()))


def petsc(path, matrix, index=">i4"):
    if scipy.sparse.issparse(matrix):
        matrix = matrix.tocsr()
        integers = [1211216, *matrix.shape, matrix.nnz, *np.diff(matrix.indptr), *matrix.indices]
        values = matrix.data
    else:
        integers, values = [1211216, *matrix.shape, -1], matrix
    scalar = ">c16" if np.iscomplexobj(values) else ">f8"
    path.write_bytes(np.array(integers, index).tobytes() + values.astype(scalar).tobytes())


def numpy(path, matrix):
    with path.open("wb") as file:
        np.save(file, dense(matrix))


def npz(path, matrix, compressed=True):
    with path.open("wb") as file:
        if scipy.sparse.issparse(matrix):
            scipy.sparse.save_npz(file, matrix, compressed)
        else:
            (np.savez_compressed if compressed else np.savez)(file, X=matrix)


def delimited(path, matrix):
    path.write_text("".join(",".join(map(repr, row)) + "\n" for row in dense(matrix).tolist()))


WRITERS = {
    "v4.mat": lambda path, matrix: matlab(path, matrix, format="4"),
    "v6.mat": matlab,
    "v7.mat": lambda path, matrix: matlab(path, matrix, do_compression=True),
    "v73.mat": matlab_hdf5,
    "plain.mtx": matrix_market,
    "packed.mtx.gz": lambda path, x: matrix_market(path, x, lambda b: gzip.compress(b, 1, mtime=0)),
    "narrow.petsc": petsc,
    "wide.petsc": lambda path, matrix: petsc(path, matrix, ">i8"),
    "dense.npy": numpy,
    "packed.npz": npz,
    "plain.npz": lambda path, matrix: npz(path, matrix, compressed=False),
    "table.csv": delimited,
}


@pytest.fixture
def writers():
    """`writers[name](path, matrix)` for each format; the MATLAB ones also take a dict."""
    return WRITERS


@pytest.fixture(params=WRITERS)
def form(request):
    """The name of each format in turn, which ends in its extension."""
    return request.param


@pytest.fixture
def read(tmp_path):
    """`read(path)` is the matrix of a file as an array; `read(content, name)` writes it first."""

    def read(source, name=None, role=None):
        if name is not None:
            content, source = source, tmp_path / name
            source.write_bytes(content.encode() if isinstance(content, str) else content)
        return dense(find_matrix(source, role).read())

    return read
