"""Spectra, velocity scans and crossplots."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kirchinv.core import units
from kirchinv.core.axes import Array, Axis, Field, finite_part
from kirchinv.core.errors import require
from kirchinv.parameters.figures import Look
from kirchinv.plots.choosing import Panel
from kirchinv.plots.style import axis_name, canvas
from kirchinv.signals.spectra import fast_length, rising

_MOST_TRACES, _MOST_POINTS = 2000, 20000
_RANGE = 60.0  # dB


def _frequencies(axis: Axis, size: int) -> Axis:
    if units.is_time(axis.unit) or axis.label.lower() == "time":
        return Axis(size // 2 + 1, 0, 1 / (size * units.in_seconds(axis).d), "Frequency", "Hz")
    return Axis(size // 2 + 1, 0, 1 / (size * abs(axis.d)), "Wavenumber", f"1/{axis.unit}" * bool(axis.unit))


def _taper(count: int) -> Array:
    edge = np.minimum(np.arange(count), np.arange(count)[::-1]) + 1.0
    return rising(edge, 0, 0.05 * count)


def _decibels(amplitudes: Array) -> Array:
    return 20 * np.log10(amplitudes / (amplitudes.max() or 1) + 1e-8)


def spectra(fields: Sequence[Field], look: Look) -> Figure:
    """The rms amplitude spectrum of each file's traces, against its own peak."""
    figure, (axes,) = canvas(look, 1, 1, (look.width * 0.8, 4.5))
    for number, field in enumerate(fields):
        first = field.axis(1)
        traces, size = finite_part(field.values.reshape(-1, first.n)), fast_length(2 * first.n)
        traces = traces[np.random.default_rng(0).permutation(len(traces))[:_MOST_TRACES]] * _taper(first.n)
        frequencies, power = _frequencies(first, size), (np.abs(np.fft.rfft(traces, size)) ** 2).mean(axis=0)
        axes.plot(
            frequencies.values, _decibels(np.sqrt(power)), linewidth=1, label="".join(look.names[number : number + 1])
        )
        axes.set(xlabel=axis_name(frequencies), xlim=(0, frequencies.last))
    axes.set(ylabel="Amplitude (dB)", ylim=(-(look.clip or _RANGE), 3))
    axes.grid(alpha=0.3)
    if look.names:
        axes.legend(fontsize=8)
    return figure


def fk_spectrum(section: Field) -> Field:
    """An event that comes later with distance lies at positive wavenumbers."""
    down, across = section.axes
    require(min(down.n, across.n) >= 4, "an f-k spectrum needs at least four traces and four samples")
    rows, columns = fast_length(2 * across.n), fast_length(down.n)
    values = finite_part(section.values) * _taper(down.n) * _taper(across.n)[:, None]
    amplitudes = np.abs(
        np.fft.fftshift(np.fft.ifft(np.fft.rfft(values, columns)[:: int(np.sign(across.d))], rows, axis=0), 0)
    )
    step = 1 / (rows * abs(across.d))
    wavenumbers = Axis(
        rows,
        -step * (rows // 2),
        step,
        "Wavenumber",
        f"1/{across.unit or 'trace'}" if across.unit or across.label.startswith("Trace") else "",
    )
    return Field(_decibels(amplitudes), (_frequencies(down, columns), wavenumbers), "dB", {"label": "Amplitude"})


def against_velocity(scan: Field) -> Field:
    """A panel (time, slowness) on an even axis of velocity."""
    time, slowness = scan.axes
    low, high = sorted([1 / slowness.o, 1 / slowness.last])
    velocity = Axis(
        3 * slowness.n, low, (high - low) / (3 * slowness.n - 1), "Velocity", "/".join(slowness.unit.split("/")[::-1])
    )
    index = slowness.index(1 / velocity.values)
    values = np.array([np.interp(index, np.arange(slowness.n), row) for row in scan.values.T]).T
    return replace(scan, values=values, axes=(time, velocity))


def draw_picks(axes: Axes, picks: Field, panel: Panel) -> None:
    """Slownesses or velocities (time, [midpoint]), at the panel's position."""
    time, x, velocity = picks.axis(1), picks.axis(2), panel.field.axis(2)
    require(not units.length_unit(time.unit), "over a scan, overlay= should be picks against time")
    require(x.n == 1 or panel.position is not None, "the scan was sliced by at=, so overlay= has no position; use x=")
    values = picks.with_rank(2, "overlay=")[int(np.clip(round(x.index(panel.position or 0.0)), 0, x.n - 1))]
    is_slowness = picks.keys.get("label") == "Slowness" or picks.unit.startswith("s/")
    axes.plot(
        1 / values if is_slowness else values, time.values, color="tab:red", linewidth=1.2, scalex=False, scaley=False
    )
    axes.set_xlim(velocity.o, velocity.last)


def crossplot(fields: Sequence[Field], look: Look) -> Figure:
    """The first file as a cloud, coloured by position on its first axis, and the others as marks over it."""
    figure, (axes,) = canvas(look, 1, 1, (look.width * 0.7, 5.5))
    for number, field in enumerate(fields):
        require(
            len(field.axes) > 1 and field.axes[-1].n in (2, 3),
            "a crossplot needs the intercept and gradient of sfkiava",
        )
        intercept, gradient = (own.ravel() for own in field.values[:2])
        some = np.random.default_rng(0).permutation(
            np.flatnonzero((gradient != 0) & np.isfinite(intercept + gradient))
        )[:_MOST_POINTS]
        require(len(some), "the gradient is zero everywhere, so there is nothing to crossplot")
        name = "".join(look.names[number : number + 1])
        if number:
            axes.plot(intercept[some], gradient[some], ".", color=f"C{number + 2}", markersize=4, label=name)
        else:
            where = field.axes[0].values[some % field.axes[0].n]
            cloud = axes.scatter(
                intercept[some],
                gradient[some],
                3,
                where,
                cmap=look.color or "viridis",
                linewidths=0,
                label=name,
                rasterized=True,
            )
            figure.colorbar(cloud, ax=axes, label=axis_name(field.axes[0])).ax.invert_yaxis()
            axes.set(xlim=_about_zero(intercept[some], look), ylim=_about_zero(gradient[some], look))
    axes.set(xlabel="Intercept", ylabel="Gradient")
    axes.axhline(0, color="k", linewidth=0.5)
    axes.axvline(0, color="k", linewidth=0.5)
    if look.names:
        axes.legend(fontsize=8, markerscale=3)
    return figure


def _about_zero(values: Array, look: Look) -> tuple[float, float]:
    top = look.clip or 1.5 * float(np.percentile(np.abs(values), look.pclip)) or 1.0
    return -top, top
