"""Strapdown mechanisation in ECEF, and the propagation of its errors."""

from typing import NamedTuple

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import EARTH_RATE_RPS, gravity_ecef, set_rotation
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.jit import kernel, shared
from planefix.fusion.filter.kalman_equations import slots_from, transform
from planefix.fusion.filter.states import (
    ACCEL_BIAS,
    ACCEL_SCALE,
    ATTITUDE,
    GYRO_BIAS,
    GYRO_SCALE,
    VELOCITY,
)

# One row for the start and one for the end of each step. `span_s` is how long the step's sample
# had to serve, which shows a gap.
STEP = np.dtype(
    [
        ("time_s", "f8"),
        ("span_s", "f8"),
        ("earth_rps", "f8"),
        ("position_ecef", "f8", 3),
        ("velocity_ecef", "f8", 3),
        ("ecef_from_body", "f8", (3, 3)),
        ("force_body", "f8", 3),
        ("rate_body", "f8", 3),
    ]
)
_V, _A = VELOCITY.start, ATTITUDE.start
_BA, _BG, _SA, _SG = ACCEL_BIAS.start, GYRO_BIAS.start, ACCEL_SCALE.start, GYRO_SCALE.start
_MOVING, _DRIVING = ATTITUDE.stop, GYRO_SCALE.stop  # states that change, and that change them
_NOISY = GYRO_BIAS.stop  # states that gain noise
MAX_IMU_GAP_NS = SECOND  # a longer gap loses the attitude
_RATE_SPAN_NS = 35_000_000  # a mean over this removes an engine's vibration, and hardly lags a turn
GAP_PERIODS = 1.7  # a longer interval between samples means that one was lost
_GAP_FORCE_MPS2 = 0.3  # change of specific force that even a short gap can hide
_GAP_JERK_MPS3 = 1.5  # its growth with the length of the gap
_GAP_RATE_RPS = 0.01  # change of angular rate that even a short gap can hide
_GAP_TURNING_RPS2 = 0.1  # its growth with the length of the gap


class Samples(NamedTuple):
    """IMU samples in body axes, as `ImuBatch` describes them."""

    time_ns: Array
    motion: Array
    earth_rps: float = EARTH_RATE_RPS  # negative where time runs backwards


@shared
def _count_until(times_ns: Array, time_ns: int) -> int:
    """How many of these rising times are not later than this one. `searchsorted` is slow to compile."""
    low, high = 0, len(times_ns)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if times_ns[middle] <= time_ns else (low, middle)
    return low


@kernel
def mechanise(
    state: Array, ecef_from_body: Array, samples: Samples, start_ns: int, end_ns: int
) -> Array:
    """STEP rows from start to end, in either direction. The nearest sample serves past the ends.

        C' = C [w]x - [W]x C        v' = C f + g - 2 W x v        p' = v

    f and w are corrected for bias and scale, and W is the Earth's rate.
    """
    (times, motions, earth_rps), forward = samples, end_ns >= start_ns
    index = _count_until(times, start_ns if forward else start_ns - 1)
    out = np.empty(abs(_count_until(times, end_ns) - index) + 4, STEP)
    gravity = gravity_ecef(state)
    turn = np.empty((3, 3))
    first = out[0]
    first["time_s"] = 0.0
    for i in range(3):
        first["position_ecef"][i], first["velocity_ecef"][i] = state[i], state[_V + i]
        for j in range(3):
            first["ecef_from_body"][i, j] = ecef_from_body[i, j]
    now_ns, count = start_ns, 1
    while count == 1 or now_ns != end_ns:
        if forward:
            next_ns = min(times[index], end_ns) if index < len(times) else end_ns
        else:
            next_ns = max(times[index - 1], end_ns) if index > 0 else end_ns
        sample, dt = min(index, len(times) - 1), (next_ns - now_ns) * 1e-9
        old, new = out[count - 1], out[count]
        new["time_s"] = (next_ns - start_ns) * 1e-9
        new["span_s"] = (max(times[sample], next_ns) - times[max(index - 1, 0)]) * 1e-9
        force, rate = new["force_body"], new["rate_body"]
        for i in range(3):
            force[i] = (motions[sample, i] - state[_BA + i]) * (1 - state[_SA + i])
            rate[i] = (motions[sample, 3 + i] - state[_BG + i]) * (1 - state[_SG + i])
        set_rotation(rate[0] * dt, rate[1] * dt, rate[2] * dt, turn)
        before, after, spin = old["ecef_from_body"], new["ecef_from_body"], earth_rps * dt
        new["earth_rps"] = earth_rps
        for j in range(3):
            for i in range(3):
                after[i, j] = before[i, 0] * turn[0, j] + before[i, 1] * turn[1, j]
                after[i, j] += before[i, 2] * turn[2, j]
            x, y = after[0, j], after[1, j]
            after[0, j], after[1, j] = x + spin * (y - spin * x / 2), y - spin * (x + spin * y / 2)
        velocity = old["velocity_ecef"]
        for i in range(3):
            change = gravity[i] * dt
            for j in range(3):
                change += (before[i, j] + after[i, j]) / 2 * force[j] * dt
            if i < 2:  # Coriolis
                change += 2 * spin * (velocity[1] if i == 0 else -velocity[0])
            new["velocity_ecef"][i] = velocity[i] + change
            new["position_ecef"][i] = old["position_ecef"][i] + (velocity[i] + change / 2) * dt
        now_ns, count = next_ns, count + 1
        index += 1 if forward else -1
    return out[:count]


@kernel
def last_step(steps: Array) -> tuple[Array, Array, Array, float]:
    """Position and velocity (6,), `ecef_from_body`, specific force and rate (6,), and `span_s`."""
    step = steps[len(steps) - 1]
    values, attitude, motion = np.zeros(6), np.zeros((3, 3)), np.zeros(6)
    for i in range(3):
        values[i], values[3 + i] = step["position_ecef"][i], step["velocity_ecef"][i]
        motion[i], motion[3 + i] = step["force_body"][i], step["rate_body"][i]
        for j in range(3):
            attitude[i, j] = step["ecef_from_body"][i, j]
    return values, attitude, motion, step["span_s"]


@shared
def transition(steps: Array) -> Array:
    """(9, 21): the rows of the error transition matrix for position, velocity and attitude.

        dp' = dv        dv' = da x C f - 2 W x dv - C df        da' = -W x da - C dw

    df and dw are the bias errors plus the scale errors times the readings.
    """
    out = np.zeros((_MOVING, _DRIVING))
    for i in range(_MOVING):
        out[i, i] = 1.0
    force = np.empty(3)
    for k in range(1, len(steps)):
        step = steps[k]
        dt = step["time_s"] - steps[k - 1]["time_s"]
        axes, spin = step["ecef_from_body"], step["earth_rps"] * dt
        for i in range(3):
            force[i] = 0.0
            for j in range(3):
                force[i] += axes[i, j] * step["force_body"][j] * dt
        for c in range(_DRIVING):
            for i in range(3):
                j, m = (i + 1) % 3, (i + 2) % 3
                out[i, c] += out[_V + i, c] * dt / 2
                out[_V + i, c] += out[_A + j, c] * force[m] - out[_A + m, c] * force[j]
            for first, rate in ((_V, 2 * spin), (_A, spin)):
                x, y = out[first, c], out[first + 1, c]
                out[first, c], out[first + 1, c] = x + rate * y, y - rate * x
        for i in range(3):
            for j in range(3):
                out[_V + i, _BA + j] -= axes[i, j] * dt
                out[_V + i, _SA + j] -= axes[i, j] * step["force_body"][j] * dt
                out[_A + i, _BG + j] -= axes[i, j] * dt
                out[_A + i, _SG + j] -= axes[i, j] * step["rate_body"][j] * dt
            for c in range(_DRIVING):
                out[i, c] += out[_V + i, c] * dt / 2
    return out


@shared
def process_noise(steps: Array, densities: Array, period_s: float) -> Array:
    """Q (15, 15) over these steps, from `ImuNoise.densities`, with more wherever samples are
    missing.
    """
    covariance = np.zeros((_NOISY, _NOISY))
    duration = steps[len(steps) - 1]["time_s"]
    velocity, attitude = densities[0] ** 2 * duration, densities[1] ** 2 * duration
    for k in range(1, len(steps)):
        span, dt = steps[k]["span_s"], steps[k]["time_s"] - steps[k - 1]["time_s"]
        if span > GAP_PERIODS * period_s:
            velocity += (_GAP_FORCE_MPS2 + _GAP_JERK_MPS3 * span) ** 2 * span * dt
            attitude += (_GAP_RATE_RPS + _GAP_TURNING_RPS2 * span) ** 2 * span * dt
        for axis in range(3 if k > 1 else 0):  # aliased vibration becomes angle random walk
            change = steps[k]["rate_body"][axis] - steps[k - 1]["rate_body"][axis]
            folded, axes = (densities[4] * change * dt) ** 2 / 2, steps[k]["ecef_from_body"]
            for i in range(3):
                for j in range(3):
                    covariance[_A + i, _A + j] += folded * axes[i, axis] * axes[j, axis]
    for i in range(3):
        covariance[i, i] += velocity * duration**2 / 3
        covariance[i, _V + i] += velocity * duration / 2
        covariance[_V + i, i] += velocity * duration / 2
        covariance[_V + i, _V + i] += velocity
        covariance[_A + i, _A + i] += attitude
        covariance[_BA + i, _BA + i] += densities[2] ** 2 * duration
        covariance[_BG + i, _BG + i] += densities[3] ** 2 * duration
    return covariance


@shared
def _remove_rate_noise(samples: Samples, time_ns: int, motion: Array) -> None:
    """Take from `motion` (6,) the angular rate at this time less its recent mean.

    That is noise and vibration. Left in the antenna's velocity, it would bias the estimate of the
    lever arm towards zero.
    """
    times, motions, _ = samples
    first = last = min(_count_until(times, time_ns - 1), len(times) - 1)
    while first > 0 and times[last] - times[first - 1] < _RATE_SPAN_NS:
        first -= 1
    for k in range(first, last):
        for axis in range(3, 6):
            motion[axis] -= (motions[last, axis] - motions[k, axis]) / (last + 1 - first)


@kernel
def propagate(
    estimate: tuple[Array, Array],
    ecef_from_body: Array,
    samples: Samples,
    span_ns: tuple[int, int],
    noise: tuple[Array, float],
) -> tuple[Array, Array] | None:
    """The time update of a filter's state and covariance. `noise` is as for `process_noise`.

    Gives the new `ecef_from_body` and motion. At a gap in the samples it changes nothing, and gives
    None.
    """
    (state, covariance), (start_ns, end_ns) = estimate, span_ns
    steps = mechanise(state, ecef_from_body, samples, start_ns, end_ns)
    values, attitude, motion, span_s = last_step(steps)
    if not 0 <= span_s * SECOND <= MAX_IMU_GAP_NS or end_ns < samples.time_ns[0]:
        return None
    for i in range(len(values)):
        state[i] = values[i]
    slots, added = slots_from(0, _DRIVING), process_noise(steps, noise[0], noise[1])
    transform(covariance, slots, slots, transition(steps), added)
    _remove_rate_noise(samples, end_ns, motion)
    return attitude, motion
