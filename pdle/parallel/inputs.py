"""Users' matrices, checked, copied and distributed. Every function here is collective."""

import math
import zlib
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from pdle.dense.arrays import Matrix, as_columns
from pdle.errors import FULL_RANK, InputError
from pdle.parallel.block import Block, Wide
from pdle.parallel.collective import require_same, together
from pdle.parallel.layout import Layout
from pdle.parallel.matrixfree import MatrixFree, Operator, Square
from pdle.parallel.mats import canonical, rows_of
from pdle.parallel.memory import require_share
from pdle.parallel.operators import blocks, is_matrix_free, nested, own_layout, wrapped
from pdle.parallel.rectangular import Rectangular
from pdle.parallel.sparse import Sparse
from pdle.parallel.startup import PETSc, communicator, is_petsc
from pdle.parallel.unformed import Unformed, unformed
from pdle.parallel.updated import Updated, factors, is_update, parts_of, with_parts

Whole = Any
"""A NumPy array or a SciPy CSR array, of doubles."""

ASSEMBLED = 500
"""A matrix-free operator up to this size is assembled: that takes fewer products than one solve."""


def home(comm: Any, **named: Any) -> MPI.Intracomm:
    """Return the communicator of the distributed ones among `named`, else `comm` or the world."""
    named = with_parts(named)
    homes = {} if comm is None else {"comm": communicator(comm)}
    for name, value in named.items():
        if isinstance(value, list | tuple) and value:
            value = value[0]
        elif isinstance(value, MatrixFree):
            value = value.operator
        if is_petsc(value, "Mat", "Vec"):
            if not value:
                raise InputError(f"{name} is a PETSc object that was destroyed or never created")
            homes[name] = communicator(value.comm)
        elif isinstance(getattr(value, "layout", None), Layout):
            homes[name] = value.layout.comm
    first, found = next(iter(homes.items())) if homes else ("", communicator(None))
    for name, other in homes.items():
        if other != found:
            raise InputError(
                f"{name} and {first} have different communicators; make them on the same one, "
                "and pass it as comm= to every LowRank"
            )
    kinds = [(name, value is None, is_distributed(value)) for name, value in named.items()]
    require_same(found, "the arguments " + ", ".join(named), kinds)
    return found


def is_distributed(value: Any) -> bool:
    """Tell whether each rank holds only some rows of `value`. Not collective."""
    if isinstance(value, list | tuple):
        return bool(value) and all(is_petsc(item, "Vec") for item in value)
    return isinstance(value, Block | Rectangular | Sparse) or (
        is_petsc(value, "Mat", "Vec") and not is_matrix_free(value)
    )


def whole(value: Any, name: str, comm: MPI.Intracomm) -> Whole:
    """Return a matrix or a vector whole, in double precision, and the same on every rank.

    The result may share memory with `value`.
    """
    if is_matrix_free(value) or isinstance(value, MatrixFree):
        raise InputError(f"{name} is matrix-free, but pdle needs its entries; assemble it")
    if is_distributed(value):
        rows, layout = _distributed(value, name, comm)
        return layout.gather_sparse(rows) if sp.issparse(rows) else layout.gather(rows)
    with together(comm):
        matrix = _numbers(value, name)
    if comm.size > 1:
        require_same(comm, name, _fingerprint(matrix))
    return matrix


def local_rows(value: Any, name: str, comm: MPI.Intracomm) -> tuple[Whole, Layout]:
    """Return this rank's rows of a matrix or vector, and their layout. They may share memory."""
    if is_distributed(value):
        return _distributed(value, name, comm)
    matrix = whole(value, name, comm)
    layout = Layout.even(comm, matrix.shape[0])
    return (matrix if comm.size == 1 else matrix[layout.mine]), layout


def small(value: Any, name: str, comm: MPI.Intracomm) -> Matrix:
    """Return a small matrix or vector as a new NumPy array on every rank."""
    return _dense(whole(value, name, comm), name, comm)


def square(value: Any, name: str, comm: MPI.Intracomm, like: tuple[str, Layout] | None) -> Square:
    """Return a square matrix, in the layout of the matrix that `like` names if there is one."""
    if is_update(value):
        A, U, weights, V = parts_of(value)
        A = square(A, name, comm, like)
        U, V = (
            columns(X, f"the {x} of {name}", comm, (name, A.layout))
            for x, X in zip("UV", (U, V), strict=True)
        )
        return Updated(A, *factors(U, weights, V, name))
    if isinstance(value, Operator | MatrixFree) or is_matrix_free(value):
        return _operator(value, name, comm, like)
    rows, layout = local_rows(value, name, comm)
    _require_square((layout.n, *rows.shape[1:]), name, like)
    if isinstance(value, Sparse) and (like is None or like[1] == layout):
        return value
    rows = sp.csr_array(rows, copy=True)
    rows.eliminate_zeros()
    target = layout if like is None else like[1]
    return Sparse(Rectangular(rows, layout).moved(target).rows, target)


def columns(value: Any, name: str, comm: MPI.Intracomm, like: tuple[str, Layout] | None) -> Block:
    """Return a new tall array or vector, with the rows of the square matrix that `like` names."""
    rows, layout = local_rows(value, name, comm)
    shape = (layout.n, *rows.shape[1:])
    if like is not None and like[1].n != layout.n:
        raise mismatch(name, shape, 0, like)
    target = layout if like is None else like[1]
    return _block(Rectangular(rows, layout).moved(target).rows, target, name)


def adjoint_columns(value: Any, name: str, like: tuple[str, Layout]) -> Block:
    """Return Cᴴ as a new tall array, for a wide C or a vector that is its one row."""
    layout = like[1]
    if isinstance(value, Wide):
        return columns(value.H, f"{name}ᴴ", layout.comm, like)
    if _is_long(value):
        rows = columns(value, name, layout.comm, like).local.conj()
        return Block(as_columns(rows), layout)
    if is_distributed(value):
        wide = Rectangular(*_distributed(value, name, layout.comm))
        if wide.shape[1] != layout.n:
            raise mismatch(name, wide.shape, 1, like)
        return _block(wide.adjoint(layout).rows, layout, name)
    C = whole(value, name, layout.comm)
    if C.shape[-1] != layout.n:
        raise mismatch(name, C.shape, C.ndim - 1, like)
    C = C.reshape(1, -1) if C.ndim == 1 else C
    return _block(C[:, layout.mine].conj().T, layout, name)


def mismatch(name: str, shape: tuple[int, ...], axis: int, like: tuple[str, Layout]) -> InputError:
    """Return the error for a matrix whose `axis` is not as long as the one that `like` names."""
    n, unit = like[1].n, "entries" if len(shape) == 1 else ("rows", "columns")[axis]
    remedy = f"it needs {n}, one for each unknown"
    if len(shape) == 2 and shape[1 - axis] == n:
        remedy = f"{name} is {size(shape)}, so pass its transpose"
    return InputError(f"{name} has {shape[axis]} {unit} but {like[0]} is {n} × {n}; {remedy}")


def size(shape: tuple[int, ...]) -> str:
    """Return a shape as messages print it."""
    return " × ".join(map(str, shape)) if len(shape) == 2 else f"a vector of length {shape[0]}"


def _require_square(shape: tuple[int, ...], name: str, like: tuple[str, Layout] | None) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise InputError(f"{name} must be a square matrix with at least one row, not {size(shape)}")
    if like is not None and like[1].n != shape[0]:
        raise InputError(
            f"{name} is {size(shape)} but {like[0]} is {size((like[1].n,) * 2)}; "
            "they must have the same size"
        )


def _operator(
    value: Any, name: str, comm: MPI.Intracomm, like: tuple[str, Layout] | None
) -> Square:
    if isinstance(value, Operator):
        if like is not None and like[1] != value.layout:
            raise InputError(
                f"{name} is matrix-free, and must have the size and layout of {like[0]}"
            )
        return value
    operator = value.operator if isinstance(value, MatrixFree) else value
    if not is_matrix_free(operator):
        return square(operator, name, comm, like)
    shape, layout = own_layout(operator, comm)
    _require_square(shape, name, like)
    layout, near = layout if like is None else like[1], None
    if isinstance(value, MatrixFree):
        given = square(value.preconditioner, f"the preconditioner of {name}", comm, (name, layout))
        near = given if isinstance(given, Sparse) else given.assembled()
    result = wrapped(operator, name, layout, near)
    return result.assembled() if layout.n <= ASSEMBLED else result


def _is_long(value: Any) -> bool:
    """Tell whether `value` is one or more distributed vectors, each of which is a row of C."""
    if isinstance(value, Block):
        return len(value.shape) == 1
    return is_distributed(value) and (is_petsc(value, "Vec") or isinstance(value, list | tuple))


def _distributed(value: Any, name: str, comm: MPI.Intracomm) -> tuple[Whole, Layout]:
    if is_petsc(value, "Mat"):
        rows = _petsc_rows(value, name)
    elif is_petsc(value, "Vec"):
        rows = value.array_r.copy()
    elif isinstance(value, list | tuple):
        if len({tuple(vector.getOwnershipRanges()) for vector in value}) > 1:
            raise InputError(f"the vectors of {name} differ in size or layout; make them alike")
        rows = np.column_stack([vector.array_r for vector in value])
    elif isinstance(value, Unformed):
        rows = value.sparse
    else:
        rows = value.local if isinstance(value, Block) else value.rows
    with together(comm):
        rows = _numbers(rows, name)
    entries = rows.data if sp.issparse(rows) else rows
    shares = comm.allgather((rows.shape[0], np.iscomplexobj(entries) and entries.imag.any()))
    layout = Layout(comm, (0, *map(int, np.cumsum([count for count, _ in shares]))))
    # A complex PETSc holds real data as complex numbers too.
    is_complex = any(imaginary for _, imaginary in shares)
    if is_complex:
        return rows.astype(complex, copy=False), layout
    return (rows.real if np.iscomplexobj(entries) else rows), layout


def _petsc_rows(matrix: Any, name: str) -> Whole:
    if not all(block.getType() and block.isAssembled() for block in (matrix, *blocks(matrix))):
        raise InputError(f"{name} is not assembled; call {name}.assemble() first")
    if matrix.getType() in ("seqdense", "mpidense", "seqaij", "mpiaij"):
        return rows_of(matrix)
    try:
        plain = _as_aij(matrix)
    except PETSc.Error as error:
        raise InputError(
            f"PETSc cannot convert {name}, of type {matrix.getType()}, to AIJ (error "
            f"{error.ierr}); assemble it as an AIJ matrix, or wrap it in a shell matrix"
        ) from error
    rows = rows_of(plain)
    plain.destroy()
    return rows


def _as_aij(matrix: Any) -> Any:
    """Return a new AIJ `Mat`. PETSc converts a nest only if it can read the rows of each block."""
    if matrix.getType() != "nest":
        return matrix.convert("aij", PETSc.Mat())
    grid = [[_as_aij(block) if block else None for block in row] for row in nested(matrix)]
    nest = PETSc.Mat().createNest(grid, *matrix.getNestISs(), comm=matrix.comm)
    nest.assemble()
    plain = nest.convert("aij", PETSc.Mat())
    for made in (nest, *(block for row in grid for block in row if block)):
        made.destroy()
    return plain


def _numbers(value: Any, name: str) -> Whole:
    """Return `value` as finite doubles with one or two axes. Not collective."""
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; fill them in first")
    try:
        matrix: Whole = value if sp.issparse(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not a matrix, for its rows differ in length") from error
    if matrix.dtype.kind not in "biufc":
        raise InputError(
            f"{name} must hold numbers, as a NumPy array, a SciPy sparse matrix or a PETSc Mat; "
            f"this {type(value).__name__} holds {matrix.dtype.name}"
        )
    if matrix.ndim not in (1, 2):
        kind = "a scalar" if matrix.ndim == 0 else f"an array with {matrix.ndim} axes"
        raise InputError(f"{name} must be a matrix, not {kind}; pass the whole of it")
    # Small integer types wrap around when duplicate entries are summed, so convert them first.
    matrix = matrix.astype(complex if matrix.dtype.kind == "c" else float, copy=False)
    if sp.issparse(matrix):
        matrix = matrix.toarray() if matrix.ndim == 1 else canonical(sp.csr_array(matrix))
    if not np.isfinite(matrix.data if sp.issparse(matrix) else matrix).all():
        raise InputError(f"{name} holds NaN or infinity; check how it was assembled or read")
    return matrix


def _fingerprint(matrix: Whole) -> tuple[Any, ...]:
    parts = [matrix]
    if isinstance(matrix, sp.csr_array):
        parts = [matrix.data, matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)]
    checksums = [zlib.crc32(np.ascontiguousarray(part).ravel().data) for part in parts]
    return matrix.shape, matrix.dtype.name, checksums


def _block(rows: Whole, layout: Layout, name: str) -> Block:
    return unformed(rows, layout) or Block(_dense(rows, name, layout.comm), layout)


def _dense(matrix: Whole, name: str, comm: MPI.Intracomm) -> Matrix:
    needed = 4 * math.prod(matrix.shape) * matrix.dtype.itemsize
    remedy = f"give it fewer columns, or {FULL_RANK}"
    require_share(comm, needed, f"working with {name} as a dense array", remedy)
    return matrix.toarray() if isinstance(matrix, sp.sparray) else np.array(matrix)
