"""Taking noise out of field traces: editing, and the filters for slow noise."""

from __future__ import annotations

from kirchinv.acquisition.survey import Survey
from kirchinv.api import trace_steps
from kirchinv.api.call import Call
from kirchinv.api.method import method
from kirchinv.api.trace_steps import SHARED, STEP
from kirchinv.core.axes import Blocks
from kirchinv.core.errors import log
from kirchinv.parameters.noise import Editing, Fan
from kirchinv.parameters.problem import Cluster

_APPARENT_OVER_TRUE = 1.15  # velocity, of a wave that emerges 60 degrees from the vertical: 1 / sin(60 degrees)


@method(
    program="sfkiedit",
    groups=(Editing, Cluster, *SHARED),
    example="sfkiedit < shots.rsf removed=noise.rsf > clean.rsf",
    python_example=('edited = ki.edit_traces(shots, flags=True)\nflags = edited.extras["flags"]'),
    **STEP,
)
def edit_traces(call: Call) -> Blocks | Survey:
    """Automatic trace editing: noise bursts, swell, and dead, noisy or reversed traces and channels.

    Input and output: traces, as for sfkiangle, in any order. Each is compared with the nearest of its shot, and with
    its offset in the nearest shots. What is much louder than they are, at any time and frequency, is scaled down to
    their level; other traces pass unchanged. Traces that hold NaN or resemble none of their neighbours are set to
    zero, and so are receivers that record only noise.
    """
    keys = call.take(Editing)
    records, scratch = trace_steps.live_records(call, with_broken=True)
    from kirchinv.processing import editing, suspects

    edited = editing.edit(records, keys, trace_steps.with_cluster(call, scratch))
    for line in suspects.report(records.survey, edited.flags, records.step) or ["no trace is suspect"]:
        log.info(line)
    call.output("flags", lambda: trace_steps.per_trace(call, [edited.flags], "Flag"))
    return trace_steps.on_survey_times(call, records.survey, edited.traces)


@method(
    program="sfkifan",
    groups=(Fan, Cluster, *SHARED),
    example="sfkifan < shots.rsf vcut=900 > clean.rsf",
    python_example="filtered = ki.fan_filter(shots, vcut=900)",
    **STEP,
)
def fan_filter(call: Call) -> Blocks | Survey:
    """Attenuate ground roll and other slow linear noise: an f-k fan filter for receivers at any spacing.

    Input and output: traces, as for sfkiangle, in any order. It mixes neighbouring traces, so correct statics and
    gains first. Loud samples are turned down for the filter, and their gain is put back. Above the frequency
    vcut / (2 x receiver spacing), noise is aliased on to reflections, and all passes. On an areal survey, predict=y
    subtracts such noise. cone=y mutes what is left.
    """
    keys = call.take(Fan)
    records, scratch = trace_steps.live_records(call)
    from kirchinv.processing import cone, fan, surface_waves
    from kirchinv.processing.stacking import stacking_velocity

    velocity = keys.vcut or _APPARENT_OVER_TRUE * float(stacking_velocity(records).min())
    log.info(f"vcut={velocity:.5g}")
    scratch = trace_steps.with_cluster(call, scratch)
    traces = records.survey.traces
    if keys.predict:
        traces = surface_waves.without_surface_waves(records, velocity, scratch)
    is_too_sparse = records.is_prestack and not fan.can_filter(records, velocity)
    if not (is_too_sparse and (keys.cone or keys.predict)):
        traces = fan.without_slow_noise(records.with_traces(traces), velocity, scratch)
    aliasing_frequency = fan.aliasing_frequency(records, velocity)
    if aliasing_frequency < records.band.peak and not keys.predict:
        remedy = "only the cone is muted" if keys.cone else "all noise stays; cone=y mutes the loudest"
        log.warning(
            f"receivers {records.step:g} apart are too sparse for the filter above {aliasing_frequency:.2g} Hz, "
            f"where {remedy}"
        )
    if keys.cone:
        noise_cone = cone.find_cone(records, traces, velocity / _APPARENT_OVER_TRUE)
        if noise_cone:
            log.info(noise_cone.describe())
            traces = cone.muted(records, traces, noise_cone)
        else:
            log.info("no cone of surface waves outweighs the reflections, so nothing is muted")
    return trace_steps.on_survey_times(call, records.survey, traces)
