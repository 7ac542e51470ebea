"""The text of sfkiinfo."""

from __future__ import annotations

import numpy as np

from kirchinv.acquisition.cells import bin_numbers, cells, group_means
from kirchinv.acquisition.line import fit_line
from kirchinv.acquisition.survey import Survey
from kirchinv.api.call import Source
from kirchinv.core import notes
from kirchinv.core.axes import Array, Field, TraceStore
from kirchinv.core.machine import size_text
from kirchinv.core.numerics import SAMPLES_IN_A_READ
from kirchinv.processing.midpoints import MidpointBins, bin_midpoints
from kirchinv.processing.records import Records, Spread
from kirchinv.signals.band import inspect, measure_band

_SAMPLES_CHECKED = 2**22  # for suspect traces: about a second's work
_STEPS_ACROSS_SURVEY = 100  # positions are grouped in this fraction of the survey's size, whatever their unit
_FEWEST_SAMPLES_FOR_BAND = 4  # a shorter trace has no spectrum to speak of
_FEWEST_SAMPLES_FOR_EDITING = 16  # to hold a window of time and frequency
_FEWEST_TRACES_FOR_EDITING = 3  # so that each has neighbours to be compared with
_UNLIMITED_MEMORY = 2**62  # bytes: the traces that are checked are few, so they never go to disk


def describe_file(file: Source) -> list[str]:
    """Lines on its format and size, its axes and its values."""
    held = file.held
    traces: TraceStore
    if isinstance(held, Field):
        traces = held.values.reshape(-1, held.axes[0].n)
        lines = [f"{file.name}: {held.dtype}, {size_text(held.values.nbytes)}"]
    else:
        traces = held.rows()
        keys = held.header.keys
        lines = [f"{file.name}: {keys.get('data_format', 'ascii_float')}, {size_text(held.size)}, in={keys['in']}"]
    for number, axis in enumerate(file.axes, 1):
        name = f"{axis.label} ({axis.unit})" if axis.unit else axis.label
        sampling = f"n={axis.n} o={axis.o:.10g} d={axis.d:.10g} to {axis.last:.10g}"
        lines.append(f"  axis {number}: {sampling}  {name}".rstrip())
    lines += [f"  {name}: {note}" for name, note in notes.cautions(file.keys).items()]
    return [*lines, _describe_values(traces)]


def _describe_values(traces: TraceStore) -> str:
    """The range and rms of the finite samples, or of their magnitudes if they are complex."""
    count, samples = traces.shape
    step = max(1, SAMPLES_IN_A_READ // samples)
    low, high = np.inf, -np.inf
    energy = 0.0
    finite_count = 0
    for start in range(0, count, step):
        values = traces[np.arange(start, min(count, start + step))]
        values = values[np.isfinite(values)]
        if values.dtype.kind == "c":
            values = np.abs(values)
        values = values.astype(np.float64)
        low = min(low, values.min(initial=np.inf))
        high = max(high, values.max(initial=-np.inf))
        energy += float(values @ values)
        finite_count += len(values)
    rms = np.sqrt(energy / max(finite_count, 1))
    return f"  values: {low:.6g} to {high:.6g}, rms {rms:.6g}, {count * samples - finite_count} NaN or infinite"


def describe_survey(survey: Survey) -> list[str]:
    """Lines on its extent, its layout, its band and its suspect traces."""
    inspection = inspect(survey.traces)
    sources, receivers = survey.sources, survey.receivers
    lines = [
        f"survey ({survey.unit or 'unit not named'}): {len(survey)} traces, {inspection.dead.sum()} dead, "
        f"{inspection.broken.sum()} with NaN or infinite samples"
    ]
    for column, name in enumerate("xy"):
        lines.append(f"  {name}: {_span(np.concatenate([sources[:, column], receivers[:, column]]))}")
    lines.append(f"  depth: sources {_span(sources[:, 2])}, receivers {_span(receivers[:, 2])}")
    line = fit_line(sources, receivers)
    if line.areal:
        lines.append("  an areal survey")
        offsets = np.hypot(*(receivers - sources)[:, :2].T)
        spread = Spread(survey, np.arange(len(survey)))
        bins = bin_midpoints(spread)
        from_map = bins.placement.from_map
        lines += _describe_layout(from_map(sources[:, :2]), from_map(receivers[:, :2]), offsets, bins)
    else:
        lines.append(f"  {line.describe()}")
        sources, receivers = line.project_pairs(sources, receivers)
        offsets = (receivers - sources)[:, 0]
        lines += _describe_layout(sources[:, :1], receivers[:, :1], offsets)
    if len(inspection.live) and survey.time.n >= _FEWEST_SAMPLES_FOR_BAND:
        band = measure_band(survey.traces, inspection.live, survey.time)
        lines.append(
            f"  band: dominant {band.peak:.4g} Hz, up to {band.top:.4g} Hz (Nyquist {0.5 / survey.time.d:.4g} Hz)"
        )
    if len(inspection.live) >= _FEWEST_TRACES_FOR_EDITING and survey.time.n >= _FEWEST_SAMPLES_FOR_EDITING:
        lines += _suspects(survey)
    return lines


def _describe_layout(sources: Array, receivers: Array, offsets: Array, bins: MidpointBins | None = None) -> list[str]:
    """Spacing, offsets, fold and duplicates. Positions are (traces, 1) along a line, or (traces, 2) along the
    axes of an areal survey's `bins`."""
    extent = np.ptp(np.concatenate([sources, receivers]), axis=0).max() or 1
    scale = extent / _STEPS_ACROSS_SURVEY
    origin = sources[0]
    sources = (sources - origin) / scale
    receivers = (receivers - origin) / scale
    shots = bin_numbers(sources)
    shot_steps = cells(group_means(shots, sources)).steps
    receiver_steps = cells(receivers, shots).steps
    # Bins are half a receiver step long, or else one shot step in a direction along which the receivers do not spread.
    bin_size = np.where(shot_steps > 0, shot_steps, 1)
    bin_size = np.where(receiver_steps > 0, receiver_steps / 2, bin_size)
    fold = np.bincount(bin_numbers((sources + receivers) / 2, bin_size))
    if bins:
        bin_size = np.array([bins.x.d, bins.y.d]) / scale
        fold = np.unique(bins.numbers, return_counts=True)[1]
    distinct_pairs = bin_numbers(np.hstack([sources, receivers])).max() + 1
    return [
        f"  {shots.max() + 1} shots, spacing {_steps(shot_steps * scale)}; "
        f"up to {np.bincount(shots).max()} receivers each, spacing {_steps(receiver_steps * scale)}",
        f"  offsets: {_span(offsets)}",
        f"  fold: median {np.median(fold):g}, greatest {fold.max()}, in bins of {_steps(bin_size * scale)}",
        f"  duplicates: {len(sources) - distinct_pairs}",
    ]


def _suspects(survey: Survey) -> list[str]:
    """What sfkiedit would find, in all shots or in an even sample of them."""
    from kirchinv.jobs.scratch import Scratch
    from kirchinv.parameters.noise import Editing
    from kirchinv.processing import editing, suspects

    rows = _checked_rows(survey)
    checked = survey[rows]
    if len(inspect(checked.traces).live) < _FEWEST_TRACES_FOR_EDITING:
        return []
    records = Records(checked, with_broken=True)
    flags = editing.edit(records, Editing(), Scratch(_UNLIMITED_MEMORY, "", lambda file: file)).flags
    report = suspects.report(checked, flags, records.step, rows)
    heading = "  suspect traces"
    if len(rows) < len(survey):
        heading += f" (among {len(rows)} that were checked)"
    if not report:
        return [f"{heading}: none"]
    return [f"{heading}:", *(f"    {line}" for line in report)]


def _checked_rows(survey: Survey) -> Array:
    """The traces of evenly spaced shots, with about _SAMPLES_CHECKED samples in all. Of a stack, the first ones."""
    shots = survey.shots
    wanted_traces = _SAMPLES_CHECKED // survey.time.n
    is_prestack = 2 * shots.max() < len(survey)
    shot_step = 1 + len(survey) // wanted_traces if is_prestack else 1
    first_shot = (shot_step // 2) % (shots.max() + 1)
    return np.flatnonzero(shots % shot_step == first_shot)[: 2 * wanted_traces]


def _span(values: Array) -> str:
    # Adding zero turns -0 into 0.
    return f"{values.min() + 0:.10g} to {values.max() + 0:.10g}"


def _steps(steps: Array) -> str:
    return " by ".join(f"{step:.4g}" for step in steps)
