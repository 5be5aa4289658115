"""Placeholder."""

from dataclasses import dataclass
from typing import Any, ClassVar


@dataclass(frozen=True, kw_only=True)
class ADI:
    name: ClassVar[str] = "adi"

    def _solve(self, *arguments: Any) -> Any:
        raise NotImplementedError
