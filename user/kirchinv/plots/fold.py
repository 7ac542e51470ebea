"""Maps of a survey's fold, offsets and azimuths, on its own bins."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from kirchinv.acquisition.survey import Survey
from kirchinv.core.axes import Array, Axis
from kirchinv.core.numerics import SINGLE_ROUNDING
from kirchinv.core.placement import Placement
from kirchinv.parameters.figures import Look
from kirchinv.plots.maps import add_colour_bar, draw_map, figure_height, mark_north
from kirchinv.plots.style import SETTINGS, axis_name, canvas, colour_map, entitle, grid_of
from kirchinv.processing.midpoints import MidpointBins, bin_midpoints
from kirchinv.processing.records import Spread

_SECTOR = 15  # degrees. Sectors are centred on the axes, so that neither these nor the diagonals lie on an edge
_RINGS = 12  # of offset, in the rose
_LEAST_ALIGNMENT = 0.1  # of offsets that all point one way: a bin with less has no main azimuth


class BinMap(NamedTuple):
    """`values` (bins,) is NaN where there is nothing to show."""

    title: str
    unit: str
    values: Array
    scale: dict[str, Any]


def midpoint_bins(spread: Spread, dx: float | None = None, dy: float | None = None) -> MidpointBins:
    """The bins of the stack. They depend on the stations alone, so that no sample is read."""
    return bin_midpoints(spread, dx, dy)


def draw_fold(survey: Survey, look: Look) -> Figure:
    """The fold and the least and greatest offset in each bin; on an area also the azimuths, and their rose."""
    bins = midpoint_bins(Spread(survey, np.arange(len(survey))), look.dx, look.dy)
    bin_of_trace = bins.numbers
    colours = colour_map(look, "viridis")
    maps = _fold_and_offsets(bin_of_trace, bins.count, survey.offsets, survey.unit, colours)
    offset_vectors = _offset_vectors(survey, bins)
    if bins.is_areal:
        maps += _azimuths(bin_of_trace, bins.count, offset_vectors, colours)
    panel_count = len(maps) + 1 if bins.is_areal else len(maps)
    rows, columns = grid_of(panel_count, look.columns, 3)
    width = 1.3 * look.width
    size = (width, figure_height(width, rows, columns, bins.x, bins.y))

    with matplotlib.rc_context(SETTINGS):
        figure, all_axes = canvas(look, rows, columns, size, panel_count)
        for axes, bin_map in zip(all_axes, maps, strict=False):
            values = bin_map.values.reshape(bins.y.n, bins.x.n)
            image = draw_map(axes, values, bins.x, bins.y, bin_map.scale, bin_map.unit)
            add_colour_bar(axes, image, bin_map.unit, ticks=MaxNLocator(6, integer=bin_map.unit != survey.unit))
            axes.set_title(bin_map.title, fontsize=10)
        if bins.is_areal:
            _draw_rose(all_axes[-1], offset_vectors, survey.unit, colours)
            mark_north(all_axes[0], bins.placement)
            mark_north(all_axes[-1], bins.placement)
        entitle(figure, look, "\n".join(filter(None, [look.title, _summary(survey, bins)])))
    return figure


def _summary(survey: Survey, bins: MidpointBins) -> str:
    bin_size = " by ".join(f"{axis.d:.4g}" for axis in bins.axes)
    text = f"{len(survey):,} traces in bins of {bin_size} {survey.unit}".rstrip()
    if bins.is_areal and bins.placement.bearing != Placement().bearing:
        text += f"; x runs at bearing {bins.placement.bearing:.1f} degrees"
    return text


def _offset_vectors(survey: Survey, bins: MidpointBins) -> Array:
    """From source to receiver, as x + iy along the axes of the bins."""
    east, north = (survey.receivers[:, :2] - survey.sources[:, :2]).T
    return (east + 1j * north) / complex(*bins.placement.direction)


def _fold_and_offsets(bin_of_trace: Array, bin_count: int, offsets: Array, unit: str, colours: str) -> list[BinMap]:
    fold = np.bincount(bin_of_trace, minlength=bin_count)
    least = np.full(bin_count, np.nan)
    greatest = np.full(bin_count, np.nan)
    np.fmin.at(least, bin_of_trace, offsets)
    np.fmax.at(greatest, bin_of_trace, offsets)
    from_zero = {"cmap": colours, "vmin": 0}
    offset_scale = from_zero if offsets.any() else from_zero | {"vmax": 1}
    return [
        BinMap(f"Fold, at most {fold.max()}", "traces", np.where(fold > 0, fold, np.nan), from_zero),
        BinMap("Least offset", unit, least, offset_scale),
        BinMap("Greatest offset", unit, greatest, offset_scale),
    ]


def _azimuths(bin_of_trace: Array, bin_count: int, offset_vectors: Array, colours: str) -> list[BinMap]:
    """The range of azimuth that each bin holds, and its main azimuth: from x towards y, modulo 180 degrees."""
    has_azimuth = _has_azimuth(offset_vectors)
    vectors = offset_vectors[has_azimuth]
    bin_of_trace = bin_of_trace[has_azimuth]
    sector_count = 180 // _SECTOR
    is_filled = np.zeros((bin_count, sector_count), bool)
    is_filled[bin_of_trace, _sectors(vectors) % sector_count] = True
    covered = np.where(is_filled.any(axis=1), _SECTOR * is_filled.sum(axis=1), np.nan)

    # Doubling the angle gives opposite directions one phase. Each trace counts by its offset.
    offsets = np.abs(vectors)
    doubled = vectors**2 / offsets
    cosines = np.bincount(bin_of_trace, doubled.real, bin_count)
    sines = np.bincount(bin_of_trace, doubled.imag, bin_count)
    is_aligned = np.hypot(cosines, sines) > _LEAST_ALIGNMENT * np.bincount(bin_of_trace, offsets, bin_count)
    main = np.where(is_aligned, np.degrees(np.arctan2(sines, cosines)) / 2 % 180, np.nan)
    cyclic = {"cmap": "hsv", "vmin": 0, "vmax": 180, "interpolation_stage": "rgba"}
    return [
        BinMap("Azimuths covered", "degrees", covered, {"cmap": colours, "vmin": 0, "vmax": 180}),
        BinMap("Main azimuth", "degrees from x", main, cyclic),
    ]


def _has_azimuth(offset_vectors: Array) -> Array:
    """False for a trace whose source and receiver coincide."""
    offsets = np.abs(offset_vectors)
    return offsets > SINGLE_ROUNDING * offsets.max()


def _sectors(offset_vectors: Array) -> Array:
    """The number of each trace's sector of the full circle."""
    return np.round(np.angle(offset_vectors, deg=True) / _SECTOR).astype(int) % (360 // _SECTOR)


def _draw_rose(axes: Axes, offset_vectors: Array, unit: str, colours: str) -> None:
    """The number of traces in each ring of offset and sector of azimuth, turned as the maps are."""
    vectors = offset_vectors[_has_azimuth(offset_vectors)]
    longest = float(np.abs(offset_vectors).max()) or 1.0
    rings = np.minimum((_RINGS * np.abs(vectors) / longest).astype(int), _RINGS - 1)
    sector_count = 360 // _SECTOR
    counts = np.bincount(rings * sector_count + _sectors(vectors), minlength=_RINGS * sector_count)
    most = max(counts.max(), 1)
    counts = np.ma.masked_equal(counts.reshape(_RINGS, sector_count), 0)
    sector_edges = math.radians(_SECTOR) * (np.arange(sector_count + 1) - 0.5)
    corners = np.linspace(0, longest, _RINGS + 1)[:, None] * np.exp(1j * sector_edges)
    mesh = axes.pcolormesh(corners.real, corners.imag, counts, cmap=colours, vmin=0, vmax=most)
    add_colour_bar(axes, mesh, "traces")
    x_label, y_label = (axis_name(Axis(1, label=f"Offset along {name}", unit=unit)) for name in "xy")
    axes.set(xlabel=x_label, ylabel=y_label, aspect=1)
    axes.set_title("Offset and azimuth", fontsize=10)
