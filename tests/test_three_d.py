import numpy as np
import pytest

import kirchinv
from exact import Gradient, Plane, areal, misfit, points
from kirchinv import Axis, InputError

PLANE = Plane(Gradient(2000, (0.1, -0.15, 0.5)), depth=900, dips=(8, -6))
VELOCITY = PLANE.medium.field(depth=1200, width=1700, areal=True)
TIME, PEAK = Axis(85, 0.68, 0.006), 20.0
COLUMN = PLANE.window(ny=1, oy=0)
MIDPOINTS = np.arange(-620, 621, 40.0)
DEGREES = np.arange(0, 31, 5.0)


def survey(offsets_x, offsets_y):
    return PLANE.survey(*areal(MIDPOINTS, offsets_x, offsets_y), TIME, PEAK)


@pytest.fixture(scope="module")
def full():
    return survey(*[np.arange(-1200, 1201, 150.0)] * 2)


def assert_recovered(found, degrees, limit=0.05):
    np.testing.assert_allclose(found[:, 20], PLANE.r(degrees), rtol=limit)
    assert misfit(found, PLANE.gather(degrees, PEAK)) < 2.5 * limit


def angles(data, **keys):
    return kirchinv.angle_gathers(data, VELOCITY, na=7, da=5, **COLUMN | keys).values[0, 0]


def test_narrow_azimuth():
    assert_recovered(angles(survey(np.arange(0, 1401, 60.0), [-60, 0, 60]))[2:6], DEGREES[2:6])


def test_full_azimuth_by_both_methods(full):
    surface = angles(full)[2:6]
    assert_recovered(surface, DEGREES[2:6])
    for coordinates in "polar", "cylindrical":
        over_dip = angles(full, method="dip", dipcoords=coordinates)[3:6]
        np.testing.assert_allclose(over_dip[:, 20], surface[1:, 20], rtol=0.03)


def test_sectors_of_azimuth_are_kept_apart(full):
    """The traces within 45 degrees of the x axis are doubled."""
    offsets = np.abs(full.receivers - full.sources)
    gain = 1 + 0.5 * (1 + np.sign(offsets[:, 0] - offsets[:, 1]))
    found = angles(kirchinv.Survey(full.traces * gain[:, None], TIME, full.sources, full.receivers), naz=4)
    np.testing.assert_allclose(found[[0, 2], 3:6, 20] / PLANE.r(DEGREES[3:6]), [[2] * 3, [1] * 3], rtol=0.08)


def angle_at_the_origin(trial):
    """Of the trace, among those of `trial`, that reflects nearest x = y = 0."""
    point, _, degrees = PLANE.specular(*trial)
    return degrees[[np.hypot(*point[:, :2].T).argmin()]]


@pytest.mark.parametrize("weight", ["schleicher", "bleistein", "docherty"])
def test_common_shot(weight):
    y, x = np.meshgrid(*[np.arange(-1600, 2001, 30.0)] * 2)
    ends = points(-200 + 0 * x, 100), points(x, y)
    data = PLANE.survey(*ends, Axis(180, 0.6, 0.006), PEAK)
    found = kirchinv.migrate(data, VELOCITY, domain="shot", weight=weight, **COLUMN)
    assert_recovered(found.values[0, 0], angle_at_the_origin(ends), 0.03)


@pytest.mark.parametrize(
    ("method", "keys"),
    [
        (kirchinv.migrate, {"weight": "schleicher"}),
        (kirchinv.migrate, {"weight": "bleistein"}),
        (kirchinv.beam_gathers, {"operator": "albertin"}),
        (kirchinv.beam_gathers, {"operator": "fresnel"}),
    ],
    ids=["schleicher", "bleistein", "albertin", "fresnel"],
)
def test_common_offset(method, keys):
    ends = areal(np.arange(-750, 751, 25.0), [300], [200])
    found = method(PLANE.survey(*ends, Axis(100, 0.6, 0.006), PEAK), VELOCITY, **COLUMN | keys)
    assert_recovered(found.values[0, 0], angle_at_the_origin(ends))


def test_the_dimension_must_suit_the_survey(full, line):
    with pytest.raises(InputError, match="dim=3 needs an areal survey"):
        kirchinv.angle_gathers(line, 2000, dim=3)
    with pytest.raises(InputError, match=r"dim=2\.5 needs a line"):
        kirchinv.angle_gathers(full, 2000, dim=2.5)
