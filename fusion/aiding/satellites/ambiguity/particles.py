"""The particle filter in the position domain (the paper's section 4.4).

It uses what the Kalman filter cannot: that an ambiguity is whole, before its value is known.
Particles move by the Kalman filter's own joint posterior of the last position and this one,
which is how inertial and LiDAR information (the second term of (30)) enters their weights.
"""

import math
from dataclasses import dataclass

import numpy as np

from planefix.fusion.aiding.satellites.ambiguity.ambiguity_function import UNKNOWN_CYCLES, Lanes
from planefix.fusion.aiding.satellites.carrier_phase import Carriers
from planefix.fusion.aiding.satellites.errors.signal_states import Tracks
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import kernel, vector_kernel
from planefix.fusion.filter.kalman import Kalman
from planefix.fusion.filter.navigator import Antenna
from planefix.fusion.filter.states import CORE, PREVIOUS

_BIAS_CYCLES = 0.05  # the part of a phase's error that repeats from epoch to epoch
_INLIER_SHARE = 0.9  # so that one slipped phase cannot empty the right peak
_LEAST_SHARE = 0.15  # of effective particles, below which the update is tempered
_COLLAPSED_SHARE, _STRAYED_CHI2 = 0.02, 14.0  # past either, the cloud has lost the filter
_WIDEST_M = 1.0  # beyond this, particles stand further apart than a lane is wide
ONE_LANE_M = 0.12  # a cloud this narrow holds one peak of the likelihood at most
_FAR_M = 0.15  # from the mean, at which a particle counts for another peak
_JITTER_M2 = np.eye(3) * 1e-8  # keeps factorisations possible
_NO_NOISE = np.zeros((3, 3))


@dataclass(frozen=True, slots=True)
class Cloud:
    shift_ecef: Array  # the mean (32), less the Kalman filter's position
    covariance_ecef: Array
    effective: float
    far_share: float  # weight of the particles that would make the mean a wrong fix

    @property
    def spread_m(self) -> float:
        """The paper's (36)."""
        return math.sqrt(self.covariance_ecef.trace())


@vector_kernel
def msr_log_likelihood(offsets: Array, lanes: Array, starts: Array) -> Array:
    """-MSR/2 for particles (3, n), with the receiver's phase of each group marginalised.

    `lanes` rows are cycles per metre along x, y, z, the residual in cycles, and the concentration.
    Distances are chords of the phase circle: the paper's (23) near a whole cycle, and still
    right when the noise is a large part of one.
    """
    count = offsets.shape[1]
    total = np.zeros(count, np.float32)
    real, imaginary = np.empty(count, np.float32), np.empty(count, np.float32)
    x, y, z = offsets[0], offsets[1], offsets[2]
    f = np.float32
    for group in range(len(starts) - 1):
        for i in range(count):
            real[i] = imaginary[i] = 0.0
        for k in range(starts[group], starts[group + 1]):
            a, b, c, residual, weight = (
                lanes[k, 0],
                lanes[k, 1],
                lanes[k, 2],
                lanes[k, 3],
                lanes[k, 4],
            )
            for i in range(count):
                cycles = residual + a * x[i] + b * y[i] + c * z[i]
                half = (cycles - np.rint(cycles)) * f(math.pi)
                q = half * half  # polynomials for the half angle vectorise; libm calls do not
                sine = half * (f(0.9996949) + q * (f(-0.1656700) + q * f(0.0075134)))
                cosine = f(0.9999933) + q * (f(-0.4999124) + q * (f(0.0414877) + q * f(-0.0012712)))
                real[i] += weight * (cosine * cosine - sine * sine)
                imaginary[i] += weight * f(2.0) * sine * cosine
        for i in range(count):  # log I0, to within a slowly varying term
            total[i] += np.sqrt(real[i] * real[i] + imaginary[i] * imaginary[i] + f(3.0))
    return total


@vector_kernel
def _move(offsets: Array, noise: Array, carry: Array, spread: Array, form: Array) -> Array:
    """offsets = carry [offsets; 1] + spread noise. Gives the quadratic `form` of the old ones."""
    x, y, z = offsets[0], offsets[1], offsets[2]
    u, v, w = noise[0], noise[1], noise[2]
    out, moved = np.zeros(len(x), np.float32), np.empty((3, len(x)), np.float32)
    for k in range(3):
        a, b, c, d = carry[k, 0], carry[k, 1], carry[k, 2], carry[k, 3]
        e, f, g = spread[k, 0], spread[k, 1], spread[k, 2]
        p, q, r, s = form[k, 0], form[k, 1], form[k, 2], form[k, 3]
        own, target = offsets[k], moved[k]
        for i in range(len(x)):
            out[i] += own[i] * (p * x[i] + q * y[i] + r * z[i] + s)
            target[i] = a * x[i] + b * y[i] + c * z[i] + d + e * u[i] + f * v[i] + g * w[i]
    for k in range(3):
        for i in range(len(x)):
            offsets[k, i] = moved[k, i]
    return out


@kernel
def _resample(offsets: Array, weights: Array, start: float) -> Array:
    count = len(weights)
    out = np.empty((3, count), np.float32)
    source, reached = 0, np.float64(weights[0])
    for i in range(count):
        while reached < (i + start) / count and source < count - 1:
            source += 1
            reached += weights[source]
        out[0, i], out[1, i], out[2, i] = offsets[0, source], offsets[1, source], offsets[2, source]
    return out


def _normalised(log_weights: Array) -> tuple[Array, float]:
    weights = np.exp(np.maximum(log_weights - log_weights.max(), -30))
    weights /= weights.sum()
    return weights, 1 / float(weights @ weights)


def _lanes(
    carriers: Carriers, tracks: Tracks, antenna_ecef: Array, spacing_m: float
) -> tuple[Array, Array, int]:
    """The likelihood's rows, where each group starts, and how many open phases they hold."""
    rows = carriers.rows
    held = tracks.table["held"][rows["key"]]
    length = rows["wavelength_m"]
    if (held | ~carriers.usable).all():
        return np.empty((0, 5)), np.zeros(1, np.int64), 0
    cycles, variance, unknown = Lanes.of(tracks, carriers, antenna_ecef)
    table = np.column_stack(
        [rows["sight_ecef"] / length[:, None], cycles % 1, variance + unknown + _BIAS_CYCLES**2]
    )
    groups: dict[int, list[int]] = {}
    anchors: dict[int, int] = {}
    kinds = rows["group"].tolist()
    for i in np.flatnonzero(carriers.usable & (unknown < UNKNOWN_CYCLES**2)).tolist():
        if not held[i]:
            groups.setdefault(kinds[i], []).append(i)
        elif table[i, 4] <= table[anchors.setdefault(kinds[i], i), 4]:
            anchors[kinds[i]] = i
    # The Kalman filter has used the held phases; one of each group gives the receiver's phase.
    for kind, i in anchors.items():
        groups.get(kind, []).append(i)
    kept = [members for members in groups.values() if len(members) > 1]
    if not kept:
        return table[:0], np.zeros(1, np.int64), 0
    lanes = table[[i for members in kept for i in members]]
    # A particle stands for the space around it, which blurs lanes narrower than that space.
    cycles2 = lanes[:, 4] + spacing_m**2 * np.sum(lanes[:, :3] ** 2, axis=1)
    coherence = _INLIER_SHARE * np.exp(-2 * math.pi**2 * cycles2)
    lanes[:, 4] = coherence * (2 - coherence**2) / (1 - coherence**2)
    starts = np.cumsum([0] + [len(members) for members in kept])
    return lanes.astype(np.float32), starts, len(lanes) - len(kept)


class ParticleFilter:
    def __init__(self, count: int, seed: int) -> None:
        self._count = count
        self._random = np.random.default_rng(seed)
        # Drawing anew each epoch would cost more than the update; a random window of a pool does.
        self._pool = self._random.standard_normal(24 * count, np.float32)
        self.offsets_ecef: Array = np.zeros((3, count), np.float32)
        self.weights: Array = np.full(count, 1 / count, np.float32)
        self._anchor: tuple[Array, Array] | None = None  # the Kalman mean and covariance last time
        self._spread_m = 0.0

    def _noise(self) -> Array:
        start = self._random.integers(len(self._pool) - 3 * self._count)
        return self._pool[start : start + 3 * self._count].reshape(3, self._count)

    def warm_up(self) -> None:
        """Compile the kernel that only a lopsided cloud needs."""
        _resample(self.offsets_ecef, self.weights, 0.5)

    def forget(self) -> None:
        self._anchor = None

    def _propose(self, kalman: Kalman, now: Array, link: Array) -> Array:
        """Move the particles to this epoch, and give their log weights.

        `now` is the antenna's covariance, and `link` that with its previous position.
        """
        if self._anchor is not None:
            mean, before = self._anchor
            revised = np.linalg.inv(kalman.covariance[PREVIOUS, PREVIOUS] + _JITTER_M2)
            moved = kalman.state[PREVIOUS] - mean
            carry = link @ revised
            spread = np.linalg.cholesky(now - carry @ link.T + _JITTER_M2)
            form = np.column_stack([(np.linalg.inv(before) - revised) / 2, revised @ moved])
            log_weights = np.log(self.weights) + _move(
                self.offsets_ecef,
                self._noise(),
                np.column_stack([carry, -carry @ moved]).astype(np.float32),
                spread.astype(np.float32),
                form.astype(np.float32),
            )
            weights, effective = _normalised(log_weights)
            centre = self.offsets_ecef @ weights
            plausible = centre @ np.linalg.solve(now, centre) < _STRAYED_CHI2
            if plausible and effective > _COLLAPSED_SHARE * self._count:
                self._spread_m = math.hypot(self._spread_m, np.linalg.norm(spread))
                return np.asarray(log_weights)
        self.offsets_ecef = np.linalg.cholesky(now).astype(np.float32) @ self._noise()
        self._spread_m = math.sqrt(now.trace())
        return np.zeros(self._count, np.float32)

    def update(
        self,
        kalman: Kalman,
        tracks: Tracks,
        carriers: Carriers | None,
        antenna: Antenna,
        step_s: float,
    ) -> Cloud | None:
        """None while the Kalman filter is too uncertain for the particles to cover it."""
        cross = antenna.position_jacobian @ kalman.covariance[:CORE, :CORE]
        now = cross @ antenna.position_jacobian.T + _JITTER_M2
        if now.trace() > _WIDEST_M**2:
            self.forget()
            return None
        log_weights = self._propose(kalman, now, cross[:, PREVIOUS])
        spacing = 1.7 / self._count ** (1 / 3)
        weights, effective = _normalised(log_weights)
        phases = 0
        if carriers is not None:
            lanes, starts, phases = _lanes(
                carriers, tracks, antenna.position_ecef, spacing * self._spread_m
            )
        if phases:
            likelihood = msr_log_likelihood(self.offsets_ecef, lanes, starts)
            power, wanted = min(step_s, 1.0), min(_LEAST_SHARE * self._count, effective / 2)
            for _ in range(6):
                weights, effective = _normalised(log_weights + np.float32(power) * likelihood)
                if effective >= wanted:
                    break
                power /= 2
        mean = self.offsets_ecef @ weights
        centred = self.offsets_ecef - mean[:, None]
        covariance = ((centred * weights) @ centred.T).astype(np.float64)
        far = float(weights @ (np.einsum("ij,ij->j", centred, centred) > _FAR_M**2))
        self.weights, self._spread_m = weights, math.sqrt(covariance.trace())
        if effective < self._count / 2:
            self.offsets_ecef = _resample(self.offsets_ecef, weights, self._random.random())
            jitter = spacing * np.linalg.cholesky(covariance + _JITTER_M2)
            self.offsets_ecef += jitter.astype(np.float32) @ self._noise()
            self.weights = np.full(self._count, 1 / self._count, np.float32)
        kalman.derive(
            PREVIOUS, antenna.position_ecef, slice(CORE), antenna.position_jacobian, _NO_NOISE
        )
        self._anchor = antenna.position_ecef, now
        return Cloud(mean.astype(np.float64), covariance, effective, far)
