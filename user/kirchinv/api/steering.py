"""The constraints on a velocity that a call's arguments describe."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from kirchinv.acquisition.image_frame import ImageFrame
from kirchinv.api import inputs
from kirchinv.api.call import Call
from kirchinv.core import units
from kirchinv.core.axes import Axis, Field, Grid
from kirchinv.core.errors import InputError, log, require
from kirchinv.core.gridded import GriddedProperty
from kirchinv.core.placement import Placement
from kirchinv.core.velocity import Velocity, as_property, as_velocity
from kirchinv.parameters.velocity import Steering

if TYPE_CHECKING:
    from kirchinv.problem.preparation import ImagingProblem
    from kirchinv.velocity.constraints import Constraints

_Model = TypeVar("_Model", bound=GriddedProperty)


def constraints(call: Call, frame: ImageFrame, surface: float, has_start: bool = False) -> Constraints:
    """The constraints in the x, y and unit of `frame`, for stations at the depth `surface`.

    With `has_start`, the method has a starting model, which serves in place of guide=.
    """
    from kirchinv.velocity.constraints import Constraints

    keys = call.take(Steering)
    call.unused("veltype", "guide" in call or "vel" in call, "without guide=")
    unit = frame.x.unit
    require(
        has_start or "guide" in call or not {"corridor", "fixed"} & call.given.keys(),
        "corridor= and fixed= need guide=",
    )
    guide = _guide(call).in_unit(unit).below(surface) if "guide" in call else None
    fixed = _fixed(call.number_or_field("fixed"), unit) if "fixed" in call else None
    if guide and not frame.is_areal:
        guide = frame.under(guide, "guide=")
    if fixed and fixed.placement and not frame.is_areal:
        fixed = frame.under(fixed, "fixed=")
    floor = _floor(call, frame, surface) if "floor" in call else None
    return Constraints(guide, keys.corridor, keys.vlow or 0.0, keys.vhigh or np.inf, keys.water, floor, fixed)


def _guide(call: Call) -> Velocity:
    """Beside vel=, veltype= describes the guide only if that does not say itself what it holds."""
    if "vel" in call and "veltype" in call:
        with contextlib.suppress(InputError):  # it is read again below, with veltype=
            guide, _ = inputs.model(call.without("veltype"), "guide")
            if isinstance(guide, Field) and ("veltype" in guide.keys or units.length_unit(guide.axis(1).unit)):
                return inputs.velocity(call.without("veltype"), "guide")
    return inputs.velocity(call, "guide")


def placed(constraints: Constraints, keys: dict[str, str], x: Axis, y: Axis) -> Constraints:
    """In the `x` and `y` of an area, which lies on the map as its header's `keys` say.

    What has no bearing of its own is in map coordinates, unless more of the area lies inside it in the area's own.
    """
    placement = Placement.of_keys(keys) or Placement()
    points = np.stack(np.meshgrid(x.values, y.values), axis=2).reshape(-1, 2)

    def moved(model: _Model | None) -> _Model | None:
        if model is None:
            return None
        if not model.placement and model.share_inside(points) > model.share_inside(placement.to_map(points)):
            return model
        return model.placed(placement, areal=True)

    return replace(
        constraints, guide=moved(constraints.guide), fixed=moved(constraints.fixed), floor=moved(constraints.floor)
    )


def along_line(constraints: Constraints, keys: dict[str, str]) -> Constraints:
    """With a guide that lies on the map in the x of a line, which lies there as its header's `keys` say."""
    guide = constraints.guide
    placement = Placement.of_keys(keys)
    if not (guide and guide.placement and (placement or guide.is_picked)):
        return constraints
    return replace(constraints, guide=guide.placed(placement or Placement(), areal=False))


def with_shallow_velocity(
    call: Call, problem: ImagingProblem, constraints: Constraints
) -> tuple[Velocity, Constraints]:
    """The problem's velocity with shallow= on top of it, and the constraints that also keep it there."""
    from kirchinv.problem.grids import under_survey
    from kirchinv.velocity.near_surface.merging import known_on, with_shallow

    given = call.field("shallow", gaps=True)
    name = call.source("shallow").name
    is_known = np.isfinite(given.values)
    require(is_known.any(), f"{name} is NaN everywhere")
    filled = replace(given, values=np.where(is_known, given.values, np.nanmean(given.values)))
    velocity = as_velocity(filled, "depth", name).in_unit(problem.grid.z.unit)
    # The mask takes the velocity's grid and place on the map, so that both are moved under the survey alike.
    mask_field = replace(given, values=is_known.astype(float))
    mask = replace(velocity, values=as_property(mask_field, name).values)
    placement = Placement.of_keys(problem.keys) or Placement()
    velocity = under_survey(velocity, placement, problem.dim, problem.survey.sources)
    mask = under_survey(mask, placement, problem.dim, problem.survey.sources)

    grid = problem.grid
    start = with_shallow(problem.velocity, velocity, mask, grid, problem.frame.length)
    is_held = known_on(mask, grid)
    if constraints.guide:
        guide_values = np.where(is_held, start.values, constraints.guide.on(grid))
        constraints = replace(constraints, guide=Velocity(guide_values, grid))
    if constraints.fixed:
        is_held |= constraints.fixed.on(grid) >= 0.5  # nearer to a node of 1 than to one of 0
    constraints = replace(constraints, fixed=GriddedProperty(is_held.astype(np.float32), grid))
    return start, constraints


def _fixed(given: Field | float, unit: str) -> GriddedProperty:
    """The mask of fixed=, on a grid in `unit`."""
    mask = as_property(given, "fixed")
    require(np.isin(mask.values, (0, 1)).all(), "fixed= should hold only 0 and 1")
    return mask.in_unit(unit)


def _floor(call: Call, frame: ImageFrame, surface: float) -> GriddedProperty:
    """The depths (y, x, 1) of the sea floor in the frame's unit. Times count from the depth `surface`, in water."""
    from kirchinv.api import horizon_files
    from kirchinv.interpretation import picked_horizons

    unit = frame.x.unit
    given, name = horizon_files.given_horizon(call, "floor", "depth", may_be_zero=True)
    if isinstance(given, float):
        return _gridded_floor(given, unit)
    if isinstance(given, Field):
        if horizon_files.domain_of(given) != "time" and horizon_files.shares_coordinates(given, frame):
            return replace(_gridded_floor(given, unit), placement=horizon_files.frame_of(given).in_unit(unit).placement)
        picks = horizon_files.picks_of(given, name)
    else:
        picks = given
        picked_horizons.remark_on_columns(picks, "depth")
    require(picks.horizon_names is None, f"{name} holds several horizons, and should hold only the sea floor")
    if picks.domain == "time":
        times = picked_horizons.levels_along(picks, picked_horizons.below(0, "s"), "time")
        depths = surface + call.need("water") * times / 2
    else:
        depths = picked_horizons.levels_along(picks, picked_horizons.below(0, unit), "depth")
    require(not (depths < 0).any(), f"{name} lies partly above sea level; its depths are positive downwards")
    floor = picked_horizons.on_traces(picks, depths, frame, "the survey")
    if np.isnan(floor).any():
        log.warning(
            f"{name} is absent from {100 * np.isnan(floor).mean():.3g} % of the survey; the nearest depth is used"
        )
    values = picked_horizons.filled(floor, frame).reshape(frame.y.n, frame.x.n, 1)
    return GriddedProperty(values, Grid(Axis(1), frame.x, frame.y), placement=frame.placement)


def _gridded_floor(given: Field | float, unit: str) -> GriddedProperty:
    """The depths (y, x, 1) in `unit`, from a number or a Field (x, [y])."""
    if not isinstance(given, Field):
        given = Field(np.array([given]), (Axis(1),))
    x = given.axis(1)
    y = given.axis(2)
    depths = given.with_rank(2, "floor") * units.length_factor(given.unit or x.unit, unit)
    require(np.isfinite(depths).all() and (depths >= 0).all(), "floor= must hold depths, which are positive downwards")
    x = x.scaled(units.length_factor(x.unit, unit), unit)
    y = y.scaled(units.length_factor(y.unit, unit), unit)
    return GriddedProperty(depths[..., None], Grid(Axis(1), x, y))
