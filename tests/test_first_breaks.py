"""First breaks and their tomography, against closed forms."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import butter, hilbert, lfilter, unit_impulse

import kirchinv
from exact import Plane, misfit, ricker, rolling
from kirchinv import Axis, Field, InputError, Survey
from kirchinv.core.axes import Grid
from kirchinv.core.velocity import Velocity
from kirchinv.velocity.near_surface.first_arrivals import trace_rays
from kirchinv.velocity.near_surface.merging import with_shallow
from kirchinv.velocity.near_surface.mesh import mesh_under

TIME, PEAK = Axis(200, 0, 0.002, "Time", "s"), 40
SOIL, BEDROCK = 700.0, 2000.0


def elevation(x, y=0):
    return 50 + 0.06 * x - 0.03 * y


def thickness(x, y=0):
    return 12 + 4 * np.sin(x / 80) + 3 * np.cos(y / 90)


def spread(shots, receivers):
    """Every shot into every receiver, for positions (n, 2), on the sloping ground."""
    pairs = [np.repeat(shots, len(receivers), axis=0), np.tile(receivers, (len(shots), 1))]
    return [np.column_stack([places, -elevation(*places.T)]) for places in pairs]


def line():
    x = np.arange(0, 401, 8.0)
    return spread(np.column_stack([x[::3], 0 * x[::3]]), np.column_stack([x, 0 * x]))


def direct_or_head_wave(sources, receivers):
    """By delay times, which hold while the soil's base dips gently."""
    distance = np.linalg.norm(receivers - sources, axis=1)
    both = thickness(*sources[:, :2].T) + thickness(*receivers[:, :2].T)
    return np.minimum(distance / SOIL, distance / BEDROCK + both * np.sqrt(SOIL**-2 - BEDROCK**-2))


def blow(delay):
    return np.where(delay > 0, np.sin(2 * np.pi * PEAK * delay) * np.exp(-PEAK * np.abs(delay)), 0)


def records(pulse=blow, lateness=0):
    """First arrivals that fade with offset, far stronger ground roll, noise, and a dead and a reversed geophone."""
    sources, receivers = line()
    times = direct_or_head_wave(sources, receivers) + lateness
    offsets = np.abs(receivers - sources)[:, :1]
    traces = pulse(TIME.values - times[:, None]) / (1 + offsets / 30)
    traces += 5 * blow((TIME.values - 0.03 - offsets / 300) / 2.5) / np.sqrt(1 + offsets / 30) * (offsets > 20)
    traces += 0.003 * np.random.default_rng(0).normal(size=traces.shape)
    traces[receivers[:, 0] == 80] = 0
    traces[receivers[:, 0] == 240] *= -1
    return Survey(traces.astype("f4"), TIME, sources, receivers, "m"), times


def as_breaks(sources, receivers, times):
    """Picks of one's own, with a table of their stations."""
    np.savetxt("head.txt", np.hstack([sources, receivers]), header="sx sy sz gx gy gz")
    return Field(times, (Axis(len(times), label="Trace"),), "s")


@pytest.fixture(scope="module")
def picked():
    survey, times = records()
    return survey, times, kirchinv.first_breaks(survey, weight=True)


def test_picks_are_the_onsets_in_any_order(picked):
    survey, times, breaks = picked
    is_dead = survey.receivers[:, 0] == 80
    assert np.array_equal(np.isnan(breaks.values), is_dead)
    assert not breaks.extras["weight"].values[is_dead].any()
    assert np.percentile(np.abs(breaks.values - times)[~is_dead], 95) < 0.003
    order = np.random.default_rng(1).permutation(len(survey))
    assert np.allclose(kirchinv.first_breaks(survey[order]).values, breaks.values[order], equal_nan=True, atol=1e-6)


def test_a_zero_phase_pulse_is_picked_at_its_peak():
    survey, times = records(lambda delay: ricker(delay, PEAK))
    breaks = kirchinv.first_breaks(survey, assume="zero").values
    assert np.nanpercentile(np.abs(breaks - times)[survey.offsets > 30], 90) < 0.002


def test_reciprocity_finds_a_late_trigger(caplog):
    is_late = line()[0][:, 0] == 192
    survey, _ = records(lateness=0.02 * is_late)
    extras = kirchinv.first_breaks(survey, weight=True, reciprocity=True).extras
    assert "1 shot(s) are mistimed" in caplog.text and "(192, 0)" in caplog.text
    differences, confidence = extras["reciprocity"].values, extras["weight"].values
    assert np.nanmedian(differences[is_late]) == pytest.approx(0.02, abs=0.002)
    is_checked = np.isfinite(differences)
    assert np.median(confidence[is_checked & is_late]) < 0.6 < np.median(confidence[is_checked & ~is_late])


def test_noise_a_mute_and_a_reflection_are_no_first_arrivals(picked):
    survey = picked[0]
    noise = replace(survey, traces=np.random.default_rng(2).normal(size=survey.traces.shape).astype("f4"))
    noise = kirchinv.filter_traces(noise, band=(20, 60))
    with pytest.raises(InputError, match="no first arrivals above their noise"):
        kirchinv.first_breaks(noise)
    with pytest.raises(InputError, match="edge of a mute"):
        kirchinv.first_breaks(kirchinv.filter_traces(noise, vmute=2000, tmute=0.02, ramp=0.01))
    reflection = blow(TIME.values - np.hypot(0.2, survey.offsets / 1500)[:, None])
    with pytest.raises(InputError, match="is a reflection"):
        kirchinv.first_breaks(replace(noise, traces=reflection.astype("f4") + 0.01 * noise.traces))


def test_picks_go_out_to_a_table_and_come_back(picked, sh):
    survey, _, breaks = picked
    kirchinv.write("shots.rsf", survey)
    sh("sfkibreaks < shots.rsf table=picks.txt > breaks.rsf")
    back = kirchinv.first_breaks(survey[::-1], picks="picks.txt", weight=True)
    assert np.allclose(back.values[::-1], breaks.values, equal_nan=True, atol=1e-6)
    assert np.allclose(back.extras["weight"].values[::-1], breaks.extras["weight"].values, atol=1e-3)

    Path("mine.csv").write_text("Picked by eye\nSource X;Receiver X;Time (ms)\n24;8;21,5\n24;16;-999\n48;0;\n")
    mine = kirchinv.first_breaks(survey, picks="mine.csv").values
    assert np.flatnonzero(np.isfinite(mine)).tolist() == [52] and mine[52] == pytest.approx(0.0215)

    figure = kirchinv.plot(survey, breaks=breaks, x=24)
    assert np.allclose(figure.axes[0].lines[0].get_ydata(), breaks.values[51:102][np.arange(51) != 10])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("24 8 0.02\n", "needs a heading"),
        ("sx gx time\n24 8 21.5\n", "line 2: the time lies outside the record"),
        ("sx gx time\n24 8 0.02\n30 8 0.02\n", "line 3: no trace has this sx and gx"),
        ("sx gx time\n24 8 0.02\n24 8 0.03\n", "more than once"),
        ("offset time\n16 0.02\n", "columns that tell the trace"),
        ("trace time\n0 0.02\n", "trace should be from 1"),
    ],
)
def test_a_doubtful_table_is_refused(picked, text, cause):
    Path("picks.txt").write_text(text)
    with pytest.raises(InputError, match=cause):
        kirchinv.first_breaks(picked[0], picks="picks.txt")


def test_rays_dive_through_a_gradient_under_a_slope():
    sources, receivers = (stations[:, [0, 2]] for stations in line())
    receivers = receivers[sources[:, 0] == 24]
    sources = np.tile([24, 6 - elevation(24)], (len(receivers), 1))  # a buried shot
    mesh = mesh_under(sources, receivers, 8, 1, 150, "m")

    def velocity(z):
        return 1000 + 8 * (z + 80)

    slowness = 1 / velocity(mesh.ground[:, None] + mesh.depths)
    rays = trace_rays(mesh, slowness, sources, receivers)
    squares = ((receivers - sources) ** 2).sum(axis=1)
    exact = np.arccosh(1 + 8**2 * squares / (2 * velocity(sources[:, 1]) * velocity(receivers[:, 1]))) / 8
    assert np.abs(rays.times - exact).max() < 0.003 * exact.max()

    change = 0.01 * slowness * np.sin(mesh.axes[0].values / 60)[:, None]
    later, earlier = (trace_rays(mesh, slowness + sign * change, sources, receivers).times for sign in (1, -1))
    assert np.abs(rays.lengths @ change.ravel() - (later - earlier) / 2).max() < 0.03 * np.abs(later - earlier).max()


def true_statics(stations):
    return thickness(*stations[:, :2].T) * (1 / SOIL - 1 / BEDROCK)


def test_statics_and_the_mute_follow_from_the_picks(picked):
    survey, times, breaks = picked
    outputs = dict.fromkeys(["statics", "corrected", "coverage", "residuals", "replaced"], True)
    model = kirchinv.refraction_tomography(breaks, weight=breaks.extras["weight"], **outputs)
    assert float(model.keys["vrep"]) == pytest.approx(BEDROCK, rel=0.06)
    statics = model.extras["statics"].values
    errors = statics - [true_statics(survey.sources), true_statics(survey.receivers)]
    assert errors.std() < 0.25 * true_statics(survey.receivers).std()
    # First arrivals cannot tell a sharp base from a gradual one, which leaves the mean delay less certain.
    assert abs(errors.mean()) < 0.25 * true_statics(survey.receivers).mean()
    assert np.nanmedian(np.abs(model.extras["residuals"].values)) < 0.001
    coverage, ground = model.extras["coverage"].sel(x=200), -elevation(200)
    assert not coverage.sel(z=(-99, ground - 2)).values.any() and coverage.sel(z=(ground + 2, ground + 15)).values.all()
    assert np.nanmin(model.extras["replaced"].values) == pytest.approx(float(model.keys["vrep"]), rel=1e-4)

    shifted = kirchinv.filter_traces(survey, statics=model.extras["statics"])
    assert np.nanmedian(np.abs(kirchinv.first_breaks(shifted).values + statics.sum(axis=0) - breaks.values)) < 0.0003
    muted = kirchinv.filter_traces(shifted, breaks=model.extras["corrected"], tmute=0.05, ramp=0.01)
    since_break = TIME.values - (times - statics.sum(axis=0))[:, None]
    assert not muted.traces[since_break < 0.04].any()
    assert np.array_equal(muted.traces[since_break > 0.075], shifted.traces[since_break > 0.075])


def test_tomography_in_3d_shrugs_off_bad_picks():
    def grid(x_step, y_step):
        return np.stack(np.meshgrid(np.arange(0, 301.0, x_step), np.arange(0, 241.0, y_step)), axis=-1).reshape(-1, 2)

    sources, receivers = spread(grid(100, 60), grid(15, 60))
    times = direct_or_head_wave(sources, receivers)
    times[::19] += 0.04
    model = kirchinv.refraction_tomography(as_breaks(sources, receivers, times), head="head.txt", statics=True)
    assert [axis.label for axis in model.axes] == ["Depth", "X", "Y"]
    errors = model.extras["statics"].values[1] - true_statics(receivers)
    assert errors.std() < 0.3 * true_statics(receivers).std() and abs(errors.mean()) < 0.002


def test_times_that_are_no_first_breaks_are_refused():
    sources, receivers = line()
    breaks = as_breaks(sources, receivers, np.random.default_rng(3).uniform(0.05, 0.3, len(sources)))
    with pytest.raises(InputError, match="do not grow later with offset"):
        kirchinv.refraction_tomography(breaks, head="head.txt")


def test_the_shallow_velocity_goes_on_top_of_a_starting_model():
    survey = Plane().survey(*rolling(np.arange(-600, 1301, 100.0), np.arange(0, 1301, 50.0)), Axis(170, 0, 0.008), 12)
    z, x = Axis(21, 0, 10, "Depth", "m"), Axis(13, 0, 100, "Distance", "m")
    shallow = Field(np.tile(np.where(z.values <= 100, 2000.0, np.nan), (x.n, 1)), (z, x), "m/s")
    grid = {"nz": 121, "oz": 0, "dz": 10, "nx": 41, "ox": 0, "dx": 30}
    merged = kirchinv.depth_tomography(survey, 2060, shallow=shallow, nloop=0, **grid).sel(x=600).values
    assert merged[:11] == pytest.approx(2000, abs=1) and merged[-1] == pytest.approx(2060, abs=1)
    assert np.diff(merged).min() + 1e-3 >= 0 and np.diff(merged).max() < 5


def test_the_start_leaves_no_trace_in_the_shallow_velocity_and_its_base_makes_no_step():
    z, x = Axis(121, 0, 10), Axis(81, 0, 30)
    grid = Grid(z, x, Axis(1))
    start = np.broadcast_to(2200 + 150 * np.sin(x.values / 200)[:, None], grid.shape)
    ragged_base = np.random.default_rng(0).uniform(100, 200, (1, x.n, 1))
    is_known = (z.values < ragged_base).astype(float)
    models = [Velocity(values, grid) for values in (start, np.full(grid.shape, 2000.0), is_known)]
    merged = with_shallow(*models, grid, wavelength=100).values[0]
    assert merged[:, :11] == pytest.approx(2000, abs=0.5) and merged[:, -1] == pytest.approx(start[0, :, -1], abs=0.5)
    assert np.abs(np.diff(merged, 2, axis=0)).max() < 10 and np.abs(np.diff(merged, 2, axis=1)).max() < 5


def test_slant_statics_give_the_times_of_an_earth_without_soil():
    sources, receivers = rolling(np.arange(0, 401, 100.0), np.arange(0, 701, 25.0))
    time, depth, soil = Axis(300, 0, 0.003, "Time", "s"), 500, 30
    offsets = np.abs(receivers - sources).reshape(len(sources), -1)[:, 0]
    p = np.linspace(0, 0.8 / BEDROCK, 500)
    legs = [(2 * soil, 1 / SOIL), (2 * (depth - soil), 1 / BEDROCK)]
    ray_offsets = sum(h * p / np.sqrt(s**2 - p**2) for h, s in legs)
    ray_times = sum(h * s**2 / np.sqrt(s**2 - p**2) for h, s in legs)
    traces = ricker(time.values - np.interp(offsets, ray_offsets, ray_times)[:, None], PEAK)
    survey = Survey(traces.astype("f4"), time, sources, receivers, "m")
    delays = np.full(len(survey), 2 * soil * (1 / SOIL - 1 / BEDROCK))
    statics = Field(delays, (Axis(len(survey)),), "s", {"vsoil": str(SOIL), "vrep": str(BEDROCK)})
    wanted = ricker(time.values - np.hypot(2 * depth, offsets)[:, None] / BEDROCK, PEAK)
    vertical, slanted = (kirchinv.filter_traces(survey, statics=statics, slant=slant) for slant in (False, True))
    assert misfit(slanted.traces, wanted) < 0.15 < 0.3 < misfit(vertical.traces, wanted)


def test_first_breaks_put_the_deconvolved_wavelet_in_time():
    sources, receivers = line()
    times = direct_or_head_wave(sources, receivers) + 0.03
    pulse = lfilter(*butter(4, (20, 60), "bandpass", fs=1 / TIME.d), unit_impulse(TIME.n))
    traces = np.array([np.interp(TIME.values - time, TIME.values, pulse, left=0) for time in times])
    survey = Survey(traces.astype("f4"), TIME, sources, receivers, "m")

    def lateness(**keys):
        envelopes = np.abs(hilbert(kirchinv.deconvolve(survey, decon="ricker", assume="minimum", **keys).traces))
        return np.mean(TIME.values[envelopes.argmax(axis=1)] - times)

    assert lateness() > 0.004 and abs(lateness(breaks=Field(times, (Axis(len(times)),), "s"))) < 0.001


def test_the_land_flow_names_the_step_that_needs_first_arrivals(sh, shots):
    done = sh.attempt("sfkiflow name=land && scons -Q -C land data=shots.rsf skip=edit near.rsf")
    assert done.returncode and "no first arrivals" in done.stderr and "give skip=edit,refraction" in done.stderr


def test_picks_are_refused_for_other_traces_and_other_uses(picked):
    survey, _, breaks = picked
    with pytest.raises(InputError, match="another order"):
        kirchinv.filter_traces(survey[::-1], breaks=breaks)
    with pytest.raises(InputError, match="holds no statics"):
        kirchinv.filter_traces(survey, statics=breaks)
    with pytest.raises(InputError, match="other keys for their geometry"):
        kirchinv.refraction_tomography(breaks, datum=300)


def test_a_wrong_or_late_start_of_the_record_is_not_taken_for_soil(picked, caplog):
    survey, times, _ = picked
    delayed = replace(survey, traces=survey.traces[:, 20:], time=replace(TIME, n=TIME.n - 20, o=0.04))
    confidence = kirchinv.first_breaks(delayed, weight=True).extras["weight"].values
    assert confidence[times < 0.035].mean() < 0.1 < 0.6 < confidence[times > 0.07].mean()
    caplog.clear()
    kirchinv.first_breaks(replace(survey, time=replace(TIME, o=0.06)))
    assert "would pass for soil" in caplog.text
