"""Reading the trace of each pair of beams at the points of a tile, and adding it to the angle bins."""

import math

from kirchinv.beams import landing
from kirchinv.beams.beam import Fan
from kirchinv.beams.lookup import LAST_SAMPLE_MARGIN, OMEGA
from kirchinv.beams.pair_arrays import Reading, Scratch
from kirchinv.beams.pair_links import pair_taper
from kirchinv.compute.gathers import gather2
from kirchinv.compute.jit import inline, routine
from kirchinv.compute.simd import LANES, highest, load, splat, store, vfloor, vmax, vsqrt
from kirchinv.compute.vector_math import clip
from kirchinv.core.axes import Array
from kirchinv.summation.loop import binning, expansion
from kirchinv.summation.loop.expansion import field
from kirchinv.summation.loop.integrand import Integrand
from kirchinv.summation.loop.ray_losses import growth_rate

ROW_FIELDS = expansion.LINE_FIELDS
_MOST_GROWTH = 0.4  # of ln(amplitude) from a tile's centre: the exponential is taken to second order only
_LEAST_OBLIQUITY = 1e-3  # of the product of the slownesses: a divisor's floor, for rays in opposite directions


@routine
def expand_beams(integrand: Integrand, fan: Fan, offsets: Array, work: Scratch) -> None:
    """Fill work.expansions with each beam's time, sigma, amplitude and direction at the points of the tile.

    Time and amplitude are relative to those at the centre. Also fills work.turning.
    """
    points = offsets.shape[1]
    table = work.expansions
    for beam in range(len(fan.rays)):
        ray = fan.rays[beam]
        sine = math.sin(fan.angles[beam])
        cosine = math.cos(fan.angles[beam])
        slowness = ray[landing.SLOWNESS]
        slowness_along = ray[landing.ALONG]
        slowness_across = ray[landing.ACROSS]
        curvature = fan.curvature[beam]
        spreading = curvature * ray[landing.SPREADING]
        q_gain_rate = growth_rate(integrand.lossy, ray[landing.LOSS]) * ray[landing.ATTENUATION] * slowness
        turning = splat(0.0)
        for point in range(0, points, LANES):
            # Ray-centred coordinates: down the ray, away from the surface, and to its side.
            x = load(offsets, point)
            z = load(offsets, 2 * points + point)
            down = z * cosine - x * sine
            aside = x * cosine + z * sine
            aside += down * ray[landing.SKEW]

            mean_slowness = slowness - down * (0.5 * slowness_along) + aside * slowness_across
            time = down * mean_slowness + aside * aside * (0.5 * curvature.real)
            phase_delay = down * (0.5 * spreading.imag / (slowness * OMEGA))  # of the complex amplitude
            gaussian_decay = aside * aside * (-0.5 * OMEGA * curvature.imag)
            spreading_loss = (down * (spreading.real - slowness_along) + aside * slowness_across) * (0.5 / slowness)
            growth = clip(gaussian_decay - spreading_loss + down * q_gain_rate, -_MOST_GROWTH, _MOST_GROWTH)
            turn = (down * slowness_across + aside * curvature.real) * (1 / slowness)

            at = (beam * points + point) * ROW_FIELDS
            store(table, at + expansion.TIME * LANES, time - phase_delay)
            store(table, at + expansion.SIGMA * LANES, down * (1 / slowness) + ray[landing.SIGMA])
            store(table, at + expansion.FACTOR * LANES, 1.0 + growth * (1.0 + 0.5 * growth))
            store(table, at + expansion.ANGLE * LANES, turn - fan.angles[beam])
            turning = vmax(turning, abs(turn))
        work.turning[beam] = highest(turning)


@inline
def _obliquity(fan: Fan, s: int, r: int) -> float:
    """What anisotropy multiplies the weight by, as in summation/loop/weights.py.

    It is (mu_r g_s + mu_s g_r) / (2 sqrt(g_s g_r)), where g = W . (p_s + p_r) for each ray's flux of energy W.
    """
    source_ray, receiver_ray = fan.rays[s], fan.rays[r]
    p_s, p_r = source_ray[landing.SLOWNESS], receiver_ray[landing.SLOWNESS]
    mu_s, mu_r = source_ray[landing.MU], receiver_ray[landing.MU]
    opening = fan.angles[r] - fan.angles[s]
    cosine = math.cos(opening)
    sine = math.sin(opening)
    least = _LEAST_OBLIQUITY * p_s * p_r
    g_s = max(mu_s * p_s * (p_s + p_r * (cosine + source_ray[landing.SKEW] * sine)), least)
    g_r = max(mu_r * p_r * (p_r + p_s * (cosine - receiver_ray[landing.SKEW] * sine)), least)
    return (mu_r * g_s + mu_s * g_r) / (2 * math.sqrt(g_s * g_r))


@routine
def image_pair(integrand: Integrand, fan: Fan, pair: int, reading: Reading, work: Scratch, image: Array) -> None:
    """Add the trace of one pair to the tile's image (bins, points)."""
    s, r = work.pair_beams[pair]
    points = len(work.values)
    length = work.pair_traces.shape[1]
    table = work.expansions
    obliquity = _obliquity(fan, s, r) if integrand.anisotropic else 1.0
    scale = 16 * math.pi * pair_taper(integrand, fan, s, r) * obliquity
    trace_start = pair * length
    for point in range(0, points, LANES):
        at_s = (s * points + point) * ROW_FIELDS
        at_r = (r * points + point) * ROW_FIELDS
        time = field(table, at_s, expansion.TIME) + field(table, at_r, expansion.TIME)
        index = clip(time * reading.rate + 0.5 * (length - 1), 0.0, length - LAST_SAMPLE_MARGIN)
        before, after = gather2(work.pair_traces, trace_start, index)
        weight = field(table, at_s, expansion.FACTOR) * field(table, at_r, expansion.FACTOR) * scale
        if integrand.out_of_plane:
            sigma = field(table, at_s, expansion.SIGMA) + field(table, at_r, expansion.SIGMA)
            weight *= vsqrt(abs(sigma) * (2 * math.pi))
        sample = before + (index - vfloor(index)) * (after - before)
        store(work.values, point, sample * weight)

    # The pairs' angles come in steps of half a beam's. A trapezoid with such ramps shares them evenly among the bins.
    bins = integrand.bins
    ramp = 0.5 * max(fan.angle_steps[s], fan.angle_steps[r]) / bins.step
    trapezoid = binning.Trapezoid(0.5 * (ramp + 1), min(ramp, 1.0))
    row_s = s * points * ROW_FIELDS
    row_r = r * points * ROW_FIELDS
    low, high = binning.fill_positions(integrand, table, row_s, row_r, 0.0, work.positions, 0)
    first_bin, stop_bin = binning.bin_range(bins, trapezoid, low, high)
    for point in range(0, points, LANES):
        for angle_bin in range(first_bin, stop_bin):
            mirror = binning.mirror_of(bins, trapezoid, low)
            share = binning.shares(trapezoid, load(work.positions, point), splat(angle_bin), mirror)
            binning.deposit(work.values, point, points, share * (1 / ramp), image, angle_bin * points)
