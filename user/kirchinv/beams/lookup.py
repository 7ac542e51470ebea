"""Reading the Gaussian beam of one pair of rays at the points of a tile.

The diffraction's wavefront T(m) at the surface is a sum of Gaussian-windowed plane waves, each tangent to it at a beam
centre L. Against the data, each gives the local slant stack D at that centre's own slope p and time, so that

    Int K u(m, T(m)) dm = Sum_L dL K(L) sqrt(det(omega E / 2 pi)) D(L, p, T(L) - i d E^-1 d / 2),    E = e + i H

for the window exp(-omega e (m - L)^2 / 2), the curvature H = T'', and a point whose own slope differs from p by d. The
infinities of H and of the ray amplitudes in K cancel at a caustic. docs/methods/beams.md derives this.

The rays give H along the surface's tangent plane. Over hills each adds p_z z'', for its vertical slowness p_z at the
station and the curvature z'' of the surface.
"""

import math
from typing import NamedTuple

from kirchinv.compute.gathers import gather2
from kirchinv.compute.jit import implements, inline, kernel, routine
from kirchinv.compute.simd import LANES, Vec, floor, load, peek, splat, store, total, unzipped, vfloor
from kirchinv.compute.vector_math import Complex, Triple, clip, complex_times, minus, plus
from kirchinv.core.axes import Array
from kirchinv.core.numerics import NOT_ZERO
from kirchinv.core.records import Record
from kirchinv.summation.banks import lookup
from kirchinv.summation.banks.pair_filters import PADDING, Filters, clear, filter_stretch, longest, reach
from kirchinv.summation.loop import expansion, pairs
from kirchinv.summation.loop.expansion import BEND, FLUX, SLOPE, field, field_triple
from kirchinv.summation.loop.integrand import Integrand, Terms, Workspace
from kirchinv.summation.loop.kernel import migrate_bank
from kirchinv.summation.loop.pairs import sum_of_both_rays

OMEGA = 2 * math.pi  # the dominant frequency, in a Frame
BLOCK = LANES // 2  # samples that share a flag in BeamBank.loud
WIDTH_RATIO = 3.0  # between the narrownesses of neighbouring windows
LAST_SAMPLE_MARGIN = 1.001  # an index stays this far below a trace's length, so that a next sample exists

_window = Record()  # a row of BeamBank.windows
NARROWNESS = _window.field()  # e
STEP = _window.field()  # between its slownesses
COUNT_X = _window.field()  # of them
COUNT_Y = _window.field()
FIRST_SLOT = _window.field()
WINDOW = _window.size

_shape = Record()  # of the surface at one station of a centre
GRADIENT = _shape.field(2)  # of its depth
CURVATURE = _shape.field(3)  # the second derivatives: xx, xy, yy
HILLSIDE_SLOPE = _shape.field(2)  # of a vertical ray's time along it
SHAPE = _shape.size

_MOST_TAPS = 8.0  # slownesses to either side
# The correction off a beam's axis is a short series, so it is limited.
_MOST_DELAY = 0.25  # periods
_MOST_GROWTH = 0.5  # of the gain's logarithm

Symmetric = tuple[complex, complex, complex]  # xx, xy, yy
Curvature = tuple[float, float, float]  # likewise


class BeamBank(NamedTuple):
    """A centre has a slot for each slowness of each window; they are centred on the slope of vertical rays."""

    samples: Array  # (stacks, times, 2): analytic slant stacks, with room to read on past the last
    stacks: Array  # (centres, slots): the number of each stack, or -1
    loud: Array  # (centres, blocks of time, slots): whether it is there, and worth reading
    windows: Array  # (windows, WINDOW), the widest first
    start: float  # the time of the stacks' first sample
    rate: float  # their samples per unit of time
    spacing: float  # between centres
    filters: Filters
    hills: Array  # (centres, source or receiver, SHAPE); empty if the surfaces are level


class _Beam(NamedTuple):
    at: int  # in work.stretch
    length: int  # 0 if no stack is loud there
    start: float  # the time of its first sample
    inverse: Symmetric  # of E
    centre: int
    hill_bend: Curvature  # the part of H that hills add


class _Taps(NamedTuple):
    """Triangular weights over a window's slownesses along one axis, in units of their step."""

    middle: float
    half_base: float
    first: int
    stop: int
    scale: float  # 1 / the sum of the weights


@inline
def _fresnel_window(beams: BeamBank, work: Workspace, pair: int, velocity: float) -> float:
    """The fractional number of the window that falls to 1/e at the Fresnel radius 1/sqrt(f H_P): e = H_P / pi."""
    if len(beams.windows) == 1:
        return 0.0
    rate = sum_of_both_rays(work, expansion.AT_RATE, pair)
    focus = sum_of_both_rays(work, expansion.AT_FOCUS, pair)
    h_p = rate**2 / (velocity**2 * abs(focus) + NOT_ZERO)
    ratio = max(h_p / (math.pi * beams.windows[0, NARROWNESS]), 1.0)
    return min(math.log(ratio) / math.log(WIDTH_RATIO), len(beams.windows) - 1.0)


@inline
def _taps(slope: float, extent: float, count: float, step: float) -> _Taps:
    """The weights of the slownesses within `extent` of `slope`, which is the range that a centre's cell spans."""
    if count == 1:
        return _Taps(0.0, 1.0, 0, 1, 1.0)
    middle = slope / step + 0.5 * (count - 1)
    half_base = min(max(extent / step, 1.0), _MOST_TAPS)
    first = floor(middle - half_base) + 1
    stop = -floor(-middle - half_base)
    total = 0.0
    for tap in range(first, stop):
        total += half_base - abs(tap - middle)
    return _Taps(middle, half_base, max(first, 0), min(stop, int(count)), 1 / total)


@inline
def _complex_sqrt(z: complex) -> complex:
    modulus = math.sqrt(z.real * z.real + z.imag * z.imag)
    real = math.sqrt(0.5 * max(modulus + z.real, 0.0))
    imaginary = math.sqrt(0.5 * max(modulus - z.real, 0.0))
    return complex(real, math.copysign(imaginary, z.imag))


@inline
def _beam_shape(
    areal: bool, narrowness: float, curvature: Curvature, variance_x: float, variance_y: float
) -> tuple[complex, Symmetric, float]:
    """sqrt(det E), E^-1 and a delay, for the curvature H (xx, xy, yy).

    Averaging over slownesses narrows the window by omega times their variance. That is exact at the dominant
    frequency, and the delay carries the phase to the others.
    """
    xx = complex(narrowness + OMEGA * variance_x, curvature[0])
    if areal:
        xy = complex(0.0, curvature[1])
        yy = complex(narrowness + OMEGA * variance_y, curvature[2])
    else:
        xy = 0j
        yy = 1.0 + 0j
    det = xx * yy - xy * xy
    inverse_det = det.conjugate() * (1 / (det.real * det.real + det.imag * det.imag))
    inverse = yy * inverse_det, -xy * inverse_det, xx * inverse_det
    along_y = variance_y * inverse[2].imag if areal else 0.0
    delay = 0.5 * (variance_x * inverse[0].imag + along_y)
    phase_shift = complex(1 - 0.5 * (OMEGA * delay) ** 2, -OMEGA * delay)  # exp(-i omega delay), to second order
    return _complex_sqrt(det) * phase_shift, inverse, delay


@inline
def _vertical_slowness(beams: BeamBank, centre: int, end: int, table: Array, at: int) -> Vec:
    """p_z at the station of the rays to a vector of points. `end` is 0 for the source, and 1 for the receiver.

    With z' the surface's gradient, the slopes of time are p + p_z z', and the flux is p . z' - p_z.
    """
    z_x = beams.hills[centre, end, GRADIENT]
    z_y = beams.hills[centre, end, GRADIENT + 1]
    downhill = field(table, at, SLOPE) * z_x + field(table, at, SLOPE + 1) * z_y
    return (downhill - field(table, at, FLUX)) * (1 / (1 + z_x * z_x + z_y * z_y))


@inline
def _hill_bends(beams: BeamBank, centre: int, table: Array, at_s: int, at_r: int) -> Triple:
    """The sum of p_z z'' (xx, xy, yy) over both rays, for a vector of points."""
    source = _vertical_slowness(beams, centre, 0, table, at_s)
    receiver = _vertical_slowness(beams, centre, 1, table, at_r)
    hills = beams.hills
    return (
        source * hills[centre, 0, CURVATURE] + receiver * hills[centre, 1, CURVATURE],
        source * hills[centre, 0, CURVATURE + 1] + receiver * hills[centre, 1, CURVATURE + 1],
        source * hills[centre, 0, CURVATURE + 2] + receiver * hills[centre, 1, CURVATURE + 2],
    )


@inline
def _mean_hill_bend(beams: BeamBank, centre: int, work: Workspace, pair: int) -> Curvature:
    """What hills add to H, averaged over the tile."""
    table = work.expansions
    points = work.times.shape[1]
    at_s, at_r = pairs.expansions_of(work, pair)
    sums = splat(0.0), splat(0.0), splat(0.0)
    for _ in range(0, points, LANES):
        sums = plus(sums, _hill_bends(beams, centre, table, at_s, at_r))
        at_s += table.shape[2]
        at_r += table.shape[2]
    return total(sums[0]) / points, total(sums[1]) / points, total(sums[2]) / points


@inline
def _add_stack(beams: BeamBank, at: int, factor: complex, trace: Array) -> None:
    """Add to `trace` the real part of `factor` times the analytic stack that starts at `at`."""
    for i in range(0, len(trace), LANES):
        real, imaginary = unzipped(load(beams.samples, at + 2 * i), load(beams.samples, at + 2 * i + LANES))
        store(trace, i, load(trace, i) + real * factor.real - imaginary * factor.imag)


@inline
def _sum_stacks(
    beams: BeamBank,
    centre: int,
    integrand: Integrand,
    velocity: float,
    work: Workspace,
    pair: int,
    hill_bend: Curvature,
    begin: int,
    middle: int,
    trace: Array,
) -> tuple[bool, Symmetric, float]:
    """Add to `trace` the stacks near the pair's slope, from their sample `begin`, if they are loud at `middle`.

    The two windows nearest to the Fresnel zone are blended. Returns whether any stack was loud, E^-1, and a delay.
    """
    h_xx = sum_of_both_rays(work, expansion.AT_BEND, pair) + hill_bend[0]
    h_xy = sum_of_both_rays(work, expansion.AT_BEND + 1, pair) + hill_bend[1]
    h_yy = sum_of_both_rays(work, expansion.AT_BEND + 2, pair) + hill_bend[2]
    mixed = abs(h_xy) if integrand.three_d else 0.0
    caustic_phase = -1j if pairs.entry(work, pairs.ODD, pair) > 0 else 1 + 0j
    slope_x = sum_of_both_rays(work, expansion.AT_SLOPE, pair)
    slope_y = sum_of_both_rays(work, expansion.AT_SLOPE + 1, pair)
    if len(beams.hills):
        slope_x -= beams.hills[centre, 0, HILLSIDE_SLOPE] + beams.hills[centre, 1, HILLSIDE_SLOPE]
        slope_y -= beams.hills[centre, 0, HILLSIDE_SLOPE + 1] + beams.hills[centre, 1, HILLSIDE_SLOPE + 1]
    best_window = _fresnel_window(beams, work, pair, velocity)
    sample_count = beams.samples.shape[1]
    slots = beams.stacks.shape[1]
    first_flag = (centre * beams.loud.shape[1] + middle // BLOCK) * slots

    any_loud = False
    inverse = 0j, 0j, 0j
    delay = 0.0
    for number in range(int(best_window), 1 - floor(-best_window)):
        window = beams.windows[number]
        share = 1 - abs(number - best_window)
        step = window[STEP]
        x = _taps(slope_x, (abs(h_xx) + mixed) * beams.spacing, window[COUNT_X], step)
        y = _taps(slope_y, (abs(h_yy) + mixed) * beams.spacing, window[COUNT_Y], step)
        variance_x = (x.half_base * step) ** 2 / 6
        variance_y = (y.half_base * step) ** 2 / 6
        root_det, window_inverse, window_delay = _beam_shape(
            integrand.three_d, window[NARROWNESS], (h_xx, h_xy, h_yy), variance_x, variance_y
        )
        factor = root_det * (share * x.scale * y.scale) * caustic_phase
        delay += share * window_delay
        inverse = (
            inverse[0] + share * window_inverse[0],
            inverse[1] + share * window_inverse[1],
            inverse[2] + share * window_inverse[2],
        )
        for iy in range(y.first, y.stop):
            for ix in range(x.first, x.stop):
                slot = int(window[FIRST_SLOT] + iy * window[COUNT_X]) + ix
                if peek(beams.loud, first_flag + slot):
                    any_loud = True
                    at = 2 * (peek(beams.stacks, centre * slots + slot) * sample_count + begin)
                    weight = (x.half_base - abs(ix - x.middle)) * (y.half_base - abs(iy - y.middle))
                    _add_stack(beams, at, factor * weight, trace)
    return any_loud, inverse, delay


@routine
def _form_beam(
    beams: BeamBank, centre: int, integrand: Integrand, velocity: float, work: Workspace, pair: int
) -> _Beam:
    """Fill work.stretch with the stretch of the beam that a tile reads."""
    sample_count = beams.samples.shape[1]
    first = max(int((sum_of_both_rays(work, expansion.AT_EARLIEST, pair) - _MOST_DELAY - beams.start) * beams.rate), 0)
    stop = int((sum_of_both_rays(work, expansion.AT_LATEST, pair) + _MOST_DELAY - beams.start) * beams.rate) + 2
    extra = reach(beams.filters, 0, work, pair)  # samples that the filter for losses needs, half on each side
    length = min(min(stop, sample_count) - first, longest(work) - extra)
    hill_bend = 0.0, 0.0, 0.0
    if length < 2:
        return _Beam(PADDING, 0, 0.0, (0j, 0j, 0j), centre, hill_bend)
    if len(beams.hills):
        hill_bend = _mean_hill_bend(beams, centre, work, pair)

    begin = max(first - extra // 2, 0)
    end = min(first + length + extra // 2, sample_count)
    trace = work.stretch[PADDING + begin - first + extra // 2 :][: end - begin]
    clear(work.stretch, PADDING, PADDING + length + extra)
    middle = first + length // 2
    any_loud, inverse, delay = _sum_stacks(
        beams, centre, integrand, velocity, work, pair, hill_bend, begin, middle, trace
    )
    at = PADDING
    if any_loud and extra:
        # The stacks were added in whole vectors, which may have run past the end.
        clear(work.stretch, PADDING + end - first + extra // 2, PADDING + length + extra)
        at = filter_stretch(beams.filters, 0, work, pair, work.stretch, (PADDING, length + extra))
    return _Beam(at, length if any_loud else 0, beams.start + first / beams.rate - delay, inverse, centre, hill_bend)


@inline
def _off_axis(slope_product: Vec, curvature: Vec, inverse: complex) -> Complex:
    """One element of (d d - i h / omega) E^-1."""
    return complex_times((slope_product, curvature * (-1 / OMEGA)), (splat(inverse.real), splat(inverse.imag)))


@implements(lookup.plan_reads, BeamBank)
def _plan_nothing(beams: BeamBank, work: Workspace, count: int) -> None:
    pass


@implements(lookup.look_ahead, BeamBank)
def _fetch_nothing(beams: BeamBank, row: int, work: Workspace, pair: int) -> None:
    pass


@implements(lookup.open_pair, BeamBank)
def _open_beam(
    beams: BeamBank, centre: int, integrand: Integrand, velocity: float, work: Workspace, pair: int
) -> tuple[bool, _Beam]:
    beam = _form_beam(beams, centre, integrand, velocity, work, pair)
    return beam.length > 0, beam


@implements(lookup.read_pair, BeamBank)
def _read_beam(
    beams: BeamBank,
    beam: _Beam,
    integrand: Integrand,
    work: Workspace,
    pair: int,
    target: lookup.Target,
) -> None:
    """Read a beam at each point of the tile.

    Off the beam's axis the slope differs by d and the curvature by h, which adds (d d - i h / omega) E^-1 / 2 to i T.
    """
    table = work.expansions
    points = work.times.shape[1]
    inverse_xx, inverse_xy, inverse_yy = beam.inverse
    axis_slope_x = sum_of_both_rays(work, expansion.AT_SLOPE, pair)
    axis_slope_y = sum_of_both_rays(work, expansion.AT_SLOPE + 1, pair)
    at_s, at_r = pairs.expansions_of(work, pair)
    source_times, receiver_times = pairs.times_of(work, pair)
    for point in range(0, points, LANES):
        dx = field(table, at_s, SLOPE) + field(table, at_r, SLOPE) - axis_slope_x
        h = plus(field_triple(table, at_s, BEND), field_triple(table, at_r, BEND))  # a line has only the first
        if len(beams.hills):
            h = plus(h, minus(_hill_bends(beams, beam.centre, table, at_s, at_r), beam.hill_bend))
        growth, delay = _off_axis(dx * dx, h[0], inverse_xx)
        if integrand.three_d:
            dy = field(table, at_s, SLOPE + 1) + field(table, at_r, SLOPE + 1) - axis_slope_y
            mixed = _off_axis(dx * dy, h[1], 2 * inverse_xy)
            along_y = _off_axis(dy * dy, h[2], inverse_yy)
            growth = growth + mixed[0] + along_y[0]
            delay = delay + mixed[1] + along_y[1]
        growth = clip(growth * (0.5 * OMEGA), -_MOST_GROWTH, _MOST_GROWTH)
        gain = 1.0 + growth * (1.0 + 0.5 * growth)  # exp(growth), to second order
        time = load(work.times, source_times + point) + load(work.times, receiver_times + point)
        time += clip(delay * 0.5, -_MOST_DELAY, _MOST_DELAY)

        index = clip((time - beam.start) * beams.rate, 0.0, beam.length - LAST_SAMPLE_MARGIN)
        before, after = gather2(work.stretch, beam.at, index)
        sample = before + (index - vfloor(index)) * (after - before)
        lookup.put_values(target, point, sample * gain * load(work.weights, pair * points + point))
        at_s += table.shape[2]
        at_r += table.shape[2]


@kernel
def migrate_beams(terms: Terms, beams: BeamBank, work: Workspace, image: Array) -> int:
    return migrate_bank(terms, beams, work, image)
