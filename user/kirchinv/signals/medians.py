"""The median of a few arrays, element by element."""

from __future__ import annotations

import functools

import numpy as np

from kirchinv.core.axes import Array


def median_of_rows(values: Array, rows: Array) -> Array:
    """np.median(values[rows], axis=1) for finite `values` (n, ...) and `rows` (medians, count).

    numpy sorts each short list on its own. A sorting network compares whole arrays, and is several times as fast.
    """
    ranked = [values[column] for column in rows.T]
    spare = np.empty_like(ranked[0])
    for low, high in _sorting_network(len(ranked)):
        np.minimum(ranked[low], ranked[high], out=spare)
        np.maximum(ranked[low], ranked[high], out=ranked[high])
        ranked[low], spare = spare, ranked[low]
    return np.asarray((ranked[(len(ranked) - 1) // 2] + ranked[len(ranked) // 2]) / 2)


@functools.cache
def _sorting_network(count: int) -> list[tuple[int, int]]:
    """Pairs of places which, each put in order in turn, sort any `count` values: Batcher's odd-even merge sort."""
    pairs = []
    sorted_length = 1
    while sorted_length < count:
        merged_length = 2 * sorted_length
        distance = sorted_length
        while distance:
            for start in range(distance % sorted_length, count - distance, 2 * distance):
                for low in range(start, min(start + distance, count - distance)):
                    if low // merged_length == (low + distance) // merged_length:
                        pairs.append((low, low + distance))
            distance //= 2
        sorted_length = merged_length
    return pairs
