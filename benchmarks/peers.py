"""Other programs on the same jobs. As a script: `peers.py pylops`, or `peers.py stolt VELOCITY`, in
the working folder."""

import shutil
import sys
import time

import numpy as np

import kirchinv
from measure import run


def has_seismic_unix() -> bool:
    return bool(shutil.which("rayt2d") and shutil.which("sukdmig2d"))


def _write_for_seismic_unix(shots: kirchinv.Field, vel: kirchinv.Field, processes: int) -> np.ndarray:
    """Write vel.bin, and the shots dealt out to part0.su and so on. Returns the traces with their headers."""
    t, h, s = shots.axes[:3]
    vel.values.tofile("vel.bin")
    fields = {"names": ["offset", "sx", "gx", "ns", "dt", "samples"], "offsets": [36, 72, 80, 114, 116, 240]}
    traces = np.zeros((s.n, h.n), np.dtype(fields | {"formats": ["i4", "i4", "i4", "u2", "u2", ("f4", t.n)]}))
    traces["sx"], traces["offset"], traces["samples"] = s.values[:, None], h.values, shots.values
    traces["gx"], traces["ns"], traces["dt"] = traces["sx"] + traces["offset"], t.n, round(t.d * 1e6)
    for i in range(processes):
        traces[i::processes].tofile(f"part{i}.su")
    return traces


def mild_sukdmig2d_seconds(processes: int, z: kirchinv.Axis, x: kirchinv.Axis, aperture: float) -> float | None:
    """rayt2d, then sukdmig2d on every core, for mild.rsf and the image (z, x): one arrival and 30 offset panels.

    The tables have the model's step in depth and twice its step along x, and a source at every fourth node.
    """
    if not has_seismic_unix():
        return None
    shots = kirchinv.read("mild.rsf")
    vel = kirchinv.read("mild-vel.rsf")
    _write_for_seismic_unix(shots, vel, processes)
    t, h, _ = shots.axes
    model_z, model_x = vel.axes
    depths = model_z.n - 2
    columns = model_x.n // 2
    sources = model_x.n // 4
    tables = run(
        f"rayt2d vfile=vel.bin tfile=times.bin nz={model_z.n} dz={model_z.d} nx={model_x.n} dx={model_x.d}"
        f" nzo={depths} dzo={model_z.d} nxo={columns} dxo={2 * model_x.d} fxs=0 nxs={sources} dxs={4 * model_x.d}"
        f" aperx={aperture + 8 * model_x.d} dt={2 * t.d} nt={t.n // 2 + 1} fa=-80 na=81 da=2 jpfile=/dev/null"
    )
    migrate = (
        f"sukdmig2d ttfile=times.bin fzt=0 nzt={depths} dzt={model_z.d} fxt=0 nxt={columns} dxt={2 * model_x.d}"
        f" fs=0 ns={sources} ds={4 * model_x.d} dxm={h.d / 2} nzo={z.n} dzo={z.d} fxo={x.o} nxo={x.n} dxo={x.d}"
        f" aperx={aperture} off0={h.o + h.d} doff={h.n * h.d / 30} noff=30 v0=1500 dvz=0.7 ls=0 jpfile=/dev/null"
    )
    return tables.seconds + run(*(f"{migrate} < part{i}.su > image{i}.su" for i in range(processes))).seconds


def sukdmig2d_seconds(processes: int) -> float | None:
    """rayt2d, then sukdmig2d on every core: one arrival, 24 offset panels, tables at twice the image's steps."""
    if not has_seismic_unix():
        return None
    shots, vel = kirchinv.read("shots.rsf"), kirchinv.read("vel.rsf")
    (t, h, _), (z, x) = shots.axes[:3], vel.axes[:2]
    traces = _write_for_seismic_unix(shots, vel, processes)
    step, nz, nx = 4 * x.d, (z.n + 1) // 2, (x.n + 1) // 2
    first = min(traces["sx"].min(), traces["gx"].min()) // step * step
    count = int((max(traces["sx"].max(), traces["gx"].max()) - first) / step) + 2
    tables = run(
        f"rayt2d vfile=vel.bin tfile=times.bin nz={z.n} dz={z.d} nx={x.n} dx={x.d} nzo={nz} dzo={2 * z.d} nxo={nx}"
        f" dxo={2 * x.d} fxs={first} nxs={count} dxs={step} aperx={x.n * x.d / 2} dt={2 * t.d} nt={t.n // 2 + 1}"
        " fa=-80 na=81 da=2 jpfile=/dev/null"
    )
    panel = h.n * abs(h.d) / 24
    migrate = (
        f"sukdmig2d ttfile=times.bin fzt=0 nzt={nz} dzt={2 * z.d} fxt=0 nxt={nx} dxt={2 * x.d} fs={first} ns={count}"
        f" ds={step} dxm={abs(h.d) / 2} nzo={z.n} dzo={z.d} nxo={2 * nx - 1} dxo={x.d} "
        f"off0={h.values.min() + panel / 4}"
        f" doff={panel} noff=24 v0={vel.values[..., 0].mean()} dvz=0.8 jpfile=/dev/null"
    )
    return tables.seconds + run(*(f"{migrate} < part{i}.su > image{i}.su" for i in range(processes))).seconds


def sfkirmig_seconds(processes: int) -> float | None:
    """Madagascar's sfeikods, then sfkirmig on every core: first arrivals from every 16th node, into offset gathers."""
    if not (shutil.which("sfeikods") and shutil.which("sfkirmig")):
        return None
    shots, x = kirchinv.read("shots.rsf"), kirchinv.read("vel.rsf").axis(2)
    places, s = x.values[::16], shots.axis(3)
    stations = np.column_stack([0 * places, places, 0 * places])
    kirchinv.write("stations.rsf", kirchinv.Field(stations, (kirchinv.Axis(3), kirchinv.Axis(len(places)))))
    for i, part in enumerate(np.array_split(s.values, processes)):
        kirchinv.write(f"part{i}.rsf", shots.sel(shot=(part.min(), part.max())))
    tables = run("sfeikods < vel.rsf shotfile=stations.rsf tdl1=unused.rsf tds1=slopes.rsf b1=2 b2=2 > times.rsf")
    for name in "times.rsf", "slopes.rsf":
        with open(name, "a") as header:
            header.write(f"n3={len(places)} o3={x.o} d3={16 * x.d} n4=1\n")
    migrate = "sfkirmig table=times.rsf deriv=slopes.rsf cig=y"
    parts = (f"{migrate} < part{i}.rsf > image{i}.rsf" for i in range(processes))
    return tables.seconds + run(*parts, OMP_NUM_THREADS="1").seconds


def madagascar_stolt(velocity: float) -> str | None:
    if not shutil.which("sfstolt"):
        return None
    cosines = "sfcosft sign2={0} sign3={0}"
    return f"{cosines.format(1)} < cube.rsf | sfstolt vel={velocity} | {cosines.format(-1)} > out.rsf"


def pylops_kernel() -> float:
    """Seconds in the adjoint of its Kirchhoff operator alone: no tables, weights, anti-aliasing or gathers."""
    from pylops.waveeqprocessing import Kirchhoff

    shots, vel = kirchinv.read("shots.rsf"), kirchinv.read("vel.rsf")
    (t, h, s), (z, x) = shots.axes[:3], vel.axes[:2]
    speed, seconds = 1 / float((1 / vel.values).mean()), []
    # The kernel reads its times from tables, so straight rays cost it what any others would.
    for shot in np.linspace(0, s.n - 1, 25).astype(int):
        stations = np.array([s.values[shot] + np.append(0, h.values), np.zeros(h.n + 1)])
        times = (np.hypot(x.values[:, None, None] - stations[0], z.values[:, None]) / speed).astype("f4")
        tables = tuple(part.reshape(x.n * z.n, -1).copy() for part in (times[..., :1], times[..., 1:]))
        ends, options = (stations[:, :1], stations[:, 1:]), {"mode": "byot", "engine": "numba", "dtype": "float32"}
        if not seconds:
            operator = Kirchhoff(z.values, x.values, t.values, *ends, speed, np.ones(1), 0, trav=tables, **options)
        operator.trav_srcs, operator.trav_recs = tables
        start = time.perf_counter()
        operator.rmatvec(shots.values[shot].ravel())
        seconds.append(time.perf_counter() - start)
    return float(np.mean(seconds[1:]) * s.n)  # the first call compiles


def scipy_stolt(velocity: float) -> None:
    """cube.rsf to out.rsf: cosine transforms along x and y, time padded twofold, and linear interpolation."""
    from scipy import fft

    cube = kirchinv.read("cube.rsf")
    t, x, y = cube.axes
    spectrum = fft.rfft(fft.dctn(cube.values, axes=(0, 1), workers=-1), 2 * t.n, workers=-1)
    f = np.arange(t.n + 1, dtype="f4")
    kx, ky = (np.arange(a.n, dtype="f4") * np.float32(velocity * t.n * t.d / (2 * a.n * a.d)) for a in (x, y))
    for line, k in zip(spectrum, ky, strict=True):
        source = np.sqrt(f**2 + kx[:, None] ** 2 + k**2)
        left = np.minimum(source.astype(int), t.n - 1)
        before, after = np.take_along_axis(line, left, 1), np.take_along_axis(line, left + 1, 1)
        line[:] = (
            (before + (source - left.astype("f4")) * (after - before)) * (source < t.n) * f / np.maximum(source, 1)
        )
    image = fft.idctn(fft.irfft(spectrum, workers=-1)[..., : t.n], axes=(0, 1), workers=-1)
    kirchinv.write("out.rsf", kirchinv.Field(image, cube.axes))


if __name__ == "__main__":
    if sys.argv[1] == "pylops":
        print(pylops_kernel())
    else:
        scipy_stolt(float(sys.argv[2]))
