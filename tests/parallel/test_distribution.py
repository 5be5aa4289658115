"""With distributed input and iterative solves, no rank sees the whole of anything tall."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from oracles import TensorGrid
from petsc4py import PETSc
from samples import LAYOUTS, as_mat, random

import pdle
from pdle.parallel.layout import Layout
from pdle.parallel.sparse import Sparse
from pdle.parallel.teams import Teams

NAME = "convection3d:8"


def forbid_gathering(patch):
    def refuse(*arguments):
        raise AssertionError("gathered")

    whole = pdle.parallel.inputs.whole

    def small_only(value, name, comm):
        matrix = whole(value, name, comm)
        assert max(matrix.shape) < 512, f"{name} was gathered"
        return matrix

    for owner, name in ((Layout, "gather"), (Sparse, "whole"), (Teams, "copy")):
        patch.setattr(owner, name, refuse)
    patch.setattr(pdle.parallel.inputs, "whole", small_only)


def test_nothing_is_gathered_from_input_to_saved_result(comm, options, monkeypatch, shared_tmp):
    options(solver="iterative")
    model = pdle.load_model(NAME)
    A, M = as_mat(model.A.whole(), comm), as_mat(model.M.whole(), comm, "even")
    C, path = as_mat(np.asarray(model.C), comm), shared_tmp / "X.h5"
    with monkeypatch.context() as patch:
        forbid_gathering(patch)
        model = pdle.Model(A, pdle.load_model(NAME).B.to_petsc(), C, M=M)
        first = pdle.solve(model.observability(), 0.01, tol=1e-7)(0.01)
        Q = pdle.LowRank(model.C.H.to_petsc())
        equation = pdle.Lyapunov(model.A.H, Q=Q, M=model.M.H, X0=first, t0=0.01)
        hooks = {"checkpoint": shared_tmp / "state.h5", "checkpoint_every": 0}
        pdle.solve(equation, 0.02, tol=1e-6, **hooks).save(path)
        X = pdle.load(path)(0.02)
        assert X.observe(C).shape == (2, 2)
    assert TensorGrid.gallery(NAME, observability=True).error(X, 0.02) <= 2e-6


def test_a_petsc_binary_file_is_read_by_rows(comm, monkeypatch, shared_tmp):
    A, path = pdle.load_model(NAME).A.whole(), shared_tmp / "A.bin"
    viewer = PETSc.Viewer().createBinary(str(path), "w", comm=comm)
    as_mat(A, comm).view(viewer)
    viewer.destroy()
    with monkeypatch.context() as patch:
        forbid_gathering(patch)
        patch.delattr("pdle.files.naming.Found.read")
        loaded = pdle.load_model(shared_tmp)
    assert (loaded.A.whole() != A).nnz == 0


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kind", ["aij", "dense"])
def test_adjoints_of_distributed_matrices(comm, layout, kind):
    A, C = random(0, 9, 9) * (random(1, 9, 9) > 0), random(2, 2, 9)
    model = pdle.Model(as_mat(A, comm, layout), C=as_mat(C, comm, layout, kind))
    assert np.array_equal(model.C, C)
    assert np.array_equal(model.A.H.whole().toarray(), A.T)
    turned = pdle.Model(sp.csr_array(A + 1j * A**2)).A
    assert np.array_equal(turned.H.whole().toarray(), (A - 1j * A**2).T)


def test_assembly_and_the_test_of_symmetry_take_a_few_copies_of_a_ranks_rows():
    pdle.load_model("heat3d:2")
    tracemalloc.start()
    try:
        A = pdle.load_model("heat3d:36").A
        assert A.is_hermitian
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 6 * 12 * A.rows.nnz
