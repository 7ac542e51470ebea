"""Radon demultiple of a list of traces, with or without their normal moveout."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter, minimum_filter1d

from kirchinv.compute.threads import Progress, thread_map
from kirchinv.core.axes import Array, Field, TraceStore
from kirchinv.jobs.scratch import Scratch
from kirchinv.parameters.amplitudes import Radon
from kirchinv.processing import radon_midpoints
from kirchinv.processing.moveout_velocity import SurveyMoveout
from kirchinv.processing.radon import RadonPlan
from kirchinv.processing.radon_batches import Gathers, subtract_multiples
from kirchinv.processing.records import Records, batches

_MOST_STRETCH = 1.6  # about 50 degrees: wider than any angle that is migrated, and clear of the direct wave


def flat_primaries(
    records: Records, keys: Radon, shortcuts: bool, scratch: Scratch
) -> tuple[TraceStore, RadonPlan, Array]:
    """For traces after normal moveout: all those of the survey, less their multiples; the plan; and the share of its
    energy that each live trace keeps."""
    gathers = radon_midpoints.midpoint_gathers(records)
    surveyed = (gathers[number] for number in radon_midpoints.surveyed(len(gathers)))
    periods = radon_midpoints.moveout_range(
        ((records[rows], radon_midpoints.offset_curve(records, rows)) for rows in surveyed),
        records.period / records.time.d,
        scratch,
    )
    plan = RadonPlan.of(records.time, records.band, keys, shortcuts, periods)
    survey = records.survey
    result = scratch.rows(survey.traces.shape)
    for rows in batches(np.arange(len(survey)), survey.time.n):
        result[rows] = survey.traces[rows]
    alike = list(radon_midpoints.batches_of_like_gathers(records, gathers, plan))
    energy_left = subtract_multiples(Gathers(survey.traces, are_recorded=True), alike, plan, scratch, result)
    return result, plan, energy_left


def recorded_primaries(
    records: Records, moveout_of: SurveyMoveout, keys: Radon, shortcuts: bool, scratch: Scratch
) -> tuple[TraceStore, RadonPlan, Array]:
    """The same for traces that have their moveout. Only the multiples are moved there and back, so the primaries are
    neither stretched nor muted."""
    time = records.time
    flat = _each_batch(
        records, scratch, lambda chosen: moveout_of(chosen, time).flatten(records[chosen], _MOST_STRETCH)
    )
    primaries, plan, energy_left = flat_primaries(records.with_traces(flat), keys, shortcuts, scratch)

    def without_multiples(chosen: Array) -> Array:
        rows = records.rows[chosen]
        multiples = moveout_of(chosen, time).restore(flat[rows] - primaries[rows], _MOST_STRETCH)
        recorded = records[chosen]
        return np.where(recorded == 0, 0, recorded - multiples)

    return _each_batch(records, scratch, without_multiples), plan, energy_left


def primary_picks(picks: Field) -> Field:
    """Picked slownesses (time, x, [y]) without their detours to multiples.

    A multiple stacks more slowly than the primaries at its time, and their velocity rises with time. So a pick is kept
    if it is the fastest so far and a peak, and the rest are interpolated. A false fast pick would cost primaries, so
    each is first replaced by the median of those around it.
    """
    lateral_sizes = [3] * (picks.values.ndim - 1)
    slowness = median_filter(picks.values, (*lateral_sizes, 1), mode="nearest")
    samples = np.arange(slowness.shape[-1])
    for curve in slowness.reshape(-1, len(samples)):
        is_kept = (curve == np.minimum.accumulate(curve)) & (curve == minimum_filter1d(curve, 3))
        is_kept[0] = True
        curve[:] = np.interp(samples, samples[is_kept], curve[is_kept])
    return replace(picks, values=slowness)


def _each_batch(records: Records, scratch: Scratch, traces_of: Callable[[Array], Array]) -> TraceStore:
    """All the survey's traces, from those that `traces_of` gives for some of the records. Dead ones are zero."""
    result = scratch.rows(records.survey.traces.shape)
    with Progress("normal moveout") as progress:

        def store(chosen: Array) -> None:
            result[records.rows[chosen]] = traces_of(chosen).astype(np.float32)
            progress.advance(len(chosen) / len(records))

        thread_map(store, batches(np.arange(len(records)), records.time.n))
    return result
