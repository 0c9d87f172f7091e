"""The quick reading and writing of numbers, against Python's."""

import numpy as np
import pytest

from edgeforce.numerics.decimals import read_table
from edgeforce.recordings.csv_text import csv_lines, rounded

RANDOM = np.random.default_rng(0)
EDGES = [
    0.0,
    -0.0,
    np.nan,
    0.5,
    2.5e-5,
    9.9999999996,
    9999999999.5,
    1e10,
    1e-4,
    9.99999999996e-5,
    1234567890.5,
    1e15,
    100.0,
]
NUMBERS = np.concatenate(
    [
        EDGES,
        10.0 ** np.arange(-30, 30),
        RANDOM.normal(size=20_000) * 10.0 ** RANDOM.integers(-25, 25, 20_000),
        np.arange(5000) / 2048,
    ]
)


@pytest.mark.parametrize("digits", [10, 15])
def test_written_numbers_have_the_values_that_printf_gives(digits):
    numbers = np.concatenate([NUMBERS, -NUMBERS, np.nextafter(NUMBERS, 0), np.arange(5000) / 1651.6])
    written = csv_lines(rounded(numbers, digits)[:, None]).decode().splitlines()
    np.testing.assert_array_equal(list(map(float, written)), [float(f"{x:.{digits}g}") for x in numbers])
    fractions = [cell for cell in written if "." in cell]
    assert max(len(cell.partition("e")[0].replace(".", "").strip("-0")) for cell in fractions) == digits


def test_whole_numbers_have_no_point_and_the_others_keep_their_names():
    table = np.array([[0.0, -0.0, 4096.0], [np.nan, np.inf, -np.inf], [10.05, -1.5, 7.0]])
    assert csv_lines(rounded(table, 10)) == b"0,-0,4096\nnan,inf,-inf\n10.05,-1.5,7\n"


@pytest.mark.parametrize("form", [".6g", ".10g", "+.15E", ".17g", ".18e"])
def test_numbers_are_read_as_python_reads_them(form):
    cells = [format(value, form) for value in NUMBERS[np.abs(NUMBERS) < 1e15]]
    table = read_table(
        "\n".join(f"é; {cell} ;".replace(".", ",") for cell in cells), len(cells), 3, [1, 2, 1], ";", ","
    )
    np.testing.assert_array_equal(table[:, 2], list(map(float, cells)))
    assert np.isnan(table[:, 1]).all()


@pytest.mark.parametrize(
    "line",
    ["1", "1,2,3", ",", "1,x", "1,-", "1,.", "1,1e", "1,1e999", "1,1 2", "1,1.2.3", "1," + "7" * 30, "1,n"],
)
def test_anything_else_is_left_to_the_careful_parser(line):
    assert read_table(f"1,2\n{line}", 2, 2, [0, 1], ",", ".") is None
