"""Peaks between samples, and ridges through panels."""

import numpy as np

from kirchinv.core.axes import Array

_CROSSING_CHARGE = 20.0  # samples of typical semblance that a path pays to cross the whole scan in single steps


def parabola_peak(before: Array, middle: Array, after: Array) -> Array:
    return np.clip(0.5 * (after - before) / np.maximum(2 * middle - before - after, 1e-12), -0.5, 0.5)


def best_paths(cube: Array) -> Array:
    """Through semblance (x, slowness, time), by dynamic programming: the most of it, less a charge for each step in
    slowness, doubled if velocity falls."""
    count_x, count_s, count_t = cube.shape
    charge = _CROSSING_CHARGE * float(cube.max(axis=1).mean()) / count_s
    steps = np.array([0, -1, 1, -2, 2])
    costs = charge * np.abs(steps) ** 2 * np.where(steps < 0, 2.0, 1.0)
    score, choices = np.zeros((count_x, count_s)), np.empty((count_t, count_x, count_s), np.int8)
    for t in range(count_t):
        padded = np.pad(score, [(0, 0), (2, 2)], constant_values=-np.inf)
        options = np.stack(
            [padded[:, 2 + step : 2 + step + count_s] - cost for step, cost in zip(steps, costs, strict=True)]
        )
        choices[t], score = steps[options.argmax(axis=0)], options.max(axis=0) + cube[:, :, t]
    path, now = np.empty((count_x, count_t), int), score.argmax(axis=1)
    for t in range(count_t - 1, -1, -1):
        path[:, t], now = now, now + choices[t, np.arange(count_x), now]
    return path
