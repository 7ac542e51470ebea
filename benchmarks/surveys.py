"""The inputs of the benchmarks, written to the current folder."""

from dataclasses import replace

import numpy as np

import kirchinv
from kirchinv import Axis, Field
from measure import run

# The earth and the streamer of the marine lines.
_WATER = 1500  # m/s
_FLOOR = 400  # m
_GRADIENT = 0.7  # 1/s, below the sea floor
_TOWING = "sz=6 rz=10"


def marmousi_sized_line() -> None:
    """shots.rsf and vel.rsf: finite differences over folded, faulted beds whose lenses fold the wavefronts."""
    depths = ",".join(str(z) for z in range(250, 2800, 170))
    earth = (
        f"sfkimodel nz=233 dz=12.5 nx=736 dx=12.5 v=1600 gz=0.9 z={depths} rho={'2,2.3,' * 7}2 fold=90,3700"
        " fault=3500,55,120,5200,60,150 lens=3600,0,900,260,-0.2,5300,0,1300,300,0.2,6700,0,800,240,-0.2"
    )
    run(f"{earth} > vel.rsf && {earth} what=density > density.rsf")
    run(
        "sfkiwave < vel.rsf density=density.rsf freq=15 ns=240 os=3000 ds=25 nh=96 oh=-2575 dh=25 nt=750 dt=0.004"
        " | sfkifilter vmute=1600 tmute=0.1 > shots.rsf"
    )


def mild_line(shots: int = 400) -> None:
    """mild.rsf and mild-vel.rsf: 120 channels of 3.2 s, over a gradient that swells gently along the line.

    Every shot repeats one record of flat beds. Its events are coherent, as a migration's shortcuts may need.
    """
    shot = Axis(shots, 3300, 25, "Shot", "m")
    z = Axis(125, 0, 25, "Depth", "m")
    x = Axis(shots + 145, 0, 25, "Distance", "m")
    swell = 1 + 0.08 * np.sin(x.values[:, None] / 900)
    below_floor = np.maximum(z.values * swell - _FLOOR, 0)
    kirchinv.write("mild-vel.rsf", Field((_WATER + _GRADIENT * below_floor).astype("f4"), (z, x), "m/s"))
    record = _streamer_record(samples=800, free_surface=False)
    kirchinv.write("mild.rsf", Field(np.tile(record.values, (shots, 1, 1)), (*record.axes, shot)))


def raw_line(shots: int = 200) -> None:
    """raw.segy: 120 channels of 3 s over flat beds, with ghosts, multiples, noise, swell and two bad channels."""
    record = _streamer_record(samples=750, free_surface=True)
    time = record.axis(1).values
    rng = np.random.default_rng(0)
    traces = np.tile(record.values, (shots, 1, 1))
    level = record.values[:, len(time) // 2 :].std()
    traces += 0.1 * level * rng.standard_normal(traces.shape, np.float32)
    has_swell = rng.random(traces.shape[:2]) < 0.03
    traces[has_swell] += 10 * level * np.sin(15 * time + rng.uniform(0, 6, (has_swell.sum(), 1)))
    traces[:, 40] = 0
    traces[:, 75] *= -1
    kirchinv.write("raw.rsf", Field(traces, (*record.axes, Axis(shots, 3300, 25, "Shot", "m"))))
    run(f"sfkisegy < raw.rsf write=y {_TOWING} > raw.segy")


def _streamer_record(samples: int, free_surface: bool) -> Field:
    """One shot (time, offset), by finite differences over beds of random density under water."""
    z = Axis(381, 0, 8, "Depth", "m")
    x = Axis(451, 0, 8, "Distance", "m")
    rng = np.random.default_rng(0)
    tops = _FLOOR + np.append(0, np.cumsum(rng.uniform(40, 160, 40)))
    densities = np.append(1, rng.uniform(1.9, 2.3, len(tops)))
    columns = {
        "velocity": _WATER + _GRADIENT * np.maximum(z.values - _FLOOR, 0),
        "density": densities[np.searchsorted(tops, z.values)],
    }
    for name, column in columns.items():
        kirchinv.write(f"beds-{name}.rsf", Field(np.tile(column.astype("f4"), (x.n, 1)), (z, x)))
    surface = f"free=y {_TOWING}" if free_surface else ""
    run(
        f"sfkiwave < beds-velocity.rsf density=beds-density.rsf freq=22 {surface}"
        f" ns=1 os=3400 ds=25 nh=120 oh=-3225 dh=25 nt={samples} dt=0.004 > record.rsf"
    )
    record = kirchinv.read("record.rsf")
    return Field(record.values.reshape(-1, samples), record.axes[:2])


def lengthened(times: int) -> None:
    """long-shots.rsf and long-vel.rsf: the line and its model repeated, with every other copy of the model mirrored."""
    shots, vel = kirchinv.read("shots.rsf"), kirchinv.read("vel.rsf")
    (time, offset, shot), (z, x) = shots.axes[:3], vel.axes[:2]
    longer = replace(shot, n=times * shot.n)
    kirchinv.write("long-shots.rsf", Field(np.tile(shots.values, (times, 1, 1)), (time, offset, longer)))
    added = round((times - 1) * shot.n * abs(shot.d / x.d))
    values = np.pad(vel.values.reshape(x.n, z.n), [(0, added), (0, 0)], "reflect")
    kirchinv.write("long-vel.rsf", Field(values, (z, replace(x, n=x.n + added))))


def band_limited_noise(name: str, *axes: Axis) -> None:
    """What the samples are does not change the time that a sum takes; their band does."""
    noise = np.random.default_rng(0).standard_normal((997, axes[0].n), np.float32)
    f = np.fft.rfftfreq(axes[0].n, axes[0].d) / 20
    traces = np.fft.irfft(np.fft.rfft(noise) * f**2 * np.exp(-(f**2)), axes[0].n).astype(np.float32)
    kirchinv.write(name, Field(np.resize(traces, [axis.n for axis in axes[::-1]]), axes))


def areal(name: str, rows: int) -> None:
    """A 3-D survey of 24 x 6 offsets and 40 x `rows` shots, with a model that varies along x, y and z."""
    offsets = Axis(24, -1150, 100), Axis(6, -250, 100)
    band_limited_noise(f"{name}.rsf", Axis(400, 0, 0.004), *offsets, Axis(40, 0, 50), Axis(rows, 0, 50))
    run(
        f"sfkimodel nz=33 dz=50 nx=89 ox=-1200 dx=50 ny={rows + 14} oy=-350 dy=50 v=2000 gz=0.5 gx=0.03"
        f" lens=1000,500,600,300,-0.08 > {name}-vel.rsf"
    )


def streamer() -> None:
    """streamer.rsf and streamer-vel.rsf: 99,200 traces of 2 s from five cables, over a lens."""
    offsets = Axis(40, -2100, 50), Axis(5, -200, 100)
    band_limited_noise("streamer.rsf", Axis(500, 0, 0.004), *offsets, Axis(31, 800, 100), Axis(16, 0, 200))
    run(
        "sfkimodel nz=101 dz=20 nx=121 dx=25 ny=121 dy=25 v=1800 gz=0.6 gx=0.05 lens=1500,1500,700,500,-0.15 > "
        "streamer-vel.rsf"
    )
