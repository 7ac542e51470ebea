"""Tables as people type them. Long ones are read another way than short ones, and must give the same."""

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


def table_of(text):
    Path("table.txt").write_text(text)
    return read_table("table.txt", "table")


@pytest.mark.parametrize(
    "text",
    [
        "TWT (ms),Vrms (ft/s),Comment\n0,6000,\n400,7000,\n",
        "TWT (ms),,Vrms [ft/s]\n0,,6000\n400,,7000\n",
        "TWT,Vrms,Comment\nms,ft/s,\n0,6000,sea floor\n400,7000,\n",
        "Line 7, picked by Ann\n\nTWT;Vrms\n(ms);(ft/s)\n0;6000\n400;7000\n",
        "TWT Vrms\n(ms) (ft/s)\n---- -----\n0 6000\n400 7000\n",
        "TWT Vrms Comment\nms fps\n0 6000 the sea floor\n400 7000\n",
        "TWT Vrms\nms ft/s\n# checked\n0 6000\n400 7000\n",
        "TWT ms Vrms ft/s Comment\n0 6000\n400 7000\n",
        "# TWT in ms, Vrms in ft/s\n0 6000\n400 7000\n",
        "twt_ms vrms_ft_s # by Ann\n0 6000\n% deeper\n400 7000\n",
        ",twt_ms,vrms_ftps\n0,0,6000\n1,400,7000\n",
        "| TWT (ms) | Vrms (ft s-1) |\n|---|---|\n| 0 | 6000 |\n| 400 | 7000 |\n",
        "Name   TWT   Vrms\n       ms    ft/s\nTop    0     6000\nBase   400   7000\n",
        "Well,Top,TWT (ms),Vrms (ft/s)\nA,Chalk,0,6000\nA,Salt,400,7000\n",
        "TWT,Vrms\nms,ft/s\n0,6000\nTWT,Vrms\nms,ft/s\n400,7000\n",
    ],
)
def test_headings_as_people_write_them(text):
    table = table_of(text)
    assert (table.names, table.units) == (("twt", "vrms"), ("ms", "ft/s"))
    assert table.values.tolist() == [[0, 6000], [400, 7000]]


@pytest.mark.parametrize("gap", ["", "nan", "NaN", "NA", "#N/A", "null", "-", "-999.25", "-9999", "1e30"])
def test_a_gap_is_nan_even_in_the_first_row(gap):
    table = table_of(f"z,vp\n0,{gap}\n10,2000\n20,{gap}\n30,2100\n")
    np.testing.assert_array_equal(table.values, [[0, np.nan], [10, 2000], [20, np.nan], [30, 2100]])


def test_a_coordinate_among_its_like_is_no_null_value():
    assert table_of("sx gx\n-1024 0\n-999 0\n-974 0\n").values[1, 0] == -999


@pytest.mark.parametrize("heading", ["two way time stacking velocity", "# cdp time velocity(ft/s)", "a b c"])
def test_a_heading_that_does_not_fit_is_refused(heading):
    with pytest.raises(InputError, match=r"line 1: the heading .* does not fit the 2 columns"):
        table_of(f"{heading}\n0 2000\n1 2500\n")


@pytest.mark.parametrize(
    "title",
    [
        "# velocity picks",
        "Stacking velocities of line 7",
        "# made on 24 May",
        "Brent",
        "# cdp 100",
        "Brent field velocities",
    ],
)
def test_a_title_is_no_heading(title):
    assert table_of(f"{title}\n0 2000\n1 2500\n").names == ()


def test_a_unit_that_only_a_title_names_is_pointed_out(caplog):
    table_of("Velocities of line 7 in ft/s\ntime vrms\n0 6000\n1 7000\n")
    assert "line 1: ft in a title is not used" in caplog.text
