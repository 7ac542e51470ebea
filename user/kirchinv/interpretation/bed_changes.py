"""Finding where a tracked horizon has passed onto another bed, as it may at a fault.

One peak looks much like another, but the succession of beds above and below it does not. So the successions on the
two sides of each step from trace to trace are compared, hung from the picks. A step is suspect by the sum of

- how much better the two sides match at another shift, and
- how much worse they match here than at the steps around. A slow change of the beds, as at a pinch-out, is no fault.

Both are differences of Fisher's z = atanh(correlation), whose scatter hardly depends on the level of noise.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import fft, ndimage, sparse
from scipy.sparse import csgraph
from scipy.special import expit

from kirchinv.compute.threads import Progress, spans
from kirchinv.core.axes import Array
from kirchinv.core.numerics import NOT_ZERO

# Successions are resampled, and these lengths count the new samples.
_WAVELENGTH = 10
_HALF_WINDOW = 5 * _WAVELENGTH
_GREATEST_SHIFT = 6 * _WAVELENGTH  # a greater throw shows only as a poor match
_SAME_BED = 1  # a shift within the errors of picking
_OTHER_BED = 4  # and one beyond the pick's own lobe
_LAGS = np.arange(-_GREATEST_SHIFT, _GREATEST_SHIFT + 1)
_OFFSETS = np.arange(-_HALF_WINDOW - _GREATEST_SHIFT, _HALF_WINDOW + _GREATEST_SHIFT + 1)
# The nearest beds count most, since a dipping fault parts only those.
_WEIGHTS = np.exp(-3 * np.abs(np.arange(-_HALF_WINDOW, _HALF_WINDOW + 1)) / _HALF_WINDOW).astype(np.float32)
_LOUDEST = 2.0  # of the power about the pick: louder beds are turned down, so that no one of them decides
_FAINTEST = 0.05  # of that power: a fainter stretch, or the blank beyond the image, is no match

# The traces that are skipped on each side of a step, and those that are then stacked.
_SHARP = 0, 3
_BROAD = (2, 4), (4, 4)  # for a fault that dips or is blurred
_BEST_MATCH = 0.99  # scales correlations before atanh, since even clean beds change a little from trace to trace
_BEST_STEADY_MATCH = 0.97  # the same where the steps around are compared
_STEPS_AT_ONCE = 512
_WIDEST_HOLE = 5  # traces
_LINES_POOLED = 5  # on an area: a fault that is clear on most of these also crosses the middle one
_ZONE_REACH = 3  # steps: how far apart neighbouring lines may put the same fault

# Measured on random layered earths, with and without faults.
_EVEN_ODDS = 0.8  # the suspicion at which half of the horizons have changed their bed
_ODDS_SCALE = 0.17  # so much more multiplies the odds of that by e
_DOUBTFUL = 0.95 * _EVEN_ODDS  # for what lowers the confidence, but does not end the horizon
_LEAST_IN_A_ZONE = 0.85 * _EVEN_ODDS  # noise often reaches less at one of the steps of a zone

# In cyclic beds, a small throw cannot be told from one that is a whole cycle greater.
_LEAST_JUMP = 0.08  # wavelengths
_JUMP_OVER_SCATTER = 8  # times the median scatter of the dips: noise makes no such jump
_LOCAL_DIP = 7  # steps whose median is the dip
_LOCAL_SCATTER = 31  # and those that tell its scatter
_AS_GOOD = -0.3  # of Fisher's z: a match at another shift that is no worse than this is a rival

Reader = Callable[[Array, Array], Array]  # from trace numbers (n,) and fractional samples (n, m) to amplitudes


def chance_of_same_bed(read: Reader, picks: Array, is_tracked: Array, seed_trace: int, wavelength: float) -> Array:
    """The probability (y, x) that each of the `picks` (y, x) lies on the seed's bed. Depths count samples.

    It is that of the most suspect step on the best way from the seed, so a way round the end of a fault counts.
    """
    numbers: Array = np.arange(picks.size).reshape(picks.shape)
    firsts = []
    seconds = []
    suspicions = []
    in_zones = []
    with Progress("checking for faults") as progress:
        for lines in numbers, numbers.T:
            along_lines = np.zeros((len(lines), lines.shape[1] - 1))
            for line, steps in zip(lines, along_lines, strict=True):
                for run in _runs(is_tracked.ravel()[line]):
                    run_picks = picks.ravel()[line[run]] / wavelength
                    successions = _successions(read, line[run], run_picks, wavelength)
                    dips = np.diff(run_picks) / np.diff(run)
                    steps[run[0] : run[-1]] = np.repeat(_suspicions(successions, dips), np.diff(run))
                progress.advance(0.5 / len(lines))
            is_step = is_tracked.ravel()[lines[:, :-1]] & is_tracked.ravel()[lines[:, 1:]]
            firsts.append(lines[:, :-1][is_step])
            seconds.append(lines[:, 1:][is_step])
            suspicions.append(along_lines[is_step])
            in_zones.append(_with_fault_zones(along_lines)[is_step])
    first = np.concatenate(firsts)
    second = np.concatenate(seconds)
    steps = sparse.csr_matrix((_risks(in_zones), (first, second)), (picks.size, picks.size))
    worst = _worst_on_best_way(steps, seed_trace)

    # A zone cannot be crossed, but its near side is entered as far as the steps themselves allow.
    own_risks = _risks(suspicions)
    for _ in range(_ZONE_REACH):
        before = worst.copy()
        np.minimum.at(worst, second, np.maximum(before[first], own_risks))
        np.minimum.at(worst, first, np.maximum(before[second], own_risks))
    return 1 - worst.reshape(picks.shape)


def _risks(suspicions: list[Array]) -> Array:
    """The probability that each step changes the bed."""
    return np.asarray(expit((np.concatenate(suspicions) - _EVEN_ODDS) / _ODDS_SCALE))


def _runs(is_tracked: Array) -> list[Array]:
    """The tracked places along a line, in runs of two or more. A run passes over small holes, which faults leave."""
    places = np.flatnonzero(is_tracked)
    runs = np.split(places, np.flatnonzero(np.diff(places) > _WIDEST_HOLE + 1) + 1)
    return [run for run in runs if len(run) > 1]


def _successions(read: Reader, traces: Array, picks: Array, wavelength: float) -> Array:
    """(traces, _OFFSETS): each trace about its pick, which is in wavelengths. All have the same power in the window."""
    successions = np.empty((len(traces), len(_OFFSETS)), np.float32)
    for batch in spans(len(traces), _STEPS_AT_ONCE):
        values = read(traces[batch], wavelength * (picks[batch, None] + _OFFSETS / _WAVELENGTH))
        power = ndimage.uniform_filter1d(values**2, 3 * _WAVELENGTH // 2)
        values /= np.sqrt(np.maximum(power, _LOUDEST * power[:, _OFFSETS == 0]))
        successions[batch] = values / np.sqrt(_in_window(values) ** 2 @ _WEIGHTS)[:, None]
    return successions


def _in_window(successions: Array) -> Array:
    return successions[:, _GREATEST_SHIFT:-_GREATEST_SHIFT]


def _suspicions(successions: Array, dips: Array) -> Array:
    """For each step along a run of traces. Sharp faults are found first, and the broad stacks do not cross them."""
    advantages, drops = _evidence(successions, *_SHARP)
    suspicions = _ending_only_at_peaks(advantages + drops, sum(_SHARP))
    cuts = np.flatnonzero(suspicions > _EVEN_ODDS) + 1
    # What a sharp fault does to the steps beside it says nothing about them.
    suspicions[ndimage.binary_dilation(suspicions > _EVEN_ODDS) & (suspicions <= _EVEN_ODDS)] = 0
    for start, stop in zip([0, *cuts], [*cuts, len(successions)], strict=True):
        if stop - start > 1:
            broad = np.max([np.add(*_evidence(successions[start:stop], *scale)) for scale in _BROAD], axis=0)
            broad = _ending_only_at_peaks(broad, sum(_BROAD[-1]))
            suspicions[start : stop - 1] = np.maximum(suspicions[start : stop - 1], broad)
    is_ambiguous = _is_jump(dips) & (advantages > _AS_GOOD)
    return np.where(is_ambiguous, np.maximum(suspicions, _DOUBTFUL), suspicions)


def _ending_only_at_peaks(suspicions: Array, reach: int) -> Array:
    """A fault makes all steps within `reach` suspect, but only the most suspect may end the horizon."""
    is_peak = suspicions >= ndimage.maximum_filter1d(suspicions, 2 * reach + 1)
    return np.where(is_peak, suspicions, np.minimum(suspicions, _DOUBTFUL))


def _is_jump(dips: Array) -> Array:
    """Whether each step's dip, in wavelengths per trace, departs abruptly from those around it."""
    departures = np.abs(dips - ndimage.median_filter(dips, _LOCAL_DIP, mode="mirror"))
    changes = np.abs(np.diff(dips, prepend=dips[0])) / 2
    scatter = ndimage.median_filter(changes, _LOCAL_SCATTER, mode="mirror")
    return np.asarray(departures > np.maximum(_LEAST_JUMP, _JUMP_OVER_SCATTER * scatter))


def _evidence(successions: Array, skipped: int, stacked: int) -> tuple[Array, Array]:
    """For each step: the advantage of the best other shift, and the drop of the match below that of the steps around.

    Each side is the stack of `stacked` traces, beyond `skipped` ones.
    """
    count = len(successions)
    steps = np.arange(count - 1)
    before = np.maximum(steps - skipped, 0)[:, None] - np.arange(stacked)
    after = np.minimum(steps + 1 + skipped, count - 1)[:, None] + np.arange(stacked)
    has_before = before >= 0
    has_after = after < count
    same_bed = np.empty(len(steps))
    rival = np.empty(len(steps))
    for batch in spans(len(steps), _STEPS_AT_ONCE):
        first = (successions[before[batch].clip(0)] * has_before[batch, :, None]).sum(axis=1)
        second = (successions[after[batch].clip(max=count - 1)] * has_after[batch, :, None]).sum(axis=1)
        correlations = _correlations(first, second)
        same_bed[batch] = correlations[:, np.abs(_LAGS) <= _SAME_BED].max(axis=1)
        rival[batch] = correlations[:, np.abs(_LAGS) > _OTHER_BED].max(axis=1)
    advantages = np.arctanh(_BEST_MATCH * rival) - np.arctanh(_BEST_MATCH * same_bed)

    # At the ends of a run the stacks are short, and match worse for their noise alone.
    is_full = has_before.sum(axis=1) + has_after.sum(axis=1) >= 2 * stacked - 1
    drops = np.zeros(len(steps))
    if is_full.any():
        matches = np.arctanh(_BEST_STEADY_MATCH * same_bed[is_full])
        wider_than_a_drop = 2 * (skipped + stacked) + 5
        drops[is_full] = ndimage.grey_closing(matches, wider_than_a_drop, mode="mirror") - matches
    return advantages, drops


def _correlations(first: Array, second: Array) -> Array:
    """(pairs, _LAGS): the weighted correlation of the window of each `first` succession with the `second`, shifted."""
    size = fft.next_fast_len(len(_OFFSETS), real=True)

    def sliding(long: Array, short: Array) -> Array:
        return np.asarray(fft.irfft(fft.rfft(long, size) * fft.rfft(short, size).conj(), size)[:, : len(_LAGS)])

    window = _in_window(first)
    powers = sliding(second**2, _WEIGHTS)
    powers = np.maximum(powers, _FAINTEST * powers[:, _LAGS == 0]) * (window**2 @ _WEIGHTS)[:, None]
    return np.clip(sliding(second, window * _WEIGHTS) / np.sqrt(powers + NOT_ZERO), -1, 1)


def _with_fault_zones(suspicions: Array) -> Array:
    """Widen what most neighbouring lines show into a zone. `suspicions` are (lines, steps).

    Each line puts a fault at a slightly other step, or misses it, and a wrong bed would be reached through the gaps.
    """
    if len(suspicions) == 1 or not suspicions.size:
        return suspicions
    nearby = ndimage.maximum_filter1d(suspicions, 2 * _ZONE_REACH + 1, axis=1)
    shared = ndimage.median_filter(nearby, (_LINES_POOLED, 1), mode="mirror")
    return np.where(shared > _LEAST_IN_A_ZONE, np.maximum(suspicions, shared), suspicions)


def _worst_on_best_way(risks: sparse.csr_matrix, seed: int) -> Array:
    """For each trace, the least over all ways from the `seed` of the greatest risk of a step; 1 if there is no way.

    Those ways make up the minimum spanning tree.
    """
    tree = csgraph.minimum_spanning_tree(risks)
    reached, parents = csgraph.breadth_first_order(tree, seed, directed=False)
    worst = np.ones(len(parents))
    worst[seed] = 0
    children = reached[1:]
    if len(children):
        worst[children] = np.asarray((tree + tree.T)[children, parents[children]]).ravel()
    ancestors = np.where(parents < 0, seed, parents)
    while (ancestors != seed).any():  # each pass doubles the stretch of the way that is covered
        worst = np.maximum(worst, worst[ancestors])
        ancestors = ancestors[ancestors]
    return worst
