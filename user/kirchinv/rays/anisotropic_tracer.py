"""Dynamic ray tracing in a tilted, transversely isotropic medium, eight rays at a time.

With the Hamiltonian H = (a u + b w - c u w - 1) / 2 of anisotropy.py,

    x' = H_p,    p' = -H_x,    T' = p . H_p - H,    sigma' = a - c w
    dx' = H_px dx + H_pp dp,    dp' = -H_xx dx - H_xp dp

sigma is the spreading out of a plane of symmetry. Reference: Cerveny, Seismic Ray Theory (2001), sections 3.6 and 4.14.
"""

from typing import Any, NamedTuple

from kirchinv.compute.jit import inline, routine
from kirchinv.compute.simd import Vec, highest, splat8, vsqrt, where_less
from kirchinv.compute.vector_math import Triple, dot, minus, plus, plus_times, times
from kirchinv.core.axes import Array
from kirchinv.rays import tracer
from kirchinv.rays.anisotropy import Rock, phase_slowness
from kirchinv.rays.medium import IN_PLANE, Medium
from kirchinv.rays.splines import Derivatives, Properties, derivatives
from kirchinv.rays.tracer import DP, DX, STEP, Hessian, applied, load_triple, store_triple

Phase = tuple[Triple, Triple]  # a position and a slowness, or their changes


class _Flow(NamedTuple):
    """The Hamiltonian at a point of phase space. Each matrix is its three rows."""

    rate: Phase
    pp: Hessian
    px: Hessian
    xx: Hessian
    value: Vec
    sigma_rate: Vec
    rock: Rock


@inline
def _gradient(d: Derivatives, k: int) -> Triple:
    return d.x[k], d.y[k], d.z[k]


@inline
def _combined(properties: Properties, of_speeds: Triple, of_axis: Triple) -> Vec:
    return dot((properties[0], properties[1], properties[2]), of_speeds) + dot(
        (properties[3], properties[4], properties[5]), of_axis
    )


@inline
def _with_outer(rows: Hessian, left: Triple, right: Triple) -> Hessian:
    return plus_times(rows[0], right, left[0]), plus_times(rows[1], right, left[1]), plus_times(rows[2], right, left[2])


@inline
def _transposed_times(rows: Hessian, x: Triple) -> Triple:
    return plus_times(plus_times(times(rows[0], x[0]), rows[1], x[1]), rows[2], x[2])


@routine
def _flow(medium: Medium, x: Triple, p: Triple, scratch: Array) -> _Flow:
    d = derivatives(medium, x, scratch)
    a, b, c, n = d.value[0], d.value[1], d.value[2], (d.value[3], d.value[4], d.value[5])
    speeds, turns = (
        (_gradient(d, 0), _gradient(d, 1), _gradient(d, 2)),
        (_gradient(d, 3), _gradient(d, 4), _gradient(d, 5)),
    )
    s = dot(p, n)
    w = s * s
    u = dot(p, p) - w
    # H_p = across p + axial n, and s = p . n.
    across, k = a - c * w, b - a - c * (u - w)
    axial, axial_s, across_s = s * k, k + 4.0 * c * w, -2.0 * c * s
    of_speeds, s_x = (0.5 * u, 0.5 * w, -0.5 * u * w), _transposed_times(turns, p)
    explicit = _transposed_times(speeds, (-s, s, s * (w - u)))
    axial_x = plus_times(explicit, s_x, axial_s)
    across_x = plus_times(plus_times(speeds[0], speeds[2], -w), s_x, across_s)
    zero, of_axis = splat8(0.0), times(p, axial)
    diagonal = (across, zero, zero), (zero, across, zero), (zero, zero, across)
    twisted = times(turns[0], axial), times(turns[1], axial), times(turns[2], axial)
    xy, xz, yz = (
        _combined(d.xy, of_speeds, of_axis),
        _combined(d.xz, of_speeds, of_axis),
        _combined(d.yz, of_speeds, of_axis),
    )
    curved = (
        (_combined(d.xx, of_speeds, of_axis), xy, xz),
        (xy, _combined(d.yy, of_speeds, of_axis), yz),
        (xz, yz, _combined(d.zz, of_speeds, of_axis)),
    )
    force = times(plus_times(_transposed_times(speeds, of_speeds), s_x, axial), -1.0)
    return _Flow(
        rate=(plus_times(times(p, across), n, axial), force),
        pp=_with_outer(_with_outer(diagonal, p, times(n, across_s)), n, plus_times(times(n, axial_s), p, across_s)),
        px=_with_outer(_with_outer(twisted, p, across_x), n, axial_x),
        xx=_with_outer(_with_outer(curved, explicit, s_x), s_x, axial_x),
        value=dot((a, b, c), of_speeds) - 0.5,
        sigma_rate=across,
        rock=Rock(a, b, c, n),
    )


@inline
def _linear(flow: _Flow, change: Phase) -> Phase:
    """The paraxial system."""
    dx, dp = change
    bent = plus(applied(flow.xx, dx), _transposed_times(flow.px, dp))
    return plus(applied(flow.px, dx), applied(flow.pp, dp)), times(bent, -1.0)


@inline
def _add(y: Phase, rate: Phase, h: Any) -> Phase:
    return plus_times(y[0], rate[0], h), plus_times(y[1], rate[1], h)


@inline
def _simpson(y: Phase, first: Phase, middle: Phase, last: Phase, h: Vec) -> Phase:
    return _add(y, _add(_add(first, last, 1.0), middle, 4.0), h * (1 / 6))


@inline
def _corrected(flow: _Flow, guess: Phase, y: Phase) -> tuple[Phase, Vec]:
    """The rates of the ray and of its time at y, from the Hamiltonian at a guess nearby."""
    change = _add(y, guess, -1.0)
    rate = _add(flow.rate, _linear(flow, change), 1.0)
    return rate, dot(y[1], rate[0]) - flow.value - dot(flow.rate[0], change[1]) + dot(flow.rate[1], change[0])


@routine
def _advance_paraxial(flows: tuple[_Flow, _Flow, _Flow], h: Vec, planar: bool, samples: Array, at: int) -> None:
    for column in range(0, 18, 3):
        y = load_triple(samples, at, DX + column), load_triple(samples, at, DP + column)
        if planar and column % 9 == 3:  # nothing bends a ray out of the plane
            sigma = (flows[0].sigma_rate + 4.0 * flows[1].sigma_rate + flows[2].sigma_rate) * h * (1 / 6)
            y = plus_times(y[0], y[1], sigma), y[1]
        else:
            first = _linear(flows[0], y)
            second = _linear(flows[1], _add(y, first, 0.5 * h))
            third = _linear(flows[1], _add(y, second, 0.5 * h))
            y = _simpson(
                y, first, _add(second, _add(third, second, -1.0), 0.5), _linear(flows[2], _add(y, third, h)), h
            )
        store_triple(samples, at + STEP, DX + column, y[0])
        store_triple(samples, at + STEP, DP + column, y[1])


@routine
def trace_anisotropic(
    medium: Medium, limits: tuple[Triple, Triple, float], samples: Array, at: int, most: int, scratch: Array
) -> Any:
    """As shooting.trace_rays. The scheme is Lobatto's of fourth order, solved by one step of Newton's method."""
    start, direction, zero = load_triple(samples, at, tracer.X), load_triple(samples, at, tracer.P), splat8(0.0)
    box = minus(limits[0], start), minus(limits[1], start)
    planar = medium.nodes.shape[0] == 1 and medium.axis <= IN_PLANE and highest(abs(direction[1])) == 0.0
    p = times(direction, phase_slowness(_flow(medium, start, direction, scratch).rock, direction))
    y, flow = ((zero, zero, zero), p), _flow(medium, start, p, scratch)
    rate, pace = _corrected(flow, y, y)
    section = tracer.start_paraxial(samples, at, direction)
    lean = -1.0 / dot(p, rate[0])  # the changes of slowness must stay on its surface
    basis = (
        plus_times(section[0], p, dot(section[0], rate[0]) * lean),
        plus_times(section[1], p, dot(section[1], rate[0]) * lean),
    )
    time = sigma = kmah = counts = zero
    alive = zero + 1.0
    for step in range(most):
        tracer.store_sample(samples, at, y, times(rate[1], 1.0 / flow.sigma_rate), (time, sigma, kmah))
        store_triple(samples, at, tracer.HEADING, times(rate[0], 1.0 / flow.sigma_rate))
        store_triple(samples, at, tracer.ROCK, (flow.rock.a, flow.rock.b, flow.rock.c))
        store_triple(samples, at, tracer.ROCK + 3, flow.rock.axis)
        counts += alive
        alive = where_less(0.0, tracer.room_left(y[0], box, limits[2] - time), alive, 0.0)
        if highest(alive) == 0.0 or step == most - 1:
            break
        h, turn = alive * medium.step / vsqrt(dot(rate[0], rate[0])), _linear(flow, rate)
        halfway = _add(_add(y, rate, 0.5 * h), turn, 0.125 * h * h)
        middle = _flow(medium, plus(start, halfway[0]), halfway[1], scratch)
        guess = _add(_add(y, middle.rate, h), _add(_linear(middle, middle.rate), turn, -1.0), h * h * (1 / 12))
        last = _flow(medium, plus(start, guess[0]), guess[1], scratch)
        mean = _add(y, _add(_simpson(y, rate, middle.rate, last.rate, h), y, -1.0), 0.5)
        middle_rate, middle_pace = _corrected(middle, halfway, _add(mean, _add(rate, last.rate, -1.0), 0.125 * h))
        y, first_pace = _simpson(y, rate, middle_rate, last.rate, h), pace
        rate, pace = _corrected(last, guess, y)
        time += (first_pace + 4.0 * middle_pace + pace) * h * (1 / 6)
        sigma += (flow.sigma_rate + 4.0 * middle.sigma_rate + last.sigma_rate) * h * (1 / 6)
        _advance_paraxial((flow, middle, last), h, planar, samples, at)
        at, flow = at + STEP, last
        reached = tracer.tube_section(samples, at, basis, y[1], rate[0])
        kmah += tracer.caustics_crossed(section, reached)
        section = reached
    return counts
