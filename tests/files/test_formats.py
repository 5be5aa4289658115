"""What holds for every format: the numbers come back, and damage is an InputError."""

import os
import struct
import zipfile

import h5py
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

from pdle.errors import InputError
from pdle.files.naming import find_matrix

pytestmark = pytest.mark.serial

X = np.array([[1 / 3, 0, -2e-7, 0], [0, 0, 0, 0], [5e11, np.pi, 0, -1 / 7]])
CORRUPTIONS = int(os.environ.get("PDLE_CORRUPTIONS", 100))


@pytest.fixture(params=[np.asarray, scipy.sparse.csr_array], ids=["dense", "sparse"])
def storage(request):
    return request.param


@pytest.mark.parametrize("matrix", [X, X + 2j * X[::-1], 0 * X], ids=["real", "complex", "zero"])
def test_numbers_come_back_exactly(form, storage, matrix, writers, read, tmp_path):
    path = tmp_path / f"Kühl körper {form.upper()}"
    writers[form](path, storage(matrix))
    assert_array_equal(read(path), matrix, strict=True)


@pytest.mark.parametrize("form", ["v4.mat", "v7.mat", "v73.mat", "plain.mtx", "packed.npz"])
def test_small_integers_become_doubles(form, storage, writers, read, tmp_path):
    writers[form](tmp_path / form, storage(np.array([[200, 0], [1, 255]], np.uint8)))
    matrix = read(tmp_path / form)
    assert_array_equal(matrix @ matrix, [[40000, 0], [455, 65025]])


@pytest.mark.parametrize("code", [0, 8, 14, 19, 255])
def test_a_type_code_on_which_scipy_would_crash(code, storage, writers, read, tmp_path):
    writers["v6.mat"](tmp_path / "x.mat", {"s": {"X": storage(np.eye(1))}})
    whole, doubles = (tmp_path / "x.mat").read_bytes(), struct.pack("=II", 9, 8)
    assert whole.count(doubles) == 1
    with pytest.raises(InputError, match="wrong type"):
        read(whole.replace(doubles, struct.pack("=II", code, 8)), "x.mat")


def test_a_matlab_name_that_is_not_ascii(storage, writers, read, tmp_path):
    writers["v6.mat"](tmp_path / "x.mat", {"Waerme": storage(X)})
    whole = (tmp_path / "x.mat").read_bytes()
    assert_array_equal(read(whole.replace(b"Waerme", "Wärme".encode()), "x.mat"), X)


def test_truncated_files_are_refused(form, storage, writers, read, tmp_path):
    if form == "table.csv":
        pytest.skip("the first rows of a table are a table")
    writers[form](tmp_path / form, storage(X))
    whole = (tmp_path / form).read_bytes()
    for size in np.linspace(0, len(whole) - 24, 25, dtype=int):
        with pytest.raises(InputError, match=form):
            read(whole[:size], form)


def corrupt(content, random):
    content = bytearray(content)
    for _ in range(random.integers(1, 4)):
        at, count = random.integers(len(content)), random.choice([1, 2, 4, 8])
        match random.integers(5):
            case 0:
                content[at] ^= 1 << random.integers(8)
            case 1:
                content[at : at + count] = random.bytes(count)
            case 2:
                content[at : at + count] = [random.choice([0, 0x7F, 0xFF])] * count
            case 3:
                content[at] = random.choice(list(b'0123456789+-.,;eD" \n%'))
            case 4:
                content[at : at + count] = random.bytes(random.integers(1, 3))
    return bytes(content)


@pytest.mark.slow(but=["v7.mat-sparse", "v73.mat-dense", "plain.mtx-sparse", "narrow.petsc-sparse"])
@pytest.mark.filterwarnings("error")
def test_corruptions_give_a_matrix_or_an_input_error(form, storage, writers, tmp_path):
    path = tmp_path / form
    in_struct = form in ("v6.mat", "v7.mat", "v73.mat")
    writers[form](path, {"s": {"X": storage(X)}} if in_struct else storage(X))
    whole = path.read_bytes()
    for seed in range(CORRUPTIONS):
        path.write_bytes(corrupt(whole, np.random.default_rng(seed)))
        try:
            matrix = find_matrix(path).read()
        except InputError as error:
            assert str(error).isprintable()
            continue
        assert matrix.dtype in (float, complex)
        if scipy.sparse.issparse(matrix):
            matrix.tocsr().check_format(full_check=True)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("empty.mat", b"", "empty"),
        ("blank.csv", b" \r\n", "empty"),
        ("picture.mat", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "no format that pdle reads"),
        ("page.mat", b"<html>404</html>\n", "no MATLAB header"),
        ("triplets.mtx", b"2 2 1\n1 1 5.0\n", "no %%MatrixMarket banner"),
        ("octave.txt", b"# name: A\n# type: sparse matrix\n1 1 5\n", "save -v7"),
        ("pointer.mat", b"version https://git-lfs.github.com/spec/v1\nsize 5\n", "git lfs pull"),
        ("letter.txt", b"Dear colleague,\nthe matrix follows.\n", "no line starts with a number"),
    ],
)
def test_foreign_files_are_named_for_what_they_are(name, content, cause, read):
    with pytest.raises(InputError, match=cause):
        read(content, name)


def test_other_containers_are_refused(read, tmp_path):
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    h5py.File(tmp_path / "result.h5", "w").close()
    os.mkfifo(tmp_path / "pipe")
    for name, cause in [("book.xlsx", ".csv"), ("result.h5", "HDF5"), ("pipe", "regular file")]:
        with pytest.raises(InputError, match=cause):
            read(tmp_path / name)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"%%MatrixMarket matrix coordinate real general\n9 9 9999999999999\n1 1 1\n", "memory"),
        (b"%%MatrixMarket matrix coordinate real general\n9 99999999999 1\n1 1 1\n", "limit"),
        (b"%%MatrixMarket matrix array real general\n9999999 9999999\n1\n", "memory"),
        (b"%%MatrixMarket matrix array real symmetric\n3000 3000\n1\n", "promises 4501500"),
        (struct.pack(">4i", 1211216, 2**31 - 1, 2**31 - 1, 2**31 - 1), "do not hold"),
        (struct.pack(">4q", 1211216, 2**62, 2**62, -1), "do not hold"),
        (struct.pack("<5i", 0, 10**6, 10**6, 0, 2) + b"A\0", "Not enough bytes"),
        (
            b"\x93NUMPY\1\0\x46\0"
            + b"{'descr':'<f8','fortran_order':False,'shape':(9999999,9999999)}".ljust(70),
            "claims",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_headers_that_claim_too_much(content, cause, read):
    with pytest.raises(InputError, match=cause):
        read(content, "claim")


@pytest.mark.parametrize(("n", "cause"), [(10**7, "memory"), (1000, "more entries than")])
def test_hdf5_array_that_was_never_stored(n, cause, writers, read, tmp_path):
    writers["v73.mat"](tmp_path / "x.mat", {})
    with h5py.File(tmp_path / "x.mat", "r+") as file:
        dataset = file.create_dataset("A", (n, n), "f8", chunks=(10, 10))
        dataset.attrs["MATLAB_class"] = np.bytes_("double")
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "x.mat")


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dia", "bsr"])
def test_every_layout_of_save_npz(layout, read, tmp_path):
    scipy.sparse.save_npz(tmp_path / "x.npz", scipy.sparse.csr_array(X).asformat(layout))
    assert_array_equal(read(tmp_path / "x.npz"), X)


def test_sparse_npz_with_an_index_outside(read, tmp_path):
    arrays = {"format": b"csr", "shape": (1, 2), "data": [1.0], "indices": [7], "indptr": [0, 1]}
    np.savez(tmp_path / "x.npz", **arrays)
    with pytest.raises(InputError, match="outside"):
        read(tmp_path / "x.npz")


def test_pickles_are_not_loaded(read, tmp_path):
    np.savez(tmp_path / "x.npz", A=scipy.sparse.csr_matrix(X))
    with pytest.raises(InputError, match="save_npz"):
        read(tmp_path / "x.npz")


def test_files_that_petsc_wrote(read, tmp_path):
    from petsc4py import PETSc

    S, alone = scipy.sparse.csr_array(X), {"comm": PETSc.COMM_SELF}
    viewer = PETSc.Viewer().createBinary(str(tmp_path / "all"), "w", **alone)
    matrix = PETSc.Mat().createAIJ(X.shape, csr=(S.indptr, S.indices, S.data), **alone)
    matrix.view(viewer)
    PETSc.Vec().createWithArray(X[2].copy(), **alone).view(viewer)
    viewer.pushFormat(PETSc.Viewer.Format.NATIVE)
    matrix.convert("dense").view(viewer)
    viewer.destroy()
    for number, expected in enumerate([X, X[2], X], 1):
        assert_array_equal(read(f"{tmp_path}/all:{number}"), expected)


@pytest.mark.parametrize("form", ["narrow.petsc", "wide.petsc"])
@pytest.mark.parametrize("rows", [range(0), range(1, 2), range(1, 3), range(3, 3)])
def test_petsc_file_gives_a_range_of_rows(form, rows, writers, tmp_path):
    Z = (1 + 2j) * X[:, :3]
    writers[form](tmp_path / form, scipy.sparse.csr_array(Z))
    assert_array_equal(find_matrix(tmp_path / form).variable.rows(rows).toarray(), Z[list(rows)])
