"""Text as people save it: compressed or not, in any encoding, with numbers in any spelling."""

import bz2
import csv
import gzip
import io
import lzma
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from pdle.errors import InputError
from pdle.parallel.memory import require_memory

_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_ENCODINGS = ["utf-8", "cp1252", "latin-1"]  # the last takes any bytes, so nothing is guessed
_TYPOGRAPHY = {"\r\n": "\n", "\r": "\n", "\ufeff": "", "\u2212": "-", "\xa0": " ", "\u202f": " "}
_COMMENT = re.compile(r"""^[\s"]*(?:[#%!]|//).*|\s(?:[#%!]\s|//|[#%][^\W\d]).*""")
# What a spreadsheet writes in place of a number is no comment.
_FAILED_CELL = re.compile(r"#(?:N/A|NV\b|NAME\?|[A-Z]{3,5}(?:/0)?!)")
_REAL = r"(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[ed][+-]?\d+)?|nan|inf(?:inity)?)"
_NUMBER = re.compile(rf"[+-]?{_REAL}(?:[ij]|[+-]{_REAL}[ij])?", re.IGNORECASE | re.ASCII)
# Fortran gives up the letter to make room for a third digit of the exponent.
_WIDE_EXPONENT = re.compile(r"([+-]?\d?\.\d{4,})([+-]\d{3})", re.ASCII)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


class Line(NamedTuple):
    """A line that is neither blank nor a comment, and its number in the file."""

    number: int
    text: str


def open_stream(path: Path) -> BinaryIO:
    """Open a file, through the decompressor that its first bytes ask for."""
    with path.open("rb") as file:
        head = file.read(8)
    return next((f for magic, f in _OPENERS.items() if head.startswith(magic)), open)(path, "rb")


def require_room(size: int, overhead: int) -> None:
    """Refuse a text unless `overhead` times its `size` fits in memory."""
    require_memory(overhead * size, "this text", "save the matrix in a binary format")


def read_bytes(path: Path, overhead: int) -> bytes:
    """Return the content of a file, if `overhead` times its size fits in memory."""
    content = io.BytesIO()
    size = path.stat().st_size
    with open_stream(path) as stream:
        while block := stream.read(1 << 24):
            require_room(max(size, content.tell() + len(block)), overhead)
            content.write(block)
    return content.getvalue()


def decode(content: bytes) -> str:
    """Return text with plain line ends, spaces and signs. A byte-order mark sets the encoding."""
    from bs4 import UnicodeDammit  # slow to import, and binary formats do without

    text = (content and UnicodeDammit(content, user_encodings=_ENCODINGS).unicode_markup) or ""
    for fancy, simple in _TYPOGRAPHY.items():
        text = text.replace(fancy, simple)
    return text.removesuffix("\x1a")


def lines_of(text: str, start: int = 1) -> list[Line]:
    """Return the lines that hold more than comments and separators."""
    lines = []
    for number, line in enumerate(text.split("\n"), start):
        marked = "#" in line or "%" in line or "!" in line or "/" in line
        if marked and not _FAILED_CELL.search(line):
            line = _COMMENT.sub("", line)
        if line.strip(' \t\f,;|"'):
            lines.append(Line(number, line))
    return lines


def fields_of(line: Line, delimiter: str | None) -> list[str]:
    """Return the fields of a line up to the last that is filled. None splits at white space."""
    if '"' not in line.text:
        fields = line.text.split(delimiter)
    else:
        text = line.text if delimiter else " ".join(line.text.split())
        fields = next(csv.reader([text], delimiter=delimiter or " ", skipinitialspace=True))
    fields = [field.strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def number(field: str) -> float | complex | None:
    """Return the number that `field` spells, with a decimal point or comma, or else None."""
    if field.startswith("(") and field.endswith("j)"):  # NumPy's complex numbers
        field = field[1:-1]
    if not _NUMBER.fullmatch(field):
        parts = _WIDE_EXPONENT.fullmatch(field)
        return float("e".join(parts.groups())) if parts else None
    field = field.lower().replace("d", "e").replace(",", ".")
    return complex(field[:-1] + "j") if field[-1] in "ij" else float(field)


def table(lines: list[Line], delimiter: str | None) -> np.ndarray:
    """Return the numbers in `lines`, one row a line, or say which line is at fault."""
    try:
        spelled = (line.text.replace("D", "E") for line in lines)
        return np.loadtxt(spelled, delimiter=delimiter, comments=None, ndmin=2)
    except ValueError:
        pass
    rows = [fields_of(line, delimiter) for line in lines]
    margin = min(next((i for i, field in enumerate(row) if field), 0) for row in rows)
    values = []
    for line, row in zip(lines, rows, strict=True):
        values.append([number(field) for field in row[margin:]])
        if None in values[-1]:
            column = margin + values[-1].index(None)
            raise InputError(
                f"line {line.number}, field {column + 1}: "
                + (f"{row[column][:40]!r} is not a number" if row[column] else "it is empty")
                + "; write every entry as a plain number, zeros too, and put # before remarks"
            )
        if len(row) != len(rows[0]):
            raise InputError(
                f"line {line.number} has {len(row) - margin} numbers, but line {lines[0].number} "
                f"has {len(rows[0]) - margin}; check that the file is whole and no entry is missing"
            )
    _require_clear_commas(lines, rows, delimiter)
    return np.array(values)


def _require_clear_commas(lines: list[Line], rows: list[list[str]], delimiter: str | None) -> None:
    """Refuse commas within numbers unless they can only be decimal commas."""
    fields = [(line.number, field) for line, row in zip(lines, rows, strict=True) for field in row]
    commas = [(line, field) for line, field in fields if "," in field]
    if not commas:
        return
    line, field = commas[0]
    if point := next(((line, field) for line, field in fields if "." in field), None):
        raise InputError(
            f"line {line} has {field} with a comma, and line {point[0]} has {point[1]} with a "
            "point; use one decimal mark, and no separator of thousands"
        )
    if delimiter != ";" and all(_THOUSANDS.fullmatch(field) for _, field in commas):
        raise InputError(
            f"line {line}: {field} may mean {field.replace(',', '.')} or "
            f"{field.replace(',', '')}; use a decimal point, and no separator of thousands"
        )


def require_whole_ending(text: str, lines: list[Line], delimiter: str | None) -> None:
    """Refuse a text that stops within a number, as far as the lines above give that away."""
    if len(lines) < 4 or not text.endswith(lines[-1].text) or text[-1].isspace():
        return
    *above, last = ("".join(fields_of(line, delimiter)[-1:]).lstrip("+-") for line in lines[-20:])
    widths = set(map(len, above))
    fixed_width = len(widths) == 1 and len(last) < len(above[0])
    exponent_lost = "e" not in last.lower() and all("e" in field.lower() for field in above)
    if min(widths) >= 8 and (fixed_width or exponent_lost):
        raise InputError(
            f"the file seems truncated: it stops at {last}, which is shorter than the numbers "
            "above it; copy it again, or end its last line if it is whole"
        )
