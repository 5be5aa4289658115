"""A rational Krylov basis with locked modes."""

import numpy as np
import pytest
import scipy.sparse as sp

import pdle
from pdle.krylov.basis import KrylovBasis
from pdle.runtime.tracker import Tracker


@pytest.mark.parallel
def test_a_locked_mode_keeps_both_eigenvectors_through_regrading_and_a_new_start(comm):
    n, rng = 12, np.random.default_rng(0)
    A = sp.block_diag([[[1.0, 1.0], [0.0, -2.0]], -sp.diags_array(np.geomspace(3, 1e3, n - 2))])
    left, right = np.eye(n, 2) @ [[3.0], [1.0]], np.eye(n, 1)
    equation = pdle.Lyapunov(A, B=np.ones(n), comm=comm)
    with equation.pencils("", Tracker(comm)) as (pencil, _):
        mine, inner = pencil.layout.mine, pencil.inner_product(True, 1.0)
        basis = KrylovBasis(inner, np.ones((n, 1))[mine], np.ones((n, 0))[mine], equation.dtype)
        basis.lock(left[mine], right[mine])
        basis.extend(rng.standard_normal((n, 4))[mine], 1e-8)
        basis.regrade()
        basis.truncate()
        V = pencil.layout.gather(basis.V)
    assert np.allclose(V @ V.T, np.diag(np.arange(n) < 2), rtol=0, atol=1e-14)
