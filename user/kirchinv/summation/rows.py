"""Spreading one arrival from a tile's centre and an anchor to the tile's points and a station.

Time, direction and their derivatives follow from the expansion of T^2/2. Amplitude is scaled as in a constant gradient,
A ~ 1/(T sqrt(v)) in 3-D and 1/sqrt(T) in 2-D, then corrected for the ray's own focusing. Every point thus gets its own
weight and angle, and tiles leave no seams.
"""

import math

from kirchinv.core.axes import Array
from kirchinv.parallel.jit import inline, routine
from kirchinv.parallel.simd import LANES, Vec, firsts, highest, load, lowest, splat, store, vmax, vmin, vsqrt
from kirchinv.parallel.vector_math import (
    Triple,
    arctan2,
    clip,
    cross,
    dot,
    minus,
    plus,
    plus_times,
    put_triple,
    smooth_step,
    times,
    triple,
)
from kirchinv.rays import arrival
from kirchinv.rays.arrival import symmetric_times
from kirchinv.summation.recipe import BLEISTEIN, OPENING, PLAIN, SCHLEICHER, Recipe, Tiles

# Fields of a row, each with a value for every point. Later ones are filled only if the row has room for them.
TIME, FACTOR, ANGLE = 0, 1, 2  # FACTOR is this ray's share of the weight
ROTATION = 3  # in 2-D, its share of the sum that the weights of Schleicher and Bleistein hold
SIGMA, AMPLITUDE, FLUX, DIRECTION = 4, 5, 6, 7  # FLUX is the slowness through the recording surface, cos(b)/v
TURN = 10  # in 3-D, d(slowness at the point)/d(station x), then the same for y
SLOPE, BEND = 16, 18  # along the surface: of time in x and y, and its second derivatives less those at the centre
RAY_FIELDS, TURN_FIELDS, BEAM_FIELDS = TURN, SLOPE, BEND + 3

# The same ray at the tile's centre, in the groups of four that screening reads.
AT_TIME, AT_EARLIEST, AT_LATEST, AT_STRENGTH = 0, 1, 2, 3
AT_DIRECTION, AT_ANGLE = 4, 7
AT_SLOPE = 8
AT_RATE = 10  # the angle that the ray turns through per unit of station movement; in 3-D the root of the solid angle
AT_SPREAD = 11  # the most that its direction differs over the tile
AT_KMAH, AT_TRUST = 12, 13
AT_BEHIND, AT_AHEAD = 14, 15  # the most that a time in half a vector is less, or more, than that of its first point
AT_FOCUS = 16  # the wavefront's curvature, as a second derivative of time
AT_BEND = 17  # second derivatives (xx, xy, yy) of time along the surface
CENTRE = 20
_TINY = 1e-8
_NEAR_FIELD = 0.25  # periods: nearer a station, ray amplitudes are singular and meaningless


@inline
def field(rows: Array, at: int, number: int) -> Vec:
    """A field of the vector of points whose fields start at `at`."""
    return load(rows, at + number * LANES)


@inline
def field_triple(rows: Array, at: int, number: int) -> Triple:
    return field(rows, at, number), field(rows, at, number + 1), field(rows, at, number + 2)


@inline
def _put(row: Array, at: int, number: int, value: Vec) -> None:
    store(row, at + number * LANES, value)


@inline
def _put_triple(row: Array, at: int, number: int, value: Triple) -> None:
    _put(row, at, number, value[0])
    _put(row, at, number + 1, value[1])
    _put(row, at, number + 2, value[2])


@inline
def _mixed_times(record: Array, vector: Triple) -> Triple:
    at = arrival.XS
    return dot(triple(record, at), vector), dot(triple(record, at + 3), vector), dot(triple(record, at + 6), vector)


@inline
def _at_station(record: Array, place: Array) -> tuple[float, Triple, Triple]:
    """Phi and its gradients with respect to both ends, moved from the anchor to the station."""
    shift, phi_s = triple(place, 0), triple(record, arrival.PHI_S)
    moved = plus(phi_s, symmetric_times(record, arrival.SS, shift))
    phi = 0.5 * (record[arrival.TIME] ** 2 + dot(plus(phi_s, moved), shift))
    return phi, plus(triple(record, arrival.PHI_X), _mixed_times(record, shift)), moved


@routine
def fill_centre(recipe: Recipe, record: Array, place: Array, strongest: float, centre: Array) -> None:
    phi, phi_x, phi_s = _at_station(record, place)
    time, size = math.sqrt(max(2 * phi, _TINY)), math.sqrt(dot(phi_x, phi_x) + _TINY**2)
    centre[AT_TIME] = centre[AT_EARLIEST] = centre[AT_LATEST] = time
    direction = times(phi_x, 1 / size)
    put_triple(centre, AT_DIRECTION, direction)
    centre[AT_SLOPE] = (phi_s[0] + place[3] * phi_s[2]) / time
    centre[AT_SLOPE + 1] = (phi_s[1] + place[4] * phi_s[2]) / time
    along_x, along_y = (1.0, 0.0, place[3] * 1.0), (0.0, 1.0, place[4] * 1.0)
    bend_x, bend_y = symmetric_times(record, arrival.SS, along_x), symmetric_times(record, arrival.SS, along_y)
    centre[AT_BEND] = (dot(bend_x, along_x) - centre[AT_SLOPE] ** 2) / time
    centre[AT_BEND + 1] = (dot(bend_x, along_y) - centre[AT_SLOPE] * centre[AT_SLOPE + 1]) / time
    centre[AT_BEND + 2] = (dot(bend_y, along_y) - centre[AT_SLOPE + 1] ** 2) / time
    centre[AT_KMAH] = record[arrival.KMAH] * recipe.use_kmah
    centre[AT_STRENGTH], centre[AT_TRUST] = record[arrival.AMPLITUDE] / strongest, record[arrival.TRUST]
    flux = max(place[3] * phi_s[0] + place[4] * phi_s[1] - phi_s[2], 0.0) / time
    amplitude = record[arrival.AMPLITUDE] * record[arrival.TIME] / time
    if recipe.three_d:
        centre[AT_RATE] = 4 * math.pi * amplitude * math.sqrt(flux * time / size)
    else:
        sigma, sign = record[arrival.SIGMA] * time / record[arrival.TIME], 1 - 2 * (int(record[arrival.KMAH]) % 2)
        centre[AT_RATE] = sign * 16 * math.pi**2 * amplitude**2 * sigma * flux
        centre[AT_ANGLE] = math.atan2(direction[0], direction[2])
    trace = record[arrival.XX] + record[arrival.XX + 5] + record[arrival.XX + 3] * recipe.three_d
    centre[AT_FOCUS] = (trace - (size / time) ** 2) / (time * (2 if recipe.three_d else 1))


@routine
def fill_row(recipe: Recipe, tiles: Tiles, tile: int, record: Array, place: Array, row: Array, centre: Array) -> None:
    points = tiles.offsets.shape[1]
    phi, phi_x, phi_s = _at_station(record, place)
    first_time, ray = record[arrival.TIME], triple(record, arrival.PHI_X)
    slowness = math.sqrt(dot(ray, ray)) / first_time
    along_x, along_y, up = (
        (1.0, 0.0, place[3] * 1.0),
        (0.0, 1.0, place[4] * 1.0),
        (place[3] * 1.0, place[4] * 1.0, -1.0),
    )
    mixed_x, mixed_y, mixed_up = _mixed_times(record, along_x), _mixed_times(record, along_y), _mixed_times(record, up)
    to_cosine = first_time / math.sqrt(dot(triple(record, arrival.PHI_S), triple(record, arrival.PHI_S)) * dot(up, up))
    focusing = times(ray, record[arrival.FOCUSING] / first_time)
    earliest = splat(1e30)
    latest = spread = behind = ahead = splat(0.0)
    for i in range(0, points, LANES):
        at = i // LANES * row.shape[1]
        d = load(tiles.offsets, i), load(tiles.offsets, points + i), load(tiles.offsets, 2 * points + i)
        gradient = plus(symmetric_times(record, arrival.XX, d), phi_x)
        time = vsqrt(vmax(dot(plus(gradient, phi_x), d) + 2 * phi, _TINY))
        # Near a caustic the expansion can run wild, but no time changes faster than the slowness allows.
        most = vsqrt(dot(d, d)) * (1.5 * slowness)
        time = clip(time, vmax(centre[AT_TIME] - most, 1e-4), centre[AT_TIME] + most + 1e-4)
        inverse = 1.0 / time
        direction = times(gradient, 1.0 / vsqrt(dot(gradient, gradient) + _TINY**2))
        faster = load(tiles.velocity, tile * points + i) * slowness
        sigma = time * faster * (record[arrival.SIGMA] / first_time)
        focus = clip(dot(d, focusing) + 1.0, 0.6, 1.5)
        spreading = 1.0 / faster if recipe.three_d else sigma * (2 * math.pi) / faster
        amplitude = vsqrt(spreading) * focus * inverse * (record[arrival.AMPLITUDE] * first_time)
        flux = vmax((dot(d, mixed_up) + dot(phi_s, up)) * inverse, 0.0)
        factor = smooth_step((flux * to_cosine - recipe.surface_taper[0]) * recipe.surface_taper[1])
        factor *= smooth_step(time * (1 / _NEAR_FIELD))
        slope_x, slope_y = (
            (dot(d, mixed_x) + dot(phi_s, along_x)) * inverse,
            (dot(d, mixed_y) + dot(phi_s, along_y)) * inverse,
        )
        if recipe.weight == OPENING:
            factor *= amplitude * flux
        elif recipe.weight == BLEISTEIN or recipe.weight == SCHLEICHER:
            p, scale = times(gradient, -inverse), inverse * focus / faster
            turn = times(plus_times(mixed_x, p, slope_x), scale)
            # Near a caustic the expansion of N can pass through zero, so Schleicher's divisor is held
            # near its ray value.
            paraxial, usual = recipe.weight == SCHLEICHER, amplitude * amplitude * flux * slowness / faster
            if recipe.three_d:
                turn_y = times(plus_times(mixed_y, p, slope_y), scale)
                _put_triple(row, at, TURN, turn)
                _put_triple(row, at, TURN + 3, turn_y)
                across, usual = dot(direction, cross(turn, turn_y)), usual * (16 * math.pi**2)
            else:
                across, usual = (turn[0] * direction[2] - turn[2] * direction[0]) * focus, usual * (8 * math.pi)
                across = clip(across, -2.0 * usual, 2.0 * usual)
                _put(row, at, ROTATION, across if paraxial else across * faster / (8 * math.pi * slowness))
            factor *= vsqrt(flux / (vmax(abs(across), 0.5 * usual) + _TINY**2)) if paraxial else 1.0 / amplitude
        elif recipe.weight != PLAIN:
            factor *= amplitude
        _put(row, at, TIME, time)
        _put(row, at, FACTOR, factor)
        _put(row, at, SIGMA, sigma)
        _put(row, at, AMPLITUDE, amplitude)
        _put(row, at, FLUX, flux)
        _put_triple(row, at, DIRECTION, direction)
        if not recipe.three_d:
            _put(row, at, ANGLE, arctan2(direction[0], direction[2]))
        if row.shape[1] > SLOPE * LANES:
            _put(row, at, SLOPE, slope_x)
            _put(row, at, SLOPE + 1, slope_y)
            for k in range(3 if recipe.three_d else 1):
                first, second = slope_y if k == 2 else slope_x, slope_y if k else slope_x
                change = centre[AT_SLOPE + k // 2] * centre[AT_SLOPE + (k > 0)] - first * second
                _put(row, at, BEND + k, (change + (centre[AT_TIME] - time) * centre[AT_BEND + k]) * inverse)
        turned, later = minus(direction, triple(centre, AT_DIRECTION)), time - firsts(time)
        earliest, latest, spread = vmin(time, earliest), vmax(time, latest), vmax(dot(turned, turned), spread)
        behind, ahead = vmin(later, behind), vmax(later, ahead)
    centre[AT_EARLIEST], centre[AT_LATEST] = lowest(earliest), highest(latest)
    centre[AT_BEHIND], centre[AT_AHEAD] = -lowest(behind), highest(ahead)
    centre[AT_SPREAD] = 1.1 * math.sqrt(highest(spread))
