"""An image or the intercept of gathers, along the path of a well."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kirchinv.api import inputs
from kirchinv.api.call import Call, Source
from kirchinv.api.streaming import gathers_near
from kirchinv.core import units
from kirchinv.core.axes import Array, Axis
from kirchinv.core.errors import log, require
from kirchinv.core.gathers import is_gather, lateral_axes
from kirchinv.core.placement import Placement
from kirchinv.core.selection import nearest_sample
from kirchinv.core.wells import WellLog
from kirchinv.parameters.amplitudes import AlongHorizon, AvaFit

_OFF_LINE = 0.1  # of the depth: about the radius of the Fresnel zone, beyond which a line sees other rock


def well_in_image(call: Call, data: Source, at: Sequence[float]) -> WellLog:
    """The well whose head is `at`. Where the hole is beside the image, its sonic counts as missing."""
    z = data.axes[0]
    _, x, y = lateral_axes(data.axes)
    is_areal = y.n > 1
    require(len(at) == (2 if is_areal else 1), f"at= should be {'x,y' if is_areal else 'one x'} for this input")
    x_factor = units.length_factor(x.unit, z.unit)
    y_factor = units.length_factor(y.unit, z.unit)
    wellhead = np.array([at[0] * x_factor, at[1] * y_factor if is_areal else 0])
    placement = Placement.of_keys(data.keys) or Placement()
    well = inputs.well(call, z.unit, wellhead, placement.scaled(x_factor))

    is_inside = _is_on_axis(x, well.x / x_factor)
    if is_areal:
        is_inside &= _is_on_axis(y, well.y / y_factor)
    if not is_inside.any():
        nearest_sample(x.values, x.d, at[0], "at")
        nearest_sample(y.values, y.d, at[1] if is_areal else y.o, "at")
    require(is_inside.any(), "the hole leaves the image above the top of its log; check at= and the deviation survey")
    if not is_inside.all():
        inside = well.depths[is_inside]
        log.warning(f"the hole is within the image only from z = {inside[0]:g} to {inside[-1]:g}, and is tied there")
    if not is_areal and (np.abs(well.y) > _OFF_LINE * np.abs(well.depths)).any():
        log.warning(
            f"the hole strays up to {np.abs(well.y).max():.0f} {well.unit} from the line, whose bearing is taken to "
            f"be {placement.bearing:g} degrees; it is projected onto it"
        )
    return replace(well, has_sonic=well.has_sonic & is_inside)


def _is_on_axis(axis: Axis, positions: Array) -> Array:
    """Whether the nearest sample of each position exists, or misses by a rounding error."""
    samples = axis.index(positions)
    return np.abs(samples - np.clip(samples, 0, axis.n - 1)).round(3) <= 0.5


def _nearest(axis: Axis, positions: Array, unit: str) -> Array:
    samples = axis.index(positions * units.length_factor(unit, axis.unit))
    return np.clip(samples.round().astype(int), 0, axis.n - 1)


def trace_along_well(call: Call, along: AlongHorizon, data: Source, well: WellLog) -> Array:
    """(z,): at each depth, the image or the intercept at the position nearest to the hole."""
    from kirchinv.interpretation.ava import fitted_sections
    from kirchinv.interpretation.calibration import trace_at_well, without_faded_sectors

    z = data.axes[0]
    _, x, y = lateral_axes(data.axes)
    hole = well.positions_at(z.values)
    columns = _nearest(x, hole[:, 0], z.unit)
    lines = _nearest(y, hole[:, 1], z.unit) if y.n > 1 else np.zeros(z.n, int)
    visited, visit_of_depth = np.unique(np.column_stack([columns, lines]), axis=0, return_inverse=True)
    illumination = call.optional_source("illum") if is_gather(data.axes) else None

    neighbourhoods = []  # each is (x, sectors, z)
    for column, line in visited:
        place = (x.values[column], y.values[line]) if y.n > 1 else (x.values[column],)
        near = gathers_near(data, place)
        if is_gather(data.axes):
            lit = gathers_near(illumination, place) if illumination else None
            terms, _ = fitted_sections(near, along, AvaFit(robust=True), lit)
            near = terms[0]  # the intercept
        neighbourhoods.append(near.values.reshape(near.axes[-1].n, -1, z.n))
    if "illum" not in call:
        ends = np.cumsum([len(traces) for traces in neighbourhoods])
        neighbourhoods = np.split(without_faded_sectors(np.concatenate(neighbourhoods)), ends[:-1])

    # The well's column is the second of its neighbourhood, except at the start of the line.
    traces = [trace_at_well(near, min(column, 1)) for near, column in zip(neighbourhoods, visited[:, 0], strict=True)]
    return np.array(traces)[visit_of_depth.ravel(), np.arange(z.n)]
