"""The values of --times and --horizon."""

import math
import re

import numpy as np

from pdle.dense.arrays import Vector
from pdle.equations.settings import MOST_TIMES
from pdle.errors import InputError

_FORMS = "write a list such as 1,10,inf, or lin:START:STOP:COUNT, or log:START:STOP:COUNT"
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.IGNORECASE)


def parse_times(text: str) -> Vector:
    """Return the times of a list, or of a linear or logarithmic range with its ends."""
    try:
        return _range(text) if ":" in text else np.array([*map(_time, text.split(","))])
    except InputError as error:
        raise InputError(f"--times {text:.80}: {error}") from None


def parse_horizon(text: str) -> tuple[float, float]:
    """Return the ends of the horizon T or T1,T2."""
    words = text.split(",")
    ends = [0.0, *(float(word) if _NUMBER.fullmatch(word.strip()) else math.nan for word in words)]
    if len(words) > 2 or not 0 <= ends[-2] < ends[-1]:
        raise InputError(
            f"--horizon {text:.80}: write a positive time, inf, or a window T1,T2 with 0 ≤ T1 < T2"
        )
    return ends[-2], ends[-1]


def _time(word: str) -> float:
    if not _NUMBER.fullmatch(word.strip()):
        raise InputError(f"{word!r:.40} is not a time; {_FORMS}")
    if math.isinf(float(word)) and "inf" not in word.lower():
        raise InputError(f"{word} is too large a number; inf asks for the steady state")
    return float(word)


def _range(text: str) -> Vector:
    kind, *parts = (part.strip() for part in text.lower().split(":"))
    if _NUMBER.fullmatch(kind):
        raise InputError(f"a bare range is ambiguous, for MATLAB reads START:STEP:STOP; {_FORMS}")
    if kind not in ("lin", "log") or len(parts) != 3:
        raise InputError(_FORMS)
    start, stop, count = map(_time, parts)
    if not (math.isfinite(start) and math.isfinite(stop)):
        raise InputError("the ends of a range must be finite; inf can stand in a list, as in 1,inf")
    if not (count.is_integer() and (1 if start == stop else 2) <= count <= MOST_TIMES):
        raise InputError(
            f"COUNT includes both ends, and must be a whole number from 2 to {MOST_TIMES}"
        )
    if kind == "lin":
        return np.linspace(start, stop, int(count))
    if min(start, stop) <= 0:
        raise InputError(
            "the ends of a log range are times, not exponents, and must be positive, as in "
            "log:0.01:100:5"
        )
    return np.geomspace(start, stop, int(count))
