import itertools

import numpy as np
import pytest
from pyins import sim, transform
from scipy.spatial.transform import Rotation

from planefix.drivers.messages import words
from planefix.fusion.aiding.non_holonomic import non_holonomic_model
from planefix.fusion.common import frames
from planefix.fusion.common.arrays import new_record
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.filter.alignment import Aligner
from planefix.fusion.filter.antenna import point_on_body
from planefix.fusion.filter.imu_buffer import ImuBuffer
from planefix.fusion.filter.kalman import Kalman
from planefix.fusion.filter.navigation_state import JUMPS, count_jump
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import ATTITUDE, CORE, VELOCITY
from planefix.fusion.filter.strapdown import Samples, mechanise, propagate, transition
from planefix.fusion.measurements import ImuBatch
from planefix.fusion.settings import Settings

PLACE = frames.ecef(0.7, 2.0, 50.0)
ATTITUDE_0 = frames.ecef_from_enu(PLACE) @ frames.from_rpy(0.05, -0.03, 1.0)
STATE = np.r_[PLACE, ATTITUDE_0 @ [9.0, 0.1, 0.0], np.zeros(CORE - 6)]
MOTION = np.array([1.0, -2.0, 9.8, 0.05, -0.02, 0.3])


def numerical(function, columns, step=1e-4):
    """Jacobian of function(state, attitude) by the filter's errors."""

    def at(column, size):
        error = np.eye(CORE)[column] * size
        return function(STATE + error, frames.rotation(error[ATTITUDE]) @ ATTITUDE_0)

    return np.column_stack([(at(c, step) - at(c, -step)) / (2 * step) for c in range(columns)])


def test_mechanisation_follows_pyins_for_a_minute():
    trajectory, imu = sim.generate_sine_velocity_motion(
        0.01, 60, [40, 116, 50], [6, 3, 0], [3, 3, 0.3], 20, sensor_type="increment"
    )
    ecef_from_ned = transform.mat_en_from_ll(trajectory.lat.to_numpy(), trajectory.lon.to_numpy())
    attitudes = ecef_from_ned @ transform.mat_from_rph(
        trajectory[["roll", "pitch", "heading"]].to_numpy().copy()
    )
    places = transform.lla_to_ecef(trajectory[["lat", "lon", "alt"]].to_numpy())
    times = np.rint(imu.index.to_numpy() * SECOND).astype(np.int64)
    motions = np.ascontiguousarray(
        imu[["accel_x", "accel_y", "accel_z", "gyro_x", "gyro_y", "gyro_z"]].to_numpy() / 0.01
    )
    state = np.r_[
        places[0],
        ecef_from_ned[0] @ trajectory[["VN", "VE", "VD"]].to_numpy()[0],
        np.zeros(CORE - 6),
    ]
    attitude = attitudes[0].copy()
    for start, end in zip(times[:-10:10].tolist(), times[10::10].tolist(), strict=True):
        last = mechanise(state, attitude, Samples(times, motions), start, end)[-1]
        state[:3], state[3:6], attitude = (
            last["position_ecef"],
            last["velocity_ecef"],
            last["ecef_from_body"].copy(),
        )
    assert np.linalg.norm(state[:3] - places[times.searchsorted(end)]) < 0.05
    assert Rotation.from_matrix(attitude.T @ attitudes[times.searchsorted(end)]).magnitude() < 1e-6


def steps_from(state, attitude, start_ns=0, end_ns=SECOND // 10):
    return mechanise(
        state,
        attitude,
        Samples(np.arange(21) * SECOND // 100, np.tile(MOTION, (21, 1))),
        start_ns,
        end_ns,
    )


def test_running_backwards_undoes_running_forwards():
    there = steps_from(STATE, ATTITUDE_0, 3_000_000, 127_000_000)[-1]
    state = np.r_[there["position_ecef"], there["velocity_ecef"], STATE[6:]]
    back = steps_from(state, there["ecef_from_body"].copy(), 127_000_000, 3_000_000)[-1]
    np.testing.assert_allclose(back["position_ecef"], PLACE, atol=1e-6, rtol=0)
    np.testing.assert_allclose(back["ecef_from_body"], ATTITUDE_0, atol=1e-12)


def test_the_steps_end_at_each_sample_between_any_two_times():
    """The times are on samples, a nanosecond beside them, and past both ends of the buffer."""
    samples_ns = np.arange(21) * SECOND // 100
    near_ns = (np.arange(-2, 23)[:, None] * SECOND // 100 + [-1, 0, 1]).ravel().tolist()
    for start_ns, end_ns in itertools.product(near_ns, repeat=2):
        between = samples_ns[
            (samples_ns > min(start_ns, end_ns)) & (samples_ns < max(start_ns, end_ns))
        ]
        expected = [start_ns, *sorted(between.tolist(), reverse=end_ns < start_ns), end_ns]
        steps = steps_from(STATE, ATTITUDE_0, start_ns, end_ns)
        assert (start_ns + np.rint(steps["time_s"] * SECOND)).tolist() == expected


@pytest.mark.parametrize(("gap_s", "bridged"), [(0.9, True), (1.1, False)])
def test_a_long_gap_in_the_samples_leaves_the_filter_as_it_was(gap_s, bridged):
    samples = Samples(np.array([0, round(gap_s * SECOND)]), np.tile(MOTION, (2, 1)))
    state, covariance = STATE.copy(), np.eye(CORE)
    noise = Navigator(Settings(), ImuBuffer(np.eye(3)), 0, PLACE)._densities, 0.01
    moved = propagate((state, covariance), ATTITUDE_0, samples, (0, SECOND // 10), noise)
    assert (moved is not None) == bridged
    assert np.array_equal(state, STATE) == np.array_equal(covariance, np.eye(CORE)) != bridged


def test_the_last_serious_jumps_are_kept_and_those_of_one_instant_count_once():
    jumps = new_record(JUMPS)
    for time_ns in range(1, 7):
        for size in (0.1, 1.0, 2.0):
            count_jump(jumps, time_ns, size)
    count_jump(jumps, 7, 0.1)
    assert jumps["serious"] == 6
    assert sorted(jumps["serious_ns"]) == [3, 4, 5, 6]


def test_the_transition_matrix_by_perturbation():
    nominal = steps_from(STATE, ATTITUDE_0)

    def ending(state, attitude):
        last = steps_from(state, attitude)[-1]
        turned = Rotation.from_matrix(last["ecef_from_body"] @ nominal[-1]["ecef_from_body"].T)
        return np.r_[last["position_ecef"], last["velocity_ecef"], turned.as_rotvec()]

    np.testing.assert_allclose(transition(nominal), numerical(ending, 21), atol=6e-3, rtol=0)


def test_the_covariance_kernel_equals_plain_products():
    random = np.random.default_rng(0)
    root, full = random.normal(size=(CORE + 8, CORE + 8)), np.eye(CORE + 8)
    covariance, full[:9, :21] = root @ root.T, random.normal(size=(9, 21))
    expected = full @ covariance @ full.T
    (kalman := Kalman()).add(8)
    kalman.initialise(slice(None), 0.0, covariance)
    kalman.propagate(np.zeros(6), full[:9, :21].copy(), np.zeros((0, 0)))
    np.testing.assert_allclose(kalman.covariance, expected, atol=1e-9)


def test_the_lever_arm_jacobians_by_perturbation():
    def point(state, attitude):
        return point_on_body(
            state, attitude, MOTION - state[9:15], np.array([0.5, -0.3, 1.2]), 0.0, 0.0
        )

    _, _, position_jacobian, velocity_jacobian = point(STATE, ATTITUDE_0)
    np.testing.assert_allclose(
        position_jacobian, numerical(lambda *a: point(*a)[0], CORE), atol=1e-4
    )
    np.testing.assert_allclose(
        velocity_jacobian[:, :21], numerical(lambda *a: point(*a)[1], 21), atol=1e-4
    )


def test_the_non_holonomic_jacobian_by_perturbation():
    def rows(state, attitude):
        navigator = Navigator(
            Settings(imu_xyz_m=np.array([0.6, 0.1, 0.7])), ImuBuffer(np.eye(3)), 0, PLACE
        )
        navigator.kalman.set_state(slice(CORE), state)
        navigator.motion = MOTION - state[9:15]
        navigator.ecef_from_body = attitude
        return non_holonomic_model(navigator)

    jacobian = rows(STATE, ATTITUDE_0).core
    expected = -numerical(lambda *a: rows(*a).innovation, CORE)
    # A change of speed alone changes no direction, so that part is taken out.
    axle = STATE[3:6] - ATTITUDE_0 @ np.cross(MOTION[3:], [0.6, 0.1, 0.7])
    expected[:, 3:6] -= np.outer(expected[:, 3:6] @ axle, axle) / (axle @ axle)
    np.testing.assert_allclose(jacobian[:, 3:6], expected[:, 3:6], atol=3e-4)
    np.testing.assert_allclose(jacobian[:, 6:], expected[:, 6:], atol=1e-5)


@pytest.mark.parametrize(
    ("value", "fault", "kept"),
    [(np.nan, "not numbers", 0), (1e9, "out of range", 0), (1.0, "repeats", 5)],
)
def test_bad_samples_are_left_out_and_named(value, fault, kept):
    buffer = ImuBuffer(np.eye(3))
    buffer.add(ImuBatch(np.arange(1, 21) * 10**7, np.full((20, 6), value)))
    assert fault in words(buffer.fault)
    assert len(buffer.times) == kept


@pytest.mark.parametrize(
    ("first_mps", "aligned_s"), [([8, 0, 0], 2), ([8, 0, 10], 3), ([8, 3, 0], 3)]
)
def test_alignment_waits_until_a_velocity_that_the_imu_contradicts_has_passed(first_mps, aligned_s):
    axes, imu, aligner = frames.ecef_from_enu(PLACE), ImuBuffer(np.eye(3)), Aligner()
    level = np.random.default_rng(0).normal([0, 0, 9.8, 0, 0, 0], 1e-4, (900, 6))
    imu.add(ImuBatch(np.arange(900) * SECOND // 100, level))
    for second in range(6):
        navigator = Navigator(Settings(), imu, (1 + second) * SECOND, PLACE)
        navigator.kalman.initialise(VELOCITY, axes @ ([8, 0, 0] if second else first_mps), 0.2**2)
        if alignment := aligner.observe(navigator, 1):
            break
    assert second == aligned_s
    np.testing.assert_allclose(alignment.ecef_from_body, axes, atol=0.01)


@pytest.mark.parametrize("changed", ["state", "attitude", "motion", "time"])
def test_the_antenna_follows_each_thing_that_it_depends_on(changed):
    settings = Settings(antenna_xyz_m=np.array([1.0, 0.2, 1.5]))
    navigator = Navigator(settings, ImuBuffer(np.eye(3)), SECOND, PLACE)
    navigator.kalman.set_state(VELOCITY, STATE[VELOCITY])
    navigator.ecef_from_body, navigator.motion = ATTITUDE_0.copy(), MOTION.copy()
    before = navigator.antenna(SECOND)
    if changed == "state":
        navigator.kalman.set_state(VELOCITY, 0.0)
    elif changed == "attitude":
        navigator.ecef_from_body[:] = np.eye(3)
    elif changed == "motion":
        navigator.motion[5] = 0.0
    else:
        navigator.time_ns -= SECOND // 100
    state, ahead_s = navigator.kalman.core(), (SECOND - navigator.time_ns) / SECOND
    position, velocity, _, _ = point_on_body(
        state, navigator.attitude, navigator.motion, navigator.antenna_body, ahead_s, 1.0
    )
    after = navigator.antenna(SECOND)
    assert np.array_equal([after.position_ecef, after.velocity_ecef], [position, velocity])
    assert not np.array_equal(after.velocity_ecef, before.velocity_ecef)
