#!/usr/bin/env python3
from __future__ import annotations

from kirchinv.cli import shared_keys as shared
from kirchinv.cli.keys import Key
from kirchinv.cli.program import Run, program

KEYS = [
    Key("density", "file", None, "Density (z, x) on any grid, in any unit. Default: constant."),
    *shared.WAVELET,
    *shared.SHOTS,
    Key("absoff", "bool", False, "nh, oh and dh describe fixed receiver positions, not offsets."),
    Key("sz", "float", None, "Depth of the sources. Default: the top of the model."),
    Key("rz", "float", None, "Depth of the receivers. Default: that of the sources."),
    Key(
        "direct",
        "bool",
        True,
        "Keep the direct wave. With n, the field in a model that repeats the source's level downwards is "
        "subtracted, at twice the cost.",
    ),
    *shared.RESOURCES,
]


@program(
    "sfkiwave", KEYS, "vel.rsf", "shots.rsf", "sfkiwave < vel.rsf density=rho.rsf ns=81 ds=50 nh=96 dh=25 > shots.rsf"
)
def main(run: Run) -> None:
    """2-D acoustic shot records by finite differences.

    Input: velocity (z, x), whose grid is the mesh. Output: pressure (time, offset, shot) from a line source, so
    migrate it with dim=2. All edges absorb; there is no free surface. Receivers may lie beyond the model.
    Defaults: one shot in the middle, offsets from 0, a Ricker source as high as the grid allows, and a record long
    enough for the bottom of the model.
    """
    import numpy as np

    from kirchinv.cli import inputs
    from kirchinv.core.axes import Axis, round_down
    from kirchinv.core.machine import require_memory
    from kirchinv.core.velocity import as_velocity

    par = run.par
    velocity = inputs.stdin_velocity(run)
    density = as_velocity(run.read("density", gaps=True), name=f"density={par.density}") if par.density else None
    z, x, _ = velocity.grid
    source = inputs.wavelet(run, round_down(float(velocity.values.min()) / (10 * max(z.d, x.d))))
    middle = (x.o + x.last) / 2
    shots = inputs.axis(
        run, "s", Axis(x.n, x.o, x.d, "Shot", x.unit) if par.ns and par.ns > 1 else Axis(1, middle, x.d, "Shot", x.unit)
    )
    spread = inputs.axis(
        run, "h", Axis(x.n, x.o, x.d, "Receiver", x.unit) if par.absoff else Axis(x.n // 2, 0, x.d, "Offset", x.unit)
    )
    require_memory(32.0 * shots.n * spread.n, "the geometry of so many traces")
    depth = z.o if par.sz is None else par.sz
    positions = spread.values + (0 if par.absoff else 1) * shots.values[:, None]
    path = np.hypot(2 * (z.last - z.o), np.abs(positions - shots.values[:, None]).max())
    time = inputs.record_time(run, source, path * float((1 / velocity.values).mean()))
    sources = np.stack(np.broadcast_arrays(shots.values, depth), axis=-1)
    receivers = np.stack(np.broadcast_arrays(positions, depth if par.rz is None else par.rz), axis=-1)
    from kirchinv.modeling.wave import wave_shots
    from kirchinv.parallel.blocks import Resources

    resources = Resources(**inputs.resources(run))
    run.write(wave_shots(velocity, density, sources, receivers, time, source, (spread, shots), resources, par.direct))


if __name__ == "__main__":
    main()
