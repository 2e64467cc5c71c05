"""The two-filter smoother: combines the forward and backward estimates of one instant."""

import math
from dataclasses import dataclass, replace

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import rotation, to_quaternion
from planefix.fusion.common.gates import DECISION_GATE
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.estimator import Estimator
from planefix.fusion.faults import Reason
from planefix.fusion.filter import states
from planefix.fusion.filter.antenna import Antenna, point_on_body
from planefix.fusion.filter.navigator import body_from_vehicle
from planefix.fusion.filter.states import ATTITUDE, CORE, POSITION, VELOCITY
from planefix.fusion.integrity.publication import publish
from planefix.fusion.integrity.separation import covering_covariance, tolerance_m2
from planefix.fusion.settings import Mode
from planefix.fusion.smoothing.time_reversal import HALF_TURN
from planefix.fusion.solution import (
    FIX_LIMIT_M,
    UNPROTECTED,
    PositionEstimate,
    Protection,
    Snapshot,
    Solution,
    Status,
    error_bound_m,
)

_SIGNS = np.ones(CORE)  # from the backward filter's states to the forward one's
_SIGNS[VELOCITY] = _SIGNS[[states.IMU_DELAY, states.LIDAR_DELAY]] = -1
_SIGNS[states.GYRO_BIAS], _SIGNS[states.IMU_ANGLES] = -HALF_TURN, HALF_TURN[1:]
for _block in states.ACCEL_BIAS, states.LIDAR_ANGLES, states.ANTENNA_LEVER, states.LIDAR_LEVER:
    _SIGNS[_block] = HALF_TURN
_SHARED = np.r_[: states.PREVIOUS_POSITION.start, states.ANTENNA_LEVER, states.LIDAR_LEVER]
LIDAR_STATES = np.r_[states.LIDAR_ANGLES, states.LIDAR_DELAY, states.LIDAR_LEVER]
_SAME_STEP_S = 0.02  # two filters this close in time can be compared state by state
_WORST_CHI2 = 4.0  # per degree of freedom; past it, only the positions are combined
_ACCELERATION_MPS2 = 2.0  # sigma of a vehicle's acceleration between epochs, with no IMU
# Of the two filters' errors without satellites. Simulated tunnels show about 0.1.
_OUTAGE_CORRELATION = 0.2
_EYE = np.eye(3)


@dataclass(frozen=True, slots=True)
class StateEstimate:
    """A filter's core state and covariance, in forward time, conditioned on the published position."""

    time_ns: int
    state: Array
    covariance: Array
    ecef_from_body: Array | None
    motion: Array
    antenna_body: Array
    solution: Solution | None  # if one was published at this time
    mode: Mode
    resets: int
    tracking: bool = False  # its newest epoch is recent, and had satellites
    locked: bool = False  # it has continuous ambiguity lock, so rests on validated integers
    protection: Protection = UNPROTECTED

    @classmethod
    def of(cls, estimator: Estimator, solution: Solution | None) -> "StateEstimate | None":
        """The estimator's primary filter now, if it has one. `solution` is one that it has just
        given.
        """
        snapshot, bank = estimator.snapshot(), estimator.bank
        if snapshot is None or bank is None:
            return None
        navigator, newest = bank.primary.navigator, solution or snapshot.solution
        recent = snapshot.time_ns - newest.time_ns <= snapshot.interval_s * SECOND
        tracking = recent and newest.status >= Status.SINGLE
        locked = bank.primary.lock.held or (recent and newest.status >= Status.CONVERGED)
        own = snapshot.time_ns, snapshot.state, snapshot.covariance, snapshot.ecef_from_body
        body = navigator.motion.copy(), navigator.antenna_body
        estimate = cls(*own, *body, solution, snapshot.mode, snapshot.resets, tracking, locked)
        estimate = replace(
            estimate, protection=solution.protection if solution else snapshot.protection
        )
        antenna = estimate.antenna(solution.time_ns if solution else estimate.time_ns)
        shift_ecef = (
            solution.position_ecef - antenna.position_ecef if solution else snapshot.shift_ecef
        )
        antenna_covariance = solution.covariance_ecef if solution else snapshot.position_covariance
        return estimate.placed(antenna, shift_ecef, antenna_covariance)

    def antenna(self, time_ns: int) -> Antenna:
        """The antenna at a time near this estimate's."""
        ahead_s, state = (time_ns - self.time_ns) / SECOND, self.state
        if self.ecef_from_body is not None:
            return point_on_body(
                state, self.ecef_from_body, self.motion, self.antenna_body, ahead_s, 0.0
            )
        at_position, at_velocity = np.eye(3, CORE), np.eye(3, CORE, VELOCITY.start)
        position = state[POSITION] + ahead_s * state[VELOCITY]
        return Antenna(position, state[VELOCITY], at_position + ahead_s * at_velocity, at_velocity)

    @property
    def bound_m(self) -> float:
        return error_bound_m(self.antenna_covariance(self.antenna(self.time_ns), self.time_ns))

    def antenna_covariance(self, antenna: Antenna, time_ns: int) -> Array:
        unknown_m = _ACCELERATION_MPS2 * ((time_ns - self.time_ns) / SECOND) ** 2 / 2
        jacobian = antenna.position_jacobian
        return np.asarray(jacobian @ self.covariance @ jacobian.T + _EYE * unknown_m**2)

    def moved(self, change: Array, covariance: Array) -> "StateEstimate":
        """With `change` (CORE,) added to the state, and this covariance."""
        state, attitude = self.state + change, self.ecef_from_body
        state[ATTITUDE] = 0.0
        attitude = None if attitude is None else rotation(change[ATTITUDE].copy()) @ attitude
        return replace(self, state=state, covariance=covariance, ecef_from_body=attitude)

    def placed(
        self, antenna: Antenna, shift_ecef: Array, antenna_covariance: Array
    ) -> "StateEstimate":
        """Conditioned on the antenna being shifted by `shift_ecef` with this covariance. The other
        states follow by their correlation.
        """
        cross = antenna.position_jacobian @ self.covariance
        own = cross @ antenna.position_jacobian.T
        gain = np.linalg.solve(own + 1e-12 * _EYE, cross).T
        return self.moved(
            gain @ shift_ecef, self.covariance + gain @ (antenna_covariance - own) @ gain.T
        )

    def in_forward_time(self, reversal_ns: int) -> "StateEstimate":
        """The backward filter's estimate, with its signs and axes turned back."""
        found, attitude = self.solution, self.ecef_from_body
        return replace(
            self,
            time_ns=reversal_ns - self.time_ns,
            state=self.state * _SIGNS,
            covariance=self.covariance * np.outer(_SIGNS, _SIGNS),
            ecef_from_body=None if attitude is None else attitude * HALF_TURN,
            motion=self.motion * np.r_[HALF_TURN, -HALF_TURN],
            antenna_body=self.antenna_body * HALF_TURN,
            solution=found and replace(found, time_ns=reversal_ns - found.time_ns),
        )

    def snapshot(self, solution: Solution, interval_s: float) -> Snapshot:
        antenna_covariance = self.antenna_covariance(self.antenna(self.time_ns), self.time_ns)
        own = self.time_ns, self.state, self.covariance, self.ecef_from_body
        return Snapshot(
            *own,
            solution,
            np.zeros(3),
            antenna_covariance,
            interval_s,
            self.mode,
            solution.resets,
            self.protection,
        )


def _fuse(
    main: StateEstimate, rows: Array, innovation: Array, noise: Array
) -> tuple[StateEstimate, float, float]:
    """A Kalman update with the other filter's estimate of `rows` x. Also gives the innovation's
    chi-square, and the other's share of the resulting position variance.
    """
    cross = rows @ main.covariance
    both = cross @ rows.T + noise
    scale = np.sqrt(both.diagonal())
    weight = np.linalg.inv(both / np.outer(scale, scale) + 1e-9 * np.eye(len(both))) / np.outer(
        scale, scale
    )
    gain = cross.T @ weight
    kept = np.eye(CORE) - gain @ rows
    ours, theirs = kept @ main.covariance @ kept.T, gain @ noise @ gain.T
    share = theirs[POSITION, POSITION].trace() / (ours + theirs)[POSITION, POSITION].trace()
    return (
        main.moved(gain @ innovation, ours + theirs),
        float(innovation @ weight @ innovation),
        share,
    )


def _by_states(main: StateEstimate, other: StateEstimate) -> tuple[StateEstimate, float] | None:
    """Combine all the states that both have, if they are simultaneous and consistent.

    With no attitude those are the position and the velocity, which lags oppositely in the two.
    """
    ahead_s = (main.time_ns - other.time_ns) / SECOND
    ours, theirs = main.ecef_from_body, other.ecef_from_body
    if (ours is None) != (theirs is None) or abs(ahead_s) > _SAME_STEP_S:
        return None
    apart = other.state - main.state
    apart[POSITION] += ahead_s * other.state[VELOCITY]
    if ours is not None and theirs is not None:
        w, *half_turn = to_quaternion(theirs @ rotation(ahead_s * other.motion[3:]) @ ours.T)
        apart[ATTITUDE] = math.copysign(2, w) * np.array(half_turn)
    known = (main.covariance.diagonal() > 0) & (other.covariance.diagonal() > 0)
    if not known[states.LIDAR_ANGLES.start]:  # its delay may only be following the IMU's
        known[LIDAR_STATES] = False
    both = _SHARED[known[_SHARED]]
    joined, chi2, share = _fuse(
        main, np.eye(CORE)[both], apart[both], other.covariance[np.ix_(both, both)]
    )
    return (joined, share) if chi2 < _WORST_CHI2 * len(both) else None


def _rank(estimate: StateEstimate) -> tuple[bool, bool, float]:
    """The estimate with more kinds of state, or else the more precise one, is the one that is
    updated.
    """
    has_lidar = estimate.covariance[states.LIDAR_ANGLES.start, states.LIDAR_ANGLES.start] > 0
    return (
        estimate.ecef_from_body is not None,
        has_lidar,
        -estimate.covariance[POSITION, POSITION].trace(),
    )


def _status(estimate: StateEstimate) -> Status:
    return estimate.solution.status if estimate.solution else Status.NONE


def join(estimates: list[StateEstimate], time_ns: int) -> tuple[StateEstimate, bool]:
    """Combine one or two estimates, and say whether they agree.

    Each direction's protection levels hold for the result, once they are widened by its distance.
    The smaller are given if the two agree, and the larger if not.
    """
    joined, agreed = _combined(estimates, time_ns)
    position_ecef, levels = joined.antenna(time_ns).position_ecef, []
    for own in estimates:
        distance_m = math.dist(own.antenna(time_ns).position_ecef, position_ecef)
        unknown_m = _ACCELERATION_MPS2 * ((time_ns - own.time_ns) / SECOND) ** 2 / 2
        levels.append(own.protection.widened(distance_m + own.protection.sigmas * unknown_m))
    return replace(joined, protection=(min if agreed else max)(levels)), agreed


def _combined(estimates: list[StateEstimate], time_ns: int) -> tuple[StateEstimate, bool]:
    """If the two do not agree, the covariance covers both.

    A direction that rests on validated integers is never made worse by one that does not, nor
    widened past the limit of a fix.
    """
    main, other = max(estimates, key=_rank), min(reversed(estimates), key=_rank)
    if main is other:
        return main, True
    ours, theirs = main.antenna(time_ns), other.antenna(time_ns)
    offset = theirs.position_ecef - ours.position_ecef
    covariances = (
        main.antenna_covariance(ours, time_ns),
        other.antenna_covariance(theirs, time_ns),
    )
    allowed_m2 = tolerance_m2(min(map(_status, estimates)))
    if offset @ np.linalg.solve(sum(covariances) + allowed_m2 * _EYE, offset) > DECISION_GATE**2:
        if main.locked != other.locked:
            return (main if main.locked else other), True
        shift_ecef = offset * (covariances[1].trace() < covariances[0].trace())
        covariance, change = main.covariance.copy(), np.zeros(CORE)
        covariance[POSITION, POSITION] += covering_covariance(offset, covariances[1])
        change[POSITION] = shift_ecef
        return main.moved(change, covariance), False
    joined, share = (
        _by_states(main, other) or _fuse(main, ours.position_jacobian, offset, covariances[1])[::2]
    )
    # Where both have satellites, they share the errors that last, and perhaps this very epoch.
    correlation = 1.0 if main.tracking and other.tracking else _OUTAGE_CORRELATION
    widening = 1 + 2 * correlation * math.sqrt(max(share * (1 - share), 0.0))
    joined = replace(joined, covariance=joined.covariance * widening)
    antenna, better = joined.antenna(time_ns), int(covariances[1].trace() < covariances[0].trace())
    bound_m = error_bound_m(joined.antenna_covariance(antenna, time_ns))
    if error_bound_m(covariances[better]) <= FIX_LIMIT_M < bound_m:
        shift_ecef = ours.position_ecef + offset * better - antenna.position_ecef
        joined = joined.placed(antenna, shift_ecef, covariances[better])
    return joined, True


def solution_of(
    estimates: list[StateEstimate], joined: StateEstimate, agreed: bool, resets: int
) -> Solution:
    """The smoothed solution, with the better direction's diagnostics. One estimate must have a
    solution.
    """
    found = [estimate.solution for estimate in estimates if estimate.solution]
    best = max(found, key=lambda solution: (solution.status, -solution.error_bound_m))
    antenna = joined.antenna(time_ns := found[0].time_ns)
    antenna_covariance = joined.antenna_covariance(antenna, time_ns)
    attitude = joined.ecef_from_body
    status, reason = best.status, best.diagnostics.reason
    if not agreed:
        status, reason = min(status, Status.FLOAT), Reason.DIRECTIONS_DISAGREE
    published = publish(PositionEstimate(status, antenna.position_ecef, antenna_covariance, reason))
    apart_m = math.dist(*(own.position_ecef for own in found)) if len(found) == 2 else math.nan
    return Solution(
        time_ns=time_ns,
        position_ecef=antenna.position_ecef,
        velocity_ecef=antenna.velocity_ecef,
        covariance_ecef=published.covariance_ecef,
        status=published.status,
        mode=max((estimate.mode for estimate in estimates), key=list(Mode).index),
        resets=resets,
        ecef_from_body=None if attitude is None else attitude @ body_from_vehicle(joined.state),
        diagnostics=replace(best.diagnostics, reason=published.reason, directions_m=apart_m),
        protection=joined.protection,
    )
