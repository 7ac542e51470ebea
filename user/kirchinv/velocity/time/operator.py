"""Fowler's linear operator G = A B, from interval slowness to migration slowness, time and midpoint."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from kirchinv.compute.threads import spans, thread_map
from kirchinv.core.axes import Array, Axis, Field
from kirchinv.core.errors import require
from kirchinv.core.machine import free_memory, require_memory, thread_count
from kirchinv.core.numerics import DOUBLE_ROUNDING, NOT_ZERO, NOT_ZERO_DOUBLE, SINGLE_ROUNDING
from kirchinv.core.velocity import Velocity
from kirchinv.parameters.velocity import OperatorOptions
from kirchinv.velocity.time.line_integrals import filtered_rows
from kirchinv.velocity.time.pyramid import Pyramid
from kirchinv.velocity.time.reflections import STEEPEST_SINE, Background

_RAYS_AT_ONCE = 2**13  # bounds the memory of their paths
_BATCHES_AT_ONCE = 16  # in the adjoint, where each gives a whole model
_BYTES_PER_ENTRY = 12  # of a sparse matrix: a value and its column
_FEWEST_RAYS = 13  # of a point: so many are traced to find its offsets
_BYTES_PER_POINT = 112  # of the output: its coordinates, and its three values in several orders
_BYTES_PER_NODE = 32 + 8 * _BATCHES_AT_ONCE  # of the model
_FARTHEST = 100  # times the size of the model, for offsets and output points
_DIFFRACTOR_DIPS = 25  # reflectors that stand for a diffractor
_FAINT_DIP = 1e-3  # of a spectrum: dips with a smaller share are left out
_FEWEST_TRACES = 3  # to fit a pyramid's three parameters
_AIMING_STEPS = 6  # to find the normal ray that ends at a given dip
_AIMING_GAIN = 0.7  # below 1, since a ray's angle grows with depth and a full correction would overshoot


class SlownessOperator(LinearOperator):
    """From a change of interval slowness (x, z) to changes (3, output x, output z or time) of the best-fitting pyramid.

    These shapes are numpy's. The pyramid is a diffractor's time over midpoint and offset (see pyramid.py). It has a
    migration slowness s, a migrated time tau and a midpoint y. dm is the change of slowness, and l the length of a ray.

        (ds, dtau, dy) = A B dm,    B dm = Int dm dl along both legs,
        A = the weighted generalised inverse of dt/d(s, tau, y)

    Each output sample describes one reflection point. With map "depth" those are the output grid; with "time" they are
    where its image rays end, and with "dmo" where its normal rays do.
    Reference: Fowler, chapter 3, equations 3.3-3.10 and 3.42.
    """

    def __init__(
        self, background: Velocity, model: tuple[Axis, Axis], output: tuple[Axis, Axis], options: OperatorOptions
    ) -> None:
        """In RSF's order, `model` is the axes (z, x), and `output` is (z or time, x)."""
        require(
            all(axis.n > 1 and axis.d > 0 for axis in model),
            "the model needs at least two samples along z and x, with positive steps",
        )
        require(background.grid.y.n == 1, "vel must be 2-D")
        self.model = model
        self.output = output
        self.options = options
        z, x = model
        self.background = Background(background, max(z.last, z.d))
        if options.form == "toldi":
            is_flat = not isinstance(options.dip, Field) and options.dip == 0
            require(
                is_flat and background.is_constant and not options.hmin,
                "form=toldi is for flat beds in constant velocity, with hmin=0",
            )

        self._require_near_model()
        point_count = output[0].n * output[1].n
        rays_per_point = options.nh * (_DIFFRACTOR_DIPS if options.form == "diffractor" else 1)
        held_bytes = _BYTES_PER_POINT * point_count + _BYTES_PER_NODE * z.n * x.n
        ray_bytes = self.background.ray_bytes(self._deepest())
        point_bytes = ray_bytes * max(rays_per_point, _FEWEST_RAYS)
        batch_size = max(1, min(_RAYS_AT_ONCE // rays_per_point, (free_memory() - held_bytes) // (2 * point_bytes)))
        batch_bytes = batch_size * point_bytes
        require_memory(held_bytes + batch_bytes, f"the operator for {point_count} points of nh={options.nh} offsets")
        # Half of what is left goes to the threads, and a quarter to the rows that are kept.
        spare_bytes = max(free_memory() - held_bytes - batch_bytes, 0)
        self._threads = min(1 + spare_bytes // (2 * batch_bytes), thread_count())
        self._cache_room = spare_bytes // 4

        # The coordinates of all output points. The vertical one is a depth or a time, as options.map says.
        vertical, lateral = np.meshgrid(output[0].values, output[1].values)
        self.vertical = vertical.ravel()
        self.lateral = lateral.ravel()
        self._batches = spans(vertical.size, batch_size)
        self._cached_rows: dict[int, sparse.csr_array] = {}
        super().__init__(np.float64, (3 * vertical.size, z.n * x.n))

    def _deepest(self) -> float:
        """The greatest depth that an output point may have."""
        last = max(self.output[0].o, self.output[0].last)
        return last if self.options.map == "depth" else last * float(self.background.velocity.values.max()) / 2

    def _require_near_model(self) -> None:
        """Refuse rays so long that they would lie nearly all outside the model."""
        z, x = self.model
        midpoints = self.output[1]
        reach = _FARTHEST * max(z.last, z.last - z.o, x.last - x.o)
        require(self.options.hmax <= reach, f"hmax={self.options.hmax:g} is far longer than the model; check its unit")
        require(self._deepest() <= reach, "ot=, dt= and nt= reach far below the model; check their unit")
        farthest = max(abs(midpoints.o - x.o), abs(midpoints.last - x.o))
        require(farthest <= reach, "oy=, dy= and ny= reach far beyond the model; check their unit")

    @property
    def output_axes(self) -> tuple[Axis, ...]:
        return *self.output, Axis(3, 0, 1, "Slowness, time, midpoint")

    def _matvec(self, model: Array) -> Array:
        parts = thread_map(lambda batch: self._rows(batch) @ model.ravel(), range(len(self._batches)), self._threads)
        return np.concatenate(parts).reshape(-1, 3).T.ravel()

    def _rmatvec(self, changes: Array) -> Array:
        by_point = changes.reshape(3, -1).T

        def back_projected(batch: int) -> Array:
            return self._rows(batch).T @ by_point[self._batches[batch]].ravel()

        live_batches = [batch for batch, cut in enumerate(self._batches) if by_point[cut].any()]
        total = np.zeros(self.shape[1])
        for group in spans(len(live_batches), _BATCHES_AT_ONCE):
            total += sum(thread_map(back_projected, live_batches[group], self._threads))
        return total

    def _rows(self, batch: int) -> sparse.csr_array:
        """The three rows of G for each point of a batch. They are kept for the next call while there is room."""
        if batch in self._cached_rows:
            return self._cached_rows[batch]
        cut = self._batches[batch]
        rows = sparse.csr_array((3 * (cut.stop - cut.start), self.shape[1]))
        for dips, shares in self._dips(cut):
            x, z = self._reflection_points(cut, dips)
            if self.options.form == "toldi":
                rows = rows + self._toldi_rows(x, z)
            else:
                rows = rows + self._traced_rows(x, z, dips, shares)
        size = _BYTES_PER_ENTRY * rows.nnz
        if size < self._cache_room:
            self._cached_rows[batch] = rows
            self._cache_room -= size
        return rows

    def _dips(self, cut: slice) -> list[tuple[Array, Array]]:
        """Pairs of a dip in radians and its weight, both (points,).

        dip= is a number, a field (z, x), or a spectrum of weights (z, dip, x), which alone gives more than one pair.
        A label with the word "slope" means dt/dx, and not degrees.
        """
        given = self.options.dip
        ones = np.ones(cut.stop - cut.start)
        if not isinstance(given, Field):
            return [(math.radians(given) * ones, ones)]

        is_spectrum = given.axis(2).label.lower().startswith(("dip", "slope"))
        axis_count = 3 if is_spectrum else 2
        iz = _nearest_samples(given.axis(1), self.vertical[cut])
        ix = _nearest_samples(given.axis(axis_count), self.lateral[cut])
        values = given.with_rank(axis_count, "dip")[ix, ..., iz]
        label = given.axis(2).label if is_spectrum else given.keys.get("label", "")
        to_radians = self._slope_converter(cut) if "slope" in label.lower() else np.radians
        if not is_spectrum:
            return [(to_radians(values), ones)]

        shares = values / np.maximum(values.sum(axis=1, keepdims=True), NOT_ZERO)
        return [
            (to_radians(dip * ones), share)
            for dip, share in zip(given.axis(2).values, shares.T, strict=True)
            if share.max() > _FAINT_DIP
        ]

    def _slope_converter(self, cut: slice) -> Callable[[Array], Array]:
        """A function from the slopes dt/dx of a time image at these points to dips in radians."""
        require(self.options.map != "depth", "dip= holds the slopes of a time image, so it needs map=time or dmo")
        times, _, rms = self.background.velocity.vertical_profile(0.0, max(self.vertical.max(), NOT_ZERO))
        half_velocity = np.interp(self.vertical[cut], times, rms) / 2
        if self.options.map == "time":
            return lambda slopes: np.arctan(slopes * half_velocity)
        return lambda slopes: np.arcsin(np.clip(slopes * half_velocity, -STEEPEST_SINE, STEEPEST_SINE))

    def _reflection_points(self, cut: slice, dips: Array) -> tuple[Array, Array]:
        """x and z of the reflectors that the output points belong to."""
        midpoints = self.lateral[cut]
        if self.options.map == "depth":
            return midpoints, self.vertical[cut]
        times = np.maximum(self.vertical[cut], 0)
        surface_slowness = self.background.slowness(midpoints, np.zeros_like(midpoints))
        # An image ray leaves the surface vertically. A normal ray is aimed so that it ends at right angles to the dip.
        takeoff = dips if self.options.map == "dmo" else np.zeros_like(dips)
        for _ in range(_AIMING_STEPS if takeoff.any() else 1):
            two_way_slopes = 2 * surface_slowness * np.sin(takeoff)
            x, z, reached_dips = self.background.descend(midpoints, times, two_way_slopes)
            takeoff = takeoff + np.where(times > 0, _AIMING_GAIN * (dips - reached_dips), 0)
        return x, z

    def _traced_rows(self, x: Array, z: Array, dips: Array, shares: Array) -> sparse.csr_array:
        """The rows of G from the rays of each point's gather, scaled by `shares`."""
        options = self.options
        point_count = len(x)
        if options.form == "diffractor":
            rank = 3
            fan = np.radians(np.linspace(-options.dipmax, options.dipmax, _DIFFRACTOR_DIPS))
            point_dips = np.tile(fan, (point_count, 1))
        else:
            rank = 2  # a plane reflector is unchanged if the pyramid slides along it, so one parameter stays free
            point_dips = dips[:, None]
        dip_count = point_dips.shape[1]
        offsets = options.hmin + (np.arange(options.nh) + 0.5) * (options.hmax - options.hmin) / options.nh
        wanted = np.tile(offsets / 2, (point_dips.size, 1))
        rays = self.background.reflections(np.repeat(x, dip_count), np.repeat(z, dip_count), point_dips.ravel(), wanted)

        # The traces of all dips of a point form one gather.
        midpoints = rays.midpoints.reshape(point_count, -1)
        half_offsets = rays.half_offsets.reshape(point_count, -1)
        times = rays.times.reshape(point_count, -1)
        exists = rays.exists.reshape(point_count, -1)
        paths = rays.paths.reshape(point_count, -1, *rays.paths.shape[2:])
        is_used = exists & (exists.sum(axis=1, keepdims=True) >= _FEWEST_TRACES)

        pyramid = self._straight_ray_pyramid(x, z, midpoints, half_offsets, times, is_used)
        weights = pyramid.weights(options.weight, midpoints, half_offsets) * is_used
        if not self.background.velocity.is_constant:
            pyramid = pyramid.fitted(midpoints, half_offsets, times, weights, rank)
        # gauge= says which of the pyramids that fit equally well is taken.
        inverse = pyramid.inverse(midpoints, half_offsets, weights, rank, hold_midpoint=options.gauge == "midpoint")
        return filtered_rows(paths, inverse * shares[:, None, None], *self.model)

    def _straight_ray_pyramid(
        self, x: Array, z: Array, midpoints: Array, half_offsets: Array, times: Array, is_used: Array
    ) -> Pyramid:
        """A first pyramid, whose slowness is total time over total straight length. Exact in constant velocity."""
        depth = np.maximum(z, SINGLE_ROUNDING * self.model[0].d)[:, None]
        source_lengths = np.hypot(depth, midpoints - half_offsets - x[:, None])
        receiver_lengths = np.hypot(depth, midpoints + half_offsets - x[:, None])
        total_length = np.where(is_used, source_lengths + receiver_lengths, 0).sum(axis=1)
        total_time = np.where(is_used, times, 0).sum(axis=1)
        mean_slowness = total_time / np.maximum(total_length, NOT_ZERO_DOUBLE)
        slowness = np.where(is_used.any(axis=1), mean_slowness, self.background.slowness(x, z))[:, None]
        return Pyramid(slowness, 2 * slowness * depth, x[:, None])

    def _toldi_rows(self, x: Array, z: Array) -> sparse.csr_array:
        """Toldi's closed form for flat beds in constant velocity (Fowler, equations 3.79 and 3.82).

        The polynomials below are its integrals over e. Sampling it would fail at the reflector, where the fan closes.
        e runs from -1 to 1 across the fan of rays at each depth, and k = (L / 2 z)^2 for a cable of length L.
        """
        z_axis, x_axis = self.model
        cable = self.options.hmax
        cell_edges = x_axis.o + x_axis.d * (np.arange(x_axis.n + 1)[:, None] - 0.5)
        rows = []
        for point_x, point_z in zip(x, np.maximum(z, DOUBLE_ROUNDING * z_axis.d), strict=True):
            tops = np.clip(z_axis.values - z_axis.d / 2, 0, point_z)
            bottoms = np.clip(z_axis.values + z_axis.d / 2, 0, point_z)
            fan_widths = np.maximum(cable * (1 - (tops + bottoms) / (2 * point_z)), NOT_ZERO_DOUBLE)
            e = np.clip(2 * (cell_edges - point_x) / fan_widths, -1, 1)
            k = (cable / (2 * point_z)) ** 2
            slowness_integral = 7.5 * point_z / cable**2 * (e**3 - e + k * (0.6 * e**5 - e**3 / 3))
            time_integral = 0.75 * (3 * e - 5 * e**3 / 3 + k * (e**3 - e**5))
            integrals = [slowness_integral, time_integral, np.zeros_like(e)]  # the midpoint does not move
            cell_values = np.diff(integrals, axis=1) * (bottoms - tops)
            rows.append(sparse.csr_array(cell_values.reshape(3, -1)))
        return sparse.vstack(rows, format="csr")


def _nearest_samples(axis: Axis, positions: Array) -> Array:
    return np.clip(axis.index(positions).round(), 0, axis.n - 1).astype(int)
