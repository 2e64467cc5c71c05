"""The prior probabilities of faults that belong to no aiding source. Each source states its own."""

import math

from planefix.fusion.aiding.satellites.errors.multipath import OBSTRUCTED_M, block_renewal_hz
from planefix.fusion.common.gates import DECISION_GATE
from planefix.fusion.common.signals import POSITION_SATELLITES, POSITION_UNKNOWNS
from planefix.fusion.integrity.separation import SubSolution

_IMU_FAULT = 1e-6  # of an IMU that has passed its checks, within one outage
_JUMP_ODDS = 200  # how much likelier a jump of the inertial solution is if the IMU is faulty
WRONG_AZIMUTH = 5e-3  # that two antennas which aligned the IMU are swapped, or wrongly fixed
_REPEATER = 1e-3  # for satellites that have shown no motion since they were acquired
_OPEN_SKY = 1e-5  # that satellites alone give a position far outside its covariance
NO_SKY = 0.5  # the same under the most obstructed sky, and the most that any prior reaches
_FURTHEST_M = 450.0  # no reflections move a redundant position so far; real ones have reached half
_IMU_FACTOR = 3e-3  # an inertial prediction lets the gates reject most of what would mislead
_SOURCE_FACTOR = 0.05  # and so does each monitored source that is being fused
_CHANCE = 0.1  # that a wrong position leaves one more satellite's phases near integers
_VALIDATION_FAILURE = 0.01  # of integers that no further satellite checks


def imu_fault(jumps: int) -> float:
    """Given the inertial filter's recent jumps. Three make it certain."""
    return min(_IMU_FAULT * math.pow(_JUMP_ODDS, jumps), 1.0)


def integer_chance(solution: SubSolution) -> float:
    """The probability that a wrong position would have given this solution's integers."""
    return float(_CHANCE ** max(solution.fixed_satellites - POSITION_UNKNOWNS, 0))


def wrong_integers(solution: SubSolution) -> float:
    """The probability that validated integers are wrong, under any sky."""
    return _VALIDATION_FAILURE * integer_chance(solution)


def misled(solution: SubSolution, has_imu: bool, monitored: int) -> float:
    """The probability that a filter under this sky is far outside its covariance, before its
    integers are counted.
    """
    sky = min(max(solution.obstruction**2, _OPEN_SKY), NO_SKY)
    return sky * (_IMU_FACTOR if has_imu else 1.0) * math.pow(_SOURCE_FACTOR, monitored)


def after_poor_prediction(solution: SubSolution, predicted_m2: float, monitored: int) -> float:
    """The least `misled` prior of a filter that has just used satellites. A prediction that is as
    uncertain as their multipath rejects no reflection, so its IMU does not count.
    """
    return misled(solution, False, monitored) if predicted_m2 > OBSTRUCTED_M**2 else 0.0


def at_distance(prior: float, solution: SubSolution, distance_m: float) -> float:
    """The `misled` prior of satellites alone, if they are to be this far out."""
    redundant = solution.diagnostics.satellites >= POSITION_SATELLITES
    return min(prior, _OPEN_SKY) if redundant and distance_m > _FURTHEST_M else prior


def repeater(satellites: SubSolution, dead_reckoning: SubSolution) -> float:
    """The prior of a repeater, times the likelihood that the satellites' antenna is still.

    If the vehicle is moving meanwhile, reflections would hardly give a speed of zero.
    """
    speed_mps, sigma_mps = satellites.speed_mps, satellites.speed_sigma_mps
    both_mps = math.hypot(sigma_mps, dead_reckoning.speed_sigma_mps)
    moving = dead_reckoning.speed_mps - speed_mps > DECISION_GATE * both_mps
    return (1.0 if moving else _REPEATER) * math.exp(-((speed_mps / sigma_mps) ** 2) / 2)


def after_conflict(prior: float, rival: float, speed_mps: float, seconds: float) -> float:
    """`prior` after a cold start, itself misled with probability `rival`, has disagreed for a time.

    Reflections last, so the disagreement is new evidence only as far as the place is new.
    """
    places = min(seconds * block_renewal_hz(speed_mps), 1.0)
    return min(prior / math.pow(rival, places), NO_SKY)
