import pytest
from numpy.testing import assert_array_equal

from pdle.errors import InputError

pytestmark = pytest.mark.serial

SPELLINGS = {
    "commas": "1.5,-2,0\n0.25,1000,3\n",
    "spaces": "  1.5   -2  0\n  .25  1e3  +3.",
    "tabs": "1.5\t-2\t0\t\n0.25\t1000\t3\t\n",
    "windows": "\ufeff1.5,-2,0\r\n0.25,1000,3\r\n\x1a",
    "old mac": "1.5,-2,0\r0.25,1000,3\r",
    "utf-16": "1.5\t-2\t0\r\n0.25\t1000\t3\r\n".encode("utf-16"),
    "latin-1": "Wärme\n1.5 -2 0\n0.25 1000 3\n".encode("latin-1"),
    "cp1252": "2 Öfen im Saal\n1.5\xa0-2 0 #Übergang\n0.25 1000 3\n".encode("cp1252"),
    "shift-jis": "# 熱、伝導\n1.5 -2 0\n0.25 1000 3\n".encode("shift-jis"),
    "utf-32": "1.5 -2 0\n0.25 1000 3\n".encode("utf-32"),
    "comments": "# A\n\n% 1 2 3\n1.5 -2 0 % first\n\n// 4\n0.25 1000 3\n\n",
    "title and header": "Matrix B, run 7,,,\n,,,\nu1,u2,u3\n1.5,-2,0\n0.25,1000,3\n,,\n",
    "title with a size": "Matrix of 2 by 3\n1.5 -2 0\n0.25 1000 3\n",
    "title with numbers": "2D heat; coarse mesh\nRun 7\n1.5 -2 0\n0.25 1000 3\n",
    "semicolons": "sep=;\n1,5;-2;0\n0,25;1,0E+03;3\n",
    "decimal commas and tabs": "1,5\t-2\t0\n0,25\t1000\t3\n",
    "decimal commas and spaces": "1,5 -2,0 0,0\n0,25 1000,0 3,0\n",
    "quoted": '"1,5","-2","0"\n"0,25","1000","3"\n',
    "fortran": "1.5D+00 -2.0d0 0.0000-100\n2.5D-01 1.0D+03 3.0D+00\n",
    "typeset": "1.5,\xa0\u22122,0\n0.25,1000,3\n",
    "empty margin": ",1.5,-2,0\n,0.25,1000,3\n",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_of_one_matrix(spelling, read):
    assert_array_equal(read(SPELLINGS[spelling], "B.TXT"), [[1.5, -2, 0], [0.25, 1000, 3]])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1+2i,-3.5i\n(4-1e-2j),5\n", [[1 + 2j, -3.5j], [4 - 0.01j, 5]]),
        ("1,05\n2\n", [[1.05], [2]]),
        ("1,5;\n2,5;\n", [[1.5], [2.5]]),
        ("1, 5\n2, 5\n", [[1, 5], [2, 5]]),
        ("1,5\n2,-5\n", [[1, 5], [2, -5]]),
        ("u,v\n1,5\n2,5\n", [[1, 5], [2, 5]]),
        ("1,a,b\n1\n2\n", [[1], [2]]),
        ("7", [[7]]),
    ],
)
def test_what_the_file_itself_settles(content, expected, read):
    assert_array_equal(read(content, "B.csv"), expected)


def test_a_square_matrix_is_not_a_column_with_decimal_commas(read):
    assert_array_equal(read("0,1\n-1,0\n", "A.csv", role="A"), [[0, 1], [-1, 0]])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("1,5\n2,5\n", "line 1: 1,5 may be two numbers or one"),
        ("1,234\t5\n6\t7\n", "1.234 or 1234"),
        ("1,5;2.5\n3;4\n", "one decimal mark"),
        ("1.234,5;2\n3;4\n", "'1.234,5' is not a number"),
        ("1,2,3\n4,5\n", "line 2 has 2 numbers"),
        ("1,,3\n4,5,6\n", "line 1, field 2: it is empty"),
        ("1\t\t3\n4\t\t6\n", "line 1, field 2: it is empty"),
        ("l.5 2 3\n4 5 6\n", "line 1, field 1: 'l.5'"),
        ("1.5x\n2\n3\n", "line 1, field 1"),
        ("NA\n2\n3\n", "line 1, field 1"),
        ("#N/A,1,2\n3,4,5\n6,7,8\n", "line 1, field 1"),
        ("1\n#DIV/0!\n3\n", "line 2, field 1"),
        ("1 2\n3 4\nTotal 6\n", "line 3, field 1"),
        ("3 apples and pears\n", "no line is a row of numbers"),
        ("1 2%\n3 4%\n", "'2%' is not a number"),
        (b"1 2\n\x963 4\n", "line 2, field 1"),
        ("1_0 2\n3 4\n", "'1_0' is not a number"),
        (",u,v\n0,1.5,2.5\n1,3.5,4.5\n", "number the rows"),
        ("u,v,w\n1.5,2.5,\n3.5,4.5,\n", "'w' is empty"),
        ("x1 1 2\n3 4\n", "line 1, field 1"),
        ("0,1,2\n1.5,2.5,3.5\n", "number the columns"),
        ("1.2500e-05\n" * 4 + "1.2500e-0", "truncated"),
    ],
)
def test_what_could_be_misread_is_refused(content, cause, read):
    with pytest.raises(InputError, match=cause):
        read(content, "B.csv")
