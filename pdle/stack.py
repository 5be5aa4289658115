"""Whether this Python has the native stack, found without starting any of it."""

import sys
from importlib.util import find_spec

_PACKAGES = ("petsc4py", "slepc4py", "mpi4py")


def require_stack() -> None:
    """Raise a `ModuleNotFoundError` that says how to get the stack, if a part is missing."""
    missing = [name for name in _PACKAGES if not _is_installed(name)]
    if missing:
        raise ModuleNotFoundError(
            f"pdle needs PETSc, SLEPc and MPI, and {sys.executable} lacks {', '.join(missing)}. "
            "Get them in one of these ways:\n"
            "  prebuilt:      conda install -c conda-forge petsc4py slepc4py mpi4py openmpi\n"
            "  on a cluster:  load the site's modules for them, and install pdle in that Python\n"
            "  from source:   pip install mpi4py petsc4py slepc4py  (needs MPI and compilers)\n"
            "  in a checkout: ./run_mpi.sh sets them up by itself",
            name=missing[0],
        )


def _is_installed(name: str) -> bool:
    try:
        return sys.modules.get(name) is not None or find_spec(name) is not None
    except ImportError:
        return False
