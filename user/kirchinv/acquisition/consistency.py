"""Whether a survey and a velocity can belong together."""

import numpy as np

from kirchinv.acquisition.cells import bin_numbers, group_means
from kirchinv.core.axes import Array, Axis
from kirchinv.core.errors import log, require
from kirchinv.core.velocity import Velocity

# Station spacing in dominant wavelengths. Real surveys lie well inside; a factor of 1000 in a unit lies outside.
_SPACING_RANGE = (0.003, 20.0)
_SHORTEST_SURVEY = 0.5  # wavelengths: a longer survey may have stations as dense as it likes
_MODEL_DEPTH_RANGE = (0.02, 1e4)  # wavelengths: beyond these, a unit is wrong
_STATIONS_PROBED = 20000  # enough for their median spacing
_MOST_OUTSIDE = 0.9  # share of the stations: with more outside the model, it belongs to another survey
_WELL_LENGTH = 0.5  # wavelengths: a shorter string of stations acts as one
_NODE_SIZE = 0.25  # wavelengths: closer stations are averaged, so that jitter does not look steep
_STEEPEST_SURFACE = 1.0  # as dz/dx: on a steeper one, rays from below arrive from behind
_STEEPEST_PARTING = 0.35  # the same, away from the other end's surface: there R erred by up to a half
_CLIFF_SHARE = 0.2  # of the stations: a cliff is steep too, but holds fewer of them
_UNITS = "the units disagree (km against m, or ms against s?); name them as unit1=, unit2=, ... or convert one file"


def require_consistent(sources: Array, receivers: Array, velocity: Velocity, time: Axis, wavelength: float) -> None:
    """Stop if the units disagree, or if the stations (n, 3) lie outside the model. Lengths are in the user's unit."""
    _require_same_units(sources, receivers, velocity, time, wavelength)
    stations = np.concatenate([sources, receivers])
    _require_laterally_inside(stations[:, 0], velocity.grid.x, "x", velocity)
    _require_laterally_inside(stations[:, 1], velocity.grid.y, "y", velocity)
    _require_vertically_inside(stations[:, 2], velocity, wavelength)


def _require_laterally_inside(positions: Array, axis: Axis, name: str, velocity: Velocity) -> None:
    """Stop if nearly all stations lie beyond the model's `axis`, and warn if some do."""
    if axis.n <= 1:
        return
    share_outside = np.mean((positions < axis.o - axis.d) | (positions > axis.last + axis.d))
    low, high = np.round([positions.min(), positions.max()], 8) + 0  # adding 0 turns -0 into 0
    where = f"{name} = {low:.8g} to {high:.8g}, and vel covers {axis.o:.10g} to {axis.last:.10g}"
    if velocity.is_picked:  # picks may cover a small part of the line
        is_outside = positions.max() < axis.o or positions.min() > axis.last
    else:
        is_outside = share_outside >= _MOST_OUTSIDE
    require(not is_outside, f"the survey lies outside the velocity model: its stations are at {where}")
    if share_outside:
        log.warning(f"the stations are at {where}; the velocity at its edge is used beyond")


def _require_vertically_inside(depth: Array, velocity: Velocity, wavelength: float) -> None:
    z = velocity.grid.z
    if z.n <= 1:
        return
    where = f"z = {depth.min():g} to {depth.max():g} (z = datum - elevation), and vel covers {z.o:g} to {z.last:g}"
    is_inside = depth.min() < z.last and depth.max() > z.o - (z.last - z.o)
    require(is_inside, f"the survey lies outside the velocity model: its stations are at {where}; see datum=")
    # A model from time picks begins at the stations' mean depth, so hills may rise above it.
    if depth.mean() < z.o - max(z.d, wavelength / 10) and not velocity.hangs_from_surface:
        log.warning(f"the stations are at {where}; the velocity at its top is used above; see datum=")


def _require_same_units(sources: Array, receivers: Array, velocity: Velocity, time: Axis, wavelength: float) -> None:
    """Stop if the offsets, the station spacing or the model's depth are absurd for this velocity and record."""
    speed = f"vel is about {np.median(velocity.values):.4g}"
    nearest_offset = np.hypot(*(receivers - sources)[:, :2].T).min()
    require(time.last > 0, f"the traces end at time {time.last:g}, before the shot")
    require(
        nearest_offset < float(velocity.values.max()) * time.last,
        f"{speed}, too slow to cross the nearest offset, {nearest_offset:g}, in {time.last:g}: {_UNITS}",
    )
    extent = max(np.ptp(sources[:, :2], axis=0).max(), np.ptp(receivers[:, :2], axis=0).max())
    if extent:
        spacing = _station_spacing(sources, receivers, extent)
        # Jitter makes the gaps between stations tiny, so the lower bound looks at the survey's extent as well.
        is_too_dense = spacing < _SPACING_RANGE[0] * wavelength and extent < _SHORTEST_SURVEY * wavelength
        require(
            spacing < _SPACING_RANGE[1] * wavelength and not is_too_dense,
            f"{speed}, which makes the wavelength {wavelength:.3g}, but the survey is {extent:.4g} long with stations "
            f"{spacing:.3g} apart: {_UNITS}",
        )
    z = velocity.grid.z
    thinnest, thickest = _MODEL_DEPTH_RANGE
    require(
        z.n == 1 or thinnest * wavelength < z.last - z.o < thickest * wavelength,
        f"{speed}, which makes the wavelength {wavelength:.3g}, but the model is {z.last - z.o:g} deep: {_UNITS}",
    )


def _station_spacing(sources: Array, receivers: Array, extent: float) -> float:
    """The least of the median gaps between sources and between receivers, along x and along y."""
    medians = []
    for stations in sources, receivers:
        for positions in stations[:_STATIONS_PROBED, :2].T:
            gaps = np.diff(np.unique(np.round(positions / extent, 6))) * extent
            if len(gaps):
                medians.append(float(np.median(gaps)))
    return min(medians, default=extent)


def require_no_well(sources: Array, receivers: Array) -> None:
    """Stop if sources or receivers run down a well. Positions (n, 3) are in wavelengths.

    The weights count what comes up through two surfaces that lie side by side.
    """
    if np.ptp(sources[:, 2]) < _WELL_LENGTH and np.ptp(receivers[:, 2]) < _WELL_LENGTH:
        return
    source_nodes = group_means(bin_numbers(sources, _NODE_SIZE), sources)
    receiver_nodes = group_means(bin_numbers(receivers, _NODE_SIZE), receivers)
    for what, nodes, opposite in ("sources", source_nodes, receiver_nodes), ("receivers", receiver_nodes, source_nodes):
        require(
            not _is_well(nodes, opposite),
            f"the {what} run steeply downwards, as in a well, and true amplitudes need them on a surface; "
            "if their depths are wrong, say elevation=n",
        )


def _is_well(nodes: Array, opposite: Array) -> bool:
    """Whether many `nodes` (n, 3) slope steeply, or dive below the surface of the stations at the `opposite` end."""
    from scipy.spatial import KDTree

    if len(nodes) < 2:
        return False
    ranks = [2, 3] if len(nodes) > 2 else [2]  # the nearest node is the node itself
    neighbours = KDTree(nodes).query(nodes, ranks)[1]
    depth = nodes[:, 2]
    run = np.linalg.norm(nodes[neighbours, :2] - nodes[:, None, :2], axis=2)
    rise = np.abs(depth[neighbours] - depth[:, None])
    nearest_opposite = KDTree(opposite[:, :2]).query(nodes[:, :2])[1]
    burial = depth - opposite[nearest_opposite, 2]
    parting = np.abs(burial[neighbours] - burial[:, None])
    dives = (np.minimum(rise, parting) > _STEEPEST_PARTING * run) & (burial[:, None] > _WELL_LENGTH)
    is_steep = ((rise > _STEEPEST_SURFACE * run) | dives).all(axis=1)
    return bool(is_steep.mean() >= _CLIFF_SHARE and np.ptp(depth[is_steep]) >= _WELL_LENGTH)
