"""Long tables are read another way than short ones, and must give the same."""

from pathlib import Path

import numpy as np
import pytest

from kirchinv import InputError
from kirchinv.formats.tables import read_table

VALUES = np.random.default_rng(0).normal(0, 1000, (1500, 3)).round(2)


def write(delimiter, line_1200=None):
    lines = ["A title", delimiter.join(["sx (m)", "gx", "t_ms"]), *(delimiter.join(map(str, row)) for row in VALUES)]
    if line_1200 is not None:
        lines[1199] = line_1200
    Path("table.txt").write_text("\r\n".join(lines) + "\r\n")


@pytest.mark.parametrize("delimiter", [" ", ",", ";", "\t"])
def test_a_long_table_keeps_its_heading_and_line_numbers(delimiter):
    write(delimiter)
    table = read_table("table.txt", "table")
    np.testing.assert_array_equal(table.values, VALUES)
    assert (table.names, table.units, table.lines[0]) == (("sx", "gx", "t"), ("m", "", "ms"), 3)


@pytest.mark.parametrize(
    ("line", "row"), [("1;;3", [1, np.nan, 3]), ("1;2,5;3", [1, 2.5, 3]), ("1;2 000;3", [1, 2000, 3])]
)
def test_an_odd_line_far_down_is_still_understood(line, row):
    write(";", line)
    np.testing.assert_array_equal(read_table("table.txt", "table").values[1197], row)


@pytest.mark.parametrize("line", ["1 2", "1 1e999 3", "1 2-3 4"])
def test_a_bad_line_far_down_is_named(line):
    write(" ", line)
    with pytest.raises(InputError, match="line 1200"):
        read_table("table.txt", "table")
