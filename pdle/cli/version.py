"""`pdle --version`."""

from argparse import Namespace

import numpy as np
import scipy
from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

import pdle
from pdle.cli.console import Console

_SOLVER_PACKAGES = ("mumps", "cholmod", "umfpack", "superlu_dist", "hypre")


def version(options: Namespace, console: Console) -> None:
    """Print what a report of a fault needs to say of the installation."""
    scalars = "complex" if np.dtype(PETSc.ScalarType).kind == "c" else "real"
    packages = [name for name in _SOLVER_PACKAGES if PETSc.Sys.hasExternalPackage(name)]
    mpi, mpi_version = MPI.get_vendor()
    lines = [
        f"pdle {pdle.__version__}",
        f"PETSc {_dotted(PETSc.Sys.getVersion())}: {scalars} scalars, "
        f"{8 * np.dtype(PETSc.IntType).itemsize}-bit indices, "
        f"with {', '.join(packages) or 'no external solvers'}",
        f"SLEPc {_dotted(SLEPc.Sys.getVersion())}, {mpi} {_dotted(mpi_version)}, "
        f"NumPy {np.__version__}, SciPy {scipy.__version__}",
    ]
    console.answer("\n".join(lines))


def _dotted(numbers: tuple[int, ...]) -> str:
    return ".".join(map(str, numbers))
