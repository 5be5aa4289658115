"""A Python without PETSc, and what the package says of itself."""

import re
import sys
import tomllib
from pathlib import Path

import pytest
from mpi4py import MPI

import pdle
from pdle.stack import FLOORS, ON_DEBIAN, require_stack, scattered_tasks

pytestmark = pytest.mark.serial

ROOT = Path(__file__).parents[1]
HIDE = "import sys; sys.modules.update(petsc4py=None, slepc4py=None, mpi4py=None); import pdle; "


@pytest.mark.parametrize("use", ["pdle.solve", "from pdle import Model"])
def test_a_name_that_needs_petsc_says_how_to_get_it(run, use):
    errors = run(sys.executable, "-c", HIDE + use).stderr
    assert "ModuleNotFoundError: pdle needs PETSc" in errors and "conda-forge" in errors
    assert "libopenmpi-dev" in errors and "PETSC_CONFIGURE_OPTIONS" in errors


def test_the_manual_and_the_error_give_the_same_lines_for_debian():
    assert ON_DEBIAN in (ROOT / "docs" / "install.md").read_text()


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


@pytest.mark.parametrize(
    ("name", "version"), [("petsc4py", "3.9.1"), ("slepc4py", "3.21.2"), ("mpi4py", "3.1.6")]
)
def test_old_bindings_are_named(monkeypatch, name, version):
    monkeypatch.setattr(f"{name}.__version__", version)
    with pytest.raises(ImportError, match=f"needs {name} .* has {version}"):
        require_stack()


def test_the_floors_are_the_same_wherever_they_stand():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    floors = {f"{name}>={major}.{minor}" for name, (major, minor) in FLOORS.items()}
    assert floors == set(project["optional-dependencies"]["native"])
    conda = (ROOT / "environment.yml").read_text()  # where PETSc's release fixes its bindings'
    assert "petsc >={}.{} ".format(*FLOORS["petsc4py"]) in conda
    assert "threadpoolctl>=3.5" in project["dependencies"]


@pytest.mark.parametrize(
    ("variables", "ranks", "is_wrong"),
    [
        ({"SLURM_STEP_NUM_TASKS": "4"}, 1, True),
        ({"SLURM_STEP_NUM_TASKS": "4"}, 4, False),
        ({"SLURM_NTASKS": "4"}, 1, False),  # a batch script that runs Python itself
        ({"PMI_SIZE": "4"}, 1, True),  # MPICH's mpiexec on Open MPI
        ({"SLURM_STEP_NUM_TASKS": "4", "OMPI_COMM_WORLD_SIZE": "1"}, 1, False),
    ],
)
def test_a_launcher_that_mpi_does_not_hear_is_noticed(monkeypatch, variables, ranks, is_wrong):
    monkeypatch.setattr("os.environ", variables)
    assert (scattered_tasks(ranks) is not None) == is_wrong


def test_a_program_is_warned_of_it_unless_it_asks_for_a_world_of_one(monkeypatch, recwarn):
    monkeypatch.setattr("os.environ", {"SLURM_STEP_NUM_TASKS": "4"})
    pdle.Lyapunov([[-1.0]], comm=MPI.COMM_SELF)
    assert not recwarn
    with pytest.warns(UserWarning, match="--mpi=pmix"):
        pdle.Lyapunov([[-1.0]])


def test_the_version_is_the_same_wherever_it_stands():
    built = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    cited = re.search(r"^version: (.*)", (ROOT / "CITATION.cff").read_text(), re.MULTILINE)[1]
    assert built == cited == pdle.__version__
