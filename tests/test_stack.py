"""A Python without PETSc, and what the package says of itself."""

import re
import sys
import tomllib
from pathlib import Path

import pytest

import pdle

pytestmark = pytest.mark.serial

ROOT = Path(__file__).parents[1]
HIDE = "import sys; sys.modules.update(petsc4py=None, slepc4py=None, mpi4py=None); import pdle; "


@pytest.mark.parametrize("use", ["pdle.solve", "from pdle import Model"])
def test_a_name_that_needs_petsc_says_how_to_get_it(run, use):
    errors = run(sys.executable, "-c", HIDE + use).stderr
    assert "ModuleNotFoundError: pdle needs PETSc" in errors and "conda-forge" in errors


def test_the_small_formulas_need_no_petsc(run):
    done = run(sys.executable, "-c", HIDE + "print(pdle.SylvesterOperator([[1]], [[2]]).norm())")
    assert float(done.stdout) == pytest.approx(3)


# With -S, Python finds no installed package at all.
@pytest.mark.parametrize("words", [(), ("--version",), ("solve", "--wrong")])
def test_the_command_says_how_to_get_petsc(run, words):
    done = run(sys.executable, "-S", "-m", "pdle", *words, env={"PYTHONPATH": ROOT})
    assert done.returncode == 1 and "conda-forge" in done.stderr and "Traceback" not in done.stderr


def test_several_ranks_say_it_once(launch):
    done = launch(2, "-S", "-m", "pdle", env={"PYTHONPATH": ROOT})
    assert done.returncode == 1 and done.stderr.count("pdle needs PETSc") == 1


def test_help_needs_no_package(run):
    done = run(sys.executable, "-S", "-m", "pdle", "reduce", "--help", env={"PYTHONPATH": ROOT})
    assert done.returncode == 0 and "--horizon" in done.stdout


def test_the_version_is_the_same_wherever_it_stands():
    built = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    cited = re.search(r"^version: (.*)", (ROOT / "CITATION.cff").read_text(), re.MULTILINE)[1]
    assert built == cited == pdle.__version__
