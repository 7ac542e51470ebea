"""A value typed in another unit is questioned, and the right one is not: in seismic, radar and ultrasound data."""

import numpy as np
import pytest

import kirchinv
from kirchinv import Axis, Field, InputError, Survey
from kirchinv.api.catalogue import methods
from kirchinv.api.plausibility import Plausibility


def line(time, spacing, unit):
    sources, offsets = (spacing * grid.ravel() for grid in np.meshgrid(np.arange(0.0, 120, 4), np.arange(40.0)))
    return Survey(np.zeros((len(sources), time.n), np.float32), time, sources, sources + offsets, unit)


SEISMIC = Axis(500, 0, 0.004, "Time", "s")
DATA = {
    "m": line(SEISMIC, 25, "m"),
    "km": line(SEISMIC, 0.025, "km"),
    "ft": line(SEISMIC, 82.5, "ft"),
    "no unit": line(SEISMIC, 25, ""),
    "long": line(Axis(2000, 0, 4, "Time", "ms"), 25, "m"),
    "radar": line(Axis(500, 0, 0.4, "Time", "ns"), 0.1, "m"),
    "ultrasound": line(Axis(500, 24, 0.02, "Time", "us"), 0.5, "mm"),
    "image": (Axis(200, 0, 5, "Depth", "m"), Axis(20, 0, 2, "Angle", "degrees"), Axis(100, 0, 25, "Distance", "m")),
}
KEYS = {method.program.removeprefix("sfki"): method.keys("library") for method in methods()}


def question(program, data, **given):
    plausibility = Plausibility(KEYS[program], given)
    with plausibility.watching():
        if data == "image":
            plausibility.see_axes(DATA[data])
        else:
            plausibility.see_survey(DATA[data])


@pytest.mark.parametrize(
    ("program", "data", "key", "right", "wrong", "advice"),
    [
        ("filter", "m", "agc", 0.25, 250, "250 ms is 0.25"),
        ("filter", "radar", "agc", 5e-8, 50, "50 ns is 5e-08"),
        ("filter", "ultrasound", "tmute", 26e-6, 26, "26 us is 2.6e-05"),
        ("filter", "m", "tmute", -0.1, -100, "seconds"),
        ("filter", "m", "tend", 3, 1800, "1800 ms is 1.8"),
        ("filter", "m", "t0", 4, 100, "100 ms"),
        ("decon", "long", "gap", 0.004, 4, "4 ms"),
        ("statics", "m", "maxshift", 0.02, 20, "20 ms"),
        ("radon", "m", "cut", 0.03, 30, "30 ms"),
        ("convert", "image", "d", 0.004, 4, "4 ms"),
        ("filter", "m", "band", (5, 10, 125, 150), (5, 600), "Nyquist"),
        ("filter", "m", "band", (0, 8), (0.005, 0.06), "0.06 kHz is 60"),
        ("mig", "radar", "fpeak", 1e8, 100, "100 MHz"),
        ("mig", "ultrasound", "fmax", 6e6, 6, "6 MHz"),
        ("scale", "image", "freq", 25, 0.025, "kHz"),
        ("filter", "m", "vmute", 1e9, 1.5, "m/s"),
        ("fan", "km", "vcut", 0.3, 300, "km/s"),
        ("multiple", "ft", "water", 4920, 1500, "water has 4921"),
        ("vscan", "no unit", "vmin", 1500, 1.5, "unit per second"),
        ("mig", "m", "aperture", 3000, 3, "lengths are in m"),
        ("mig", "km", "aperture", 3, 3000, "lengths are in km"),
        ("mig", "m", "dx", 1, 0.0125, "lengths are in m"),
        ("mig", "m", "dz", 1, 0.005, "lengths are in m"),
        ("mig", "no unit", "smooth", 10, 0.1, "lengths"),
        ("ava", "image", "window", 20, 0.02, "step in depth"),
        ("stack", "image", "mute", (0, 10, 800, 40), (0, 10, 0.8, 40), "step in depth"),
        ("ava", "image", "amax", 30, 0.5, "radians"),
        ("filter", "m", "phase", 1.5, 1.57, "write 90"),
        ("angle", "m", "tilt", "0.25", "0.5236", "write 30"),
        ("angle", "m", "da", 0.5, 0.035, "radians"),
        ("nmo", "m", "stretch", np.inf, 30, "percentage"),
        ("decon", "m", "white", 0.01, 1, "percentage"),
    ],
)
def test_a_slip_is_questioned_and_the_right_value_is_not(caplog, program, data, key, right, wrong, advice):
    question(program, data, **{key: right})
    assert not caplog.messages
    question(program, data, **{key: wrong})
    (message,) = caplog.messages
    assert message.startswith(f"{key}=") and advice in message


@pytest.mark.parametrize(
    ("program", "data", "key", "right", "wrong"),
    [
        ("vscan", "m", "vmin", 300, 1.5),
        ("vscan", "km", "vmax", 6, 6000),
        ("nmo", "radar", "vel", 1e8, 0.1),
        ("mig", "ultrasound", "vel", 1.48e6, 1480),
        ("decon", "m", "freq", 30, 300),
    ],
)
def test_what_cannot_be_meant_is_refused(caplog, program, data, key, right, wrong):
    question(program, data, **{key: right})
    assert not caplog.messages
    with pytest.raises(InputError, match=f"{key}={wrong:g}"):
        question(program, data, **{key: wrong})


def test_a_function_warns_once_and_still_works(caplog):
    traces = Field(np.ones((3, SEISMIC.n), np.float32), (SEISMIC, Axis(3, 0, 25, "Distance", "m")))
    assert kirchinv.filter_traces(traces, agc=250).values.any()
    assert len([message for message in caplog.messages if message.startswith("agc=250")]) == 1


def test_a_velocity_file_in_another_unit_is_questioned(caplog):
    plausibility = Plausibility()
    plausibility.see_velocity(Field(np.array([1.5, 2.5]), (Axis(2, 0, 1, "Time", "s"),)), "vel=v.txt")
    plausibility.see_survey(DATA["km"])
    assert not caplog.messages
    plausibility.see_survey(DATA["m"])
    assert "vel=v.txt holds velocities of about 2" in caplog.text


def test_a_doubt_explains_a_later_refusal():
    plausibility = Plausibility(KEYS["mig"], {"dz": 0.005})
    with pytest.raises(InputError, match=r"too large \(dz=0.005 is far finer"), plausibility.watching():
        plausibility.see_survey(DATA["m"])
        raise InputError("the image is too large")


def test_a_model_is_judged_by_the_unit_that_it_is_given(caplog):
    kirchinv.model(nz=3, dz=0.01, v=1.5, unit="km")
    assert not caplog.messages
    kirchinv.model(nz=3, dz=10, v=1.5)
    assert "v=1.5 is too slow" in caplog.text
