from dataclasses import replace

import numpy as np
import pytest

import kirchinv as ki
from exact import TIME, areal, misfit, points, rolling
from kirchinv import Axis, Field, InputError
from rocks import Bed, axis_of, integrated_arrival

SHALE = Bed(epsilon=0.25, delta=0.05, tilt=14)
DEGREES = np.arange(8, 29, 4.0)
ANGLES = {"na": len(DEGREES), "oa": 8, "da": 4}


def arrivals(vel, point, what, **keys):
    grid = {key + name: value for name, at in zip("xyz", point, strict=True) for key, value in (("n", 1), ("o", at))}
    found = ki.green_functions(vel, os=0, sy=0, sz=0, dim=3, freq=20, what=what, **grid | keys)
    return found.values.reshape(len(what), -1)


def test_an_elliptical_rock_against_its_closed_form():
    axis, stretch = axis_of(35, 50), 1 + 2 * 0.3
    for point in np.array([[500.0, -300, 900], [-800, 400, 100], [50, 700, -400]]):
        along = point @ axis
        time = np.sqrt(along**2 + (point @ point - along**2) / stretch) / 2000
        found = arrivals(2000, point, ("time", "amplitude"), epsilon=0.3, delta=0.3, tilt=35, azimuth=50)[:, 0]
        np.testing.assert_allclose(found, [time, 1 / (4 * np.pi * 2000 * time * stretch)], rtol=2e-4)


def folded(x, across):
    """v, epsilon, delta, tilt, azimuth and Q, with a lens."""
    lens = np.exp(-((x[0] - 100) ** 2 + across * x[1] ** 2 + (x[2] - 500) ** 2) / 300**2)
    v, tilt = (2000 + 0.3 * x[2]) * (1 - 0.3 * lens), 30 * np.sin(x[0] / 600 + x[2] / 900 + across * x[1] / 800)
    return v, 0.15 + x[2] / 12000, 0.05 + 0.04 * np.sin(x[0] / 500), tilt, across * (30 + x[0] / 50), 90 - 60 * lens


@pytest.mark.parametrize("across", [0, 1])
def test_rays_against_an_integration_where_the_tilt_varies(across):
    def rock(x):
        v, epsilon, delta, tilt, azimuth, q = folded(x, across)
        tilt, azimuth = tilt * np.pi / 180, azimuth * np.pi / 180
        return (
            v,
            epsilon,
            delta,
            np.array([-np.sin(tilt) * np.cos(azimuth), -np.sin(tilt) * np.sin(azimuth), np.cos(tilt)]),
            q,
        )

    axes = Axis(81, -200, 30, "Depth"), Axis(101, -1500, 30), Axis(41, -600, 30) if across else Axis(1)
    y, x, z = np.meshgrid(*(axis.values for axis in axes[::-1]), indexing="ij")
    vel, *rest = (Field(values + 0 * x, axes) for values in folded((x, y, z), across))
    keys, signs = dict(zip(("epsilon", "delta", "tilt", "azimuth", "q"), rest, strict=True)), set()
    for direction in [-0.45, 0.1, 1], [0.17, 0.02, 1], [0.75, 0.1, 1]:
        end, time, loss, amplitude, sign = integrated_arrival(rock, np.zeros(3), np.array(direction), 1900)
        found = arrivals(vel, end, ("time", "tstar", "amplitude", "kmah"), arrivals=8, **keys)
        own = found[:, np.abs(found[0] - time).argmin()]
        assert abs(own[0] - time) < 3e-4 and (-1) ** own[3] == sign
        np.testing.assert_allclose(own[1:3], [loss, amplitude], rtol=0.03)
        signs.add(own[3] > 0)
    assert signs == {True, False}


def split_spread():
    return rolling(np.arange(-1400, 2001, 25.0), np.arange(-2200, 2201, 25.0))


@pytest.mark.parametrize(
    ("method", "keys", "dim"),
    [(ki.angle_gathers, {}, 2), (ki.angle_gathers, {}, 2.5), (ki.beam_gathers, {"gather": "angle"}, 2.5)],
)
def test_angle_gathers_of_a_tilted_shale(method, keys, dim):
    found = method(SHALE.survey(*split_spread(), TIME, dim), SHALE.v, dim=dim, **SHALE.window() | ANGLES | keys).values[
        0
    ]
    np.testing.assert_allclose(found[:, 20], SHALE.r(DEGREES), rtol=0.025)
    assert misfit(found, SHALE.gather(DEGREES)) < 0.06


def angle_at_the_origin(bed, sources, receivers):
    """Where the rock is symmetric about the reflector's normal, the two rays make equal angles with it."""
    axis = axis_of(bed.tilt, bed.azimuth)
    legs = [ends - (0, 0, bed.depth) for ends in (sources, receivers)]
    tilt = sum(leg / np.linalg.norm(leg, axis=1, keepdims=True) for leg in legs)
    nearest = np.linalg.norm(np.cross(tilt, axis), axis=1).argmin()
    return bed.reflection(sources[[nearest]], receivers[[nearest]])[3]


@pytest.mark.parametrize(
    ("method", "keys"),
    [
        (ki.migrate, {"weight": "schleicher"}),
        (ki.migrate, {"weight": "bleistein"}),
        (ki.migrate, {"weight": "docherty", "domain": "shot"}),
        (ki.migrate, {"weight": "schleicher", "domain": "shot"}),
        (ki.beam_gathers, {}),
    ],
)
def test_single_gathers(method, keys):
    x = np.arange(-2000, 4000, 10.0)
    ends = (points(-100 + 0 * x) if keys.get("domain") else points(x - 1000)), points(x)
    found = method(SHALE.survey(*ends, Axis(700, 0, 0.004)), SHALE.v, **SHALE.window() | keys).values[0]
    assert misfit(found, SHALE.gather(angle_at_the_origin(SHALE, *ends))) < 0.04


@pytest.mark.parametrize("weight", ["schleicher", "bleistein"])
def test_an_axis_that_leans_towards_an_azimuth(weight):
    bed = replace(SHALE, azimuth=60, depth=600)
    ends = areal(np.arange(-750, 901, 30.0), [600], [-200])
    keys = bed.window(ny=1, oy=0, weight=weight, fmax=50)
    found = ki.migrate(bed.survey(*ends, Axis(200, 0.3, 0.004)), bed.v, **keys).values[0, 0]
    assert misfit(found, bed.gather(angle_at_the_origin(bed, *ends))) < 0.05


@pytest.mark.parametrize("dim", [2, 2.5])
def test_modeling_a_flat_reflector(dim):
    bed, axes = (
        Bed(epsilon=0.25, delta=0.05, q=70),
        (Axis(1, 800, 4, "Depth", "m"), Axis(21, 0, 2, "Angle"), Axis(401, -2000, 10)),
    )
    wanted = bed.survey(*rolling([-400], np.arange(0, 1201, 200.0)), TIME, dim)
    model = np.broadcast_to(bed.r(axes[1].values), (401, 21))
    found = ki.scattering_operator(wanted, bed.v, axes, 20, dim=dim, **bed.keys) @ model.ravel()
    assert misfit(found, wanted.traces.ravel()) < 0.04


def test_a_reflector_that_cuts_the_bedding_comes_back():
    """The weights of modeling and of each inversion are derived apart, and agree only if all are right."""
    rock, axes = {"epsilon": 0.3, "delta": 0.0, "tilt": 40}, (Axis(1, 800, 4, "Depth", "m"), Axis(501, -2500, 10))
    shots = ki.synthesize(
        Field(np.full(501, 0.2), axes), 2000, ns=81, os=-1400, ds=25, nh=57, dh=25, nt=400, dt=0.004, **rock
    )
    wide = ki.synthesize(
        Field(np.full(501, 0.2), axes), 2000, ns=3, os=-300, ds=200, nh=401, oh=-2500, dh=12.5, nt=500, dt=0.004, **rock
    )
    keys = rock | {"nz": 1, "oz": 800, "nx": 1, "ox": 0}
    images = [
        ki.angle_gathers(shots, 2000, na=5, oa=8, da=4, **keys),
        ki.beam_gathers(shots, 2000, gather="angle", na=4, oa=10, da=4, **keys),
        ki.migrate(shots, 2000, **keys).sel(offset=(0, 1200)),
        ki.migrate(wide, 2000, domain="shot", weight="docherty", **keys),
    ]
    for image in images:
        np.testing.assert_allclose(image.values, 0.2, rtol=0.04)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"epsilon": -0.5}, "no P wave"),
        ({"delta": Field([0.1, -0.7], (Axis(2, 0, 300),))}, "delta is -0.7 at z=300"),
        ({"epsilon": 20}, "percentage"),
        ({"epsilon": -0.3, "delta": 0.5}, "cusps"),
        ({"epsilon": np.nan}, "finite"),
        ({"tilt": 10}, "needs epsilon"),
        ({"epsilon": 0.1, "tilt": 10, "azimuth": 30}, "3-D"),
        ({"epsilon": 0.1, "method": "dip"}, "cannot take"),
        ({"epsilon": Field([0.1, 0.2], (Axis(2, 0, 1, "Time", "s"),))}, "against depth"),
        ({"q": 0}, "at least 2"),
        ({"ghost": True}, "below the sea surface"),
        ({"surface": -0.9}, "need ghost"),
    ],
)
def test_what_cannot_be_is_refused(line, keys, words):
    with pytest.raises(InputError, match=words):
        ki.angle_gathers(line, 2000, **keys)


@pytest.mark.parametrize(
    "command", ["sfkitwopass vel=2000 epsilon=0.1", "sfkiscan q=50", "sfkiwave ghost=y", "sfkigreen ghost=y"]
)
def test_no_program_ignores_the_rock(sh, shots, command):
    sh.refuses(f"{command} < shots.rsf", "cannot be honoured")
