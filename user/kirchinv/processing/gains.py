"""Surface-consistent gains, and the stations that are too dead to be given one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from kirchinv.acquisition.cells import group_means, members
from kirchinv.compute.threads import Progress
from kirchinv.core.axes import Array
from kirchinv.core.errors import log, require
from kirchinv.processing.records import Records, batches
from kirchinv.processing.reflection_window import ReflectionWindow, is_unmuted, smoothed_power
from kirchinv.processing.surface_consistent import AmplitudeSplit

_WEAKEST = 0.05  # of the median station's amplitude: as in trace editing, anything weaker is dead
_LEAST_CORRELATION = 0.4  # of the neighbours' with the typical envelope: noise gives about 0, and signal nearly 1
_TELLING_CORRELATION = 0.3  # if the neighbours' is less, as after AGC, envelopes cannot tell signal from noise
_NEIGHBOURS = 16  # stations: their upper quartile is live unless a dozen in a row are dead
_STATIONS_NAMED = 4  # in a warning


@dataclass(frozen=True)
class Gains:
    """The logarithms of the gains of `shots` (shots,) and `receivers` (receivers,).

    For each trace, `weights` says how much of its window holds data, and `is_dead` whether its shot or its receiver
    gave no signal.
    """

    shots: Array
    receivers: Array
    weights: Array
    is_dead: Array

    def of_traces(self, records: Records) -> tuple[Array, Array]:
        """The gains of each trace's shot and receiver. Both are 1 if either is dead."""
        shot_gains = np.where(self.is_dead, 1.0, np.exp(self.shots)[records.shots])
        receiver_gains = np.where(self.is_dead, 1.0, np.exp(self.receivers)[records.stations])
        return shot_gains, receiver_gains


def station_gains(records: Records, window: ReflectionWindow, split: AmplitudeSplit) -> Gains:
    """From the logarithm of each trace's rms amplitude in the window."""
    levels, weights, correlations = _measured(records, window)
    require(weights.any(), "the data are zero between tmin= and tmax=")
    shots, receivers = split(levels, weights)
    dead_shots = _dead_stations(records.shots, records.sources, shots, correlations)
    dead_receivers = _dead_stations(records.stations, records.receivers, receivers, correlations)
    is_dead = dead_shots[records.shots] | dead_receivers[records.stations]
    if is_dead.any():
        _report("shot", dead_shots, records.shots, records.survey.sources[records.rows], records.areal)
        _report("receiver", dead_receivers, records.stations, records.survey.receivers[records.rows], records.areal)
        weights = np.where(is_dead, 0.0, weights)
        require(weights.any(), "no live shot and receiver have data between tmin= and tmax=")
        shots, receivers = split(levels, weights)
    return Gains(shots, receivers, weights, is_dead)


def _measured(records: Records, window: ReflectionWindow) -> tuple[Array, Array, Array]:
    """For each trace: its log amplitude, its weight, and its envelope's correlation with the typical one."""
    levels, weights, correlations = np.zeros((3, len(records)))
    typical_energy = window.gain**2 * window.power
    class_energy = typical_energy.sum(axis=1)
    # Offsets whose window holds little count little, but loud ones count no more than the usual.
    full_energy = np.median(class_energy[class_energy > 0])
    with Progress("measuring amplitudes") as progress:
        for traces in batches(np.arange(len(records)), records.time.n):
            samples = records[traces]
            classes = window.classes[traces]
            energy = ((samples * window.gain[classes]) ** 2).sum(axis=1)
            # A trace is compared with what is typical of its unmuted samples, lest a mute pass for weakness.
            expected = (typical_energy[classes] * is_unmuted(samples)).sum(axis=1)
            has_data = (energy > 0) & (expected > 0)
            levels[traces[has_data]] = 0.5 * np.log(energy[has_data] / expected[has_data])
            weights[traces[has_data]] = np.minimum(expected[has_data] / full_energy, 1)
            correlations[traces] = _log_correlation(smoothed_power(records, traces), window.power[classes])
            progress.advance(len(traces) / len(records))
    return levels, weights, correlations


def _log_correlation(first: Array, second: Array) -> Array:
    """Between the logarithms of each pair of rows, where both are positive."""
    both = (first > 0) & (second > 0)
    count = np.maximum(both.sum(axis=1, keepdims=True), 1)
    centred = []
    for power in first, second:
        logarithm = np.log(np.where(both, power, 1.0))
        centred.append(np.where(both, logarithm - logarithm.sum(axis=1, keepdims=True) / count, 0.0))
    norms = np.linalg.norm(centred[0], axis=1) * np.linalg.norm(centred[1], axis=1)
    return np.divide((centred[0] * centred[1]).sum(axis=1), norms, out=np.zeros(len(norms)), where=norms > 0)


def _dead_stations(stations: Array, positions: Array, log_gains: Array, correlations: Array) -> Array:
    """Those that are far too weak, or that would be raised although their traces do not swell and fade as the others
    of their offset do. `log_gains` and the result are for each station, and the rest for each trace."""
    is_too_weak = log_gains < np.median(log_gains) + np.log(_WEAKEST)
    station_correlations = np.array([np.median(correlations[traces]) for traces in members(stations)])
    # Structure also changes the envelopes, but it does so for the neighbours too.
    places = group_means(stations, positions)
    nearest = KDTree(places).query(places, list(range(1, min(_NEIGHBOURS, len(places)) + 1)))[1]
    usual = np.percentile(station_correlations[nearest], 75, axis=1)
    is_noise = (usual > _TELLING_CORRELATION) & (station_correlations < _LEAST_CORRELATION * usual)
    return is_too_weak | (is_noise & (log_gains < 0))


def _report(kind: str, is_dead: Array, stations: Array, positions: Array, areal: bool) -> None:
    places = group_means(stations, positions)[is_dead]
    if not len(places):
        return
    names = [f"x={x:.10g} y={y:.10g}" if areal else f"x={x:.10g}" for x, y, _ in places[:_STATIONS_NAMED]]
    if len(places) > _STATIONS_NAMED:
        names.append("...")
    log.warning(f"{len(places)} {kind}(s) with hardly any signal are not raised, at {', '.join(names)}; see sfkiselect")
