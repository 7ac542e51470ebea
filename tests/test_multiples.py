"""Demultiple, against the mirror images of a source, which are exact where only the density changes."""

import os
from dataclasses import replace

import numpy as np
import pytest

import kirchinv
from exact import Plane, areal, line_source, misfit, ricker, rolling
from kirchinv import Axis, Field, InputError, Survey
from kirchinv.jobs.scratch import Scratch
from kirchinv.parameters.processing import Multiples
from kirchinv.processing.records import Records
from kirchinv.processing.station_grid import StationGrid
from kirchinv.processing.surface_multiples import Predictor
from kirchinv.processing.water_moveout import moved_traces

TIME, PEAK, WATER = Axis(200, 0, 0.008, "Time", "s"), 14, 1500
FLOOR, BED = (240, 0.35), (620, 0.08)


def paths(surface):
    """Extra vertical distance and amplitude of each event, up to the fifth bounce."""
    primaries = {2 * FLOOR[0]: FLOOR[1], 2 * BED[0]: BED[1]}
    events, last = dict(primaries), primaries
    for _ in range(5 * surface):
        previous, last = last, {}
        for (a, one), (b, other) in ((p, q) for p in previous.items() for q in primaries.items()):
            last[a + b] = last.get(a + b, 0) - one * other
        events |= {length: events.get(length, 0) + size for length, size in last.items()}
    return [(length, size) for length, size in events.items() if length < WATER * TIME.last]


def sea(surface=True, shots=25.0, near=100.0, dim=2.5, depths=(0, 0)):
    offsets = -np.arange(near, near + 801, 25)
    sources, receivers = rolling(np.arange(0, 401, shots), offsets)
    ghosts = [(a * depths[0] + b * depths[1], a * b) for a in (-1, 1) for b in (-1, 1)] if any(depths) else [(0, 1)]
    gather = 0
    for length, size in paths(surface):
        for more, sign in ghosts:
            distance = np.hypot(offsets, length + more)
            point = ricker(TIME.values - distance[:, None] / WATER, PEAK) / distance[:, None]
            gather = gather + sign * size * (line_source(distance, WATER, TIME, PEAK) if dim == 2 else point)
    sources[:, 2], receivers[:, 2] = depths
    return Survey(np.tile(gather, (len(sources) // len(offsets), 1)).astype("f4"), TIME, sources, receivers, "m")


def left(found, data, primaries):
    """The error, over the multiples' own size."""
    return np.linalg.norm((found - primaries) * TIME.values) / np.linalg.norm((data - primaries) * TIME.values)


@pytest.mark.parametrize("keys", [{}, {"shots": 100.0, "near": 162.0}, {"dim": 2, "depths": (7, 11)}], ids=str)
def test_surface_multiples_go_and_primaries_stay(keys):
    data, primaries = sea(**keys), sea(False, **keys).traces
    order = np.random.default_rng(0).permutation(len(data))
    found = kirchinv.remove_multiples(data[order], dim=keys.get("dim"), removed=True)
    assert left(found.traces, data.traces[order], primaries[order]) < 0.2
    np.testing.assert_allclose(found.extras["removed"].values + found.traces, data.traces[order], atol=1e-8)
    bed = np.abs(TIME.values - np.hypot(data.offsets[order, None], 2 * BED[0]) / WATER) < 0.04
    assert (found.traces * primaries[order])[bed].sum() / (primaries[order][bed] ** 2).sum() == pytest.approx(
        1, abs=0.05
    )


def test_a_dipping_sea_floor_with_little_memory(sh):
    sources, receivers = rolling(np.arange(0, 1501, 50.0), -np.arange(75, 801, 25.0))
    normal, images, events = np.array([-np.sin(0.07), 0, np.cos(0.07)]), sources, []
    for order in range(5):
        images = images - 2 * ((images - [0, 0, 200]) @ normal)[:, None] * normal
        distance = np.linalg.norm(images - receivers, axis=1)[:, None]
        events.append(-((-0.4) ** (order + 1)) * ricker(TIME.values - distance / WATER, PEAK) / distance)
        images = images * (1, 1, -1)
    kirchinv.write("shots.rsf", Survey(sum(events).astype("f4"), TIME, sources, receivers, "m"))
    middle = (sources[:, 0] > 400) & (sources[:, 0] < 1300)
    found = sh.result("sfkimultiple < shots.rsf memory=255M").values
    assert left(found[middle], sum(events)[middle], events[0][middle]) < 0.2


@pytest.mark.parametrize("start", [-0.08, 0.16])
def test_the_shortcuts_leave_no_more_of_the_multiples(start, caplog):
    """The record starts before the shot, or after it."""
    caplog.set_level("INFO", "kirchinv")
    first = round(start / TIME.d)
    data, primaries = (
        np.pad(sea(surface, 50.0).traces, [(0, 0), (20, 0)])[:, 20 + first :] for surface in (True, False)
    )
    survey = replace(sea(shots=50.0), traces=data, time=replace(TIME, n=data.shape[1], o=start))
    errors = []
    for shortcuts in False, True:
        found = kirchinv.remove_multiples(survey, niter=2, shortcuts=shortcuts).traces
        assert ("(shortcuts=n takes none)" in caplog.text) == shortcuts
        errors.append(misfit((data - found) * survey.time.values, (data - primaries) * survey.time.values))
    assert errors[0] < 0.2 and errors[1] < errors[0] + 0.005


def test_little_memory_cuts_the_prediction_into_blocks_and_bands(monkeypatch):
    data = sea()
    records = Records(replace(data, traces=data.traces * np.linspace(1, 2, len(data), dtype="f4")[:, None]))
    roomy, tight = (Scratch(room, ".", lambda file: file) for room in (2**30, 1.6 * 2**20))
    monkeypatch.setattr("kirchinv.processing.surface_multiples._ROOM_FOR_SPECTRA", 1 / 4)
    grid = StationGrid(records, Multiples(), WATER, True, roomy)
    whole, cut = Predictor(grid, None, roomy), Predictor(grid, None, tight)
    wanted = np.zeros(records.shape)
    wanted[np.concatenate(whole.blocks[0])] = whole.predict(records, whole.blocks[0])
    sizes, spectra = [], grid.spectra
    monkeypatch.setattr(grid, "spectra", lambda *given: sizes.append((made := spectra(*given)).nbytes) or made)
    for block in cut.blocks:
        assert misfit(cut.predict(records, block), wanted[np.concatenate(block)]) < 1e-4
    assert len(sizes) > 2 * len(cut.blocks) > 2 and max(sizes) < tight.room / 4


def test_a_temporary_file_goes_with_its_rows():
    files = []
    rows = Scratch(0, ".", lambda file: files.append(file) or file).rows((10, 10))
    assert os.fstat(files[0].fileno()).st_size == 400
    del rows
    assert files[0].closed


def test_a_reflection_in_water_moves_to_another_offset():
    time = Axis(300, 0.1, 0.004)
    offsets = np.array([[300.0], [270], [340], [300]])
    arrivals = np.hypot(0.5, offsets / WATER)
    exact = ricker(time.values - arrivals, PEAK) / np.sqrt(arrivals)
    moved = moved_traces(exact[:1], np.zeros(3, int), (300**2 - offsets[1:, 0] ** 2) / WATER**2, time, 1 / PEAK)
    assert misfit(moved, exact[1:]) < 0.03  # moveout stretches the wavelet by 2 %
    np.testing.assert_allclose(moved.max(axis=1), exact[1:].max(axis=1), rtol=0.005)


def test_what_cannot_work_is_refused():
    with pytest.raises(InputError, match="do not hold the multiples"):
        kirchinv.remove_multiples(sea(False))
    grid = np.arange(0, 101, 50.0)
    with pytest.raises(InputError, match="covers an area"):
        kirchinv.remove_multiples(Plane().survey(*areal(grid, 4 * grid, 4 * grid), TIME))
    data = sea()
    with pytest.raises(InputError, match="sea surface at z = 0"):
        kirchinv.remove_multiples(replace(data, receivers=data.receivers - [0, 0, 300]))
    with pytest.raises(InputError, match="at least 8 offsets"):
        kirchinv.remove_multiples(data.select(offset=(0, 200)))


Z, ANGLE = Axis(240, 0, 5, "Depth", "m"), Axis(21, 0, 2, "Angle", "degrees")
SINES, CURVE = np.sin(np.radians(ANGLE.values))[:, None] ** 2, np.tan(np.radians(ANGLE.values))[:, None] ** 2 / 0.7


def test_radon_keeps_ava_and_removes_what_curves_down(sh):
    stretch = np.sqrt(1 - SINES)
    flat = sum(
        (a + b * SINES) * ricker((Z.values - z) * stretch, 1 / 55)
        for z, a, b in ((300, 0.1, -0.5), (560, -0.1, -0.3), (900, 0.05, 0.2))
    )
    curved = sum(
        size * ricker(Z.values - z - q * CURVE, 1 / 55)
        for z, q, size in ((480, 160, 0.2), (720, 300, -0.15), (1000, 90, 0.1))
    )
    axes = Z, ANGLE, Axis(3, 0, 25, "Distance", "m"), Axis(2, 0, 25, "Crossline", "m")
    kirchinv.write("gathers.rsf", Field(np.tile(flat + curved, (2, 3, 1, 1)), axes))
    found = sh.result("sfkiradon < gathers.rsf removed=gone.rsf").values[1, 2]
    assert np.linalg.norm(found - flat) < 0.2 * np.linalg.norm(curved)
    assert misfit(kirchinv.read("gone.rsf").values[0, 0], curved) < 0.2
    assert misfit(kirchinv.radon_demultiple(Field(flat, (Z, ANGLE))).values, flat) < 0.02
    with pytest.raises(InputError, match="too little fold"):
        kirchinv.radon_demultiple(Field(flat, (Z, ANGLE)).sel(angle=(0, 8)))


def test_the_shortcuts_of_radon_cost_no_amplitude(caplog):
    """Under a mute, and with wavelets that lengthen with depth."""
    caplog.set_level("INFO", "kirchinv")
    rng = np.random.default_rng(0)
    is_live = ANGLE.values[:, None] < 25 + Z.values / 30
    flat, curved = np.zeros((2, 6, ANGLE.n, Z.n))
    for gather in range(6):
        for z in rng.uniform(100, 1100, 5):
            intercept, gradient = rng.normal(0, (0.1, 0.2))
            flat[gather] += is_live * (intercept + gradient * SINES) * ricker(Z.values - z, 1 / (40 + z / 30))
        for z in rng.uniform(400, 1000, 3):
            curved[gather] += is_live * 0.1 * ricker(Z.values - z - rng.uniform(120, 300) * CURVE, 1 / 50)
    gathers = Field(flat + curved, (Z, ANGLE, Axis(6, 0, 25, "Distance", "m")))
    errors = []
    for shortcuts in False, True:
        errors.append(misfit(kirchinv.radon_demultiple(gathers, shortcuts=shortcuts).values, flat))
        assert ("(shortcuts=n takes none)" in caplog.text) == shortcuts
    assert errors[0] < 0.25 * misfit(gathers.values, flat) and errors[1] < errors[0] + 0.01
    with pytest.raises(InputError, match=r"illum=.*NaN"):
        kirchinv.radon_demultiple(gathers, illum=gathers * np.nan)
