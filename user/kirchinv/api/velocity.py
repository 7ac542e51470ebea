"""Velocity analysis."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from kirchinv.acquisition.image_frame import ImageFrame
from kirchinv.api import image_notes, inputs, references, steering, trace_steps
from kirchinv.api.call import Call, Source
from kirchinv.api.method import method
from kirchinv.api.migration import TRACES
from kirchinv.core import domains, notes, units
from kirchinv.core.axes import Axis, Blocks, Field, shape_of
from kirchinv.core.errors import log, require
from kirchinv.core.velocity import Velocity
from kirchinv.parameters.declaration import keys_of
from kirchinv.parameters.modeling import Adjoint
from kirchinv.parameters.problem import ROCK_KEYS, Cluster, Memory, Speed, VelocityModel
from kirchinv.parameters.surveys import SURVEY
from kirchinv.parameters.velocity import (
    DipScan,
    GuideKind,
    Iterations,
    OperatorAxes,
    OperatorGrids,
    OperatorOptions,
    PickedOffsets,
    Picking,
    PickInversion,
    ScanOptions,
    ScanOutputs,
    Steering,
)

if TYPE_CHECKING:
    from kirchinv.velocity.constraints import Constraints
    from kirchinv.velocity.time.panels import Panels
    from kirchinv.velocity.time.scan import Scan

_CORRIDOR = 0.15  # the default of corridor= in picking, where a guide acts only through its corridor


@method(
    program="sfkiscan",
    refused=ROCK_KEYS,
    groups=(ScanOutputs, ScanOptions, *SURVEY, Memory, Cluster),
    input=TRACES,
    stdin="shots.rsf",
    stdout="semblance.rsf",
    example="sfkiscan < shots.rsf vmin=1400 vmax=4000 image=images.rsf > semblance.rsf",
    python_example=(
        'panels = ki.scan(shots, vmin=1800, vmax=2400, nv=7, image=True)\ntime_images = panels.extras["image"]'
    ),
    references=(references.FOWLER,),
)
def scan(call: Call) -> Blocks:
    """Velocity scan of a line: prestack time migration over a range of constant slownesses.

    Input: traces, as for sfkimig. Output: semblance over offset (migrated time, slowness, midpoint), for sfkipick.
    Each offset 2h is summed, for slowness s, along the double-square-root surface

        t = sqrt(tau^2/4 + s^2 (y - h - y0)^2) + sqrt(tau^2/4 + s^2 (y + h - y0)^2)

    where y is the midpoint, and tau and y0 the migrated time and position. Times count from the receivers' mean depth.
    """
    sums = _scanned(call)
    call.output("image", lambda: notes.noted(sums.images(), image_notes.cautions(call)))
    return sums.semblance()


def _scanned(call: Call) -> Scan:
    keys = call.take(ScanOptions)
    survey = inputs.survey(call)
    from kirchinv.jobs.blocks import Resources
    from kirchinv.velocity.time import scan as scanning

    return scanning.scan(survey, keys, call.take(Resources), trace_steps.scratch(call, len(survey)))


@method(
    program="sfkipick",
    groups=(Picking, Steering, GuideKind, Memory),
    input="semblance: The result of scan: a Field, or the path of an RSF file.",
    stdin="semblance.rsf",
    stdout="picks.rsf",
    example="sfkipick < semblance.rsf image=images.rsf weight=weight.rsf picked=image.rsf > picks.rsf",
    python_example=('picks = ki.pick(semblance, weight=True)\nconfidence = picks.extras["weight"]'),
)
def pick(call: Call) -> Field:
    """Automatic, smooth picks of migration slowness.

    Input: the semblance of sfkiscan or sfkivscan (time, slowness, x, [y]). Output: slowness (time, x, [y]).
    The picks follow the path of greatest semblance through time, found by dynamic programming. They are then moved
    as little as is needed for an interval velocity between half and twice the rms velocity above it.
    """
    keys = call.take(Picking)
    source = call.source()
    image_source = call.optional_source("image")
    if not image_source and isinstance(source.held, Field) and "image" in source.held.extras:
        image_source = Source("the images", source.held.extras["image"])
    require(image_source or not keys.picked, "picked= needs image=, the images of sfkiscan")
    from kirchinv.velocity.time import picking

    semblance = _panels(source)
    images = _panels(image_source) if image_source else None
    constraints = _picking_constraints(call, semblance)
    picks = picking.pick(semblance, images, keys.rect1, keys.rect2, constraints, trace_steps.scratch(call).room)
    call.output("weight", lambda: picks.confidence)
    call.output("picked", lambda: picks.image or picks.slowness)
    return picks.slowness


def _panels(source: Source) -> Panels:
    from kirchinv.velocity.time.panels import Panels

    return Panels(source.rows(), source.axes, source.keys, source.name)


@method(
    program="sfkidip",
    groups=(DipScan,),
    input="image: An image (time or depth, x): a Field, or the path of an RSF file.",
    stdin="image.rsf",
    stdout="slopes.rsf",
    example="sfkidip < image.rsf spectrum=spectrum.rsf > slopes.rsf",
    python_example="slopes = ki.dips(image)",
)
def dips(call: Call) -> Field:
    """The local dip spectrum of an image, and its dominant dip.

    Input: an image (time or depth, x). Output: the slope of the strongest local slant stack, in units of axis 1 per
    unit of x.
    """
    keys = call.take(DipScan)
    image = call.with_images("").field()
    from kirchinv.velocity.time.dips import dip_spectrum

    spectrum, dominant = dip_spectrum(image, keys.np, keys.pmax, keys.width)
    call.output("spectrum", lambda: spectrum)
    return dominant


@method(
    program="sfkivelinv",
    refused=ROCK_KEYS,
    groups=(PickInversion, PickedOffsets, Iterations, Steering, GuideKind, Speed),
    input="picks: The result of pick: a Field, or the path of an RSF file.",
    stdin="picks.rsf",
    stdout="vel.rsf",
    example="sfkivelinv < picks.rsf weight=weight.rsf dip=slopes.rsf > vel.rsf",
    python_example=("picks = ki.pick(semblance, weight=True)\ninterval_velocity = ki.invert_picks(picks, niter=1)"),
    references=(references.FOWLER,),
)
def invert_picks(call: Call) -> Field:
    """Interval velocity from picked migration slownesses, by nonlinear tomography.

    Input: the picks of sfkipick (time, midpoint). Output: velocity (z, x), ready for sfkiangle, from the mean depth
    of the receivers down. Each iteration minimises |W (G dm - ds)|^2 + |S^-1 dm|^2, where dm is the change of slowness,
    ds the picks' misfit, G the operator of sfkitomo, W the confidence and S a smoothing. The misfit that it reports is
    the typical relative error of the predicted slownesses, and the model with the least is returned.

    Picks (time, x, y) of an areal survey, from sfkivscan, give a velocity (z, x, y) on the same bearing. It is the
    smooth model whose stacking velocities along the vertical fit them, as by Dix's formula: a start for sfkimva.
    """
    picks = call.field()
    if "hmax" not in picks.keys:
        call.need("hmax")
    confidence = call.optional_field("weight") or picks.extras.get("weight")
    slopes = call.optional_field("dip")
    result = _inverted(call, picks, confidence, slopes, PickedOffsets)
    iterations = Axis(len(result.misfits), 0, 1, "Iteration")
    call.output("start", lambda: result.start)
    call.output("coverage", lambda: result.coverage)
    call.output("misfit", lambda: Field(np.array(result.misfits), (iterations,), keys={"label": "Misfit"}))
    return result.velocity


@method(
    groups=(ScanOptions, Iterations, Steering, GuideKind, *SURVEY, Memory, Cluster),
    input=TRACES,
    references=(references.FOWLER,),
    python_example="interval_velocity = ki.velocity_analysis(shots, vmin=1500, vmax=3000, nv=21, niter=1)",
)
def velocity_analysis(call: Call) -> Field:
    """Interval velocity (z, x) from a line's traces: scan, pick, dips and invert_picks in turn."""
    from kirchinv.velocity.time import picking
    from kirchinv.velocity.time.dips import dip_spectrum
    from kirchinv.velocity.time.panels import Panels

    sums = _scanned(call)
    scratch = trace_steps.scratch(call)
    semblance = Panels.stored(sums.semblance(), "the semblance", scratch)
    images = Panels.stored(sums.images(), "the images", scratch)
    picks = picking.pick(semblance, images, constraints=_picking_constraints(call, semblance), room=scratch.room)
    slopes = dip_spectrum(picks.image)[1] if picks.image else None
    return _inverted(call, picks.slowness, picks.confidence, slopes).velocity


def _picking_constraints(call: Call, semblance: Panels) -> Constraints:
    surface = float(semblance.keys.get("zsurface", 0.0))
    constraints = steering.constraints(
        call, ImageFrame.of(semblance.axis(3), semblance.axis(4), semblance.keys), surface
    )
    if semblance.is_areal:
        constraints = steering.placed(constraints, semblance.keys, *semblance.lateral_axes)
    else:
        constraints = steering.along_line(constraints, semblance.keys)
    if constraints.guide and constraints.corridor is None:
        return replace(constraints, corridor=_CORRIDOR)
    return constraints


def _inverted(call: Call, picks: Field, confidence: Field | None, slopes: Field | None, *groups: Any) -> Any:
    """The tomography of `picks`. Keys of Iterations and of the further `groups` replace what their header says."""
    from kirchinv.velocity.time.areal import invert_area
    from kirchinv.velocity.time.inversion import InversionOptions, invert

    def report(iteration: int, misfit: float) -> None:
        log.info(f"iteration {iteration}: misfit {100 * misfit:.3f} %")

    names = [key.name for group in (Iterations, Speed, *groups) for key in keys_of(group)]
    options = InversionOptions.of(picks, **{name: call.given[name] for name in names if name in call})
    constraints = steering.constraints(call, ImageFrame.of(picks.axis(2), picks.axis(3), picks.keys), options.zsurface)
    is_areal = picks.axis(3).n > 1
    if is_areal:
        require(slopes is None, "dip= is for lines, and these picks cover an area")
        constraints = steering.placed(constraints, picks.keys, picks.axis(2), picks.axis(3))
        return invert_area(picks, confidence, call.optional_field("topography"), options, report, constraints)
    require("topography" not in call, "topography= is for areal surveys, and these picks lie on a line")
    constraints = steering.along_line(constraints, picks.keys)
    return invert(picks, confidence, slopes, options, report, constraints)


@method(
    program="sfkitomo",
    refused=ROCK_KEYS,
    groups=(VelocityModel, OperatorOptions, Adjoint, OperatorGrids),
    input="data: A change of slowness or, with adj, of the picks: a Field, or the path of an RSF file.",
    positional=("vel",),
    stdin="anomaly.rsf",
    stdout="changes.rsf",
    example="sfkitomo < anomaly.rsf vel=2000 hmax=2000 dip=30 > changes.rsf",
    python_example=(
        "anomaly = 1 / (0.99 * vel) - 1 / vel\nchanges = ki.slowness_changes(anomaly, 2000, hmax=500, nh=8)"
    ),
    references=(references.FOWLER,),
)
def slowness_changes(call: Call) -> Field:
    """Fowler's linear operator from interval slowness to migration slowness, and its adjoint.

    Input: a change dm of interval slowness (z, x) in the background vel, recorded at z = 0.
    Output: (depth or time, x, 3), the changes of migration slowness, of migrated time and of midpoint:

        (ds, dtau, dy) = A B dm

    where B integrates along both rays of each offset, and A fits a double-square-root surface to those times.
    """
    is_adjoint = call.take(Adjoint).adj
    call = call.with_images("", "mod", "dat")
    data = _in_one_unit(call.field(), domains.first_length_unit(call.source().axes))
    if not is_adjoint:
        domains.require_depth(data.axes, call.source().name)
    velocity = inputs.velocity(call)
    options = _operator_options(call)
    if is_adjoint:
        model_axes = _adjoint_model_axes(call, data, velocity, options)
        pick_axes = (data.axis(1), data.axis(2))
    else:
        model_axes = (data.axis(1), data.axis(2))
        pick_axes = _forward_pick_axes(call, data, velocity, options)
    from kirchinv.velocity.time.operator import SlownessOperator

    operator = SlownessOperator(velocity.in_unit(model_axes[1].unit), model_axes, pick_axes, options)
    axes = model_axes if is_adjoint else operator.output_axes
    if call.files.dry:
        return Field(np.zeros(shape_of(axes)), axes)
    apply = operator.rmatvec if is_adjoint else operator.matvec
    return Field(apply(data.values.ravel()).reshape(shape_of(axes)), axes)


def _in_one_unit(field: Field, unit: str) -> Field:
    return replace(field, axes=(*_first_two_axes(field, unit), *field.axes[2:])[: len(field.axes)])


def _adjoint_model_axes(call: Call, changes: Field, velocity: Velocity, options: OperatorOptions) -> tuple[Axis, Axis]:
    """z and x of the adjoint's output: from the keys, or else from mod=, from vel, or from the input."""
    name = call.source().name
    require(changes.with_rank(3, name).shape[0] == 3, f"{name} should have n3=3: slowness, time and midpoint")
    if "mod" in call:
        z, x = _first_two_axes(call.source("mod"), changes.axis(2).unit)
    elif velocity.grid.z.n > 1 and velocity.grid.x.n > 1:
        z, x = velocity.grid.z, velocity.grid.x
    else:
        require(options.map == "depth" or "nz" in call, "need mod=, or nz= and dz=, for the depths of the output")
        z = changes.axis(1)
        x = changes.axis(2)
    return inputs.axis(call, "z", replace(z, label="Depth", unit=x.unit)), inputs.axis(call, "x", x)


def _forward_pick_axes(call: Call, anomaly: Field, velocity: Velocity, options: OperatorOptions) -> tuple[Axis, Axis]:
    """The output's depth or time, and its midpoints: from the keys, or else from dat=, or from the input."""
    anomaly.with_rank(2, call.source().name)  # refuses a cube
    vertical = anomaly.axis(1)
    midpoints = anomaly.axis(2)
    if "dat" in call:
        vertical, midpoints = _first_two_axes(call.source("dat"), midpoints.unit)
    elif options.map != "depth":
        time_step = 2 * vertical.d * float((1 / velocity.values).mean())
        vertical = Axis(vertical.n, 0.0, time_step, "Time", "s")
    return inputs.axis(call, "t", vertical), inputs.axis(call, "y", midpoints)


def _first_two_axes(file: Source | Field, unit: str) -> tuple[Axis, Axis]:
    """Depth or time, and x, with lengths in `unit` and times in seconds."""
    first, second = domains.in_length_unit([*file.axes, Axis(1)][:2], unit)
    return units.in_seconds(first) if domains.domain_of(first) == "time" else first, second


@method(
    groups=(VelocityModel, OperatorAxes, OperatorOptions),
    positional=("vel", "axes", "output"),
    returns="LinearOperator",
    references=(references.FOWLER,),
    python_example=(
        "operator = ki.slowness_operator(2000, vel.axes, hmax=500, nh=8)\n"
        "changes = operator @ (0.01 / vel.values).ravel()"
    ),
)
def slowness_operator(call: Call) -> Any:
    """The operator of sfkitomo as a scipy LinearOperator.

    It takes a flattened change of slowness (x, z) to the flattened changes (3, x, z or time) of migration slowness,
    migrated time and midpoint.
    """
    from kirchinv.velocity.time.operator import SlownessOperator

    keys = call.take(OperatorAxes)
    z, x = keys.axes
    vertical, midpoints = keys.output or keys.axes
    velocity = inputs.velocity(call).in_unit(x.unit)
    return SlownessOperator(velocity, (z, x), (vertical, midpoints), _operator_options(call))


def _operator_options(call: Call) -> OperatorOptions:
    return call.take(OperatorOptions, dip=call.number_or_field("dip") if "dip" in call else 0.0)
