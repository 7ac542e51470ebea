"""The footprint of a survey: the amplitude of an image or of its illumination, over the amplitude's smooth trend."""

from __future__ import annotations

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from kirchinv.core import units
from kirchinv.core.axes import Array, Axis, require_finite
from kirchinv.core.errors import require
from kirchinv.core.gathers import lateral_axes
from kirchinv.core.numerics import DOUBLE_ROUNDING
from kirchinv.core.placement import Placement
from kirchinv.parameters.figures import Look
from kirchinv.plots.choosing import window_of_axis
from kirchinv.plots.maps import add_colour_bar, draw_map, figure_height, mark_north
from kirchinv.plots.slices import at_each_position, is_surface, plane_of
from kirchinv.plots.stored import Stored
from kirchinv.plots.style import SETTINGS, canvas, colour_map, entitle, grid_of

_SHALLOW = 0.25  # of the depth range: mutes and migration noise rule there, so the default window lies below
_TREND_SHARE = 0.1  # of the map's shorter side: the default width of the trend's window
_NARROWEST_TREND = 3.0  # bins: a narrower window would follow the footprint itself
_BRIGHT_PERCENTILE = 90
_DARK = 0.25  # of the bright amplitude: darker places lie outside the survey, and do not count towards the usual one
_FULL_AMPLITUDE = 0.8  # of the usual amplitude: where the trend is less, the image fades at the survey's edge
_RIM = 0.6  # widths of the trend: the trend smears the start of a fade over about so much
_LEAST_CLIP = 5.0  # per cent: a weaker footprint looks pale, as it should


def draw_footprint(cube: Stored, look: Look) -> Figure:
    """Two maps: the rms amplitude in a window of depth, and its departure from its trend, in per cent."""
    require(not cube.parts, f"{cube.name} holds {', '.join(cube.parts)}; choose one with at=")
    if is_surface(cube.axes):
        x, y = cube.axes[:2]
        amplitude = np.abs(cube.read().with_rank(2, cube.name))
        require_finite(amplitude, cube.name)
        require(amplitude.any(), f"{cube.name} is zero everywhere")
        amplitude_title = "Magnitude"
    else:
        x, y = plane_of(cube)
        window, window_name = _window(cube.axes[0], look)
        amplitude = _rms_amplitude(cube, window, look)
        require(amplitude.any(), f"{cube.name} is zero at {window_name}; choose a window with min1= and max1=")
        amplitude_title = f"Amplitude at {window_name}"

    steps = np.abs([y.d * units.length_factor(y.unit, x.unit), x.d])
    width = look.trend or _usual_width(amplitude.shape, steps)
    departure = 100 * footprint(amplitude, width / np.where(steps > 0, steps, 1))
    rms = float(np.sqrt(np.nanmean(departure**2)))
    clip = look.clip or max(float(np.nanpercentile(np.abs(departure), look.pclip)), _LEAST_CLIP)

    rows, columns = grid_of(2, look.columns, 2)
    size = (look.width, figure_height(look.width, rows, columns, x, y) + 0.3)
    with matplotlib.rc_context(SETTINGS):
        figure, (amplitude_axes, departure_axes) = canvas(look, rows, columns, size)
        label = look.barlabel or "rms amplitude"
        image = draw_map(amplitude_axes, amplitude, x, y, {"cmap": "viridis", "vmin": 0}, label)
        add_colour_bar(amplitude_axes, image, label)
        amplitude_axes.set_title(amplitude_title, fontsize=10)
        if image is not None:
            mark_north(amplitude_axes, Placement.of_keys(cube.keys))
        scale = {"cmap": colour_map(look, "RdBu_r"), "vmin": -clip, "vmax": clip}
        add_colour_bar(departure_axes, draw_map(departure_axes, departure, x, y, scale, "%"), "%")
        departure_axes.set_title(f"Departure from the trend over {width:.3g} {x.unit}".rstrip(), fontsize=10)
        summary = f"{rms:.1f} % rms, on {100 * np.isfinite(departure).mean():.0f} % of the bins"
        entitle(figure, look, f"{look.title or 'Footprint'}: {summary}")
    return figure


def _window(z: Axis, look: Look) -> tuple[slice, str]:
    """The samples from min1= to max1=, and their name."""
    top = look.min1
    if top is None and look.max1 is None:
        top = min(z.o, z.last) + _SHALLOW * abs(z.last - z.o)
    window = window_of_axis(z, 1, top, look.max1)
    depths = z.values[window]
    return window, f"{z.label.lower() or 'axis 1'} {depths[0]:g} to {depths[-1]:g} {z.unit}".rstrip()


def _rms_amplitude(cube: Stored, window: slice, look: Look) -> Array:
    """(y, x), within a `window` of depth. Gathers are first stacked over the panels from min2= to max2=."""
    panels = slice(None)
    if lateral_axes(cube.axes)[0] > 1:
        panels = window_of_axis(cube.axes[1], 2, look.min2, look.max2)
    else:
        require(look.min2 is None and look.max2 is None, "with kind=footprint, min2= and max2= are for gathers")

    def rms_of(gathers: Array) -> Array:
        stack = gathers[:, :, panels, window].mean(axis=(1, 2), dtype=np.float64)
        require_finite(stack, cube.name)
        return np.sqrt(np.mean(stack**2, axis=1))

    return at_each_position(cube, rms_of)


def _usual_width(shape: tuple[int, ...], steps: Array) -> float:
    """The default of trend=, for a map of this `shape` and these `steps`, along y and x."""
    counts = np.array(shape)
    extends = counts > 1
    return float(max(_TREND_SHARE * (counts * steps)[extends].min(), _NARROWEST_TREND * steps[extends].min()))


def footprint(amplitude: Array, widths: Array) -> Array:
    """amplitude / trend - 1, as (y, x); NaN where the image fades.

    The trend at each bin is the plane that best fits the `amplitude` (y, x) around it, with Gaussian weights whose
    standard deviations are `widths` bins along y and x. Unlike a mean, a plane is not biased at an edge.
    """
    rough = _local_plane(amplitude, np.ones(amplitude.shape), widths)
    usual = np.median(rough[rough >= _DARK * np.percentile(rough[rough > 0], _BRIGHT_PERCENTILE)])
    is_full = _without_rim(rough >= _FULL_AMPLITUDE * usual, widths)
    trend = _local_plane(amplitude, is_full.astype(float), widths)
    is_known = is_full & (trend > 0)
    return np.divide(amplitude, trend, out=np.full(amplitude.shape, np.nan), where=is_known) - 1


def _without_rim(is_full: Array, widths: Array) -> Array:
    """Less the bins beside a faded place, where the fading has begun; unless those are all that there is."""
    from scipy.ndimage import distance_transform_edt

    if is_full.all():
        return is_full
    is_inside = distance_transform_edt(is_full, sampling=1 / widths) > _RIM
    return is_inside if is_inside.any() else is_full


def _local_plane(values: Array, weights: Array, widths: Array) -> Array:
    """The height at each bin (y, x) of a plane fitted by weighted least squares to the `values` around it."""
    y_kernels, x_kernels = (_moment_kernels(n, width) for n, width in zip(values.shape, widths, strict=True))

    def moment(field: Array, y_power: int, x_power: int) -> Array:
        return y_kernels[y_power] @ field @ x_kernels[x_power].T

    powers = (0, 0), (1, 0), (0, 1)  # of y and x, in the plane's three terms
    normal = np.array([[moment(weights, a[0] + b[0], a[1] + b[1]) for a in powers] for b in powers])
    right = np.array([moment(weights * values, *power) for power in powers])
    normal = np.moveaxis(normal, (0, 1), (-2, -1)) + DOUBLE_ROUNDING * np.eye(3)  # a single line has no slope across it
    return np.linalg.solve(normal, np.moveaxis(right, 0, -1)[..., None])[..., 0, 0]


def _moment_kernels(count: int, width: float) -> list[Array]:
    """Matrices (count, count) of a Gaussian times the distance, in widths, to the powers 0, 1 and 2."""
    distance = (np.arange(count) - np.arange(count)[:, None]) / width
    gaussian = np.exp(-(distance**2) / 2)
    return [gaussian * distance**power for power in range(3)]
