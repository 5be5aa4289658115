"""The errors that pdle raises, always on every rank of the communicator."""

from typing import Any


class Error(Exception):
    """The base of every error that pdle raises on purpose."""


class InputError(Error, ValueError):
    """The data or a setting cannot be used. The message names the cause and the remedy."""


class ConvergenceError(Error, RuntimeError):
    """The tolerance was not reached. `solution` is the best result, or None if there is none."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution
