"""The particle update in plain numpy: the reference for its kernels' results and their speed."""

import itertools

import numpy as np

from planefix.fusion.common.arrays import Array


def log_likelihood(offsets: Array, terms: Array, starts: Array) -> Array:
    total = np.zeros(offsets.shape[1], np.float32)
    for first, last in itertools.pairwise(starts):
        group = terms[first:last]
        angles = 2 * np.pi * (group[:, :3] @ offsets + group[:, 3:4])
        total += np.sqrt(
            (group[:, 4] @ np.cos(angles)) ** 2 + (group[:, 4] @ np.sin(angles)) ** 2 + 3
        )
    return total


def move(offsets: Array, noise: Array, carry: Array, spread: Array, form: Array) -> Array:
    extended = np.vstack([offsets, np.ones(offsets.shape[1], np.float32)])
    weights = np.sum(offsets * (form @ extended), axis=0)
    offsets[:] = carry @ extended + spread @ noise
    return np.asarray(weights)


def resample(offsets: Array, weights: Array, start: float) -> Array:
    count = len(weights)
    chosen = np.searchsorted(np.cumsum(weights, dtype=float), (np.arange(count) + start) / count)
    return np.ascontiguousarray(offsets[:, np.minimum(chosen, count - 1)])
