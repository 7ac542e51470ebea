"""Beams must return R wherever the stations stand. The data are closed forms."""

import numpy as np
import pytest

import kirchinv
from exact import Gradient, Plane, areal, points, rolling
from kirchinv import Axis

TIME = Axis(170, 0.5, 0.005)
FLAT = Plane(r2=0)
DIPPING = Plane(Gradient(1900, (0, 0, 0.4)), dips=(20, 0), r2=0)
COLUMNS = 9


def hills(height, length):
    """Ridges that cross both x and y."""
    return lambda ends: height * np.sin(2 * np.pi * (ends[:, 0] + 0.6 * ends[:, 1]) / length + 0.5)


def sections():
    midpoint, offset = np.meshgrid(np.arange(-1600, 2001, 12.5), [0, 700])
    return points(midpoint - offset / 2), points(midpoint + offset / 2)


def worst_error(plane, ends, source_depth, receiver_depth=None, **keys):
    """Of R, in all panels, along 400 m of the reflector."""
    sources, receivers = ends
    sources[:, 2] = source_depth(sources)
    receivers[:, 2] = (receiver_depth or source_depth)(receivers)
    dz = 50 * np.tan(np.radians(plane.dips[0]))
    depths = {"nz": COLUMNS, "oz": plane.depth - 4 * dz, "dz": dz} if dz else {"nz": 1, "oz": plane.depth}
    velocity = plane.medium.field() if any(plane.medium.g) else plane.medium.v0
    data = plane.survey(sources, receivers, TIME)
    gathers = kirchinv.beam_gathers(data, velocity, nx=COLUMNS, ox=-200, dx=50, **depths, **keys).values
    gathers = gathers.reshape(COLUMNS, -1, depths["nz"])
    r = gathers[np.arange(COLUMNS), :, np.arange(COLUMNS) if dz else 0]
    return np.abs(r / plane.r0 - 1).max()


@pytest.mark.parametrize("operator", ["albertin", "fresnel"])
@pytest.mark.parametrize(("plane", "height", "length"), [(FLAT, 90, 2000), (FLAT, 25, 450), (DIPPING, 50, 900)])
def test_offset_gathers(operator, plane, height, length):
    assert worst_error(plane, sections(), hills(height, length), operator=operator) < 0.04


def test_shots_in_holes_of_any_depth_under_other_ground_than_the_receivers():
    def holes(sources):
        return hills(70, 1700)(sources) + np.random.default_rng(0).uniform(5, 25, len(sources))

    assert worst_error(FLAT, sections(), holes, hills(-40, 1100)) < 0.04


def test_a_hillside_is_not_taken_for_aliasing():
    ends = rolling(np.arange(-1500, 1501, 50.0), np.arange(-100, 101, 25.0))
    assert worst_error(FLAT, ends, hills(100, 1500), nh=1) < 0.04


def test_uneven_offsets_across_the_edges_of_panels():
    sources, receivers = rolling(np.arange(-1500, 1501, 25.0), np.arange(0, 300, 25.0))
    receivers[:, 0] += np.random.default_rng(0).uniform(-12, 12, len(receivers))
    assert worst_error(FLAT, (sources, receivers), hills(60, 1500), nh=2, oh=50, dh=100) < 0.04


def test_offset_gathers_in_3d():
    ends = areal(np.arange(-780, 781, 30.0), [300], [200])
    assert worst_error(FLAT, ends, hills(60, 2000), ny=1, oy=0) < 0.04


def test_angle_gathers_of_a_line():
    ends = rolling(np.arange(-1500, 1501, 25.0), np.arange(-1100, 1101, 25.0))
    assert worst_error(FLAT, ends, hills(80, 1500), gather="angle", na=4, da=4) < 0.04


def test_the_user_is_told_what_hills_do(caplog):
    assert worst_error(FLAT, sections(), hills(50, 1000), width=250) < 0.04
    assert "the hills limit the beams to width=" in caplog.text and "too rough" not in caplog.text
    worst_error(FLAT, sections(), hills(20, 200))
    assert "too rough" in caplog.text
