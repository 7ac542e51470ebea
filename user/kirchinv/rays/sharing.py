"""One fan of rays for several neighbouring points, where the model is smooth."""

from __future__ import annotations

import math

import numpy as np

from kirchinv.compute.jit import kernel
from kirchinv.compute.vector_math import Triple, dot, minus, plus, plus_times, put_triple, times, triple
from kirchinv.core.axes import Array
from kirchinv.rays import arrival
from kirchinv.rays.folds import focusing_gain, is_steep
from kirchinv.rays.tables import Arrivals

_USUAL_GAIN = 1.5  # rays that are more focused or spread than this change too fast from point to point
_UNUSUAL_SHARE = 0.02  # of a fan's arrivals: the most that may be so, or have passed a caustic
_LEAST_SQUARED_TIME = 1e-4  # periods squared: beside a station, the expansion of T^2 can fall below zero
_MOST_FOCUSING = 2.0  # the factor, up or down, to which a linear change of amplitude is trusted


def can_be_shared(records: Array) -> bool:
    """Whether the arrivals of a point change slowly enough to be moved to its neighbours."""
    gain = focusing_gain(records)
    unusual = (gain > _USUAL_GAIN) | (gain < 1 / _USUAL_GAIN) | (records[:, arrival.KMAH] > 0)
    return bool(np.count_nonzero(unusual & is_steep(records)) <= _UNUSUAL_SHARE * len(records))


def extrapolate_arrivals(fan: Arrivals, step: Array) -> Arrivals:
    """The arrivals of one point, at another that lies `step` from it."""
    records = fan.records.copy()
    _move(records, (float(step[0]), float(step[1]), float(step[2])))
    return Arrivals(fan.starts, records)


@kernel
def _move(records: Array, step: Triple) -> None:
    """Move the point of each record by the expansion of Phi = T^2/2.

    Amplitude and sigma scale as in summation/loop/paraxial.py.
    """
    for record in records:
        time = record[arrival.TIME] * 1.0
        phi_x = triple(record, arrival.PHI_X)
        new_phi_x = plus(phi_x, arrival.symmetric_times(record, arrival.XX, step))
        new_phi_s = plus(triple(record, arrival.PHI_S), arrival.times_mixed(record, step))
        new_time = math.sqrt(max(time * time + dot(plus(phi_x, new_phi_x), step), _LEAST_SQUARED_TIME))
        # An anisotropic record keeps its rock, and the tile's velocity is later compared with that.
        velocity_ratio = 1.0
        if len(record) < arrival.ANISOTROPIC_RECORD:
            velocity_ratio = math.sqrt(dot(phi_x, phi_x) / dot(new_phi_x, new_phi_x)) * new_time / time
        focusing = 1 + dot(step, phi_x) * record[arrival.FOCUSING] / time
        focusing = min(max(focusing, 1 / _MOST_FOCUSING), _MOST_FOCUSING)

        # Only the part of the mixed derivative that lies across the ray changes with the spreading.
        for i in range(3):
            along = times(new_phi_s, new_phi_x[i] / new_time**2)
            across = minus(triple(record, arrival.XS + 3 * i), along)
            put_triple(record, arrival.XS + 3 * i, plus_times(along, across, focusing / velocity_ratio))
        put_triple(record, arrival.PHI_X, new_phi_x)
        put_triple(record, arrival.PHI_S, new_phi_s)
        record[arrival.TIME] = new_time
        record[arrival.SIGMA] *= velocity_ratio * new_time / time
        record[arrival.AMPLITUDE] *= focusing * time / (new_time * math.sqrt(velocity_ratio))
        if len(record) >= arrival.LOSSY_RECORD:
            record[arrival.LOSS] += record[arrival.ATTENUATION] * (new_time - time)
