#!/usr/bin/env python3
from __future__ import annotations

from kirchinv.cli import shared_keys as shared
from kirchinv.cli.keys import Key
from kirchinv.cli.program import Run, program
from kirchinv.core.errors import log

KEYS = [
    *shared.VELOCITY,
    Key("niter", "int", 10, "Iterations; each costs one migration and one modeling.", within=shared.POSITIVE),
    Key("precondition", "bool", True, "Step along the true-amplitude image of the residual, not along the adjoint."),
    *shared.WAVELET,
    Key("residual", "output", None, "Also write the data less the modeled data."),
    Key("misfit", "output", None, "Also write the relative misfit after each iteration."),
    *shared.SURVEY,
    *shared.GRID,
    *shared.RAYS,
    *shared.TAPERS,
    shared.MEMORY,
    *shared.RESTART,
]


@program("sfkilsm", KEYS, "shots.rsf", "reflectivity.rsf", "sfkilsm < shots.rsf vel=vel.rsf freq=20 niter=8 > refl.rsf")
def main(run: Run) -> None:
    """Least-squares migration, preconditioned by the true-amplitude weights.

    Input: traces, as for sfkimig; dead ones count as missing. Output: reflectivity (z, x, [y]) as sfkisynth takes it,
    so with the wavelet removed within its band. The source is a Ricker wavelet at the data's dominant frequency unless
    freq= or wavelet= says otherwise. Rays, data and one copy of them for each iteration are held in memory.
    """
    import numpy as np

    from kirchinv.cli import inputs
    from kirchinv.core.axes import Axis, Field, shape_of
    from kirchinv.filters.wavelet import Wavelet
    from kirchinv.imaging.least_squares import least_squares

    par = run.par
    setting, _ = inputs.imaging_setting(run)
    source = inputs.wavelet(run, setting.band.peak / Wavelet.of(1.0).band().peak)
    iterations = 1 if run.dry else par.niter
    fit = least_squares(
        setting, source, iterations, par.precondition, lambda i, misfit: log.info(f"iteration {i}: misfit {misfit:.4f}")
    )
    if par.residual:
        axes = (setting.survey.time, *run.stdin.axes[1:])
        run.write(
            Field(fit.residual.reshape(shape_of(axes)), axes, keys=inputs.geometry_keys(run, run.stdin)), "residual"
        )
    if par.misfit:
        run.write(Field(np.array(fit.misfits), (Axis(len(fit.misfits), 0, 1, "Iteration"),)), "misfit")
    run.write(fit.model)


if __name__ == "__main__":
    main()
