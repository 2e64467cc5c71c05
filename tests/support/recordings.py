"""Real recordings as measurements, which a test may change on their way to the estimator."""

import functools
import itertools
from dataclasses import replace

import numpy as np

from benchmarks.reference import HARD, REAL, points_of
from planefix.daemon.files.recording import Recording
from planefix.daemon.pipeline.jobs import Fuser
from planefix.fusion.measurements import Epoch
from tests.support.outside import data

CASES = REAL | HARD


@functools.cache
def measurements(name, epochs):
    data(name)
    count = itertools.count(1)
    return list(
        itertools.takewhile(
            lambda item: not isinstance(item, Epoch) or next(count) <= epochs,
            Recording(CASES[name].inputs, CASES[name].config).measurements(),
        )
    )


def shifted(items, kind, field, change):
    """`change` takes the signals of each epoch of this kind, and gives what to add to the field."""

    def edit(item):
        signals = item.signals.copy()
        signals[field] += change(signals)
        return replace(item, signals=signals)

    return [edit(item) if type(item) is kind else item for item in items]


def solved(name, items, **settings):
    """The solutions, and the share of them that are right fixes. All must be honest."""
    case = CASES[name]
    solutions = Fuser(replace(case.config.settings(), **settings)).run(items).solutions
    error_m, bound_m, claimed = np.array(points_of(solutions, case)).T[:3]
    assert np.all(error_m <= bound_m + case.slack_m)
    assert not np.any(claimed * (error_m > 0.3))
    return solutions, np.mean(claimed * (error_m <= 0.15))
