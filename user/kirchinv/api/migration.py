"""The migrations. Each body imports its kernels itself, so that help and bad keys do not wait for numba."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from kirchinv.acquisition.survey import Survey
from kirchinv.api import image_notes, inputs, references
from kirchinv.api.call import Call
from kirchinv.api.method import method
from kirchinv.core import notes
from kirchinv.core.axes import Array, Axis, Blocks, Field, Window, shape_of
from kirchinv.core.errors import log, require
from kirchinv.core.shortcuts import name_shortcuts
from kirchinv.parameters.imaging import (
    AngleMethod,
    Angles,
    BeamMethod,
    FoldMap,
    GatherMethod,
    GridChoice,
    LeastSquares,
    Panels,
    Structural,
    TwoPassOptions,
)
from kirchinv.parameters.modeling import SourceWavelet
from kirchinv.parameters.problem import IMAGING, IMAGING_ON_ONE_MACHINE, ROCK_KEYS, VelocityModel, Whole
from kirchinv.parameters.surveys import SURVEY, HeaderRules
from kirchinv.signals.wavelet import Wavelet

TRACES = "data: The traces: a Survey, a Field, or the path of an RSF or SEG-Y file."
_PRESTACK = {"input": TRACES, "positional": ("vel",), "stdin": "shots.rsf"}


@method(
    program="sfkiangle",
    groups=(VelocityModel, Angles, AngleMethod, FoldMap, GridChoice, Structural, *SURVEY, *IMAGING, Whole),
    stdout="gathers.rsf",
    example="sfkiangle < shots.rsf vel=vel.rsf na=21 > gathers.rsf",
    python_example=(
        "migrated = ki.angle_gathers(shots, vel, na=11, da=3)\nr_against_angle = migrated.sel(x=600, z=300)"
    ),
    references=(references.BLEISTEIN_GRAY,),
    **_PRESTACK,
)
def angle_gathers(call: Call) -> Blocks:
    """True-amplitude Kirchhoff depth migration to angle gathers, with all arrivals.

    Input: time, offset, shot (3-D: time, hx, hy, sx, sy), with receiver = shot + offset; or any traces with head=.
    Output: depth, angle, [azimuth,] x, [y]. A reflector shows as R(angle) times the source wavelet. On a line,

        R(x, angle) = 16 pi Int Int Ws Wr D(s, r, Ts + Tr) delta(angle' - angle) ds dr,    W = A cos(b) / v

    where D is the filtered data, and T, A and b are a ray's time, amplitude and emergence angle.
    Lengths are in the velocity's unit. The data should be primaries, with no gain applied; see structural=.
    """
    keys = call.take(AngleMethod)
    angles = call.take(Angles)
    call.unused("ndip ddip", keys.gather == "dip", "without gather=dip")
    call.unused("dipcoords", keys.method == "dip", "without method=dip")
    call.unused("illumdip illumimage", keys.illum or not call.is_program, "without illum=")
    require(keys.illumdip is None or keys.illumimage is None, "give illumdip= or illumimage=, not both")
    require(keys.dips is None or isinstance(keys.dips, Axis), "dips should be an Axis")
    problem, is_in_input = inputs.imaging_problem(call)
    from kirchinv.imaging.angle import AngleInversion

    dips = keys.dips
    if dips is None and keys.gather == "dip":
        dips = Axis(keys.ndip, -keys.ddip * (keys.ndip - 1) / 2, keys.ddip)
    inversion = AngleInversion(problem, angles, keys, dips, is_in_input, keys.even)
    _map_folds(call, inversion)
    normals = None
    if keys.illumimage is not None:
        from kirchinv.velocity.depth.reflector_normals import ReflectorNormals

        normals = ReflectorNormals.of(
            call.with_images("illumimage").field("illumimage"), call.source("illumimage").name, problem
        )
    illumination = functools.partial(inversion.illumination, keys.illumdip or 0.0, normals)
    if (keys.illumdip is not None or normals) and not (keys.illum or call.is_program):
        return illumination()
    call.output("illum", illumination)
    gathers = notes.noted(inversion.gathers(), image_notes.of_depth_image(call, problem))
    return _with_remarks(gathers, inversion.remark)


@method(
    program="sfkimig",
    groups=(VelocityModel, GatherMethod, Panels, FoldMap, GridChoice, Structural, *SURVEY, *IMAGING, Whole),
    stdout="panels.rsf",
    example="sfkimig < shots.rsf vel=vel.rsf domain=offset nh=24 > panels.rsf",
    python_example='panels = ki.migrate(shots, vel, domain="offset")',
    references=(references.KHANIANI,),
    **_PRESTACK,
)
def migrate(call: Call) -> Blocks:
    """True-amplitude Kirchhoff depth migration of common-offset sections or shot gathers.

    Input: time, offset, shot (3-D: time, hx, hy, sx, sy), with receiver = shot + offset; or any traces with head=.
    Output: depth, offset or shot, x, [y]. A reflector shows as R, at its specular angle, times the source wavelet:

        R(x) = Int K D(xi, Ts + Tr) dxi

    where xi runs over the traces of a gather, D is the filtered data, T a ray's time and K the weight.
    If the shots or offsets are uneven, or are vectors, axis 2 counts them. Lengths are in the velocity's unit.
    """
    keys = call.take(GatherMethod)
    panels = call.take(Panels)
    problem, is_in_input = inputs.imaging_problem(call)
    from kirchinv.imaging.common_gather import GatherInversion

    inversion = GatherInversion(problem, panels, keys, is_in_input)
    _map_folds(call, inversion)
    return _with_remarks(notes.noted(inversion.result(keys.output), image_notes.of_depth_image(call, problem)))


@method(
    program="sfkibeam",
    groups=(VelocityModel, BeamMethod, Panels, Angles, FoldMap, GridChoice, Structural, *SURVEY, *IMAGING),
    stdout="gathers.rsf",
    example="sfkibeam < shots.rsf vel=vel.rsf operator=fresnel > gathers.rsf",
    python_example="section = ki.beam_gathers(shots, vel, stack=True, ox=500, nx=11)",
    references=(references.FERREIRA_CRUZ,),
    **_PRESTACK,
)
def beam_gathers(call: Call) -> Blocks:
    """True-amplitude Gaussian-beam depth migration, to offset or angle gathers.

    Input: time, offset, shot (3-D: time, hx, hy, sx, sy), with receiver = shot + offset; or any traces with head=.
    Output: depth, offset or angle, x, [y]. A reflector shows as R times the source wavelet. For one offset,

        R(x) = Sum_L dL K(L) sqrt(det(omega E / 2 pi)) D(L, p, T)

    where D is the local slant stack at the beam centre L, p and T are the diffraction's slope and complex time there,
    K is the ray weight and E the beam's complex curvature. Uneven offsets are binned, one receiver step wide.
    """
    keys = call.take(BeamMethod)
    panels = call.take(Panels)
    call.unused("na oa da naz fill", keys.gather == "angle", "without gather=angle")
    call.unused("amax", keys.gather == "offset", "with gather=angle")
    problem, _ = inputs.imaging_problem(call)
    from kirchinv.beams.inversion import BeamInversion

    inversion = BeamInversion(problem, keys, panels, call.take(Angles) if keys.gather == "angle" else None)
    call.output("radii", inversion.fresnel_radii)
    _map_folds(call, inversion)
    return notes.noted(inversion.image(keys.output), image_notes.of_depth_image(call, problem))


@method(
    program="sfkilsm",
    groups=(VelocityModel, LeastSquares, SourceWavelet, GridChoice, Structural, *SURVEY, *IMAGING_ON_ONE_MACHINE),
    stdout="reflectivity.rsf",
    example="sfkilsm < shots.rsf vel=vel.rsf freq=20 niter=8 > refl.rsf",
    python_example="estimate, misfits = ki.least_squares(shots, vel, wavelet=15, niter=2)",
    returns="tuple[Field, list[float]]",
    ignored=("scheduler", "workers"),
    references=(references.BLEISTEIN_GRAY, references.KHANIANI),
    **_PRESTACK | {"positional": ("vel", "wavelet")},
)
def least_squares(call: Call) -> tuple[Field, list[float]]:
    """Least-squares migration, preconditioned by the true-amplitude weights.

    Minimises |L m - d|, where L is the modeling of sfkisynth and d the traces; dead ones count as missing.
    Output: the reflectivity m (z, x, [y]), so with the wavelet removed within its band; in Python, also the relative
    misfit after each iteration. The source is a Ricker wavelet at the data's dominant frequency unless freq= or
    wavelet= says otherwise. The rays, and one copy of the data for each iteration, are held in memory.
    """
    keys = call.take(LeastSquares)
    problem, _ = inputs.imaging_problem(call)
    from kirchinv.imaging import least_squares as fitting

    def report(iteration: int, misfit: float) -> None:
        log.info(f"iteration {iteration}: misfit {misfit:.4f}")

    # The frequency of the Ricker wavelet whose measured dominant frequency is that of the data.
    ricker_frequency = problem.band.peak / Wavelet.of(1.0).band().peak
    source = inputs.wavelet(call, ricker_frequency)
    iterations = 1 if call.files.dry else keys.niter
    fit = fitting.least_squares(problem, source, iterations, keys.precondition, report)

    def residual() -> Field:
        data = None if isinstance(call.input, Survey) else call.source()
        trace_axes = data.axes[1:] if data else (Axis(len(problem.survey), 0, 1, "Trace"),)
        axes = (problem.survey.time, *trace_axes)
        entries = inputs.geometry_keys(call, data) | problem.survey.keys
        return Field(fit.residual.reshape(shape_of(axes)), axes, keys=entries)

    call.output("residual", residual)
    call.output("misfit", lambda: Field(np.array(fit.misfits), (Axis(len(fit.misfits), 0, 1, "Iteration"),)))
    return notes.noted(fit.model, image_notes.cautions(call)), fit.misfits


@method(
    program="sfkitwopass",
    refused=ROCK_KEYS,
    groups=(TwoPassOptions, HeaderRules),
    input="data: A cube (time, x, [y]) as a Field or a path, or zero-offset traces with their positions.",
    positional=("vel",),
    stdin="stack.rsf",
    stdout="image.rsf",
    example="sfkitwopass < stack.rsf vel=2500 > image.rsf",
    python_example="time_image = ki.two_pass(shots.sel(offset=0), vel=2000)",
    references=(references.JAKUBOWICZ_MILLER,),
)
def two_pass(call: Call) -> Blocks:
    """Poststack 3-D time migration or Born inversion, in two 2-D passes.

    Input: time, x, y; or time, x, for the 2.5-D operator; or stacked traces with head=. Output: the same, migrated:

        I(x0, y0, t0) = Int dy (t0/t1) Int dx (t1/t) g(x, y, t),    t1^2 = t0^2 + (2 dy/v)^2,    t^2 = t1^2 + (2 dx/v)^2

    where g is the filtered data. Constant velocity is exact. With v(t) the two passes err on dips oblique to the axes,
    and the program says by how much. The Born operators need the low frequencies and the whole aperture. Cubes larger
    than memory= go through a temporary file in the datapath.
    """
    from kirchinv.acquisition.section import Section

    keys = call.take(TwoPassOptions)
    data = call.input
    velocity = inputs.velocity(call, against_time="rms")
    if isinstance(data, Survey) or inputs.has_trace_headers(call, data):
        section = Section.of_survey(inputs.survey(call))
    else:
        axes = (inputs.time_axis(call, data), *data.axes[1:])
        section = Section.of_cube(data.rows(), axes, data.keys, data.name)
    from kirchinv.time_migration.two_pass import TwoPass

    image = TwoPass(section, velocity, keys, call.files.scratch).image()
    return notes.noted(notes.rescaled(image), image_notes.cautions(call))


def _with_remarks(image: Blocks, warning: str = "") -> Blocks:
    """The image, which names its shortcuts and warns once it is whole. A job that fails then prints only its error."""

    def pieces() -> Iterator[tuple[Window, Array]]:
        yield from image
        if "shortcuts" in image.keys:
            name_shortcuts(image.keys["shortcuts"])
        if warning:
            log.warning(warning)

    return replace(image, pieces=pieces())


def _map_folds(call: Call, inversion: Any) -> None:
    """Write folds=, if it was asked for."""
    from kirchinv.summation.planning.fold_map import fold_map

    call.output("folds", lambda: fold_map(inversion.problem, inversion.geometry))
