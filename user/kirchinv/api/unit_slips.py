"""Signs that a value was typed in another unit than its key's.

Each function returns the reason for a doubt, as the rest of a sentence that starts with key=value; or "".
Values are judged against the data's own scales, so that radar and ultrasound pass as seismic data do.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from kirchinv.core import units
from kirchinv.core.axes import Axis

_WINDOWS = {"agc": 2.0, "shift": 1.0, "cut": 1.0, "most": 1.0}  # with the most records that each may sensibly last
_SHORT_TIMES = ("gap", "length", "maxshift", "ramp", "rect1")  # a small part of any record
_STARTS = ("tmin", "tmute", "tinner")
_ENDS = ("tmax", "tend")
_LATEST_END = 5.0  # records: people round an end up generously, but not by more
_LONGEST_DELAY = 10.0  # s: even in the deepest water, recording starts before this
_MOST_RECORDS_OF_DELAY = 1000  # the same for radar and ultrasound
_COARSEST_INTERVAL = 0.2  # s: no reflection survey is sampled so coarsely, and 0.25 ms is usual
_FEWEST_CYCLES = 0.5  # in a record: a lower frequency cannot be seen in it
_FEWEST_CYCLES_OF_REFERENCE = 0.1  # fref= need not be in the data, and 1 Hz is a custom
_LOWEST_FREQUENCY = 0.5  # Hz: where there is no record to judge by
_SOUND = (20.0, 20000.0)  # m/s: from surface waves in peat to beyond any solid
_RADAR = (1e7, 3.1e8)  # m/s: from beyond wet ground to light
_COARSEST_RADAR_INTERVAL = 1e-4  # s: a record that is sampled more coarsely holds no radar waves
_WATER = (1300.0, 1800.0)  # m/s: from fresh and freezing to brine
_LEAST_REACH = 0.05  # of the longest offset: a wave that gets no farther within the record is seen on no trace
_MOST_REACH = 500  # times the data's extent: no record is so much longer than its survey
_REACHES = ("aperture", "maxoffset", "hmax", "longest", "shortest", "coarsest", "trend", "depth")  # span many traces
_DETAILS = ("smooth", "taper", "width", "finest", "rect2", "dx", "dy", "dh", "ds", "dsy", "dhy", "floor")
_VERTICAL = ("window", "shift", "cut", "most", "agc", "horizon")  # on an image in depth
_DEPTHS = ("sz", "rz", "zsurface", "offset", "radius", "dz")
_MOST_KILOMETRES = 30.0  # no reach is longer
_LEAST_REACH_IN_EXTENT = 1 / 300  # a reach that is less of the data is of no use
_FINEST_DETAIL = 1 / 30  # of the data's spacing
_FINEST_DEPTH_STEP = 30.0  # m/s, times the sample interval: a thirtieth of the depth of a sample in rock
_WIDEST_ANGLES = ("amax", "dipmax", "widest")
_ANGLE_STEPS = ("da", "ddip")
_FINEST_ANGLE_STEP = 0.1  # degrees: finer bins hold nothing more, and 5 degrees are 0.087 radians
_ROUND_ANGLES = (*range(5, 91, 5), 120, 135, 180, 270, 360)  # degrees that people think of
_MOST_DECIMALS = 4  # that are compared with those of a round angle in radians
# For each fraction or factor, the value from which it is more likely a percentage, and an example.
_PERCENTAGES = {
    "white": (0.5, "1 % is 0.01"),
    "stretch": (10.01, "30 % is 1.3"),
    "epsilon": (1.0, "10 % is 0.1"),
    "delta": (1.0, "10 % is 0.1"),
    "r": (1.01, "10 % is 0.1"),
}


@dataclass(frozen=True)
class Scales:
    """What is known of the data. Lengths are in `unit`, and 0 stands for unknown."""

    time: Axis | None = None  # in seconds
    depth: Axis | None = None
    unit: str = ""
    spacing: float = 0.0  # between traces
    extent: float = 0.0
    longest_offset: float = 0.0

    @property
    def record(self) -> float:
        """The traces' length in seconds."""
        return self.time.n * self.time.d if self.time else 0.0

    @property
    def end(self) -> float:
        """The time in seconds from the shot to the end of the traces, or their length if that is more."""
        return max(self.time.last, self.record) if self.time else 0.0


def time_slip(name: str, value: float, scales: Scales) -> str:
    """For a key in seconds."""
    size = abs(value)
    if name in ("dt", "d"):
        return _in_seconds("is far coarser than any seismic sampling", value, 0.1) if size > _COARSEST_INTERVAL else ""
    if name in ("t0", "ot") and size >= _LONGEST_DELAY and size > scales.record:
        return _in_seconds("is a very long delay", value, _LONGEST_DELAY)
    if not scales.time:
        return ""
    record = scales.record
    if name == "t0" and size > _MOST_RECORDS_OF_DELAY * record:
        return _in_seconds(f"is a very long delay for traces of {record:g} s", value, record)
    is_long_window = name in _WINDOWS and size > _WINDOWS[name] * record
    # Whole seconds are suspect even within a long record.
    is_long_part = name in _SHORT_TIMES and (size > record or size >= max(1, record / 4))
    if is_long_window or is_long_part:
        return _in_seconds(f"is too long for traces of {record:g} s", value, record)
    is_late_start = name in _STARTS and size > scales.end
    is_late_end = name in _ENDS and size > _LATEST_END * scales.end
    if is_late_start or is_late_end:
        return _in_seconds(f"lies beyond the traces, which end at {scales.time.last:g} s", value, 2 * scales.end)
    if name in ("agc", "length") and size < scales.time.d:
        return f"is shorter than a sample of {scales.time.d:g} s"
    return ""


def _in_seconds(reason: str, value: float, longest: float) -> str:
    """The `reason`, and how to write the value if it counts the first smaller unit that makes it at most `longest`."""
    for unit in "ms", "us", "ns":
        seconds = value * units.time_factor(unit, "s")
        if abs(seconds) <= longest:
            return f"{reason}; times are in seconds, so {value:g} {unit} is {seconds:g}"
    return f"{reason}; times are in seconds"


def high_frequency_slip(value: float, scales: Scales) -> str:
    if scales.time and value > 0.5 / scales.time.d * (1 + 1e-6):  # the Nyquist frequency itself, however rounded
        return f"is beyond the Nyquist frequency, {0.5 / scales.time.d:g} Hz"
    return ""


def low_frequency_slip(name: str, value: float, scales: Scales) -> str:
    fewest = _FEWEST_CYCLES_OF_REFERENCE if name == "fref" else _FEWEST_CYCLES
    lowest = fewest / scales.record if scales.time else _LOWEST_FREQUENCY
    if scales.depth and scales.unit:  # below this, even the slowest wave is longer than the model is deep
        lowest = max(lowest, _SOUND[0] / _metres(scales.depth.n * abs(scales.depth.d), scales.unit))
    if not 0 < value < lowest:
        return ""
    unit, factor = next((pair for pair in (("kHz", 1e3), ("MHz", 1e6)) if value * pair[1] >= lowest), ("GHz", 1e9))
    return f"is too low for these data; frequencies are in Hz, so {value:g} {unit} is {value * factor:g}"


def _metres(length: float, unit: str) -> float:
    """0 if the unit is not known."""
    return length * units.length_factor(unit, "m") if units.length_unit(unit) else 0.0


def speed_slip(name: str, value: float, unit: str, scales: Scales) -> str:
    """For a speed in `unit` per second, judged by the speeds that waves have."""
    speed = _metres(value, unit)
    if not speed:
        return ""
    may_be_radar = not scales.time or scales.time.d < _COARSEST_RADAR_INTERVAL
    least, most = _WATER if name == "water" else _SOUND
    if least <= speed <= most or (may_be_radar and _RADAR[0] <= speed <= _RADAR[1]):
        return ""
    what = "water" if name == "water" else "any rock"
    example = f"{1500 * units.length_factor('m', unit):.4g}"
    fault = "slow" if speed < least else "fast"
    return f"is too {fault} for {what}; it is read in {unit}/s, in which water has {example}"


def reach_slip(value: float, scales: Scales) -> str:
    """For a speed in the data's unit, judged by how far it gets within the record."""
    if not (scales.time and scales.extent):
        return ""
    reach = value * scales.end
    advice = "speeds are in the coordinates' unit per second"
    if reach < max(_LEAST_REACH * scales.longest_offset, scales.spacing):
        return f"gets only {reach:.3g} within the record, on a survey {scales.extent:g} long; {advice}"
    if reach > _MOST_REACH * scales.extent:
        return f"gets {reach:.3g} within the record, on a survey only {scales.extent:g} long; {advice}"
    return ""


def length_slip(name: str, value: float, scales: Scales) -> str:
    """For a key in the data's unit of length."""
    size = abs(value)
    advice = f"lengths are in {scales.unit}, as in the data" if scales.unit else "lengths are in the data's unit"
    if not size:
        return ""
    is_short_reach = name in _REACHES and size < min(_MOST_KILOMETRES, _LEAST_REACH_IN_EXTENT * scales.extent)
    is_fine_detail = name in _DETAILS and size <= 1 and size < _FINEST_DETAIL * scales.spacing
    if (is_short_reach and size < scales.spacing) or is_fine_detail:
        return f"is far less than the {scales.spacing:.4g} between traces; {advice}"
    if scales.depth:
        step = abs(scales.depth.d)
        if (name in _VERTICAL and size < step / 4) or (name == "dz" and size < _FINEST_DETAIL * step):
            return f"is far less than the step in depth, {step:g}; {advice}"
    if name == "dz" and scales.time and 0 < _metres(size, scales.unit) < _FINEST_DEPTH_STEP * scales.time.d:
        return f"is far finer than samples of {scales.time.d:g} s can show; {advice}"
    # Metres typed for kilometres, or millimetres for metres.
    is_unit_large = scales.unit in ("km", "kft") or (scales.unit == "m" and scales.extent < 1)
    whole = max(scales.extent, scales.depth.n * abs(scales.depth.d) if scales.depth else 0)
    if is_unit_large and scales.extent and name in (*_REACHES, *_DETAILS, *_VERTICAL, *_DEPTHS) and size > 2 * whole:
        return f"is far more than the data's extent, {whole:.4g}; {advice}"
    return ""


def slope_slip(value: float, scales: Scales) -> str:
    """For a slope of events, in seconds per unit of length."""
    if scales.time and value * scales.spacing > scales.record / 4:
        return f"moves an event by {value * scales.spacing:g} s a trace; it is in seconds per unit of length"
    return ""


def angle_slip(name: str, value: float) -> str:
    """For a key in degrees."""
    size = abs(value)
    is_narrow = name in _WIDEST_ANGLES and 0 < size <= math.pi / 2 + 0.03  # 1.6 is a right angle, rounded
    is_fine = name in _ANGLE_STEPS and 0 < size < _FINEST_ANGLE_STEP
    if is_narrow or is_fine or _is_round_in_radians(size):
        return f"seems to be in radians; angles are in degrees, so write {math.degrees(value):.3g} if it is"
    return ""


def _is_round_in_radians(size: float) -> bool:
    """Whether a number has two or more decimals, and they are those of a round angle in radians, as in 0.52."""
    if size % 0.25 == 0 or round(size, 1) == size:
        return False
    decimals = next((count for count in range(2, _MOST_DECIMALS) if round(size, count) == size), _MOST_DECIMALS)
    return any(abs(math.radians(degrees) - size) <= 0.5 * 10**-decimals for degrees in _ROUND_ANGLES)


def fraction_slip(name: str, value: float) -> str:
    """For a key without a unit."""
    least, example = _PERCENTAGES.get(name, (math.inf, ""))
    return f"seems to be a percentage; {example}" if abs(value) >= least else ""
