"""Small test equations, and their matrices as a PETSc program would hold them."""

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

LAYOUTS = ("even", "uneven", "first only", "last only")


def random(seed, *shape, is_complex=False):
    """Return a normal random array that is the same on every rank."""
    rng = np.random.default_rng(seed)
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)


def drift(n, is_complex=False):
    """Return sparse, stable A and M, neither symmetric, and two columns B."""
    turn = np.exp(0.3j) if is_complex else 1.0
    rates = np.geomspace(1, 300, n)
    A = sp.diags_array([0.3 * rates[1:], -turn * rates, 0.1 * rates[:-1]], offsets=(-1, 0, 1))
    M = sp.diags_array([0.1 * turn, 1.0, 0.2], offsets=(-1, 0, 1), shape=(n, n))
    return A.tocsr(), M.tocsr(), random(n, n, 2, is_complex=is_complex)


def heat(n):
    """Return sparse A and M of a symmetric definite pencil, and two columns B."""
    A = sp.diags_array([1.0, -2.0, 1.0], offsets=(-1, 0, 1), shape=(n, n)) * n
    M = sp.diags_array([1.0, 4.0, 1.0], offsets=(-1, 0, 1), shape=(n, n)) / (6 * n)
    return A.tocsr(), M.tocsr(), random(n, n, 2)


def rows_of(layout, n, comm):
    """Return this rank's rows in one of the `LAYOUTS`."""
    shares = np.arange(comm.size + 1) / comm.size
    ends = {
        "even": shares,
        "uneven": shares**3,
        "first only": np.ceil(shares),
        "last only": np.floor(shares),
    }[layout]
    return range(*(int(n * ends[rank]) for rank in (comm.rank, comm.rank + 1)))


def as_mat(X, comm, layout="uneven", kind="aij"):
    """Return a matrix as a distributed `Mat`."""
    rows, columns = (rows_of(layout, n, comm) for n in X.shape)
    mine = sp.csr_array(X)[rows.start : rows.stop]
    csr = mine.indptr.astype(PETSc.IntType), mine.indices.astype(PETSc.IntType), mine.data
    size = (len(rows), X.shape[0]), (len(columns), X.shape[1])
    matrix = PETSc.Mat().createAIJ(size, csr=csr, comm=comm)
    return matrix if kind == "aij" else matrix.convert(kind)


def as_vec(x, comm, layout="uneven"):
    """Return a vector as a distributed `Vec`."""
    rows = rows_of(layout, len(x), comm)
    vector = PETSc.Vec().createMPI((len(rows), len(x)), comm=comm)
    vector.array[:] = x[rows.start : rows.stop]
    return vector


def is_same_on_all_ranks(value, comm):
    """Tell whether a small result is bit for bit the same everywhere."""
    return len(set(comm.allgather(np.asarray(value).tobytes()))) == 1
