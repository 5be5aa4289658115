"""Whether this Python has the native stack, and its launcher fits it. This starts none of it."""

import os
import re
import sys
from importlib import import_module
from importlib.util import find_spec
from textwrap import indent

FLOORS = {"petsc4py": (3, 22), "slepc4py": (3, 22), "mpi4py": (4, 0)}
"""The oldest bindings. pip cannot enforce these, for it does not install the stack unasked."""

ON_DEBIAN = r"""
sudo apt-get install python3-venv python3-dev build-essential gfortran openmpi-bin \
  libopenmpi-dev libopenblas-dev libmumps-dev libscalapack-openmpi-dev libsuitesparse-dev
export PETSC_CONFIGURE_OPTIONS="--with-mumps --with-suitesparse \
  --with-scalapack-lib=-lscalapack-openmpi --with-fortran-bindings=0"
""".strip()
"""What must come before pip can build PETSc with MPI and with its direct solvers."""

# The numbers of tasks by Open MPI's launcher, MPICH's and srun. The first two may run inside srun.
_TASK_COUNTS = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")


def require_stack() -> None:
    """Raise an `ImportError` that says how to get the stack, if a part is missing or too old."""
    missing = [name for name in FLOORS if not _is_installed(name)]
    if missing:
        raise ModuleNotFoundError(
            f"pdle needs PETSc, SLEPc and MPI, and {sys.executable} lacks {', '.join(missing)}. "
            "Get them in one of these ways:\n"
            "  prebuilt:      conda install -c conda-forge petsc4py slepc4py mpi4py openmpi\n"
            "  on a cluster:  load the site's modules for them, and install pdle in that Python\n"
            "  in a checkout: ./run_mpi.sh sets them up by itself\n"
            "  from source, on Debian, in a virtual environment:\n"
            + indent(f"{ON_DEBIAN}\npip install mpi4py petsc4py slepc4py", "    "),
            name=missing[0],
        )
    for name, (major, minor) in FLOORS.items():
        version = import_module(name).__version__
        if tuple(map(int, re.findall(r"\d+", version))) < (major, minor):
            raise ImportError(
                f"pdle needs {name} {major}.{minor} or later, and {sys.executable} has {version}; "
                "load a newer module, or install it from conda-forge",
                name=name,
            )


def scattered_tasks(ranks: int) -> str | None:
    """Say what is wrong if a launcher started several tasks, and MPI's world has one of `ranks`."""
    name = next((name for name in _TASK_COUNTS if os.environ.get(name, "").isdigit()), None)
    # A shell of `srun --pty` has the count too, but what is typed there runs once.
    if ranks > 1 or name is None or int(os.environ[name]) < 2 or os.isatty(0):
        return None
    return (
        f"{name} says that {os.environ[name]} tasks were started, but MPI has not joined them, so "
        "each would do all the work and write the same files; use srun --mpi=pmix (--mpi=pmi2 for "
        "MPICH), or the mpiexec of the MPI that mpi4py is built on"
    )


def _is_installed(name: str) -> bool:
    try:
        return sys.modules.get(name) is not None or find_spec(name) is not None
    except ImportError:
        return False
