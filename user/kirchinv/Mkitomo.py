#!/usr/bin/env python3
from __future__ import annotations

from kirchinv.cli import shared_keys as shared
from kirchinv.cli.keys import REQUIRED, Key
from kirchinv.cli.program import Run, program
from kirchinv.core.errors import require

KEYS = [
    *shared.VELOCITY,
    Key("adj", "bool", False, "Apply the exact adjoint."),
    Key("hmax", "float", REQUIRED, "Longest offset (full, not half).", above=0),
    Key("hmin", "float", 0.0, "Shortest offset.", within=shared.NOT_NEGATIVE),
    Key("nh", "int", 48, "Offsets traced.", within=shared.POSITIVE),
    Key(
        "form",
        "string",
        "dip",
        "Reflectors with the dips of dip=, point diffractors, or Toldi's closed form (flat beds, "
        "constant velocity, weight=time).",
        ("dip", "diffractor", "toldi"),
    ),
    Key(
        "dip",
        "file",
        None,
        "Degrees, positive where beds deepen with x: a number, or a file on the output's axes. "
        "If its axis 2 is labelled Dip it is a spectrum. The slopes and spectra of sfkidip serve too. Default: 0.",
    ),
    Key("dipmax", "float", 60.0, "The dips that a diffractor is seen over.", within=(1, 85)),
    Key(
        "weight",
        "string",
        "angle",
        "Weights of the fit over offset: d(angle)/d(offset), 1, or time squared.",
        ("angle", "uniform", "time"),
    ),
    Key(
        "gauge",
        "string",
        "midpoint",
        "One dip leaves a slide along the reflector open: hold the midpoint, or move along the normal.",
        ("midpoint", "normal"),
    ),
    Key(
        "map",
        "string",
        "depth",
        "Axes of the output: the reflection point's z and x, migrated time and midpoint, "
        "or zero-offset time and midpoint.",
        ("depth", "time", "dmo"),
    ),
    *shared.axis_keys("t", "depths or times of the output", " Default: the model's."),
    *shared.axis_keys("y", "midpoints of the output"),
    *shared.axis_keys("z", "depths of the adjoint's output", " Default: those of mod=, of vel, or of the input."),
    *shared.axis_keys("x", "x positions of the adjoint's output"),
    Key("mod", "file", None, "With adj=y, a model whose axes the output takes. sfdottest and sfconjgrad pass it."),
    Key("dat", "file", None, "Without adj, a file whose axes the output takes."),
]


@program(
    "sfkitomo", KEYS, "anomaly.rsf", "changes.rsf", "sfkitomo < anomaly.rsf vel=2000 hmax=2000 dip=30 > changes.rsf"
)
def main(run: Run) -> None:
    """Fowler's linear operator from interval slowness to migration slowness, and its adjoint.

    Input: a change of interval slowness (z, x) in the background vel, recorded at z = 0.
    Output: (depth or time, x, 3), the changes of migration slowness, of migrated time and of midpoint.
    """
    from dataclasses import replace

    import numpy as np

    from kirchinv.cli import inputs
    from kirchinv.core.axes import Axis, Field, shape_of
    from kirchinv.tomography.operator import OperatorOptions, SlownessOperator

    par, given, velocity = run.par, run.read(), inputs.velocity(run)
    keys = par.given("hmin", "nh", "form", "dipmax", "weight", "gauge", "map")
    options = OperatorOptions(hmax=par.hmax, dip=run.number_or_field("dip") if par.dip else 0.0, **keys)
    own = given.axis(1), given.axis(2)
    if par.adj:
        require(
            given.with_rank(3, run.stdin.name).shape[0] == 3,
            f"{run.stdin.name} should have n3=3: slowness, time and midpoint",
        )
        gridded = velocity.grid.z.n > 1 and velocity.grid.x.n > 1
        require(
            par.mod or gridded or par.map == "depth" or par.nz,
            "need mod=, or nz= and dz=, for the depths of the output",
        )
        z, x = [*run.open("mod").axes, Axis(1)][:2] if par.mod else velocity.grid[:2] if gridded else own
        model, output = (inputs.axis(run, "z", replace(z, label="Depth", unit=x.unit)), inputs.axis(run, "x", x)), own
    else:
        given.with_rank(2, run.stdin.name)
        step = 2 * own[0].d * float((1 / velocity.values).mean())
        first = own[0] if par.map == "depth" else Axis(own[0].n, 0.0, step, "Time", "s")
        first, y = [*run.open("dat").axes, Axis(1)][:2] if par.dat else (first, own[1])
        model, output = own, (inputs.axis(run, "t", first), inputs.axis(run, "y", y))
    operator = SlownessOperator(velocity.in_unit(model[1].unit), model, output, options)
    axes = model if par.adj else operator.output_axes
    result = (
        np.zeros(shape_of(axes))
        if run.dry
        else (operator.rmatvec if par.adj else operator.matvec)(given.values.ravel())
    )
    run.write(Field(result.reshape(shape_of(axes)), axes))


if __name__ == "__main__":
    main()
