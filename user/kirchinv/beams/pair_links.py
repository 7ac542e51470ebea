"""Which beams reach which stations, which of them arrive together, and which pairs of beams count.

Here and in the other pair_ modules, s numbers a source's beam and r a receiver's.
"""

import math

from kirchinv.beams import landing
from kirchinv.beams.beam import Fan, off_axis
from kirchinv.beams.lookup import OMEGA
from kirchinv.beams.pair_arrays import EXCLUDED, TICK_BITS, UNUSED, Scratch, Shots, load_block, store_block
from kirchinv.beams.pair_losses import LossTables
from kirchinv.compute.jit import inline, routine
from kirchinv.compute.simd import floor, lane, peek, poke, splat
from kirchinv.compute.vector_math import complex_times, spiral
from kirchinv.core.axes import Array
from kirchinv.summation.loop.integrand import SIGNED_ANGLE, Integrand, Taper

_LEAST_DAMPING = 1e-9  # added to a divisor that is zero on a beam's axis; the quotient must fit float32


@inline
def _damping(fan: Fan, beam: int, station: Array) -> float:
    """At the frequency f, the beam has fallen to exp(-f damping) at the station."""
    ray = fan.rays[beam]
    aside = off_axis(ray, station[0] - ray[landing.X], station[1] - ray[landing.Z])
    return 0.5 * OMEGA * fan.narrowness[beam] * aside * aside


@routine
def _first_station_from(stations: Array, x: float) -> int:
    """The number of stations that lie before x."""
    low = 0
    high = len(stations)
    while low < high:
        middle = (low + high) // 2
        if stations[middle, 0] < x:
            low = middle + 1
        else:
            high = middle
    return low


@routine
def find_reaches(fan: Fan, shots: Shots, work: Scratch) -> int:
    """Fill work.reach and work.link_origin. Returns the number of links."""
    count = 0
    for beam in range(len(fan.rays)):
        ray = fan.rays[beam]
        radius = math.sqrt(2 * shots.cutoff.most_damping / (OMEGA * fan.narrowness[beam]))
        # A slanting beam passes stations on other levels to one side of its landing.
        relief = max(abs(shots.depths[0] - ray[landing.Z]), abs(shots.depths[1] - ray[landing.Z]))
        radius += relief * abs(ray[landing.WX] / ray[landing.WZ])
        first = _first_station_from(shots.stations, ray[landing.X] - radius)
        stop = _first_station_from(shots.stations, ray[landing.X] + radius)
        while first < stop and _damping(fan, beam, shots.stations[first]) >= shots.cutoff.most_damping:
            first += 1
        while first < stop and _damping(fan, beam, shots.stations[stop - 1]) >= shots.cutoff.most_damping:
            stop -= 1
        work.reach[beam, 0] = first
        work.reach[beam, 1] = stop
        work.link_origin[beam] = count - first
        count += stop - first
    return count


@routine
def link_stations(fan: Fan, shots: Shots, losses: LossTables, work: Scratch) -> None:
    """Fill the links for the first block.

    At the frequency f, a link's factor is amplitude * exp(2 pi i f delay - f damping).
    """
    for beam in range(len(fan.rays)):
        ray = fan.rays[beam]
        modulus = abs(fan.amplitude[beam])
        for station in range(work.reach[beam, 0], work.reach[beam, 1]):
            link = work.link_origin[beam] + station
            x, z, surface_slope, ghost_depth = shots.stations[station]
            delay = ray[landing.TIME] + ray[landing.PX] * (x - ray[landing.X]) + ray[landing.PZ] * (z - ray[landing.Z])
            damping = _damping(fan, beam, shots.stations[station])
            flux_through_surface = max(surface_slope * ray[landing.WX] - ray[landing.WZ], 0.0)
            if damping >= shots.cutoff.most_damping:  # on another level than its neighbours, which the beam reaches
                damping = shots.cutoff.most_damping
                flux_through_surface = 0.0
            amplitude = fan.amplitude[beam] * flux_through_surface
            first_block, to_next_block = spiral(damping * shots.d_frequency, delay * shots.d_frequency)
            store_block(work.factors, link, complex_times(first_block, (splat(amplitude.real), splat(amplitude.imag))))
            poke(work.advance, 2 * link, lane(to_next_block[0], 0))
            poke(work.advance, 2 * link + 1, lane(to_next_block[1], 0))
            poke(work.end_frequency, link, shots.cutoff.faint / (damping + _LEAST_DAMPING))
            poke(work.delay, link, delay)
            poke(work.ticks, link, floor(delay * shots.windows.tick_rate))
            poke(work.strength, link, modulus * flux_through_surface * math.exp(-damping))
            if len(losses.ghosts):
                ghost_delay = max(-2 * ghost_depth * ray[landing.PZ], 0.0)
                work.ghost[link] = min(round(ghost_delay / losses.delay_step), losses.ghosts.shape[1] // 2 - 1)


@routine
def advance_links(beam_count: int, frequency: float, work: Scratch) -> None:
    """Move the links on to the block that starts at `frequency`. Beams narrow as it rises, so some links end."""
    for beam in range(beam_count):
        origin = work.link_origin[beam]
        first = origin + work.reach[beam, 0]
        stop = origin + work.reach[beam, 1]
        while first < stop and peek(work.end_frequency, first) <= frequency:
            first += 1
        while first < stop and peek(work.end_frequency, stop - 1) <= frequency:
            stop -= 1
        work.reach[beam, 0] = first - origin
        work.reach[beam, 1] = stop - origin
        for link in range(first, stop):
            advance = splat(0.0), splat(0.0)
            if frequency < peek(work.end_frequency, link):
                advance = splat(peek(work.advance, 2 * link)), splat(peek(work.advance, 2 * link + 1))
            store_block(work.factors, link, complex_times(load_block(work.factors, link), advance))


@routine
def deghost_links(inverse_ghosts: Array, beam_count: int, work: Scratch) -> None:
    """Fill work.deghosted for the current block, whose part of LossTables.ghosts is `inverse_ghosts`."""
    for side in range(2):  # as a source, and as a receiver
        for beam in range(beam_count):
            origin = work.link_origin[beam]
            for link in range(origin + work.reach[beam, 0], origin + work.reach[beam, 1]):
                inverse = load_block(inverse_ghosts, side * (len(inverse_ghosts) // 2) + peek(work.ghost, link))
                deghosted = complex_times(load_block(work.factors, link), inverse)
                store_block(work.deghosted, side * work.deghosted.shape[1] + link, deghosted)


@inline
def _reaches(work: Scratch, beam: int, station: int) -> bool:
    return peek(work.reach, 2 * beam) <= station < peek(work.reach, 2 * beam + 1)


@routine
def _strongest_link(first: int, stop: int, source: int, work: Scratch) -> int:
    """Of the links from the beams work.members[first:stop] to the station `source`."""
    strongest = work.link_origin[work.members[first]] + source
    for member in range(first + 1, stop):
        link = peek(work.link_origin, peek(work.members, member)) + source
        if peek(work.strength, link) > peek(work.strength, strongest):
            strongest = link
    return strongest


@routine
def bundle_sources(beam_count: int, shots: Shots, work: Scratch) -> None:
    """Divide the beams that reach each source into bundles, each about the strongest beam that is left."""
    windows = shots.windows
    bundle = 0
    first = 0  # in work.members: the first beam that is not yet in a bundle
    for shot in range(len(shots.sources)):
        source = shots.sources[shot]
        work.first_bundle[shot] = bundle
        stop = first
        for beam in range(beam_count):
            if _reaches(work, beam, source):
                work.members[stop] = beam
                stop += 1
        while first < stop:
            strongest = _strongest_link(first, stop, source, work)
            if work.end_frequency[strongest] < shots.cutoff.bundle_frequency:
                break
            time = work.delay[strongest]
            work.bundles[bundle, 0] = first
            half_a_window = 1 << (TICK_BITS - 1)  # so that dropping the ticks rounds to the nearest window
            work.bundle_ticks[bundle] = floor((time - windows.first_middle) * windows.tick_rate) + half_a_window
            for member in range(first, stop):
                beam = work.members[member]
                if not abs(work.delay[work.link_origin[beam] + source] - time) > windows.spread:
                    work.members[member] = work.members[first]
                    work.members[first] = beam
                    first += 1
            work.bundles[bundle, 1] = first
            bundle += 1
    work.first_bundle[len(shots.sources)] = bundle


@routine
def trim_bundles(shots: Shots, work: Scratch) -> None:
    """Take the beams whose links to the source have ended out of their bundles."""
    for shot in range(len(shots.sources)):
        for bundle in range(work.first_bundle[shot], work.first_bundle[shot + 1]):
            kept = work.bundles[bundle, 0]
            for member in range(work.bundles[bundle, 0], work.bundles[bundle, 1]):
                if _reaches(work, work.members[member], shots.sources[shot]):
                    work.members[kept] = work.members[member]
                    kept += 1
            work.bundles[bundle, 1] = kept


@inline
def _taper(limit: Taper, angle: float) -> float:
    ramp = min(max((-abs(angle) - limit.zero) * limit.steepness, 0.0), 1.0)
    return ramp * ramp * (3 - 2 * ramp)


@inline
def pair_taper(integrand: Integrand, fan: Fan, s: int, r: int) -> float:
    dip = 0.5 * (fan.angles[s] + fan.angles[r])
    half_opening = 0.5 * (fan.angles[s] - fan.angles[r])
    return _taper(integrand.dip_taper, dip) * _taper(integrand.angle_taper, half_opening)


@inline
def _reaches_a_bin(integrand: Integrand, fan: Fan, s: int, r: int, work: Scratch) -> bool:
    """Whether a pair's angle, anywhere in the tile, is near enough to the bins for image_pair to add to one."""
    bins = integrand.bins
    angle = 0.5 * (fan.angles[r] - fan.angles[s])
    if bins.kind != SIGNED_ANGLE:
        angle = abs(angle)
    half_trapezoid = 0.25 * max(fan.angle_steps[s], fan.angle_steps[r]) + 0.5 * bins.step
    margin = half_trapezoid + 0.5 * (work.turning[s] + work.turning[r])
    return bins.origin - margin < angle < bins.origin + (bins.count - 1) * bins.step + margin


@routine
def mark_pairs(integrand: Integrand, fan: Fan, shots: Shots, work: Scratch) -> None:
    """Mark a pair UNUSED if its time is within the traces and its dip and angle are imaged, and otherwise EXCLUDED."""
    beam_count = len(fan.rays)
    for r in range(beam_count):
        for s in range(beam_count):
            time = fan.rays[s, landing.TIME] + fan.rays[r, landing.TIME]
            is_recorded = shots.earliest < time < shots.latest
            counts = is_recorded and _reaches_a_bin(integrand, fan, s, r, work) and pair_taper(integrand, fan, s, r) > 0
            work.pair_number[r * beam_count + s] = UNUSED if counts else EXCLUDED
