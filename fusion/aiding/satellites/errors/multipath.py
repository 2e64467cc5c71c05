"""The error that no averaging of codes removes, kept as states.

A reflection lasts as long as its geometry and only ever lengthens a path, so the codes agree on a
place that is not the antenna's. The size of that shift follows from the sky and the street.
Phases that drift as their reflections move agree on a wrong place in the same way.
"""

import math

import numpy as np
from scipy.linalg.lapack import dsygv

from planefix.fusion.aiding.satellites.errors.noise import NoiseLevel
from planefix.fusion.aiding.satellites.weighted_epoch import View
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import ecef_from_enu
from planefix.fusion.common.jit import kernel
from planefix.fusion.common.signals import satellite_of
from planefix.fusion.filter.kalman import Kalman
from planefix.fusion.filter.states import FLOORS

_OPEN_SKY_M = 0.1  # of one code at unit weight: no site is free of reflections
_SPOILT_SHARE, _SPOILT_M = 0.2, 5.0  # open sky loses this share too; and the error if all were lost
_STREET_SHARE = 0.35
_CLEAR_DB = 2.0  # weaker than this, a signal has passed through or off something
_STREET_S, _STREET_M = 60.0, 60.0  # a place stays as reflective as it lately was
_UNKNOWNS, _HIDDEN = 5, 4  # satellites that a position takes, and spare ones that show half
_LEARNING_S = 30.0  # before this, the residuals have not yet shown what lasts
_COMPARED_S = 5.0
_TOGETHER = 1.5  # several codes err together, which independent errors would not
_WIDEST_M = 30.0  # with too few satellites for a position, the size of a street
_RISE_S, _FALL_S = 1.0, 6.0  # a size that flickered would be taken for new, independent errors
_MEMORY_S, _MEMORY_M = 1200.0, 600.0  # satellites move on; so does the vehicle
_PLACE_S, _PLACE_M = 30.0, 20.0  # to learn a place, and to leave it
_AVERAGED_SHARE = 0.25  # of its variance, the least that satellites which come and go leave
_LONE_ONSET_S = 100.0  # for a position from before the base was lost to take on the codes' error
_UNKNOWN_IONOSPHERE_M, _LEAST_IONOSPHERE_M = 4.0, 1.5  # at the zenith, with no model and with one
_IONOSPHERE_SHARE = 0.5  # of the delay, that the broadcast model leaves
_IONOSPHERE_SHIFT = np.array([0.7, 0.7, 1.5])  # east, north and up, for a metre at the zenith
_PHASE_LASTING_M, _PHASE_PER_CODE = 0.005, 0.01  # what reflects codes reflects phases
_MOST_PHASE_M = 0.025  # a phase further out is not fixed
_EYE = np.eye(3)


@kernel
def _information(rows: Array, unit: Array, used: Array) -> Array:
    """Of a position from each satellite's first code at unit noise, with a clock for each group."""
    groups, sums = np.empty(len(rows), np.int64), np.zeros((len(rows), 4))
    out, count, previous = np.zeros((3, 3)), 0, -1
    for i in range(len(rows)):
        if not used[i] or satellite_of(rows[i]["key"]) == previous:
            continue
        previous, sight, group = satellite_of(rows[i]["key"]), rows[i]["sight_ecef"], 0
        while group < count and groups[group] != rows[i]["code_group"]:
            group += 1
        groups[group], count = rows[i]["code_group"], max(count, group + 1)
        sums[group, 3] += 1 / unit[i]
        for a in range(3):
            sums[group, a] += sight[a] / unit[i]
            for b in range(3):
                out[a, b] += sight[a] * sight[b] / unit[i]
    for group in range(count):
        for a in range(3):
            for b in range(3):
                out[a, b] -= sums[group, a] * sums[group, b] / sums[group, 3]
    return out


def lone_floor(view: View, modelled: bool, since_base_s: float) -> Array:
    """Without a base, the ionosphere shifts codes and phases together, in every filter alike."""
    zenith_m = _UNKNOWN_IONOSPHERE_M
    if modelled:
        zenith_m = max(_IONOSPHERE_SHARE * view.rows["ionosphere_m"].min(), _LEAST_IONOSPHERE_M)
    axes = ecef_from_enu(view.origin_ecef) * (zenith_m * _IONOSPHERE_SHIFT)
    axes *= min(since_base_s / _LONE_ONSET_S, 1.0)
    return np.asarray(axes @ axes.T)


def phase_floor(covariance: Array, before: Array, rows: Array, reflective_m2: float) -> Array:
    """A covariance that has narrowed from `before` only as far as these fixed phases' geometry can.

    A few phases, averaged against a smooth track, would else seem to give millimetres.
    """
    lasting_m = min(_PHASE_LASTING_M + _PHASE_PER_CODE * math.sqrt(reflective_m2), _MOST_PHASE_M)
    root = np.linalg.cholesky(before)
    information = _information(rows, np.ones(len(rows)), np.ones(len(rows), np.bool_))
    gain, turn = np.linalg.eigh(root.T @ information @ root / lasting_m**2)
    axes = root @ turn / np.sqrt(np.maximum(gain, 1.0))
    back = np.linalg.inv(axes)
    ratio, turn = np.linalg.eigh(back @ covariance @ back.T)
    axes = axes @ turn
    return np.asarray(axes * np.maximum(ratio, 1.0) @ axes.T)


@kernel
def _follow(
    axes: Array, back: Array, ratios: Array, step_s: float, rate: float
) -> tuple[Array, Array, Array]:
    """A step towards a size that is `ratios` of the present one along its `axes`.

    Gives the new size, and the transition and noise of both of the filter's copies.
    """
    size, carry, noise = np.zeros((3, 3)), np.zeros((6, 6)), np.zeros((6, 6))
    for k in range(3):
        ratio = max(ratios[k], 1e-12)
        pace = 1 - math.exp(-step_s / (_RISE_S if ratio > 1 else _FALL_S))
        ratio = 1 + pace * (ratio - 1) if ratio > 1 else ratio**pace
        kept = math.exp(-step_s * rate) * min(ratio, 1.0)
        for a in range(3):
            for b in range(3):
                size[a, b] += axes[a, k] * ratio * axes[b, k]
                for first in range(0, 6, 3):
                    carry[first + a, first + b] += axes[a, k] * kept * back[k, b]
                    noise[first + a, first + b] += axes[a, k] * (ratio - kept**2) * axes[b, k]
    return size, carry, noise


class CodeFloor:
    def __init__(self) -> None:
        self.covariance: Array | None = None
        self.reflective_m2 = 0.0  # the lasting error of one code at unit weight
        self.weak_share = 0.0  # of the signals, lately
        self.is_spoilt = (
            False  # so much of the sky is missing or weak that codes are often reflected
        )
        self._best: Array | None = None  # the size at the kindest place so far
        self._since_best_m = self._renewals = 0.0

    def cover(self, covariance: Array) -> Array:
        """For a position that owes everything to codes.

        The phases hold it where the first codes put it, before the place had shown how reflective it is.
        """
        if self._best is None:
            return covariance
        least = self._best * _AVERAGED_SHARE / (1 + self._renewals)
        return np.asarray(covariance + least * max(1 - covariance.trace() / least.trace(), 0.0))

    def _note_place(self, size: Array, step_s: float, speed_mps: float) -> None:
        best = size if self._best is None else self._best
        self._since_best_m = (self._since_best_m + speed_mps * step_s) * (
            size.trace() > best.trace()
        )
        gain = -math.expm1(-step_s * (1 / _PLACE_S + speed_mps / _PLACE_M))
        self._best = best + (size - best) * gain * (self._since_best_m < _PLACE_M)
        self._renewals += step_s * (1 / _MEMORY_S + speed_mps / _STREET_M)

    def predict(self, kalman: Kalman, view: View, noise: NoiseLevel, speed_mps: float) -> None:
        remembered = math.exp(-view.step_s * (1 / _STREET_S + speed_mps / _STREET_M))
        weak = np.count_nonzero(view.weakness_db > _CLEAR_DB) / len(view.rows)
        self.weak_share = (
            weak if self.covariance is None else weak + remembered * (self.weak_share - weak)
        )
        satellites = len(set(satellite_of(view.rows["key"]).tolist()))
        spoilt = 1 - satellites / view.overhead * (1 - max(weak, self.weak_share))
        spoilt_m = _SPOILT_M * max(spoilt - _SPOILT_SHARE, 0.0) / (1 - _SPOILT_SHARE)
        self.is_spoilt = bool(spoilt > _STREET_SHARE)
        # The fewer the satellites, the less their residuals can show, and the more the street must.
        unseen = _HIDDEN / (_HIDDEN + max(satellites - _UNKNOWNS, 0))
        unseen = max(unseen, math.exp(-noise.experience_s / _LEARNING_S))
        # Until epochs have been compared, all of the noise may be of the kind that lasts.
        lasting_m2 = noise.lasting + math.exp(-noise.experience_s / _COMPARED_S) * noise.white
        self.reflective_m2 = max(_OPEN_SKY_M**2, lasting_m2 + (unseen * spoilt_m) ** 2)
        information = _information(
            view.rows, view.unit * view.code_scale, np.ones(len(view.rows), np.bool_)
        )
        size = np.linalg.inv(
            information / (_TOGETHER**2 * self.reflective_m2) + _EYE / _WIDEST_M**2
        )
        self._note_place(size, view.step_s, speed_mps)
        before = self.covariance
        if before is None:
            self.covariance = size
            kalman.restart(FLOORS, 0.0, np.kron(np.eye(2), size))
            return
        # Along each axis that the two share, the smaller error is a part of the larger one.
        ratio, turn, failed = dsygv(size, before)
        if failed:
            raise np.linalg.LinAlgError("the codes' lasting error has no covariance")
        rate = 1 / _MEMORY_S + speed_mps / _MEMORY_M
        self.covariance, carry, added = _follow(
            before @ turn, turn.T.copy(), ratio, view.step_s, rate
        )
        kalman.derive(FLOORS, carry @ kalman.state[FLOORS], FLOORS, carry, added)
