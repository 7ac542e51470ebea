"""Arrivals of finite frequency: the beams of each branch of a fan, summed at a station and written as one ray.

    S = Sum b,    b = c sqrt(omega / 2 pi) exp(i omega t),    t = T + p u + i e u^2 / 2

at the wavelet's centroid; see fans.py. |S| is the amplitude. The time, the directions and their derivatives are means
weighted by b, which far from a caustic are those of the ray. The phase of S gives the caustic index, and what is left
of it moves the time. A branch is a run of beams with one index. Near a focus its beams all arrive together, so
the arrival is shared among the angles that they cover.
"""

import math

from kirchinv.beams import landing
from kirchinv.beams.lookup import OMEGA
from kirchinv.beams.pair_kernel import FAINT, Fan, off_axis
from kirchinv.compute.jit import inline, kernel, routine
from kirchinv.compute.vector_math import Triple, put_triple, times
from kirchinv.core.axes import Array
from kirchinv.core.records import Record
from kirchinv.rays import arrival
from kirchinv.rays.fan import Search
from kirchinv.rays.tables import Arrivals
from kirchinv.signals.losses import CENTROID

_OMEGA = OMEGA * CENTROID
_MOST_CURVED = 0.5  # a wavefront of finite frequency has no radius under two wavelengths
_LEEWAY = 2.0  # standard deviations: where the beams nearly cancel, a mean weighted by b could lie anywhere

_sum = Record()  # the columns of a branch's sums. Its rows are weighted by b, by |b|, and for the squares by |b|.
_ONE = _sum.field()
_TIME = _sum.field()
_ANGLE = _sum.field()
_SLOPE = _sum.field()
_BEND = _sum.field()  # the square of the slope, which is complex off a beam's axis
_CURVATURE = _sum.field()
SUMS = _sum.size


@inline
def _add(sums: Array, column: int, b: complex, size: float, value: complex) -> None:
    sums[0, column] += b * value
    sums[1, column] += size * value.real
    sums[2, column] += size * value.real * value.real


@inline
def _scatter(sums: Array, column: int) -> tuple[float, float]:
    """The mean and the standard deviation, weighted by |b|."""
    plain = sums[1, column].real / sums[1, _ONE].real
    return plain, math.sqrt(max(sums[2, column].real / sums[1, _ONE].real - plain * plain, 0.0))


@inline
def _mean(sums: Array, column: int) -> complex:
    own, (plain, spread) = sums[0, column] / sums[0, _ONE], _scatter(sums, column)
    real = min(max(own.real, plain - _LEEWAY * spread), plain + _LEEWAY * spread)
    return complex(real, min(max(own.imag, -_LEEWAY * spread), _LEEWAY * spread))


@routine
def _add_outer(record: Array, at: int, a: Triple, b: Triple, factor: float) -> None:
    """To a symmetric matrix in the x-z plane."""
    record[at] += factor * a[0] * b[0]
    record[at + 2] += factor * 0.5 * (a[0] * b[2] + a[2] * b[0])
    record[at + 5] += factor * a[2] * b[2]


@routine
def _write(sums: Array, ray: Array, record: Array) -> None:
    """`ray` is the mean of the branch's landings."""
    total, time, angle, slowness = sums[0, _ONE], _mean(sums, _TIME).real, _mean(sums, _ANGLE), ray[landing.SLOWNESS]
    phase = (math.atan2(total.imag, total.real) - _OMEGA * time) / (0.5 * math.pi)
    index = round(-phase)
    time, sigma = max(time + (phase + index) * (0.5 * math.pi / _OMEGA), 0.1), ray[landing.SIGMA]
    turn = sums[0, _ANGLE] / total
    curvature = (sums[0, _CURVATURE] / total - 1j * _OMEGA * slowness**2 * turn * turn).real
    curvature = min(max(curvature, -_MOST_CURVED), _MOST_CURVED)
    sine, cosine, skew = math.sin(angle.real), math.cos(angle.real), ray[landing.SKEW]
    down, aside = (-sine, 0.0, cosine), (cosine - skew * sine, 0.0, sine + skew * cosine)
    p, q = times(down, slowness), (_mean(sums, _SLOPE).real, 0.0, ray[landing.PZ])
    for i in range(arrival.RECORD):
        record[i] = 0.0
    put_triple(record, arrival.PHI_X, times(p, time))
    put_triple(record, arrival.PHI_S, times(q, time))
    _add_outer(record, arrival.XX, down, down, slowness**2 - time * ray[landing.ALONG])
    _add_outer(record, arrival.XX, down, aside, 2 * time * ray[landing.ACROSS])
    _add_outer(record, arrival.XX, aside, aside, time * curvature)
    _add_outer(record, arrival.SS, q, q, 1.0)
    slope = sums[0, _SLOPE] / total
    record[arrival.SS] += time * min(
        max(-_OMEGA * (sums[0, _BEND] / total - slope * slope).imag, -_MOST_CURVED), _MOST_CURVED
    )
    for i in range(3):
        put_triple(record, arrival.XS + 3 * i, times(q, p[i]))
    record[arrival.XX + 3] = record[arrival.SS + 3] = time / sigma
    record[arrival.XS + 4] = -time / sigma
    record[arrival.TIME], record[arrival.SIGMA], record[arrival.KMAH] = time, sigma, index % 4
    record[arrival.AMPLITUDE], record[arrival.TRUST] = abs(total) / math.sqrt(2 * math.pi * sigma), 1.0
    spreading = curvature * ray[landing.SPREADING] + 1 / sigma
    record[arrival.FOCUSING] = (ray[landing.ALONG] - 0.5 * spreading) / slowness**2 + 1 / time
    record[arrival.SIDEWAYS], record[arrival.BLUR] = _OMEGA * slowness * angle.imag, _scatter(sums, _ANGLE)[1]
    if len(record) >= arrival.LOSSY_RECORD:
        record[arrival.LOSS], record[arrival.ATTENUATION] = ray[landing.LOSS], ray[landing.ATTENUATION]


@routine
def _sum_branch(fan: Fan, first: int, stop: int, station: Array, sums: Array, mean: Array) -> bool:
    """Returns whether any of these beams reaches the station."""
    found = False
    for i in range(first, stop):
        ray = fan.rays[i]
        dx, dz = station[0] - ray[landing.X], station[2] - ray[landing.Z]
        aside = off_axis(ray, dx, dz)
        damping, slope = 0.5 * fan.narrowness[i] * aside * aside, complex(ray[landing.PX], fan.narrowness[i] * aside)
        if _OMEGA * damping > FAINT:
            continue
        if not found:
            for k in range(SUMS):
                sums[0, k] = sums[1, k] = sums[2, k] = 0.0
            for k in range(landing.COLUMNS):
                mean[k] = 0.0
        time, angle, found = ray[landing.TIME] + ray[landing.PX] * dx + ray[landing.PZ] * dz, fan.angles[i], True
        b = fan.size[i] * complex(math.cos(_OMEGA * time), math.sin(_OMEGA * time))
        b *= math.exp(-_OMEGA * damping) * math.sqrt(CENTROID)
        size = math.sqrt(b.real * b.real + b.imag * b.imag)
        _add(sums, _ONE, b, size, 1 + 0j)
        _add(sums, _TIME, b, size, complex(time, damping))
        _add(sums, _ANGLE, b, size, angle + 0j)
        _add(sums, _SLOPE, b, size, slope)
        _add(sums, _BEND, b, size, slope * slope)
        _add(sums, _CURVATURE, b, size, fan.curvature[i] + 1j * _OMEGA * (ray[landing.SLOWNESS] * angle) ** 2)
        for k in range(landing.COLUMNS):
            mean[k] += size * ray[k]
    if not (found and abs(sums[0, _ONE]) > 1e-12):
        return False
    for k in range(landing.COLUMNS):
        mean[k] /= sums[1, _ONE].real
    return True


@routine
def _cut_branches(fan: Fan, ends: Array) -> int:
    """Write where each starts, and the end of the last. Returns their number."""
    count = ends[0] = 0
    for i in range(1, len(fan.rays)):
        if fan.rays[i, landing.KMAH] != fan.rays[i - 1, landing.KMAH]:
            count += 1
            ends[count] = i
    ends[count + 1] = len(fan.rays)
    return count + 1


@kernel
def replace_arrivals(
    fan: Fan, search: Search, stations: Array, chosen: Array, old: Arrivals, new: Arrivals, work: tuple[Array, ...]
) -> int:
    """Copy the arrivals of one point, with those at the `chosen` stations made from its fan. Returns their number."""
    ends, sums, mean, found = work
    branches, count = _cut_branches(fan, ends), 0
    for j in range(len(stations)):
        first, stop, made = old.starts[0, j], old.starts[0, j + 1], 0
        new.starts[0, j] = count
        # The rock at both ends comes from a ray.
        if chosen[j] and (first < stop or found.shape[1] < arrival.ANISOTROPIC_RECORD):
            for branch in range(branches):
                if _sum_branch(fan, ends[branch], ends[branch + 1], stations[j], sums, mean):
                    for k in range(arrival.LOSSY_RECORD, found.shape[1]):
                        found[made, k] = old.records[first, k]
                    _write(sums, mean, found[made])
                    made += 1
        for i in range(first, first if made else stop):
            for k in range(found.shape[1]):
                new.records[count, k] = old.records[i, k]
            count += 1
        strongest = 0.0
        for _ in range(min(made, search.most)):
            best = 0
            for i in range(made):
                best = i if found[i, arrival.AMPLITUDE] > found[best, arrival.AMPLITUDE] else best
            strongest = max(strongest, found[best, arrival.AMPLITUDE])
            if found[best, arrival.AMPLITUDE] > search.weakest * strongest:
                for k in range(found.shape[1]):
                    new.records[count, k] = found[best, k]
                count += 1
            found[best, arrival.AMPLITUDE] = 0.0
    new.starts[0, len(stations)] = count
    return count
