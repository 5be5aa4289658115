"""Placeholder."""

from dataclasses import dataclass
from typing import Any, ClassVar


@dataclass(frozen=True, kw_only=True)
class Taylor:
    name: ClassVar[str] = "taylor"

    def _solve(self, *arguments: Any) -> Any:
        raise NotImplementedError
