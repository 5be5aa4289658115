"""Telling a file's format from its content, and naming the file in what goes wrong."""

import stat
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pdle.errors import InputError
from pdle.files import matlab
from pdle.files.variable import Variable, damaged

_HDF5 = b"\x89HDF\r\n\x1a\n"
_FORMATS = "MATLAB, Matrix Market, PETSc binary, .npz, .npy or delimited text"

# What the libraries under the readers raise on bytes that they did not expect.
_LIBRARY_ERRORS = (
    ArithmeticError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
    struct.error,
    zipfile.BadZipFile,
    zlib.error,
)


def plain(text: object) -> str:
    """Return `text` with the characters escaped that a terminal would obey."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


@contextmanager
def reading(label: object) -> Iterator[None]:
    """Turn what goes wrong in the body into an `InputError` that opens with `label`."""
    try:
        yield
    except InputError as error:
        raise InputError(plain(f"{label}: {error}")) from None
    except MemoryError:
        raise InputError(plain(f"{label}: it does not fit in the memory that is free")) from None
    except _LIBRARY_ERRORS as error:
        if isinstance(error, OSError) and error.filename:
            cause = f"it cannot be read ({error.strerror}); check the path and its permissions"
        else:
            cause = str(damaged(str(error)[:200]))
        raise InputError(plain(f"{label}: {cause}")) from error


def variables(path: Path) -> dict[str, Variable]:
    """List a file of any format by name. A file of one bare matrix calls it ""."""
    with reading(path):
        if not stat.S_ISREG(path.stat().st_mode):
            raise InputError("it is not a regular file; name the file that holds the matrix")
        with path.open("rb") as file:
            head = file.read(1024)
        if not head:
            raise InputError("the file is empty; save or copy it again")
        return _reader_listing(path, head)


def _reader_listing(path: Path, head: bytes) -> dict[str, Variable]:
    if matlab.byte_order(head):
        return matlab.variables(path)
    if head.startswith(b"MATLAB") and head[512:].startswith(_HDF5):
        from pdle.files import matlab_hdf5  # h5py is slow to import

        return matlab_hdf5.variables(path)
    if head.startswith(b"MATLAB") and b"MAT-file" in head[:20]:
        raise damaged("its MATLAB header is not whole")
    if matlab.is_version_4(head):
        return matlab.version_4_variables(path)
    raise InputError(f"it is in no format that pdle reads; save it as {_FORMATS}")
