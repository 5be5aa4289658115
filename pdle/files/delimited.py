"""Dense matrices as delimited text: one row a line, under any titles and column names."""

import re
from pathlib import Path

import numpy as np

from pdle.errors import InputError
from pdle.files import text
from pdle.files.text import Line

_STARTS_AS_NUMBER = re.compile(r"[(+\-.,]*\d|#")
_MISSING = {"na", "n/a", "null", "none", "-", "?"}
_ROW_LABELS = {"", "index", "id", "row", "node", "no", "nr", "unnamed: 0"}
_WORD = re.compile(r"[^\W\d]{4}")
_QUOTED = re.compile(r'"[^"]*"')
_ONE_NUMBER = re.compile(r"\s*[+-]?\d+(,\d+)?([ed][+-]?\d+)?\s*", re.IGNORECASE)


def read(path: Path, square: bool = False) -> np.ndarray:
    """Return the matrix in the file. That it is `square` settles what "0,1" means."""
    content = text.decode(text.read_bytes(path, overhead=16))
    lines = text.lines_of(content)
    numeric = [line for line in lines if _STARTS_AS_NUMBER.match(line.text.lstrip(' \t";|'))]
    if not numeric:
        raise InputError(
            "no line starts with a number; save the matrix alone, without names for its rows"
        )
    delimiter = _delimiter(numeric)
    width = len(text.fields_of(numeric[-1], delimiter))
    rows = (i for i, line in enumerate(lines) if not _is_title(line, delimiter, width))
    if (first := next(rows, None)) is None:
        raise InputError("no line is a row of numbers; save the matrix alone, one row a line")
    header = text.fields_of(lines[first - 1], delimiter) if first else []
    body = lines[first:]
    if delimiter == "," and len(header) != 2 and not (square and len(body) == 2):
        _require_two_columns(body)
    matrix = text.table(body, delimiter)
    text.require_whole_ending(content, body, delimiter)
    _require_no_labels(header, body, delimiter, matrix)
    return matrix


def _delimiter(lines: list[Line]) -> str | None:
    """Return what separates the numbers, or None for white space."""
    rows = [line.text for line in lines[-200:] if not _WORD.search(line.text)] or [lines[-1].text]
    sample = _QUOTED.sub("0", "\n".join(rows))
    for delimiter in ";|":
        if delimiter in sample:
            return delimiter
    # A comma is a decimal one if white space stands between numbers, or some lines do without.
    spaced = re.search(r"[\d.][ \t]+[+\-.\d]", sample)
    lone = all(map(_ONE_NUMBER.fullmatch, sample.split("\n")))
    if "," in sample and not spaced and not (lone and re.search(r",0\d", sample)):
        return ","
    # Between tabs, an empty field is a missing number and not alignment.
    return "\t" if "\t" in sample and not re.search(r"[\d.] +[+\-.\d]", sample) else None


def _is_title(line: Line, delimiter: str | None, width: int) -> bool:
    """Return whether a line is words, and cannot be a row of the matrix with a slip in it."""
    fields = [field for field in text.fields_of(line, delimiter) if field]
    is_word = [
        not (_STARTS_AS_NUMBER.match(x) or x.lower() in _MISSING or text.number(x) is not None)
        for x in fields
    ]
    could_be_row = len(fields) in (width, width + 1)  # the longer one with a name in front
    return 2 * sum(is_word) > len(fields) or (any(is_word[:1]) and not could_be_row)


def _require_two_columns(body: list[Line]) -> None:
    """Refuse lines such as 1,5 if all could as well be one column with decimal commas."""
    line = next((line for line in body if "," in line.text), None)
    if line and all(_ONE_NUMBER.fullmatch(x.text) for x in body):
        value = line.text.strip()
        raise InputError(
            f"line {line.number}: {value} may be two numbers or one with a decimal comma; write "
            f"{value.replace(',', ', ')} for two, or {value.replace(',', '.')} for one"
        )


def _require_no_labels(
    header: list[str], body: list[Line], delimiter: str | None, matrix: np.ndarray
) -> None:
    """Refuse the numbers that a data frame gives its rows and columns, and a name without data."""
    rows, columns = matrix.shape
    remedy = "save the matrix alone (in pandas, with index=False, header=False)"
    counts = any(np.array_equal(matrix[:, 0], np.arange(rows) + base) for base in (0, 1))
    if counts and len(header) == columns > 1 and header[0].lower() in _ROW_LABELS:
        raise InputError(f"its first column seems to number the rows; {remedy}")
    names = text.fields_of(body[0], delimiter)
    if delimiter and len(names) < len(header) <= body[0].text.count(delimiter) + 1:
        raise InputError(
            f"the column {header[-1][:40]!r} is empty; fill it with zeros or remove it"
        )
    if not header and columns > 2 and rows > 1 and names == [str(j) for j in range(columns)]:
        raise InputError(
            f"line {body[0].number} seems to number the columns; {remedy}, or write its 0 as 0.0 "
            "if it is a row of the matrix"
        )
