"""The double sum over a tile's beams: each pair takes from the data the wave with its two positions and two slopes.

A block of frequencies at a time, the traces of each shot are summed into the receivers' beams, and the shots into the
sources' beams. Each pair then becomes a short trace in time, which the tile's points read. angle_gathers.py gives the
equation. s numbers a source's beam, and r a receiver's.
"""

from typing import NamedTuple

from kirchinv.beams import landing
from kirchinv.beams.beam import Fan
from kirchinv.beams.pair_arrays import (
    BLOCK_FLOATS,
    EXCLUDED,
    SHOTS_AT_ONCE,
    TICK_BITS,
    UNUSED,
    Reading,
    Scratch,
    Shots,
    load_block,
    store_block,
)
from kirchinv.beams.pair_image import expand_beams, image_pair
from kirchinv.beams.pair_links import (
    advance_links,
    bundle_sources,
    deghost_links,
    find_reaches,
    link_stations,
    mark_pairs,
    trim_bundles,
)
from kirchinv.compute.jit import inline, kernel, routine
from kirchinv.compute.simd import LANES, highest, lane_numbers, load, peek, poke, splat, store, zero_index
from kirchinv.compute.vector_math import Complex, complex_times, smooth_step
from kirchinv.core.axes import Array
from kirchinv.summation.loop.integrand import Integrand

# The anti-alias taper is smooth_step(intercept - slope * cycles between traces): 1 up to 0.59 cycles, and 0 from 0.88.
_ALIAS_INTERCEPT = 3.0
_ALIAS_SLOPE = 3.4


class _Block(NamedTuple):
    """What the sum reads for one block of frequencies."""

    beam_count: int
    spectra: Array  # (windows, traces, BLOCK_FLOATS)
    source_factors: Array  # (links, BLOCK_FLOATS)
    receiver_factors: Array


@inline
def _add_product(array: Array, index: int, a: Complex, b: Complex) -> None:
    real, imaginary = load_block(array, index)
    store_block(array, index, (real + a[0] * b[0] - a[1] * b[1], imaginary + a[0] * b[1] + a[1] * b[0]))


@inline
def _clear_block(array: Array, index: int) -> None:
    store_block(array, index, (splat(0.0), splat(0.0)))


@inline
def _start_pair(pair: int, s: int, r: int, work: Scratch) -> None:
    work.pair_beams[pair, 0] = s
    work.pair_beams[pair, 1] = r
    _clear_block(work.pair_sums, pair)
    length = work.pair_traces.shape[1]
    for sample in range(0, length, LANES):
        store(work.pair_traces, pair * length + sample, splat(0.0))


@inline
def _index_receivers(shots: Shots, shot: int, work: Scratch) -> None:
    """Fill the shot's row of work.first_trace, from its first receiver to the station after its last."""
    row = shot % SHOTS_AT_ONCE * work.first_trace.shape[1]
    stop_trace = peek(shots.starts, shot + 1)
    station = peek(shots.receivers, peek(shots.starts, shot))
    for trace in range(peek(shots.starts, shot), stop_trace):
        while station <= peek(shots.receivers, trace):
            poke(work.first_trace, row + station, trace)
            station += 1
    poke(work.first_trace, row + station, stop_trace)


@inline
def _traces_reached(shots: Shots, shot: int, r: int, work: Scratch) -> tuple[int, int]:
    """The first of a shot's traces whose receiver a beam reaches, and the one after the last."""
    first = max(peek(work.reach, 2 * r), peek(shots.receivers, peek(shots.starts, shot)))
    stop = min(peek(work.reach, 2 * r + 1), peek(shots.receivers, peek(shots.starts, shot + 1) - 1) + 1)
    if first >= stop:
        return zero_index(), zero_index()
    row = shot % SHOTS_AT_ONCE * work.first_trace.shape[1]
    return peek(work.first_trace, row + first), peek(work.first_trace, row + stop)


@inline
def _any_pair_counts(row: int, bundle: int, work: Scratch) -> bool:
    """Whether a beam of the bundle pairs with the receiver's beam whose part of work.pair_number starts at `row`."""
    member = peek(work.bundles, 2 * bundle)
    stop = peek(work.bundles, 2 * bundle + 1)
    while member < stop and peek(work.pair_number, row + peek(work.members, member)) == EXCLUDED:
        member += 1
    return member < stop


@inline
def _beam_sum(
    shots: Shots, spectra: Array, factors: Array, traces: tuple[int, int], r: int, bundle: int, work: Scratch
) -> Complex:
    """A range of one shot's traces, summed into a receiver's beam. Each gives the window about its two-way time."""
    window_count, trace_count, _ = spectra.shape
    origin = peek(work.link_origin, r)
    source_ticks = peek(work.bundle_ticks, bundle)
    # Four sums, so that none waits for another.
    real_real = real_imaginary = imaginary_real = imaginary_imaginary = splat(0.0)
    for trace in range(traces[0], traces[1]):
        link = origin + peek(shots.receivers, trace)
        window = min(max((source_ticks + peek(work.ticks, link)) >> TICK_BITS, 0), window_count - 1)
        spectrum = load_block(spectra, window * trace_count + trace)
        factor = load_block(factors, link)
        real_real += factor[0] * spectrum[0]
        real_imaginary += factor[0] * spectrum[1]
        imaginary_real += factor[1] * spectrum[0]
        imaginary_imaginary += factor[1] * spectrum[1]
    return real_real - imaginary_imaginary, real_imaginary + imaginary_real


@inline
def _add_shot(shots: Shots, shot: int, r: int, block: _Block, pair_count: int, work: Scratch) -> int:
    """Add a shot to the pairs of one receiver's beam. Returns the number of pairs now in use."""
    traces = _traces_reached(shots, shot, r, work)
    if traces[0] == traces[1]:
        return pair_count
    source = peek(shots.sources, shot)
    row = r * block.beam_count
    for bundle in range(peek(work.first_bundle, shot), peek(work.first_bundle, shot + 1)):
        if not _any_pair_counts(row, bundle, work):
            continue
        beam_sum = _beam_sum(shots, block.spectra, block.receiver_factors, traces, r, bundle, work)
        for member in range(peek(work.bundles, 2 * bundle), peek(work.bundles, 2 * bundle + 1)):
            s = peek(work.members, member)
            pair = peek(work.pair_number, row + s)
            if pair == UNUSED:
                pair = pair_count
                pair_count += 1
                poke(work.pair_number, row + s, pair)
                _start_pair(pair, s, r, work)
            if pair != EXCLUDED:
                factor = load_block(block.source_factors, peek(work.link_origin, s) + source)
                _add_product(work.pair_sums, pair, factor, beam_sum)
    return pair_count


@routine
def _sum_shots(shots: Shots, block: _Block, pair_count: int, work: Scratch) -> int:
    """Add one block of every trace's spectrum to the sums of the pairs. Returns the number of pairs now in use."""
    shot_count = len(shots.sources)
    for first_shot in range(0, shot_count, SHOTS_AT_ONCE):
        stop_shot = min(first_shot + SHOTS_AT_ONCE, shot_count)
        if work.first_bundle[first_shot] == work.first_bundle[stop_shot]:
            continue
        for shot in range(first_shot, stop_shot):
            _index_receivers(shots, shot, work)
        for r in range(block.beam_count):
            for shot in range(first_shot, stop_shot):
                pair_count = _add_shot(shots, shot, r, block, pair_count, work)
    return pair_count


@inline
def _moveout(integrand: Integrand, fan: Fan, s: int, r: int) -> float:
    """The change of a pair's time from trace to trace, along whichever of two paths through the survey has less."""
    source_slope = fan.rays[s, landing.PX]
    receiver_slope = fan.rays[r, landing.PX]
    other_path = integrand.other_path
    along_midpoints = (source_slope + receiver_slope) * integrand.path.first[0]
    along_other_path = (source_slope * other_path.source + receiver_slope * other_path.receiver) * other_path.first[0]
    return min(abs(along_midpoints), abs(along_other_path))


@inline
def _add_to_trace(table: Array, first_frequency: int, pair: int, work: Scratch) -> None:
    """The inverse Fourier transform of one block of a pair's spectrum, as a product with Reading.table."""
    length = work.pair_traces.shape[1]
    block = pair * BLOCK_FLOATS
    for sample in range(0, length, LANES):
        # Two sums, so that neither waits for the other.
        from_real = load(work.pair_traces, pair * length + sample)
        from_imaginary = splat(0.0)
        for k in range(LANES):
            row = 2 * (first_frequency + k)
            from_real += load(table, row * length + sample) * peek(work.pair_sums, block + k)
            from_imaginary += load(table, (row + 1) * length + sample) * peek(work.pair_sums, block + LANES + k)
        store(work.pair_traces, pair * length + sample, from_real + from_imaginary)


@routine
def _sums_to_time(
    integrand: Integrand, fan: Fan, shots: Shots, reading: Reading, block: int, pair_count: int, work: Scratch
) -> None:
    """Add the sums of one block to the pairs' traces, and clear them.

    What the survey aliases is tapered off, and attenuation is compensated.
    """
    frequencies = (lane_numbers() + block * LANES) * shots.d_frequency
    for pair in range(pair_count):
        if highest(abs(load(work.pair_sums, pair * BLOCK_FLOATS))) == 0:
            continue
        s, r = work.pair_beams[pair]
        moveout = _moveout(integrand, fan, s, r)
        unaliased = smooth_step(_ALIAS_INTERCEPT - frequencies * (_ALIAS_SLOPE * moveout))
        real, imaginary = load_block(work.pair_sums, pair)
        if len(reading.losses.loss):
            gains = reading.losses.loss[block]
            t_star = fan.rays[s, landing.LOSS] + fan.rays[r, landing.LOSS]
            gain = load_block(gains, min(round(t_star / reading.losses.loss_step), len(gains) - 1))
            real, imaginary = complex_times((real, imaginary), gain)
        store_block(work.pair_sums, pair, (real * unaliased, imaginary * unaliased))
        _add_to_trace(reading.table, block * LANES, pair, work)
        _clear_block(work.pair_sums, pair)


@kernel
def sum_beam_pairs(integrand: Integrand, fan: Fan, shots: Shots, reading: Reading, work: Scratch, image: Array) -> int:
    """Add to one tile's image (bins, points), and return 0.

    If the scratch has too few links, adds nothing and returns how many it needs.
    """
    beam_count = len(fan.rays)
    link_count = find_reaches(fan, shots, work)
    if link_count > len(work.factors):
        return link_count
    link_stations(fan, shots, reading.losses, work)
    bundle_sources(beam_count, shots, work)
    expand_beams(integrand, fan, reading.offsets, work)
    mark_pairs(integrand, fan, shots, work)

    pair_count = zero_index()
    for block in range(len(shots.spectra)):
        if block:
            advance_links(beam_count, block * LANES * shots.d_frequency, work)
            trim_bundles(shots, work)
        source_factors = receiver_factors = work.factors
        if len(reading.losses.ghosts):
            deghost_links(reading.losses.ghosts[block], beam_count, work)
            source_factors, receiver_factors = work.deghosted[0], work.deghosted[1]
        inputs = _Block(beam_count, shots.spectra[block], source_factors, receiver_factors)
        pair_count = _sum_shots(shots, inputs, pair_count, work)
        _sums_to_time(integrand, fan, shots, reading, block, pair_count, work)

    for pair in range(pair_count):
        image_pair(integrand, fan, pair, reading, work, image)
    return 0
