"""What each direction knows at one moment, and what the two know together."""

import math
from dataclasses import dataclass, replace

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import rotation, to_quaternion
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.estimator import Estimator
from planefix.fusion.faults import Reason
from planefix.fusion.filter import states
from planefix.fusion.filter.navigator import Antenna, body_from_vehicle, point_on_body
from planefix.fusion.filter.states import ATTITUDE, CORE, POSITION, VELOCITY
from planefix.fusion.integrity.separation import DISSENT_SIGMAS
from planefix.fusion.predictor import Snapshot
from planefix.fusion.settings import Mode
from planefix.fusion.smoothing.time_reversal import HALF_TURN
from planefix.fusion.solution import Solution, Status, error_bound_m

_SIGNS = np.ones(CORE)  # from the backward filter's states to the forward one's
_SIGNS[VELOCITY] = _SIGNS[[states.IMU_DELAY, states.LIDAR_DELAY]] = -1
_SIGNS[states.GYRO_BIAS], _SIGNS[states.AXLE] = -HALF_TURN, HALF_TURN[1:]
for _block in states.ACCEL_BIAS, states.LIDAR_ANGLES, states.ANTENNA_LEVER, states.LIDAR_LEVER:
    _SIGNS[_block] = HALF_TURN
_SHARED = np.r_[: states.PREVIOUS.start, states.ANTENNA_LEVER, states.LIDAR_LEVER]
LIDAR_STATES = np.r_[states.LIDAR_ANGLES, states.LIDAR_DELAY, states.LIDAR_LEVER]
_HARMLESS_M2, _UNFIXED_M2 = 0.02**2, 0.04**2  # as between witnesses
_SAME_STEP_S = 0.02  # two filters this close in time can be compared state by state
_MISFIT = 4.0  # times the degrees of freedom: past it, only their positions are joined
_UNSEEN_MPS2 = 2.0  # a sigma of what a vehicle does between epochs, with no IMU
_LASTING = (
    0.2  # the correlation of their errors without satellites; simulated tunnels show about 0.1
)
_EYE = np.eye(3)


@dataclass(frozen=True, slots=True)
class Moment:
    """A filter's core, always in forward time. Its antenna has the published place and covariance."""

    time_ns: int
    state: Array
    covariance: Array
    ecef_from_body: Array | None
    motion: Array
    antenna_body: Array
    solution: Solution | None  # if one was published at this moment
    mode: Mode
    resets: int

    @classmethod
    def of(cls, estimator: Estimator, solution: Solution | None) -> "Moment | None":
        snapshot, navigator = estimator.snapshot(), estimator.navigator
        if snapshot is None or navigator is None:
            return None
        own = snapshot.time_ns, snapshot.state, snapshot.covariance, snapshot.ecef_from_body
        body = navigator.motion.copy(), navigator.antenna_body
        moment = cls(*own, *body, solution, snapshot.mode, snapshot.resets)
        antenna = moment.antenna(solution.time_ns if solution else moment.time_ns)
        shift_ecef = (
            solution.position_ecef - antenna.position_ecef if solution else snapshot.shift_ecef
        )
        spread = solution.covariance_ecef if solution else snapshot.position_covariance
        return moment.placed(antenna, shift_ecef, spread)

    def antenna(self, time_ns: int) -> Antenna:
        ahead_s, state = (time_ns - self.time_ns) / SECOND, self.state
        if self.ecef_from_body is not None:
            return Antenna(
                *point_on_body(state, self.ecef_from_body, self.motion, self.antenna_body, ahead_s)
            )
        at_position, at_velocity = np.eye(3, CORE), np.eye(3, CORE, VELOCITY.start)
        position = state[POSITION] + ahead_s * state[VELOCITY]
        return Antenna(position, state[VELOCITY], at_position + ahead_s * at_velocity, at_velocity)

    @property
    def bound_m(self) -> float:
        return error_bound_m(self.spread(self.antenna(self.time_ns), self.time_ns))

    def spread(self, antenna: Antenna, time_ns: int) -> Array:
        unseen_m = _UNSEEN_MPS2 * ((time_ns - self.time_ns) / SECOND) ** 2 / 2
        jacobian = antenna.position_jacobian
        return np.asarray(jacobian @ self.covariance @ jacobian.T + _EYE * unseen_m**2)

    def moved(self, change: Array, covariance: Array) -> "Moment":
        state, attitude = self.state + change, self.ecef_from_body
        state[ATTITUDE] = 0.0
        attitude = None if attitude is None else rotation(change[ATTITUDE].copy()) @ attitude
        return replace(self, state=state, covariance=covariance, ecef_from_body=attitude)

    def placed(self, antenna: Antenna, shift_ecef: Array, spread: Array) -> "Moment":
        """With its antenna moved, and this sure; the other states follow as they are correlated."""
        cross = antenna.position_jacobian @ self.covariance
        own = cross @ antenna.position_jacobian.T
        gain = np.linalg.solve(own + 1e-12 * _EYE, cross).T
        return self.moved(gain @ shift_ecef, self.covariance + gain @ (spread - own) @ gain.T)

    def unmirrored(self, mirror_ns: int) -> "Moment":
        found, attitude = self.solution, self.ecef_from_body
        return replace(
            self,
            time_ns=mirror_ns - self.time_ns,
            state=self.state * _SIGNS,
            covariance=self.covariance * np.outer(_SIGNS, _SIGNS),
            ecef_from_body=None if attitude is None else attitude * HALF_TURN,
            motion=self.motion * np.r_[HALF_TURN, -HALF_TURN],
            antenna_body=self.antenna_body * HALF_TURN,
            solution=found and replace(found, time_ns=mirror_ns - found.time_ns),
        )

    def snapshot(self, solution: Solution, interval_s: float) -> Snapshot:
        spread = self.spread(self.antenna(self.time_ns), self.time_ns)
        own = self.time_ns, self.state, self.covariance, self.ecef_from_body
        return Snapshot(*own, solution, np.zeros(3), spread, interval_s, self.mode, solution.resets)


def _blend(
    main: Moment, rows: Array, innovation: Array, noise: Array
) -> tuple[Moment, float, float]:
    """With another's estimate of `rows` of the state. Also its chi-square, and its share."""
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


def _by_states(main: Moment, other: Moment) -> tuple[Moment, float] | None:
    ahead_s = (main.time_ns - other.time_ns) / SECOND
    if main.ecef_from_body is None or other.ecef_from_body is None or abs(ahead_s) > _SAME_STEP_S:
        return None
    apart = other.state - main.state
    apart[POSITION] += ahead_s * other.state[VELOCITY]
    theirs = other.ecef_from_body @ rotation(ahead_s * other.motion[3:])
    w, *half_turn = to_quaternion(theirs @ main.ecef_from_body.T)
    apart[ATTITUDE] = math.copysign(2, w) * np.array(half_turn)
    known = (main.covariance.diagonal() > 0) & (other.covariance.diagonal() > 0)
    if not known[states.LIDAR_ANGLES.start]:  # its delay may only be following the IMU's
        known[LIDAR_STATES] = False
    both = _SHARED[known[_SHARED]]
    joined, misfit, share = _blend(
        main, np.eye(CORE)[both], apart[both], other.covariance[np.ix_(both, both)]
    )
    return (joined, share) if misfit < _MISFIT * len(both) else None


def _rank(moment: Moment) -> tuple[bool, bool, float]:
    """The one whose states are kept has the more of them."""
    has_lidar = moment.covariance[states.LIDAR_ANGLES.start, states.LIDAR_ANGLES.start] > 0
    return (
        moment.ecef_from_body is not None,
        has_lidar,
        -moment.covariance[POSITION, POSITION].trace(),
    )


def _status(moment: Moment) -> Status:
    return moment.solution.status if moment.solution else Status.NONE


def join(moments: list[Moment], time_ns: int) -> tuple[Moment, bool]:
    """One or two, as one; and whether they agree. If not, it covers both."""
    main, other = max(moments, key=_rank), min(reversed(moments), key=_rank)
    if main is other:
        return main, True
    ours, theirs = main.antenna(time_ns), other.antenna(time_ns)
    offset, spreads = (
        theirs.position_ecef - ours.position_ecef,
        (main.spread(ours, time_ns), other.spread(theirs, time_ns)),
    )
    allowed_m2 = _HARMLESS_M2 if min(map(_status, moments)) >= Status.CONVERGED else _UNFIXED_M2
    if offset @ np.linalg.solve(sum(spreads) + allowed_m2 * _EYE, offset) > DISSENT_SIGMAS**2:
        shift_ecef = offset * (spreads[1].trace() < spreads[0].trace())
        covariance, change = main.covariance.copy(), np.zeros(CORE)
        covariance[POSITION, POSITION] += spreads[1] + np.outer(offset, offset) / 9
        change[POSITION] = shift_ecef
        return main.moved(change, covariance), False
    joined, share = (
        _by_states(main, other) or _blend(main, ours.position_jacobian, offset, spreads[1])[::2]
    )
    # Where both have satellites, they have this very epoch in common.
    lasting = 1.0 if min(map(_status, moments)) > Status.SINGLE else _LASTING
    widening = 1 + 2 * lasting * math.sqrt(max(share * (1 - share), 0.0))
    return replace(joined, covariance=joined.covariance * widening), True


def solution_of(moments: list[Moment], joined: Moment, agreed: bool, resets: int) -> Solution:
    """It has the diagnostics of the better direction. One of the moments must have a solution."""
    found = [moment.solution for moment in moments if moment.solution]
    best = max(found, key=lambda solution: (solution.status, -solution.error_bound_m))
    antenna = joined.antenna(time_ns := found[0].time_ns)
    spread, attitude = joined.spread(antenna, time_ns), joined.ecef_from_body
    status, diagnostics = best.status.limited(error_bound_m(spread)), replace(best.diagnostics)
    if not agreed:
        status, diagnostics.reason = min(status, Status.FLOAT), Reason.DIRECTIONS_DISAGREE
    elif status != best.status:
        diagnostics.reason = Reason.BOUND_TOO_WIDE
    return Solution(
        time_ns=time_ns,
        position_ecef=antenna.position_ecef,
        velocity_ecef=antenna.velocity_ecef,
        covariance_ecef=spread,
        status=status,
        mode=max((moment.mode for moment in moments), key=list(Mode).index),
        resets=resets,
        ecef_from_body=None if attitude is None else attitude @ body_from_vehicle(joined.state),
        diagnostics=diagnostics,
    )
