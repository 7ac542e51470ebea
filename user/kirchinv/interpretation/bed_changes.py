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
_LINES_POOLED = 5  # on an area: a fault that is clear on most of these also crosses the middle one

# Measured on random layered earths, with and without faults.
_EVEN_ODDS = 0.8  # the suspicion at which half of the horizons have changed their bed
_ODDS_SCALE = 0.17  # so much more multiplies the odds of that by e
_DOUBTFUL = 0.95 * _EVEN_ODDS  # for what lowers the confidence, but does not end the horizon

# In cyclic beds, a small throw cannot be told from one that is a whole cycle greater.
_LEAST_JUMP = 0.08  # wavelengths
_JUMP_OVER_SCATTER = 8  # times the median departure of a step from the local dip: noise makes no such jump
_AS_GOOD = -0.3  # of Fisher's z: a match at another shift that is no worse than this is a rival

Reader = Callable[[Array, Array], Array]  # from trace numbers (n,) and fractional samples (n, m) to amplitudes


def chance_of_same_bed(read: Reader, picks: Array, is_tracked: Array, seed_trace: int, wavelength: float) -> Array:
    """The probability (y, x) that each of the `picks` (y, x) lies on the seed's bed. Depths count samples.

    It is that of the most suspect step on the best way from the seed, so a way round the end of a fault counts.
    """
    numbers = np.arange(picks.size).reshape(picks.shape)
    firsts = []
    seconds = []
    suspicions = []
    with Progress("checking for faults") as progress:
        for lines in numbers, numbers.T:
            along_lines = np.full((len(lines), lines.shape[1] - 1), np.nan)
            for line, steps in zip(lines, along_lines, strict=True):
                for run in _runs(is_tracked.ravel()[line]):
                    run_picks = picks.ravel()[line[run]] / wavelength
                    successions = _successions(read, line[run], run_picks, wavelength)
                    steps[run.start : run.stop - 1] = _suspicions(successions, run_picks)
                progress.advance(0.5 / len(lines))
            is_step = np.isfinite(along_lines)
            firsts.append(lines[:, :-1][is_step])
            seconds.append(lines[:, 1:][is_step])
            suspicions.append(_with_neighbouring_lines(along_lines)[is_step])
    risks = expit((np.concatenate(suspicions) - _EVEN_ODDS) / _ODDS_SCALE)
    steps = sparse.csr_matrix((risks, (np.concatenate(firsts), np.concatenate(seconds))), (picks.size, picks.size))
    return 1 - _worst_on_best_way(steps, seed_trace).reshape(picks.shape)


def _runs(is_tracked: Array) -> list[slice]:
    """The stretches of two or more tracked traces."""
    ends = np.flatnonzero(np.diff(is_tracked, prepend=False, append=False)).reshape(-1, 2)
    return [slice(start, stop) for start, stop in ends if stop - start > 1]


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


def _suspicions(successions: Array, picks: Array) -> Array:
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
    is_ambiguous = _is_jump(picks) & (advantages > _AS_GOOD)
    return np.where(is_ambiguous, np.maximum(suspicions, _DOUBTFUL), suspicions)


def _ending_only_at_peaks(suspicions: Array, reach: int) -> Array:
    """A fault makes all steps within `reach` suspect, but only the most suspect may end the horizon."""
    is_peak = suspicions >= ndimage.maximum_filter1d(suspicions, 2 * reach + 1)
    return np.where(is_peak, suspicions, np.minimum(suspicions, _DOUBTFUL))


def _is_jump(picks: Array) -> Array:
    """Whether each step departs abruptly from the dip of those around it."""
    steps = np.diff(picks)
    departures = np.abs(steps - ndimage.median_filter(steps, 7, mode="mirror"))
    scatter = ndimage.median_filter(np.abs(np.gradient(np.pad(steps, 1, "edge")))[1:-1], 31, mode="mirror")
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
    own = np.empty(len(steps))
    rival = np.empty(len(steps))
    for batch in spans(len(steps), _STEPS_AT_ONCE):
        first = (successions[before[batch].clip(0)] * has_before[batch, :, None]).sum(axis=1)
        second = (successions[after[batch].clip(max=count - 1)] * has_after[batch, :, None]).sum(axis=1)
        correlations = _correlations(first, second)
        own[batch] = correlations[:, np.abs(_LAGS) <= _SAME_BED].max(axis=1)
        rival[batch] = correlations[:, np.abs(_LAGS) > _OTHER_BED].max(axis=1)
    advantages = np.arctanh(_BEST_MATCH * rival) - np.arctanh(_BEST_MATCH * own)

    # At the ends of a run the stacks are short, and match worse for their noise alone.
    is_full = has_before.sum(axis=1) + has_after.sum(axis=1) >= 2 * stacked - 1
    drops = np.zeros(len(steps))
    if is_full.any():
        matches = np.arctanh(_BEST_STEADY_MATCH * own[is_full])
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


def _with_neighbouring_lines(suspicions: Array) -> Array:
    """Close the gaps in a fault, through which a wrong bed would be reached. `suspicions` (lines, steps) may be NaN."""
    if len(suspicions) == 1 or not suspicions.size:
        return suspicions
    nearby = ndimage.maximum_filter1d(np.nan_to_num(suspicions, nan=0), _LINES_POOLED, axis=1)
    pooled = ndimage.rank_filter(nearby, -2, (_LINES_POOLED, 1), mode="reflect")
    return np.where(nearby > _EVEN_ODDS, suspicions, np.maximum(suspicions, np.minimum(pooled, _DOUBTFUL)))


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
