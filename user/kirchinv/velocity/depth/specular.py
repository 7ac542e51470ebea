"""The specular pairs of rays of picked events, and how the events' depths change with the model along them."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from kirchinv.compute.jit import inline, kernel
from kirchinv.compute.threads import spans, thread_map
from kirchinv.core.axes import Array, Grid
from kirchinv.core.frame import Frame
from kirchinv.core.gridded import GriddedProperty
from kirchinv.core.velocity import Velocity
from kirchinv.rays import tracer
from kirchinv.rays.medium import Medium, build_medium
from kirchinv.rays.paths import trace_paths
from kirchinv.velocity.depth.structure import INSIDE_LAST_CELL

_LONGEST_STEP = 0.5  # wavelengths: a longer chord would stray from the ray
_SHORTEST_STEP = 0.25  # wavelengths: a sensitivity needs no finer rays
_LONGEST_RAY = 3.0  # times the depth that it starts from
_SNELL_ITERATIONS = 4  # in anisotropic rock; in isotropic rock the first guess is exact
_RAY_STEPS_AT_ONCE = 2**16  # fewer than the usual batch of samples, since each step holds all the fields of two rays


class Reflections(NamedTuple):
    """One for each event and angle, in the user's units."""

    points: Array  # (n, 3)
    normals: Array  # (n, 3), downwards
    degrees: Array  # half the opening angle
    azimuths: Array  # of the plane of incidence, in degrees from x


class Sensitivity(NamedTuple):
    """`rows` give the change of each reflection's depth.

    Their columns are the nodes' changes of ln(slowness) and then, if it is asked for, those of epsilon.
    """

    rows: sparse.csr_array
    ends: Array  # (n, 2, 3): where the two rays land
    landed: Array  # (n,): whether both do
    times: Array  # (n,): along both, in seconds


@inline
def _index_on_chord(start: float, end: float, fraction: float, node_count: int) -> float:
    """The fractional index at a `fraction` of a chord, kept within the grid."""
    return max(min(start + fraction * (end - start), node_count - INSIDE_LAST_CELL), 0.0)


@kernel
def _spread_to_nodes(
    cells: Array,
    amounts: Array,
    pieces: int,
    shape: tuple[int, int, int],
    entry_of: Array,
    out: tuple[Array, Array, Array],
) -> int:
    """Fill the CSR arrays `out` with a row for each pair of rays, and return the number of entries.

    `cells` (rays, samples, 3) are fractional indices of y, x and z, and `amounts` (rays, samples - 1) lie on the chords
    between them. Each chord is cut into `pieces`, whose amounts are shared linearly among the nodes around their
    middles. `entry_of` must start as -1 for every node; it remembers each node's latest entry, so that a row has one
    entry for a node.
    """
    starts, columns, values = out
    count = 0
    for ray in range(len(cells)):
        row = ray // 2
        if ray % 2 == 0:
            starts[row] = count
        for chord in range(amounts.shape[1]):
            amount = amounts[ray, chord] / pieces
            if amount == 0:
                continue
            for piece in range(pieces):
                fraction = (piece + 0.5) / pieces
                y = _index_on_chord(cells[ray, chord, 0], cells[ray, chord + 1, 0], fraction, shape[0])
                x = _index_on_chord(cells[ray, chord, 1], cells[ray, chord + 1, 1], fraction, shape[1])
                z = _index_on_chord(cells[ray, chord, 2], cells[ray, chord + 1, 2], fraction, shape[2])
                for corner in range(8 if shape[0] > 1 else 4):
                    iy = int(y) + corner // 4
                    ix = int(x) + corner // 2 % 2
                    iz = int(z) + corner % 2
                    share = (1 - abs(y - iy)) * (1 - abs(x - ix)) * (1 - abs(z - iz))
                    node = (iy * shape[1] + ix) * shape[2] + iz
                    if share > 0:
                        if entry_of[node] < starts[row]:  # the node is new to this row
                            entry_of[node] = count
                            columns[count] = node
                            values[count] = 0.0
                            count += 1
                        values[entry_of[node]] += share * amount
    starts[len(cells) // 2] = count
    return count


@dataclass(frozen=True)
class SpecularRays:
    """Rays end on `surfaces`, the depths of the sources and of the receivers on the (y, x) nodes of `grid`."""

    velocity: Velocity
    frame: Frame
    grid: Grid
    surfaces: tuple[GriddedProperty, GriddedProperty]
    with_epsilon: bool = False

    @functools.cached_property
    def _medium(self) -> Medium:
        medium = build_medium(self.velocity, self.frame)
        return medium._replace(step=min(max(medium.step, _SHORTEST_STEP), _LONGEST_STEP))

    def sensitivity(self, picks: Reflections) -> Sensitivity:
        """Trace each reflection's rays to the source and the receiver, and integrate along them.

        A change dT of the time along both rays moves an event by dz = -dT / g_z, where g is the sum of their
        slownesses at it. For m = ln(slowness), dT = Int dm dT. For epsilon, with the terms of rays/anisotropy.py,

            dT = -Int d(epsilon) b u (1 - b w) / (1 - c u w) dT
        """
        medium = self._medium
        takeoffs, g_z = self._takeoffs(picks)
        origins = self.frame.points(picks.points)

        # Rays that are traced together should be about equally long.
        by_depth = np.argsort(picks.points[:, 2], kind="stable")

        def trace_batch(batch: slice) -> Sensitivity:
            members = by_depth[batch]
            return self._traced(medium, origins[members], takeoffs[members], g_z[members])

        batch_size = _RAY_STEPS_AT_ONCE // self._step_count(medium, origins)
        batches = thread_map(trace_batch, spans(len(by_depth), batch_size))
        rows, ends, landed, times = zip(*batches, strict=True)
        unsort = np.argsort(by_depth)
        return Sensitivity(
            rows=sparse.vstack(rows, format="csr")[unsort],
            ends=np.concatenate(ends)[unsort],
            landed=np.concatenate(landed)[unsort],
            times=np.concatenate(times)[unsort],
        )

    @property
    def _top(self) -> float:
        """The least depth of both surfaces, in the Frame."""
        depth = min(float(surface.values.min()) for surface in self.surfaces)
        return (depth - self.frame.origin[2]) / self.frame.length

    def _step_count(self, medium: Medium, origins: Array) -> int:
        depth = max(origins[:, 2].max() - self._top, 0)
        return int(_LONGEST_RAY * depth / medium.step) + 4

    def _traced(self, medium: Medium, origins: Array, takeoffs: Array, g_z: Array) -> Sensitivity:
        """For one batch of reflections. Even rays go to the sources, and odd rays to the receivers."""
        frame = self.frame
        fields = tracer.FIELDS if self.with_epsilon else tracer.P
        starts = np.repeat(origins, 2, axis=0)
        step_count = self._step_count(medium, origins)
        paths = trace_paths(medium, starts, takeoffs.reshape(-1, 3), step_count, self._top, fields=fields)
        positions = paths.positions * frame.length + frame.origin

        source_heights = _heights_above(self.surfaces[0], positions[::2])
        receiver_heights = _heights_above(self.surfaces[1], positions[1::2])
        heights = np.stack([source_heights, receiver_heights], axis=1).reshape(len(positions), -1)
        last_step, ray_landed = paths.crossing(heights)
        landed = ray_landed[::2] & ray_landed[1::2]
        last_samples = paths.at(last_step)

        share_below_surface = np.clip(last_step[:, None] - np.arange(positions.shape[1] - 1), 0, 1)
        depth_changes = np.diff(paths.samples[..., tracer.T]) * share_below_surface
        depth_per_time = np.where(landed, -frame.time, 0.0) / g_z
        depth_changes *= np.repeat(depth_per_time, 2)[:, None]
        blocks = [self._rows(positions, depth_changes)]
        if self.with_epsilon:
            blocks.append(self._rows(positions, -depth_changes * _epsilon_factors(paths.samples)[:, :-1]))

        ends = (last_samples[:, :3] * frame.length + frame.origin).reshape(-1, 2, 3)
        times = last_samples[:, tracer.T].reshape(-1, 2).sum(axis=1) * frame.time
        rows = sparse.hstack(blocks, format="csr") if self.with_epsilon else blocks[0]
        return Sensitivity(rows, ends, landed, times)

    def _rows(self, positions: Array, amounts: Array) -> sparse.csr_array:
        """A row for each pair of rays, from their positions (rays, samples, 3) and the amounts on the chords between.

        Each chord is cut into pieces no longer than a cell, and a piece's amount goes to the nodes around its middle.
        """
        z, x, y = self.grid
        pair_count = len(positions) // 2
        finest_step = min(axis.d for axis in self.grid if axis.n > 1)
        pieces = math.ceil(_LONGEST_STEP * self.frame.length / finest_step)
        cells = np.empty(positions.shape, np.float32)
        for dimension, (axis, component) in enumerate([(y, 1), (x, 0), (z, 2)]):
            cells[..., dimension] = axis.index(positions[..., component])
        cells[~np.isfinite(cells)] = 0
        amounts = np.where(np.isfinite(amounts), amounts, 0).astype(np.float32, order="C")

        node_count = y.n * x.n * z.n
        most_entries = np.count_nonzero(amounts) * pieces * (8 if y.n > 1 else 4)
        starts = np.empty(pair_count + 1, np.int32)
        columns = np.empty(most_entries, np.int32)
        values = np.empty(most_entries, np.float32)
        entry_of = np.full(node_count, -1, np.int32)
        count = _spread_to_nodes(cells, amounts, pieces, (y.n, x.n, z.n), entry_of, (starts, columns, values))
        return sparse.csr_array((values[:count].copy(), columns[:count].copy(), starts), (pair_count, node_count))

    def _takeoffs(self, picks: Reflections) -> tuple[Array, Array]:
        """The directions (n, 2, 3) of the slownesses that leave for the source and the receiver, and g_z."""
        normals = picks.normals
        azimuths = np.radians(picks.azimuths)
        # The horizontal direction of the azimuth, turned into the reflector as the vertical is turned into its normal.
        tangents = np.column_stack([np.cos(azimuths), np.sin(azimuths), np.zeros_like(azimuths)])
        tilt = (tangents * normals).sum(axis=1, keepdims=True) / (1 + normals[:, 2:])
        tangents -= tilt * (normals + np.array([0, 0, 1]))

        # Snell's law: both rays are turned until their slownesses along the reflector cancel.
        half_openings = np.radians(picks.degrees)[:, None] * (-1, 1)
        turn = np.zeros((len(normals), 1))
        for _ in range(_SNELL_ITERATIONS if self.velocity.anisotropy else 1):
            sines = np.sin(half_openings + turn)
            cosines = np.cos(half_openings + turn)
            directions = tangents[:, None] * sines[..., None] - normals[:, None] * cosines[..., None]
            slowness = self._phase_slowness(picks.points, directions)
            normal_slowness = (slowness * cosines).sum(axis=1, keepdims=True)
            tangent_slowness = (slowness * sines).sum(axis=1, keepdims=True)
            turn = turn - tangent_slowness / normal_slowness
        return directions, normal_slowness[:, 0] * normals[:, 2]

    def _phase_slowness(self, points: Array, directions: Array) -> Array:
        """|p| (n, 2) for unit directions (n, 2, 3), where w is the squared cosine to the symmetry axis.

        This is rays.anisotropy.phase_slowness in Thomsen's parameters. That one takes only compiled vectors.
        """
        axial_slowness = 1 / self.velocity.at(points)[:, None]
        if not self.velocity.anisotropy:
            return axial_slowness * np.ones(2)
        epsilon, delta, *axis = (parameter.at(points)[:, None] for parameter in self.velocity.anisotropy)
        squared_length = sum(component**2 for component in axis)
        w = (directions * np.stack(axis, axis=2)).sum(axis=2) ** 2 / squared_length
        elliptic = 1 + 2 * epsilon * (1 - w)
        root = np.sqrt(elliptic**2 - 8 * (epsilon - delta) * w * (1 - w))
        return axial_slowness * np.sqrt(2 / (elliptic + root))


def _heights_above(surface: GriddedProperty, positions: Array) -> Array:
    """Of positions (rays, samples, 3). They are negative below the surface."""
    if surface.is_constant:
        depths = np.full(positions.shape[:2], surface.values.item(0))
    else:
        depths = surface.at(positions.reshape(-1, 3)).reshape(positions.shape[:2])
    return depths - positions[..., 2]


def _epsilon_factors(samples: Array) -> Array:
    """b u (1 - b w) / (1 - c u w) of rays/anisotropy.py, at each of the samples (rays, steps, fields)."""
    p = samples[..., tracer.P : tracer.P + 3]
    b = samples[..., tracer.ROCK + 1]
    c = samples[..., tracer.ROCK + 2]
    symmetry_axis = samples[..., tracer.ROCK + 3 : tracer.ROCK + 6]
    w = (p * symmetry_axis).sum(axis=2) ** 2
    u = (p * p).sum(axis=2) - w
    return b * u * (1 - b * w) / (1 - c * u * w)
