"""A `Block` holds this rank's rows, in the layout of A."""

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_array_equal
from petsc4py import PETSc
from samples import LAYOUTS, as_mat, drift, rows_of

import pdle
from pdle.parallel.block import Block
from pdle.parallel.layout import Layout

pytestmark = pytest.mark.parallel


@pytest.fixture(params=LAYOUTS)
def result(request, comm):
    A, _, B = drift(13)
    equation = pdle.Lyapunov(as_mat(A, comm, request.param), B=B)
    return pdle.solve(equation, 1.0)(1.0), rows_of(request.param, 13, comm)


def test_local_rows_are_those_of_a(result):
    X, rows = result
    for block in (X.left, X.factor(), X.diagonal(), X.eigh(2)[1], X @ np.ones((13, 2))):
        assert block.rows == rows
        assert np.asarray(block).shape == block.shape
        assert_array_equal(block.local, np.asarray(block)[rows.start : rows.stop])


def test_to_petsc_makes_a_new_object_in_the_layout_of_a(result):
    X, rows = result
    diagonal, factor = X.diagonal(), X.factor()
    vector, matrix = diagonal.to_petsc(), factor.to_petsc()
    assert isinstance(vector, PETSc.Vec) and "dense" in matrix.getType()
    assert vector.getOwnershipRange() == matrix.getOwnershipRange() == (rows.start, rows.stop)
    assert vector.sum() == pytest.approx(X.trace())
    assert matrix.norm() ** 2 == pytest.approx(X.trace())
    assert (pdle.LowRank(matrix) - X).norm() < 1e-13 * X.norm()
    vector.zeroEntries()
    matrix.zeroEntries()
    assert np.asarray(diagonal).all() and np.asarray(factor).any()


def test_a_complex_block_never_loses_its_imaginary_part():
    block = pdle.LowRank([1j, 2]).left
    if np.dtype(PETSc.ScalarType).kind == "c":
        assert_array_equal(np.asarray(pdle.LowRank(block.to_petsc()).left), [[1j], [2]])
    else:
        with pytest.raises(pdle.InputError, match="complex"):
            block.to_petsc()


@pytest.mark.parametrize("columns", [0, slice(None)])
def test_the_matrices_of_a_model_multiply_a_block(columns):
    A, M, B, K = np.random.default_rng(0).standard_normal((4, 5, 5))
    model, Z = pdle.Model(A, B, M=M), (1 + 2j) * B.T
    on_first_rank = Layout.of(model.comm, 5 * (model.comm.rank == 0))
    block = Block(Z[on_first_rank.mine], on_first_rank)[:, columns]
    for matrix, whole in ((model.A, A), (model.M, M), (model.feedback(K).A, A - B @ K)):
        product = matrix @ block
        assert product.rows == model.B.rows
        assert np.asarray(product) == pytest.approx(whole @ Z[:, columns])
        with pytest.raises(pdle.InputError, match=r"shapes \(5, 5\) and \(4, 1\)"):
            matrix @ pdle.Model(-np.eye(4), np.ones(4)).B
        if model.comm.size > 1:
            with pytest.raises(pdle.InputError, match="different communicators"):
                matrix @ pdle.Model(A, B, comm=MPI.COMM_SELF).B
