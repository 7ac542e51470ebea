"""Carrying one arrival from a tile's centre and an anchor to the tile's points and a station.

Time, direction and their derivatives follow from the expansion of T^2/2. Amplitude is scaled as in a constant gradient,
A ~ 1/(T sqrt(v)) in 3-D and 1/sqrt(T) in 2-D, then corrected for the ray's own focusing. Weights and angles thus vary
within a tile, and tiles leave no seams.

A `record` is an arrival of rays/arrival.py, and a `place` is a station's row of Stations.places. Phi is T^2/2, and
phi_x and phi_s are its gradients at the image point and at the station. The results are laid out as expansion.py says.
"""

import math
from typing import NamedTuple

from kirchinv.acquisition.stations import SHIFT, SURFACE_SLOPE
from kirchinv.compute.jit import inline, routine
from kirchinv.compute.simd import (
    LANES,
    Vec,
    highest,
    lane,
    load,
    lowest,
    rough_inverse,
    splat,
    store,
    vmax,
    vmin,
    vsqrt,
)
from kirchinv.compute.vector_math import (
    Triple,
    arctan2,
    clip,
    dot,
    minus,
    plus,
    plus_times,
    put_triple,
    rough_root,
    smooth_step,
    times,
    triple,
)
from kirchinv.core.axes import Array
from kirchinv.rays import arrival
from kirchinv.rays.anisotropy import energy_flux, phase_slowness, rock_at
from kirchinv.rays.arrival import symmetric_times
from kirchinv.summation.loop.expansion import (
    ALONG,
    AMPLITUDE,
    ANGLE,
    ANISOTROPIC_FIELDS,
    AT_ANGLE,
    AT_BEND,
    AT_BLUR,
    AT_DIRECTION,
    AT_EARLIEST,
    AT_FOCUS,
    AT_KMAH,
    AT_LATEST,
    AT_RATE,
    AT_SLOPE,
    AT_SLOWNESS,
    AT_SPREAD,
    AT_STRENGTH,
    AT_TIME,
    AT_TURNING,
    BEND,
    DIRECTION,
    FACTOR,
    FLOW,
    FLUX,
    SIGMA,
    SLOPE,
    SLOWNESS,
    SURFACE_FIELDS,
    TIME,
    put_field,
    put_field_triple,
)
from kirchinv.summation.loop.integrand import Integrand, Tiles
from kirchinv.summation.loop.weights import Ray, ray_factor

_TINY = 1e-8  # the least T^2, and the least length of a gradient: both vanish at a station
_LEAST_TIME = 1e-4  # periods: the root of that
AFTER_ANY_TIME = 1e30  # the start of a search for the earliest
_NEAR_FIELD = 0.25  # periods: nearer a station, ray amplitudes are singular and meaningless
_FASTEST_CHANGE = 1.5  # of the centre's slowness: near a caustic the expansion diverges, but no time changes faster
# Of the amplitude at the centre. Its expansion is only linear, and also diverges near a caustic.
_LEAST_FOCUS = 0.6
_MOST_FOCUS = 1.5
_SPREAD_MARGIN = 1.1  # an angle exceeds its chord, by less than this within a tile


@inline
def _mixed_times(record: Array, shift: Triple) -> Triple:
    """The change of phi_x as the station moves by `shift`: the matrix Phi_xs times it."""
    at = arrival.XS
    return dot(triple(record, at), shift), dot(triple(record, at + 3), shift), dot(triple(record, at + 6), shift)


@inline
def _at_station(record: Array, place: Array) -> tuple[float, Triple, Triple]:
    """Phi, phi_x and phi_s, moved from the anchor to the station."""
    shift = triple(place, SHIFT)
    at_anchor = triple(record, arrival.PHI_S)
    phi_s = plus(at_anchor, symmetric_times(record, arrival.SS, shift))
    phi = 0.5 * (record[arrival.TIME] ** 2 + dot(plus(at_anchor, phi_s), shift))
    phi_x = plus(triple(record, arrival.PHI_X), _mixed_times(record, shift))
    return phi, phi_x, phi_s


@inline
def _surface(place: Array) -> tuple[Triple, Triple, Triple]:
    """The recording surface's tangents along x and y, and its upward normal, for unit steps of x and y."""
    slope_x = place[SURFACE_SLOPE] * 1.0
    slope_y = place[SURFACE_SLOPE + 1] * 1.0
    return (1.0, 0.0, slope_x), (0.0, 1.0, slope_y), (slope_x, slope_y, -1.0)


@inline
def _wave(record: Array, at: int, direction: Triple) -> tuple[Vec, Triple]:
    """|p| and the flux of energy W, for vectors of unit directions in the rock at one end of a ray."""
    rock = rock_at(record, at)
    slowness = phase_slowness(rock, direction)
    return slowness, energy_flux(rock, times(direction, slowness))


@inline
def _unit(vector: Triple) -> Triple:
    return times(vector, 1.0 / vsqrt(dot(vector, vector) + _TINY**2))


@routine
def _anisotropic_centre(record: Array, direction: Triple, phi_s: Triple, up: Triple) -> Triple:
    """At the tile's centre: the flux through the surface, |p|, and W . p / |p|^2."""
    one = splat(1.0)  # the rock's functions take vectors, of which one lane is used
    slowness, energy_flow = _wave(record, arrival.ROCK_X, times(direction, one))
    _, flow_at_station = _wave(record, arrival.ROCK_S, _unit(times(phi_s, one)))
    flux = dot(flow_at_station, up)
    along = dot(energy_flow, direction) / slowness
    return max(lane(flux, 0), 0.0), lane(slowness, 0) * 1.0, lane(along, 0) * 1.0


@routine
def _anisotropic_points(record: Array, direction: Triple, phi_s: Triple, up: Triple, table: Array, end: int) -> Triple:
    """The same at a vector of points, but with v |p|. It also fills their anisotropic fields, which end at `end`."""
    slowness, energy_flow = _wave(record, arrival.ROCK_X, direction)
    axial_velocity = math.sqrt(rock_at(record, arrival.ROCK_X).b)
    along = dot(energy_flow, direction) / slowness
    put_field(table, end, SLOWNESS, slowness * axial_velocity)
    put_field(table, end, ALONG, along)
    put_field_triple(table, end, FLOW, times(energy_flow, axial_velocity))
    _, flow_at_station = _wave(record, arrival.ROCK_S, _unit(phi_s))
    return vmax(dot(flow_at_station, up), 0.0), slowness * axial_velocity, along


@routine
def fill_centre(integrand: Integrand, record: Array, place: Array, strongest: float, centre: Array) -> None:
    """Fill the AT_ fields of the ray from the tile's centre to a station, whose `strongest` amplitude is given."""
    phi, phi_x, phi_s = _at_station(record, place)
    along_x, along_y, up = _surface(place)
    time = math.sqrt(max(2 * phi, _TINY))
    gradient_length = math.sqrt(dot(phi_x, phi_x) + _TINY**2)  # T |p|
    direction = times(phi_x, 1 / gradient_length)
    centre[AT_TIME] = centre[AT_EARLIEST] = centre[AT_LATEST] = time
    put_triple(centre, AT_DIRECTION, direction)

    # The derivatives of time along the surface: T' = Phi' / T, and T'' = (Phi'' - T' T') / T.
    centre[AT_SLOPE] = dot(phi_s, along_x) / time
    centre[AT_SLOPE + 1] = dot(phi_s, along_y) / time
    bend_x = symmetric_times(record, arrival.SS, along_x)
    bend_y = symmetric_times(record, arrival.SS, along_y)
    centre[AT_BEND] = (dot(bend_x, along_x) - centre[AT_SLOPE] ** 2) / time
    centre[AT_BEND + 1] = (dot(bend_x, along_y) - centre[AT_SLOPE] * centre[AT_SLOPE + 1]) / time
    centre[AT_BEND + 2] = (dot(bend_y, along_y) - centre[AT_SLOPE + 1] ** 2) / time

    centre[AT_KMAH] = record[arrival.KMAH] if integrand.use_kmah else 0.0
    centre[AT_BLUR] = record[arrival.BLUR]
    centre[AT_STRENGTH] = record[arrival.AMPLITUDE] / strongest

    # The rate at which the ray turns as the station moves follows from its amplitude and its flux.
    flux = max(dot(phi_s, up), 0.0) / time
    if integrand.anisotropic:
        flux, slowness, along = _anisotropic_centre(record, direction, phi_s, up)
        flux = flux * along
        centre[AT_SLOWNESS] = slowness * math.sqrt(rock_at(record, arrival.ROCK_X).b)
    amplitude = record[arrival.AMPLITUDE] * record[arrival.TIME] / time
    if integrand.three_d:
        centre[AT_RATE] = 4 * math.pi * amplitude * math.sqrt(flux * time / gradient_length)
    else:
        sigma = record[arrival.SIGMA] * time / record[arrival.TIME]
        sign = 1 - 2 * (int(record[arrival.KMAH]) % 2)  # each caustic reverses the sense of the turn
        centre[AT_RATE] = sign * 16 * math.pi**2 * amplitude**2 * sigma * flux
        centre[AT_ANGLE] = math.atan2(direction[0], direction[2])

    # On an area, a move across the ray turns it too, without the cosine of its angle b from the vertical.
    squared_cosine = phi_s[2] ** 2 / (dot(phi_s, phi_s) + _TINY**2)
    if integrand.three_d:
        squared_cosine = 0.5 * (1 + squared_cosine)
    unfocused = math.sqrt(squared_cosine) / record[arrival.SIGMA]
    centre[AT_TURNING] = max(unfocused, abs(centre[AT_RATE]) * gradient_length / time)

    # The mean second derivative of time across the ray, over two directions in 3-D and one on a line.
    phi_xx, phi_yy, phi_zz = arrival.diagonal(record, arrival.XX)
    laplacian = phi_xx + phi_zz
    if integrand.three_d:
        laplacian += phi_yy
    directions_across = 2 if integrand.three_d else 1
    centre[AT_FOCUS] = (laplacian - (gradient_length / time) ** 2) / (time * directions_across)


@inline
def offsets_at(offsets: Array, i: int) -> Triple:
    """x, y and z of the vector of points from `i`."""
    return load(offsets, i), load(offsets, offsets.shape[1] + i), load(offsets, 2 * offsets.shape[1] + i)


class _Taylor(NamedTuple):
    """The expansion of Phi about the tile's centre."""

    phi: float
    gradient: Triple
    hessian: tuple[Triple, Triple, Triple]
    time: float  # at the centre
    steepest: float  # the most that time may change over a unit of length


@inline
def _taylor(record: Array, phi: float, phi_x: Triple, centre: Array) -> _Taylor:
    xx, xy, xz = triple(record, arrival.XX)
    yy, yz, zz = triple(record, arrival.XX + 3)
    ray = triple(record, arrival.PHI_X)
    steepest = math.sqrt(dot(ray, ray)) * _FASTEST_CHANGE / record[arrival.TIME]
    return _Taylor(phi, phi_x, ((xx, xy, xz), (xy, yy, yz), (xz, yz, zz)), centre[AT_TIME] * 1.0, steepest)


@inline
def _time_at(taylor: _Taylor, offsets: Array, i: int) -> tuple[Vec, Triple]:
    """The time at a vector of offsets d from the centre, and the gradient of Phi there.

    With H the Hessian, the gradient is phi_x + H d, and T^2 = 2 Phi + (2 phi_x + H d) . d.
    """
    d = offsets_at(offsets, i)
    hessian = taylor.hessian
    gradient = plus((dot(d, hessian[0]), dot(d, hessian[1]), dot(d, hessian[2])), taylor.gradient)
    time = vsqrt(vmax(dot(plus(gradient, taylor.gradient), d) + 2 * taylor.phi, _TINY))
    distance = load(offsets, 3 * offsets.shape[1] + i)
    most_change = distance * taylor.steepest
    earliest = vmax(taylor.time - most_change, _LEAST_TIME)
    latest = most_change + (taylor.time + _LEAST_TIME)
    return clip(time, earliest, latest), gradient


@routine
def fill_times(tiles: Tiles, record: Array, place: Array, rows: tuple[Array, Array], centre: Array) -> None:
    """Fill a ray's `rows` of Workspace.times and Workspace.patch_times, and put their range in its `centre`."""
    point_times, patch_times = rows
    phi, phi_x, _ = _at_station(record, place)
    taylor = _taylor(record, phi, phi_x, centre)
    for i in range(0, len(patch_times), LANES):
        store(patch_times, i, _time_at(taylor, tiles.patches, i)[0])
    earliest = splat(AFTER_ANY_TIME)
    latest = splat(0.0)
    for i in range(0, len(point_times), LANES):
        time, _gradient = _time_at(taylor, tiles.offsets, i)
        earliest = vmin(time, earliest)
        latest = vmax(time, latest)
        store(point_times, i, time)
    centre[AT_EARLIEST] = lowest(earliest)
    centre[AT_LATEST] = highest(latest)


@routine
def fill_probes(
    integrand: Integrand, tiles: Tiles, tile: int, record: Array, place: Array, table: Array, centre: Array
) -> None:
    """Fill a ray's fields at the probes of a tile, in `table` (vectors of probes, fields * LANES), and AT_SPREAD."""
    probes = tiles.probes.shape[1]
    phi, phi_x, phi_s = _at_station(record, place)
    taylor = _taylor(record, phi, phi_x, centre)

    # The ray as it was traced, from the centre to the anchor. `slowness` is 1 / v, which in an isotropic rock is |p|.
    traced_time = record[arrival.TIME]
    ray = triple(record, arrival.PHI_X)
    slowness = ray_slowness = math.sqrt(dot(ray, ray)) / traced_time
    if integrand.anisotropic:
        slowness = 1 / math.sqrt(rock_at(record, arrival.ROCK_X).b)

    # How phi_s changes with the image point, along the surface and across it.
    along_x, along_y, up = _surface(place)
    mixed_x = _mixed_times(record, along_x)
    mixed_y = _mixed_times(record, along_y)
    mixed_up = _mixed_times(record, up)
    at_anchor = triple(record, arrival.PHI_S)
    flux_to_cosine = traced_time / math.sqrt(dot(at_anchor, at_anchor) * dot(up, up))

    # The gradient of ln(A), beyond that of a constant gradient of velocity: along the ray, and across it.
    focusing = times(ray, record[arrival.FOCUSING] / traced_time)
    focusing = plus_times(focusing, (ray[2], 0.0, -ray[0]), record[arrival.SIDEWAYS] / (ray_slowness * traced_time))

    spread = splat(0.0)
    for i in range(0, probes, LANES):
        at = i // LANES * table.shape[1]
        offset = offsets_at(tiles.probes, i)
        time, gradient = _time_at(taylor, tiles.probes, i)
        over_time = 1.0 / time
        direction = _unit(gradient)

        # The amplitude. The ratios are of the probes' velocity and slowness to those of the centre.
        velocity_ratio = load(tiles.velocity, tile * probes + i) * slowness
        sigma = time * velocity_ratio * (record[arrival.SIGMA] / traced_time)
        focus = clip(dot(offset, focusing) + 1.0, _LEAST_FOCUS, _MOST_FOCUS)
        slowness_ratio = rough_inverse(velocity_ratio)
        spreading = slowness_ratio if integrand.three_d else sigma * (2 * math.pi) * slowness_ratio
        amplitude = rough_root(spreading) * focus * over_time * (record[arrival.AMPLITUDE] * traced_time)

        # At the station: the flux, the tapers of grazing rays and of the near field, and the slopes of time.
        flux = vmax((dot(offset, mixed_up) + dot(phi_s, up)) * over_time, 0.0)
        taper = smooth_step((flux * flux_to_cosine - integrand.surface_taper.zero) * integrand.surface_taper.steepness)
        taper *= smooth_step(time * (1 / _NEAR_FIELD))
        slope_x = (dot(offset, mixed_x) + dot(phi_s, along_x)) * over_time
        slope_y = (dot(offset, mixed_y) + dot(phi_s, along_y)) * over_time

        # The slowness vector p turns with the station at the rate N = (Phi_xs - p dT/ds) / T, corrected for focusing.
        minus_p = times(gradient, -over_time)
        turn_scale = over_time * focus * slowness_ratio
        ratio = along = splat(1.0)
        if integrand.anisotropic:
            at_station = plus(phi_s, arrival.times_mixed(record, offset))
            flux, ratio, along = _anisotropic_points(record, direction, at_station, up, table, at + table.shape[1])
        at_probes = Ray(
            ratio=ratio,
            along=along,
            amplitude=amplitude,
            flux=flux,
            slowness=slowness * slowness_ratio,
            direction=direction,
            turn_x=times(
                plus_times(mixed_x, minus_p, slope_x), turn_scale if integrand.three_d else turn_scale * focus
            ),
            turn_y=times(plus_times(mixed_y, minus_p, slope_y), turn_scale),
            trust=record[arrival.TRUST] * 1.0,
        )

        put_field(table, at, TIME, time)
        put_field(table, at, FACTOR, taper * ray_factor(integrand, at_probes, table, at))
        put_field(table, at, SIGMA, sigma)
        put_field(table, at, AMPLITUDE, amplitude)
        put_field(table, at, FLUX, flux)
        put_field_triple(table, at, DIRECTION, direction)
        if not integrand.three_d:
            put_field(table, at, ANGLE, arctan2(direction[0], direction[2]))

        # Only the banks of slant stacks leave room for the derivatives along the surface.
        rock_fields = ANISOTROPIC_FIELDS if integrand.anisotropic else 0
        if table.shape[1] >= (SURFACE_FIELDS + rock_fields) * LANES:
            put_field(table, at, SLOPE, slope_x)
            put_field(table, at, SLOPE + 1, slope_y)
            for bend in range(3 if integrand.three_d else 1):  # xx, xy and yy
                first_axis = bend // 2
                second_axis = min(bend, 1)
                first_slope = slope_y if first_axis else slope_x
                second_slope = slope_y if second_axis else slope_x
                change = centre[AT_SLOPE + first_axis] * centre[AT_SLOPE + second_axis] - first_slope * second_slope
                change = change + (centre[AT_TIME] - time) * centre[AT_BEND + bend]
                put_field(table, at, BEND + bend, change * over_time)

        chord = minus(direction, triple(centre, AT_DIRECTION))
        spread = vmax(dot(chord, chord), spread)
    centre[AT_SPREAD] = _SPREAD_MARGIN * math.sqrt(highest(spread))
