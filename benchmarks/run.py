"""Accuracy, and the speed and memory of whole processes, as Markdown tables. Compare figures only within one run."""

import argparse
import os
import shlex
import shutil
import statistics
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import numpy as np

import kirchinv
import peers
import surveys
from accuracy import accuracy
from kirchinv import Axis
from kirchinv.core.machine import thread_count
from measure import Cost, median, row, run, table

LINE = "< shots.rsf vel=vel.rsf dim=2 > out.rsf"
ANGLE = "sfkiangle na=26 da=2 caustics=rays"
PEERS = f"{sys.executable} -W ignore {Path(peers.__file__).resolve()}"
# What the command line may change.
OPTIONS = argparse.Namespace(rounds=5, quick=False, raw=None, shots=None)


def in_turn(commands: list[str], warm_up: str, also=lambda: None) -> list[list[Cost]]:
    """Runs of each command, taken in turn since the machine's speed drifts. `warm_up` are keys for a small job."""
    for command in commands:
        run(f"{command} {warm_up}")
    costs = [[] for _ in commands]
    for _ in range(OPTIONS.rounds):
        also()
        for command, runs in zip(commands, costs, strict=True):
            runs.append(run(command))
    return costs


def spread(values) -> str:
    return f"{statistics.median(values):.3g} ({min(values):.3g}-{max(values):.3g})"


def line() -> None:
    """Our migrations of a line beside the peers', and on one thread beside all."""
    cores = str(thread_count())
    others = {
        "Seismic Unix: rayt2d and sukdmig2d": lambda: peers.sukdmig2d_seconds(thread_count()),
        "Madagascar: sfeikods and sfkirmig": lambda: peers.sfkirmig_seconds(thread_count()),
        "PyLops: its kernel alone": lambda: float(
            subprocess.check_output(f"NUMBA_NUM_THREADS={cores} {PEERS} pylops", shell=True)
        ),
    }
    if OPTIONS.quick:
        del others["PyLops: its kernel alone"]
    jobs = ["sfkimig domain=offset arrivals=1 nh=24", ANGLE, "sfkiangle na=26 da=2"]
    theirs = []
    every = [*jobs, "sfkibeam gather=angle na=26 da=2"]
    costs = in_turn(
        [f"{job} {LINE}" for job in every],
        "nx=8 ox=5000",
        lambda: theirs.append([timed() for timed in others.values()]),
    )
    table("A line", "Job", "Seconds", "Peak MB", "Times as fast as sukdmig2d")
    peer = [seconds[0] for seconds in theirs]
    for name, seconds in zip(others, zip(*theirs, strict=True), strict=True):
        row(name, spread(seconds) if all(seconds) else "not on PATH", "", "")
    for job, runs in zip(every, costs, strict=True):
        seconds, megabytes = np.transpose(runs)
        row(f"`{job}`", spread(seconds), round(np.median(megabytes)), spread(peer / seconds) if all(peer) else "")
    if OPTIONS.quick:
        return
    table("Threads", "Job", "Seconds on one", f"Times as fast on {cores}")
    for job in jobs:
        runs = [[run(f"{job} {LINE}", OMP_NUM_THREADS=count).seconds for count in ("1", cores)] for _ in range(3)]
        alone, together = map(statistics.median, zip(*runs, strict=True))
        row(f"`{job}`", alone, alone / together)


def mild() -> None:
    """A streamer line of 10 km in mild geology, beside Seismic Unix."""
    shots = OPTIONS.shots or 400
    surveys.mild_line(shots)
    z = Axis(601, 0, 5)
    x = Axis(2 * shots, 2500, 12.5)
    aperture = 3000
    keys = f"< mild.rsf vel=mild-vel.rsf nz={z.n} dz={z.d} nx={x.n} ox={x.o} dx={x.d} aperture={aperture} > out.rsf"
    jobs = ["sfkimig domain=offset arrivals=1 nh=30", "sfkiangle na=21"]
    peer = []

    def time_peer() -> None:
        peer.append(peers.mild_sukdmig2d_seconds(thread_count(), z, x, aperture))

    costs = in_turn([f"{job} {keys}" for job in jobs], "nx=1", time_peer)
    table("A line in mild geology", "Job", "Seconds", "Peak MB", "Times as fast as sukdmig2d")
    row("Seismic Unix: rayt2d and sukdmig2d", spread(peer) if all(peer) else "not on PATH", "", "")
    for job, runs in zip(jobs, costs, strict=True):
        seconds, megabytes = np.transpose(runs)
        row(f"`{job}`", spread(seconds), round(np.median(megabytes)), spread(peer / seconds) if all(peer) else "")


def flow() -> None:
    """The whole flow marine on a raw line, also in units of Seismic Unix's job of the part `line`."""
    if OPTIONS.raw:
        keys = f"data={shlex.quote(str(OPTIONS.raw))} freq=22"
    else:
        surveys.raw_line(OPTIONS.shots or 200)
        keys = "data=raw.segy freq=22 dim=2"

    def build() -> float:
        shutil.rmtree("marine", ignore_errors=True)
        return run(f"sfkiflow name=marine && scons -Q -C marine {keys} >&2").seconds

    build()  # compiles the kernels
    peer = []
    seconds = []
    for _ in range(OPTIONS.rounds):
        peer.append(peers.sukdmig2d_seconds(thread_count()))
        seconds.append(build())
    table("The flow marine", "Job", "Seconds", "In units of Seismic Unix's job")
    row("Seismic Unix: rayt2d and sukdmig2d", spread(peer) if all(peer) else "not on PATH", "")
    row("The whole flow", spread(seconds), spread(np.divide(seconds, peer)) if all(peer) else "")
    print(f"\nThe steps of its last run:\n\n```text\n{Path('marine/times.txt').read_text()}```")


def rocks() -> None:
    """The cost of anisotropy, attenuation and ghosts."""
    vel = kirchinv.read("vel.rsf")
    z = vel.axis(1).values
    x = vel.axis(2).values[:, None]
    rock = np.clip(z / 600, 0, 1) + 0 * x
    fields = {
        "epsilon": 0.2 * rock,
        "delta": 0.08 * rock,
        "tilt": 25 * rock * np.sin(x / 900),
        "q": 1 / (1e-4 + rock / 90),
    }
    for name, values in fields.items():
        kirchinv.write(f"{name}.rsf", kirchinv.Field(values, vel.axes[:2]))
    effects = {"": "", "TTI": "epsilon=epsilon.rsf delta=delta.rsf tilt=tilt.rsf", "Q": "q=q.rsf", "Ghosts": "ghost=y"}
    table("Rocks and ghosts", "Job", "Seconds without", *(f"{name}: times as long" for name in effects if name))
    for job in ANGLE, "sfkimig nh=24", "sfkibeam":
        seconds = np.array(in_turn([f"{job} {LINE} sz=6 rz=9 {keys}" for keys in effects.values()], "nx=8 ox=5000"))[
            ..., 0
        ]
        row(f"`{job}`", spread(seconds[0]), *map(spread, seconds[1:] / seconds[0]))


def streamer() -> None:
    """Beside the programs in the folder that OTHER_BIN names, if it does."""
    surveys.streamer()
    places = [""]
    if os.environ.get("OTHER_BIN"):
        places.append(os.environ["OTHER_BIN"] + "/")
    table("A 3-D streamer survey", "Job", "Seconds", "Peak MB", "Times as fast as OTHER_BIN", "Its peak MB")
    for job in "sfkimig arrivals=1 stack=y", "sfkiangle na=12 da=3":
        keys = "< streamer.rsf vel=streamer-vel.rsf nz=201 dz=10 oy=1350 ny=12 > out.rsf"
        ours, *other = np.array(in_turn([f"{place}{job} {keys}" for place in places], "nx=8 ox=1500 ny=8"))
        against = [spread(other[0][:, 0] / ours[:, 0]), round(np.median(other[0][:, 1]))] if other else ["", ""]
        row(f"`{job}`", spread(ours[:, 0]), round(np.median(ours[:, 1])), *against)


def two_pass() -> None:
    surveys.band_limited_noise("cube.rsf", Axis(400, 0, 0.004), Axis(241, 0, 12.5), Axis(241, 0, 12.5))
    ours = median("sfkitwopass < cube.rsf vel=2500 > out.rsf")
    table("Zero offset, 400 x 241 x 241", "Job", "Seconds", "MB", "Times as slow as sfkitwopass")
    row("`sfkitwopass`", ours.seconds, round(ours.megabytes), 1)
    for name, command in (
        ("Stolt, in scipy", f"{PEERS} stolt 2500"),
        ("Stolt, in Madagascar", peers.madagascar_stolt(2500)),
    ):
        if command:
            cost = median(command)
            row(name, cost.seconds, round(cost.megabytes), cost.seconds / ours.seconds)


def start_up() -> None:
    """Jobs so small that only loading and compiling count."""
    surveys.band_limited_noise("tiny.rsf", Axis(100, 0, 0.004), Axis(8, 0, 25), Axis(8, 0, 25))
    tiny = "sfkiangle < tiny.rsf vel=2000 > out.rsf"
    table("Start-up", "Job", "Seconds")
    row("`sfkiangle --help`", median("sfkiangle --help > /dev/null").seconds)
    row("`sfkifilter` on 64 traces", median("sfkifilter < tiny.rsf band=5,50 > out.rsf").seconds)
    row("`sfkiangle` on 64 traces", median(tiny).seconds)
    run("sfkimodel nz=21 dz=20 nx=21 dx=20 gx=0.1 gz=0.5 > tiny-vel.rsf")
    first = tiny.replace("2000", "tiny-vel.rsf")
    row(
        "the same in a gradient, with nothing cached",
        spread([run(first, NUMBA_CACHE_DIR=tempfile.mkdtemp(dir=".")).seconds for _ in range(5)]),
    )


def scale() -> None:
    """Peak memory under memory=, as surveys grow."""
    table("Memory and length", "Job", "Traces (MB)", "memory=", "Peak MB", "Seconds")

    def report(name: str, data: str, command: str, bound: str) -> None:
        cost = run(f"{command} memory={bound} > out.rsf")
        row(name, round(os.path.getsize(f"{data}@") / 2**20), bound, round(cost.megabytes), cost.seconds)

    surveys.lengthened(10)
    for name, prefix in ("The line", ""), ("Ten times as many shots", "long-"):
        report(name, f"{prefix}shots.rsf", f"{ANGLE} < {prefix}shots.rsf vel={prefix}vel.rsf dim=2", "1G")
    surveys.band_limited_noise("large.rsf", Axis(3000, 0, 0.002), Axis(200, 0, 12.5), Axis(720, 0, 12.5))
    for job in ANGLE, "sfkimig nh=8", "sfkibeam nh=8":
        report(
            f"`{job}`, from a pipe",
            "large.rsf",
            f"sfkifilter < large.rsf scale=1 | {job} vel=2500 nz=200 dz=10 dx=25",
            "400M",
        )
    for name, rows in ("3-D", 12), ("3-D, ten times as many shots", 120):
        surveys.areal("areal", rows)
        image = "nz=100 dz=12.5 oz=200 nx=20 ox=750 dx=25 ny=8 oy=200 dy=25 na=10 da=4"
        report(name, "areal.rsf", f"sfkiangle < areal.rsf vel=areal-vel.rsf {image}", "600M")


def rates() -> None:
    """The speed of the compiled sum itself."""
    import kernel_rate

    os.environ["OMP_NUM_THREADS"] = "1"
    surveys.areal("areal", 12)
    on_line = {"data": "shots.rsf", "vel": "vel.rsf", "dim": 2}
    in_space = {"data": "areal.rsf", "vel": "areal-vel.rsf", "nz": 100, "dz": 12.5, "oz": 200}
    in_space |= {"nx": 40, "ox": 500, "dx": 12.5, "ny": 16, "oy": 200, "dy": 12.5}
    table("Samples summed a second, on one core", "Loop", "In the kernel", "With rays and filters")
    rate, registers = kernel_rate.of_inner_loop()
    row(f"The inner loop, all in cache (vector registers: {registers})", rate, "")
    for name, function, keys in [
        ("2-D offset gathers", kirchinv.migrate, on_line | {"nh": 24}),
        ("3-D offset gathers", kirchinv.migrate, in_space | {"nh": 6}),
        ("2-D angle gathers", kirchinv.angle_gathers, on_line),
        ("3-D angle gathers", kirchinv.angle_gathers, in_space),
    ]:
        function(**keys | {"nx": 4})  # loads the kernels
        samples, in_kernel, in_all = kernel_rate.of_job(function, **keys)
        row(name, samples / in_kernel, samples / in_all)


def main() -> None:
    functions = accuracy, line, mild, flow, rocks, streamer, two_pass, start_up, scale, rates
    parts = {part.__name__: part for part in functions}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; default: all")
    parser.add_argument("--data", type=Path, help="a folder with shots.rsf (time, offset, shot; dim=2) and vel.rsf")
    parser.add_argument("--raw", type=lambda path: Path(path).resolve(), help="a raw streamer line in SEG-Y, for flow")
    parser.add_argument("--rounds", type=int, help="runs of each job that alternate with the peers'; default: 5")
    parser.add_argument("--quick", action="store_true", help="leave PyLops and the table of threads out of line")
    parser.add_argument("--shots", type=int, help="of the lines that mild and flow generate; default: 400 and 200")
    given = parser.parse_args(namespace=OPTIONS)
    if given.rounds < 1:
        parser.error("--rounds must be at least 1")
    if given.raw and not given.raw.is_file():
        parser.error(f"--raw: {given.raw} is not a file")
    if set(given.parts) - set(parts):
        parser.error(f"the parts are {', '.join(parts)}")
    inputs = {name: kirchinv.read(given.data / name) for name in ("shots.rsf", "vel.rsf")} if given.data else {}
    os.environ.update(DATAPATH="./", PATH=sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"])
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name, field in inputs.items():
            kirchinv.write(name, field)
        chosen = [name for name in parts if name in (given.parts or parts)]
        on_line = {"line", "rocks", "scale", "rates"}
        if peers.has_seismic_unix():
            on_line.add("flow")
        if not inputs and on_line & set(chosen):
            surveys.marmousi_sized_line()
        for name in chosen:
            parts[name]()


if __name__ == "__main__":
    main()
