import re

import numpy as np
import pytest

from pdle.files.screening import count_plain_lines

pytestmark = pytest.mark.serial

LINE = re.compile(rb" *+\d*+ ++\d*+ ++[+-]?+\d*+\.?+\d*+([eE][+-]?\d+)? *")


def test_screening_agrees_with_a_regular_expression():
    random = np.random.default_rng(0)
    good = [b"12 345 -1.25e-07", b" 1  2  3 ", b"7 8 .5", b"9 9 1.2345678901234567E+300"]
    for _ in range(1000):
        lines = [good[i] for i in random.integers(len(good), size=random.integers(1, 30))]
        text = bytearray(b"\n".join(lines))
        text[random.integers(len(text))] = random.choice(list(b"0+-.eED, \n\0"))
        lines = text.split(b"\n")
        expected = len(lines) if all(map(LINE.fullmatch, lines)) else None
        assert count_plain_lines(b"cut\n" + text + b"\ncut", 2, 1) == expected, text


@pytest.mark.parametrize("length", [63, 64, 127, 128, 129, 200])
def test_a_long_run_hides_nothing(length):
    for shift in range(64):
        assert count_plain_lines(b"\n" + b" " * shift + b"1" * length + b"D5\n", 0, 1) is None
