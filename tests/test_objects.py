"""The public objects behave as a NumPy user expects."""

import re
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from samples import as_mat, random
from statespace import random_model

import pdle

DOCS = Path(__file__).parents[1] / "docs"


@pytest.mark.parallel
@pytest.mark.parametrize("n", [2, 7])
def test_a_block_gives_its_columns_and_extremes(n):
    Z = -1 - np.abs(random(0, n, 3))
    block = pdle.LowRank(Z).left
    for columns in (0, -1, slice(1, None), [2, 0], np.array([True, False, True])):
        assert np.array_equal(block[:, columns], Z[:, columns])
    assert (block.max(), block.min(), block[:, 1].max()) == (Z.max(), Z.min(), Z[:, 1].max())
    assert np.array_equal(block.min(axis=0), Z.min(axis=0)) and np.max(block) == Z.max()
    for part in (block, block[:, 0]):
        assert sp.eye_array(n) @ part == pytest.approx(np.asarray(part))
    for key in (0, slice(1), (0, 0)):
        with pytest.raises(pdle.InputError, match="indexed by column"):
            block[key]
    with pytest.raises(pdle.InputError, match="real entries"):
        pdle.LowRank(1j * Z).left.max()


@pytest.mark.parallel
@pytest.mark.parametrize("n", [2, 7])
def test_a_matrix_multiplies_a_low_rank_one_from_the_left(comm, n):
    shapes = (n, 2), (2, 3), (5, 3), (4, n)
    U, S, V, C = (random(i, *shape, is_complex=True) for i, shape in enumerate(shapes))
    X, whole, wide = pdle.LowRank(U, S, V), U @ S @ V.conj().T, pdle.Model(np.eye(n), C=C).C
    for given, dense in ((C, C), (C[0], C[0]), (wide, C), (sp.csr_array(C), C)):
        assert np.asarray(given @ X) == pytest.approx(dense @ whole)
    assert np.asarray(X.__rmatmul__(as_mat(C.real, comm))) == pytest.approx(C.real @ whole)
    assert wide @ pdle.LowRank(U) @ wide.T == pytest.approx(C @ U @ U.conj().T @ C.T)
    huge = pdle.LowRank(np.ones(300_000))
    assert (sp.csr_matrix(sp.eye(1, 300_000)) @ huge == 1).all() and np.ndim(huge) == 2
    with pytest.raises(pdle.InputError, match="transpose"):
        C.T @ X


def test_only_scipy_is_kept_from_forming_a_low_rank_matrix():
    def _matmul_dispatch(X):
        return np.asarray(X)

    assert _matmul_dispatch(pdle.LowRank([1, 2])).tolist() == [[1, 2], [2, 4]]


@pytest.mark.parallel
def test_a_solution_is_measured_at_all_times_in_their_order():
    times, C = np.array([2, 0, np.inf, 0.5]), np.array([[1, 1j], [0, 2]])
    solution = pdle.solve(pdle.Lyapunov(-np.eye(2), B=[1, 2]), times)
    growth, y = -np.expm1(-2 * times) / 2, C @ [1, 2]
    assert solution.trace() == pytest.approx(5 * growth)
    assert solution.observe(C) == pytest.approx(growth[:, None, None] * np.outer(y, y.conj()))


@pytest.fixture(scope="module")
def objects():
    model = random_model(0)
    equation = model.controllability()
    solution = pdle.solve(equation, 1.0)
    return {
        "model": model,
        "equation": equation,
        "solution": solution,
        "X": solution(1.0),
        "reduced": pdle.balanced_truncation(model, order=2),
        "steering": pdle.minimum_energy(model, np.ones(6), 1.0),
    }


def test_every_repr_is_one_short_line(objects):
    model, big = objects["model"], np.eye(50)
    others = [
        *(model.A, model.B, model.C, model.feedback(np.ones((2, 6))).A, objects["solution"].report),
        *(pdle.Sylvester(big, big), pdle.Lyapunov(lambda t: big), pdle.SylvesterOperator(big, big)),
        *(pdle.SparsePlusLowRank(big, big, big), pdle.MatrixFree(big, big)),
        *(pdle.Galerkin(), pdle.BDF(), pdle.Columnwise(), pdle.ADI()),
    ]
    for text in map(repr, [*objects.values(), *others]):
        assert len(text) < 120 and "\n" not in text and " at 0x" not in text, text


def test_dir_has_the_names_that_the_manual_uses(objects):
    manual = "".join(page.read_text() for page in DOCS.glob("*.md"))
    for word, value in {**objects, "pdle": pdle}.items():
        names = set(re.findall(rf"(?<![\w/.-]){word}\.([a-zA-Z]\w*)", manual))
        assert names - {"mat", "npz", "png", "h5", "py"} <= set(dir(value)), word


def test_dir_of_an_equation_and_of_a_matrix_lists_names_that_work(objects):
    model = objects["model"]
    closed = model.feedback(np.ones((2, 6)))
    assert dir(closed.A) == dir(model.A)
    assert (model.C.ndim, model.C.dtype) == (2, np.asarray(model.C).dtype)
    for value in (objects["equation"], model.A, closed.A):
        assert "shape" in dir(value) and all(hasattr(value, name) for name in dir(value))
    assert not {"pencils", "sides"} & set(dir(objects["equation"]))
