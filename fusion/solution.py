"""What the estimator gives: a status, a position with its covariance, and diagnostics."""

import math
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.matrices import trace
from planefix.fusion.faults import Reason
from planefix.fusion.settings import Mode

FIX_LIMIT_M = 0.3  # a fix is claimed only while the error bound is within this
# Times the 3D sigma; even with all the error on one axis, 6 in 100,000 would pass it.
BOUND_SIGMAS = 4.0


class Status(IntEnum):
    """In rising order of quality. docs/autopilots.md says what each means."""

    NONE = 0
    COASTING = 1
    SINGLE = 2
    FLOAT = 3
    CONVERGED = 4
    FIXED = 5

    @property
    def label(self) -> str:
        return self.name.lower()


def error_bound_m(covariance: Array) -> float:
    """BOUND_SIGMAS times the root of the covariance's trace."""
    return BOUND_SIGMAS * math.sqrt(max(trace(covariance), 0))


class Protection(NamedTuple):
    """The protection levels. They are infinite where none is claimed."""

    horizontal_m: float = math.inf
    vertical_m: float = math.inf
    sigmas: float = 0.0  # the factor on a further error's sigma that keeps the risk

    def widened(self, metres: float) -> "Protection":
        return Protection(self.horizontal_m + metres, self.vertical_m + metres, self.sigmas)


UNPROTECTED = Protection()


@dataclass(slots=True)
class PositionEstimate:
    """A position with its status and, if it is not fixed, the reason."""

    status: Status
    position_ecef: Array
    covariance_ecef: Array
    reason: Reason | None
    protection: Protection = UNPROTECTED  # until it is published


@dataclass(slots=True)
class Diagnostics:
    """Why an epoch came out as it did."""

    reason: Reason | None = None  # none when fixed or converged
    satellites: int = 0
    carriers: int = 0  # phases that passed their gate with a known ambiguity
    integers: int = 0  # double differences that are fixed or held
    ratio: float = 0.0
    success_rate: float = 0.0
    has_phase: bool = False  # without it, a float solution is differential code
    slips: int = 0
    planes: int = 0
    particle_spread_m: float = math.nan
    effective_particles: float = math.nan
    base_age_s: float = math.nan
    base_identifier: int = 0
    separation_m: float = math.nan  # to the sub-filter that differs most, in sigmas
    separation_sigmas: float = math.nan
    directions_m: float = math.nan  # from the forward run to the backward one, when smoothed
    sky: Array | None = None  # dtype RESIDUAL
    used: Array | None = None  # for each row of `sky`, whether its code passed the gate


class Kinematics(NamedTuple):
    """What a sampled track has beyond an epoch's solution. The covariances are in ECEF."""

    velocity_covariance: Array
    attitude_covariance: Array
    force_mps2: Array | None = None  # both at the IMU, in the vehicle's axes
    rate_rps: Array | None = None


@dataclass(frozen=True, slots=True)
class Solution:
    """The antenna at one epoch. `mode` is the one in effect, which a missing sensor lowers."""

    time_ns: int
    position_ecef: Array
    velocity_ecef: Array
    covariance_ecef: Array
    status: Status
    mode: Mode
    resets: int
    ecef_from_body: Array | None = None
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    protection: Protection = UNPROTECTED
    kinematics: Kinematics | None = None

    @property
    def error_bound_m(self) -> float:
        return error_bound_m(self.covariance_ecef)


@dataclass(frozen=True, slots=True)
class Snapshot:
    """The primary filter at its horizon, from which the predictor makes poses."""

    time_ns: int
    state: Array  # (CORE,)
    covariance: Array  # (CORE, CORE)
    ecef_from_body: Array | None
    solution: Solution  # the newest
    shift_ecef: Array  # from the Kalman filter's position to the selected one
    position_covariance: Array  # as published, at `time_ns`
    interval_s: float  # between rover epochs
    mode: Mode
    resets: int
    protection: Protection = UNPROTECTED  # as published, at `time_ns`
    start_prior: float = 0.0  # that it rests on a wrong start pose
