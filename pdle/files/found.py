"""A matrix that has been found, and is yet to be read."""

from dataclasses import dataclass
from pathlib import Path

from pdle.files.formats import reading
from pdle.files.plain import plain
from pdle.files.variable import Matrix, Variable


@dataclass(frozen=True)
class Found:
    """A variable and the file that it is in."""

    path: Path
    name: str
    variable: Variable

    def __str__(self) -> str:
        return plain(f"{self.path}:{self.name}" if self.name else self.path)

    def describe(self) -> tuple[str, list[str]]:
        """Return where the matrix is and how it is read, and the warnings about that."""
        with reading(self):
            doubts = [f"{self}: {doubt}" for doubt in self.variable.doubts()]
        return f"{self} ({how})" if (how := self.variable.reading) else str(self), doubts

    def read(self) -> Matrix:
        """Return the whole matrix."""
        with reading(self):
            return self.variable.read()
