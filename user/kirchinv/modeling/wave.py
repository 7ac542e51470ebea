"""Finite-difference shot records."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from kirchinv.compute.simd import LANES
from kirchinv.compute.threads import aligned_zeros, spans, thread_map
from kirchinv.core.axes import Array, Axis, Grid, Window
from kirchinv.core.errors import log, require
from kirchinv.core.machine import require_memory
from kirchinv.core.velocity import Velocity
from kirchinv.jobs.blocks import Advance, Resources, run_blocks
from kirchinv.modeling.wave_clock import Clock
from kirchinv.modeling.wave_kernel import HALO, Mesh, Points, propagate
from kirchinv.signals.wavelet import Wavelet

_LAYER = 20  # nodes of the absorbing layer
_MARGIN = _LAYER + 2 * HALO + 4  # nodes beyond the model and the stations
_ECHO = 1e-7  # what the layer would return at normal incidence, were it continuous
_PATCH = 8  # nodes along each side of a station's sinc
_KAISER_SHAPE = 6.3  # of the window on that sinc (Hicks, 2002)
_BYTES_PER_SAMPLE = 24  # of a shot's record, as it is stepped and then unwarped
_BYTES_PER_NODE = 60  # the fields, the model and their temporary copies
_EXTRA_ROWS = 100  # of the mesh: the margins, and the padding to whole vectors
_FEWEST_NODES = 2.2  # in the shortest wavelength: a coarser mesh is refused
_ENOUGH_NODES = 3.0  # in the shortest wavelength: a coarser mesh shows some dispersion


@dataclass(frozen=True)
class WaveShots:
    """Pressure (time, receiver, shot) from line `sources` (shots, 2) at `receivers` (shots, receivers, 2) of x and z.

        (1/v^2) d2p/dt2 - rho div((1/rho) grad p) = w(t) delta(x - xs)

    All edges absorb, but with `free` the pressure is zero at z = 0. The dispersion of the time stepping is removed
    exactly, by warping the frequencies of the source and of the traces (Koene et al., 2018). Without `direct`, the
    field in a model that repeats the properties at the depth of the source downwards is subtracted.
    """

    velocity: Velocity
    density: Velocity | None
    sources: Array
    receivers: Array
    time: Axis
    wavelet: Wavelet
    direct: bool
    free: bool = False

    def records(self, resources: Resources) -> Iterator[tuple[Window, Array]]:
        """Windows of shots, each with its records (shots, receivers, time). Bad input is refused at once."""
        self._require_fine_mesh()
        self._require_stations_in_reach()
        z, x, _ = self.velocity.grid
        columns = x.n + 2 * self._longest_offset / x.d + 2 * _MARGIN
        mesh_bytes = _BYTES_PER_NODE * columns * (z.n + _EXTRA_ROWS)
        require_memory(mesh_bytes, "the finite-difference mesh")
        shots = len(self.sources)
        record_samples = self.receivers.shape[1] * self.time.n
        shot_bytes = mesh_bytes + _BYTES_PER_SAMPLE * record_samples
        resources = replace(resources, thread_bytes=int(shot_bytes))
        clock_bytes = Clock.bytes_needed(self.velocity, self.time, self.wavelet)
        require_memory(clock_bytes + shot_bytes, f"a shot of nt={self.time.n} samples at dt={self.time.d:g}")
        block_shots = min(4 * resources.threads, max(1, shots // resources.least_blocks))
        geometry_bytes = self.sources.nbytes + self.receivers.nbytes
        resources.room(clock_bytes + geometry_bytes + 8 * block_shots * record_samples)
        return run_blocks(self, [(cut,) for cut in spans(shots, block_shots)], resources, "modeling")

    @property
    def _longest_offset(self) -> float:
        """Along x or along z."""
        return float(np.abs(self.receivers - self.sources[:, None]).max())

    def _require_fine_mesh(self) -> None:
        z, x, y = self.velocity.grid
        require(
            z.n > 1 and x.n > 1 and y.n == 1, "the velocity must be a 2-D grid (z, x): it is the finite-difference mesh"
        )
        self.wavelet.require_sampled(self.time.d)
        nodes = float(self.velocity.values.min()) / self.wavelet.band().top / max(z.d, x.d)
        coarse = f"the grid has {nodes:.2g} nodes in the shortest wavelength"
        require(nodes >= _FEWEST_NODES, f"{coarse}, and needs {_ENOUGH_NODES:g}; refine it or lower freq=")
        if nodes < _ENOUGH_NODES:
            log.warning(f"{coarse}, so expect some dispersion")

    def _require_stations_in_reach(self) -> None:
        """Sources must lie in the model. Receivers may lie outside, as far as a wave could travel."""
        z, x, _ = self.velocity.grid
        for name, axis, positions in ("x", x, self.sources[:, 0]), ("z", z, self.sources[:, 1]):
            inside = (positions >= axis.o - axis.d) & (positions <= axis.last + axis.d)
            require(
                inside.all(),
                f"a source at {name}={positions[inside.argmin()]:g} lies outside the model, {axis.o:g} to "
                f"{axis.last:g}",
            )
        shallowest = min(self.sources[:, 1].min(), self.receivers[..., 1].min())
        require(
            not self.free or shallowest > 0,
            "free=y needs the sources and receivers below the surface, z = 0; give sz= and rz=",
        )
        reach = 2 * float(self.velocity.values.max()) * max(self.time.last, 0) + x.last - x.o
        require(
            self._longest_offset <= reach,
            f"receivers lie {self._longest_offset:g} from their source, beyond the model and the record; "
            "check the units",
        )

    def compute(self, part: Window, advance: Advance) -> Array:
        """The records (shots, receivers, time) of a window of shots, one shot to a thread."""
        clock = Clock(self.velocity, self.time, self.wavelet)
        shots = range(part[0].start, part[0].stop)

        def shoot(shot: int) -> Array:
            record = self._shot_record(self.sources[shot], self.receivers[shot], clock)
            advance(1 / len(shots))
            return record.T @ clock.to_traces

        return np.array(thread_map(shoot, shots))

    def _shot_record(self, source: Array, receivers: Array, clock: Clock) -> Array:
        """The pressure (recorded steps, receivers), with the dispersion of the time stepping still in it."""
        grid = self._grid(source, receivers)
        surface_row = _MARGIN if self.free else 0
        # Above a free surface, the model is the mirror image of that below.
        rows = np.abs(np.arange(grid.z.n) - surface_row) + surface_row
        speed = self.velocity.on(grid)[0][:, rows]
        density = self.density.on(grid)[0][:, rows] if self.density else np.ones_like(speed)
        record = _record(grid, speed, density, source, receivers, clock, surface_row)
        if not self.direct:
            source_row = round(grid.z.index(source[1]))
            rows = np.minimum(rows, source_row)
            record -= _record(grid, speed[:, rows], density[:, rows], source, receivers, clock, surface_row)
        return record

    def _grid(self, source: Array, receivers: Array) -> Grid:
        """The mesh of one shot. With a free surface, z = 0 is its row _MARGIN."""
        stations = np.vstack([source, receivers])
        longest_path = float(self.velocity.values.max()) * (self.time.last + self.wavelet.duration)
        z = _mesh_axis(self.velocity.grid.z, source[1], stations[:, 1], longest_path)
        x = _mesh_axis(self.velocity.grid.x, source[0], stations[:, 0], longest_path)
        if self.free:
            rows = math.ceil(z.last / z.d) + _MARGIN + 1
            z = Axis(_whole_vectors(rows), -_MARGIN * z.d, z.d)
        return Grid(z, x)


def _mesh_axis(model: Axis, source: float, stations: Array, longest_path: float) -> Axis:
    """The model's nodes from which a wave can return in time, extended to hold the stations and the margins."""
    lowest_reached = max(model.o, (source + stations.min() - longest_path) / 2)
    highest_reached = min(model.last, (source + stations.max() + longest_path) / 2)
    first = math.floor(model.index(min(stations.min(), lowest_reached))) - _MARGIN
    last = math.ceil(model.index(max(stations.max(), highest_reached))) + _MARGIN
    return Axis(_whole_vectors(last - first + 1), model.o + first * model.d, model.d)


def _whole_vectors(nodes: int) -> int:
    return math.ceil(nodes / LANES) * LANES


def _record(
    grid: Grid, speed: Array, density: Array, source: Array, receivers: Array, clock: Clock, surface_row: int
) -> Array:
    """The pressure (recorded steps, receivers) in a model whose `speed` and `density` are (x, z).

    The kernel works in units where the pulse's peak, and the velocity and density at the source, are 1. float32 then
    holds a model of any scale.
    """
    z, x, _ = grid
    source_node = round(x.index(source[0])), round(z.index(source[1]))
    source_speed = float(speed[source_node])
    source_density = density[source_node]
    time_step = clock.step * source_speed
    coefficients = aligned_zeros(3, x.n, z.n)
    coefficients[0] = _midway(source_density / density, 0) * time_step / x.d
    coefficients[1] = _midway(source_density / density, 1) * time_step / z.d
    coefficients[2] = density / source_density * (speed / source_speed) ** 2 * time_step
    travel_per_step = float(speed.max()) * clock.step
    mesh = Mesh(
        buoyancy_x=coefficients[0],
        buoyancy_z=coefficients[1],
        modulus=coefficients[2],
        decay_x=_decay(x, travel_per_step),
        decay_z=_decay(z, travel_per_step),
        inverse_dx=1 / x.d,
        inverse_dz=1 / z.d,
        surface=surface_row,
    )

    pulse_peak = float(np.abs(clock.pulse).max())
    fields = aligned_zeros(5, x.n * z.n)
    source_patch = _points(grid, source[None])
    receiver_patches = _points(grid, receivers)
    record = np.zeros((math.ceil(len(clock.pulse) / clock.every), len(receivers)), np.float32)
    propagate(mesh, fields, source_patch, clock.pulse / pulse_peak, receiver_patches, clock.every, record)
    return record * np.float32(pulse_peak * clock.step * source_speed**2 / (x.d * z.d))


def _midway(values: Array, dimension: int) -> Array:
    """Cubic interpolation halfway to the next node, kept positive.

    A plain mean would smooth contrasts of density and weaken their reflections.
    """
    previous = np.roll(values, 1, dimension)
    following = np.roll(values, -1, dimension)
    after_following = np.roll(values, -2, dimension)
    cubic = (9 * (values + following) - previous - after_following) / 16
    return np.maximum(cubic, np.minimum(values, following) / 2)


def _decay(axis: Axis, travel_per_step: float) -> Array:
    """The absorbing layers' damping in half a step, (2, n): at the nodes, and halfway between them.

    The rate grows as the cube of the depth into a layer. `travel_per_step` is the farthest that a wave goes in a step.
    """
    nodes = np.arange(axis.n) + np.array([[0.0], [0.5]])
    from_edge = np.minimum(nodes, axis.n - 1 - nodes)
    depth_in_layer = np.clip(HALO + _LAYER - from_edge, 0, None) / _LAYER
    rate = 2 * math.log(1 / _ECHO) * travel_per_step / (_LAYER * axis.d) * depth_in_layer**3
    return np.where(depth_in_layer > 1, 0, np.exp(-rate / 2)).astype(np.float32)


def _points(grid: Grid, stations: Array) -> Points:
    """The patches of nodes that stand for stations (n, 2) of x and z, which need not lie on nodes."""
    first_column, x_weights = _windowed_sinc(grid.x, stations[:, 0])
    first_row, z_weights = _windowed_sinc(grid.z, stations[:, 1])
    return Points(first_column * grid.z.n + first_row, x_weights, z_weights)


def _windowed_sinc(axis: Axis, positions: Array) -> tuple[Array, Array]:
    """The first node (n,) and the weights (n, _PATCH) of a Kaiser-windowed sinc about each position (Hicks, 2002)."""
    index = axis.index(positions)
    first_node = np.floor(index).astype(np.int64) - (_PATCH // 2 - 1)
    distance = first_node[:, None] + np.arange(_PATCH) - index[:, None]
    window = np.i0(_KAISER_SHAPE * np.sqrt(np.maximum(1 - (2 * distance / _PATCH) ** 2, 0)))
    return first_node, np.sinc(distance) * window / np.i0(_KAISER_SHAPE)
