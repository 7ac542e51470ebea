"""Models, and the data and Green's functions that are made from them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from kirchinv.acquisition.image_frame import ImageFrame
from kirchinv.acquisition.survey import Survey
from kirchinv.api import image_notes, inputs, references
from kirchinv.api.call import Call
from kirchinv.api.method import method
from kirchinv.core import notes
from kirchinv.core.axes import Array, Axis, Blocks, Field, Grid, round_down
from kirchinv.core.errors import require
from kirchinv.core.gathers import model_grid
from kirchinv.core.rock import rotate_symmetry_axis
from kirchinv.core.velocity import as_velocity
from kirchinv.parameters.declaration import keys_of
from kirchinv.parameters.modeling import (
    Adjoint,
    ArealShots,
    FiniteDifferences,
    GreenTables,
    InputKind,
    Layers,
    ModelAngles,
    ModelOutput,
    Scatterer,
    ScatteringOperator,
    Shots,
    SourceWavelet,
)
from kirchinv.parameters.problem import (
    RESOURCES,
    ROCK_KEYS,
    Frequencies,
    ImageGrid,
    Loss,
    Memory,
    Orientation,
    Rays,
    Rocks,
    VelocityModel,
)
from kirchinv.parameters.surveys import SURVEY, HeaderRules

_VELOCITY = "vel: The velocity (z, x, [y]): a Field, or the path of a file."
_USUAL_ANGLES = Axis(26, 0, 2, "Angle", "degrees")
_USUAL_FREQUENCY = 20.0  # Hz
_CELLS_IN_A_WAVELENGTH = 10  # of the default source: eighth-order differences then hardly disperse its band
_MOST_RAYS = 1000  # for rays=: more cannot be told apart in a figure


@method(
    program="sfkimodel",
    groups=(ModelOutput, ImageGrid, Layers, ModelAngles),
    input="[data]: A model to smooth, instead of building one.",
    stdin="[model.rsf]",
    stdout="model.rsf",
    example="sfkimodel nz=201 dz=10 nx=401 dx=10 z=800,1400 v=2000,2300,2800 fold=40,3000 > vel.rsf",
    python_example=(
        "layers = ki.model(nz=101, dz=10, nx=201, dx=10, z=(400, 700), v=(2000, 2300, 2800), dip=5)\n"
        "smooth = ki.model(layers, smooth=50)"
    ),
)
def model(call: Call) -> Field:
    """Build or smooth velocity, density and reflectivity models.

    With nz= and dz= it builds a model (z, x, [y]) and reads nothing. Without, it smooths the model that it is given.
    Interfaces are band-limited, so that finite differences see their true depth and strength.
    """
    from kirchinv.modeling.earth import Earth
    from kirchinv.signals.smoothing import smoothed_model

    keys = call.take(ModelOutput)
    if "nz" in call:
        require(call.is_program or call.data() is None, "give a model to smooth, or nz= to build one, not both")
        depth = Axis(1, 0, call.need("dz"), "Depth", keys.unit)
        grid = inputs.grid(call, Grid(depth, replace(depth, label="Distance"), replace(depth, label="Crossline")))
        field = call.take(Earth).field(keys.what, grid, _angles(call))
    else:
        require("smooth" in call, "need nz= and dz= to build a model, or smooth= to smooth the one given")
        field = call.with_images("").field()
    if not keys.smooth:
        return field
    require(keys.what in ("velocity", "density"), f"smooth= is for velocity and density, not what={keys.what}")
    is_velocity = keys.what == "velocity"
    if is_velocity:
        as_velocity(field, "depth", "the model")  # refuses values that cannot be velocities
    return smoothed_model(field, keys.smooth, is_velocity)


def _angles(call: Call) -> Axis | None:
    """The reflection angles of a model, if na= asks for any."""
    return inputs.axis(call, "a", _USUAL_ANGLES) if "na" in call else None


@method(
    program="sfkisynth",
    groups=(
        VelocityModel,
        Scatterer,
        SourceWavelet,
        Shots,
        ArealShots,
        Adjoint,
        ModelAngles,
        *SURVEY,
        Rocks,
        Loss,
        ImageGrid,
        Orientation,
        Rays,
        *RESOURCES,
    ),
    input="data: The model or, with adj, the traces: a Field, or the path of an RSF file.",
    positional=("vel",),
    stdin="model.rsf",
    stdout="shots.rsf",
    example="sfkisynth < refl.rsf vel=vel.rsf freq=20 ns=81 ds=50 nh=96 dh=25 nt=500 > shots.rsf",
    python_example="one_shot = ki.synthesize(reflectivity, vel, freq=15, ns=1, os=400, nh=25, dh=20)",
    references=(references.BLEISTEIN_GRAY, references.KHANIANI),
)
def synthesize(call: Call) -> Blocks:
    """Kirchhoff or Born modeling with true amplitudes and all arrivals, and its adjoint.

    Input: a model (z, x, [y]), or (z, angle, x, [y]) if axis 2 is labelled Angle or is in degrees. A flat reflector
    is R in one sample, and a dipping one R / cos(dip) in each column, as sfkimodel what=reflectivity writes it.
    Output: time, offset, shot (3-D: time, hx, hy, sx, sy), or one trace for each header of head=:

        u = -i omega F Int R |grad T| Gs Gr dV    or    u = omega^2 F Int alpha / v^2 Gs Gr dV

    where G is a Green's function and F the source, a 20 Hz Ricker wavelet unless freq= or wavelet= says otherwise.
    With adj=y the model's grid comes from mod=, from the grid keys, or from vel.
    """
    from kirchinv.api import planned_survey
    from kirchinv.modeling.scattering import Scattering, modeling_problem, on_grid
    from kirchinv.signals.band import inspect

    keys = call.take(Adjoint)
    call = call.with_images("mod" if keys.adj else "")
    data = call.input
    velocity = inputs.velocity(call)
    source = inputs.wavelet(call, _USUAL_FREQUENCY)
    options = inputs.options(call)
    angles = _angles(call)
    if "mod" in call or not keys.adj:
        template = call.source("mod" if keys.adj else None)
        grid, angles = model_grid(template.axes, velocity.unit)
        is_on_map = grid.y.n > 1 and ("head" in call or "dat" in call or keys.adj)
        placement = ImageFrame.of_image(template.axes, template.keys).in_unit(grid.x.unit).placement
        options = on_grid(options, grid, placement if is_on_map else None)

    def scattering(survey: Survey) -> Scattering:
        is_born = call.take(Scatterer).operator == "born"
        return Scattering(modeling_problem(survey, velocity, source, options), source, is_born, angles)

    if keys.adj:
        survey = inputs.survey(call)
        name = getattr(data, "name", "the data")
        require(not inspect(survey.traces).broken.any(), f"{name} holds NaN or infinite samples")
        return notes.noted(scattering(survey).adjoint_blocks(survey.traces), image_notes.cautions(call))
    values = call.field().values
    survey, axes = planned_survey.from_keys(call, source, grid, velocity)
    modeling = scattering(survey)
    traces = _with_geometry(call, modeling.forward_blocks(values, axes), survey)
    # The notes of dat= are about its samples, of which none is used.
    entries = {key: value for key, value in traces.keys.items() if key not in (*notes.CAUTIONS, *notes.CLAIMS)}
    entries |= notes.cautions(data.keys)
    if "wavelet" not in call and not options.ghost and not data.keys.get(notes.GAINED):
        entries[notes.UNIT_SOURCE] = image_notes.unit_source(modeling.problem.dim, modeling.problem.survey.unit)
    return replace(traces, keys=entries)


def _with_geometry(call: Call, traces: Blocks, survey: Survey) -> Blocks:
    """Modeled traces, with the trace headers of head= or dat=."""
    from kirchinv.formats.surveys import header_field

    if isinstance(call.given.get("dat"), Survey):
        return replace(traces, keys=inputs.geometry_keys(call, None), extras={"tfile": header_field(survey)})
    template = call.optional_source("dat")
    return replace(traces, keys=inputs.geometry_keys(call, template), extras=inputs.geometry_extras(call, template))


@method(
    groups=(
        VelocityModel,
        ScatteringOperator,
        SourceWavelet,
        *SURVEY,
        Rocks,
        Loss,
        Orientation,
        Rays,
        Frequencies,
        Memory,
    ),
    input="data: Traces, of which only the geometry and the time axis are used.",
    positional=("vel", "axes", "wavelet"),
    returns="LinearOperator",
    ignored=("dipmax", "taper", "checkpoint", "scheduler", "workers", *(key.name for key in keys_of(ImageGrid))),
    references=(references.BLEISTEIN_GRAY, references.KHANIANI),
    python_example=(
        "operator = ki.scattering_operator(shots, vel, reflectivity.axes, wavelet=15)\n"
        "modeled = operator @ reflectivity.values.ravel()"
    ),
)
def scattering_operator(call: Call) -> Any:
    """The modeling of sfkisynth as a scipy LinearOperator, from a flattened model to flattened traces.

    It keeps its rays between calls, and its rmatvec is the exact adjoint.
    """
    from kirchinv.modeling.scattering import Scattering, modeling_problem, on_grid

    velocity = inputs.velocity(call)
    source = inputs.wavelet(call, _USUAL_FREQUENCY)
    grid, angles = model_grid(call.need("axes"), velocity.unit)
    problem = modeling_problem(inputs.survey(call), velocity, source, on_grid(inputs.options(call), grid))
    return Scattering(problem, source, call.take(ScatteringOperator).born, angles).linear_operator()


@method(
    program="sfkiwave",
    refused=ROCK_KEYS,
    groups=(FiniteDifferences, InputKind, SourceWavelet, Shots, HeaderRules, *RESOURCES),
    input=_VELOCITY,
    stdin="vel.rsf",
    stdout="shots.rsf",
    example="sfkiwave < vel.rsf density=rho.rsf ns=81 ds=50 nh=96 dh=25 > shots.rsf",
    python_example="one_shot = ki.wave_shots(soil, os=100, nh=21, dh=10)",
    references=(references.KOENE,),
)
def wave_shots(call: Call) -> Blocks:
    """2-D acoustic shot records by finite differences.

    Input: velocity (z, x), whose grid is the mesh. Output: the pressure p (time, offset, shot) of

        (1/v^2) d2p/dt2 - rho div((1/rho) grad p) = w(t) delta(x - xs)

    That is a line source, so migrate it with dim=2. All edges absorb, unless free=y. Receivers may lie beyond the
    model. Defaults: one shot in the middle, offsets from 0, a Ricker source as high as the grid allows, and a record
    long enough for the bottom of the model.

    With head=, the output is one trace for each header, and keeps those headers. The stations may then lie on
    topography, at the depth datum - elevation in the model.
    """
    from kirchinv.api import wave_survey
    from kirchinv.jobs.blocks import Resources
    from kirchinv.modeling.wave import WaveShots

    keys = call.take(FiniteDifferences)
    velocity = inputs.velocity(call, None)
    density = inputs.velocity(call.without("veltype"), "density") if "density" in call else None
    if "head" in call:
        layout = wave_survey.listed_stations(call, velocity, density)
    else:
        shots = inputs.axis(call, "s", _stations_along(call, replace(velocity.grid.x, label="Shot")))
        layout = wave_survey.regular_spread(call, velocity, density, shots)
    speeds = layout.velocity.values
    z, x, _ = layout.velocity.grid
    highest_frequency = float(speeds.min()) / (_CELLS_IN_A_WAVELENGTH * max(z.d, x.d))
    source = inputs.wavelet(call, round_down(highest_frequency))
    longest_path = np.hypot(2 * (z.last - z.o), layout.longest_offset)
    time = inputs.record_time(call, source, longest_path * float((1 / speeds).mean()))
    job = WaveShots(
        velocity=layout.velocity,
        density=layout.density,
        sources=layout.sources,
        receivers=layout.receivers,
        time=time,
        wavelet=source,
        direct=keys.direct,
        free=keys.free,
    )
    traces = layout.arranged(job.records(call.take(Resources, inputs=call.fingerprint)), time)
    entries = inputs.geometry_keys(call, None)
    if "wavelet" not in call and not keys.free:  # another wavelet, or a ghost, has another height
        entries[notes.UNIT_SOURCE] = image_notes.unit_source(2, velocity.unit)
    return replace(traces, keys=entries, extras=inputs.geometry_extras(call, None))


@method(
    program="sfkigreen",
    refused=ROCK_KEYS,
    groups=(GreenTables, InputKind, Rocks, ImageGrid),
    input=_VELOCITY,
    stdin="vel.rsf",
    stdout="tables.rsf",
    example="sfkigreen < vel.rsf os=2000 what=time > times.rsf",
    python_example='times = ki.green_functions(vel, os=600, what="time", arrivals=1)',
    references=(references.CERVENY,),
)
def green_functions(call: Call) -> Blocks | Field:
    """Travel times and amplitudes of all arrivals: the ray-theoretic Green's function.

    Input: velocity (z, x, [y]). Output: z, x, [y,] arrival, quantity, station; zero where there is no such arrival.

        G = Sum amplitude exp(i omega time - i kmah pi/2)

    Time is in seconds. Amplitude is 1/(4 pi r) in constant velocity, or sqrt(v/(8 pi r)) for dim=2. kmah counts the
    caustics passed. angle and takeoff are the slowness vector's directions at the point and at the station, in degrees
    from straight down. sigma, the integral of v along the ray, gives the spreading out of the plane. With q=,
    tstar, the integral of dt / Q, is written too.
    """
    keys = call.take(GreenTables)
    velocity = inputs.velocity(call, None)
    grid = inputs.grid(call, velocity.grid)
    is_areal = grid.y.n > 1 or velocity.grid.y.n > 1
    dim = keys.dim or (3 if is_areal else 2.5)
    require(dim == 3 or grid.y.n == 1, "ny= needs dim=3")
    call.unused("width", keys.rays, "without rays=")
    stations = _green_stations(call, keys, velocity.grid, grid, dim)
    median_velocity = float(np.median(velocity.values))
    cell_size = min(abs(grid.z.d), abs(grid.x.d))
    frequency = keys.freq or median_velocity / (_CELLS_IN_A_WAVELENGTH * cell_size)
    from kirchinv.modeling.green import green_tables, ray_paths
    from kirchinv.rays.medium import smooth_enough

    require(not (keys.width and velocity.anisotropy), "width= cannot draw beams in an anisotropic model")
    if "q" not in call:
        require("tstar" not in keys.what, "what=tstar needs q=")
    elif "what" in call:
        require(keys.rays or "tstar" in keys.what, "q= needs tstar among what=")
    else:
        keys = replace(keys, what=(*keys.what, "tstar"))
    velocity = rotate_symmetry_axis(velocity, 90, dim == 3)  # the grid's x axis points east, 90 degrees from north
    velocity = smooth_enough(velocity, median_velocity / frequency, keys.smooth)
    if not keys.rays:
        return green_tables(velocity, stations, grid, replace(keys, dim=dim, freq=frequency))
    require(
        len(keys.rays) == 3 and 1 <= keys.rays[2] <= _MOST_RAYS,
        f"rays= takes two angles and a number of rays up to {_MOST_RAYS}",
    )
    first_angle, last_angle, ray_count = keys.rays
    return ray_paths(velocity, stations, np.linspace(first_angle, last_angle, int(ray_count)), frequency, keys.width)


def _green_stations(call: Call, keys: GreenTables, velocity_grid: Grid, table_grid: Grid, dim: float) -> Array:
    """(stations, 3) of x, y and z: a row along x, by default at the top of the model and in the middle of its y."""
    station_x = inputs.axis(call, "s", _stations_along(call, velocity_grid.x)).values
    if dim != 3:
        station_y = table_grid.y.o
    elif keys.sy is None:
        station_y = (velocity_grid.y.o + velocity_grid.y.last) / 2
    else:
        station_y = keys.sy
    station_z = velocity_grid.z.o if keys.sz is None else keys.sz
    return np.stack(np.broadcast_arrays(station_x, station_y, station_z), axis=1)


def _stations_along(call: Call, x: Axis) -> Axis:
    """By default, one in the middle; several start from the model's edge."""
    return x if call.given.get("ns", 1) > 1 else replace(x, n=1, o=(x.o + x.last) / 2)
