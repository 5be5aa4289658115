"""Which file, and which variable in it, is which matrix of a model."""

import difflib
import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path

from pdle.errors import InputError
from pdle.files import formats, matlab
from pdle.files.formats import reading
from pdle.files.plain import plain
from pdle.files.variable import Matrix, Variable

ROLES = ("A", "B", "C", "D", "M")

# K is no part of a model here, but it gives away one of second order.
_LETTERS = {"A": "A", "B": "B", "C": "C", "D": "D", "E": "M", "M": "M", "MASS": "M", "K": "K"}
_EXTENSION = re.compile(
    r"(\.(mtx|mm|mat|npy|npz|petsc|bin|dat|csv|tsv|txt|asc))?(\.(gz|bz2|xz))?$", re.IGNORECASE
)
# A matrix's letter in the name of a file: A, A25, rail.A, rail_a, railA, Amat.
_LETTER = re.compile(
    r"(?<![^\W\d_])(?i:mass|[a-emk])(?![^\W\d_])|(?<=[a-z])[A-EMK]$|^[A-EMK](?=(?i:mat(rix)?)$)"
)
_SINGLY = "name the matrices one by one, as in --{role} {example}"


@dataclass(frozen=True)
class Found:
    """A variable and the file that it is in."""

    path: Path
    name: str
    variable: Variable

    def __str__(self) -> str:
        return plain(f"{self.path}:{self.name}" if self.name else self.path)

    def read(self) -> Matrix:
        """Return the whole matrix."""
        with reading(self):
            return self.variable.read()

    def read_rows(self, rows: range) -> Matrix:
        """Return some rows of a variable that can be read in parts."""
        assert self.variable.rows is not None
        with reading(self):
            return self.variable.rows(rows)


def split(source: str | os.PathLike[str]) -> tuple[Path, str]:
    """Return the path and the variable of `FILE` or `FILE:VARIABLE`."""
    if not isinstance(source, str | os.PathLike) or not os.fspath(source):
        raise InputError(f"{source!r:.60} is no path; give the name of a file as a str or a Path")
    text = os.path.expanduser(os.fsdecode(source))
    file, _, name = text.rpartition(":")
    if not os.path.lexists(text) and os.path.isfile(file):
        return Path(file), name
    return Path(text), ""


def find_matrix(
    source: str | os.PathLike[str], role: str | None = None, square: bool = False
) -> Found:
    """Return the named variable of a file, or its only matrix, or the one called like `role`."""
    path, name = split(source)
    if not os.path.exists(path):
        raise not_found(path)
    variables = formats.variables(path, square=square or role in ("A", "M"))
    if name:
        names = [name] if name in variables else [n for n in variables if n.endswith("." + name)]
    else:
        names = [n for n, variable in variables.items() if variable.shape is not None]
        if len(names) != 1 and role is not None:
            alike = [n for n in names if n.rpartition(".")[2].upper() == role]
            names = _by_role(variables).get(role, alike or names)
        if not names and len(variables) == 1:
            names = list(variables)
    if len(names) == 1:
        return Found(path, names[0], variables[names[0]])
    if names:
        problem = f"holds several matrices ({_listed(names)}); choose one, as in {path}:{names[0]}"
    elif "" in variables:
        problem = f"holds one matrix without a name; leave out :{name}"
    else:
        problem = f"has no {f'variable {name}' if name else 'matrix'}; {_contents(variables)}"
        problem += _suggestion(name, variables)
    raise InputError(plain(f"{path} {problem}"))


def find_model(
    source: str | os.PathLike[str], given: Collection[str] = (), known: Iterable[str] = ()
) -> dict[str, Found]:
    """Return the matrices of a file, folder or stem by role, apart from the roles `given`.

    `known` are other names that a mistyped `source` may have been meant for.
    """
    path, struct = split(source)
    files = [path] if os.path.isfile(path) else _completions(path)
    if len(files) == 1:
        return _model_in_file(files[0], struct, given)
    if files:
        raise InputError(plain(f"{path} may mean {_listed(files)}; give the whole name"))
    by_role = _files_by_role(path, known)
    with reading(path):
        chosen = _choose(by_role, given, [file.name for file in model_files(path)], "{}")
    return {role: find_matrix(file, role) for role, file in chosen.items()}


def model_files(source: str | os.PathLike[str]) -> list[Path]:
    """Return the files that a source stands for, without opening any."""
    path, _ = split(source)
    if os.path.isfile(path):
        return [path]
    return _completions(path) or sorted(
        {Path(file) for files in _files_by_role(path).values() for file in files}
    )


def not_found(path: Path, others: Iterable[str] = ()) -> InputError:
    """Return the error for a missing path, with the closest name beside it or among `others`."""
    neighbours = [file.name for file in _contents_of(path.parent)]
    stems = [before.rstrip("._- ") for before, _ in _families(_contents_of(path.parent))]
    name, colon, rest = path.name.partition(":")
    hint = _suggestion(name, [*neighbours, *stems, *others], colon + rest)
    if not os.path.isdir(path.parent):
        hint = f", nor does the folder {path.parent}"
    return InputError(plain(f"{path} does not exist{hint or '; check the name and the folder'}"))


def _model_in_file(path: Path, struct: str, given: Collection[str]) -> dict[str, Found]:
    variables = formats.variables(path)
    with reading(path):
        if "" in variables:
            raise InputError(
                "it holds one matrix, not a model; give the folder or the stem that the files of "
                "the model share, or " + _SINGLY.format(role="A", example="FILE --B FILE")
            )
        if struct:
            fields = {n: v for n, v in variables.items() if n.startswith(struct + ".")}
            if not fields:
                raise InputError(f"it has no struct {struct}; {_contents(variables)}")
            variables = fields
        by_role = _by_role(variables)
        structs = sorted({name.rpartition(".")[0] for name in by_role.get("A", [])})
        if len(structs) > 1 and all(structs) and "A" not in given:
            raise InputError(
                f"it holds several models ({_listed(structs)}); choose one, as in "
                f"{path}:{structs[0]}"
            )
        # SuiteSparse calls the first matrix of any model A, and a first-order mass matrix E.
        if "Problem.aux.M" in variables and "A" not in given:
            raise _second_order("Problem.aux.M")
        for name, variable in variables.items():
            if variable is matlab.OBJECT and not by_role:
                with reading(name):
                    variable.read()
        chosen = _choose(by_role, given, variables, f"{path}:{{}}")
        if "A" in chosen:
            _require_one_system(chosen, variables)
    return {role: Found(path, name, variables[name]) for role, name in chosen.items()}


def _by_role(variables: dict[str, Variable]) -> dict[str, list[str]]:
    """Return the names that could be meant for each matrix."""
    by_role = defaultdict(list)
    capitals = any(name.rpartition(".")[2] == "A" for name in variables)
    for name, variable in variables.items():
        field = name.rpartition(".")[2]
        is_empty = variable.shape is not None and 0 in variable.shape  # MATLAB's E = []
        # Beside a capital A, a small m is the number of inputs and not a mass matrix.
        is_count = capitals and field.islower() and variable.shape in [(), (1,), (1, 1)]
        if field.upper() in _LETTERS and not is_empty and not is_count:
            by_role[_LETTERS[field.upper()]].append(name)
    return dict(by_role)


def _choose(
    by_role: dict[str, list[str]], given: Collection[str], present: Collection[str], example: str
) -> dict[str, str]:
    """Return the one name for each role, or say why there is none."""
    if "A" not in by_role and "A" not in given:
        if "K" in by_role and "M" in by_role:
            raise _second_order(_listed(by_role["M"] + by_role["K"]))
        raise InputError(
            f"it has no matrix A; {_contents(present)}. Call the matrices A, B, C and E or M, or "
            + _SINGLY.format(role="A", example=example.format("NAME"))
        )
    wanted = {role: by_role[role] for role in ROLES if role in by_role and role not in given}
    for role, names in wanted.items():
        if len(names) > 1:
            raise InputError(
                f"{' and '.join(names[:6])} could each be "
                f"{'the mass matrix' if role == 'M' else role}; keep one, or choose with "
                f"--{role} {example.format(names[0])}"
            )
    return {role: names[0] for role, names in wanted.items()}


def _require_one_system(chosen: dict[str, str], variables: dict[str, Variable]) -> None:
    """Refuse matrices from unrelated structs, and those of a system with a sample time."""
    struct = chosen["A"][:-1]
    for name in chosen.values():
        if not name.startswith(struct) and "." in name:
            raise InputError(
                f"{chosen['A']} and {name} lie in different structs; add :{struct[:-1]} to the "
                "file's name, or " + _SINGLY.format(role="A", example="FILE:" + chosen["A"])
            )
    period = variables.get(struct + "Ts")
    if period is not None and period.shape in [(), (1,), (1, 1)] and period.read().sum() != 0:
        raise InputError(
            f"{struct}Ts is not zero, so this is a discrete-time system, and pdle solves "
            "continuous-time equations; convert it with d2c, or if Ts is no sample time, "
            + _SINGLY.format(role="A", example="FILE:" + chosen["A"])
        )


def _second_order(evidence: str) -> InputError:
    return InputError(
        f"it holds a second-order model ({evidence}), M x'' + D x' + K x = B u, and pdle takes "
        "first-order ones; save E = [I 0; 0 M], A = [0 I; -K -D], [0; B] and [C 0] in its place, "
        "or A = -K if the equation is M x' + K x = B u"
    )


def _contents_of(folder: Path) -> list[Path]:
    try:
        return sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except (OSError, ValueError):
        return []


def _completions(path: Path) -> list[Path]:
    """Return the files of whole models that `path` names but for their extension."""
    if os.path.exists(path) or _families_of_stem(path):
        return []
    names = [f"{path.name}.mat".lower(), f"{path.name}.npz".lower()]
    return [file for file in _contents_of(path.parent) if file.name.lower() in names]


Family = dict[str, list[str]]


def _families(files: list[Path]) -> dict[tuple[str, str], Family]:
    """Group files by role, and by what stands before and after the letter in their names."""
    families: dict[tuple[str, str], Family] = defaultdict(dict)
    names = {file.name for file in files}
    for file in files:
        if file.suffix in (".c", ".m") and file.stem + ".a" not in names:
            continue  # a program
        name = _EXTENSION.sub("", file.name, count=1)
        for match in _LETTER.finditer(name) if not os.path.isdir(file) else ():
            before, after = name[: match.start()], name[match.end() :]
            if not re.search(r"\.[^\W\d_]|~$", after):  # A.png, A.petsc.info, rail.C.names
                role = _LETTERS[match[0].upper()]
                families[before, after].setdefault(role, []).append(str(file))
    return families


def _families_of_stem(stem: Path) -> dict[tuple[str, str], Family]:
    return {
        (before, after): family
        for (before, after), family in _families(_contents_of(stem.parent)).items()
        if before and stem.name in (before, before.rstrip("._- "))
    }


def _files_by_role(path: Path, known: Iterable[str] = ()) -> Family:
    """Return the files of the one model in a folder, or with a stem."""
    if os.path.isdir(path):
        with reading(path):
            os.listdir(path)
        files = _contents_of(path)
        families = _families(files)
        if not families:
            raise InputError(
                plain(
                    f"{path} has no files named like A.mtx or model.A; "
                    f"{_contents([file.name for file in files])}. Give the file of the model"
                )
            )
    elif not (families := _families_of_stem(path)):
        if os.path.exists(path):
            raise InputError(plain(f"{path} is not a regular file; name a file or a folder"))
        raise not_found(path, known)

    def completeness(family: Family) -> tuple[bool, bool]:
        return len(family) > 1, "A" in family

    best = max(map(completeness, families.values()))
    models = [family for family in families.values() if completeness(family) == best]
    if len(models) > 1:
        names = [Path(min(min(family.values()))).name for family in models]
        raise InputError(
            plain(
                f"{path} holds the files of several models ({_listed(names)}); give the stem of "
                "one, or " + _SINGLY.format(role="A", example="FILE --B FILE")
            )
        )
    (model,) = models
    # Passing over a mass matrix would give a wrong answer and no error.
    taken = {file for files in model.values() for file in files}
    strays = {file for family in families.values() for file in family.get("M", [])} - taken
    if strays and "M" not in model:
        raise InputError(
            plain(
                f"{min(strays)} looks like a mass matrix, but is not named like {min(taken)}; "
                "rename or move it, or " + _SINGLY.format(role="A", example="FILE --B FILE")
            )
        )
    return model


def _listed(names: Iterable[object], limit: int = 12) -> str:
    names = list(names)
    return ", ".join(f"{name!s:.200}" for name in names[:limit]) + ", …" * (len(names) > limit)


def _contents(names: Collection[str]) -> str:
    return f"it holds {_listed(names) or 'nothing'}"


def _suggestion(name: str, candidates: Iterable[str], ending: str = "") -> str:
    known = {candidate.lower(): candidate for candidate in candidates}
    close = difflib.get_close_matches(name.lower(), known, n=1, cutoff=0.7)
    return f"; did you mean {known[close[0]]}{ending}?" if close else ""
