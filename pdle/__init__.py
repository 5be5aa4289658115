"""Large differential Lyapunov and Sylvester equations, on PETSc, SLEPc and MPI.

The names are imported when they are first used: importing PETSc starts it, and a program may want
to give it a command line first.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pdle.errors import ConvergenceError, Error, InputError

if TYPE_CHECKING:
    from pdle.algebraic.krylov import ExtendedKrylov, RationalKrylov
    from pdle.algebraic.solve import solve_algebraic
    from pdle.equations.lyapunov import Lyapunov
    from pdle.equations.model import Model
    from pdle.equations.solution import Solution
    from pdle.equations.sylvester import Sylvester
    from pdle.files.load import load_model
    from pdle.methods.columnwise import Columnwise
    from pdle.methods.dense import Dense
    from pdle.methods.galerkin import Galerkin
    from pdle.methods.solve import solve
    from pdle.methods.spectral import Spectral
    from pdle.parallel.block import Block
    from pdle.parallel.lowrank import LowRank

__version__ = "0.1.0"

_MODULES = {
    "Block": "parallel.block",
    "Columnwise": "methods.columnwise",
    "Dense": "methods.dense",
    "ExtendedKrylov": "algebraic.krylov",
    "Galerkin": "methods.galerkin",
    "LowRank": "parallel.lowrank",
    "Lyapunov": "equations.lyapunov",
    "Model": "equations.model",
    "RationalKrylov": "algebraic.krylov",
    "Solution": "equations.solution",
    "Spectral": "methods.spectral",
    "Sylvester": "equations.sylvester",
    "load_model": "files.load",
    "solve": "methods.solve",
    "solve_algebraic": "algebraic.solve",
}

__all__ = [
    "Block",
    "Columnwise",
    "ConvergenceError",
    "Dense",
    "Error",
    "ExtendedKrylov",
    "Galerkin",
    "InputError",
    "LowRank",
    "Lyapunov",
    "Model",
    "RationalKrylov",
    "Solution",
    "Spectral",
    "Sylvester",
    "load_model",
    "solve",
    "solve_algebraic",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'pdle' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"pdle.{_MODULES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
