"""Velocity analysis in depth, on angle gathers."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from kirchinv.acquisition.image_frame import ImageFrame
from kirchinv.api import inputs, references, steering, trace_steps
from kirchinv.api.blocks_of_traces import blocks_of_traces
from kirchinv.api.call import Call
from kirchinv.api.method import method
from kirchinv.api.migration import TRACES
from kirchinv.core import angle_smoothing, domains, notes
from kirchinv.core.axes import Array, Axis, Blocks, Field, Grid, TraceStore, Window
from kirchinv.core.errors import require
from kirchinv.core.gathers import is_azimuth
from kirchinv.core.machine import require_memory
from kirchinv.core.rock import with_rock
from kirchinv.core.trace_views import SelectedTraces
from kirchinv.formats.staging import NamedScratchFile
from kirchinv.parameters.imaging import Structural
from kirchinv.parameters.near_surface import Shallow
from kirchinv.parameters.problem import IMAGING, Memory, Rocks, VelocityModel
from kirchinv.parameters.surveys import SURVEY
from kirchinv.parameters.velocity import (
    DepthIterations,
    DepthOutputs,
    MoveoutOperatorKeys,
    MoveoutOutputs,
    MoveoutPicking,
    Steering,
)

if TYPE_CHECKING:
    from kirchinv.problem.options import Options
    from kirchinv.velocity.depth.pieces import StoredGathers
    from kirchinv.velocity.depth.reduction import TraceKeeper, TraceWriter

_GATHERS = "gathers: The result of angle_gathers: a Field, or the path of an RSF file."
_HELD_TRACES = 0.05  # of the free memory: more go to a file
_NEGLIGIBLE_EPSILON = 1e-6  # makes an isotropic model anisotropic, so that its rays give the sensitivity to epsilon
_FEWEST_DEPTHS = 16  # to hold a wavelet and its moveout


def _gathers(call: Call) -> StoredGathers:
    """The input, whose samples are not read yet."""
    from kirchinv.velocity.depth.pieces import StoredGathers

    source = call.source()
    axes = list(source.axes) + 4 * [Axis(1)]
    z, angle, *later = axes
    require(angle.label.lower().startswith("angle"), "axis 2 of the input should be Angle, as from sfkiangle")
    require(
        z.d > 0 and z.n >= _FEWEST_DEPTHS, f"the gathers need at least {_FEWEST_DEPTHS} depths, in increasing order"
    )
    azimuth = later.pop(0) if is_azimuth(later[0]) else Axis(1)
    x, y, *beyond = later
    require(all(axis.n == 1 for axis in beyond), "the gathers should have no axis after x and y")
    x, y = domains.in_length_unit((x, y), domains.first_length_unit(source.axes))
    return StoredGathers(source.rows(), Grid(z, x, y), (azimuth.n, angle.n), source.name)


def _whole_window(gathers: StoredGathers) -> Window:
    """All lateral positions, for a method that holds the gathers in memory."""
    from kirchinv.velocity.depth.pieces import COPIES_OF_GATHERS

    _, x, y = gathers.grid
    require_memory(COPIES_OF_GATHERS * y.n * x.n * gathers.gather_bytes, "picking the gathers")
    return slice(0, y.n), slice(0, x.n)


@method(
    program="sfkirmo",
    groups=(MoveoutOutputs, MoveoutPicking, Memory),
    input=_GATHERS,
    stdin="gathers.rsf",
    stdout="moveout.rsf",
    example="sfkirmo < gathers.rsf flat=flat.rsf weight=weight.rsf > moveout.rsf",
    python_example=('shifts = ki.residual_moveout(gathers, flat=True)\nflattened = shifts.extras["flat"]'),
)
def residual_moveout(call: Call) -> Blocks:
    """Automatic picks of residual moveout on angle gathers, and the flattened gathers.

    Input: the gathers of sfkiangle (depth, angle, [azimuth,] x, [y]). Output, on the same axes: how much deeper the
    event that lies at each depth at zero angle lies at each other angle. It is positive where the velocity is too
    high. A scan over parabolas finds each event, which is then followed from angle to angle.
    """
    from kirchinv.velocity.depth.pieces import Picker, StoredMoveout

    call = call.with_images("")
    source = call.source()
    gathers = _gathers(call)
    grid = gathers.grid
    picker = Picker(gathers, source.axes[1].values, call.take(MoveoutPicking))
    picks = StoredMoveout(picker, trace_steps.scratch(call), with_confidence=bool(call.given.get("weight")))

    def on_input_axes(stored: StoredGathers | None, unit: str, label: str) -> Blocks:
        assert stored
        return blocks_of_traces(stored.traces, source.axes, unit, source.keys | {"label": label})

    def flattened() -> Blocks:
        pieces = (((rows,), traces) for rows, traces in picks.flattened())
        return Blocks(source.axes, pieces, source.unit, source.keys, by_trace=True)

    def slopes() -> Blocks:
        along_x, along_y = np.arange(2 * grid.y.n * grid.x.n).reshape(-1, 2).T
        if grid.y.n > 1:
            axes: tuple[Axis, ...] = (*grid, Axis(2, 0, 1, "Direction"))
            rows = np.concatenate([along_x, along_y])
        else:
            axes = grid.z, grid.x
            rows = along_x
        return blocks_of_traces(SelectedTraces(picks.slopes.traces, rows), axes, keys={"label": "Slope"})

    call.output("weight", lambda: on_input_axes(picks.confidence, "", "Confidence"))
    call.output("flat", flattened)
    call.output("slope", slopes)
    return on_input_axes(picks.shifts, grid.z.unit, "Moveout")


@method(
    groups=(),
    input=_GATHERS,
    returns="float",
    python_example="print(ki.flatness(gathers))",
)
def flatness(call: Call) -> Any:
    """How flat angle gathers are: their mean correlation over angle, from 0 for noise to 1.

    Loud traces count no more than quiet ones.
    """
    from kirchinv.velocity.depth import moveout

    call = call.with_images("")
    gathers = _gathers(call)
    z, angle, *_ = call.source().axes
    chance = None
    steps = angle_smoothing.node_steps(call.source().keys, z.values)
    if steps is not None:  # the angles before the first node share it
        chance = angle_smoothing.noise_correlation(np.maximum(angle.values / steps[:, None], 1))
    return moveout.flatness(gathers[_whole_window(gathers)], angle.d, chance=chance)


@method(
    groups=(VelocityModel, Rocks, MoveoutPicking, MoveoutOperatorKeys),
    input=_GATHERS,
    positional=("vel",),
    returns="LinearOperator",
    references=(references.STORK,),
    python_example=("operator = ki.moveout_operator(gathers, vel)\ngradient = operator.rmatvec(operator.moveout)"),
)
def moveout_operator(call: Call) -> Any:
    """The linear operator of depth tomography, for the picks of gathers that were migrated with vel.

    It takes a flattened change of ln(slowness) on vel's grid to the change of each pick's depth, less the mean over
    its event, times the root of its confidence. Its attribute `moveout` holds the picked depths in that form, so that
    lsqr(operator, -operator.moveout) flattens the gathers. `picks` holds x, y, z, angle and confidence of each.
    """
    call = call.with_images("")
    gathers = _gathers(call)
    domains.require_depth(call.source().axes, call.source().name)
    keys = call.take(MoveoutOperatorKeys)
    picking = call.take(MoveoutPicking)
    velocity = inputs.velocity(call).in_unit(gathers.grid.z.unit).below(keys.zsurface)
    require(min(velocity.grid.shape[1:]) > 1, "vel should be a grid (z, x, [y]): the operator's model lies on it")
    from kirchinv.velocity.depth import analysis, moveout
    from kirchinv.velocity.depth.pieces import Picker

    _, angle, *later = call.source().axes
    picks = Picker(gathers, angle.values, picking).picks(_whole_window(gathers))
    moveout.require_events(moveout.sure_share(picks))
    azimuths = later[0].values if later and is_azimuth(later[0]) else np.array([keys.along])
    return analysis.picks_operator(picks, azimuths, velocity, keys.zsurface)


@method(
    program="sfkimva",
    groups=(VelocityModel, DepthIterations, DepthOutputs, Steering, Shallow, Structural, *SURVEY, *IMAGING),
    input=TRACES,
    positional=("vel",),
    stdin="shots.rsf",
    stdout="vel.rsf",
    example="sfkimva < shots.rsf vel=start.rsf water=1500 coverage=coverage.rsf > vel.rsf",
    python_example="updated = ki.depth_tomography(shots, 1.05 * vel, nloop=1)",
    references=(references.STORK,),
)
def depth_tomography(call: Call) -> Field:
    """Migration velocity analysis in depth: reflection tomography that flattens the angle gathers, in 2-D and 3-D.

    Input: traces, as for sfkiangle, and a starting model vel. Output: the velocity (z, x, [y]) whose gathers were the
    flattest. Each update migrates, picks the residual moveout as sfkirmo does, traces each pick's pair of specular
    rays, and solves for a smooth change of slowness. Updates go from long scales to short, and from the top down.
    """
    keys = call.take(DepthIterations)
    start = inputs.velocity(call)
    survey = inputs.survey(call)
    updates_epsilon = keys.update != "velocity"
    call.unused("neweps", updates_epsilon, "with update=velocity")
    if updates_epsilon and call.is_program:
        require("neweps" in call, f"update={keys.update} needs neweps=, the file for the result")
    if updates_epsilon and not start.anisotropy:
        start = with_rock(start, inputs.rocks(call) | {"epsilon": _NEGLIGIBLE_EPSILON})
    from kirchinv.problem.preparation import prepare
    from kirchinv.velocity.depth import tomography

    # The model that is updated stays unsmoothed. smooth= is kept in the options, for the migrations.
    options = inputs.options(call)
    problem = prepare(survey, start, replace(options, smooth=0.0), for_image=False)
    options = replace(problem.options, smooth=options.smooth)
    problem = inputs.as_recorded(call, replace(problem, options=options))
    length_unit = problem.grid.z.unit
    receiver_depth = problem.frame.origin[2] + problem.frame.length * float(problem.receivers[:, 2].mean())
    frame = ImageFrame(replace(problem.grid.x, unit=length_unit), problem.grid.y, problem.keys)
    constraints = steering.constraints(call, frame, receiver_depth, has_start=True)
    if problem.dim == 3:
        constraints = steering.placed(constraints, problem.keys, problem.grid.x, problem.grid.y)
    plain_start = tomography.Start(problem.velocity, constraints)
    with_shallow = None
    if "shallow" in call:
        with_shallow = tomography.Start(*steering.with_shallow_velocity(call, problem, constraints))
    with _on_one_cluster(options) as shared_options:
        problem = replace(problem, options=shared_options)
        result = tomography.depth_tomography(problem, plain_start, with_shallow, keys, _trace_keeper(call, options))

    def model(values: Array, label: str, unit: str = "") -> Field:
        if problem.dim != 3:
            values = values[0]
        return Field(values, problem.image_axes(), unit, problem.keys | {"label": label})

    def flatness_history() -> Field:
        updates = Axis(len(result.flatness), 0, 1, "Update")
        return Field(np.array(result.flatness), (updates,), keys={"label": "Flatness"})

    is_unchanged = len(result.flatness) == 1 and "vel" in call.opened
    doubts_of_start = notes.doubts_in(call.opened["vel"].keys) if is_unchanged else []
    doubts = notes.doubts_entry(doubts_of_start + result.doubts)
    call.output("coverage", lambda: model(result.coverage, "Coverage"))
    call.output("flatness", flatness_history)
    if updates_epsilon:
        call.output("neweps", lambda: notes.noted(model(result.velocity.anisotropy[0].values, "Epsilon"), doubts))
    velocity = model(result.velocity.values, "Velocity", f"{length_unit}/s" if length_unit else "")
    return notes.noted(velocity, doubts)


@contextlib.contextmanager
def _on_one_cluster(options: Options) -> Iterator[Options]:
    """With workers=, the options of a cluster that lasts for all migrations."""
    if not options.workers or options.scheduler:  # the two together are refused by the first migration
        yield options
        return
    from kirchinv.jobs import cluster

    with cluster.connect(None, options.workers) as client:
        yield replace(options, workers=None, scheduler=client.scheduler.address)


def _trace_keeper(call: Call, options: Options) -> TraceKeeper:
    """Few traces stay in memory. Others go to a temporary file with a name, by which a cluster's workers open it."""
    from kirchinv.jobs.scratch import ScratchRows

    def keep(shape: tuple[int, int]) -> tuple[TraceWriter, TraceStore]:
        sample = np.dtype(np.float32)
        size = sample.itemsize * math.prod(shape)
        is_small = size <= _HELD_TRACES * options.room(options.survey_bytes)
        if is_small and not (options.scheduler or options.workers):
            traces = np.empty(shape, sample)
            return traces, traces
        file = call.files.enter_context(NamedScratchFile(call.files.scratch))
        rows = ScratchRows(shape, file)
        return rows, rows

    return keep
