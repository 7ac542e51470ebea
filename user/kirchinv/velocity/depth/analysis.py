"""From a model to the equations of depth tomography: migrate, pick the moveout, and trace the picks' rays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import LinearOperator
from scipy.spatial import KDTree

from kirchinv.acquisition.stations import SmoothSurface
from kirchinv.compute.threads import spans
from kirchinv.core.axes import Array, Axis, Grid
from kirchinv.core.errors import InputError, require
from kirchinv.core.frame import Frame
from kirchinv.core.gridded import GriddedProperty
from kirchinv.core.numerics import NOT_ZERO
from kirchinv.core.velocity import Velocity, as_property
from kirchinv.problem.preparation import ImagingProblem
from kirchinv.rays.medium import smooth_enough
from kirchinv.velocity.depth.gathers import ANGLE_STEP, GatherMaker, resampled
from kirchinv.velocity.depth.moveout import NO_EVENTS, Moveout, events, flatness, image_wavelength, measure_moveout
from kirchinv.velocity.depth.specular import Reflections, Sensitivity, SpecularRays
from kirchinv.velocity.depth.structure import averaging_along, in_samples
from kirchinv.velocity.depth.update import Equations, RowBlocks

# The picks
_FEWEST_PICKS = 4  # angles of an event
_FEWEST_EVENTS = 20  # for an update
_FAINT = 0.3  # of a strong event's amplitude: fainter events are weighted down
_LEAST_WEIGHT = 0.02  # a pick with less is not worth its rays
_DEEP_PICKS = 1.0, 1.2  # depths over the longest offset, between which the weight of picks falls
_DEEP_WEIGHT = 1e-4  # to this
_FARTHEST = 0.85  # of the longest offset: at one angle, the edges of the Fresnel zone need longer ones
_MOST_PICKS = 60_000  # of `picks_operator`, which has no bound on its memory
_BYTES_PER_CELL = 40  # of the model's depth, for a pick's row. The mean pick takes half that, which leaves a margin
_PICKS_IN_A_BLOCK = 8192  # of the matrix; a thread takes one block at a time
_MOST_BLOCKS = 32  # each one's adjoint is a whole model

# Sampling of the traces. The numbers are prime, so that they do not fall in step with the channels of a shot.
_TRACES_IN_THE_TREE = 200_003
_SPACING_STRIDE = 97


@dataclass(frozen=True)
class Measurement:
    flatness: float
    moveout: Moveout
    equations: Equations
    depths: Array  # of the picks


class Picks(NamedTuple):
    """One entry for each angle of each event."""

    reflections: Reflections
    shifts: Array  # the residual moveout, in the unit of depth
    weights: Array
    event: Array  # the event's number, from 0 with no gaps


class TooFewEvents(InputError):
    """Gathers of this `flatness` give too few picks for an update."""

    def __init__(self, flatness: float) -> None:
        super().__init__(NO_EVENTS)
        self.flatness = flatness


class Analysis:
    """What stays the same from one model to the next: the traces, the grid of the gathers and that of the updates.

    The gathers lie on `problem.grid` and the updates on `grid`. Lengths are in the user's unit. `frame.length` is the
    dominant wavelength.
    """

    def __init__(self, problem: ImagingProblem, maker: GatherMaker, shortest: float, with_epsilon: bool) -> None:
        """For updates of the model on problem.grid, which are smooth over at least the length `shortest`."""
        frame = problem.frame
        is_areal = problem.dim == 3
        self.maker = maker
        self.problem = maker.problem
        self.with_epsilon = with_epsilon
        self.sources = problem.sources * frame.length + frame.origin
        self.receivers = problem.receivers * frame.length + frame.origin
        self.longest_offset = _longest_offset(problem)

        pick_spacing = max(shortest / 1.5, frame.length / 3)
        if is_areal:
            node_spacing = shortest
            pick_spacing *= 1.5
        else:
            node_spacing = shortest / 1.5
        self.every = max(1, round(pick_spacing / maker.spacing))  # one gather in so many is picked
        z, x, y = problem.grid
        self.grid = Grid(resampled(z, shortest / 2), resampled(x, node_spacing), resampled(y, node_spacing))
        self.surfaces = self._surface(self.sources), self._surface(self.receivers)

        # Traces as points (source x, source y, receiver x, receiver y), to look up whether a pair of rays was recorded.
        stride = max(1, len(self.sources) // _TRACES_IN_THE_TREE)
        self.trace_tree = KDTree(np.hstack([self.sources[::stride, :2], self.receivers[::stride, :2]]))
        neighbour = 8 if is_areal else 2
        spacings = self.trace_tree.query(self.trace_tree.data[::_SPACING_STRIDE], [neighbour])[0]
        self.search_radius = max(0.3 * frame.length, 1.2 * float(np.percentile(spacings, 50)))

    def measure(self, velocity: Velocity, range_share: float = 1.0) -> Measurement:
        """Migrate with a model, and pick the gathers for up to `range_share` times the usual range of moveout."""
        grid = self.problem.grid
        velocity = self.maker.for_rays(velocity)
        gathers = self.maker.gathers(velocity)
        degrees = ANGLE_STEP * np.arange(self.maker.angles.na)
        moveout = measure_moveout(gathers, grid, degrees, every=self.every, range_share=range_share)
        gather_flatness = self._flatness(gathers, moveout.wavelength / grid.z.d)

        most_picks = self._most_picks(gathers.nbytes)
        del gathers

        picks = picks_of(moveout, self.maker.azimuths, most_picks)
        if picks.event.max(initial=0) < _FEWEST_EVENTS:
            raise TooFewEvents(gather_flatness)
        # Depths are as uncertain as the wavelet is long, so each equation is divided by that length.
        wavelengths = self._event_wavelengths(picks, velocity, moveout.wavelength)
        rows, kept = self._recorded_rows(picks.reflections, velocity, wavelengths)
        event = picks.event[kept]
        depths = picks.reflections.points[kept, 2]
        weights = self._usable_weights(picks.weights[kept], event, depths)
        if len(np.unique(event[weights > 0])) < _FEWEST_EVENTS:
            raise TooFewEvents(gather_flatness)
        equations = Equations(rows, (picks.shifts / wavelengths)[kept], np.sqrt(weights), event)
        return Measurement(gather_flatness, moveout, equations, depths)

    def flatness(self, velocity: Velocity) -> float:
        """That of `measure`, without the cost of picking."""
        gathers = self.maker.gathers(self.maker.for_rays(velocity))
        return self._flatness(gathers, image_wavelength(gathers))

    def _flatness(self, gathers: Array, wavelength: float) -> float:
        picked = gathers[:: self.every, :: self.every]
        return flatness(picked, ANGLE_STEP, wavelength, self.maker.chance_correlation())

    def along_beds(self, moveout: Moveout, length: float) -> sparse.csr_array:
        """The averaging along the image's dips, themselves smoothed over `length`, on the grid of the updates."""
        widths = [in_samples(length, axis) for axis in moveout.grid[::-1]]
        weight = moveout.structure.planarity**2 * moveout.strength.mean(axis=2)
        # The second term brings the slopes to zero far from any event.
        total_weight = gaussian_filter(weight, widths) + 0.1 * weight.mean() + NOT_ZERO
        slopes = []
        for slope in moveout.structure.slopes:
            smooth_slope = gaussian_filter(slope * weight, widths) / total_weight
            slopes.append(GriddedProperty(smooth_slope, moveout.grid).on(self.grid))
        z, x, y = self.grid
        return averaging_along(np.stack(slopes), (y.d, x.d, z.d))

    def _most_picks(self, gather_bytes: int) -> int:
        """How many picks have room for their rows."""
        options = self.problem.options
        room = options.room(options.survey_bytes + 3 * gather_bytes)
        bytes_per_pick = _BYTES_PER_CELL * self.grid.z.n
        if self.problem.grid.y.n > 1:
            bytes_per_pick *= 2
        if self.with_epsilon:
            bytes_per_pick *= 2
        return room // bytes_per_pick

    def _recorded_rows(self, reflections: Reflections, velocity: Velocity, divisors: Array) -> tuple[RowBlocks, Array]:
        """The sensitivities of the reflections whose rays were recorded, over their `divisors`, and their numbers."""
        rays = SpecularRays(velocity, self.problem.frame, self.grid, self.surfaces, self.with_epsilon)
        blocks = []
        numbers = []
        for cut in spans(len(divisors), max(_PICKS_IN_A_BLOCK, len(divisors) // _MOST_BLOCKS)):
            some = Reflections(*(values[cut] for values in reflections))
            sensitivity = rays.sensitivity(some)
            recorded = np.flatnonzero(sensitivity.landed & self._is_recorded(some, sensitivity))
            block = sensitivity.rows[recorded]
            block.data /= np.repeat(divisors[cut][recorded].astype(np.float32), np.diff(block.indptr))
            blocks.append(block)
            numbers.append(cut.start + recorded)
        return RowBlocks(tuple(blocks)), np.concatenate(numbers)

    def _usable_weights(self, weights: Array, event: Array, depths: Array) -> Array:
        """The weights of the recorded picks, with zeros for events that are left with too few."""
        # Deeper than the offsets are long, primaries show little moveout, and multiples much.
        relative_depths = (depths - self.receivers[:, 2].mean()) / self.longest_offset
        weights = weights * np.interp(relative_depths, _DEEP_PICKS, (1.0, _DEEP_WEIGHT))
        weights *= self.maker.sharpness(depths) ** 2
        weights[np.bincount(event)[event] < _FEWEST_PICKS] = 0
        return weights

    def _event_wavelengths(self, picks: Picks, velocity: Velocity, typical_wavelength: float) -> Array:
        """For each pick, its event's mean vertical wavelength, which grows with velocity, dip and angle."""
        reflections = picks.reflections
        relative_velocity = velocity.at(reflections.points) / self.problem.frame.speed
        stretch = relative_velocity / reflections.normals[:, 2] / np.cos(np.radians(reflections.degrees))
        event_means = np.bincount(picks.event, stretch * typical_wavelength) / np.bincount(picks.event)
        return event_means[picks.event]

    def _surface(self, stations: Array) -> GriddedProperty:
        """The depth of a smooth surface through stations (n, 3), at the lateral nodes of the updates."""
        _, x, y = self.grid
        y_values = y.values if self.problem.dim == 3 else y.values + stations[0, 1]
        nodes = np.stack(np.meshgrid(x.values, y_values), axis=2).reshape(-1, 2)
        depths = SmoothSurface.through(stations, self.problem.frame.length)(nodes)[:, 2]
        return GriddedProperty(depths.reshape(y.n, x.n, 1), Grid(Axis(1), x, y))

    def _is_recorded(self, reflections: Reflections, sensitivity: Sensitivity) -> Array:
        """Whether the survey has traces over each reflection's Fresnel zone. If its edge cuts that, the event bends."""
        stations = np.nan_to_num(sensitivity.ends[..., :2])
        station_depths = np.nan_to_num(sensitivity.ends[..., 2]).mean(axis=1)
        depths = np.maximum(reflections.points[:, 2] - station_depths, 0)
        fresnel_radius = np.sqrt(self.problem.frame.length * depths / 2) / np.cos(np.radians(reflections.degrees))
        radius = fresnel_radius + self.search_radius / 2
        azimuths = np.radians(reflections.azimuths)
        direction = np.column_stack([np.cos(azimuths), np.sin(azimuths)])

        offsets = np.linalg.norm(stations[:, 1] - stations[:, 0], axis=1)
        is_recorded = offsets < _FARTHEST * self.longest_offset
        for side in -1, 1:
            at_edge = stations + (side * radius[:, None] * direction)[:, None]
            reciprocal = at_edge[:, ::-1]
            is_recorded &= self._has_trace_near(at_edge) | self._has_trace_near(reciprocal)
        return is_recorded & (sensitivity.times < self.problem.survey.time.last)

    def _has_trace_near(self, stations: Array) -> Array:
        """For positions (n, source or receiver, x or y)."""
        distances = self.trace_tree.query(stations.reshape(-1, 4), distance_upper_bound=self.search_radius)[0]
        return np.isfinite(distances)


def picked_depth(problem: ImagingProblem) -> float:
    """How far below the receivers the image has picks that count."""
    z = problem.grid.z
    receiver_depth = problem.frame.origin[2] + problem.frame.length * float(problem.receivers[:, 2].mean())
    return min(max(z.o, z.last) - receiver_depth, _DEEP_PICKS[1] * _longest_offset(problem))


def _longest_offset(problem: ImagingProblem) -> float:
    """But for a few stray traces."""
    offsets = (problem.receivers - problem.sources)[:, :2]
    return problem.frame.length * float(np.percentile(np.hypot(*offsets.T), 99.5))


def picks_of(moveout: Moveout, azimuths: Array, most_picks: int) -> Picks:
    """The usable angles of the events. If there are more than `most_picks`, whole events are dropped at random."""
    indices, shifts = events(moveout)
    weights = _pick_weights(moveout, indices)
    is_used = weights > _LEAST_WEIGHT
    is_used &= (is_used.sum(axis=1) >= _FEWEST_PICKS)[:, None]
    order = np.random.default_rng(0).permutation(len(is_used))
    picks_so_far = np.cumsum(is_used.sum(axis=1)[order])
    is_used[order[picks_so_far > most_picks]] = False

    event, angle = np.nonzero(is_used)
    iy, ix, sector, iz = np.array(indices)[:, event]
    shifts = shifts[is_used].astype(float)
    z, x, y = moveout.grid
    points = np.column_stack([x.values[ix], y.values[iy], z.values[iz] + shifts])
    slope_x, slope_y = moveout.structure.slopes[:, iy, ix, iz]
    normals = np.column_stack([-slope_x, -slope_y, np.ones(len(event))])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    reflections = Reflections(points, normals, moveout.degrees[angle], azimuths[sector])
    renumbered = np.unique(event, return_inverse=True)[1]
    return Picks(reflections, shifts, weights[is_used].astype(float), renumbered)


def _pick_weights(moveout: Moveout, indices: tuple[Array, ...]) -> Array:
    """(events, angle): high for confident picks on strong, planar events at `indices` (y, x, azimuth, z)."""
    iy, ix, sector, iz = indices
    quality = moveout.structure.planarity[iy, ix, iz] * np.minimum(moveout.strength[iy, ix, sector, iz], 1)
    weights = moveout.confidence[iy, ix, sector, :, iz] * quality[:, None]
    if len(weights) == 0:
        return weights
    # In an image of R, what is far fainter than most events is mostly multiples, however well it stacks.
    amplitude = moveout.amplitude[iy, ix, sector, iz]
    loudness = np.minimum(amplitude / (_FAINT * np.percentile(amplitude, 75)), 1)
    return weights * loudness[:, None] ** 4


def picks_operator(moveout: Moveout, azimuths: Array, velocity: Velocity, surface: float) -> LinearOperator:
    """The operator from ln(slowness) to moveout, for stations anywhere at the depth `surface`.

    Its attribute `moveout` holds the picked moveout in the same form, and `picks` their x, y, z, angle and weight.
    """
    picks = picks_of(moveout, azimuths, _MOST_PICKS)
    require(len(picks.event), NO_EVENTS)
    wavelength = 2 * moveout.wavelength  # that of the waves is twice the image's
    level = as_property(surface, "zsurface")
    period = wavelength / float(np.median(velocity.values))
    frame = Frame((moveout.grid.x.o, moveout.grid.y.o, surface), wavelength, period)
    rays = SpecularRays(smooth_enough(velocity, wavelength, None), frame, velocity.grid, (level, level))
    sensitivity = rays.sensitivity(picks.reflections)

    weights = np.where(sensitivity.landed, picks.weights, 0)
    equations = Equations(RowBlocks((sensitivity.rows.astype(float),)), picks.shifts, weights, picks.event)
    operator: Any = equations.operator(weights)
    operator.moveout = np.sqrt(weights) * equations.centred(picks.shifts, weights)
    operator.picks = np.column_stack([picks.reflections.points, picks.reflections.degrees, weights])
    return operator
