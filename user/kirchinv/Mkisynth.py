#!/usr/bin/env python3
from __future__ import annotations

from kirchinv.cli import shared_keys as shared
from kirchinv.cli.keys import Key
from kirchinv.cli.program import Run, program
from kirchinv.core.errors import require

KEYS = [
    *shared.VELOCITY,
    Key("adj", "bool", False, "Apply the exact adjoint: traces in, model out."),
    Key(
        "operator",
        "string",
        "kirchhoff",
        "The model is reflectivity, or the perturbation alpha of 1/v^2.",
        ("kirchhoff", "born"),
    ),
    *shared.WAVELET,
    *shared.SHOTS,
    *shared.axis_keys("sy", "shot positions along y (3-D)"),
    *shared.axis_keys("hy", "offsets along y (3-D)"),
    Key("mod", "file", None, "With adj=y, a model whose axes the output takes. sfdottest and sfconjgrad pass it."),
    Key("dat", "file", None, "Without adj, traces whose axes the output takes, instead of the keys above."),
    *shared.axis_keys("a", "angles of the adjoint's output", " Default: no angle axis."),
    *shared.SURVEY,
    *shared.GRID,
    *shared.RAYS,
    *shared.RESOURCES,
]


@program(
    "sfkisynth",
    KEYS,
    "model.rsf",
    "shots.rsf",
    "sfkisynth < refl.rsf vel=vel.rsf freq=20 ns=81 ds=50 nh=96 dh=25 nt=500 > shots.rsf",
)
def main(run: Run) -> None:
    """Kirchhoff or Born modeling with true amplitudes and all arrivals, and its adjoint.

    Input: a model (z, x, [y]), or (z, angle, x, [y]) if axis 2 is labelled Angle or is in degrees. A flat reflector
    is R in one sample, and a dipping one R / cos(dip) in each column, as sfkimodel what=reflectivity writes it.
    Output: time, offset, shot (3-D: time, hx, hy, sx, sy), or one trace for each header of head=.
    The source is a 20 Hz Ricker wavelet unless freq= or wavelet= says otherwise. With adj=y the model's grid comes
    from mod=, from the grid keys, or from vel.
    """
    from dataclasses import replace

    from kirchinv.cli import inputs, planned_survey
    from kirchinv.core.axes import Axis
    from kirchinv.core.band import inspect
    from kirchinv.core.gathers import model_grid
    from kirchinv.core.placement import Placement
    from kirchinv.modeling.scattering import Scattering, geometry_setting, on_grid
    from kirchinv.summation.options import Options

    par = run.par
    stdin, velocity, source = run.stdin, inputs.velocity(run), inputs.wavelet(run, 20.0)
    options = Options(**par.given(*shared.names(*shared.GRID, *shared.RAYS)) | inputs.resources(run))
    angles = inputs.axis(run, "a", Axis(26, 0, 2, "Angle", "degrees")) if par.na else None
    if par.mod or not par.adj:
        template = run.open("mod") if par.adj else stdin
        grid, angles = model_grid(template.axes, velocity.unit)
        on_map = grid.y.n > 1 and (par.head or par.dat or par.adj)
        options = on_grid(options, grid, Placement.of_keys(template.header.further_keys) if on_map else None)
    if par.adj:
        survey = inputs.survey(run)
        require(not inspect(survey.traces).broken.any(), f"{stdin.name} holds NaN or infinite samples")
    else:
        model = run.read().values
        keys = inputs.geometry_keys(run, run.open("dat") if par.dat else None)
        survey, axes = planned_survey.from_keys(run, source, grid, velocity)
    operator = Scattering(geometry_setting(survey, velocity, source, options), source, par.operator == "born", angles)
    if par.adj:
        run.write(operator.adjoint_blocks(survey.traces))
    else:
        run.write(replace(operator.forward_blocks(model, axes), keys=keys))


if __name__ == "__main__":
    main()
