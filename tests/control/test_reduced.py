import sys

import numpy as np
import pytest
from statespace import random_model, transfer

import pdle


def reduced_model(order=3, kind=float):
    return pdle.balanced_truncation(random_model(4, kind=kind), order=order)


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
@pytest.mark.parametrize(("order", "kind"), [(1, float), (2, complex), (3, float)])
def test_load_model_reads_what_was_saved(shared_tmp, suffix, order, kind):
    reduced, path = reduced_model(order, kind), shared_tmp / f"small{suffix}"
    reduced.save(path)
    model = pdle.load_model(path)
    assert model.M is None and np.array_equal(model.A.whole().toarray(), reduced.A)
    assert np.array_equal(model.B, reduced.B) and np.array_equal(model.C, reduced.C)
    assert np.array_equal(model.D, random_model(4, kind=kind).D)


@pytest.mark.parametrize("name", ["small.h5", "missing/small.mat"])
def test_a_bad_destination_is_refused(shared_tmp, name):
    with pytest.raises(pdle.InputError, match=r"small|missing"):
        reduced_model().save(shared_tmp / name)
    assert not list(shared_tmp.iterdir())


@pytest.mark.serial
def test_python_control_gets_the_same_system():
    pytest.importorskip("control")
    reduced = reduced_model()
    assert reduced.to_control()(2j) == pytest.approx(transfer(reduced, [2])[0], rel=1e-12)


@pytest.mark.serial
@pytest.mark.parametrize("kind", [float, complex])
def test_pymor_gets_the_same_system(kind):
    pytest.importorskip("pymor")
    reduced = reduced_model(kind=kind)
    response = reduced.to_pymor().transfer_function.eval_tf(2j)
    assert response == pytest.approx(transfer(reduced, [2])[0], rel=1e-12)


def test_a_conversion_that_cannot_be_made_says_what_to_do(monkeypatch):
    with pytest.raises(pdle.InputError, match="to_pymor"):
        reduced_model(kind=complex).to_control()
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(pdle.InputError, match="pip install control"):
        reduced_model().to_control()
