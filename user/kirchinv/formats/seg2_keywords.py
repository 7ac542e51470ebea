"""What the keywords of a SEG-2 record mean, as the makers of seismographs write them."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from kirchinv.core import units
from kirchinv.core.axes import Array
from kirchinv.core.errors import log, require
from kirchinv.formats import words

HYDROPHONE, VERTICAL, CROSSLINE, INLINE = 11, 12, 13, 14  # trid
_OTHER = -1  # trid
_TRIDS = {"DEAD": 2, "UPHOLE": 5, "TEST_DATA": 3, "TIME_BREAK": 4, "SWEEP": 6, "AUX": _OTHER, "AUXILIARY": _OTHER}
_COMPONENT_KEYWORDS = ("REGISTRATION_DIRECTION", "COMPONENT", "RECEIVER")
# A word in their value, and the component that it names. The first that is found counts.
_COMPONENTS = {"HYDROPHONE": HYDROPHONE, "SH": CROSSLINE, "SV": INLINE, "VERTICAL": VERTICAL}
_COMPONENTS |= dict.fromkeys(("TRANSVERSE", "CROSSLINE", "NORTH", "Y", "N", "T", "H2"), CROSSLINE)
_COMPONENTS |= dict.fromkeys(("RADIAL", "INLINE", "LONGITUDINAL", "EAST", "X", "E", "R", "H1", "HORIZONTAL"), INLINE)
_COMPONENTS |= dict.fromkeys(("Z", "V"), VERTICAL)
_MOST_COMPONENTS = 4  # at one station
_WRITES_PRETRIGGER_AS_POSITIVE = "SUMMIT"  # in INSTRUMENT: DMT's seismographs
_LONGEST_INTERVAL = 0.02  # seconds: no seismograph samples so coarsely
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([ED][-+]?\d+)?")


@dataclass(frozen=True)
class Keywords:
    """Those of each trace of the record `name`, the file's own included."""

    traces: list[dict[str, str]]
    name: str

    def texts(self, key: str) -> list[str]:
        return [trace.get(key, "").upper() for trace in self.traces]

    def numbers(self, key: str, count: int) -> Array:
        """The first `count` numbers of a keyword, as (traces, count); NaN where there are fewer."""
        texts = self.texts(key)
        parsed = {text: _numbers(text)[:count] for text in dict.fromkeys(texts)}
        rows = np.full((len(texts), count), np.nan)
        for row, text in zip(rows, texts, strict=True):
            require(parsed[text] or not text, f"{self.name}: {key} is {text[:40]!r}, and should be a number")
            row[: len(parsed[text])] = parsed[text]
        require(not np.isinf(rows).any(), f"{self.name}: {key} is infinite")
        return rows

    def number(self, key: str, default: float = 0.0) -> Array:
        return np.nan_to_num(self.numbers(key, 1)[:, 0], nan=default)

    def remark(self, key: str) -> Array:
        """The number of a keyword that some makers fill with words instead; 0 for those."""
        return np.array([(_numbers(text) or [0.0])[0] for text in self.texts(key)])


def _numbers(text: str) -> list[float]:
    """The numbers that a value starts with. One comma between digits is a decimal comma, unless there are points."""
    numbers: list[float] = []
    for field in re.split(r"[\s;]+", text):
        field = field.strip(",")
        is_list = "." in text or field.count(",") > 1
        for part in field.split(",") if is_list else [field]:
            if not part:
                continue
            match = _NUMBER.match(part)
            if not match:  # such as a unit
                return numbers
            numbers.append(float(match[0].replace(",", ".").replace("D", "E")))
    return numbers


def length_unit(keywords: Keywords) -> str:
    stated = keywords.texts("UNITS")[0]
    unit = units.length_unit({"METRIC": "m", "ENGLISH": "ft", "IMPERIAL": "ft"}.get(stated, stated))
    if not unit and stated not in ("", "NONE"):
        log.warning(f"{keywords.name}: UNITS {stated} is not a known length; say unit=")
    return unit


def intervals(keywords: Keywords) -> Array:
    """Seconds between the samples of each trace; zero if that is not stated."""
    seconds = keywords.number("SAMPLE_INTERVAL")
    if seconds.max() > _LONGEST_INTERVAL:
        log.warning(
            f"{keywords.name}: SAMPLE_INTERVAL is read as {seconds.max():g} s, which is very long; if it is in another "
            "unit, give it in seconds as dt="
        )
    return seconds


def start_times(keywords: Keywords, durations: Array, pretrigger: bool | None) -> Array:
    """Seconds from the shot to each trace's first sample.

    By the standard that is DELAY, which is negative if recording began before the shot. Some makers drop that sign.
    """
    name = keywords.name
    delays = keywords.number("DELAY")
    longest = delays.max()
    if pretrigger is None and longest > 0:
        pretrigger = _WRITES_PRETRIGGER_AS_POSITIVE in keywords.texts("INSTRUMENT")[0]
        if pretrigger:
            log.warning(
                f"{name}: DELAY {longest:g} is taken as recording before the shot, as a Summit writes it; if recording "
                "began after the shot, say pretrigger=n"
            )
        else:
            log.warning(
                f"{name}: DELAY {longest:g} says that recording began after the shot; if it began before, as some "
                "makers mean, say pretrigger=y"
            )
    starts = 0 - np.abs(delays) if pretrigger else delays
    if ((starts + durations < 0) & (durations > 0)).any():
        log.warning(
            f"{name}: with a DELAY of {starts.min():g} s the record ends before the shot; if that is in another unit, "
            "give later programs the time of the first sample as t0="
        )
    return starts


def gains(keywords: Keywords) -> Array:
    """What multiplies each trace's samples to give the voltage of one blow, in the usual polarity."""
    descaling = keywords.number("DESCALING_FACTOR")
    # A descaling factor allows for the amplifier's gain, which is in decibels.
    descaling = np.where(descaling, descaling, 10 ** (-keywords.remark("FIXED_GAIN") / 20))
    blows = np.maximum(keywords.number("STACK"), 1)
    polarity = np.where(keywords.remark("POLARITY") < 0, -1, 1)
    if set(keywords.texts("AMPLITUDE_RECOVERY")) - {"", "NONE"}:
        log.warning(f"{keywords.name} says by AMPLITUDE_RECOVERY that gain was applied, so amplitudes will not be R")
    return np.asarray(descaling / blows * polarity)


def stations(keywords: Keywords) -> tuple[Array, Array]:
    """The x, y and elevation (traces, 3) of sources and of receivers.

    A location may be x alone. If others of the record have more numbers, it lies on the line through those.
    """
    name = keywords.name
    points = np.concatenate([keywords.numbers(f"{end}_LOCATION", 3) for end in ("SOURCE", "RECEIVER")])
    is_stated = ~np.isnan(points)
    if not is_stated[:, 2].any() and len(np.unique(points[is_stated[:, 1], 1])) > 1:
        log.warning(f"{name}: the two numbers of a location are taken as x and y; elevations need a third, or head=")
    for column, meaning in (1, "y"), (2, "elevation"):
        known = points[is_stated[:, column]]
        is_missing = is_stated[:, 0] & ~is_stated[:, column]
        if not is_missing.any() or not known[:, column].any():
            continue
        known = known[known[:, 0].argsort()]
        points[is_missing, column] = np.interp(points[is_missing, 0], known[:, 0], known[:, column])
        log.warning(f"{name}: some locations lack their {meaning}, which is interpolated along x from the others")
    sources, receivers = np.split(np.nan_to_num(points), 2)
    return sources, receivers


def trace_kinds(keywords: Keywords, sources: Array, receivers: Array) -> Array:
    """SEG-Y's trid for each trace."""
    components = np.array([_component(trace) for trace in keywords.traces])
    if (components == VERTICAL).any() and (components == words.SEISMIC_TRACE).mean() < 1 / (_MOST_COMPONENTS + 1):
        # Too few to be a component, they are sensors such as the trigger's, and must not pass for hydrophones.
        is_other = [text != "" and "GEOPHONE" not in text for text in keywords.texts("RECEIVER")]
        components = np.where(components == words.SEISMIC_TRACE, np.where(is_other, _OTHER, VERTICAL), components)
    types = np.array([_TRIDS.get(text, 0) for text in keywords.texts("TRACE_TYPE")])
    kinds = np.where(types, types, components)

    is_live = types == 0
    if len(np.unique(kinds[is_live])) == 1:
        _, repeats = np.unique(np.hstack([sources, receivers])[is_live], axis=0, return_counts=True)
        if len(repeats) > 1 and repeats.min() > 1 and repeats.max() <= _MOST_COMPONENTS:
            log.warning(
                f"{keywords.name} has {repeats.max()} traces at each receiver, and does not name them as "
                "components; if they are, keep one with sfkiselect keep=tracf:"
            )
    return kinds


def _component(trace: dict[str, str]) -> int:
    for key in _COMPONENT_KEYWORDS:
        value_words = re.split(r"[^A-Z0-9]+", trace.get(key, "").upper())
        for word, trid in _COMPONENTS.items():
            if word in value_words:
                return trid
    return words.SEISMIC_TRACE
