"""The velocity for normal moveout, against time and midpoint."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import map_coordinates

from kirchinv.acquisition.image_frame import require_covered
from kirchinv.core import units
from kirchinv.core.axes import Array, Axis, Field
from kirchinv.core.errors import InputError, require
from kirchinv.core.velocity import Velocity, as_velocity
from kirchinv.problem.grids import under_survey
from kirchinv.processing.midpoints import MidpointBins
from kirchinv.processing.moveout import Moveout
from kirchinv.processing.records import Records
from kirchinv.processing.stacking import heights_above

_MIDPOINTS_TESTED = 10_000  # enough to tell whether the velocity lies under the survey
_TIMES = 256  # at which a model in depth is converted: an rms velocity is smooth
_NEAR_SURFACE = 0.05  # of the record: the rms velocity to this time stands for the rock between stations and datum


@dataclass(frozen=True)
class MoveoutVelocity:
    """Stacking velocity `values` (y, x, time) in the frame of a survey's midpoint bins, constant beyond its edges.

    Time counts from the depth `datum`.
    """

    values: Array
    time: Axis
    x: Axis
    y: Axis
    datum: float

    @classmethod
    def of_time(cls, values: Array, time: Axis, datum: float) -> MoveoutVelocity:
        return cls(np.reshape(values, (1, 1, time.n)), time, Axis(1), Axis(1), datum)

    def at(self, points: Array, time: Axis) -> Array:
        """(points, times) for points (n, 2), or (1, times) if the velocity does not vary laterally."""
        if self.x.n == self.y.n == 1:
            points = points[:1]
        rows = self.y.index(points[:, 1, None]).clip(0, self.y.n - 1)
        columns = self.x.index(points[:, 0, None]).clip(0, self.x.n - 1)
        samples = self.time.index(time.values).clip(0, self.time.n - 1)
        index = np.broadcast_arrays(rows, columns, samples)
        return np.asarray(map_coordinates(self.values, index, np.float32, order=1, mode="nearest"))

    def near_surface(self, record: Axis) -> float:
        sample = self.time.index(_NEAR_SURFACE * record.last)
        return float(np.median(self.values[..., int(np.clip(sample, 0, self.time.n - 1))]))

    def as_field(self, unit: str, map_keys: dict[str, str]) -> Field:
        """In the form that `vel=` takes."""
        axes = [replace(self.time, label="Time", unit="s")]
        keys = {"label": "Stacking velocity", "veltype": "rms", "zsurface": f"{self.datum:.9g}"}
        if self.x.n * self.y.n > 1:
            axes.append(replace(self.x, label="Midpoint", unit=unit))
            keys |= map_keys
        if self.y.n > 1:
            axes.append(replace(self.y, label="Crossline", unit=unit))
        return Field(self.values.astype(np.float32), tuple(axes), f"{unit}/s" if unit else "", keys)


@dataclass(frozen=True)
class SurveyMoveout:
    """The moveout of a survey's records. `replacement` is the velocity between the stations and the datum."""

    velocity: MoveoutVelocity
    offsets: Array
    midpoints: Array
    elevation_delays: Array

    @classmethod
    def of(
        cls, records: Records, bins: MidpointBins, velocity: MoveoutVelocity, replacement: float | None
    ) -> SurveyMoveout:
        delays = heights_above(records, velocity.datum) / (replacement or velocity.near_surface(records.time))
        return cls(velocity, records.offsets, bins.points[records.rows], delays)

    def __call__(self, chosen: Array, time: Axis) -> Moveout:
        velocity = self.velocity.at(self.midpoints[chosen], time)
        return Moveout.of(time, self.offsets[chosen], velocity, self.elevation_delays[chosen])


def mean_receiver_depth(records: Records) -> float:
    """The usual datum. Dead traces count too, so that editing does not move it."""
    return float(records.survey.receivers[:, 2].mean())


def moveout_velocity(
    given: Field | float, kind: str | None, name: str, records: Records, bins: MidpointBins
) -> MoveoutVelocity:
    """From a number, picked slownesses, or a model of the `kind` depth, interval or rms."""
    datum = mean_receiver_depth(records)
    if isinstance(given, Field):
        require(
            not given.axis(2).label.lower().startswith("slowness"),
            f"{name} is a scan, and not a velocity; pick it with sfkipick",
        )
        if given.keys.get("label") == "Slowness":
            given = _velocity_of_picks(given, name)
            kind = "rms"
        if (kind or given.keys.get("veltype")) == "rms":
            return _from_rms(given, name, records, bins)
    model = _under_bins(as_velocity(given, kind, name), name, records, bins).below(datum)
    time = Axis(_TIMES, 0.0, max(records.time.last, records.time.d) / (_TIMES - 1))
    return MoveoutVelocity(_rms_of_depth_model(model, datum, time), time, model.grid.x, model.grid.y, datum)


def _velocity_of_picks(picks: Field, name: str) -> Field:
    require((picks.values > 0).all(), f"{name}: the picked slownesses must be positive")
    per, _, length = picks.unit.partition("/")
    return replace(picks, values=1 / picks.values, unit=f"{length}/{per}" if length else "")


def _from_rms(given: Field, name: str, records: Records, bins: MidpointBins) -> MoveoutVelocity:
    """Taken as it is: a round trip through depth would alter picks that Dix's formula cannot convert."""
    time = units.in_seconds(given.axis(1), name)
    # Axis 1 passes for depth, so that the checks, units and placement of any model apply to the rest.
    model = as_velocity(replace(given, axes=(Axis(time.n, label="Depth"), *given.axes[1:])), "depth", name)
    datum = mean_receiver_depth(records)
    if "zsurface" in given.keys:
        try:
            datum = float(given.keys["zsurface"]) * units.length_factor(model.unit, records.survey.unit)
        except ValueError:
            raise InputError(f"{name}: zsurface= in its header must be a number") from None
    model = _under_bins(model, name, records, bins)
    return MoveoutVelocity(model.values, time, model.grid.x, model.grid.y, datum)


def _under_bins(model: Velocity, name: str, records: Records, bins: MidpointBins) -> Velocity:
    survey = records.survey
    model = model.in_unit(survey.unit)
    midpoints = survey.midpoints[:: max(1, len(survey) // _MIDPOINTS_TESTED), :2]
    local = bins.placement.from_map(midpoints)
    if model.placement:
        frames = [model.placement.from_map(midpoints), local]
    else:
        frames = [midpoints if model.grid.y.n > 1 else local]
    require_covered(model, max(frames, key=model.share_inside), name, "the survey")
    return under_survey(model, bins.placement, 3 if bins.is_areal else 2.5, survey.sources)


def _rms_of_depth_model(model: Velocity, datum: float, time: Axis) -> Array:
    """(y, x, time), along the vertical from the datum."""
    columns = model.values.reshape(-1, model.grid.z.n)
    rms = np.empty((len(columns), time.n), np.float32)
    for result, column in zip(rms, columns, strict=True):
        times, _, profile = replace(model, values=column[None, None]).vertical_profile(datum, time.last)
        result[:] = np.interp(time.values, times, profile)
    return rms.reshape(*model.values.shape[:2], time.n)
