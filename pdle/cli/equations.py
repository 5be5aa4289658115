"""From the files on a command line to an equation. All is collective."""

from argparse import Namespace
from dataclasses import dataclass
from typing import Any

from pdle.equations.equation import Equation
from pdle.equations.model import Model
from pdle.equations.sylvester import Sylvester
from pdle.errors import InputError
from pdle.files.load import assemble_model, load_matrix, naming_origin
from pdle.files.variable import dimensions
from pdle.parallel.lowrank import LowRank


@dataclass(frozen=True)
class Problem:
    """An equation, what to call it, and the file and variable that each matrix came from."""

    equation: Equation
    title: str
    origin: dict[str, str]


def model_parts(options: Namespace) -> dict[str, str | None]:
    """Return by role the files that flags name for the matrices of a model."""
    return {role: getattr(options, role, None) for role in (*"ABCDMK", "damping", "Cv", "fixed")}


def model_name(options: Namespace) -> str:
    """Return what to call the model in a title."""
    return options.model or options.A or options.K


def require_matrices(model: Model, roles: str, user: str) -> None:
    """Refuse a model that lacks a matrix which the `user` needs."""
    for role in roles:
        if getattr(model, role) is None:
            raise InputError(f"the model has no {role}, which {user} needs; add --{role} FILE")


def initial_value(X0: Any, n: int, origin: dict[str, str]) -> Any:
    """Return X0, or Z Zᴴ for a Z of n rows that is not square, which `origin` then says."""
    if X0 is None or X0.shape[:1] != (n,) or X0.shape[1:] == (n,):
        return X0
    origin["X0"] = f"Z Z^H for Z in {origin['X0']}"
    return LowRank(X0)


def lyapunov_problem(options: Namespace) -> Problem:
    """Return the equation of a Gramian of the model."""
    model = assemble_model(options.model, model_parts(options))
    kind, needed = ("observability", "C") if options.observability else ("controllability", "B")
    used = ("A", "M", "K", needed) + ("D",) * ("K" in model.origin)
    origin = {role: place for role, place in model.origin.items() if role[0] in used}
    if origin and model.M is None:
        origin["M"] = "the identity"
    require_matrices(model, needed, kind)
    X0: Any = None
    if options.x0 is not None:
        X0, origin["X0"] = load_matrix(options.x0, "X0")
    with naming_origin(origin):
        equation = getattr(model, kind)(X0=initial_value(X0, model.n, origin))
    return Problem(equation, f"The {kind} Gramian of {model_name(options)}", origin)


def sylvester_problem(options: Namespace) -> Problem:
    """Return the Sylvester equation."""
    matrices: dict[str, Any] = {}
    origin: dict[str, str] = {}
    for role in "ABMN":
        if (file := getattr(options, role)) is not None:
            matrices[role], origin[role] = load_matrix(file, role, square=True)
    for role, files in (("C", options.C), ("X0", options.x0)):
        if files is not None:
            matrices[role], origin[role] = _term(role, files)
    with naming_origin(origin):
        return Problem(Sylvester(**matrices), "A Sylvester equation", origin)


def _term(role: str, files: list[str]) -> tuple[Any, str]:
    """Return a matrix that is given whole or as two factors, and where it came from."""
    if len(files) == 1:
        return load_matrix(files[0], role)
    if len(files) > 2:
        raise InputError(f"{role} takes one file, or two for F G^H, and not {len(files)}")
    (F, first), (G, second) = map(load_matrix, files, "FG")
    with naming_origin({"F": first, "G": second}):
        if (F.shape[1:] or (1,)) != (G.shape[1:] or (1,)):
            raise InputError(
                f"F is {dimensions(F.shape)} and G is {dimensions(G.shape)}, but {role} = F G^H "
                "needs as many columns in each; if it is F G, save the transpose of G"
            )
        return LowRank(F, right=G), f"F G^H for F in {first} and G in {second}"
