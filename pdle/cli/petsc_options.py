"""The words with a single dash, which belong to PETSc and SLEPc."""

import re
import sys
from collections.abc import Collection, Sequence
from typing import Any

_NEGATIVE = re.compile(r"-(\.?\d|inf(inity)?\b)", re.IGNORECASE)

# Solvers read these while they run. Others, such as -log_view, are read only as PETSc ends.
_SOLVERS = ("-ts_", "-ksp_", "-pc_", "-eps_", "-st_", "-snes_")


def separate(words: Sequence[str], commands: Collection[str]) -> tuple[list[str], list[str]]:
    """Return pdle's words and PETSc's. An option takes the next word unless that is an option."""
    own: list[str] = []
    petsc: list[str] = []
    previous = ""
    for place, word in enumerate(words):
        if word == "--":
            return [*own, *words[place:]], petsc
        is_command = word in commands and not own
        if _is_petsc(word) or (_is_petsc(previous) and not _is_option(word) and not is_command):
            petsc.append(word)
        elif _NEGATIVE.match(word) and previous.startswith("--") and "=" not in previous:
            own[-1] += f"={word}"  # argparse would take -1e-3 for a flag
        else:
            own.append(word)
        previous = word
    return own, petsc


def start(words: Sequence[str]) -> None:
    """Start PETSc with its options."""
    import petsc4py

    # Without its handlers, a closed pipe or a scheduler's signal does not look like a crash.
    petsc4py.init([sys.argv[0], "-no_signal_handler", *words])


def unused(words: Sequence[str], comm: Any) -> list[str]:
    """Return the solver options among `words` that no rank has read. Collective."""
    from petsc4py import PETSc

    options = PETSc.Options()
    names = [word for word in words if word.startswith(("-pdle_", *_SOLVERS))]
    if not hasattr(options, "used"):  # older PETSc cannot tell
        return []
    return [name for name in names if not any(comm.allgather(options.used(name)))]


def ignored(name: str) -> str:
    """Return the warning for an option that was not read."""
    if name.startswith(_SOLVERS):
        return f"warning: {name} had no effect; pdle's solvers have a prefix, as in -pdle_ts_type"
    return f"warning: {name} had no effect; check its spelling, and that the method has that solver"


def _is_option(word: str) -> bool:
    return len(word) > 1 and word.startswith("-") and not _NEGATIVE.match(word)


def _is_petsc(word: str) -> bool:
    return _is_option(word) and not word.startswith("--") and word != "-h"
