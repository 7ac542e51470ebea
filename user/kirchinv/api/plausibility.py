"""Questioning the values of a call that make no sense in their unit, as more of its data become known."""

from __future__ import annotations

import contextlib
import math
import numbers
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from kirchinv.acquisition.survey import Survey
from kirchinv.api import unit_slips
from kirchinv.api.unit_slips import Scales
from kirchinv.core import units
from kirchinv.core.axes import Array, Axis, Field
from kirchinv.core.errors import InputError, log
from kirchinv.formats.text import is_number
from kirchinv.parameters.declaration import Key

_VALUES_PROBED = 20000  # stations or velocities: enough for a median
_NEEDED_SPEEDS = ("vel", "vmin", "vmax", "vrep", "water")  # with an impossible one, no result means anything
_LIMITS = ("vhigh", "vmute", "vinner", "hrate")  # a huge one is a way to say that there is no limit
_OF_THE_WAVELET = ("freq", "fpeak")  # beyond the Nyquist frequency, these cannot be meant


class Plausibility:
    """The doubts about one call's values. A value that could be meant gets one warning, and any other is refused."""

    def __init__(self, keys: Sequence[Key] = (), given: dict[str, Any] | None = None) -> None:
        given = given or {}
        self._values = [(key, values) for key in keys if (values := _numbers(given.get(key.name)))]
        self._start = given.get("t0")
        # A method that has veltype= but no vel= reads a velocity or picks, whose time axis is not that of any traces.
        names = {key.name for key in keys}
        self._reads_traces = "vel" in names or "veltype" not in names
        # sfkimodel has no data, but is told the unit.
        unit = next((given.get("unit", key.default) for key in keys if key.name == "unit"), "")
        self._scales = Scales(unit=units.length_unit(unit or ""))
        self._models: dict[str, tuple[float, str]] = {}  # the usual speed of each, and its own unit of length
        self._doubts: dict[str, str] = {}

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """Around a method's work. A doubt is added to any refusal that follows, since it is the likely cause."""
        self._question(is_before_data=True)
        try:
            yield
        except InputError as error:
            unsaid = [doubt for name, doubt in self._doubts.items() if f"{name}=" not in str(error)]
            if unsaid:
                error.args = (f"{error} ({unsaid[0]})",)
            raise

    def see_axes(self, axes: Sequence[Axis]) -> None:
        """Those of the main input."""
        first = axes[0]
        lengths = [axis for axis in axes if units.length_unit(axis.unit)]
        unit = units.length_unit(lengths[0].unit) if lengths else ""
        lateral = [axis for axis in lengths if axis is not first and axis.n > 1]
        steps = [abs(axis.d) * units.length_factor(axis.unit, unit) for axis in lateral]
        extents = [step * (axis.n - 1) for step, axis in zip(steps, lateral, strict=True)]
        is_depth = bool(units.length_unit(first.unit)) or first.label.lower().startswith("depth")
        is_time = not is_depth and (units.is_time(first.unit) or first.label.lower() == "time")
        time = None
        if is_time and first.n > 1 and first.d > 0:
            time = units.in_seconds(first)
            time = time if self._start is None else Axis(time.n, self._start, time.d)
        depth = first if is_depth and first.n > 1 else None
        self._scales = Scales(time, depth, unit, min(steps, default=0.0), max(extents, default=0.0))
        self._question()

    def see_survey(self, survey: Survey) -> None:
        if not (self._values or self._models) or not len(survey):
            return
        stations = survey.sources[:, :2], survey.receivers[:, :2]
        extent = float(max(np.ptp(points, axis=0).max() for points in stations))
        rows = np.random.default_rng(0).integers(len(survey), size=_VALUES_PROBED)
        longest_offset = float(np.linalg.norm(stations[0][rows] - stations[1][rows], axis=1).max())
        gaps = [gap for points in stations if (gap := _usual_gap(points[rows]))]
        spacing = max(min(gaps, default=0.0), extent / len(survey))
        unit = units.length_unit(survey.unit)
        self._scales = Scales(survey.time, None, unit, spacing, max(extent, longest_offset), longest_offset)
        self._question()

    def see_velocity(self, model: Field | float, name: str) -> None:
        """A velocity file. A number has been seen among the keys."""
        if not isinstance(model, Field) or model.keys.get("label") == "Slowness" or model.dtype.kind == "c":
            return
        values = model.values.flat[:: max(1, model.values.size // _VALUES_PROBED)]
        values = values[values > 0]
        if not len(values):
            return
        unit, per_second = units.speed_unit(model.unit)
        unit = unit or next(filter(None, (units.length_unit(axis.unit) for axis in model.axes)), "")
        self._models[name] = float(np.median(values)) * per_second, unit
        self._question()

    def _question(self, is_before_data: bool = False) -> None:
        for key, values in self._values:
            # The data give a better example of the right value for these.
            if is_before_data and (key.unit == "Hz" or key.name in ("t0", "d")):
                continue
            shown = f"{key.name}={','.join(f'{value:g}' for value in values)}"
            self._doubt(key.name, shown, self._reason(key, values, shown))
        for name, (speed, unit) in self._models.items():
            if unit or self._scales.unit:
                reason = unit_slips.speed_slip("", speed, unit or self._scales.unit, self._scales)
            else:
                reason = unit_slips.reach_slip(speed, self._scales)
            self._doubt(name, f"{name} holds velocities of about {speed:.4g}, which", reason)

    def _doubt(self, name: str, shown: str, reason: str) -> None:
        if reason and name not in self._doubts:
            self._doubts[name] = f"{shown} {reason}"
            log.warning(self._doubts[name])

    def _reason(self, key: Key, values: list[float], shown: str) -> str:
        """Why the values of a key are doubted, or ""."""
        scales = self._scales
        unit = key.unit
        if unit in ("s or length", "length or s"):
            is_for_output = key.name in ("o", "d", "ot", "dt")
            if is_for_output:  # only sfkiconvert's is known: it turns depth into time
                return unit_slips.time_slip("d", values[0], scales) if key.name == "d" and scales.depth else ""
            unit = "s" if scales.time else "length"
        if unit == "Hz":
            return self._frequency_reason(key.name, values, shown)
        if unit == "length/s":
            return _first([self._speed_reason(key.name, value, shown) for value in values])
        if unit == "s":
            return _first([unit_slips.time_slip(key.name, value, scales) for value in values])
        if unit == "length":
            return _first([unit_slips.length_slip(key.name, value, scales) for value in values])
        if unit == "degrees":
            return _first([unit_slips.angle_slip(key.name, value) for value in values])
        if key.name == "pmax":
            return unit_slips.slope_slip(values[0], scales)
        if key.name == "range" and scales.unit != "km":  # of angles or offsets
            return unit_slips.angle_slip("", max(values))
        if key.name == "mute":  # pairs of a depth or time, and an angle or offset
            deepest = max(values[::2])
            return unit_slips.length_slip("horizon", deepest, scales) or unit_slips.time_slip("tend", deepest, scales)
        return "" if unit else _first([unit_slips.fraction_slip(key.name, value) for value in values])

    def _frequency_reason(self, name: str, values: list[float], shown: str) -> str:
        # Of a band's four corners, the last may well lie beyond the Nyquist frequency.
        highest = values[2] if len(values) == 4 else max(values)
        too_high = ""
        if self._reads_traces and name != "fref":
            too_high = unit_slips.high_frequency_slip(highest, self._scales)
        if too_high and name in _OF_THE_WAVELET:
            raise InputError(f"{shown} {too_high}")
        return too_high or unit_slips.low_frequency_slip(name, highest, self._scales)

    def _speed_reason(self, name: str, value: float, shown: str) -> str:
        """Refused only if both the unit and the geometry say so, since a file's unit may be wrong."""
        scales = self._scales
        by_unit = unit_slips.speed_slip(name, value, scales.unit, scales)
        by_geometry = unit_slips.reach_slip(value, scales)
        if value <= 0 or (name in _LIMITS and value * scales.end > scales.extent and scales.unit != "km"):
            return ""
        if by_unit and by_geometry and name in _NEEDED_SPEEDS:
            raise InputError(f"{shown} {by_unit}")
        return by_unit if scales.unit else by_geometry


def _numbers(value: Any) -> list[float]:
    """The finite numbers that were given for a key; none if it was text or a file."""
    if isinstance(value, str):
        value = float(value) if is_number(value) else None
    values = value if isinstance(value, tuple | list) else [value]
    return [float(number) for number in values if isinstance(number, numbers.Real) and math.isfinite(number)]


def _first(reasons: list[str]) -> str:
    return next(filter(None, reasons), "")


def _usual_gap(points: Array) -> float:
    """Between neighbouring positions (n, 2), along the coordinate that varies most; 0 if they are all the same."""
    gaps = np.diff(np.unique(points[:, np.ptp(points, axis=0).argmax()]))
    return float(np.median(gaps)) if len(gaps) else 0.0
