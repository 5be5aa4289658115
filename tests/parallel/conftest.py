"""PETSc options that last for one test."""

import pytest
from petsc4py import PETSc


@pytest.fixture
def options():
    """`options(name=value)` sets -pdle_name until the test ends."""
    database, names = PETSc.Options("pdle_"), []

    def put(**values):
        for name, value in values.items():
            database[name] = value
            names.append(name)

    yield put
    for name in names:
        database.delValue(name)
