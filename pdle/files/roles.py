"""Which of some names stands for which matrix of a model, and the words for when none does."""

import difflib
from collections import defaultdict
from collections.abc import Collection, Iterable

from pdle.errors import InputError
from pdle.files.variable import Variable

LETTERS = {letter: letter for letter in "ABCDEKM"} | {
    "MASS": "M",
    "CP": "Cq",
    "CQ": "Cq",
    "CV": "Cv",
}
SINGLY = "name the matrices one by one, as in --{role} {example}"
_MOST_LISTED = 12


def names_by_role(variables: dict[str, Variable]) -> dict[str, list[str]]:
    """Return the names that could be meant for each matrix."""
    by_role = defaultdict(list)
    capitals = any(name.rpartition(".")[2] in ("A", "K") for name in variables)
    for name, variable in variables.items():
        field = name.rpartition(".")[2]
        is_empty = variable.shape is not None and 0 in variable.shape  # MATLAB's E = []
        # Beside a capital A or K, a small m is the number of inputs and not a mass matrix.
        is_count = capitals and field.islower() and variable.shape in [(), (1,), (1, 1)]
        if field.upper() in LETTERS and not is_empty and not is_count:
            by_role[LETTERS[field.upper()]].append(name)
    return dict(by_role)


def choose(
    by_role: dict[str, list[str]], given: Collection[str], present: Collection[str], example: str
) -> dict[str, str]:
    """Return the one name for each role, or say why there is none."""
    if "A" not in by_role and "A" not in given:
        raise InputError(
            f"it has no matrix A; {contents(present)}. Call the matrices A, B, C and E or M, "
            "those of a second-order model M, D, K, B and C, or "
            + SINGLY.format(role="A", example=example.format("NAME"))
        )
    wanted = {role: names for role, names in first_order(by_role).items() if role not in given}
    for role, names in wanted.items():
        if len(names) > 1:
            raise InputError(
                f"{' and '.join(names[:6])} could each be "
                f"{'the mass matrix' if role == 'M' else role}; keep one, or choose with "
                f"--{role} {example.format(names[0])}"
            )
    return {role: names[0] for role, names in wanted.items()}


def first_order(by_role: dict[str, list[str]]) -> dict[str, list[str]]:
    """Return the names by role for a model of first order, in which E is a mass matrix."""
    roles = {role: by_role.get(role, []) for role in "ABCD"}
    roles["M"] = by_role.get("E", []) + by_role.get("M", [])
    return {role: names for role, names in roles.items() if names}


def listed(names: Iterable[object]) -> str:
    """Return the first names, with commas between."""
    names = list(names)
    return ", ".join(f"{name!s:.200}" for name in names[:_MOST_LISTED]) + ", …" * (
        len(names) > _MOST_LISTED
    )


def contents(names: Collection[str]) -> str:
    """Return a clause that says what a file or a folder holds."""
    return f"it holds {listed(names) or 'nothing'}"


def suggestion(name: str, candidates: Iterable[str], ending: str = "") -> str:
    """Return a clause with the candidate that `name` may be a slip for, or nothing."""
    known = {candidate.lower(): candidate for candidate in candidates}
    close = difflib.get_close_matches(name.lower(), known, n=1, cutoff=0.7)
    return f"; did you mean {known[close[0]]}{ending}?" if close else ""
