"""Calibrating a sonic log by check-shots."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kirchinv.core.errors import log, require
from kirchinv.core.wells import CheckShots, WellLog

# Seconds, two-way. Closer check-shots are averaged, or a millisecond's error in a pick would become a reflector.
_KNOT_SPACING = 0.04
# Of the sonic's time between two knots. Dispersion and bad holes give a few per cent; a wrong unit or datum gives more.
_MOST_DRIFT = 0.3


def with_checkshots(well: WellLog, shots: CheckShots, name: str) -> WellLog:
    """With the times of the check-shots, and Vp changed to agree with them.

    The drift is a check-shot's time less the sonic's. It is interpolated by a monotone cubic, whose slope has no steps
    that would reflect, and is held constant above the first check-shot in the log and below the last.
    """
    from scipy.interpolate import PchipInterpolator

    is_in_log = (shots.depths >= well.depths[0]) & (shots.depths <= well.depths[-1])
    require(
        is_in_log.any(),
        f"{name}: no check-shot lies within the log, from z = {well.depths[0]:g} to {well.depths[-1]:g}; they run "
        f"from {shots.depths[0]:g} to {shots.depths[-1]:g}",
    )
    sonic_times = np.interp(shots.depths[is_in_log], well.depths, well.times)
    drifts = shots.times[is_in_log] - sonic_times

    group_starts = [0]
    for shot, time in enumerate(sonic_times):
        if time - sonic_times[group_starts[-1]] >= _KNOT_SPACING:
            group_starts.append(shot)
    knot_times = np.array([group.mean() for group in np.split(sonic_times, group_starts[1:])])
    knot_drifts = np.array([group.mean() for group in np.split(drifts, group_starts[1:])])
    if len(knot_times) == 1:
        log.info(f"{name}: the check-shots fix the log's time, but span too little of it to calibrate the sonic")
        return replace(well, times=well.times + knot_drifts[0], checkshots=shots)

    rates = np.diff(knot_drifts) / np.diff(knot_times)
    worst = np.abs(rates).argmax()
    worst_depth = np.interp(knot_times[worst], well.times, well.depths)
    require(
        abs(rates[worst]) <= _MOST_DRIFT,
        f"{name}: below z = {worst_depth:.0f} the check-shots take {1 + rates[worst]:.2f} times as long as the sonic; "
        "check their picks, their units, and whether they are one-way (OWT) or two-way (TWT)",
    )
    drift = PchipInterpolator(knot_times, knot_drifts)(np.clip(well.times, knot_times[0], knot_times[-1]))
    times = well.times + drift
    sonic_steps = np.diff(well.times)
    stretches = np.divide(np.diff(times), sonic_steps, out=np.ones(len(sonic_steps)), where=sonic_steps > 0)
    vp = well.vp / np.r_[stretches, stretches[-1]]
    log.info(f"{name}: {is_in_log.sum()} check-shots calibrate the sonic, whose drift is {1e3 * np.ptp(drift):.1f} ms")
    return replace(well, vp=vp, times=times, checkshots=shots)
