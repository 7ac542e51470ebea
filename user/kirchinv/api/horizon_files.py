"""The horizons and sea floors that a call reads and writes: numbers, Fields (x, [y,] [horizon]) or text tables."""

from __future__ import annotations

import os
from dataclasses import replace

import numpy as np

from kirchinv.acquisition.image_frame import ImageFrame, numbering_of
from kirchinv.api.call import Call, Source
from kirchinv.core import domains, placement, units
from kirchinv.core.axes import Array, Axis, Field
from kirchinv.core.errors import log, require
from kirchinv.core.gathers import is_gather
from kirchinv.core.velocity import as_property
from kirchinv.formats.horizon_tables import horizon_text, read_horizon
from kirchinv.formats.rsf_input import is_rsf
from kirchinv.interpretation.picked_horizons import Picks, filled, levels_along, on_traces, remark_on_columns


def is_table(given: object) -> bool:
    return isinstance(given, str | os.PathLike) and not is_rsf(given)


def is_horizon(source: Source | Field) -> bool:
    """Whether it holds times or depths against positions."""
    return domains.is_lateral(source.axes[0]) and not domains.is_transposed(source.axes) and bool(domain_of(source))


def domain_of(horizon: Source | Field) -> str:
    """Whether the values are "time" or "depth", or "" if their unit and label do not say."""
    return domains.domain_of(Axis(1, label=horizon.keys.get("label", ""), unit=horizon.unit))


def frame_of(horizon: Field) -> ImageFrame:
    """The axes x and y of a horizon. Any other axis counts horizons."""
    second = horizon.axis(2)
    has_y = domains.is_lateral(second) or bool(units.length_unit(second.unit))
    return ImageFrame.of(horizon.axis(1), second if has_y else Axis(1), horizon.keys)


def picks_of(horizon: Field, name: str) -> Picks:
    """A pick at each node, with its place on the map and its line numbers."""
    frame = frame_of(horizon)
    count = horizon.size // (frame.x.n * frame.y.n)
    nodes = np.tile(frame.points(), (count, 1))
    has_y = frame.is_areal or frame.placement
    points = None if numbering_of(frame.x) else frame.to_map(nodes)[:, : 2 if has_y else 1]
    names = np.repeat(np.arange(1, count + 1), len(nodes) // count).astype(str) if count > 1 else None
    levels = horizon.values.ravel().astype(float)
    return Picks(name, levels, domain_of(horizon), horizon.unit, points, frame.x.unit, frame.numbers(nodes), names)


def write_table(call: Call, picks: Picks) -> None:
    """Write the picks to the file of table=."""
    path = call.need("table")
    require(isinstance(path, str | os.PathLike), "table= should be the path of a text file")
    call.files.stage("table", os.fspath(path)).write_text(horizon_text(picks))


def given_horizon(call: Call, key: str, preferred: str, may_be_zero: bool = False) -> tuple[Picks | Field | float, str]:
    """The value of a key, and its name for messages. Of a table with both, the `preferred` domain is read."""
    given = call.need(key)
    name = f"{key}={given}" if isinstance(given, str | os.PathLike) else key
    if is_table(given):
        call.files.protect(os.fspath(given))
        return read_horizon(os.fspath(given), name, preferred, may_be_zero), name
    horizon = call.number_or_field(key)
    if isinstance(horizon, Field):
        require(
            not any(map(domains.is_named_vertical, horizon.axes)),
            f"{name} has an axis of time or depth, but should be a horizon (x, [y]), as sfkihorizon writes",
        )
        require(not np.isinf(horizon.values).any(), f"{name} holds infinite depths")
        require(not np.isnan(horizon.values).all(), f"{name} is NaN everywhere")
    return horizon, name


def shares_coordinates(horizon: Field, frame: ImageFrame) -> bool:
    """Whether a horizon has no holes, and its x and y are those of `frame`, if perhaps on another grid."""
    horizon_frame = frame_of(horizon).in_unit(frame.x.unit)
    is_numbered_otherwise = horizon_frame.x.label and numbering_of(horizon_frame.x) != numbering_of(frame.x)
    if np.isnan(horizon.values).any() or is_numbered_otherwise:
        return False
    if horizon_frame.placement:
        return frame.placement is not None and horizon_frame.placement.keys() == frame.placement.keys()
    index = horizon_frame.x.index(frame.x.values)
    return not frame.placement or horizon_frame.x.n == 1 or bool(((index > -1) & (index < horizon_frame.x.n)).any())


def along_image(call: Call, key: str, image: Source) -> tuple[Field | float, Field | None]:
    """The horizon of a key in the unit of the image's axis 1, and 1 or 0 at each trace if it is absent from any."""
    vertical = image.axes[0]
    domain = domains.domain_of(vertical)
    horizon, name = given_horizon(call, key, domain)
    if isinstance(horizon, float):
        return horizon, None
    own_domain = horizon.domain if isinstance(horizon, Picks) else domain_of(horizon)
    require(
        own_domain == domain or not (own_domain and domain),
        f"{name} is in {own_domain}, but {image.name} in {domain}; convert it with sfkiconvert, or if that is wrong, "
        "name its unit, as in twt(ms) or depth(m)",
    )
    domain = domain or own_domain or "depth"
    frame = ImageFrame.of_image(image.axes, image.keys)
    if isinstance(horizon, Field) and shares_coordinates(horizon, frame):
        if domain == "time" and horizon.unit:
            horizon = replace(horizon * units.time_factor(horizon.unit, vertical.unit), unit=vertical.unit)
        return horizon, None

    picks = picks_of(horizon, name) if isinstance(horizon, Field) else horizon
    if isinstance(horizon, Picks):
        remark_on_columns(picks, domain)
    levels = levels_along(picks, vertical, domain)
    deepest = float(np.nanmax(np.abs(levels)))
    require(
        picks.unit or domain == "time" or not 0 < deepest < abs(vertical.d),
        f"{name} goes no deeper than {deepest:g}, less than a sample of {image.name}; name its unit, as in twt(s) or "
        "depth(km)",
    )
    surfaces = on_traces(picks, levels, frame, image.name)
    samples = vertical.index(surfaces)
    is_outside = (samples < 0) | (samples > vertical.n - 1)
    if is_outside.any() and (np.isfinite(surfaces) & ~is_outside).any():
        log.warning(f"{name} lies above or below {image.name} on {100 * is_outside.mean():.3g} % of its traces")
    is_known = np.isfinite(surfaces)
    return _on_frame(filled(surfaces, frame), frame, vertical.unit), _on_frame(is_known, frame, "")


def _on_frame(surfaces: Array, frame: ImageFrame, unit: str) -> Field:
    axes = [frame.x, frame.y] if frame.is_areal else [frame.x]
    if len(surfaces) > 1:
        axes.append(Axis(len(surfaces), 1, 1, "Horizon"))
    return Field(surfaces.reshape([axis.n for axis in axes[::-1]]), tuple(axes), unit)


def over_image(call: Call, key: str, image: Source) -> Field | None:
    """What a key draws over an image, in the image's units: horizons, with NaN in their holes, or a model."""
    if key not in call:
        return None
    vertical = image.axes[0]
    domain = domains.domain_of(vertical)
    is_scan = len(image.axes) > 1 and image.axes[1].label == "Slowness"
    if not is_table(call.given[key]) and (is_scan or not domain):
        return call.field(key)
    if key == "overlay" and (is_table(call.given[key]) or is_horizon(call.source(key))):
        horizon, is_known = along_image(call, key, image)
        assert isinstance(horizon, Field)
        if is_known is not None:
            return replace(horizon, values=np.where(is_known.values, horizon.values, np.nan))
        x = ImageFrame.of_image(image.axes, image.keys).x
        horizon = horizon * units.length_factor(horizon.unit, vertical.unit)
        return replace(horizon, axes=domains.in_length_unit(horizon.axes, x.unit), unit=vertical.unit)

    source = call.source(key).placed()
    model = source.whole()
    require(np.isfinite(model.values).all(), f"{source.name} holds NaN or infinite samples")
    own_vertical = model.axis(1)
    if not domains.is_named_vertical(own_vertical):
        return model
    own_domain = domains.domain_of(own_vertical)
    require(own_domain == domain, f"{source.name} is in {own_domain}, but {image.name} in {domain}; see sfkiconvert")
    if domain == "time":
        own_vertical = own_vertical.scaled(units.time_factor(own_vertical.unit, vertical.unit), vertical.unit)
    frame = ImageFrame.of_image(image.axes, image.keys)
    own_vertical = domains.in_length_unit([own_vertical], vertical.unit)[0]
    if is_gather(model.axes) or is_gather(image.axes) or len(model.axes) == 1:
        return replace(model, axes=(own_vertical, *domains.in_length_unit(model.axes[1:], frame.x.unit)))
    # Axis 1 stands aside, so that the model is moved sideways as any in depth would be.
    upright = replace(model, axes=(Axis(own_vertical.n), *model.axes[1:]))
    moved = frame.under(as_property(upright, source.name).in_unit(frame.x.unit), source.name)
    axes = (own_vertical, moved.grid.x, replace(moved.grid.y, label=moved.grid.y.label or "Crossline"))
    keys = {key: value for key, value in model.keys.items() if key not in placement.KEYS}
    keys |= {key: value for key, value in image.keys.items() if key in placement.KEYS}
    return Field(moved.values, axes if moved.grid.y.n > 1 else axes[:2], model.unit, keys)
