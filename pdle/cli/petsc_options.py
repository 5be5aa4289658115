"""The words with a single dash, which belong to PETSc and SLEPc."""

import os
import re
import sys
from collections.abc import Collection, Sequence

from pdle.errors import InputError

_NEGATIVE = re.compile(r"-(\.?\d|inf(inity)?\b)", re.IGNORECASE)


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

    try:
        # Without its handlers, a closed pipe or a scheduler's signal does not look like a crash.
        petsc4py.init([sys.argv[0], "-no_signal_handler", *words])
    except RuntimeError:
        if not words:
            raise
        raise InputError(f"PETSc cannot start with the options {' '.join(words)}") from None


def require_sense(words: Sequence[str], flags: Collection[str]) -> None:
    """Refuse what PETSc would pass over or choke on, such as pdle's `flags` with one dash."""
    for word, following in zip(words, [*words[1:], ""], strict=False):
        name, equals, value = word.partition("=")
        if f"-{name}" in flags and word not in ("-help", "-version"):
            raise InputError(f"{name} would go to PETSc; pdle's own flag has two dashes: -{name}")
        if equals and _is_petsc(word):
            raise InputError(f"PETSc's options take a space before the value: {name} {value}")
        if word in ("-n", "-np"):
            raise InputError(f"{word} belongs to the launcher, as in mpiexec -n 2 python -m pdle")
        if word == "-options_file" and not os.path.isfile(following):
            raise InputError(f"-options_file needs a file, and {following!r} is none")


def _is_option(word: str) -> bool:
    return len(word) > 1 and word.startswith("-") and not _NEGATIVE.match(word)


def _is_petsc(word: str) -> bool:
    return _is_option(word) and not word.startswith("--") and word != "-h"
