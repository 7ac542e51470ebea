"""Time migration of common-offset sections in a constant velocity, and their partial stacks.

Sections are held as time slices: the low-passed copies of an AntialiasBank as rows, and the midpoints as columns, with
WIDTH zeros on either side. All midpoints then share one set of rows and weights. Units are those of a Frame.
"""

from __future__ import annotations

import math

import numpy as np

from kirchinv.acquisition.sorting import ramp
from kirchinv.compute.jit import kernel
from kirchinv.compute.simd import LANES, load, peek, splat, store
from kirchinv.compute.threads import aligned_zeros
from kirchinv.core.axes import Array
from kirchinv.parameters.velocity import ScanOptions
from kirchinv.signals.antialias_bank import LAST, RATE, START, TOP, AntialiasBank
from kirchinv.signals.spectra import inversion_filter
from kirchinv.time_migration import curve_stack
from kirchinv.time_migration.curve_stack import WIDTH, Curves, add_interpolated, padded_width
from kirchinv.velocity.time.scan_plan import ScanPlan

_EARLIEST = 1e-3  # periods: keeps the weights finite at time zero
_STEEPEST_SINE = 0.999  # keeps the weights finite at vertical dip
_TANGENTS = 8192  # of dip, for which the weight is tabulated: its error is then below 0.1 %
_COLUMNS_AT_ONCE = 4 * WIDTH  # few enough that the rows of one curve are still in the cache for the next


class Migrator:
    """The sum along Fowler's pyramid (3.7), with the weight  cos(dip) s dx / sqrt(t)  and a taper in dip."""

    def __init__(self, plan: ScanPlan, options: ScanOptions) -> None:
        self._x = plan.x
        self._least_slowness = plan.slowness.o
        self._steepest = math.radians(options.dipmax)
        self._taus = np.maximum(plan.tau.values, _EARLIEST)
        top = plan.top_frequency
        unaliased = 0.25 / (plan.slowness.last * plan.x.d)  # the frequency below which no slope is aliased
        self.bank = AntialiasBank.plan(plan.time, top, unaliased, lambda f: inversion_filter(f, 2.5))
        self._bank_for_stacks = self.bank.interpolated_twice()
        self._backward_bank = AntialiasBank.plan(plan.tau, top, unaliased, lambda f: inversion_filter(f, 2.5).conj())
        self._levels = self.bank.levels
        dips = np.arctan(np.linspace(0, math.tan(self._steepest), _TANGENTS))
        self._dip_weights = self._tapered_step(dips) * np.cos(dips)

    def reach(self, offset: float) -> int:
        """The columns to either side from which an image may draw: where the last isochron has the steepest dip."""
        latest = self.bank.start + self.bank.size * self.bank.time.d
        half_axis = latest / (2 * self._least_slowness)
        depth = math.sqrt(max(half_axis**2 - (offset / 2) ** 2, 0))
        distance = half_axis**2 / math.hypot(half_axis, depth / math.tan(self._steepest))
        return min(int(distance / self._x.d) + 1, self._x.n)

    def zero_offset_reach(self) -> int:
        """The same for `unmigrated`."""
        distance = self._taus[-1] * math.sin(self._steepest) / (2 * self._least_slowness)
        return min(int(distance / self._x.d) + 1, self._x.n)

    def blank_slices(self, sections: int, columns: int) -> Array:
        """(sections, rows, padded columns). Rows are an odd number of cache lines long, so that they do not collide."""
        return aligned_zeros(sections, self.bank.length, padded_width(columns) + 2 * WIDTH + LANES)

    def fill(self, slices: Array, index: int, section: Array) -> None:
        """Put a section (columns, time) in `slices[index]`."""
        bank = self._bank_for_stacks if len(slices) > 1 else self.bank
        for first in range(0, len(section), WIDTH):  # a few at a time, so that they are transposed within the cache
            traces = section[first : first + WIDTH]
            copies = np.empty((len(traces), 1, bank.length), np.float32)
            bank.forward(traces, copies)
            slices[index, :, WIDTH + first : WIDTH + first + len(traces)] = copies[:, 0].T

    def partial_stack(self, slices: Array, added_squares: Array, earliest: float) -> Array:
        """The sum (rows, padded columns) of sections that are read at  sqrt(t^2 + added_squares),  for t > earliest."""
        if len(slices) == 1:
            return slices[0]
        stack = aligned_zeros(*slices.shape[1:], cleared=False)
        _stack_with_moveout(slices, added_squares, self._levels, self.bank.start, earliest, stack)
        return stack

    def image(self, slices: Array, slowness: float, offset: float, first_sample: int, columns: slice) -> Array:
        """(tau from `first_sample`, `columns`): the image of one section's slices, among whose columns these count."""
        taus = self._taus[first_sample:]
        shape = len(taus), self.reach(offset) + 1
        curves = Curves(np.empty(shape, np.int32), np.empty((*shape, 2), np.float32), np.empty(len(taus), np.int64))
        _fill_curves(
            taus,
            slowness,
            offset / 2,
            self._x.d,
            self._levels,
            self.bank.start,
            self._dip_weights,
            math.tan(self._steepest),
            curves,
        )
        count = columns.stop - columns.start
        image = aligned_zeros(len(taus), padded_width(count), cleared=False)
        _sum_along(slices, curves, columns.start, image)
        return image[:, :count]

    def unmigrated(self, image: Array, slowness: float) -> Array:
        """The zero-offset section (time, columns) that an image (tau, columns) would give."""
        times = self._taus[:, None].astype(np.float32)
        lateral_times = (slowness * self._x.d * np.arange(self.zero_offset_reach() + 1)).astype(np.float32)
        sine = np.minimum(2 * lateral_times / times, _STEEPEST_SINE)
        cosine = np.sqrt(1 - sine**2)
        weights = self._tapered_step(np.arcsin(sine)) * slowness / np.sqrt(times) / cosine
        time_per_trace = 2 * slowness * self._x.d * sine / cosine
        curves = curve_stack.curves(self._backward_bank, times * cosine, weights, time_per_trace)
        return curve_stack.stacked(self._backward_bank, image.T, curves).T

    def _tapered_step(self, dip: Array) -> Array:
        """The step in x, tapered to zero over the last third of the dips."""
        return ramp(self._steepest - dip, self._steepest / 3) * self._x.d


@kernel
def _stack_with_moveout(
    slices: Array, added_squares: Array, levels: Array, start: float, earliest: float, stack: Array
) -> None:
    """The loop of `Migrator.partial_stack`. `levels` and `start` are those of the bank."""
    section_count, row_count, row_length = slices.shape
    for level in range(len(levels)):
        first_row = int(levels[level, START])
        rate = levels[level, RATE]
        last = int(levels[level, LAST])
        for row in range(last + 2):
            target = (first_row + row) * row_length
            for column in range(0, row_length, LANES):
                store(stack, target + column, splat(0.0))
            time = start + row / rate
            if time + 1 / rate < earliest:
                continue
            for section in range(section_count):
                recorded = math.copysign(math.sqrt(max(time * time + added_squares[section], 0.0)), time)
                index = (recorded - start) * rate
                if index < 0 or index >= last:
                    continue
                whole = int(index)
                weight = splat(whole + 1 - index)
                next_weight = splat(index - whole)
                source = (section * row_count + first_row + whole) * row_length
                for column in range(WIDTH, row_length - WIDTH, LANES):
                    total = load(stack, target + column) + weight * load(slices, source + column)
                    store(stack, target + column, total + next_weight * load(slices, source + row_length + column))


@kernel
def _fill_curves(
    taus: Array,
    slowness: float,
    half_offset: float,
    step: float,
    levels: Array,
    start: float,
    dip_weights: Array,
    steepest_tangent: float,
    curves: Curves,
) -> None:
    """The rows and weights of the pyramid for each of `taus`, out to the steepest dip or the end of the record."""
    rows, weights, counts = curves
    for sample in range(len(taus)):
        vertical_time = taus[sample] / 2
        level = 0
        count = 0
        for distance in range(rows.shape[1]):
            to_source = slowness * (distance * step - half_offset)
            to_receiver = slowness * (distance * step + half_offset)
            source_time = math.sqrt(vertical_time * vertical_time + to_source * to_source)
            receiver_time = math.sqrt(vertical_time * vertical_time + to_receiver * to_receiver)
            time = source_time + receiver_time

            # The sum of the two legs' unit vectors is normal to the reflector. Here it is scaled by both times.
            lateral = abs(to_source * receiver_time + to_receiver * source_time)
            dip_tangent = lateral / (vertical_time * time)
            if dip_tangent >= steepest_tangent:
                break
            # A moveout of half a period from trace to trace is the onset of aliasing.
            time_per_trace = slowness * step * lateral / (source_time * receiver_time)
            while level + 1 < len(levels) and time_per_trace * levels[level + 1, TOP] >= 0.5:
                level += 1
            index = max((time - start) * levels[level, RATE], 0.0)
            if index >= levels[level, LAST]:
                break

            dip_weight = dip_weights[int(dip_tangent / steepest_tangent * (_TANGENTS - 1) + 0.5)]
            weight = dip_weight * slowness / math.sqrt(time)
            if distance == 0:
                weight /= 2  # the apex is read from both sides
            whole = int(index)
            rows[sample, distance] = int(levels[level, START]) + whole
            weights[sample, distance, 0] = weight * (whole + 1 - index)
            weights[sample, distance, 1] = weight * (index - whole)
            count += 1
        counts[sample] = count


@kernel
def _sum_along(slices: Array, curves: Curves, first_column: int, image: Array) -> None:
    """image (tau, padded columns) = the sums along the curves, for the slices' columns from `first_column` on."""
    row_length = slices.shape[1]
    distance_count = curves.rows.shape[1]
    for band in range(0, image.shape[1], _COLUMNS_AT_ONCE):
        for sample in range(len(image)):
            for column in range(band, min(band + _COLUMNS_AT_ONCE, image.shape[1]), WIDTH):
                # From these distances on, the WIDTH columns would leave the row, and hold only zeros before that.
                apex = WIDTH + first_column + column
                left_reach = apex
                right_reach = row_length - WIDTH - apex
                left = right = splat(0.0), splat(0.0)
                for distance in range(min(curves.counts[sample], max(left_reach, right_reach))):
                    tap = sample * distance_count + distance
                    centre = peek(curves.rows, tap) * row_length + apex
                    weight = splat(peek(curves.weights, 2 * tap))
                    next_weight = splat(peek(curves.weights, 2 * tap + 1))
                    if distance < left_reach:
                        left = add_interpolated(left, slices, centre - distance, weight, next_weight)
                    if distance < right_reach:
                        right = add_interpolated(right, slices, centre + distance, weight, next_weight)
                at = sample * image.shape[1] + column
                store(image, at, left[0] + right[0])
                store(image, at + LANES, left[1] + right[1])
