import numpy as np
import pytest
from scipy.optimize import brentq, least_squares, minimize

import kirchinv
from exact import Gradient, Plane, points, ricker, rolling
from kirchinv import Axis, Field, InputError, Survey
from kirchinv.velocity.time.dips import dip_spectrum
from kirchinv.velocity.time.inversion import InversionOptions, invert

Z, X = Axis(111, 0, 0.02, "Depth", "km"), Axis(226, -1.5, 0.02, "Distance", "km")
POINT = Axis(1, 2.0), Axis(1, 0.0)


def blob(centre, x=X.values[:, None], z=Z.values):
    return 0.01 * np.exp(-((x - centre) ** 2 + (z - 1) ** 2) / (2 * 0.2**2))


def changes(anomaly, vel=2.0, output=POINT, **keys):
    return kirchinv.slowness_operator(vel, (Z, X), output, **{"hmax": 2.0, "nh": 200} | keys) @ anomaly.ravel()


def by_line_integrals(anomaly, dip, weight):
    """The changes of slowness and time at POINT: delays along straight rays, fitted by the pyramid's derivatives."""
    depth, slowness, halves = 2.0, 0.5, (np.arange(200) + 0.5) / 200

    def tilt(middle, half):
        return (np.arctan2(middle - half, depth) + np.arctan2(middle + half, depth)) / 2 - np.radians(dip)

    middles = np.array([brentq(tilt, -9, 9, (half,)) for half in halves])
    legs, along = np.stack([middles - halves, middles + halves]), (np.arange(400) + 0.5) / 400
    lengths = np.hypot(legs, depth)
    delays = (lengths * anomaly(legs[..., None] * along, depth * (1 - along)).mean(axis=-1)).sum(axis=0)
    derivatives = np.stack([legs**2 / lengths, depth / (2 * lengths)], axis=-1).sum(axis=0)
    weights = {
        "uniform": np.ones(len(halves)),
        "time": (slowness * lengths.sum(axis=0)) ** 2,
        "angle": (depth / lengths**2).sum(axis=0),  # the rate at which the legs open with offset
    }[weight]
    return np.linalg.solve(derivatives.T * weights @ derivatives, derivatives.T * weights @ delays)


@pytest.mark.parametrize("weight", ["uniform", "time", "angle"])
@pytest.mark.parametrize(("centre", "dip"), [(None, 30), (0.3, 0), (0.3, 30), (0.6, 0), (0.6, 30)])
def test_against_line_integrals(centre, dip, weight):
    def anomaly(x, z):
        return 0.01 + 0 * (x + z) if centre is None else blob(centre, x, z)

    z, x = Axis(401, 0, 0.005), Axis(801, -1.2, 0.005)
    operator = kirchinv.slowness_operator(2.0, (z, x), POINT, hmax=2, nh=200, dip=dip, weight=weight)
    found = operator @ anomaly(x.values[:, None], z.values).ravel()
    assert found == pytest.approx([*by_line_integrals(anomaly, dip, weight), 0], rel=0.01, abs=2e-7)


def test_toldis_closed_form():
    wanted = by_line_integrals(lambda x, z: blob(0.3, x, z), 0, "time")
    assert changes(blob(0.3), form="toldi") == pytest.approx([*wanted, 0], rel=0.01)


@pytest.mark.parametrize("keys", [{"gauge": "normal", "dip": 30}, {"form": "diffractor", "nh": 12}])
def test_the_answer_does_not_depend_on_the_unit(keys):
    in_metres = [[axis.scaled(1000, "m") for axis in axes] for axes in ((Z, X), POINT)]
    operator = kirchinv.slowness_operator(2000, *in_metres, **{"hmax": 2000, "nh": 200} | keys)
    np.testing.assert_allclose(
        operator @ blob(0.6).ravel() / 1000 * (1000, 1, 0.001), changes(blob(0.6), **keys), rtol=1e-6
    )


def test_a_spectrum_is_the_weighted_mean_of_its_dips():
    spectrum = Field(np.array([1.0, 3.0]), (POINT[0], Axis(2, 0, 30, "Dip"), POINT[1]))
    wanted = 0.25 * changes(blob(0.6), dip=0) + 0.75 * changes(blob(0.6), dip=30)
    np.testing.assert_allclose(changes(blob(0.6), dip=spectrum), wanted, atol=1e-12)


def test_time_and_dmo_axes_reach_the_same_point():
    wanted, tangent = changes(blob(0.6), dip=30), np.tan(np.radians(30))
    np.testing.assert_allclose(changes(blob(0.6), dip=30, map="time"), wanted, rtol=1e-3, atol=1e-9)
    unmigrated = Axis(1, 2 * np.hypot(1, tangent)), Axis(1, 2 * tangent)
    np.testing.assert_allclose(changes(blob(0.6), output=unmigrated, dip=30, map="dmo"), wanted, rtol=1e-3, atol=1e-9)


def background(x, z):
    return 1.8 + 0.4 * z + 0.1 * x + 0.1 * np.sin(1.5 * x) * np.sin(1.5 * z)


SLOPING = Field(background(X.values[:, None], Z.values), (Z, X))


@pytest.mark.parametrize("keys", [{"dip": 20, "hmin": 0.5}, {"form": "diffractor"}, {"map": "dmo", "dip": -10}])
def test_dot_product(keys):
    rng = np.random.default_rng(0)
    operator = kirchinv.slowness_operator(SLOPING, (Z, X), (Axis(3, 1, 0.4), Axis(4, 0, 0.3)), hmax=2, nh=8, **keys)
    model, data = rng.normal(size=operator.shape[1]), rng.normal(size=operator.shape[0])
    assert operator.rmatvec(data) @ model == pytest.approx(operator.matvec(model) @ data, rel=1e-5)


def test_a_finite_perturbation_traced_anew():
    """Least-time paths by bending, and a nonlinear fit of the pyramid: neither uses the package."""
    dip, halves, u = np.radians(15), (np.arange(12) + 0.5) / 12, np.linspace(0, 1, 81)
    bends = u * (1 - u) * np.polynomial.chebyshev.chebvander(2 * u - 1, 5).T

    def leg(station, scale):
        def time(shape):
            x, z = station * u + shape @ bends, 2 * (1 - u)
            middle = (x[1:] + x[:-1]) / 2, (z[1:] + z[:-1]) / 2
            return np.hypot(np.diff(x), np.diff(z)) @ (1 / background(*middle) + scale * blob(0.6, *middle))

        best = minimize(time, np.zeros(len(bends)), tol=1e-9)
        return best.fun, np.arctan2(station * u[1] + best.x @ bends[:, 1], 2 * u[1])

    stations = np.linspace(-1.2, 2.4, 19)
    angles = np.polynomial.Polynomial.fit(stations, [leg(station, 0)[1] for station in stations], 7)
    trials = np.linspace(-0.2, 1.2, 500)
    middles = np.array([np.interp(2 * dip, angles(trials - h) + angles(trials + h), trials) for h in halves])

    def fit(scale):
        times = [leg(m - h, scale)[0] + leg(m + h, scale)[0] for m, h in zip(middles, halves, strict=True)]

        def late(p):
            return sum(np.hypot(p[1] / 2, p[0] * (middles + side * halves)) for side in (-1, 1)) - times

        return least_squares(late, [0.45, 1.8], xtol=1e-14).x

    wanted = fit(0.5) - fit(-0.5)
    np.testing.assert_allclose(changes(blob(0.6), SLOPING, dip=15, weight="uniform", nh=12)[:2], wanted, rtol=0.05)


TIME = Axis(250, 0, 0.006, "Time", "s")
ENDS = rolling(np.arange(-1500, 1001, 50.0), np.arange(0, 1501, 50.0))


def beds(medium, depths, dip=0.0):
    traces = sum(Plane(medium, depth, (dip, 0), r2=0).survey(*ENDS, TIME, 15.0).traces for depth in depths)
    return Survey(traces, TIME, *ENDS, "m")


@pytest.mark.parametrize("dmo", [False, True])
def test_scan_picks_and_dips_of_a_dipping_bed(dmo):
    semblance = kirchinv.scan(beds(Gradient(), [800], 20), vmin=1600, vmax=2600, dmo=dmo, image=True)
    picks = kirchinv.pick(semblance, picked=True)
    image = picks.extras["picked"]
    column = round(picks.axis(2).index(0))
    sample = np.abs(image.values[column]).argmax()
    cosine = np.cos(np.radians(20)) if dmo else 1
    assert picks.axis(1).values[sample] == pytest.approx(0.8 * cosine, abs=0.012)
    assert picks.values[column, sample] == pytest.approx(1 / 2000, rel=0.01)
    slope = dip_spectrum(image)[1].values[column, sample]
    assert slope == pytest.approx(np.tan(np.radians(20)) * cosine / 1000, rel=0.1)


def test_from_traces_to_a_gradient():
    medium = Gradient(1900, (0.05, 0, 0.6))
    found = kirchinv.velocity_analysis(beds(medium, [400, 600, 800, 1000, 1200], 3))
    z, x = found.axis(1).values, found.axis(2).values
    inside = np.ix_(np.abs(x) < 600, (z > 200) & (z < 1100))
    true = medium.at(points(x[:, None], 0, z)).reshape(found.values.shape)
    assert np.sqrt(np.mean((found.values / true - 1)[inside] ** 2)) < 0.015


def test_bad_picks_do_not_wreck_the_inversion():
    rng, time, x = np.random.default_rng(0), Axis(120, 0.012, 0.012), Axis(60, 0, 50)
    slowness = np.tile(1 / (1900 * np.sqrt(np.expm1(0.6 * time.values) / (0.6 * time.values))), (x.n, 1))
    slowness *= np.where(rng.random(slowness.shape) < 0.2, rng.uniform(0.7, 1.4, slowness.shape), 1)
    found = invert(Field(slowness, (time, x)), None, None, InversionOptions(hmax=1000, hrate=1500, niter=4)).velocity
    z = found.axis(1).values
    error = found.values[60:-60, (z > 200) & (z < 1400)] / (1900 + 0.6 * z[(z > 200) & (z < 1400)]) - 1
    assert np.sqrt(np.mean(error**2)) < 0.015


def test_messages_say_what_to_change():
    ends = rolling(np.arange(0, 1000, 50.0), [0, 500])
    with pytest.raises(InputError, match="at least 4 distinct offsets"):
        kirchinv.scan(Plane().survey(*ends, TIME))
    with pytest.raises(InputError, match="lower vmin="):
        kirchinv.pick(kirchinv.scan(beds(Gradient(), [800]), vmin=2050, vmax=3000))
    with pytest.raises(InputError, match="not blank"):
        dip_spectrum(Field(0 * ricker(TIME.values, 10) * np.ones((5, 1)), (TIME, Axis(5))))


def test_one_reflector_in_constant_velocity_gives_no_gradient(line):
    found = kirchinv.velocity_analysis(line)
    column = found.values[round(found.axes[1].index(0)), found.axes[0].values <= 800]
    np.testing.assert_allclose(column, 2000, rtol=0.03)
