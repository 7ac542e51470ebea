"""A ray's attenuation and ghost over a tile.

Its centre gets the steps that choose its filters. At each point, half the ghost's delay goes into its time, and what
the filters leave out goes into its factor, as it is at the wavelet's centroid.
"""

import math

from kirchinv.acquisition.stations import GHOST_DEPTH, SHIFT
from kirchinv.compute.jit import inline, routine
from kirchinv.compute.simd import LANES, Vec, highest, load, lowest, splat, store, vmax, vmin, vsqrt
from kirchinv.compute.vector_math import clip, dot, triple
from kirchinv.core.axes import Array
from kirchinv.rays import arrival
from kirchinv.signals.losses import CENTROID, KNEE
from kirchinv.summation.loop import expansion
from kirchinv.summation.loop.expansion import FACTOR, TIME, field, put_field
from kirchinv.summation.loop.integrand import Lossy, Tiles
from kirchinv.summation.loop.paraxial import AFTER_ANY_TIME, offsets_at

FLATTEST = 0.15  # the cosine of a ray below which its ghost, which leaves next to nothing, is no further restored
_CENTROID_SHIFT = 1.5 / CENTROID - CENTROID  # a Ricker spectrum's variance over its centroid, which loss moves down
_MOST_GROWTH = 0.7  # of the logarithm of the gain within a tile: a cubic still gives its exponential
_LARGEST_EXPONENT = 50.0  # the gain has long stopped growing there, and exp must not overflow


@inline
def _ghost_strength(rules: Lossy, delay: Vec) -> Vec:
    """|g| of signals/losses.py at the centroid, levelling off before the first notch."""
    square = delay * delay * (math.pi * CENTROID) ** 2  # of half the phase between the wave and its ghost
    return vsqrt((1 + rules.coefficient) ** 2 + (1 - rules.coefficient) ** 2 * square / (1.0 + 0.5 * square))


@inline
def growth_rate(rules: Lossy, loss: float) -> float:
    """d ln(gain) / d(t*) for a ray whose t* is `loss`, taking the other ray to have lost as much."""
    if rules.sign < 0:
        return -math.pi * CENTROID / (1 + 2 * math.pi * _CENTROID_SHIFT * loss)
    beyond_limit = KNEE * (2 * math.pi * CENTROID * loss - math.log(rules.gain_limit))
    return math.pi * CENTROID / (1 + math.exp(min(beyond_limit, _LARGEST_EXPONENT)))


@routine
def add_losses(
    rules: Lossy, tiles: Tiles, record: Array, place: Array, rows: tuple[Array, Array], table: Array, centre: Array
) -> None:
    """Correct one expanded ray. It has `rows` of Workspace.times and patch_times, and a `table` of expansions."""
    times, patch_times = rows
    depth = place[GHOST_DEPTH] * 1.0
    traced_time = record[arrival.TIME] * 1.0

    # The filter takes a whole number of steps of t*. The logarithm of the gain that is left is linear in time.
    rate = growth_per_time = growth_at_centre = 0.0
    if rules.loss_step:
        steps = round(max(record[arrival.LOSS], 0.0) / rules.loss_step)
        centre[expansion.AT_LOSS] = steps
        rate = growth_rate(rules, record[arrival.LOSS])
        growth_per_time = rate * record[arrival.ATTENUATION]
        growth_at_centre = rate * (record[arrival.LOSS] - steps * rules.loss_step)

    # A ghost's delay is -2 depth dT/dz at the station, and dT/dz = phi_z / T. It is longest for a vertical ray.
    phi_s = triple(record, arrival.PHI_S)
    longest = 2 * depth * math.sqrt(dot(phi_s, phi_s)) / traced_time
    shortest = longest * FLATTEST if rules.sign > 0 else 0.0
    phi_z = phi_s[2] + dot(arrival.symmetric_times(record, arrival.SS, (0.0, 0.0, 1.0)), triple(place, SHIFT))
    phi_z_gradient = record[arrival.XS + 2], record[arrival.XS + 5], record[arrival.XS + 8]  # over the tile
    centre_delay = min(max(-2 * depth * phi_z / centre[expansion.AT_TIME], shortest), longest)
    centre[expansion.AT_GHOST] = max(round(centre_delay / rules.delay_step), 1) if depth else 0
    filter_strength = _ghost_strength(rules, splat(centre[expansion.AT_GHOST] * rules.delay_step))

    for i in range(0, tiles.probes.shape[1], LANES):
        at = i // LANES * table.shape[1]
        time = field(table, at, TIME)
        factor = field(table, at, FACTOR)
        growth = clip((time - traced_time) * growth_per_time + growth_at_centre, -_MOST_GROWTH, _MOST_GROWTH)
        factor *= 1.0 + growth * (1.0 + growth * (0.5 + growth * (1 / 6)))  # exp(growth)
        if depth:
            local_phi_z = dot(offsets_at(tiles.probes, i), phi_z_gradient) + phi_z
            strength = _ghost_strength(rules, clip(local_phi_z * (-2 * depth) / time, shortest, longest))
            factor *= filter_strength / strength if rules.sign > 0 else strength / filter_strength
        put_field(table, at, FACTOR, factor)

    if depth:
        for i in range(0, len(patch_times), LANES):
            store(patch_times, i, load(patch_times, i) + 0.5 * centre_delay)
        earliest = splat(AFTER_ANY_TIME)
        latest = splat(0.0)
        for i in range(0, len(times), LANES):
            time = load(times, i)
            local_phi_z = dot(offsets_at(tiles.offsets, i), phi_z_gradient) + phi_z
            time += 0.5 * clip(local_phi_z * (-2 * depth) / time, shortest, longest)
            earliest = vmin(time, earliest)
            latest = vmax(time, latest)
            store(times, i, time)
        centre[expansion.AT_EARLIEST] = lowest(earliest)
        centre[expansion.AT_LATEST] = highest(latest)
