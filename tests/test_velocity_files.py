"""Velocity as it is delivered."""

from pathlib import Path

import numpy as np
import pytest

from kirchinv import InputError
from kirchinv.core.velocity import as_velocity
from kirchinv.formats.velocities import read_delivered
from tapes import assert_reflector, convert, line, reflection, segy

S, G, H = line()


def speeds(text, points, kind=None, encoding="utf-8"):
    Path("v.txt").write_text(text, encoding)
    model = as_velocity(read_delivered("v.txt", "vel=v.txt", kind), kind)
    points = np.array(points, float)
    return model.at(model.placement.from_map(points) if model.placement else points)


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("0 1500\n500 2000\n1000.0 2500\n", "depth"),
        ("Well 4, blocked\n\nDepth (m),Vp (m/s)\n0,1500\n,\n1000,2500\n", None),
        ("sep=;\nv [km/s];z [m]\n1,5;0\n2,5;1000\n", None),
        ("# z\tvelocity\n1000\t2500\t\n0\t1500  # the sea\n", None),
        ('"Horizon","TVD","Vint"\n"Top",0,"1,500.0"\n"Base","1,000.0","2,500.0"\n', None),
        ("0,0  1500,0\n1000,0  2500,0", "depth"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_picks_as_people_type_them(text, kind, encoding):
    assert speeds(text, [[0, 0, 250], [90, 0, 800]], kind, encoding) == pytest.approx([1750, 2300], rel=1e-3)


@pytest.mark.parametrize(
    ("heading", "kind", "scale"), [("", "rms", 1), ("", "rms", 1000), ("TWT (ms), Vrms", None, 1000)]
)
def test_rms_picks_of_a_gradient(heading, kind, scale):
    """For v = v0 + k z, the rms velocity squared is v0^2 (exp(k t) - 1) / (k t) at two-way time t."""
    rows = [f"{scale * t:g}, {1800 * np.sqrt(np.expm1(0.6 * t) / (0.6 * t)):.2f}" for t in np.linspace(0.01, 2, 60)]
    assert speeds("\n".join([heading, *rows]), [[0, 0, 1000]], kind) == pytest.approx([2400], rel=0.005)


def test_picks_along_a_line_and_over_an_area():
    along = "x,z,v\n100,0,1500\n,1000,2500\n700,0,1800\n,400,2200\n,1000,2800\n1000,0,1800\n"
    assert speeds(along, [[400, 0, 500], [0, 0, 0]]) == pytest.approx([2150, 1500], rel=2e-3)
    places = 5e5 + 3000 * np.random.default_rng(0).random((40, 2))
    area = "\n".join(f"{x} {y} {z} {z + 0.2 * (x - 5e5) + 0.1 * (y - 5e5) + 1500}" for x, y in places for z in (0, 900))
    assert speeds(area, [[501500, 501000, 300]], "depth") == pytest.approx([2200], rel=2e-3)


@pytest.mark.parametrize(
    ("text", "kind", "cause"),
    [
        ("0 1500\n1 2000", None, "veltype"),
        ("0 1500\n1 2000 7\n2 2100", "rms", "line 2"),
        ("0 1500\n1 2OOO\n2 2100", "rms", "line 2"),
        ("0;1,500\n1;2,000", "rms", "thousands"),
        ("0 1500\n1 -2000", "rms", "positive"),
        ("cdp time vrms\n1 0 1500\n2 0 1600", None, "cdp"),
        ("no numbers here", "rms", "no table"),
    ],
)
def test_doubtful_picks_are_refused(text, kind, cause):
    with pytest.raises(InputError, match=cause):
        speeds(text, [[0, 0, 0]], kind)


@pytest.mark.parametrize("kind", ["rms", "depth"])
@pytest.mark.parametrize("direction", [1, 0.6 + 0.8j])
def test_segy_velocity_is_placed_by_its_headers(sh, kind, direction):
    """It is right under the survey alone, starts elsewhere, and comes in another order."""
    s, g, x = (3e5 + 4e6j + direction * u for u in (S, G, np.arange(4000.0, -3001, -50)))
    segy("a.sgy", reflection(H), scalco=-10, sx=10 * s.real, sy=10 * s.imag, gx=10 * g.real, gy=10 * g.imag)
    convert(sh)
    values = 2000 + np.clip(np.abs(np.arange(4000.0, -3001, -50) - 700) - 1000, 0, 900)[:, None] + np.zeros(101)
    segy("v.sgy", values, {3217: 10000}, dt=10000, cdpx=x.real, cdpy=x.imag)
    sh("sfkisegy tape=v.sgy tfile=places.rsf > v.rsf")
    for vel in "v.sgy", "v.rsf":
        assert_reflector(vel=vel, veltype=kind, ox=600 + 3e5 * (direction == 1))


def test_a_turned_velocity_cube(sh):
    i, j = (a.ravel() for a in np.indices((12, 15)))
    place = 4e5 + 5e6j + (100 * j + 150j * i) * np.exp(0.7j)
    values = 2000 + 0.3 * (place.real - 4e5)[:, None] + 5 * np.arange(20)
    segy("v.sgy", values, {3217: 10000}, dt=10000, cdpx=place.real, cdpy=place.imag, iline=i + 1, xline=j + 1)
    model = as_velocity(read_delivered("v.sgy", "vel", "depth"))
    assert model.at(model.placement.from_map(np.array([[400100, 5001000, 100.0]]))) == pytest.approx([2080], abs=0.5)
