"""A single 3-D shot has the shape of a line of shots."""

import numpy as np
import pytest

import kirchinv
from kirchinv import Axis, Field


def cube(*labels):
    """Three by two traces, and then axes of one sample at 500 and at 700."""
    axes = [Axis(3, 0, 10, "Offset"), Axis(2, 100, 20), Axis(1, 500, 50), Axis(1, 700, 50)]
    labelled = [Axis(axis.n, axis.o, axis.d, label) for axis, label in zip(axes[1:], labels, strict=False)]
    shape = [axis.n for axis in reversed(labelled)]
    kirchinv.write("cube.rsf", Field(np.ones((*shape, 3, 8)), (Axis(8, 0, 0.004), axes[0], *labelled)))
    return kirchinv.survey("cube.rsf")


@pytest.mark.parametrize(
    "labels", [("hy", "", ""), ("Offset y", "Shot", "Shot y"), ("Crossline offset", "", ""), ("", "sx", "sy")]
)
def test_one_3d_shot(labels, caplog):
    survey = cube(*labels)
    np.testing.assert_array_equal(survey.sources, [[500, 700, 0]] * 6)
    np.testing.assert_array_equal(survey.receivers[:, :2], [(x, y) for y in (800, 820) for x in (500, 510, 520)])
    assert not caplog.text


@pytest.mark.parametrize(
    ("labels", "is_doubtful"), [(("",), False), (("Shot", "Offset y", "Shot y"), False), (("", "", ""), True)]
)
def test_a_line(labels, is_doubtful, caplog):
    np.testing.assert_array_equal(cube(*labels).sources, [[100, 0, 0]] * 3 + [[120, 0, 0]] * 3)
    assert ("label3=hy" in caplog.text) == is_doubtful
