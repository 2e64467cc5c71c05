"""Timing on a shared machine."""

import contextlib
import os
import time
from collections.abc import Callable, Iterator

import numpy as np

Row = list[str]


def least_times(*works: Callable[[], object], repeats: int = 3) -> list[float]:
    """They take turns, so that a slow spell of the machine meets them all. The first warms up."""
    times = np.empty((repeats + 1, len(works)))
    for turn, k in np.ndindex(times.shape):
        start = time.perf_counter()
        works[k]()
        times[turn, k] = time.perf_counter() - start
    return [float(least) for least in times[1:].min(axis=0)]


@contextlib.contextmanager
def one_core(pick: Callable[[set[int]], int] = min) -> Iterator[None]:
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {pick(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)
