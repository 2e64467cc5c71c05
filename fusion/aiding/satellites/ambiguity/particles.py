"""The particle filter in the position domain (the paper's section 4.4).

It uses what the Kalman filter cannot: that an ambiguity is an integer, before its value is known.
Particles move by the Kalman filter's joint posterior of the previous position and the present one.
That is how inertial and LiDAR information, the second term of (30), enters their weights.
"""

import math
from dataclasses import dataclass

import numpy as np

from planefix.fusion.aiding.satellites.ambiguity.ambiguity_function import (
    BIAS_CYCLES,
    INLIER_SHARE,
    UNKNOWN_CYCLES,
    PhaseResiduals,
)
from planefix.fusion.aiding.satellites.carrier_phase import CarrierPhases
from planefix.fusion.aiding.satellites.errors.signal_states import SignalStates
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import kernel, vector_kernel
from planefix.fusion.common.matrices import cholesky, inverse, trace
from planefix.fusion.filter.antenna import Antenna
from planefix.fusion.filter.kalman import Kalman
from planefix.fusion.filter.states import CORE, PREVIOUS_POSITION

_BIAS_S = 5.0  # for which a phase's error repeats, so that the epochs of this time count as one
LEAST_EFFECTIVE = 100.0  # fewer particles say nothing of their own spread, and are drawn again
_SPACING = 1.7  # of n particles in a sigma of 1, times the cube root of n
_RENEWAL_S = 20.0  # the mean time after which a particle is drawn from the Kalman filter again
_WIDEST_M = 1.0  # beyond this sigma, particles stand further apart than a wavelength
# A 3D sigma this small covers at most one peak of the carrier-phase likelihood.
SINGLE_PEAK_M = 0.12
_JITTER_M2 = np.eye(3) * 1e-8  # keeps factorisations possible
_NO_NOISE = np.zeros((3, 3))


@dataclass(frozen=True, slots=True)
class ParticlePosterior:
    """The weighted particles, summarised. `effective` is their effective number."""

    shift_ecef: Array  # the mean (32), less the Kalman filter's position
    covariance_ecef: Array
    effective: float

    @property
    def spread_m(self) -> float:
        """The paper's (36)."""
        return math.sqrt(trace(self.covariance_ecef))


@vector_kernel
def msr_log_likelihood(offsets: Array, terms: Array, starts: Array) -> Array:
    """-MSR/2 (n,) for particles at `offsets` (3, n) metres, with each group's receiver phase
    marginalised.

    Each row of `terms` is cycles per metre along x, y and z, the residual in cycles, and the von
    Mises concentration. `starts` indexes the first row of each group. Distances are chords of the
    phase circle, which equals (23) near an integer and stays right when the noise is a large part
    of a cycle.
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
            a = terms[k, 0]
            b = terms[k, 1]
            c = terms[k, 2]
            residual = terms[k, 3]
            weight = terms[k, 4]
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
def _move(offsets: Array, noise: Array, gain: Array, spread: Array, form: Array) -> Array:
    """Propagate in place: offsets = `gain` [offsets; 1] + `spread` noise. Gives the quadratic
    `form` of the old offsets.
    """
    x, y, z = offsets[0], offsets[1], offsets[2]
    u, v, w = noise[0], noise[1], noise[2]
    out, moved = np.zeros(len(x), np.float32), np.empty((3, len(x)), np.float32)
    for k in range(3):
        a, b, c, d = gain[k, 0], gain[k, 1], gain[k, 2], gain[k, 3]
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
    """Systematic resampling. `start` is uniform between 0 and 1."""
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
    """Weights that sum to one, and the effective number of particles."""
    weights = np.exp(np.maximum(log_weights - log_weights.max(), -30))
    weights /= weights.sum()
    return weights, 1 / float(weights @ weights)


def has_float_phase(signals: SignalStates, carriers: CarrierPhases | None) -> bool:
    """Whether any phase could have an integer that is not held, which is all that the particles use."""
    if carriers is None:
        return False
    return bool(np.count_nonzero(carriers.usable & ~signals.table["held"][carriers.rows["key"]]))


def _likelihood_terms(
    carriers: CarrierPhases, signals: SignalStates, antenna_ecef: Array, spacing_m: float
) -> tuple[Array, Array]:
    """The `terms` and `starts` of `msr_log_likelihood`."""
    rows = carriers.rows
    held = signals.table["held"][rows["key"]]
    length = rows["wavelength_m"]
    cycles, variance, unknown = PhaseResiduals.of(signals, carriers, antenna_ecef)
    table = np.column_stack(
        [rows["sight_ecef"] / length[:, None], cycles % 1, variance + unknown + BIAS_CYCLES**2]
    )
    groups: dict[int, list[int]] = {}
    references: dict[int, int] = {}
    kinds = rows["group"].tolist()
    for i in np.flatnonzero(carriers.usable & (unknown < UNKNOWN_CYCLES**2)).tolist():
        if not held[i]:
            groups.setdefault(kinds[i], []).append(i)
        elif table[i, 4] <= table[references.setdefault(kinds[i], i), 4]:
            references[kinds[i]] = i
    # The Kalman filter has used the held phases; one of each group gives the receiver's phase.
    for kind, i in references.items():
        groups.get(kind, []).append(i)
    kept = [members for members in groups.values() if len(members) > 1]
    terms = table[[i for members in kept for i in members]]
    # A particle stands for the space around it, which blurs peaks narrower than that space.
    cycles2 = terms[:, 4] + spacing_m**2 * np.sum(terms[:, :3] ** 2, axis=1)
    coherence = INLIER_SHARE * np.exp(-2 * math.pi**2 * cycles2)
    terms[:, 4] = coherence * (2 - coherence**2) / (1 - coherence**2)
    starts = np.cumsum([0] + [len(members) for members in kept])
    return terms.astype(np.float32), starts


class ParticleFilter:
    """`offsets_ecef` (3, n) are the particles, in metres from the Kalman filter's antenna."""

    def __init__(self, count: int, seed: int) -> None:
        self._count = count
        self._random = np.random.default_rng(seed)
        # Drawing anew each epoch would cost more than the update; a random window of a pool does.
        self._pool = self._random.standard_normal(24 * count, np.float32)
        self.offsets_ecef: Array = np.zeros((3, count), np.float32)
        self.weights: Array = np.full(count, 1 / count, np.float32)
        self._previous: tuple[Array, Array] | None = (
            None  # the Kalman mean and covariance last time
        )
        self._spread_m = 0.0

    def _noise(self) -> Array:
        start = self._random.integers(len(self._pool) - 3 * self._count)
        return self._pool[start : start + 3 * self._count].reshape(3, self._count)

    def warm_up(self) -> None:
        """Compile the kernels that an update calls only at times."""
        gain, spread = np.eye(3, 4, dtype=np.float32), np.eye(3, dtype=np.float32)
        _move(self.offsets_ecef, self._noise(), gain, spread, gain)
        msr_log_likelihood(self.offsets_ecef, gain, np.zeros(1, np.int64))
        _resample(self.offsets_ecef, self.weights, 0.5)

    def reset(self) -> None:
        """Draw the particles from the Kalman filter again at the next epoch."""
        self._previous = None

    def _propose(self, kalman: Kalman, now: Array, link: Array) -> Array:
        """Move the particles to this epoch, and give their log weights.

        `now` is the antenna's covariance, and `link` that with its previous position.
        """
        if self._previous is not None:
            mean, before = self._previous
            revised = inverse(kalman.covariance[PREVIOUS_POSITION, PREVIOUS_POSITION] + _JITTER_M2)
            moved = kalman.state[PREVIOUS_POSITION] - mean
            gain = link @ revised
            spread = cholesky(now - gain @ link.T + _JITTER_M2)
            form = np.column_stack([(inverse(before) - revised) / 2, revised @ moved])
            log_weights = np.log(self.weights) + _move(
                self.offsets_ecef,
                self._noise(),
                np.column_stack([gain, -gain @ moved]).astype(np.float32),
                spread.astype(np.float32),
                form.astype(np.float32),
            )
            if _normalised(log_weights)[1] >= LEAST_EFFECTIVE:
                self._spread_m = math.hypot(self._spread_m, *spread.ravel().tolist())
                return np.asarray(log_weights)
        self.offsets_ecef = cholesky(now).astype(np.float32) @ self._noise()
        self._spread_m = math.sqrt(trace(now))
        return np.zeros(self._count, np.float32)

    def _renew(self, covariance: Array, step_s: float) -> None:
        """Draw a few particles from the Kalman filter again. Resampling empties the tails, and
        without them the particles can drift away from the true position and never return.
        """
        stride = math.ceil(_RENEWAL_S / step_s)
        chosen = slice(self._random.integers(stride), None, stride)
        root = cholesky(covariance).astype(np.float32)
        self.offsets_ecef[:, chosen] = root @ self._noise()[:, chosen]
        self.weights[chosen] = 1 / self._count

    def update(
        self,
        kalman: Kalman,
        signals: SignalStates,
        carriers: CarrierPhases | None,
        antenna: Antenna,
        step_s: float,
    ) -> ParticlePosterior | None:
        """Propose, weight by the float phases, and resample: (26) to (32). Gives None while the
        Kalman filter is too uncertain for the particles to cover it.
        """
        cross = antenna.position_jacobian @ kalman.covariance[:CORE, :CORE]
        now = cross @ antenna.position_jacobian.T + _JITTER_M2
        if trace(now) > _WIDEST_M**2:
            self.reset()
            return None
        log_weights = self._propose(kalman, now, cross[:, PREVIOUS_POSITION])
        spacing = _SPACING / self._count ** (1 / 3)
        if carriers is not None and has_float_phase(signals, carriers):
            spacing_m = spacing * self._spread_m
            terms = _likelihood_terms(carriers, signals, antenna.position_ecef, spacing_m)
            power = np.float32(min(step_s / _BIAS_S, 1.0))
            log_weights = log_weights + power * msr_log_likelihood(self.offsets_ecef, *terms)
        weights, effective = _normalised(log_weights)
        mean = self.offsets_ecef @ weights
        centred = self.offsets_ecef - mean[:, None]
        covariance = ((centred * weights) @ centred.T).astype(np.float64)
        self.weights, self._spread_m = weights, math.sqrt(trace(covariance))
        if effective < self._count / 2:
            self.offsets_ecef = _resample(self.offsets_ecef, weights, self._random.random())
            jitter = spacing * cholesky(covariance + _JITTER_M2)
            self.offsets_ecef += jitter.astype(np.float32) @ self._noise()
            self.weights = np.full(self._count, 1 / self._count, np.float32)
        self._renew(now, step_s)
        kalman.augment(
            PREVIOUS_POSITION,
            antenna.position_ecef,
            slice(CORE),
            antenna.position_jacobian,
            _NO_NOISE,
        )
        self._previous = antenna.position_ecef, now
        return ParticlePosterior(mean.astype(np.float64), covariance, effective)
